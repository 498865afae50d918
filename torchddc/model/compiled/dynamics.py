"""The declared transitions as a mover on the model's cells."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError, warn
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.chances import Chances
from torchddc.model.compiled.payoffs import off_zero
from torchddc.model.compiled.randomness import check_not_random
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.model.parameters import ByName, Named, over_batch, over_points
from torchddc.model.states import States
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import followed, read
from torchddc.numerics.tensors import FLOAT, Shape
from torchddc.transitions.checks import check_rows, probability_rows, valid_members
from torchddc.transitions.matrices import has_sparse
from torchddc.transitions.mover import Mover
from torchddc.transitions.operators import Operator, as_operator, batch_shape, to_mover
from torchddc.transitions.staged import StagedMover


def is_function(declared: Any) -> bool:
    """Whether transitions are declared as a function of ``p``."""
    return callable(declared) and not isinstance(declared, Operator)


def checked_mover(declared: Any, states: int | None, choices: int) -> Mover:
    """The mover of declared transitions, whose sizes must be those given."""
    if declared is None:
        raise ModelError("The model needs transitions [A, S, S], or states=States(...).")
    array = isinstance(declared, list | tuple) or hasattr(declared, "shape")
    if array and not has_sparse(declared):
        shape = list(read(declared, "transitions").shape)
        if len(shape) < 3 or shape[-1] != shape[-2]:
            _refuse_shape(shape, states, choices)
    mover = to_mover(declared, choices)
    for stage in mover.distinct:
        size = states or stage.states
        if (stage.choices, stage.states, stage.targets) != (choices, size, size):
            _refuse_shape([stage.choices, stage.states, stage.targets], states, choices)
    return mover


def _refuse_shape(shape: list[int], states: int | None, choices: int) -> None:
    swapped = len(shape) >= 3 and shape[-2] == choices and shape[-3] == shape[-1]
    raise ModelError(
        "transitions must have the axes [..., A, S, S] (choice, state, next state): expected "
        f"[{choices}, {states or 'S'}, {states or 'S'}], received {shape}."
        + swapped
        * " These look like [S, A, S]: swap the first two axes."
    )


class NamedMoves(NamedTuple):
    """The ``mover`` that named states were enumerated with, and their declaration."""

    mover: Mover
    chains: Chains
    states: States


class Dynamics:
    """Transitions that are constant, followed, the user's own operator, or ``parametric``.

    Attributes:
        batch: The transitions' own batch axes.
        reads: The parameters that they depend on.
    """

    def __init__(
        self,
        declared: Any,
        names: Sequence[str],
        choices: Sequence[str],
        space: StateSpace,
        available: Tensor | None,
        probe: Tensor,
    ) -> None:
        self._declared, self._names, self._choices, self._space = declared, names, choices, space
        self._masks = (
            [None] * len(space.sizes) if available is None else available.split(space.sizes, 1)
        )
        self.parametric, self._custom = is_function(declared), False
        self.batch: Shape = ()
        self.reads: set[str] = set()
        self._tables: list[Chances] = []  # chances that are functions, read anew at each call
        if isinstance(declared, NamedMoves):
            self._template = declared.mover.to(space.device)
            self._followed = declared.states._only_matrices and followed(
                dict(declared.states.markov)
            )
            if not declared.states._only_matrices:
                self._tables, self._probe = declared.chains.tables, probe.unsqueeze(0)
                self.reads = {name for table in self._tables for name in table.reads}
                self.parametric = bool(self.reads)
                self._device, _ = where_it_runs(
                    lambda d: [table.table(self._probe.to(d)) for table in self._tables],
                    space.device,
                    "A function for the chances of a state variable",
                )
                self.at(self._probe.expand(2, -1))  # a function that cannot be batched fails here
            return
        self._followed = followed(declared)
        if self.parametric:

            def single(device: torch.device) -> Any:
                p = ByName(names, probe.to(device))
                transitions = self._declared(p)
                self.reads = p.seen
                return transitions

            self._device, declared = where_it_runs(single, space.device, "transitions")
        mover = checked_mover(declared, space.states, len(choices))
        self.batch = batch_shape(declared)
        as_operator(declared)._check(mover, choices)
        mover = mover.to(space.device)
        self._custom = mover.opaque
        if not self.parametric and not self._followed:
            ever = None if available is None else available.unflatten(1, (-1, space.states)).any(1)
            mover = mover.simplified(ever)
        self._template = self.staged(mover)
        if self.parametric and (self.batch or self._custom):
            raise ModelError(
                "A function of p must return transitions without batch axes: a tensor "
                "[A, S, S], Sparse, Increments, Kronecker or ByPeriod."
            )
        if self._custom:
            check_not_random("The operator's expect", self._expectations)
        self._check(self._template.exposed(space.device))
        if self.parametric:
            pair = off_zero(probe).expand(2, -1)

            def batched(device: torch.device) -> None:
                self._device = device
                self.at(pair)

            # One parameter on the CPU mixes with tensors on any device, and a batch does not.
            where_it_runs(batched, self._device, "transitions")
            check_not_random("transitions", lambda: self.at(pair)[0].tensors)
        elif self.batch[-1:] == (space.horizon,) and space.horizon != 1:
            warn(
                f"transitions has a leading axis of length {space.horizon}, which is taken as a "
                "batch of models. If it is the period, pass transitions.ByPeriod(transitions)."
            )

    def _expectations(self) -> list[Tensor]:
        values = torch.arange(self._space.states, dtype=FLOAT, device=self._space.device)[:, None]
        return [stage.expect(values) for stage in self._template.exposed(values.device).distinct]

    def _check(self, mover: Mover) -> None:
        for t, stage, mask in self._stages(mover):
            when = f" in period {t}" if len(mover.distinct) > 1 else ""
            when += " at the default parameters" * self.parametric
            check_rows(stage.detached(), mask, self._choices, self._space.device, when)

    @property
    def template(self) -> Mover:
        """The mover at the default parameters, as plain numbers if they are followed."""
        return self._read().detached() if self._followed else self._template

    @property
    def possible(self) -> Mover:
        """Transitions that give a chance to every move that some parameters allow."""
        if not self.parametric or not self._tables:
            return self.template
        return self._template.with_tensors(
            [t.even_table().to(self._space.device) for t in self._tables]
        )

    @property
    def constant(self) -> bool:
        """Whether the transitions are one set of plain numbers."""
        return not (self.parametric or self._followed or self._custom or self.batch or self._tables)

    @property
    def shared(self) -> bool:
        """Whether they are one set of numbers, or a function that gives one for each member."""
        return not (self._followed or self._custom or self.batch)

    def _read(self) -> Mover:
        """The mover of what the declared tensors hold now."""
        declared, space = self._declared, self._space
        if not isinstance(declared, NamedMoves):
            return self.staged(to_mover(declared, len(self._choices), self.batch).to(space.device))
        assert isinstance(space, NamedSpace)
        matrices = {
            name: own._probabilities().to(space.device).unsqueeze(0)
            for name, own in declared.states.markov.items()
        }
        return declared.chains.mover(self._template, space, matrices)

    def staged(self, mover: Mover) -> Mover:
        """The mover on all cells, from that of one period or of each."""
        horizon = self._space.horizon
        if mover.periods is None:
            return mover if horizon is None else StagedMover([mover] * horizon)
        if mover.periods != horizon:
            raise ModelError(
                f"ByPeriod has {mover.periods} periods, and the horizon is {horizon}. Give one "
                "entry for each period of a finite horizon."
            )
        return mover

    def _stages(self, mover: Mover) -> list[tuple[int, Mover, Tensor | None]]:
        """Each distinct stage with a period in which it is used, and the rows that matter."""
        if len(mover.distinct) > 1 or mover.periods is None:
            return [(t, mover.stage(t), mask) for t, mask in enumerate(self._masks)]
        masks = [mask for mask in self._masks if mask is not None]
        return [(0, mover.stage(0), torch.stack(masks).any(0) if masks else None)]

    def mover(self) -> Mover | None:
        """The transitions, or None if they depend on the parameters."""
        if self.parametric:
            return None
        if self._tables:
            mover, valid = self.at(self._probe)
            if not bool(valid.all()):
                raise ModelError(
                    "The chances of a Markov variable have changed since the model was built, and "
                    "are not probabilities of the moves that were possible then. Build it again."
                )
            return mover
        if not (self._followed or self._custom):
            return self._template
        mover = self._read().exposed(self._space.device)
        if not self._space.names:  # a Markov matrix checks its own rows
            self._check(mover)
        return mover

    def for_members(self, theta: Tensor) -> tuple[Mover, Tensor | None]:
        """The transitions at ``theta`` [B, K0], and if that can fail, whose are probabilities."""
        mover = self.mover()
        return self.at(theta) if mover is None else (mover, None)

    def next_value(
        self, name: str, theta: Tensor, values: Mapping[str, Tensor], choice: Tensor
    ) -> Tensor:
        """A Markov variable's distribution after each ``choice``, in states with real ``values``.

        Those are [B or 1, n]. The result is the chances [B, n, J], or an AR1's mean and standard
        deviation [B, n, 2].
        """
        declared, states = self._declared.states.markov[name], self._declared.states
        table, count = next(own for own in self._tables if own.name == name), choice.shape[1]

        def single(p: ByName, x: Named) -> Tensor:
            if name in states._real:
                return torch.stack(declared._moments(p, x[name]), 1).unsqueeze(0)
            return torch.stack([table.chances(p, x, a, count) for a in range(len(self._choices))])

        found = over_points(single, self._names, theta.to(self._device), values).to(choice.device)
        place = choice.clamp(max=found.shape[1] - 1)[:, None, :, None]
        return found.gather(1, place.expand(len(found), -1, -1, found.shape[3]))[:, 0]

    def declared_mover(self) -> Mover:
        """``template`` with the rows of unavailable choices too, where they are probabilities.

        Other such rows are zero. Named states declare no move for an unavailable choice.
        """
        if self._masks[0] is None or not self.constant or self._space.names:
            return self.template
        device = self._space.device

        def cleaned(stage: Mover) -> Mover:
            return stage.simplified(probability_rows(stage, device))

        mover = to_mover(self._declared, len(self._choices), ()).to(device)
        return self.staged(mover.map(cleaned))

    def at(self, theta: Tensor) -> tuple[Mover, Tensor]:
        """Parametric transitions at ``theta`` [B, K0], and which members' are probabilities."""
        if self._tables:
            tables, valid = zip(
                *(own.table(theta.to(self._device)) for own in self._tables), strict=True
            )
            mover = self._template.with_tensors([table.to(self._space.device) for table in tables])
            return mover, torch.stack(torch.broadcast_tensors(*valid)).all(0).to(self._space.device)
        built: list[Mover] = []

        def single(p: Named) -> tuple[Tensor, ...]:
            built.append(to_mover(self._declared(p), len(self._choices), ()))
            return tuple(tensor.squeeze(-1) for tensor in built[0].tensors)

        found = over_batch(single, self._names, theta.to(self._device))
        mover = self.staged(built[0].with_batch_first([t.to(self._space.device) for t in found]))
        checks = [
            valid_members(stage, mask, self._space.device) for _, stage, mask in self._stages(mover)
        ]
        return mover, torch.stack(torch.broadcast_tensors(*checks)).all(0)

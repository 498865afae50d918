"""Evaluate the declared utility and log wages for a batch of parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.affine import Affine, Term, Trace
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.state_space import Cells, StateSpace
from torchddc.model.compiled.statewise import is_statewise
from torchddc.model.compiled.tracing import (
    Traced,
    is_plain,
    is_unchanging,
    recalled,
    remembered,
    traced,
)
from torchddc.model.parameters import ByName, Named, over_batch, over_points
from torchddc.model.utility import Linear
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import constant, followed, read
from torchddc.numerics.jets import forward as jets
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import FLOAT, as_tensor

Function = Callable[..., Any]


def off_zero(probe: Tensor) -> Tensor:
    """Parameters near ``probe`` at which no term of a function vanishes with its coefficient."""
    return probe.masked_fill(probe == 0, 1e-3)


def _numbers(value: Any, what: str, device: torch.device) -> Tensor:
    """What a function returned. A plain number is made on the device, since a copy would block."""
    if isinstance(value, int | float):
        return torch.full((), value, dtype=FLOAT, device=device)
    return cast(Tensor, value) if isinstance(value, Affine) else read(value, what, device)


def _placed(row: Tensor, space: StateSpace) -> Tensor:
    return row if isinstance(row, Affine) else row.to(space.device)


def on_device(x: Named, device: torch.device) -> Named:
    """The same variables on ``device``."""
    names = list(x)
    return Named("state variable", names, lambda i: x[names[i]].to(device))


def by_cell(
    table: Tensor, space: StateSpace, choices: int, what: str, extra: Sequence[int] = ()
) -> Tensor:
    """Check a ``table`` [S, A, extra] or [T, S, A, extra], and stack it as [cells, A, extra]."""
    one = (space.states, choices, *extra)
    if table.shape not in (one, (*space.shape, choices, *extra)):
        axes = "S, A" + ", K" * len(extra)
        also = "" if space.horizon is None else f" or [T, {axes}] with T = {space.horizon}"
        raise ModelError(
            f"{what} must have the axes [{axes}] = {list(one)}{also}; received {list(table.shape)}."
        )
    return space.stack(table.expand(1, *space.shape, choices, *extra))[0]


class Payoffs:
    """Utility for each choice, then the log wage of each choice in ``paid``."""

    def __init__(
        self,
        utility: Linear | Function,
        log_wages: Function | None,
        names: Sequence[str],
        others: Sequence[str],
        choices: Sequence[str],
        space: StateSpace,
        available: Tensor | None,
        probe: Tensor,
    ) -> None:
        self._names, self._choices, self._space = names, choices, space
        self._utility, self._log_wages = utility, log_wages
        self._available, self._device = available, space.device
        self._declared: tuple[Tensor, Tensor | None] | None = None
        self._probe = probe
        self._is_statewise = True
        self.paid: list[int] = []
        if isinstance(utility, Linear):
            self._places = _feature_places(utility, names, others)
            features, offset = self._linear_parts(utility)
            if not bool(features.isfinite().all()):
                choice, cell, _ = (~features.isfinite()).nonzero()[0].tolist()
                raise ModelError(
                    f"A feature is not finite in state {int(space.state(slice(cell, cell + 1)))} "
                    f"for choice {choices[choice]}. Correct it, or mark that choice as unavailable."
                )
            if not followed(utility):
                self._declared = features, offset
        if self._declared is None or log_wages is not None:

            def call(device: torch.device) -> None:
                self._device = device
                if log_wages is not None:
                    found = self._call(
                        log_wages, ByName(names, probe.to(device)), self._x(slice(0, 3))
                    )
                    if not isinstance(found, Mapping):
                        raise ModelError("log_wages must return a dictionary by choice.")
                    self.paid = [i for i, choice in enumerate(choices) if choice in found]
                self.at(probe.expand(2, -1), slice(0, 3))

            name = "utility" if log_wages is None else "utility or log_wages"
            where_it_runs(call, space.device, name)
        if not isinstance(utility, Linear) or log_wages is not None:
            what = "utility" if log_wages is None else "utility or log_wages"
            point, cells = off_zero(probe).unsqueeze(0), space.sample(SAMPLE)
            check_not_random(what, lambda: [self.at(point, cells)])
            if space.names:
                self._is_statewise = is_statewise(
                    lambda some: self.at(point, some), space.cells, space.device
                )

    @property
    def statewise(self) -> bool:
        """Whether the functions may be called on some cells alone. Those that read all states
        together are given them all, whichever cells are wanted.
        """
        return self._is_statewise and not is_plain()

    @property
    def by_cells(self) -> bool:
        """Whether some cells cost less than all of them."""
        return bool(self._space.names) and not isinstance(self._utility, Linear) and self.statewise

    def _linear_parts(self, utility: Linear) -> tuple[Tensor, Tensor | None]:
        def stacked(table: Tensor, what: str, extra: Sequence[int]) -> Tensor:
            table = by_cell(
                read(table, what, self._space.device), self._space, len(self._choices), what, extra
            )
            table = table.transpose(0, 1).reshape(
                len(self._choices), self._space.cells, *(extra or [1])
            )
            if self._available is not None:
                table = torch.where(self._available.unsqueeze(-1), table, 0.0)
            return table.contiguous()

        own = stacked(utility.features, "Linear features", [len(self._places)])
        features = own.new_zeros(*own.shape[:2], len(self._names))
        features = features.index_copy(
            2, constant(tuple(self._places), torch.long, own.device), own
        )
        return features, None if utility.offset is None else stacked(
            utility.offset, "Linear offset", []
        )

    @property
    def linear(self) -> tuple[Tensor, Tensor | None] | None:
        """Utility's constant features [A, N, K0] and offset [A, N, 1], if it has such.

        Those of a function are known only while it is ``unchanging``.
        """
        if self._declared is not None or not is_unchanging() or self._space.real:
            return self._declared
        return remembered((self, "features"), self._found_features)

    @property
    def features(self) -> Tensor | None:
        """The first part of ``linear``."""
        return None if (found := self.linear) is None else found[0]

    @property
    def traced_features(self) -> tuple[Tensor, Tensor] | None:
        """``linear``, if the present fit has found it from a function."""
        return recalled((self, "features"))

    @property
    def is_known_linear(self) -> bool:
        """Whether utility was declared linear, or the present fit has found it so."""
        return isinstance(self._utility, Linear) or self.traced_features is not None

    def offered(self, cells: Cells) -> Tensor | None:
        """Which payoffs [A + W, n] belong to a choice that is available; None if all do."""
        if self._available is None:
            return None
        available = self._available[:, cells]
        return torch.cat([available, *(available[a : a + 1] for a in self.paid)])

    def _found_features(self) -> tuple[Tensor, Tensor] | None:
        if (found := self.traced(slice(None), self._probe)) is None:
            return None
        table = self.tabulated(found, [*map(Term, range(len(self._names))), Term()])
        return table[..., :-1].contiguous(), table[..., -1:].contiguous()

    def tabulated(self, found: Traced, terms: Sequence[Term]) -> Tensor:
        """Utility's features [A, N, J] for these terms; zero where a choice is not available."""
        table = found.table(len(self._choices), terms, self._space.cells).to(self._space.device)
        return table if self._available is None else table * self._available.unsqueeze(-1)

    def traced(
        self, cells: slice, theta: Tensor, covariates: Tensor | None = None
    ) -> Traced | None:
        """The terms of all payoffs in ``cells``, or None unless they are linear and finite.

        Given ``covariates`` [U, C], terms may have functions of them as factors. The result is
        compared with the functions' own near ``theta`` [K0]. A fit leaves that to its confirmation,
        unless the function edits tensors in place, which a stand-in's views do not follow.
        """
        x, numbers = self._x(cells), self._space.numbers(cells)
        own = None if covariates is None else covariates.to(self._device)
        found = traced(
            lambda p: self._rows_for(p, x, cells, numbers.shape), self._names, self._device, own
        )
        if found is None:
            return None
        if isinstance(self._utility, Linear):
            found.rows[:0] = self._declared_rows(found.trace, cells)
        owners, available = [*range(len(self._choices)), *self.paid], self._available
        if not found.made_finite(
            [None if available is None else available[a, cells] for a in owners]
        ):
            return None
        if is_unchanging() and not found.trace.edited:
            return found
        point = theta + 0.1 + torch.arange(len(theta), device=theta.device).sin() / 20
        return found if self._agrees(found, point, covariates, cells) else None

    def _declared_rows(self, trace: Trace, cells: slice) -> list[dict[Term, Tensor]]:
        assert isinstance(self._utility, Linear)
        features, offset = self._declared or self._linear_parts(self._utility)
        parts = {Term(k): features[..., k] for k in self._places}
        parts |= {} if offset is None else {Term(): offset[..., 0]}
        return [
            {term: part[a, cells].detach().to(trace.one) for term, part in parts.items()}
            for a in range(len(self._choices))
        ]

    @torch.no_grad()
    def _agrees(
        self, found: Traced, theta: Tensor, covariates: Tensor | None, cells: slice
    ) -> bool:
        """Whether the functions give the same in all of the ``cells``, at ``theta`` [K0]."""
        members = found.telling_members()
        points = theta.repeat(len(members), 1)
        if covariates is not None:
            points[:, -covariates.shape[1] :] = covariates[members.to(covariates.device)]
        wanted = self.at(points, cells)
        value, size = found.at(theta.to(self._device), members, wanted.shape[2])
        close = (value.to(wanted) - wanted).abs() <= 1e-13 * size.to(wanted)
        if (offered := self.offered(cells)) is not None:
            close |= ~offered
        return bool(close.all())

    def _linear(self, theta: Tensor) -> Tensor:
        found = self._declared if isinstance(self._utility, Linear) else self.linear
        features, offset = found or self._linear_parts(cast(Linear, self._utility))
        utility = jets.linear(features, theta)
        return utility if offset is None else utility + offset

    def _x(self, cells: Cells) -> Named:
        return on_device(self._space.variables(cells), self._device)

    def _call(self, function: Function, p: Named, x: Named) -> Any:
        return function(p, x) if self._space.names else function(p)

    def _rows(
        self, found: Any, what: str, choices: Sequence[int], cells: Cells, shape: Sequence[int]
    ) -> list[Tensor]:
        """One tensor of ``shape`` for each of ``choices``, from what a function returned."""
        space = self._space
        if isinstance(found, Mapping):
            for name in found:
                if name not in self._choices:
                    raise ModelError(
                        f"In what {what} returns: {unknown('choice', name, self._choices)}"
                    )
            rows = [_numbers(found.get(self._choices[a], 0.0), what, self._device) for a in choices]
            try:
                if space.names:
                    return [row.expand(tuple(shape)) for row in rows]
                return [_placed(row, space).expand(space.shape).flatten()[cells] for row in rows]
            except RuntimeError as error:
                raise_if_signal(error)
                raise ModelError(
                    f"{what} must give each choice a number, or one for each state; received the "
                    f"shapes {[list(row.shape) for row in rows]}."
                ) from None
        if space.names:
            raise ModelError(f"With named states, {what} must return a dictionary by choice.")
        found = found if isinstance(found, Affine) else as_tensor(found, what, space.device)
        table = by_cell(cast(Tensor, found), space, len(self._choices), what)
        return list(table[cells].T)

    def _single(self, p: Named, x: Named, cells: Cells, shape: Sequence[int]) -> Tensor:
        """All payoffs [A + W, *shape] for one ``p``."""
        return torch.stack(self._rows_for(p, x, cells, shape))

    def _rows_for(self, p: Named, x: Named, cells: Cells, shape: Sequence[int]) -> list[Tensor]:
        rows = []
        if not isinstance(self._utility, Linear):
            found = self._call(self._utility, p, x)
            rows += self._rows(found, "utility", range(len(self._choices)), cells, shape)
        if self._log_wages is not None:
            rows += self._rows(
                self._call(self._log_wages, p, x), "log_wages", self.paid, cells, shape
            )
        return rows

    def at(self, theta: Tensor, cells: Cells) -> Tensor:
        """All payoffs [B, A + W, n] in ``cells``, for ``theta`` [B, K0]."""
        parts = []
        if isinstance(self._utility, Linear):
            parts.append(self._linear(theta)[:, cells].permute(2, 0, 1))
        if not parts or self._log_wages is not None:
            given = cells if self.statewise else slice(None)
            x = self._x(given)
            shape = next(iter(x.values())).shape
            (found,) = over_batch(
                lambda p: (self._single(p, x, given, shape),), self._names, theta.to(self._device)
            )
            found = found.to(self._space.device)
            parts.append(found if self.statewise else found[..., cells])
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def at_points(self, theta: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """Utility [A, n, B] where the named variables have real ``values`` [B or 1, n]."""

        def single(p: Named, x: Named) -> Tensor:
            return self._single(p, x, slice(None), next(iter(values.values())).shape[1:])

        found = over_points(single, self._names, theta.to(self._device), values)
        return found.to(self._space.device).permute(1, 2, 0)

    def utility(self, theta: Tensor) -> Tensor:
        """Utility [A, N, B] in every cell."""
        if isinstance(self._utility, Linear) or self.linear is not None:
            return self._linear(theta)
        return self.at(theta, slice(None)).permute(1, 2, 0).contiguous()


def _feature_places(utility: Linear, names: Sequence[str], others: Sequence[str]) -> list[int]:
    count = utility.features.shape[-1]
    used = utility.parameters
    if used is None:
        used = names if count == len(names) else [name for name in names if name not in others]
    for name in used:
        if name not in names:
            raise ModelError(f"In Linear: {unknown('parameter', name, names)}")
    if len(set(used)) != count or len(used) != count:
        raise ModelError(
            f"Linear features [S, A, K] have K = {count}, for the {len(used)} parameters "
            f"{', '.join(used)}. Match the two, or name the K with Linear(features, "
            "parameters=[...])."
        )
    return [names.index(name) for name in used]


def terminal_value(
    terminal: Any,
    names: Sequence[str],
    beyond: StateSpace,
    probe: Tensor,
    alive: Tensor | None,
) -> Callable[[Tensor], Tensor]:
    """The function from ``theta`` [B, K0] to the values [S', B] after the last period."""
    count = beyond.sizes[-1]

    def on(device: torch.device) -> Callable[[Tensor], Tensor]:
        def single(p: Named) -> tuple[Tensor]:
            found = terminal
            if callable(terminal):
                x = [on_device(beyond.variables(slice(None)), device)] if beyond.names else []
                found = terminal(p, *x)
            found = _numbers(found, "terminal", beyond.device)
            if found.shape not in ((), (count,)):
                raise ModelError(
                    f"terminal must give a number, or one for each of {count} states; received "
                    f"{list(found.shape)}."
                )
            return (found.expand(count) if alive is None else torch.where(alive, found, 0.0),)

        return lambda theta: over_batch(single, names, theta.to(device))[0].T.contiguous()

    pair = probe.expand(2, -1)
    value = on(where_it_runs(lambda device: on(device)(pair), beyond.device, "terminal")[0])
    if callable(terminal):
        check_not_random("terminal", lambda: [value(off_zero(probe).unsqueeze(0))])
    return value

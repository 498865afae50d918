"""The declared transitions as a kernel on the model's cells."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, warn
from torchddc.model.grid import Grid
from torchddc.model.parameters import ByName, Named, over_batch
from torchddc.model.rewards import function_device
from torchddc.numerics.tensors import Shape, as_tensor, tracked
from torchddc.transitions.checks import check_distinct, check_rows, probability_rows, valid_members
from torchddc.transitions.dense import DenseKernel
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.operators import Operator, Sparse, batch_shape, to_kernel
from torchddc.transitions.sparse import SparseKernel
from torchddc.transitions.staged import StagedKernel


def is_function(declared: Any) -> bool:
    """Whether transitions are declared as a function of ``p``."""
    return callable(declared) and not isinstance(declared, Operator)


def checked_kernel(declared: Any, states: int | None, choices: int) -> Kernel:
    """The kernel of declared transitions, whose sizes must be those given."""
    if declared is None:
        raise ModelError("The model needs transitions [A, S, S], or states=States(...).")
    if isinstance(declared, list | tuple) or hasattr(declared, "shape"):
        shape = list(as_tensor(declared, "transitions").shape)
        if len(shape) < 3 or shape[-1] != shape[-2]:
            _refuse_shape(shape, states, choices)
    kernel = to_kernel(declared, choices, batch_shape(declared))
    for stage in kernel.distinct if isinstance(kernel, StagedKernel) else [kernel]:
        size = states or stage.states
        if (stage.choices, stage.states, stage.targets) != (choices, size, size):
            _refuse_shape([stage.choices, stage.states, stage.targets], states, choices)
    return kernel


def _refuse_shape(shape: list[int], states: int | None, choices: int) -> None:
    swapped = len(shape) >= 3 and shape[-2] == choices and shape[-3] == shape[-1]
    raise ModelError(
        "transitions must have the axes [..., A, S, S] (choice, state, next state): expected "
        f"[{choices}, {states or 'S'}, {states or 'S'}], received {shape}."
        + swapped
        * " These look like [S, A, S]: swap the first two axes."
    )


class Dynamics:
    """Transitions that are constant, differentiated by the user, or ``parametric``.

    Attributes:
        batch: The transitions' own batch axes.
        reads: The parameters that they depend on.
        template: The kernel at the default parameters.
    """

    def __init__(
        self,
        declared: Any,
        names: Sequence[str],
        choices: Sequence[str],
        grid: Grid,
        available: Tensor | None,
        probe: Tensor,
        home: torch.device,
    ) -> None:
        self._declared, self._names, self._choices, self._grid = declared, names, choices, grid
        self._masks = (
            [None] * len(grid.sizes) if available is None else available.split(grid.sizes, 1)
        )
        self.parametric, self._tracked = is_function(declared), False
        self.batch: Shape = ()
        self.reads: set[str] = set()
        if isinstance(declared, Kernel):
            self.template = declared.to(grid.device)
            return
        if self.parametric:
            self._device = function_device(
                lambda d: declared(ByName(names, probe.to(d))), grid.device, home
            )
            p = ByName(names, probe.to(self._device))
            declared, self.reads = declared(p), p.seen
        kernel = checked_kernel(declared, grid.states, len(choices))
        self.batch = batch_shape(declared)
        if isinstance(declared, Sparse):
            assert isinstance(kernel, SparseKernel)
            check_distinct(kernel, choices)
        kernel = kernel.to(grid.device)
        self._tracked = any(tracked(tensor) for tensor in kernel.tensors)
        if not self.parametric and not self._tracked:
            ever = None if available is None else available.unflatten(1, (-1, grid.states)).any(1)
            kernel = kernel.simplified(ever)
        self.template = self.staged(kernel)
        for t, stage, mask in self._stages(self.template):
            when = f" in period {t}" if isinstance(kernel, StagedKernel) else ""
            when += " at the default parameters" * self.parametric
            frozen = stage.with_tensors([tensor.detach() for tensor in stage.tensors])
            check_rows(frozen, mask, choices, grid.device, when)
        if self.parametric:
            if self.batch or not kernel.tensors:
                raise ModelError(
                    "A function of p must return transitions without batch axes: a tensor "
                    "[A, S, S], Sparse, Increments, Kronecker or ByPeriod."
                )
            self.at(probe.expand(2, -1))
        elif self.batch[-1:] == (grid.horizon,) and grid.horizon != 1:
            warn(
                f"transitions has a leading axis of length {grid.horizon}, which is taken as a "
                "batch of models. If it is the period, pass transitions.ByPeriod(transitions)."
            )

    @property
    def constant(self) -> bool:
        """Whether the transitions are one set of plain numbers."""
        return not (self.parametric or self._tracked or self.batch) and bool(self.template.tensors)

    def staged(self, kernel: Kernel) -> Kernel:
        """The kernel on all cells, from that of one period or of each."""
        horizon = self._grid.horizon
        if not isinstance(kernel, StagedKernel):
            return kernel if horizon is None else StagedKernel([kernel] * horizon)
        if len(kernel.stages) != horizon:
            raise ModelError(
                f"ByPeriod has {len(kernel.stages)} periods, and the horizon is {horizon}. Give "
                "one entry for each period of a finite horizon."
            )
        return kernel

    def _stages(self, kernel: Kernel) -> list[tuple[int, Kernel, Tensor | None]]:
        """Each distinct stage with a period in which it is used, and the rows that matter."""
        if not isinstance(kernel, StagedKernel):
            return [(0, kernel, self._masks[0])]
        if len(kernel.distinct) > 1:
            return list(zip(range(len(kernel.stages)), kernel.stages, self._masks, strict=True))
        masks = [mask for mask in self._masks if mask is not None]
        return [(0, kernel.stages[0], torch.stack(masks).any(0) if masks else None)]

    def kernel(self) -> Kernel | None:
        """The transitions, or None if they depend on the parameters."""
        if self.parametric:
            return None
        if not self._tracked:
            return self.template
        return self.staged(
            to_kernel(self._declared, len(self._choices), self.batch).to(self._grid.device)
        )

    def declared_kernel(self) -> Kernel:
        """``template`` with the rows of unavailable choices too, where they are probabilities.

        Other such rows are zero. Named states declare no move for an unavailable choice.
        """
        if self._masks[0] is None or not self.constant or self._grid.names:
            return self.template
        device = self._grid.device

        def cleaned(stage: Kernel) -> Kernel:
            return stage.simplified(probability_rows(stage, device))

        kernel = to_kernel(self._declared, len(self._choices), ()).to(device)
        return self.staged(
            kernel.map(cleaned) if isinstance(kernel, StagedKernel) else cleaned(kernel)
        )

    def at(self, theta: Tensor) -> tuple[Kernel, Tensor]:
        """Parametric transitions at ``theta`` [B, K0], and which members' are probabilities."""
        built: list[Kernel] = []

        def single(p: Named) -> tuple[Tensor, ...]:
            built.append(to_kernel(self._declared(p), len(self._choices), ()))
            return tuple(tensor.squeeze(-1) for tensor in built[0].tensors)

        found = over_batch(single, self._names, theta.to(self._device))
        tensors = [tensor.to(self._grid.device).movedim(0, -1) for tensor in found]
        if not isinstance(built[0], DenseKernel):
            tensors = [tensor.contiguous() for tensor in tensors]
        kernel = self.staged(built[0].with_tensors(tensors))
        checks = [
            valid_members(stage, mask, self._grid.device) for _, stage, mask in self._stages(kernel)
        ]
        return kernel, torch.stack(torch.broadcast_tensors(*checks)).all(0)

"""The weight that agents put on next period's value, after each choice in each cell."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, check_every_name
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import off_zero, on_device
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.state_space import Cells, StateSpace
from torchddc.model.compiled.statewise import is_statewise
from torchddc.model.parameters import ByName, Named, over_batch
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import followed
from torchddc.numerics.tensors import as_tensor


class Discounting:
    """A discount factor that is a ``single`` number, or varies by choice, state or period.

    After a cell in which agents have ended it is 0, which is all that ending does to the future.

    Attributes:
        reads: The parameters that it depends on.
        uniform: Whether one factor holds everywhere, so that a constant added to all values moves
            all choice values alike.
    """

    def __init__(
        self,
        declared: Any,
        parameters: ParameterSpace,
        choices: Sequence[str],
        space: StateSpace,
        alive: Tensor | None,
        probe: Tensor,
    ) -> None:
        self._declared, self._parameters, self._choices = declared, parameters, choices
        self._space, self._alive, self._device = space, alive, space.device
        self.single = not callable(declared) and not isinstance(declared, Mapping)
        self.uniform = self.single and alive is None
        # Where agents end, or the factor varies, the solver finds out whether values are finite.
        self._below_one = space.horizon is None and self.uniform
        entries = declared.values() if isinstance(declared, Mapping) else [declared]
        self.reads = {entry for entry in entries if isinstance(entry, str)}
        self._fixed = self.single and not self.reads and not followed(declared)
        self._function = promoted(declared, "discount", "p, x")
        self._statewise = True  # as in ``Payoffs``
        if isinstance(declared, Mapping):
            self._by_choice(declared)
        if callable(declared):
            cells = space.sample(SAMPLE)

            def call(device: torch.device) -> None:
                self._device = device
                self._table(p := ByName(parameters.declared, probe.to(device)), cells)
                self.reads = p.seen
                self.at(probe.expand(2, -1), cells)

            where_it_runs(call, space.device, "discount")
            check_not_random("discount", lambda: [self.at(off_zero(probe).expand(2, -1), cells)])
            p = ByName(parameters.declared, off_zero(probe).to(self._device))
            self._statewise = is_statewise(
                lambda some: self._table(p, some), space.cells, space.device
            )
        if not self.single and bool(self.at(probe.unsqueeze(0), slice(None)).isnan().any()):
            raise ModelError(
                "A discount factor is negative or not finite at the default parameters. Correct it."
            )

    def _by_choice(self, found: Mapping[str, Any]) -> list[Any]:
        check_every_name("discount", "choice", found, self._choices)
        return [found[name] for name in self._choices]

    def _table(self, p: Named, cells: Cells) -> Tensor:
        """The function's factors [A or 1, n] for one ``p``."""
        x = on_device(self._space.variables(cells), self._device)
        found, count = self._function(p, x), len(self._space.numbers(cells))
        rows = self._by_choice(found) if isinstance(found, Mapping) else [found]
        rows = [as_tensor(row, "What discount returns", self._device) for row in rows]
        if any(row.shape not in ((), (count,)) for row in rows):
            raise ModelError(
                "discount must return a number, one for each state in x, or a dictionary of those "
                f"by choice; received the shapes {[list(row.shape) for row in rows]}."
            )
        return torch.stack([row.expand(count) for row in rows])

    def _checked(self, factor: Tensor) -> Tensor:
        valid = (factor >= 0) & (factor < (1 if self._below_one else torch.inf))
        return torch.where(valid, factor, torch.nan)

    def factor(self, theta: Tensor) -> Tensor:
        """The ``single`` factor [B or 1] at ``theta`` [B, K0]; NaN where it is not valid."""
        factor = self._parameters.read(self._declared, theta)
        return factor if self._fixed else self._checked(factor)

    def everywhere(self, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """The factor [B] if it is ``uniform``, or else [A or 1, N, B]; and which members' are
        valid, unless all must be. B may be 1.
        """
        if self.uniform:
            factor = self.factor(theta)
            return factor, None if self._fixed else ~factor.isnan()
        factor = self.at(theta, slice(None)).permute(1, 2, 0)
        return factor.expand(-1, self._space.cells, -1), ~factor.isnan().flatten(0, 1).any(0)

    def at(self, theta: Tensor, cells: Cells) -> Tensor:
        """The factors [B, A, n] in ``cells``. An axis along which they are equal may be 1 long."""
        declared = self._declared
        if self.single:
            factor = self.factor(theta).view(-1, 1, 1)
        elif isinstance(declared, Mapping):
            rows = [self._parameters.read(own, theta) for own in self._by_choice(declared)]
            factor = self._checked(torch.stack(torch.broadcast_tensors(*rows), 1).unsqueeze(2))
        else:
            given = cells if self._statewise else slice(None)
            (factor,) = over_batch(
                lambda p: (self._table(p, given),),
                self._parameters.declared,
                theta.to(self._device),
            )
            factor = factor.to(self._space.device)
            factor = self._checked(factor if self._statewise else factor[..., cells])
        return factor if self._alive is None else torch.where(self._alive[cells], factor, 0.0)

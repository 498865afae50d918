"""Outcome equations: the distributions of wages, bills or grades, given the state and the choice.

``theta`` [B, K0] holds programmes, and ``x`` each variable's values [B or 1, n].
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.payoffs import off_zero
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.state_space import StateSpace
from torchddc.model.parameters import ByName, Named, over_points
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import constant
from torchddc.numerics.quantiles import quantile
from torchddc.numerics.torch_internals import unchecked_distributions

Variables = Mapping[str, Tensor]
RESERVED = ("ended", "increment", "type", "cell", "choice", "state", "period", "agent", "weight")


def _where_defined(distribution: Distribution, log_density: Tensor) -> Tensor:
    """The ``log_density``, or NaN where an argument that must be positive is not.

    A formula may stay finite there, as the gamma's does at a negative shape, and rise without end.
    """
    try:
        limits = distribution.arg_constraints
    except NotImplementedError:
        return log_density
    for name, limit in limits.items():
        is_one_sided = hasattr(limit, "lower_bound") and not hasattr(limit, "upper_bound")
        if is_one_sided and isinstance(argument := getattr(distribution, name, None), Tensor):
            log_density = log_density.where(limit.check(argument), torch.nan)
    return log_density


class OutcomeEquations:
    """The declared functions by name, and for each the choices that ``give`` that outcome and the
    state variables that it ``reads``.
    """

    def __init__(
        self,
        declared: Any,
        names: Sequence[str],
        choices: Sequence[str],
        space: StateSpace,
        probe: Tensor,
    ) -> None:
        if not isinstance(declared, Mapping) or not all(map(callable, declared.values())):
            raise ModelError("outcomes must be a dictionary of functions of (p, x), by name.")
        for name in declared:
            if name in (*RESERVED, *space.names):
                raise ModelError(f"The name {name!r} is taken. Give that outcome another.")
        self._functions = {
            name: promoted(function, f"The outcome {name!r}", "p, x")
            for name, function in declared.items()
        }
        self._names, self._choices, self._probe = names, choices, probe.unsqueeze(0)
        self.give: dict[str, list[int]] = {}
        self.reads: dict[str, set[str]] = {}
        self._families: dict[str, set[type]] = {}
        x = {name: own.unsqueeze(0) for name, own in space.variables(space.sample(SAMPLE)).items()}

        def call(device: torch.device) -> None:
            self._device = device
            for name in declared:
                self._over(name, functools.partial(self._note, name), probe.expand(2, -1), x)
                self.fingerprint(name, self._probe, x)  # building a distribution shows too little

        where_it_runs(call, space.device, "An outcome's function")
        for name in declared:
            point = off_zero(self._probe)
            check_not_random(
                f"The outcome {name!r}", functools.partial(self._sampled, name, point, x)
            )

    def _sampled(self, name: str, theta: Tensor, x: Variables) -> list[Tensor]:
        return [self.fingerprint(name, theta, x)]

    def _note(self, name: str, own: dict[int, Distribution], count: int) -> Tensor:
        self.give[name] = list(own)
        self._families[name] = set(map(type, own.values()))
        return self._probe.new_zeros(())

    def _distributions(self, name: str, p: ByName, x: Named, count: int) -> dict[int, Distribution]:
        found = self._functions[name](p, x)
        self.reads.setdefault(name, x.seen)
        found = found if isinstance(found, Mapping) else dict.fromkeys(self._choices, found)
        for choice, own in found.items():
            if choice not in self._choices:
                raise ModelError(
                    f"In the outcome {name!r}: {unknown('choice', choice, self._choices)}"
                )
            if (
                not isinstance(own, Distribution)
                or own.event_shape
                or own.batch_shape not in ((), (1,), (count,))
            ):
                raise ModelError(
                    f"The outcome {name!r} must be a torch.distributions object of one number for "
                    f"each state in x, or a dictionary of those by choice; received {own!r:.60}."
                )
        return {self._choices.index(choice): own for choice, own in found.items()}

    def _over(
        self, name: str, work: Callable[..., Tensor], theta: Tensor, x: Variables, *arrays: Tensor
    ) -> Tensor:
        """``work(distributions by choice, n, *arrays)`` for each programme."""
        count = next(iter(x.values())).shape[1]

        def single(p: ByName, x: Named, *own: Tensor) -> Tensor:
            return work(self._distributions(name, p, x, count), count, *own)

        with unchecked_distributions():
            return over_points(single, self._names, theta.to(self._device), x, *arrays).to(
                theta.device
            )

    def log_density(
        self, name: str, theta: Tensor, x: Variables, value: Tensor, choice: Tensor
    ) -> Tensor:
        """The log density [B, ..., n] of each ``value`` after its ``choice`` [B or 1, ..., n or 1].

        It is 0 where the value is NaN, or the choice has no such outcome.
        """
        # A value that some record has stands in for the others, so that derivatives stay finite.
        seen = {a: value[(choice == a) & ~value.isnan()][:1] for a in self.give[name]}
        spare = {a: own.to(self._device) for a, own in seen.items() if len(own)}

        def work(own: dict[int, Distribution], count: int, value: Tensor, choice: Tensor) -> Tensor:
            total = value.new_zeros(count) + torch.zeros_like(value)
            for a, stand_in in spare.items():
                used = (choice == a) & ~value.isnan()
                density = own[a].log_prob(value.where(used, stand_in))
                total = total + _where_defined(own[a], density).where(used, 0.0)
            return total

        return self._over(name, work, theta, x, value, choice)

    def is_log_normal(self, name: str) -> bool:
        """Whether the outcome is log-normal after every choice that gives it."""
        return self._families[name] == {torch.distributions.LogNormal}

    def is_normal(self, name: str) -> bool:
        """Whether it is that, or normal after every such choice."""
        return self._families[name] == {torch.distributions.Normal} or self.is_log_normal(name)

    def normal_arguments(self, name: str, theta: Tensor, x: Variables) -> tuple[Tensor, Tensor]:
        """The ``loc`` and the ``scale`` [B, choices, n] of an outcome that ``is_normal``, after the
        choices that give it. They are NaN where it is another distribution at ``theta``.
        """

        def work(own: dict[int, Any], count: int) -> Tensor:
            arrays = [getattr(own[a], part) for part in ("loc", "scale") for a in self.give[name]]
            stacked = torch.stack([array.double().expand(count) for array in arrays])
            is_same = set(map(type, own.values())) == self._families[name]
            return stacked if is_same else stacked * torch.nan

        loc, scale = self._over(name, work, theta, x).chunk(2, 1)
        return loc, scale

    def possible(self, name: str, x: Variables, value: Tensor, choice: Tensor) -> Tensor:
        """Which values [P, n] lie in their distribution's support at the default parameters."""

        def work(own: dict[int, Distribution], count: int, value: Tensor, choice: Tensor) -> Tensor:
            found = [(choice != a) | d.support.check(value) for a, d in own.items() if d.support]
            return functools.reduce(operator.and_, found, choice >= 0) | value.isnan()

        return self._over(name, work, self._probe.expand(len(value), -1), x, value, choice)

    def means(self, name: str, theta: Tensor, x: Variables) -> Tensor:
        """The mean [B, A, n] after each choice; 0 after one that has no such outcome."""

        def work(own: dict[int, Distribution], count: int) -> Tensor:
            zero = torch.zeros(count, dtype=theta.dtype, device=self._device)
            try:
                return torch.stack(
                    [own[a].mean + zero if a in own else zero for a in range(len(self._choices))]
                )
            except NotImplementedError:
                raise ModelError(
                    f"The distribution of {name!r} has no mean in torch. Use simulate."
                ) from None

        return self._over(name, work, theta, x)

    def has(self, name: str) -> Tensor:
        """Which choices [A] give the outcome."""
        own = tuple(a in self.give[name] for a in range(len(self._choices)))
        return constant(own, torch.bool, self._probe.device)

    def fingerprint(self, name: str, theta: Tensor, x: Variables) -> Tensor:
        """The log densities of a few values, which tell one equation from another."""

        def work(own: dict[int, Distribution], count: int) -> Tensor:
            zero = torch.zeros(count, dtype=theta.dtype, device=self._device)
            return torch.stack([d.log_prob(zero + v) for d in own.values() for v in (0.4, 1.0)])

        return self._over(name, work, theta, x).nan_to_num()

    def draw(
        self, name: str, theta: Tensor, x: Variables, choice: Tensor, uniform: Tensor
    ) -> Tensor:
        """The quantiles [B, n] at ``uniform`` after each ``choice``; NaN if it has no outcome."""
        found = torch.full(
            (len(theta), choice.shape[1]), torch.nan, dtype=theta.dtype, device=theta.device
        )
        for a in self.give[name]:

            def ask(question: Callable[..., Tensor], *arrays: Tensor, a: int = a) -> Tensor:
                return self._over(
                    name, lambda own, _, *rest: question(own[a], *rest), theta, x, *arrays
                )

            found = quantile(ask, uniform.where(choice == a, 0.5), name).where(choice == a, found)
        return found

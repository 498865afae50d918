"""The gap between observed and fitted moments, and its covariance."""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.errors import DataError, ModelError, OptionError, warn
from torchddc.estimation.moments.design import ALIVE, PRESENT, Design, Table, simulated
from torchddc.estimation.moments.exact import Expectations
from torchddc.estimation.moments.groups import FEWEST, Groups
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.draws import RESAMPLING, generator
from torchddc.numerics.memory import chunk_length, in_chunks
from torchddc.numerics.tensors import FLOAT, as_tensor
from torchddc.numerics.user_functions import guarded
from torchddc.solution.engine import Unsolved
from torchddc.transitions.mover import Mover

# A group's variance is pulled towards its family's with the weight of this many records.
POOLING = 5
RESAMPLES = 400
# Without data, one guided choice in so many is made at random.
AT_RANDOM = 5
# The share of a family's records that may have no simulated counterpart.
MOST_UNMATCHED = 0.01


class Moments(abc.ABC):
    """L moments. Each sample has their ``observed`` values [P, L], NaN where it lacks one, and
    rough ``variances`` [P, L] for diagonal weights. ``labels`` names them.

    Without a ``design`` they are targets, with the covariance ``given`` [L, L].
    """

    observed: Tensor
    variances: Tensor
    labels: pd.DataFrame
    exact = False

    def __init__(self, spec: Specification, design: Design | None, options: Any) -> None:
        self._spec, self._design, self._options = spec, design, options
        self.periods = options._periods(spec) if design is None else design.window.shape[2]
        self.agents = math.inf if design is None else float(design.copies.sum(1).min())
        self.given = torch.zeros((), dtype=FLOAT, device=spec.device)

    def _take_targets(self, values: Any) -> None:
        self.observed = as_tensor(values, "targets", self._spec.device).reshape(1, -1)
        given, size = (
            as_tensor(self._options.covariance, "covariance", self._spec.device),
            self.observed.shape[1],
        )
        self.given = given.diag() if given.ndim == 1 else given
        if self.given.shape != (size, size) or not bool(
            (self.given.diagonal() > 0).all() & self.observed.isfinite().all()
        ):
            raise OptionError(
                f"The {size} targets must be finite, and covariance their positive variances "
                f"[{size}] or their covariance matrix, in the same order."
            )
        self.variances = self.given.diagonal()[None]

    def _simulated(self, theta: Tensor, sample: int) -> Table:
        design, count = self._design, self._options._simulations
        if design is not None:
            sample %= len(design.window)
            like = {"period": design.data["period"][sample]}
            return simulated(
                self._spec,
                theta,
                design.frame(sample),
                like,
                design.window[sample],
                count,
                self._options.seed,
            )
        window = torch.ones(
            self._options.agents, self.periods, dtype=torch.bool, device=theta.device
        )
        like = {"period": torch.arange(self.periods, device=theta.device)}
        return simulated(self._spec, theta, None, like, window, count, self._options.seed)

    def guided(self, sample: int) -> Self:
        """These moments, for agents who make the data's choices; or, where there are only targets,
        often choose at random.
        """
        spec, other = self._spec, copy.copy(self)
        if spec.population.continuous:
            return self
        if self._design is None:
            count, source = len(spec.choices), generator(self._options.seed, RESAMPLING)
            drawn = source.integers(AT_RANDOM * count, size=(self._options.agents, self.periods))
            choices = torch.from_numpy(np.where(drawn < count, drawn, -1)).to(spec.device)
        else:
            data = {name: own[sample % len(own)] for name, own in self._design.data.items()}
            choices = data["choice"].where(data[PRESENT] > 0, -1)
        imposed = choices.T.repeat(1, self._options._simulations)
        other._spec = dataclasses.replace(spec, imposed=imposed)
        return other

    def simulate(self, theta: Tensor, sample: int) -> Tensor:
        """The simulated moments [B, L] at ``theta`` [B, K]; NaN where it cannot be solved."""

        def work(begin: int, end: int) -> Tensor:
            try:
                return self._of_table(self._simulated(theta[begin:end], sample), sample)
            except Unsolved:
                if end - begin == 1:
                    return torch.full_like(self.observed[:1], torch.nan)
            return torch.cat([work(begin, (begin + end) // 2), work((begin + end) // 2, end)])

        agents = self._options.agents if self._design is None else self._design.window.shape[1]
        size = (
            300.0 * agents * self._options._simulations * self.periods
            + 40.0 * self._spec.space.cells
        )
        return torch.cat(list(in_chunks(work, len(theta), chunk_length(size, theta.device))))

    @abc.abstractmethod
    def _of_table(self, table: Table, sample: int) -> Tensor:
        """The moments [B, L] of simulations [B, simulations, agents, T]."""

    def fitted(self, theta: Tensor, mover: Mover | None, samples: Tensor) -> Tensor:
        """The model's moments [B, L] for each member's sample."""
        return torch.cat(
            [self.simulate(own[None], s) for own, s in zip(theta, samples.tolist(), strict=True)]
        )

    @abc.abstractmethod
    def covariance(self, theta: Tensor, mover: Mover | None, samples: Tensor) -> Tensor:
        """That [B, L, L] of the gap, given the agents' first states, with any simulation error."""


def _ratios(sums: Sequence[Tensor]) -> Tensor:
    """The moments [..., L] from each family's ``sums`` [..., G, 1 + E]. An empty group gives 0."""
    return torch.cat(
        [(own[..., 1:] / own[..., :1].where(own[..., :1] != 0, 1.0)).flatten(-2) for own in sums],
        -1,
    )


def _influence(sums: Sequence[Tensor], weight: Tensor) -> Tensor:
    """Each weighted agent's part [B, agents, L] in the moments' error, from their ``sums``."""
    parts = []
    for own in sums:
        own = own * weight[..., None, None]
        count = own[..., :1].sum(1, keepdim=True).clamp(min=1e-300)
        parts.append(
            (
                (own[..., 1:] - own[..., :1] * own[..., 1:].sum(1, keepdim=True) / count) / count
            ).flatten(2)
        )
    return torch.cat(parts, 2)


class ReadyMade(Moments):
    """The moments of ``groups``. Targets are the ``rows`` [L] of all of theirs."""

    def __init__(
        self,
        spec: Specification,
        design: Design | None,
        options: Any,
        groups: Sequence[Groups],
        rows: Tensor | None,
        exact: bool,
    ) -> None:
        super().__init__(spec, design, options)
        self._groups, self._rows, self.exact = groups, slice(None) if rows is None else rows, exact
        self.expectations = Expectations(spec, groups, design, self.periods) if exact else None
        labels = pd.concat([own.frame() for own in groups], ignore_index=True)
        self.labels = labels if rows is None else labels.iloc[rows.tolist()].reset_index(drop=True)
        if design is None:
            self._take_targets(options.targets["observed"])
            return
        self._samplings = [design.sampling(own.family) for own in groups]
        sums, weight = [own.sums(design.data) for own in groups], design.weight[..., None, None]
        self._data = _influence(sums, design.weight)
        counts = [
            (own[..., :1] * design.copies[..., None, None]).sum(1).expand(-1, -1, g.entries)
            for own, g in zip(sums, groups, strict=True)
        ]
        enough = torch.cat([count.flatten(1) for count in counts], 1) >= FEWEST
        self.observed = _ratios([(own * weight).sum(1) for own in sums]).where(enough, torch.nan)
        # A share near 0 would otherwise get a huge weight from its own small variance.
        per_copy = torch.where(design.copies > 0, 1 / design.copies, 0.0).unsqueeze(2)
        rough, pooled = (self._data.square() * per_copy).sum(1), []
        for count, own in zip(counts, rough.split([c[0].numel() for c in counts], 1), strict=True):
            count = count.flatten(1)
            usual = (own * count**2).sum(1, keepdim=True) / count.sum(1, keepdim=True)
            pooled.append((own * count**2 + POOLING * usual) / ((count + POOLING) * count))
        self.variances = torch.cat(pooled, 1)

    def _weight(self, sample: int, like: Tensor) -> Tensor:
        if self._design is None:
            return torch.ones_like(like[0, 0, :, 0])
        return self._design.weight[sample % len(self._design.weight)]

    def _counted(self, table: Table, sample: int) -> list[Tensor]:
        """For each family, what the records of a simulated ``table`` count for."""
        if self._design is None:
            return [table[PRESENT] for _ in self._groups]
        return [
            self._design.weights(sampling, table, groups.family, sample)
            for sampling, groups in zip(self._samplings, self._groups, strict=True)
        ]

    def _warn_of_unmatched(self, counted: Sequence[Tensor], sample: int) -> None:
        """Warn if too few simulated agents have a record where those who start as they did have."""
        for sampling, groups, weights in zip(self._samplings, self._groups, counted, strict=True):
            if not sampling.conditional:
                continue
            records = sampling.window[sample % len(sampling.window)].sum()
            unmatched = float(1 - weights.mean(1).sum() / records)
            if unmatched > MOST_UNMATCHED:
                warn(
                    f"In the {groups.family._label}, {unmatched:.0%} of the records have no "
                    "counterpart among the simulated agents with the same start, which biases the "
                    "estimates. Raise simulations=."
                )

    def _of_table(self, table: Table, sample: int) -> Tensor:
        weight = self._weight(sample, table[PRESENT]).unsqueeze(1)
        totals = [
            groups.totals(table, counted * weight, sample)
            for groups, counted in zip(self._groups, self._counted(table, sample), strict=True)
        ]
        counts = torch.cat([own[..., :1].expand_as(own[..., 1:]).flatten(1) for own in totals], 1)
        # A group that empties fades to its observed value, so that the criterion does not leap.
        doubt = 1 / (1 + counts[:, self._rows].square() / weight.amax().square())
        return _ratios(totals)[:, self._rows].lerp(
            self.observed[sample % len(self.observed)].nan_to_num(), doubt
        )

    def fitted(self, theta: Tensor, mover: Mover | None, samples: Tensor) -> Tensor:
        if self.expectations is None:
            return super().fitted(theta, mover, samples)
        return _ratios(self.expectations.sums(theta, mover, samples))[:, self._rows]

    def _simulated_influence(self, theta: Tensor, sample: int) -> Tensor:
        table = self._simulated(theta[None], sample)
        counted = self._counted(table, sample)
        if self._design is not None:
            self._warn_of_unmatched(counted, sample)
        sums = [
            groups.sums(table | {PRESENT: weights}, sample).mean(1)
            for groups, weights in zip(self._groups, counted, strict=True)
        ]
        return _influence(sums, self._weight(sample, table[PRESENT]))[..., self._rows]

    def covariance(self, theta: Tensor, mover: Mover | None, samples: Tensor) -> Tensor:
        design = self._design
        if self.expectations is None:
            model = torch.cat(
                [
                    self._simulated_influence(own, s)
                    for own, s in zip(theta, samples.tolist(), strict=True)
                ]
            )
        elif design is None:
            return self.given.expand(len(theta), -1, -1)
        else:
            model = _influence(
                self.expectations.sums(theta, mover, samples, True),
                design.weight[samples % len(design.weight)],
            )
        if design is None:
            return self.given + model.mT @ model
        error = self._data[samples % len(self._data)] - model
        return sum_of_squares(error, design.copies[samples % len(design.copies)])


def _picked(agents: Tensor, table: Table) -> Table:
    return {name: own[..., agents, :] for name, own in table.items()}


class OwnMoments(Moments):
    """The user's ``function`` of a panel. Its covariance comes from resampling agents, each with
    the simulated agents who start as they did.
    """

    def __init__(
        self,
        spec: Specification,
        design: Design | None,
        options: Any,
        function: Callable[[Panel], Any],
    ) -> None:
        super().__init__(spec, design, options)
        self._function = guarded(function, "moments", "panel", advice="")
        self._asked: dict[str, Tensor] = {}
        if design is None:
            self._take_targets(options.targets)
        else:
            if bool(((design.weight != 0) & (design.weight != 1)).any()):
                raise OptionError(
                    "Your own moments take no weights, and so no bootstrap either. Use ready-made "
                    "moments, or give yours as targets with their covariance."
                )
            if design.conditional:
                raise DataError(
                    "The panel has gaps or agents who leave, so nothing says when those who ended "
                    "would have had a record, and your own moments cannot be simulated alike. Use "
                    "ready-made moments, or NFXP."
                )
            uniform = generator(options.seed, RESAMPLING).random(design.window.shape[1:])
            draws = torch.from_numpy(uniform).to(spec.device)
            self._asked = {name: design.asked(name, draws) for name in design.outcomes}
            self.observed = self._call(design.data)
            if not bool(self.observed.isfinite().all()):
                raise OptionError(
                    "Some of the data's moments are not finite. Leave out empty groups."
                )
            self.variances = self._resampled(
                lambda pick: self._call(pick(design.data)), design.window.shape[1]
            ).var(0)
        self.labels = pd.DataFrame({"moment": np.arange(self.observed.shape[1])})

    def _simulated(self, theta: Tensor, sample: int) -> Table:
        table = super()._simulated(theta, sample)
        del table[ALIVE]
        for name in self._asked.keys() & table.keys():
            asked = self._asked[name][sample % len(self._asked[name])]
            table[name] = table[name].to(FLOAT).where(asked, torch.nan)
        return table

    def _call(self, table: Table) -> Tensor:
        space, batch = self._spec.space, table["cell"].shape[:-2]
        flat = {name: own.flatten(-2) for name, own in table.items()}
        cell, choice, present, period = (
            flat.pop(name) for name in ("cell", "choice", PRESENT, "period")
        )
        real = (*space.real, *(self._spec.covariates.names if self._spec.covariates else ()))
        panel = Panel(
            agent=torch.arange(cell.shape[-1], device=cell.device) // table["cell"].shape[-1],
            period=period.reshape(-1, period.shape[-1])[0],
            state=space.state(cell),
            choice=choice,
            variables=space.columns(cell) | {name: flat.pop(name) for name in real},
            outcomes={
                name: own.to(FLOAT).where(present > 0, torch.nan) for name, own in flat.items()
            },
            weight=None if bool(present.all()) else present,
            labels=self._spec.choices,
        )
        found = as_tensor(self._function(panel), "What moments returns", cell.device)
        if found.shape[:-1] != batch or (
            hasattr(self, "observed") and found.shape[-1] != self.observed.shape[1]
        ):
            raise ModelError(
                "moments must return the axes [..., L] for a panel with the batch axes "
                f"{list(batch)}, with the same L for every panel; received {list(found.shape)}."
            )
        return found

    def _resampled(self, work: Callable[[Callable[[Table], Table]], Tensor], agents: int) -> Tensor:
        """``work(pick)`` [resamples, ...], where ``pick`` resamples the agents of a table."""
        source, found = generator(self._options.seed, RESAMPLING), []
        for _ in range(max(RESAMPLES, 10 * self.observed.shape[1])):
            drawn = torch.from_numpy(source.integers(agents, size=agents)).to(self._spec.device)
            found.append(work(functools.partial(_picked, drawn)))
        return torch.stack(found)

    def _of_table(self, table: Table, sample: int) -> Tensor:
        return self._call(table).mean(1)

    def covariance(self, theta: Tensor, mover: Mover | None, samples: Tensor) -> Tensor:
        def one(theta: Tensor, sample: int) -> Tensor:
            table, design = self._simulated(theta[None], sample), self._design
            data = design and {n: own[sample % len(own)][None] for n, own in design.data.items()}

            def gap(pick: Callable[[Table], Table]) -> Tensor:
                return (self._call(pick(data)) if data else 0) - self._of_table(pick(table), sample)

            return self.given + torch.atleast_2d(
                self._resampled(gap, table["cell"].shape[2])[:, 0].T.cov()
            )

        return torch.stack([one(own, s) for own, s in zip(theta, samples.tolist(), strict=True)])

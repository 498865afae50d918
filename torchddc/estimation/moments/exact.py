"""Ready-made moments as exact expectations, by pushing the distribution of states forward.

Agents with the same first state and period are a *cohort*. Arrays have the axes
[choice, state, last choice, cohort, row of covariates, member].
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchddc.estimation.moments.design import Design, Sampling
from torchddc.estimation.moments.families import Family, Means, Variances
from torchddc.estimation.moments.groups import Groups
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import masses_by_type
from torchddc.solution.stationary import settled
from torchddc.transitions.mover import Mover


def can_be_exact(spec: Specification, families: Sequence[Family]) -> bool:
    """Whether choice probabilities are smooth, states discrete, and each mean has a formula."""
    equations = spec.outcomes.give if spec.outcomes else ()
    return (
        isinstance(spec.shocks, ClosedForm)
        and not spec.space.real
        and not any(isinstance(family, Variances) for family in families)
        and all(
            family.name in ("state", *spec.space.names)
            or (family.name in equations and family.of is None)
            for family in families
            if isinstance(family, Means)
        )
    )


class Expectations:
    """The expected sums of ``groups``, for a panel's ``design`` or else for agents who start as the
    model says and are followed for so many ``periods``.
    """

    def __init__(
        self, spec: Specification, groups: Sequence[Groups], design: Design | None, periods: int
    ) -> None:
        self._groups, self._design, self._periods = groups, design, periods
        keys = {key for own in groups for key in own.keys}
        self._samplings = [design.sampling(each.family) if design else None for each in groups]
        self._lasts = len(spec.choices) if "last" in keys else 1
        self._cells = self._entry = self._base = torch.zeros(
            1, dtype=torch.long, device=spec.device
        )
        if design is not None:
            first, shape = design.first, design.entry.shape
            parts = [
                first["cell"],
                design.entry,
                design.data["period"][..., 0] * ("period" in keys),
            ]
            cohort, one = (
                own.to(spec.device) for own in distinct_rows([part.flatten() for part in parts])
            )
            self._cells, self._entry, self._base = (part.flatten()[one] for part in parts)
            self._unit = cohort.view(shape)
            if spec.covariates is not None:
                spec = spec.with_covariates(
                    {n: first[n].flatten() for n in spec.covariates.names}, self._cells[:0]
                )
                assert spec.covariates is not None
                self._unit = self._unit * len(spec.covariates.rows) + spec.covariates.person.view(
                    shape
                )
        self._spec, self._rows = spec, len(spec.covariates.rows) if spec.covariates else 1

    def member_bytes(self) -> float:
        """Roughly what derivatives keep for one member."""
        spec = self._spec
        size = len(spec.choices) * max(spec.space.sizes) * self._lasts * len(self._cells)
        return 200.0 * size * self._periods * spec.population.count

    def _shares(self, theta: Tensor, solved: Solved) -> Tensor:
        """The probability [C, M] of each type, given each cohort's first state and covariates."""
        spec = self._spec
        assert self._design is not None
        ones = theta.new_ones(
            (len(self._cells), self._rows) if spec.covariates else len(self._cells)
        )
        shares = spec.population.first_mass(theta, ones, spec.space.variables(self._cells))
        if not self._design.first_states_tell:
            return shares
        if spec.covariates is not None:
            theta = spec.covariates.extend(theta.unsqueeze(1), spec.covariates.rows).flatten(0, 1)
        periods = self._periods if spec.space.horizon is not None else 1
        masses = masses_by_type(spec.one_row, theta, solved, periods)[self._cells]
        weighed = (masses / masses.sum(2, keepdim=True)).flatten(1)
        return weighed.where(((self._entry > 0) | spec.stationary).unsqueeze(1), shares)

    def _flows(self, theta: Tensor, mover: Mover | None) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each period's mass [A, S, lasts, C, M], with the programmes."""
        spec, space, own = self._spec, self._spec.space, self._spec.population.programmes(theta)
        if mover is not None:
            mover = mover.select(
                torch.arange(len(own), device=spec.device) // spec.population.count
            )
        solved = engine_of(spec).solve(own, mover, Solver())
        ccp, cohorts = torch.where(solved.converged, solved.ccp(), torch.nan), len(self._cells)
        if self._design is None:
            start = spec.first_mass(theta)
            start = settled(spec, solved, start) * start.sum(0) if spec.stationary else start
        else:
            shares = self._shares(theta, solved)
        mass = theta.new_zeros(space.sizes[0], self._lasts, cohorts, len(own))
        opening = (torch.arange(self._lasts, device=spec.device) == 0).view(-1, 1, 1)
        for t in range(self._periods):
            cells = space.span(t)
            if self._design is not None and bool((self._entry == t).any()):
                enters = (space.numbers(cells).unsqueeze(1) == self._cells) & (self._entry == t)
                mass = mass + (enters.unsqueeze(2) * shares).unsqueeze(1) * opening
            elif self._design is None and t == 0:
                mass = start[:, None, None] * opening
            yield t, (flow := ccp[:, cells, None, None] * mass), own
            if t + 1 < self._periods:
                if self._lasts > 1:  # each choice's flow goes on as a column of its own
                    flow = (
                        flow.sum(2, keepdim=True)
                        * torch.eye(self._lasts, dtype=FLOAT, device=spec.device)[
                            :, None, :, None, None
                        ]
                    )
                mass = (
                    solved.mover.stage(t)
                    .push(flow.flatten(2, 3))
                    .unflatten(1, (self._lasts, cohorts))
                )

    def _read(self, name: str, t: int) -> Tensor:
        """A column on the axes before the member."""
        spec, space = self._spec, self._spec.space
        if name in ("choice", "last"):
            own, axis = torch.arange(len(spec.choices), device=spec.device), 2 * (name == "last")
        elif name == "period":
            own, axis = self._base + t, 3
        elif spec.covariates is not None and name in spec.covariates.names:
            own, axis = spec.covariates.rows[:, spec.covariates.names.index(name)], 4
        else:
            own, axis = (
                space.state(space.span(t))
                if name == "state"
                else space.variables(space.span(t))[name],
                1,
            )
        return own.view([-1 if i == axis else 1 for i in range(5)])

    def _sampled(self, flow: Tensor, sampling: Sampling, members: int) -> Tensor:
        """The part of a ``flow`` that has a record; in a conditional sampling, as shares of it."""
        if sampling.choices is not None:
            flow = flow * sampling.choices.view(-1, 1, 1, 1, 1)
        if not sampling.conditional:
            return flow
        by_type = flow.unflatten(-1, (members * self._rows, -1))
        total = by_type.sum((0, 1, 2, 5), keepdim=True)
        return (by_type / total.masked_fill(total == 0, 1.0)).flatten(-2)

    def _terms(self, groups: Groups, t: int, flow: Tensor, own: Tensor, members: int) -> Tensor:
        """The count and the moments' terms [1 + E, A, S, lasts, C, G, B]."""
        spec, family = self._spec, groups.family

        def summed(array: Tensor) -> Tensor:
            return array.unflatten(-1, (members, self._rows, -1)).sum(-1).mT

        if not isinstance(family, Means):
            taken = torch.eye(len(flow), dtype=FLOAT, device=spec.device)
            taken[0] = 1
            return taken.view(*taken.shape, 1, 1, 1, 1, 1) * summed(flow)
        if spec.outcomes is not None and family.name in spec.outcomes.give:
            x = {n: v[None] for n, v in spec.space.variables(spec.space.span(t)).items()}
            mean = spec.outcomes.means(family.name, own, x).permute(1, 2, 0)[:, :, None, None]
            flow = flow * spec.outcomes.has(family.name).view(-1, 1, 1, 1, 1)
            return torch.stack([summed(flow), summed(flow * mean.where(flow > 0, 0.0))])
        value = self._read(family.name, t).to(FLOAT).unsqueeze(-1)
        value = family._transformed(value)
        return summed(flow) * torch.stack(
            [value.isfinite().to(FLOAT), value.nan_to_num(0.0, 0.0, 0.0)]
        )

    def sums(
        self, theta: Tensor, mover: Mover | None, samples: Tensor, by_agent: bool = False
    ) -> list[Tensor]:
        """Each family's sums [B, groups, 1 + E] over the weighted agents of the members'
        ``samples``, or each agent's own, [B, agents, groups, 1 + E].
        """
        design, units, totals = (
            self._design,
            len(self._cells) * self._rows,
            [theta.new_zeros(()) for _ in self._groups],
        )
        if design is not None:
            unit = self._unit[samples % len(self._unit)]
            weight = design.weight[samples % len(design.weight)]
        for t, flow, own in self._flows(theta, mover):
            for i, groups in enumerate(self._groups):
                if (pairs := "last" in groups.keys) and t == 0:
                    continue
                sampling = self._samplings[i]
                sampled = flow if sampling is None else self._sampled(flow, sampling, len(theta))
                terms = self._terms(groups, t, sampled, own, len(theta))
                group = groups.locate(lambda key, t=t: self._read(key, t)).expand(terms.shape[1:-1])  # type: ignore[misc]
                if sampling is not None:
                    both = sampling.window[..., t] & sampling.window[..., t - pairs]
                    seen = both[samples % len(both)].to(FLOAT)
                    if by_agent:
                        group = group * units + torch.arange(units, device=theta.device).view(
                            -1, self._rows
                        )
                    else:
                        counts = theta.new_zeros(len(theta), units).scatter_add_(
                            1, unit, seen * weight
                        )
                        terms = terms * counts.T.view(-1, self._rows, len(theta))
                found = terms.new_zeros(
                    len(terms), (groups.count + 1) * (units if by_agent else 1), len(theta)
                )
                found = found.index_add(1, group.flatten(), terms.flatten(1, -2)).permute(2, 1, 0)
                if by_agent:
                    found = found.unflatten(1, (-1, units)).transpose(1, 2)
                    found = (
                        found[torch.arange(len(theta), device=theta.device).unsqueeze(1), unit]
                        * seen[..., None, None]
                    )
                totals[i] = totals[i] + found[..., :-1, :]
        return totals

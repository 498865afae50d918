"""The logarithms of a likelihood's factors other than choices, with their derivatives.

Those are the chances of moves and first states, and the densities of outcomes.
"""

import functools

import torch
from torch import Tensor

from torchddc.estimation.likelihood.move_list import possible_logs
from torchddc.estimation.likelihood.moves import Moves
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain
from torchddc.numerics.held import constant
from torchddc.numerics.jets.table import Differentiated, Table, differentiate
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.steps import Wall
from torchddc.numerics.tensors import spread

# A chance is on the edge of zero if it is below the first of these, times its slope or 1. One below
# the second is lifted to it.
EDGE, LIFT = 1e-6, 1e-9


def summed_products(table: Table, weight: Tensor) -> Tensor:
    """The sum [M, K, K] of ``weight`` [Q, M] times the outer products of a ``table``'s slopes."""
    products = table.no_curvature()
    if not table.slopes:
        return products
    places = constant(tuple(table.slopes), torch.long, weight.device)
    slopes = torch.stack([slope.T for slope in table.slopes.values()], 1).nan_to_num_(0.0, 0.0, 0.0)
    products[:, places.unsqueeze(1), places] = (slopes * weight.T.unsqueeze(1)) @ slopes.mT
    return products


class FactorTerms:
    """Q factors under each of M programmes, from the ``call`` that gave their logarithms.

    Attributes:
        logs: [Q, M].
    """

    def __init__(self, call: Differentiated[Tensor]) -> None:
        self.call = call
        self.table = call.table()
        self.logs = self.table.value.expand(-1, self.table.members)

    @functools.cached_property
    def _slopes(self) -> dict[int, Tensor]:
        """By parameter [Q, M]. An impossible factor has none, lest it spoil a sample without it."""
        if not self.table.slopes or bool(self.logs.sum().isfinite()):
            return self.table.slopes
        is_finite = self.logs.isfinite()
        return {k: slope.where(is_finite, 0.0) for k, slope in self.table.slopes.items()}

    def write_scores(self, out: Tensor) -> None:
        """Put the derivatives of the ``logs`` into ``out`` [Q, K, ...], which is zero before."""
        for k, slope in self._slopes.items():
            out[:, k] = slope.unflatten(1, out.shape[2:])

    def _information(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """A stand-in [M, K, K] for minus the Hessian, and the number [M] of records behind it."""
        return summed_products(self.table, counts), counts.sum(0)

    def total(self, counts: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of factors that occur so many times, ``counts`` [Q, M]."""
        value = (counts * self.logs.where(counts != 0, 0.0)).sum(0)
        total = Evaluation(value, value.new_zeros(len(value), self.table.size))
        if self._slopes:
            places = constant(tuple(self._slopes), torch.long, value.device)
            sums = [(counts * slope).sum(0) for slope in self._slopes.values()]
            total.gradient.index_copy_(1, places, torch.stack(sums, 1))
        if any(needed):
            total.information, records = self._information(counts)
            total.metric = total.information / records.clamp(min=1).view(-1, 1, 1)
        if needed.hessian:
            total.hessian = self.table.curvature(counts.where(self.logs > -torch.inf, 0.0))
        return total

    def by_record(self, kind: Tensor) -> tuple[Tensor, Tensor]:
        """The term [M, R] and the score [M, R, K] of each record's ``kind`` [P, R]; Q is none."""
        count, members = self.logs.shape
        table = self.logs.new_zeros(members, count + 1, 1 + self.table.size)
        table[:, :count, 0] = self.logs.T
        self.write_scores(table[:, :count, 1:].permute(1, 2, 0))
        place = spread(kind, members).expand(members, -1).unsqueeze(2)
        chosen = table.gather(1, place.expand(-1, -1, table.shape[2]))
        return chosen[..., 0], chosen[..., 1:]


class _TermsOnTheEdge(FactorTerms):
    """The terms of some ``chances`` whose counts are expected ones, where some are nearly zero.

    Such a count vanishes with its chance, but its product with the score does not. That product
    tells a search whether to leave the bound, and it is kept by lifting the chance a little.
    """

    def __init__(self, chances: Differentiated[Tensor], steepest: Tensor) -> None:
        level = chances.result.detach()
        lift = (LIFT * steepest - level).clamp(min=0)
        self._is_on_edge = level < EDGE * steepest
        super().__init__(chances.then(lambda chance, _: possible_logs(chance + lift)))

    def _information(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        # Complete data would tell such a chance exactly, and their information has no bound.
        tempered = torch.where(self._is_on_edge, counts * counts.clamp(max=1), counts)
        return summed_products(self.table, tempered), counts.sum(0)


def chance_terms(chances: Differentiated[Tensor], are_counts_expected: bool) -> FactorTerms:
    """The terms of factors that are ``chances`` [Q, M]."""
    may_be_on_edge = are_counts_expected and bool((chances.result < EDGE).any())
    if may_be_on_edge and (slopes := chances.table().slopes):
        steepest = torch.stack(list(slopes.values())).abs().amax(0).clamp(max=1)
        return _TermsOnTheEdge(chances, steepest.nan_to_num())
    return FactorTerms(chances.then(lambda chance, _: possible_logs(chance)))


def move_terms(spec: Specification, moves: Moves, theta: Tensor) -> FactorTerms:
    """The terms of ``moves`` at ``theta`` [M, K0], where no programme is solved. They are NaN where
    the chances are not probabilities.
    """

    def logs(point: Tensor) -> Tensor:
        mover, valid = spec.dynamics.for_members(point)
        table = moves.log_probability(mover, point)
        return table if valid is None else torch.where(valid, table, torch.nan)

    return FactorTerms(differentiate(logs, theta, by_autograd=is_plain()))


def increments_wall(spec: Specification, theta: Tensor) -> Wall | None:
    """The nearest wall among all programmes of ``theta`` [B, K], if increments have parameters.

    It is the smallest probability that depends on several parameters. One that is 1 less the others
    is zero at the maximum if the sample lacks its move, and the bounds on single parameters do not
    say so.
    """
    if not spec.dynamics.parametric or spec.dynamics.template.increments is None:
        return None

    def probabilities(point: Tensor) -> Tensor:
        programmes = spec.population.programmes(point)
        increments = spec.dynamics.for_members(programmes)[0].increments
        assert increments is not None
        by_member = increments.expand(-1, len(programmes)).unflatten(1, (len(theta), -1))
        return by_member.mT.flatten(0, 1)

    table = differentiate(probabilities, theta, by_autograd=is_plain()).table()
    normals = table.dense()
    is_joint = (normals != 0).sum(1) > 1
    slack, row = torch.where(is_joint, table.value, 2.0).min(0)
    normal = (normals * is_joint.unsqueeze(1)).gather(0, row.expand(1, theta.shape[1], -1))[0].T
    return Wall(slack - 1e-15, normal)  # so that rounding leaves no probability below zero

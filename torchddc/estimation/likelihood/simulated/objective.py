"""The simulated likelihood, for the optimiser."""

import functools

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.base import Likelihood
from torchddc.estimation.likelihood.entries import Evidence, why_states_tell
from torchddc.estimation.likelihood.factor_terms import move_terms
from torchddc.estimation.likelihood.mixture import Mixed, first_design, mix, outer, share_terms
from torchddc.estimation.likelihood.outcomes import beyond_choices
from torchddc.estimation.likelihood.rows import each_agent
from torchddc.estimation.likelihood.simulated.choice_table import linearised, solved_with_table
from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
from torchddc.estimation.likelihood.simulated.records import SimulatedRecords
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.population import LatentTypes
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import eigh, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.steps import Box
from torchddc.transitions.mover import Mover

# The outer product vanishes in the parameters of a type that few agents resemble, and its steps
# there are wild. Two terms keep them moderate: a share of the scores' variance over the posterior,
# which is what knowing the types would add, and a floor as if each type had a share of all agents.
TYPE_DAMPING, TYPE_FLOOR = 0.3, 0.02


def mixed_terms(spec: Specification, theta: Tensor, records: EncodedPanel, full: bool) -> Mixed:
    """The agents' terms and scores at ``theta`` [B, K]. ``full`` adds those of the moves."""
    if spec.covariates is not None:

        def packed(
            spec: Specification, theta: Tensor, _: Mover | None, records: EncodedPanel
        ) -> Tensor:
            own = mixed_terms(spec, theta, records, full)
            first = torch.stack([own.terms.unsqueeze(2).expand_as(own.posterior), own.posterior], 3)
            return torch.cat([first, own.by_type], 3)

        found = each_agent(spec, packed, theta, None, records)
        return Mixed(found[:, :, 0, 0], found[..., 1], spec.covariates.without(found[..., 2:]))
    own = spec.population.programmes(theta)
    terms, scores = SimulatedRecords(
        spec, records, len(own), spec.population.count
    ).terms_and_scores(own)
    if (more := beyond_choices(spec, records, full)) is not None:
        more_terms, more_scores = move_terms(spec, more, own).by_record(more.kind)
        terms = terms + more_terms
        scores = scores + more_scores
    if why_states_tell(spec, records):
        return _reweighed(spec, theta, records, terms, scores, full)
    return mix(spec, theta, records, terms, scores)


@torch.enable_grad()
def _reweighed(
    spec: Specification,
    theta: Tensor,
    records: EncodedPanel,
    terms: Tensor,
    scores: Tensor,
    full: bool,
) -> Mixed:
    """``mix``, where the states in which agents are found weigh their types."""
    point = theta.detach().requires_grad_()
    programmes = spec.population.programmes(point)
    terms = linearised(terms.detach(), scores, programmes).unflatten(0, (len(theta), -1))
    terms = terms.where(records.counted.unsqueeze(1), 0.0)
    solve = functools.cache(lambda: solved_with_table(spec, records, programmes, True))
    joint = Evidence.of_seen_states(spec, point, solve, records, terms, full).joint(records)
    by_type = derivatives.jacobian(joint.movedim(0, -1), point).movedim(-1, 0)
    return Mixed(joint.detach().logsumexp(2), joint.detach().softmax(2), by_type)


class SimulatedObjective:
    """The simulated likelihood, in the coordinates of ``transform``. Its information is the outer
    product.
    """

    def __init__(
        self, problem: Problem, transform: CorrelationTransform, likelihood: Likelihood, full: bool
    ) -> None:
        self._likelihood, self._full = likelihood, full
        self.problem, self._transform = problem, transform
        self._last: tuple[Tensor, Mixed] | None = None

    def _remembers(self, point: Tensor, members: Tensor) -> bool:
        key = torch.cat([point, members.unsqueeze(1)], 1)
        return self._last is not None and torch.equal(self._last[0], key)

    def mixed(self, point: Tensor, members: Tensor) -> Mixed:
        """The agents' terms and scores at ``point``."""
        if not self._remembers(point, members):
            spec, records = self._likelihood.spec, self.problem.records.select(members)
            found = mixed_terms(spec, self._transform.parameters(point), records, self._full)
            self._last = (
                torch.cat([point, members.unsqueeze(1)], 1),
                found._replace(by_type=found.by_type @ self._transform.slope(point).unsqueeze(1)),
            )
        assert self._last is not None
        return self._last[1]

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        spec, records = self._likelihood.spec, self.problem.records.select(members)
        weight = records.agent_weight
        if not any(needed) and spec.covariates is None and not self._remembers(theta, members):
            with torch.enable_grad():
                point = theta.clone().requires_grad_()
                terms = self._likelihood.joint_terms(
                    self._transform.parameters(point), None, records, self._full
                ).logsumexp(2)
                total = (weight * terms).sum(1)
                return Evaluation(total.detach(), derivatives.gradient(total, point))
        mixed = self.mixed(theta, members)
        scores, weight = mixed.scores, weight.expand_as(mixed.terms)
        product = outer(weight, scores)
        found = Evaluation(
            (weight * mixed.terms).sum(1), (weight.unsqueeze(2) * scores).sum(1), product, product
        )
        if isinstance(types := spec.population.latent, LatentTypes):
            apart = mixed.by_type - scores.unsqueeze(2)
            found.information = product + TYPE_DAMPING * outer(
                weight.unsqueeze(2) * mixed.posterior, apart
            )
            floor = share_terms(spec, theta, first_design(spec, records), weight)[2]
            own, varying = (
                found.information.diagonal(dim1=1, dim2=2),
                torch.tensor(types.varying, device=theta.device),
            )
            pooled = own[:, varying].sum(2, keepdim=True).expand(-1, -1, types.count).flatten(1)
            total = weight.sum(1).view(-1, 1, 1)
            floor = (
                total * floor
                + torch.zeros_like(own).index_copy(1, varying.flatten(), pooled).diag_embed()
            )
            damped = found.information + TYPE_FLOOR * floor
            if needed.hessian:  # the final point, at which a vanished type should be noticed
                found.metric = damped / total
            else:
                found.information = damped
        return found

    def hessian(self, theta: Tensor, product: Tensor, box: Box, keep: Tensor) -> Tensor:
        """Central differences of the exact gradient, in the parameters ``keep`` [B, K].

        Steps of a tenth of a standard error, along the axes of the outer ``product``, span many of
        the kinks that finitely many draws leave.
        """
        scale = unit_scale(product, keep)
        sizes, axes = eigh(rescale(product, scale).nan_to_num())
        curved = sizes > 1e-10
        steps = scale.unsqueeze(2) * axes * torch.where(curved, sizes.rsqrt(), 0.0).unsqueeze(1)
        room = torch.minimum(theta - box.lower, box.upper - theta).unsqueeze(2) / steps.abs()
        lengths = (room.nan_to_num(nan=torch.inf).amin(1) / 2).clamp(1e-6, 0.1)
        changes = []
        for step, length in zip(steps.unbind(2), lengths.unsqueeze(1).unbind(2), strict=True):
            up, down = (
                self(theta + s * length * step, self.problem.everyone, Needed()).gradient
                for s in (1, -1)
            )
            changes.append((up - down) / (2 * length))
        inverse = (axes * torch.where(curved, sizes.sqrt(), 0.0).unsqueeze(1)).mT * torch.where(
            scale > 0, 1 / scale, 0.0
        ).unsqueeze(1)
        whitened = steps.mT @ torch.stack(changes, 2)
        return inverse.mT @ (whitened + whitened.mT) @ inverse / 2

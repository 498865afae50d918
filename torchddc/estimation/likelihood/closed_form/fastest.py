"""Which form of the likelihood of counts serves a problem."""

from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.by_period import LikelihoodByPeriod
from torchddc.estimation.likelihood.closed_form.in_lanes import LikelihoodInLanes, utility_of
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.linear_terms import linear_terms
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import serves
from torchddc.solution.closed_form.primitives import has_logit_shocks, has_plain_bellman
from torchddc.transitions.listing import listing_of
from torchddc.transitions.mover import Mover

# From so many choices and cells on, a member is worth a call for each period; and from so many, it
# is better than lanes that are mostly empty.
LARGE, LARGE_ALONE = 20_000, 50_000
MOST_PARAMETERS = 63


def _compilable(spec: Specification, records: EncodedPanel, mover: Mover | None) -> bool:
    if mover is None or not serves(records.cell, *mover.tensors) or records.points is not None:
        return False
    if records.weight is not None and not serves(records.weight):
        return False
    if not (has_plain_bellman(spec) and spec.discounting.uniform):
        return False
    return has_logit_shocks(spec)


def goes_by_period(spec: Specification, records: EncodedPanel, mover: Mover | None) -> bool:
    """Whether ``LikelihoodByPeriod`` can fit this model, and it is large enough."""
    return (
        spec.space.horizon is not None
        and len(spec.choices) * spec.space.cells >= LARGE
        and len(spec.parameters.declared) <= MOST_PARAMETERS
        and _compilable(spec, records, mover)
        and linear_terms(spec) is not None
    )


def choice_likelihood(problem: Problem, policy: Tensor | None = None) -> LogLikelihood:
    """The likelihood, or the pseudo-likelihood of a ``policy``; compiled if a kernel covers it."""
    spec, mover = problem.spec, problem.mover
    if mover is None or not _compilable(spec, problem.data, mover):
        return LogLikelihood(problem, Valuation(policy))
    size, finite = len(spec.choices) * spec.space.cells, spec.space.horizon is not None
    in_lanes = not finite or size < LARGE_ALONE or len(problem.sample) >= 4
    if in_lanes and (listing := listing_of(mover)) and (utility := utility_of(problem)):
        return LikelihoodInLanes(problem, policy, listing, utility)
    if policy is None and goes_by_period(spec, problem.data, mover):
        terms = linear_terms(spec)
        assert terms is not None
        return LikelihoodByPeriod(problem, terms)
    return LogLikelihood(problem, Valuation(policy))

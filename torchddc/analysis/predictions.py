"""What the model expects of each record, for any population and with states that may be hidden."""

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.filter import Filter, FilterStep
from torchddc.estimation.likelihood.mixture import first_design
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import spread
from torchddc.solution.closed_form.implicit import solved_log_ccp
from torchddc.transitions.mover import Mover


def _with_means(
    spec: Specification, outcome: str | None, theta: Tensor, x: dict[str, Tensor], ccp: Tensor
) -> Tensor:
    """``ccp`` [M, A, n], followed along the second axis by ``ccp`` times the ``outcome``'s mean."""
    if outcome is None or spec.outcomes is None:
        return ccp
    return torch.cat(
        [ccp, torch.where(ccp > 0, ccp * spec.outcomes.means(outcome, theta, x), 0.0)], 1
    )


def _so_far(records: EncodedPanel, terms: Tensor) -> Tensor:
    """The sum of ``terms`` [..., R] over each agent's earlier records."""
    terms = terms.clamp(min=-1e4)
    before = terms.cumsum(-1) - terms
    return before - before[..., torch.searchsorted(records.agent, records.agent)]


def predictions(
    outcome: str | None,
    whole: bool,
    spec: Specification,
    theta: Tensor,
    mover: Mover | None,
    records: EncodedPanel,
) -> Tensor:
    """Each choice's probability [B, R, 2, A]: given the agent's past and present state, and given
    only their first state, or NaN unless that ``whole`` path is wanted. With an ``outcome``, A more
    entries hold those times its mean.
    """
    own, shape = spec.population.programmes(theta), (len(theta), -1)
    run, x = (
        Filter(spec, own, mover, records),
        spec.space.variables(slice(None)) if outcome else {},
    )
    table = _with_means(
        spec, outcome, own, {n: v[None] for n, v in x.items()}, run.ccp.permute(2, 0, 1)
    )

    def expected(steps: list[FilterStep]) -> Tensor:
        return run.by_record(
            [(table[..., s.cells] @ s.belief.movedim(-1, 0)).movedim(0, -1) for s in steps]
        )

    prior = (
        spec.population.log_shares(theta, first_design(spec, records))
        .index_select(1, records.agent)
        .mT
    )
    past = torch.zeros_like(prior)
    if spec.population.mixture:
        terms = likelihood_of(spec, records).record_terms(
            theta, mover, records, bool(spec.chances_by_type)
        )
        past = _so_far(records, terms)
    if records.partial is not None:
        steps = list(run.steps())
        next_step, past = (
            expected(steps),
            past + run.by_record([s.shown for s in steps]).unflatten(0, shape),
        )
    elif records.points is None:
        cell = spread(records.cell, len(own)).unsqueeze(1).expand(*table.shape[:2], -1)
        next_step = table.gather(2, cell)
    else:
        points = records.points.spread(len(own))
        ccp = solved_log_ccp(spec, own, mover, points)[0].exp() * points.available
        next_step = _with_means(spec, outcome, own, points.values, ccp.permute(2, 0, 1))

    def mixed(part: Tensor, logs: Tensor) -> Tensor:
        return (part.unflatten(0, shape) * (prior + logs).softmax(1).unsqueeze(2)).sum(1).mT

    found = mixed(next_step, past)
    if not whole:
        return torch.stack([found, torch.full_like(found, torch.nan)], 2)
    steps = list(run.steps(learns=False))
    # Types differ in their chance of remaining until a record.
    remains = run.by_record([s.term.where(s.seen, 0.0) for s in steps]).unflatten(0, shape)
    paths = expected(steps)
    paths = paths / paths[:, : records.choices].sum(1, keepdim=True).clamp(min=1e-300)
    return torch.stack([found, mixed(paths, _so_far(records, remains) + remains)], 2)

"""What the model expects of each record, for any population and with states that may be hidden."""

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.entries import so_far
from torchddc.estimation.likelihood.filter import Filter, FilterStep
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
            [(table[..., s.cells] @ s.belief.shares().movedim(-1, 0)).movedim(0, -1) for s in steps]
        )

    # The log weights [B, count, R] of the types, given the first state and given all of the past.
    prior = past = theta.new_zeros(len(theta), 1, len(records.agent))
    if spec.population.mixture:
        full = bool(spec.chances_by_type)
        evidence = likelihood_of(spec, records).evidence(theta, mover, records, full)
        prior = evidence.shares.index_select(1, records.agent).mT
        past = evidence.before_each(records)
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
        return (part.unflatten(0, shape) * logs.clamp(min=-1e300).softmax(1).unsqueeze(2)).sum(1).mT

    found = mixed(next_step, past)
    if not whole:
        return torch.stack([found, torch.full_like(found, torch.nan)], 2)
    steps = list(run.steps(learns=False))
    # Types differ in their chance of remaining until a record.
    remains = run.by_record([s.term for s in steps]).unflatten(0, shape)
    paths = expected(steps)
    paths = paths / paths[:, : records.choices].sum(1, keepdim=True).clamp(min=1e-300)
    return torch.stack([found, mixed(paths, prior + so_far(records, remains) + remains)], 2)

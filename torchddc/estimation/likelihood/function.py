"""The log-likelihood as a differentiable function."""

from typing import Any

import torch
from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataWarning, ModelError, check_name, warn
from torchddc.estimation.likelihood.moves import Moves
from torchddc.estimation.likelihood.simulated.records import SimulatedRecords, check_wages
from torchddc.model.compiled.specification import Primitives, Specification
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.normal import Logit
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index
from torchddc.solution.closed_form.analytic import log_probabilities
from torchddc.solution.closed_form.fixed_point import Solver
from torchddc.solution.closed_form.implicit import choice_values, implicit_values, policy_values
from torchddc.transitions.kernel import Kernel

LIKELIHOODS = ("choices", "full")


def log_ccp(spec: Specification, model: Primitives, policy: Tensor | None = None) -> Tensor:
    """Log choice probabilities [A, N, B]: the model's own, or its best response to ``policy``."""
    if policy is not None:
        return log_probabilities(
            choice_values(model, policy_values(model, policy)[0]), spec.available
        )
    found = implicit_values(model, Solver())
    logs = log_probabilities(choice_values(model, found.value), spec.available)
    return torch.where(found.converged, logs, torch.nan)


def record_terms(
    spec: Specification, theta: Tensor, kernel: Kernel | None, records: EncodedPanel, full: bool
) -> Tensor:
    """Each record's log-likelihood [B, types, R], for ``theta`` [B types, K0]."""
    types = 1 if spec.types is None else spec.types.count

    def by_record(table: Tensor, kind: Tensor) -> Tensor:
        table = table.expand(-1, len(theta)).T.unflatten(0, (-1, types))
        return table.gather(2, kind.unsqueeze(1).expand(len(table), types, -1))

    if isinstance(spec.shocks, Logit):
        model = spec.primitives(theta, kernel)
        terms, kernel = by_record(log_ccp(spec, model).flatten(0, 1), records.slot), model.kernel
    else:
        terms = (
            SimulatedRecords(spec, records, len(theta), types)
            .terms(theta)
            .unflatten(0, (-1, types))
        )
    if full:
        assert kernel is not None
        moves = Moves(spec, records)
        chance = torch.nn.functional.pad(moves.probability(kernel), (0, 0, 0, 1), value=1.0)
        terms = terms + by_record(chance, moves.kind).log()
    return (
        terms if records.present is None else torch.where(records.present.unsqueeze(1), terms, 0.0)
    )


def type_terms(
    spec: Specification,
    theta: Tensor,
    kernel: Kernel | None,
    records: EncodedPanel,
    full: bool = False,
) -> Tensor:
    """The log of each type's share times each agent's likelihood as that type, [B, agents, types].

    ``theta`` is [B, K], and ``kernel`` has one member or one for each of B types.
    """
    terms = records.by_agent(record_terms(spec, spec.own(theta), kernel, records, full).mT)
    return (
        terms
        if spec.types is None
        else terms + spec.types.log_shares(theta, type_design(spec, records))
    )


def check_likelihood(spec: Specification, records: EncodedPanel, full: bool = False) -> None:
    """Refuse wages that cannot be used, and leaving out moves that tell the types apart."""
    if not isinstance(spec.shocks, Logit):
        check_wages(spec, records)
    if "wage" in records.outcomes and not spec.payoffs.paid:
        warn(
            "The panel has wages and the model has none, so only choices enter the likelihood. To "
            "use them, give the model log_wages and normal shocks; or leave that outcome out.",
            DataWarning,
        )
    if not full and (varying := spec.dynamics.reads - set(spec.names)):
        raise ModelError(
            f"The transitions depend on {', '.join(sorted(varying))}, which differ by type, so the "
            "likelihood of choices alone is wrong. Maximise log_likelihood(..., likelihood='full') "
            "with torch.optim, or let the types share their transitions."
        )


def type_design(spec: Specification, records: EncodedPanel) -> Tensor:
    """The covariates [P, agents, C] of the type probabilities."""
    assert spec.types is not None
    first = records.cell.gather(1, records.first_record)
    return spec.types.design(spec.space.variables(first.flatten())).unflatten(0, first.shape)


def flatten(
    spec: Specification, theta: Any, records: EncodedPanel, samples: Shape
) -> tuple[Shape, Tensor, Kernel | None, EncodedPanel]:
    """The joint batch, and its parameters [B, K], transitions and records."""
    theta = spec.vector(theta)
    batch = broadcast_batches(
        theta=theta.shape[:-1], transitions=spec.dynamics.batch, panel=samples
    )
    kernel = spec.members(theta.expand(*batch, -1)).kernel
    return (
        batch,
        flatten_batch(theta, 1, batch),
        kernel,
        records.select(member_index(samples, batch, spec.device)),
    )


@public
def log_likelihood(
    model: Model, theta: Any, panel: Panel, *, likelihood: str = "choices", by_agent: bool = False
) -> Tensor:
    """The log-likelihood [...] of the panel's choices and wages, given each agent's first state.

    It is differentiable in ``theta`` and in any tensor that the model's functions use. It is NaN
    where the model cannot be solved.

    Args:
        model: The model.
        theta: Parameters [..., K].
        panel: The data.
        likelihood: ``"full"`` adds the log probabilities of the moves between states.
        by_agent: Whether to return each agent's term, [..., agents].
    """
    check_name("likelihood", likelihood, LIKELIHOODS)
    spec, full = spec_of(model), likelihood == "full"
    records = encode(spec, panel)
    check_likelihood(spec, records, full)
    if isinstance(spec.shocks, Logit) and spec.types is None and not (full or by_agent):
        # Counts are enough, and the model is solved once for all samples.
        counts = records.counts.flatten(0, 1).T.reshape(*panel.batch_shape, -1)
        shape, flat, kernel = spec.members(theta)
        broadcast_batches(theta=shape, panel=panel.batch_shape)
        logs = log_ccp(spec, spec.primitives(flat, kernel)).flatten(0, 1).T.reshape(*shape, -1)
        barred = logs == -torch.inf
        total = torch.einsum("...c,...c->...", logs.masked_fill(barred, 0), counts)
        return total.masked_fill(
            torch.einsum("...c,...c->...", barred.to(counts), counts) > 0, -torch.inf
        )
    batch, flat, kernel, records = flatten(spec, theta, records, panel.batch_shape)
    if spec.types is None:
        terms = record_terms(spec, flat, kernel, records, full)[:, 0]
        terms = records.by_agent(terms if records.weight is None else terms * records.weight)
    else:
        terms = records.agent_weight * type_terms(spec, flat, kernel, records, full).logsumexp(-1)
    return terms.reshape(*batch, -1) if by_agent else terms.sum(-1).reshape(batch)

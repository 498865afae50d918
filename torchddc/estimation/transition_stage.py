"""First stages for the transitions, for each sample in a batch. Differentiable in the weights."""

from typing import Any

import torch
from torch import Tensor

from torchddc.data.records import Records
from torchddc.errors import DataError, ModelError, check_name
from torchddc.estimation.moves import is_increments, recorded_increments
from torchddc.model.form import Form
from torchddc.model.grid import NamedGrid
from torchddc.transitions.dense import DenseKernel
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.kronecker import KroneckerKernel
from torchddc.transitions.operators import (
    ByPeriod,
    Increments,
    Kronecker,
    Sparse,
    batch_shape,
    to_kernel,
)
from torchddc.transitions.sparse import SparseKernel
from torchddc.transitions.staged import StagedKernel

METHODS = (None, "frequencies", "increments")


def estimate_transitions(form: Form, records: Records, method: str) -> Any:
    """An operator, or for named states each Markov matrix by name, with the batch axis [P]."""
    check_name("transitions first stage", method, METHODS[1:])
    template = form.dynamics.template
    if form.chains is not None:
        return _markov(form, records, method)
    if not form.dynamics.constant:
        raise ModelError(
            "A first stage replaces one set of constant transitions: a tensor [A, S, S], Sparse, "
            "Increments, Kronecker or ByPeriod. For a batch, a custom operator or a "
            "function of p, use transitions=None."
        )
    if method == "increments":
        return _increments(form, records)
    _require_moves(records, records.continues)
    if isinstance(template, StagedKernel) and len(template.distinct) > 1:
        stages = enumerate(template.stages)
        return ByPeriod(
            [_frequencies(s, records, records.continues & (records.period == t)) for t, s in stages]
        )
    return _frequencies(template.first_period, records, records.continues)


def kernel_of(form: Form, operator: Any) -> Kernel:
    """The kernel of estimated transitions."""
    if form.chains is not None:
        assert isinstance(form.grid, NamedGrid)
        return form.chains.kernel(form.dynamics.template, form.grid, operator)
    kernel = to_kernel(operator, len(form.choices), batch_shape(operator))
    return form.dynamics.staged(kernel.to(form.device))


def _require_moves(records: Records, moves: Tensor) -> None:
    if not bool(moves.any()):
        raise DataError(
            "No agent has two consecutive periods, so the transitions cannot be estimated. Number "
            "the periods in steps of 1, or use the model's own with transitions=None."
        )


def _origin(form: Form) -> tuple[Tensor, int]:
    """Where each choice and state starts its increment [A, S], and the number of increments."""
    template = form.dynamics.template
    stage = template.first_period
    if is_increments(template):
        assert isinstance(stage, SparseKernel)
        return stage.row, len(stage.index)
    stage = stage.sparse() if isinstance(stage, DenseKernel) else stage
    if isinstance(stage, SparseKernel) and len(getattr(template, "distinct", [stage])) == 1:
        weight, last = stage.weight[..., 0].expand_as(stage.index), stage.states - 1
        origin = torch.where(weight > 0, stage.index, last).amin(0)
        rise = torch.where(weight > 0, stage.index - origin, 0)
        table = weight.new_zeros(int(rise.max()) + 1, len(origin)).scatter_add_(0, rise, weight)
        capped = torch.arange(len(table), device=form.device).unsqueeze(1).minimum(last - origin)
        implied = torch.zeros_like(table).scatter_add_(
            0, capped, table[:, origin.argmin(), None].expand_as(table)
        )
        if bool((((table - implied).abs() < 1e-9) | (table.sum(0) == 0)).all()):
            return origin[stage.row], len(table)
    raise ModelError(
        "transitions='increments' needs every row of the transitions to rise from some state by "
        "the same probabilities. Declare them as transitions.Increments, or use 'frequencies'."
    )


def _increments(form: Form, records: Records) -> Increments:
    """Maximum likelihood. A move into the last state gives only a lower bound on its increment."""
    origin, declared = _origin(form)
    states = origin.shape[1]
    if "increment" in records.outcomes:
        rise = recorded_increments(records, states)
        moves, censored = rise >= 0, torch.zeros_like(rise, dtype=torch.bool)
    else:
        state = records.cell if form.grid.horizon is None else records.cell % states
        following, moves = state.roll(-1, 1), records.continues
        rise = (following - origin.take(torch.add(state, records.choice, alpha=states))).mul_(moves)
        records.refuse(
            rise < 0,
            "state",
            lambda p, r: (
                f"the next state, {int(following[p, r])}, lies below where this state and "
                "choice start, which increments forbid. Correct the data, or use 'frequencies'."
            ),
        )
        censored = following == states - 1
    _require_moves(records, moves)
    width = max(declared, int(rise.max()) + 1)
    counts = records.tally(
        torch.where(moves, torch.add(rise, censored, alpha=width), 2 * width), 2 * width + 1
    )
    exact, at_least = counts[:width], counts[width:-1]
    at_risk = (exact + at_least).flip(0).cumsum(0).flip(0) - at_least
    at_risk = torch.where(at_risk > 1e-12 * counts.sum(0), at_risk, 0.0)
    hazard = torch.where(at_risk > 0, exact / torch.where(at_risk > 0, at_risk, 1.0), 1.0).clamp(
        max=1
    )
    survival = torch.cat([torch.ones_like(hazard[:1]), 1 - hazard[:-1]]).cumprod(0)
    probabilities = torch.cat([survival[:-1] * hazard[:-1], survival[-1:]])
    return Increments(probabilities.T, origin)


def _shares(counts: Tensor, declared: Tensor, axis: int) -> Tensor:
    """Frequencies along ``axis``. A row that was never seen keeps its declared probabilities."""
    total = counts.sum(axis, keepdim=True)
    return torch.where(total > 0, counts / torch.where(total > 0, total, 1.0), declared)


def _factor(declared: Tensor, now: Tensor, records: Records, moves: Tensor) -> Tensor:
    """The frequencies [P, A or 1, n, n] of one component, from its values ``now`` [P, R]."""
    size, cells = declared.shape[1], declared.numel()
    kind = (records.choice * (len(declared) > 1) * size + now) * size + now.roll(-1, 1)
    counts = records.tally(torch.where(moves, kind, cells), cells + 1)[:-1]
    return _shares(counts.unflatten(0, declared.shape[:3]), declared, 2).movedim(-1, 0)


def _markov(form: Form, records: Records, method: str) -> dict[str, Tensor]:
    assert form.chains is not None and isinstance(form.grid, NamedGrid)
    if method != "frequencies":
        raise ModelError("Named states have no increments. Use transitions='frequencies'.")
    _require_moves(records, records.continues)
    found = {}
    for name, chain in form.chains.items():
        declared = chain.matrix.to(form.device).reshape(-1, *chain.matrix.shape[-2:], 1)
        now = form.grid.codes[chain.variable][records.cell].long()
        chance = declared[records.choice * (len(declared) > 1), now, now.roll(-1, 1), 0]
        records.refuse(
            records.continues & (chance == 0),
            name,
            lambda p, r: (
                "its Markov matrix forbids the move that follows this record. Correct the data, or "
                "declare that move with a probability above zero, so that its states are there."
            ),
        )
        found[name] = _factor(declared, now, records, records.continues).reshape(
            -1, *chain.matrix.shape
        )
    return found


def _frequencies(stage: Kernel, records: Records, moves: Tensor) -> Sparse | Kronecker:
    states = stage.states
    state = records.cell % states
    if isinstance(stage, KroneckerKernel):
        parts = zip(stage.tensors, stage.components(state), strict=True)
        return Kronecker([_factor(declared, now, records, moves) for declared, now in parts])
    following = state.roll(-1, 1)
    sparse = stage.sparse() if isinstance(stage, DenseKernel) else stage
    assert isinstance(sparse, SparseKernel)
    source = torch.arange(sparse.row.numel(), device=state.device).view_as(sparse.row)
    known = source * states + sparse.index[:, sparse.row]
    known = known[(sparse.weight[..., 0] > 0).expand_as(sparse.index)[:, sparse.row]]
    seen = torch.where(moves, (records.choice * states + state) * states + following, known[0])
    keys = torch.cat([known, seen.flatten()]).unique()
    counts = records.tally(
        torch.where(moves, torch.searchsorted(keys, seen), len(keys)), len(keys) + 1
    )[:-1]
    source, target = keys // states, keys % states
    declared = sparse.probability(source % states, source // states, target)
    table = SparseKernel.from_entries(stage, source, target, torch.cat([declared, counts], 1))
    weight = _shares(table.weight[..., 1:], table.weight[..., :1], 0)
    shape = (stage.choices, states)
    return Sparse(table.index.T.unflatten(0, shape), weight.permute(2, 1, 0).unflatten(1, shape))

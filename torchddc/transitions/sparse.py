"""Transitions held as a few next states and their probabilities for each distinct row."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import serves
from torchddc.numerics.draws import cumulate, pick
from torchddc.numerics.tensors import tracked
from torchddc.numerics.torch_internals import bare
from torchddc.transitions import costs
from torchddc.transitions.bordered import Border, BorderedSystem, suits
from torchddc.transitions.direct import DenseSystem, DriftNumbers, DriftSystem
from torchddc.transitions.drift import Drift, find_drift
from torchddc.transitions.iterative import KrylovSystem, Preconditioner, deflation
from torchddc.transitions.listing import COMPILED_FROM, CompiledSystem, Listing, listing_of
from torchddc.transitions.mover import Layer, Mover, System
from torchddc.transitions.separate import SeparateBlocks, block_costs

# Up to this many states, a system without structure is solved with the full matrices.
LARGEST_DENSE = 1500
# The states in each diagonal block of the stronger preconditioner.
JACOBI = 64
# Up to this many numbers, one look-up of all next states is faster than one for each slot.
ONE_GATHER = 2**15

# Transitions that depend on parameters or data are rebuilt often, with the same few patterns.
_DRIFTS: dict[tuple[object, ...], Drift | None] = {}


class SparseMover(Mover):
    """Choice a in state s uses row r = ``row`` [A, S], and moves to ``index[j, r]`` with
    probability ``weight[j, r]``.

    ``index`` is [J, R]; ``weight`` is [J, R, B], or [J, 1, B] if all rows have the same
    probabilities. A next state may appear more than once in a row.
    """

    form = "sparse"
    has_lottery = True

    def __init__(self, index: Tensor, row: Tensor, weight: Tensor, targets: int) -> None:
        self.index, self.row, self.weight = bare(index), bare(row), weight
        self.tensors = (weight,)
        self.choices, self.states = row.shape
        self.targets = targets

    @classmethod
    def from_entries(cls, like: Mover, source: Tensor, target: Tensor, weight: Tensor) -> Self:
        """Build from moves [E] sorted by ``source`` = a * S + s, and their ``weight`` [E, B]."""
        rows = like.choices * like.states
        lengths = torch.bincount(source, minlength=rows)
        slot = (
            torch.arange(len(source), device=source.device) - (lengths.cumsum(0) - lengths)[source]
        )
        index = source.new_zeros(int(lengths.max()), rows).index_put((slot, source), target)
        table = weight.new_zeros(*index.shape, weight.shape[-1]).index_put((slot, source), weight)
        row = torch.arange(rows, device=source.device).view(like.choices, like.states)
        return cls(index, row, table, like.targets)

    def without_repeats(self) -> Self:
        """Keep one copy of rows that are equal in every member, unless they have derivatives."""
        if self.weight.shape[1] == 1 or tracked(self.weight):
            return self
        numbers = torch.cat(
            [self.index.T.to(self.weight), self.weight.transpose(0, 1).flatten(1)], 1
        )
        table = np.ascontiguousarray(numbers.detach().cpu().numpy())
        whole_rows = table.view(np.dtype((np.void, table.shape[1] * table.itemsize))).ravel()
        _, first, inverse = np.unique(whole_rows, return_index=True, return_inverse=True)
        kept = np.sort(first)
        keep, renumber = (
            torch.from_numpy(part).to(self.row.device)
            for part in (kept, np.searchsorted(kept, first[inverse]))
        )
        weight = self.weight.index_select(1, keep)
        return type(self)(self.index[:, keep], renumber[self.row], weight, self.targets)

    def simplified(self, available: Tensor | None) -> Mover:
        if available is None or self.weight.shape[1] == 1:
            return self.without_repeats()
        used = torch.zeros_like(self.index[0], dtype=torch.bool)
        used[self.row[available]] = True
        kept = torch.where(used.unsqueeze(-1), self.weight, 0.0)
        return self.with_tensors([kept]).without_repeats()

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        device = tensors[0].device
        other = type(self)(self.index.to(device), self.row.to(device), tensors[0], self.targets)
        other.blocks = None if self.blocks is None else self.blocks.to(device)
        return other

    def sparse(self) -> Self:
        return self

    @property
    def terms(self) -> float:
        return self.index.numel()

    def layers(self) -> tuple[np.ndarray, list[Layer]]:
        index, row = self._on_host
        places = np.arange(self.weight[..., 0].numel()).reshape(len(index), -1)
        return row, [Layer(index.T, np.broadcast_to(places, index.shape).T, None)]

    def scipy_matrix(self, member: int) -> Any:
        from scipy import sparse  # slow to import

        index, row = self._on_host
        chances = self.weight[..., member].detach().expand(self.index.shape).cpu().numpy()
        rows = np.broadcast_to(np.arange(index.shape[1]), index.shape)
        distinct = sparse.csr_matrix(
            (chances.ravel(), (rows.ravel(), index.ravel())), shape=(index.shape[1], self.targets)
        )
        return distinct[row.ravel()]

    @property
    def pattern(self) -> tuple[Tensor, ...]:
        return self.index, self.row

    def select(self, members: Tensor) -> Self:
        chosen = super().select(members)
        known = ("drift", "live", "pattern_key") if "drift" in vars(self) else ()
        vars(chosen).update({name: getattr(self, name) for name in known})
        return chosen

    @functools.cached_property
    def _by_choice(self) -> Tensor | None:
        """The next states [J A S], where a GPU can thus skip the look-up of the rows."""
        few = self.weight.shape[1] == 1 and self.row.numel() <= 2 * self.index.shape[1]
        return (
            bare(self.index[:, self.row].flatten())
            if few and len(self.index) > 1 and not self.index.is_cpu
            else None
        )

    def _expect(self, values: Tensor) -> Tensor:
        weight = self.weight.unsqueeze(2)
        if self._by_choice is not None:
            reached = values.index_select(0, self._by_choice).unflatten(0, (-1, *self.row.shape))
            return (weight.unsqueeze(1) * reached).sum(0)
        if self.index.numel() * values[0].numel() <= ONE_GATHER or values.device.type != "cpu":
            reached = values.index_select(0, self.index.flatten()).unflatten(0, self.index.shape)
            rows = (weight * reached).sum(0)
        else:
            rows = weight[0] * values.index_select(0, self.index[0])
            for slot in range(1, len(weight)):
                rows = torch.addcmul(rows, weight[slot], values.index_select(0, self.index[slot]))
        return rows.index_select(0, self.row.flatten()).unflatten(0, self.row.shape)

    def _push(self, mass: Tensor) -> Tensor:
        rows, index = mass.flatten(0, 1), self._by_choice
        if index is None:
            index = self.index.flatten()
            rows = mass.new_zeros(self.index.shape[1], *mass.shape[2:]).index_add(
                0, self.row.flatten(), rows
            )
        moved = (self.weight.unsqueeze(2) * rows).flatten(0, 1)
        return moved.new_zeros(self.targets, *moved.shape[1:]).index_add(0, index, moved)

    @property
    def listed(self) -> Self:
        return self

    @functools.cached_property
    def live(self) -> np.ndarray:
        """Which moves [J, R] some member can make."""
        return np.broadcast_to((self.weight != 0).any(-1).cpu().numpy(), self.index.shape)

    @functools.cached_property
    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        return self.index.cpu().contiguous().numpy(), self.row.cpu().contiguous().numpy()

    @functools.cached_property
    def pattern_key(self) -> tuple[object, ...]:
        """The same for movers that differ only in their probabilities above zero."""
        index, row = self._on_host
        digest = hashlib.sha256(index.tobytes() + row.tobytes() + self.live.tobytes()).digest()
        return digest, index.shape, row.shape, self.weight.shape[1] == 1, self.weight.device

    @functools.cached_property
    def drift(self) -> Drift | None:
        """The triangular and low-rank split of the pattern, if it has one."""
        if (key := self.pattern_key) not in _DRIFTS:
            if len(_DRIFTS) >= 8:
                _DRIFTS.clear()
            shared = self.weight.shape[1] == 1
            _DRIFTS[key] = find_drift(*self._on_host, self.live, shared, self.weight.device)
        return _DRIFTS[key]

    @functools.cached_property
    def _listing(self) -> Listing | None:
        return listing_of(self)

    @functools.cached_property
    def _numbers(self) -> DriftNumbers:
        assert self.drift is not None
        return DriftNumbers(self.drift, self.weight)

    @functools.cached_property
    def _border(self) -> Border | None:
        if self.weight.is_cpu or self.drift is None or not suits(self.drift):
            return None
        return Border(self.drift, self.weight)

    def _solver(self, members: int) -> tuple[float, str]:
        """The time and the name of the fastest solver."""
        dense = (costs.dense(self.states, members), "dense")
        if dense[0] < 250:
            return dense
        if self.drift is None and self.blocks is not None:
            return torch.inf, "separate"
        if self.drift is None:
            return dense if self.states <= LARGEST_DENSE else (torch.inf, "krylov")
        options = [dense, (costs.blocked(self.states, members, self.drift.rank), "blocked")]
        if self.weight.device.type == "cpu":
            links = len(self.drift.links.slot)
            options.append((costs.sweep(links, members, self.drift.rank), "sweep"))
        return min(options)

    @functools.cached_property
    def _entries(self) -> tuple[Tensor, Tensor]:
        """All moves' flat places [J A S] in an S x S matrix, and minus their probabilities."""
        state = torch.arange(self.states, device=self.row.device)
        place = (state * self.states + self.index[:, self.row]).flatten()
        return place, -self.weight.expand(*self.index.shape, -1)[:, self.row].contiguous()

    def system(self, weights: Tensor) -> System:
        members = weights.shape[-1]
        worthwhile = members * self.states >= COMPILED_FROM
        if worthwhile and serves(weights, self.weight) and self._listing is not None:
            return CompiledSystem(self._listing, weights)
        solver = self._solver(members)[1]
        if solver == "separate":
            return SeparateBlocks(self, weights)
        if solver == "krylov":
            return KrylovSystem(self, weights, self._block_inverse)
        if solver == "blocked" and self._border is not None:
            return BorderedSystem(self._border, weights)
        if solver != "dense":
            return DriftSystem(self._numbers, weights, solver == "sweep")
        place, negated = self._entries
        matrix = weights.new_zeros(members, self.states**2)
        matrix.scatter_add_(
            1, place.expand(members, -1), (negated * weights).reshape(-1, members).T
        )
        return DenseSystem(matrix.view(members, self.states, self.states))

    def _block_inverse(self, weights: Tensor) -> Preconditioner:
        """Invert diagonal blocks, which hold most moves if neighbours have close numbers."""
        members, count = weights.shape[-1], -(-self.states // JACOBI)
        state, target = torch.arange(self.states, device=weights.device), self.index[:, self.row]
        inside = (target // JACOBI == state // JACOBI).unsqueeze(-1)
        values = (
            self.weight.expand(*self.index.shape, -1)[:, self.row] * weights * inside
        ).flatten(0, 2)
        blocks = weights.new_zeros(count * JACOBI**2, members)
        blocks.index_add_(0, (state * JACOBI + target % JACOBI).flatten(), values, alpha=-1)
        system = DenseSystem(
            blocks.view(count, JACOBI, JACOBI, members)
            .permute(0, 3, 1, 2)
            .reshape(-1, JACOBI, JACOBI)
        )
        deflate = deflation(weights.sum(0).mean(0))

        def precondition(x: Tensor, transposed: bool) -> Tensor:
            mean = x.mean(0, keepdim=True)
            padded = torch.nn.functional.pad(x - mean, (0, 0, 0, 0, 0, count * JACOBI - len(x)))
            solved = system.solve(
                padded.unflatten(0, (count, JACOBI)).permute(1, 2, 0, 3).flatten(2), transposed
            )
            return solved.unflatten(2, (count, members)).permute(2, 0, 1, 3).flatten(0, 1)[
                : len(x)
            ] + deflate(mean, transposed)

        return precondition

    def newton_cost(self, members: int) -> float:
        time, solver = self._solver(members)
        if solver == "separate" and self.blocks is not None:
            return block_costs(self.blocks)[0]
        if solver == "krylov":
            return super().newton_cost(members)
        if solver == "blocked" and self._border is not None:
            return 3.0  # on a GPU, both steps cost little more than their launches
        return time / (60 + members * self.row.numel() * (0.01 + 1e-3 * len(self.index)))

    def member_bytes(self) -> float:
        moves = 8.0 * 3 * self.index.numel()
        solver = self._solver(1000)[1]
        if solver == "separate" and self.blocks is not None:
            return moves + block_costs(self.blocks)[1]
        rank = self.drift.rank if solver in ("sweep", "blocked") and self.drift else 0
        width = {
            "dense": 3 * self.states,
            "blocked": 2 * min(self.states, costs.BLOCK),
            "krylov": 50,
        }
        on_gpu = self.weight.device.type != "cpu"
        if on_gpu and solver == "blocked" and self.drift and self.drift.bands:
            width["blocked"] = 3 * self.drift.bands.numbers // self.states
        return moves + 8.0 * self.states * (width.get(solver, 0) + 3 * rank)

    @functools.cached_property
    def _cumulative(self) -> Tensor:
        return cumulate(self.weight)

    def lottery(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.row, self.index, self._cumulative

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        row = self.row.take(choice * self.states + state)
        slot = pick(self._cumulative, row * (self.weight.shape[1] > 1), uniform)
        return self.index.take(slot * self.index.shape[1] + row).long()

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        row = self.row[choice, state]
        weight = self.weight.expand(*self.index.shape, -1)[:, row]
        return (weight * (self.index[:, row] == following).unsqueeze(-1)).sum(0)


class IncrementsMover(SparseMover):
    """Row r rises from state r by j with probability ``weight[j, 0]``."""

    form = "increments"

    @classmethod
    def of(cls, probabilities: Tensor, origin: Tensor) -> Self:
        """From ``probabilities`` [J, B], and the state [A, S] from which each choice rises."""
        states, device = origin.shape[1], probabilities.device
        reached = torch.arange(states + len(probabilities) - 1, device=device).clamp(max=states - 1)
        index = reached.unfold(0, states, 1).contiguous()
        return cls(index, origin.to(device), probabilities.unsqueeze(1).contiguous(), states)

    @property
    def increments(self) -> Tensor | None:
        return self.weight[:, 0]

"""Simulated choice probabilities, smoothed by a logit kernel, and their derivatives.

For each of n records, the value of choice a at draw p is ``base + e``, or ``base + exp(e)`` if it
is paid, with e = location + factor z. The probability is the mean over draws of the softmax of
these values over tau, and its logarithm is taken after that mean.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, array, in_parallel, serves
from torchddc.numerics.derivatives import first_order
from torchddc.numerics.fusion import Fusion
from torchddc.numerics.held import constant
from torchddc.numerics.torch_internals import bare
from torchddc.solution.simulated.emax import CPU_BLOCK, LARGE_BLOCK, Paid

# exp of less than this adds nothing, and would be slow.
FLOOR = -150.0
RECORDS_AT_ONCE = 256


def _sums_over_draws(
    base: Tensor,
    location: Tensor,
    factor: Tensor,
    own: Tensor,
    which: Tensor,
    pool: Tensor,
    sharpness: Tensor,
    paid: Paid,
    slopes: bool,
) -> list[Tensor]:
    """The largest log odds, then sums over draws of the probability and of its derivatives."""
    count = base.shape[1]
    normal, shocks = [pool[k][which] for k in range(count)], []
    for a in range(count):
        shock = location[:, a, None]
        for k in range(a + 1):
            shock = torch.addcmul(shock, factor[:, a, k, None], normal[k])
        shocks.append(shock.exp() if a in paid else shock)
    values = [(base[:, a, None] + shocks[a]) * sharpness for a in range(count)]
    best = functools.reduce(torch.maximum, values)
    gap = functools.reduce(torch.add, [own[:, a, None] * values[a] for a in range(count)]) - best
    odds = [(value - best).clamp(min=FLOOR).exp() for value in values]
    scale, top = 1 / functools.reduce(torch.add, odds), gap.amax(1, keepdim=True)
    chance = (gap - top).clamp(min=FLOOR).exp() * scale
    sums = [top[:, 0], chance.sum(1)]
    for a in range(count * slopes):
        pull = chance * (own[:, a, None] - odds[a] * scale)
        inner = pull * shocks[a] if a in paid else pull
        sums += [pull.sum(1), inner.sum(1), *((inner * normal[k]).sum(1) for k in range(a + 1))]
    return sums


class Pool:
    """Sets of standard normal ``draws`` [A, G, P]."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = bare(draws)

    @functools.cached_property
    def in_lanes(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws [G, A, V, 8] and their weights [V, 8], for the compiled loop."""
        choices, sets, count = self.draws.shape
        filling = (0, -count % LANES)
        draws = np.pad(array(self.draws).swapaxes(0, 1), [(0, 0), (0, 0), filling], "edge")
        weight = np.pad(np.full(count, 1 / count), filling).reshape(-1, LANES)
        return np.ascontiguousarray(draws).reshape(sets, choices, -1, LANES), weight


class Smoothed:
    """The log probabilities of ``choice`` [n], by the sets ``which`` [n] of a pool of draws."""

    def __init__(
        self, choice: Tensor, which: Tensor, pool: Pool, tau: float, paid: Paid, fusion: Fusion
    ) -> None:
        self._choice, self._which, self._pool = bare(choice), bare(which), pool
        self._tau, self._paid, self._fusion = tau, paid, fusion

    def evaluate(self, inputs: Tensor, slopes: bool) -> tuple[Tensor, ...]:
        """The logs [n] and, if wanted, their derivatives in ``inputs``.

        ``inputs`` [n, A + A + A A] holds the bases, the locations and the factor.
        """
        if serves(inputs, self._choice, self._which):
            return self._compiled(inputs, slopes)
        count, _, draws = self._pool.draws.shape
        self._fusion.announce((20.0 if slopes else 12.0) * len(inputs) * count * draws)
        fused = self._fusion.wanted(len(inputs) * draws)
        length = max(
            2,
            (CPU_BLOCK if inputs.device.type == "cpu" else LARGE_BLOCK)
            // (draws * (2 if fused else 4)),
        )
        run: Callable[..., list[Tensor]] = (
            functools.partial(self._fusion, _sums_over_draws, dict.fromkeys(range(5), 0))
            if fused
            else _sums_over_draws
        )
        base, location, factor = inputs.split([count, count, count**2], 1)
        own = (self._choice.unsqueeze(1) == torch.arange(count, device=inputs.device)).to(
            inputs.dtype
        )
        arrays = (
            base.clamp(min=-1e200),
            location,
            factor.unflatten(1, (count, count)),
            own,
            self._which,
        )
        shared = (self._pool.draws, inputs.new_full((), 1 / self._tau), self._paid, slopes)
        pieces = zip(
            *(part.contiguous().tensor_split(-(-len(inputs) // length)) for part in arrays),
            strict=True,
        )
        top, total, *sums = torch.cat([torch.stack(run(*piece, *shared)) for piece in pieces], 1)
        logs = top + (total / draws).log()
        if not slopes:
            return (logs,)
        places = [
            place
            for a in range(count)
            for place in (a, count + a, *range((2 + a) * count, (2 + a) * count + a + 1))
        ]
        found = torch.stack(sums, 1) / (total * self._tau).unsqueeze(1)
        index = constant(tuple(places), torch.long, inputs.device)
        return logs, torch.zeros_like(inputs).index_copy_(1, index, found)

    def _compiled(self, inputs: Tensor, slopes: bool) -> tuple[Tensor, ...]:
        from torchddc.kernels.smoothing import log_probabilities
        from torchddc.solution.simulated.compiled_draws import wage_places

        count, width = inputs.shape
        logs, found = np.empty(count), np.zeros((count * slopes, width))
        numbers, which = array(inputs), array(self._which, np.int64)
        # Records with the same draws and the same factor become neighbours.
        factors = numbers[:, 2 * len(self._pool.draws) :]
        order = np.argsort(which + np.nan_to_num(np.einsum("ij->i", factors)) % 1)
        records = numbers, array(self._choice, np.int64), which, order
        place = wage_places(len(self._pool.draws), self._paid)
        shared = (*self._pool.in_lanes, place, 1 / self._tau)
        work = functools.partial(log_probabilities, *records, *shared, logs, found)
        in_parallel(work, count, RECORDS_AT_ONCE)
        return (torch.from_numpy(logs), torch.from_numpy(found))[: 1 + slopes]

    def __call__(self, inputs: Tensor) -> Tensor:
        """The logs, with first derivatives."""

        def pull(
            weight: Tensor, _: Sequence[Tensor], outputs: Sequence[Tensor]
        ) -> tuple[Tensor, ...]:
            return (weight.unsqueeze(1) * outputs[1],)

        return first_order(
            functools.partial(self.evaluate, slopes=inputs.requires_grad), pull, inputs
        )

"""The spectral radius of dPhi/dP, by Arnoldi's method.

Below 1, players who keep taking best responses return to the equilibrium after a small change. At
an equilibrium a player's own probabilities have no first-order effect on their values, so only the
rivals' blocks of the Jacobian remain.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.games.choosing import leads
from torchddc.games.motion import dense_chunk, factorised
from torchddc.games.stage import Stage
from torchddc.games.system import GameSystem

# The Krylov space grows by STEP vectors until the radius has settled.
FIRST, STEP, MOST = 18, 6, 198


@torch.no_grad()
def spectral_radius(stage: Stage, values: Tensor, accuracy: float = 1e-6) -> Tensor:
    """The radius [B] at the equilibria ``values``; NaN where those are."""
    found = torch.full_like(values[:, 0, 0, 0], torch.nan)
    known = values.flatten(1).isfinite().all(1).nonzero().squeeze(1)
    length = min(128, dense_chunk(stage.layout.states, values.device, "The stability"))
    for members in known.split(length) if len(known) else ():
        product = _jacobian(stage.select(members), values[members])
        found[members] = _largest_eigenvalue(product, leads(values[members]).flatten(1), accuracy)
    return found


def _jacobian(stage: Stage, values: Tensor) -> Callable[[Tensor], Tensor]:
    """The product of the Jacobian with changes [B, (A - 1) N S] in the leads."""
    system, states = GameSystem.at(stage, values), stage.layout.states
    factors, rivals = factorised(system.ccp, stage.future), system.rivals.permute(0, 2, 3, 1)
    rivals = rivals.contiguous()

    def product(change: Tensor) -> Tensor:
        now = (rivals * change.view(len(change), 1, -1, states)).sum(2).view(values.shape)
        value = factors.solve((system.ccp * now).sum(1).mT).mT
        return leads(now + system.through_future(value.unsqueeze(1))[:, 0]).flatten(1)

    return product


def _largest_eigenvalue(
    product: Callable[[Tensor], Tensor], like: Tensor, accuracy: float
) -> Tensor:
    """The largest modulus [B] among the eigenvalues of a map of vectors ``like`` [B, n]."""
    members, size = like.shape
    most = min(size, MOST)
    basis, hessenberg = (
        like.new_empty(members, most + 1, size),
        like.new_zeros(members, most + 1, most),
    )
    # A start without any symmetry, so that it has a part in every mode.
    start = torch.arange(1, size + 1, dtype=like.dtype, device=like.device).square().sin()
    basis[:, 0], radius = start / start.norm(), torch.full((members,), torch.inf, dtype=like.dtype)
    for used in range(1, most + 1):
        vector = product(basis[:, used - 1]).unsqueeze(1)
        before = vector.norm(dim=2)
        for _ in range(2):  # one Gram-Schmidt pass loses orthogonality
            overlap = vector @ basis[:, :used].mT
            vector = vector - overlap @ basis[:, :used]
            hessenberg[:, :used, used - 1] += overlap[:, 0]
        length = vector.norm(dim=2)
        length = torch.where(length > 1e-12 * before, length, 0.0)
        hessenberg[:, used, used - 1] = length[:, 0]
        basis[:, used] = vector[:, 0] * torch.where(length > 0, 1 / length, 0.0)
        if used == most or (used >= FIRST and used % STEP == 0):
            small = hessenberg[:, :used, :used].cpu()  # CUDA has no batched solver for this
            last, radius = radius, torch.linalg.eigvals(small.nan_to_num(0, 0, 0)).abs().amax(1)
            radius = radius + 0 * small.sum((1, 2))
            if not bool(((radius - last).abs() > accuracy).any()):
                break
    return radius.to(like.device)

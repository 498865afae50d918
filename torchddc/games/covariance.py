"""Covariances of a game's estimates.

With one agent, Phi has no derivative in P at the solution, so a pseudo-likelihood's own curvature
gives the standard errors. In a game it has, and that curvature understates them. Let Z be the
scores of Phi with P held, Y those of the equilibrium, and D the expected counts:

    maximum likelihood, and each step of EPL    (Y'DY)^-1
    NPL at convergence                          (Z'DY)^-1 Z'DZ (Y'DZ)^-1

Two-step and K-step estimates depend on the first stage, through which autograd follows the counts.
Each estimator has an *influence* [B, K, A, N, S]: the derivative of the estimate in each count.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY
from torchddc.estimation.maximum import Inverter
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.games import implicit, newton
from torchddc.games.iterations import Fits
from torchddc.games.layout import Layout
from torchddc.games.pseudo import Index, counted, scores
from torchddc.games.records import at_records
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import LU


def _times(matrix: Tensor, table: Tensor) -> Tensor:
    return (matrix @ table.flatten(2)).view(table.shape)


def _expected(fits: Fits, index: Index) -> Tensor:
    """D [B, A, N, S]."""
    return fits.counts.sum(1, keepdim=True) * fits.stages.rules.choosing.ccp(index.values)


def of_likelihood(fits: Fits, index: Index, inverse: Tensor) -> Tensor:
    """The influence of maximum likelihood, given the ``inverse`` of its curvature."""
    return _times(inverse, scores(fits.stages.rules.choosing, index))


def of_npl(fits: Fits, index: Index, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The influence of converged NPL and its covariance, given the ``inverse`` of Z'DZ."""
    choosing = fits.stages.rules.choosing
    held = scores(choosing, index)
    full = scores(choosing, index._replace(slopes=fits.newton(index).slopes))
    # Z'DY is Z'DZ (I + M). The inverse is 0 where a parameter is fixed, and so is M.
    gap = (held * _expected(fits, index).unsqueeze(1)).flatten(2) @ (full - held).flatten(2).mT
    identity = torch.eye(inverse.shape[1], dtype=inverse.dtype, device=inverse.device)
    factors = LU(identity + inverse @ gap)
    bread = factors.solve(inverse)
    return _times(bread, held), factors.solve(bread.mT)


def of_steps(
    fits: Fits, path: Sequence[Index], first_stage: Callable[[Tensor], Tensor], invert: Inverter
) -> Tensor:
    """The influence of the last of NPL's steps in ``path``, through all of them."""
    choosing = fits.stages.rules.choosing

    def change(array: Tensor) -> Tensor:
        return array - array.detach()

    with torch.enable_grad():
        counts = fits.counts.clone().requires_grad_()
        ccp = first_stage(counts)
        for index in path:
            information = fits.likelihood(index).evaluate(index.theta).information
            assert information is not None
            values = implicit.values_of_following(fits.stages.stage(index.theta), ccp)
            # The first-order condition, linearised in the counts and in the earlier probabilities.
            surprise = change(counts) - _expected(fits, index) * change(choosing.log_ccp(values))
            own = of_likelihood(fits, index, invert(information))
            step = (own.flatten(2) @ surprise.flatten(1).unsqueeze(2)).squeeze(2)
            ccp = choosing.ccp(
                values + (step.unsqueeze(1) @ index.slopes.flatten(2)).view(ccp.shape)
            )
        return torch.stack([derivatives.gradient(own, counts) for own in step.unbind(1)], 1)


def hessian(fits: Fits, index: Index) -> Tensor:
    """The log-likelihood's second derivatives [B, K, K] along the equilibrium's branch."""
    rules = fits.stages.rules
    with torch.enable_grad():
        theta = index.theta.clone().requires_grad_()
        start = rules.choosing.ccp(index.values)
        values = implicit.equilibrium(rules.stage(theta), start, newton.from_policy).values
        return derivatives.hessian(counted(fits.counts, rules.choosing.log_ccp(values)), theta)


def from_records(layout: Layout, records: EncodedPanel, influence: Tensor) -> dict[str, Tensor]:
    """The sums of squares of each record's ``influence``, and of each market's."""
    own = at_records(layout, records, influence)
    markets = records.copies.sum(1).view(-1, 1, 1)
    factor = torch.where(markets > 1, markets / (markets - 1), torch.nan)
    return {
        "sandwich": sum_of_squares(
            own, records.weight if records.weight_kind == FREQUENCY else None
        ),
        "cluster": factor * sum_of_squares(records.by_agent(own), records.copies),
    }

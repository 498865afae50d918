"""Exact elasticities, with bands from a batch of parameter draws."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.analysis.accuracy import Quantity, accurately
from torchddc.analysis.band import Band, band_of_draws, review_bounds, warn_of_lost_draws
from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Fitted, Scenario
from torchddc.analysis.outcomes import UNSOLVED
from torchddc.errors import check_name
from torchddc.model.model import Model
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.progress import FEWER_DRAWS
from torchddc.solution.closed_form.primitives import closed_form_spec

# An error in an elasticity that is not worth a word.
NEGLIGIBLE = 1e-5


@public
def elasticities(
    model: Model,
    theta: Any,
    *,
    of: str = "shares",
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> Band:
    """The exact elasticities [A, K] of each choice's share in each parameter.

    The shocks must have a closed form. The shares are those of ``Outcomes``. With ``of="welfare"``
    the result is [K], and a start in the long run is held where it is. A batch of transitions adds
    its axes in front. The other arguments are those of ``counterfactual``, and grids and nodes are
    checked as they are there.
    """
    check_name("quantity", of, ("shares", "welfare"))
    fitted = Fitted(model, theta).single(transitions=False)
    closed_form_spec(fitted.model, "elasticities")
    scenario = fitted.draws(draws, seed)
    even = isinstance(draws, int)

    def predict(models: Sequence[Model], with_draws: bool) -> Band:
        return _elasticities(scenario.on(models[0], with_draws), of, level, even)

    def quantities(band: Band) -> dict[str, Quantity]:
        return {"an elasticity": Quantity(band.estimate, band.std_error, NEGLIGIBLE)}

    return accurately([scenario.model], [scenario.theta], predict, quantities)[0]


def _elasticities(scenario: Scenario, of: str, level: float, even: bool) -> Band:
    """The elasticities on the scenario's own grids and nodes."""
    spec = scenario.spec
    batch = scenario.theta.shape[:-1]
    points = scenario.theta.flatten(0, -2)

    def work(begin: int, end: int) -> Tensor:
        with torch.enable_grad():
            point = points[begin:end].clone().requires_grad_()
            agents = Behaviour(spec, point, None, scenario.mover(begin, end))
            rows = (
                agents.shares(agents.long_run()) if of == "shares" else agents.welfare.unsqueeze(0)
            )
            return torch.stack(
                [gradient(row, point) * point / row.unsqueeze(1) for row in rows], 1
            ).detach()

    size = spec.population.count * (
        scenario.member_bytes() + 400.0 * len(spec.choices) * spec.space.cells
    )
    require(size / 2, spec.device, "The elasticities", "Give the model fewer rows of covariates.")
    chunks = in_chunks(work, len(points), chunk_length(size, spec.device), "draw", FEWER_DRAWS)
    found = torch.cat(list(chunks))
    found = (found if of == "shares" else found[:, 0]).unflatten(0, batch)
    warn_of_lost_draws(found[1:].flatten(1).isnan().all(1), UNSOLVED)
    drawn = scenario.theta.reshape(len(found), -1, len(spec.parameters.names))[:, 0]
    review_bounds(spec.parameters, drawn, [found], level, even)
    band = band_of_draws(found[0], found[1:], level, even)
    choices = [("choice", spec.choices)] * (of == "shares")
    return band._labelled(*choices, ("parameter", spec.parameters.names))

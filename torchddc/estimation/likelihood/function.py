"""The log-likelihood as a differentiable function."""

from typing import Any

from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataWarning, ModelError, check_name, warn
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.moves import require_endings
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index
from torchddc.transitions.mover import Mover

PARTS = ("choices", "full")


def check_likelihood(spec: Specification, records: EncodedPanel, full: bool = False) -> None:
    """Refuse wages that cannot be used, and leaving out moves that tell the types apart."""
    likelihood_of(spec, records).check(records)
    full |= records.partial is not None
    equations = list(spec.outcomes.give) if spec.outcomes else []
    if lacking := [name for name in equations if name not in records.outcomes]:
        warn(
            f"The panel lacks the outcome {lacking[0]!r}, so its equation is not in the "
            f"likelihood. Read it with outcomes={{{lacking[0]!r}: column}}, or drop it from the "
            "model.",
            DataWarning,
        )
    if full:
        require_endings(spec, records)
    if "wage" in records.outcomes and not spec.payoffs.paid and "wage" not in equations:
        warn(
            "The panel has wages and the model has none, so only choices enter the likelihood. To "
            "use them, give the model outcomes, or log_wages and normal shocks; or leave that "
            "outcome out.",
            DataWarning,
        )
    if not full and (varying := spec.chances_by_type):
        raise ModelError(
            f"The transitions depend on {', '.join(varying)}, which differ by type, so the "
            "likelihood of choices alone is wrong. Use NFXP(likelihood='full'), "
            "or let the types share their transitions."
        )


def flatten(
    spec: Specification, theta: Any, records: EncodedPanel, samples: Shape
) -> tuple[Shape, Tensor, Mover | None, EncodedPanel]:
    """The joint batch, and its parameters [B, K], transitions and records."""
    theta = spec.parameters.vector(theta)
    batch = broadcast_batches(
        theta=theta.shape[:-1], transitions=spec.dynamics.batch, panel=samples
    )
    mover, source = spec.dynamics.mover(), member_index(spec.dynamics.batch, batch, spec.device)
    mover = mover and mover.select(source.repeat_interleave(spec.population.latent.count))
    return (
        batch,
        flatten_batch(theta, 1, batch),
        mover,
        records.select(member_index(samples, batch, spec.device)),
    )


@public
def log_likelihood(
    model: Model, theta: Any, panel: Panel, *, likelihood: str = "choices", by_agent: bool = False
) -> Tensor:
    """The log-likelihood [...] of the panel's choices and outcomes, given each agent's first state.

    It is differentiable in ``theta`` and in any tensor that the model's functions use. It is NaN
    where the model cannot be solved.

    Args:
        model: The model.
        theta: Parameters [..., K].
        panel: The data.
        likelihood: ``"full"`` adds the log probabilities of the moves between states. With
            unobserved states they always count.
        by_agent: Whether to return each agent's term, [..., agents].

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> ddc.log_likelihood(model, {"RC": [3.0, 4.0, 5.0]}, panel).numpy().round(1)
        array([-880.1, -825.6, -847.7])
    """
    check_name("likelihood", likelihood, PARTS)
    spec, full = spec_of(model), likelihood == "full"
    records = encode(spec, panel)
    check_likelihood(spec, records, full)
    own = likelihood_of(spec, records)
    if (
        not (full or by_agent)
        and (total := own.total(theta, records, panel.batch_shape)) is not None
    ):
        return total
    batch, flat, mover, records = flatten(spec, theta, records, panel.batch_shape)
    terms = own.agent_terms(flat, mover, records, full)
    return terms.reshape(*batch, -1) if by_agent else terms.sum(-1).reshape(batch)

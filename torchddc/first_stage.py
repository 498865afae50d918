"""First-stage estimates on their own. Estimators run them through ``transitions=`` and ``ccp=``."""

from typing import Any

from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.errors import OptionError
from torchddc.estimation.first_stage.choices import (
    FrequencyCCP,
    KernelCCP,
    LogitCCP,
    Smoother,
    smoother,
)
from torchddc.estimation.first_stage.gaps import without_penalised_choices
from torchddc.estimation.first_stage.transition_checks import review_transitions
from torchddc.estimation.first_stage.transitions import estimate_transitions
from torchddc.model.derived import before_first_stage
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.solution.closed_form.primitives import closed_form_spec, require_discrete_states
from torchddc.solution.layout import publish
from torchddc.transitions.operators import map_batch

__all__ = ["FrequencyCCP", "KernelCCP", "LogitCCP", "Smoother", "ccp", "transitions"]


@public
def transitions(model: Model, panel: Panel, method: str = "frequencies") -> Any:
    """Each sample's transitions, as an operator with the panel's batch axes.

    With named states, they are each Markov variable's matrix, by name.

    Args:
        model: The model, whose transitions give the form.
        panel: The data.
        method: ``"frequencies"`` of the moves from each state and choice, or for each Kronecker
            factor; a row that is never seen keeps the model's probabilities. ``"increments"``
            pools all rows, as in Rust (1987).
    """
    spec = spec_of(before_first_stage(model))
    records = encode(spec, panel)
    found = estimate_transitions(spec, records, method)
    review_transitions(spec, records, found)
    return map_batch(found.transitions, lambda t: t.reshape(*panel.batch_shape, *t.shape[1:]))


@public
def ccp(model: Model, panel: Panel, method: Any = "auto") -> Tensor:
    """Each sample's choice probabilities [..., (T,) S, A].

    Args:
        model: The model.
        panel: The data.
        method: ``"frequencies"``, ``"logit"``, ``"kernel"``, an object that sets their options, or
            ``"auto"``, which is ``LogitCCP(blend=True)``, of degree 3 for ``Probit``.
    """
    spec, stage = (
        closed_form_spec(model, "A first stage for choice probabilities"),
        smoother(method),
    )
    if stage is None:
        raise OptionError("method must be a name or a first stage, not an array.")
    require_discrete_states(spec, "A first stage for choice probabilities")
    if (records := encode(spec, panel)).partial is not None:
        raise OptionError("Choices cannot be counted in unobserved states. Use NFXP.")
    counts = records.counts
    found = stage._estimate(
        model, without_penalised_choices(spec, spec.parameters.defaults), counts
    )
    return publish(spec, spec.among_alive(found), panel.batch_shape)

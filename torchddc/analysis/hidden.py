"""What the records say about the states that they hide."""

import functools
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.fitted import Fitted
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, check_name
from torchddc.estimation.likelihood.entries import first_log_shares, solution_when_needed
from torchddc.estimation.likelihood.filter import Filter
from torchddc.estimation.likelihood.function import check_likelihood
from torchddc.estimation.likelihood.rows import each_record
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public
from torchddc.transitions.mover import Mover


def _smoothed(
    code: Tensor,
    values: int,
    spec: Specification,
    theta: Tensor,
    mover: Mover | None,
    records: EncodedPanel,
) -> Tensor:
    """The probability [B, R, values] of each ``code`` [N] in each record."""
    count = spec.population.count
    with torch.enable_grad():
        logs = theta.new_zeros(len(theta), len(records.agent), values, requires_grad=True)

        def tilt(cells: slice, record: Tensor) -> Tensor:
            return (
                logs[:, record]
                .exp()[:, :, code[cells]]
                .repeat_interleave(count, 0)
                .permute(2, 1, 0)
            )

        terms, lasted = Filter(spec, spec.population.programmes(theta), mover, records).terms(tilt)
        terms = terms if lasted is None else terms + lasted
        joint = records.by_agent(terms.unflatten(0, (len(theta), -1)).mT)
        solve = solution_when_needed(spec, theta, mover)
        joint = joint + first_log_shares(spec, theta, solve, records)
        return gradient(joint.logsumexp(2), logs)


@public
@torch.no_grad()
def smoothed_states(
    model: Model, theta: Any, panel: Panel, variable: str = "state"
) -> pd.DataFrame:
    """The probability of each value of an unobserved ``variable``, given all of the agent's
    records.

    The rows are the records, by agent and period, and the columns the variable's values. ``theta``
    is a fit or parameters [K], and the panel one sample.
    """
    fitted = Fitted(model, theta).single()
    spec, records, every = fitted.spec, fitted.records(panel), slice(None)
    check_name("state variable", variable, ("state", *spec.space.names))
    if panel.batch_shape or records.partial is None:
        raise OptionError("smoothed_states takes one sample, which was read with unobserved=[...].")
    check_likelihood(spec, records)
    labels = spec.space.state(every) if variable == "state" else spec.space.columns(every)[variable]
    values, code = labels.unique(return_inverse=True)
    work = functools.partial(_smoothed, code, len(values))
    found = (
        each_record(spec, work, fitted.theta[None], spec.dynamics.mover(), records)[0].cpu().numpy()
    )
    if records.present is not None:
        found = found[records.present[0].cpu().numpy()]
    index = pd.MultiIndex.from_frame(panel.to_frame()[["agent", "period"]])
    return pd.DataFrame(found, index, pd.Index(values.cpu().numpy(), name=variable))

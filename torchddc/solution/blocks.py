"""The building blocks of logit models: batched and differentiable.

With latent types, every array has a type axis just before [(T,) S].
"""

from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Primitives, Specification
from torchddc.model.model import Model, closed_form_spec
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape
from torchddc.solution.closed_form import implicit
from torchddc.solution.closed_form.fixed_point import EULER
from torchddc.solution.layout import by_choice, check_ccp, in_utility, internalise, level, publish


def _prepare(
    spec: Specification, theta: Any, table: Any, what: str
) -> tuple[Primitives, Tensor, Shape]:
    table, own = by_choice(spec, table, what)
    batch, flat, kernel = spec.members(theta, **{what: own})
    inner = internalise(spec, table, batch)
    if what == "ccp":
        check_ccp(spec, inner)
    return spec.primitives(flat, kernel), inner, batch


@public
def bellman(model: Model, theta: Any, choice_values: Any) -> Tensor:
    """One contraction step, v -> u + beta f (gamma + logsumexp v), on [..., (T,) S, A]."""
    spec = closed_form_spec(model, "bellman")
    primitives, inner, batch = _prepare(spec, theta, choice_values, "choice_values")
    if spec.available is not None:
        inner = torch.where(spec.available.unsqueeze(-1), inner, -torch.inf)
    value = EULER + implicit.log_sum_exp(in_utility(inner, 1 / primitives.scale))
    return publish(
        spec, in_utility(implicit.choice_values(primitives, value), primitives.scale), batch
    )


@public
def policy_value(model: Model, theta: Any, ccp: Any) -> Tensor:
    """The value [..., (T,) S] of choosing with the probabilities ``ccp`` [..., (T,) S, A]."""
    spec = closed_form_spec(model, "policy_value")
    primitives, inner, batch = _prepare(spec, theta, ccp, "ccp")
    value, gain = implicit.policy_values(primitives, inner)
    return publish(spec, (value + level(spec, primitives, gain)) * primitives.scale, batch)


@public
def phi(model: Model, theta: Any, ccp: Any) -> Tensor:
    """One step of policy iteration: the best response [..., (T,) S, A] to the value of ``ccp``."""
    spec = closed_form_spec(model, "phi")
    primitives, inner, batch = _prepare(spec, theta, ccp, "ccp")
    value, _ = implicit.policy_values(primitives, inner)
    return publish(spec, implicit.choice_values(primitives, value).softmax(0), batch)

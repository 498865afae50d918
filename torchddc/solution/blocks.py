"""The building blocks of logit models: batched and differentiable.

With latent types, every array has a type axis just before [(T,) S].
"""

from typing import Any

import torch
from torch import Tensor

from torchddc.model.form import Form, Primitives
from torchddc.model.model import Model, logit_form
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape
from torchddc.solution import equations
from torchddc.solution.fixed_point import EULER
from torchddc.solution.layout import by_choice, check_ccp, in_utility, internalise, level, publish


def _prepare(form: Form, theta: Any, table: Any, what: str) -> tuple[Primitives, Tensor, Shape]:
    table, own = by_choice(form, table, what)
    batch, flat, kernel = form.members(theta, **{what: own})
    inner = internalise(form, table, batch)
    if what == "ccp":
        check_ccp(form, inner)
    return form.primitives(flat, kernel), inner, batch


@public
def bellman(model: Model, theta: Any, choice_values: Any) -> Tensor:
    """One contraction step, v -> u + beta f (gamma + logsumexp v), on [..., (T,) S, A]."""
    form = logit_form(model, "bellman")
    primitives, inner, batch = _prepare(form, theta, choice_values, "choice_values")
    if form.available is not None:
        inner = torch.where(form.available.unsqueeze(-1), inner, -torch.inf)
    value = EULER + equations.log_sum_exp(in_utility(inner, 1 / primitives.scale))
    return publish(
        form, in_utility(equations.choice_values(primitives, value), primitives.scale), batch
    )


@public
def policy_value(model: Model, theta: Any, ccp: Any) -> Tensor:
    """The value [..., (T,) S] of choosing with the probabilities ``ccp`` [..., (T,) S, A]."""
    form = logit_form(model, "policy_value")
    primitives, inner, batch = _prepare(form, theta, ccp, "ccp")
    value, gain = equations.policy_values(primitives, inner)
    return publish(form, (value + level(form, primitives, gain)) * primitives.scale, batch)


@public
def phi(model: Model, theta: Any, ccp: Any) -> Tensor:
    """One step of policy iteration: the best response [..., (T,) S, A] to the value of ``ccp``."""
    form = logit_form(model, "phi")
    primitives, inner, batch = _prepare(form, theta, ccp, "ccp")
    value, _ = equations.policy_values(primitives, inner)
    return publish(form, equations.choice_values(primitives, value).softmax(0), batch)

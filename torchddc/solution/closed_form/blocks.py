"""The building blocks of models with closed-form shocks: batched and differentiable.

With latent types, every array has a type axis just before [(T,) S].
"""

from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape
from torchddc.solution.closed_form.implicit import policy_values
from torchddc.solution.closed_form.primitives import (
    Primitives,
    closed_form_spec,
    in_units,
    primitives_at,
    require_policy_values,
)
from torchddc.solution.layout import by_choice, checked_ccp, internalise, publish


def _spec(model: Model, what: str) -> Specification:
    require_policy_values(spec := closed_form_spec(model, what), what, "Use solve.")
    return spec


def _prepare(
    spec: Specification, theta: Any, table: Any, what: str
) -> tuple[Primitives, Tensor, Shape]:
    table, own = by_choice(spec, table, what)
    _, batch, flat, mover = flat_batch(spec, theta, **{what: own})
    inner = internalise(spec, table, batch)
    if what == "ccp":
        inner = checked_ccp(spec, inner)
    return primitives_at(spec, flat, mover), inner, batch


@public
def bellman(model: Model, theta: Any, choice_values: Any) -> Tensor:
    """One contraction step, v -> u + beta f Emax(v), on [..., (T,) S, A]."""
    spec = _spec(model, "bellman")
    primitives, inner, batch = _prepare(spec, theta, choice_values, "choice_values")
    if spec.available is not None:
        inner = torch.where(spec.available.unsqueeze(-1), inner, -torch.inf)
    shocks, scale = primitives.shocks, primitives.scale
    value = shocks.mean + shocks.emax(
        spec.with_end(in_units(inner, 1 / scale), -shocks.mean, -torch.inf)
    )
    found = in_units(primitives.choice_values(value), scale)
    return publish(spec, spec.among_alive(found, -torch.inf), batch)


@public
def policy_value(model: Model, theta: Any, ccp: Any) -> Tensor:
    """The value [..., (T,) S] of choosing with the probabilities ``ccp`` [..., (T,) S, A]."""
    spec = _spec(model, "policy_value")
    primitives, inner, batch = _prepare(spec, theta, ccp, "ccp")
    value, gain = policy_values(primitives, inner)
    return publish(spec, (value + primitives.level(gain)) * primitives.scale, batch)


@public
def phi(model: Model, theta: Any, ccp: Any) -> Tensor:
    """One step of policy iteration: the best response [..., (T,) S, A] to the value of ``ccp``."""
    spec = _spec(model, "phi")
    primitives, inner, batch = _prepare(spec, theta, ccp, "ccp")
    value, _ = policy_values(primitives, inner)
    return publish(
        spec, spec.among_alive(primitives.shocks.ccp(primitives.choice_values(value))), batch
    )

"""Call a user's own ``first_stage`` and ``criterion``, and check what they return."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchddc.data.encoding import as_panel
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import FirstStageWarning, OptionError, warn
from torchddc.model.model import Model, spec_of
from torchddc.numerics.tensors import FLOAT, described


class Criterion:
    """An estimator's terms for a batch of so many ``members``, with its ``first`` stage done."""

    def __init__(self, estimator: Any, model: Model, records: EncodedPanel, members: int) -> None:
        self._estimator, self._name, spec = estimator, type(estimator).__name__, spec_of(model)
        self._model, self._shape = model, (members, records.agents)
        self._panel = as_panel(spec, records, None)._on_grids(spec.space)
        self.weight = records.agent_weight
        self.first: tuple[Tensor, ...] = ()
        if estimator._two_step:
            panel = as_panel(spec, records, members)._on_grids(spec.space)
            if panel.weight is None:
                ones = torch.ones_like(panel.choice, dtype=FLOAT)
                panel = replace(panel, weight=ones, weight_kind="frequency")
            if (found := estimator.first_stage(model, panel)) is not None:
                self.first = (self._checked_first(found, panel),)

    def _checked_first(self, found: Any, panel: Panel) -> Tensor:
        if not isinstance(found, Tensor) or found.shape[:1] != panel.batch_shape:
            raise OptionError(
                f"{self._name}.first_stage must return a tensor with the panel's batch axis, "
                f"{list(panel.batch_shape)}, first; received {described(found)}."
            )
        if panel.weight is not None and panel.weight.requires_grad and not found.requires_grad:
            warn(
                f"{self._name}.first_stage has no derivative in panel.weight, so the standard "
                "errors leave out its error. Compute it from the weights by torch operations.",
                FirstStageWarning,
            )
        return found

    def terms(self, theta: Tensor) -> Tensor:
        """Each agent's unweighted term [B, agents], which is 0 for an agent who is left out."""
        try:
            found = self._estimator.criterion(self._model, theta, self._panel, *self.first)
        except RuntimeError as error:
            # torch's own advice, to detach, would lead to the same refusal.
            if "numpy() on Tensor that requires grad" in str(error):
                raise self._no_gradient() from error
            raise
        if not isinstance(found, Tensor) or found.shape != self._shape:
            raise OptionError(
                f"{self._name}.criterion must return a tensor [..., agents], one term for each "
                f"agent: expected {list(self._shape)} for theta {list(theta.shape)}, received "
                f"{described(found)}. Keep theta's batch axes, and sum each agent's records, as "
                "log_likelihood(..., by_agent=True) and panel.sum_by_agent do."
            )
        if theta.requires_grad and not _depends(found, theta):
            raise self._no_gradient()
        return torch.where(self.weight > 0, found.to(FLOAT), 0.0)

    def _no_gradient(self) -> OptionError:
        return OptionError(
            f"{self._name}.criterion has no gradient in theta. Compute it from theta by torch "
            "operations, without detach, item, NumPy, rounding or simulate."
        )

    def total(self, theta: Tensor) -> Tensor:
        """The weighted sum [B] of the terms."""
        return (self.weight * self.terms(theta)).sum(1)


def _depends(output: Tensor, wrt: Tensor) -> bool:
    """Whether autograd's graph leads from ``output`` to the leaf ``wrt``."""
    nodes, seen = [output.grad_fn], set()
    while nodes:
        node: Any = nodes.pop()
        if getattr(node, "variable", None) is wrt:
            return True
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False

"""A user's own operator, in the library's layout."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.closures import Substitute, Watch, agree, has_tangent
from torchddc.numerics.tensors import FLOAT, take
from torchddc.numerics.torch_internals import bare, vjp
from torchddc.transitions.iterative import KrylovSystem
from torchddc.transitions.mover import Mover, System


class CustomMover(Mover):
    """Calls the operator's ``expect`` and ``draw``.

    ``expect`` may read tensors that require grad, which the solver's derivative rules must be
    given as inputs. ``exposed`` finds them by one trial call and puts them in ``tensors``; later
    calls see ``tensors`` in place of the originals.
    """

    form = "custom"
    opaque = True

    def __init__(self, operator: Any) -> None:
        self.operator, self._name = operator, type(operator).__name__
        self.tensors = ()
        if not (hasattr(operator, "states") and hasattr(operator, "choices")):
            raise ModelError(f"Give {self._name} the counts states and choices as attributes.")
        self.choices = operator.choices
        self.states = self.targets = operator.states
        self._originals: Sequence[Tensor] = ()
        self._trial: tuple[Tensor, Tensor] | None = None  # the trial call's input and output

    @property
    def probabilities(self) -> tuple[Tensor, ...]:
        return ()

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        changed = copy.copy(self)
        changed.tensors = tuple(tensors)
        vars(changed).pop("members", None)
        return changed

    def to(self, device: torch.device) -> Self:
        return type(self)(self.operator.to(device))

    def exposed(self, device: torch.device) -> Self:
        probe = bare(torch.arange(self.states, dtype=FLOAT, device=device).sin().view(1, 1, -1) + 2)
        with Watch(probe) as watch:
            expected = self.operator.expect(probe)
        held = [tensor for tensor in watch.found if tensor.layout == torch.strided]
        mover = self.with_tensors([tensor.to(FLOAT).unsqueeze(-1) for tensor in held])
        mover._originals = held
        if expected.requires_grad or has_tangent(expected):
            expected = mover._call_detached(probe)
            if expected.requires_grad or has_tangent(expected):
                raise ModelError(
                    f"{self._name}.expect uses a tensor that requires grad in a way that cannot "
                    "be differentiated through the model's solution: a sparse layout, TorchScript "
                    "or an autograd.Function. Use plain torch operations on it, or detach it."
                )
        mover._trial = probe, bare(expected.detach())
        return mover

    def _call(self, values: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        if not tensors:
            return self.operator.expect(values)
        with Substitute(self._originals, tensors):
            return self.operator.expect(values)

    def _call_detached(self, values: Tensor) -> Tensor:
        return self._call(values, [tensor.detach()[..., 0] for tensor in self.tensors])

    def _expect(self, values: Tensor) -> Tensor:
        if self.members > 1:  # as under vmap
            numbers = torch.arange(self.members, device=values.device).split(1)
            return torch.cat([self.select(m)._expect(take(values, m)) for m in numbers], -1)
        expected = self._call(
            values.movedim(0, -1).contiguous(), [tensor.squeeze(-1) for tensor in self.tensors]
        )
        shape = (*values.shape[1:], self.states, self.choices)
        if expected.shape != shape:
            raise ModelError(
                f"{self._name}.expect must map values [..., S] to [..., S, A]: "
                f"expected {list(shape)}, received {list(expected.shape)}."
            )
        return expected.permute(3, 2, 0, 1).contiguous()

    def _push(self, mass: Tensor) -> Tensor:
        if self.members > 1:
            mass = mass.expand(-1, -1, -1, self.members)
        return vjp(self._expect, torch.zeros_like(mass[0]))[1](mass)[0]

    def system(self, weights: Tensor) -> System:
        # A backward pass solves a system too, and the user may have changed the operator by then.
        if self._trial is not None and self.members == 1:
            probe, expected = self._trial
            if not agree([expected], [self._call_detached(probe).detach()]):
                raise ModelError(
                    f"{self._name}.expect no longer gives what it gave when the model was solved. "
                    "Take derivatives before you change what it reads, or build a new operator."
                )
        return KrylovSystem(self, weights)

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        return self.operator.draw(state, choice, uniform)

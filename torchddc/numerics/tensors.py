"""Conversions between users' arrays and the library's own layout.

In public tensors the batch axes lead. Inside the library they are flattened into one *last*
axis, so that reductions over a few choices and sweeps over states are vectorised along it. A last
axis of length one is shared by every member.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import OptionError, warn
from torchddc.numerics import cards
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.torch_internals import is_transformed

FLOAT = torch.float64
CPU = torch.device("cpu")
Shape = tuple[int, ...]


def as_tensor(
    value: Any, what: str, device: torch.device | None = None, dtype: torch.dtype | None = FLOAT
) -> Tensor:
    """Convert a tensor, array or nested list, keeping any autograd history."""
    if isinstance(value, list | tuple) and value and any(isinstance(v, Tensor) for v in value):
        value = torch.stack([as_tensor(v, what, device, dtype) for v in value])
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError) as error:
            raise OptionError(
                f"{what} must be a tensor or an array of numbers, not {type(value).__name__}."
                + _about_text(value)
            ) from error
    return value.to(device=device, dtype=dtype)


def _about_text(value: Any) -> str:
    """The remedy, if ``value`` is text or a column that holds some."""
    column = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    for entry in value if column else [value]:
        if isinstance(entry, str):
            return f" Code text such as {str(entry)!r} as numbers: 0, 1, 2, ..., or an indicator."
    return ""


def tracked(tensor: Tensor) -> bool:
    """Whether autograd or a ``torch.func`` transform follows this tensor."""
    return (
        tensor.requires_grad
        or is_transformed(tensor)
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def as_list(vector: Tensor) -> list[Any]:
    """``vector.tolist()``, which older releases of torch refuse inside ``torch.func``."""
    try:
        return vector.tolist()
    except RuntimeError as error:
        raise_if_signal(error)
        return [entry.item() for entry in vector]


def broadcast_batches(**shapes: Sequence[int]) -> Shape:
    """Broadcast named batch shapes, naming them if they clash."""
    try:
        batch = np.broadcast_shapes(*(tuple(shape) for shape in shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items() if shape)
        raise OptionError(
            f"The batch axes do not broadcast: {listed}. To cross two batches, give one an axis "
            "of length 1, as in start[:, None, :]."
        ) from None
    if 0 in batch:
        raise OptionError(f"The batch {list(batch)} is empty. Give at least one member.")
    return batch


def member_index(shape: Sequence[int], batch: Shape, device: torch.device) -> Tensor:
    """For each member of ``batch``, its flat index in ``shape``, which broadcasts to ``batch``."""
    if tuple(shape) == batch:
        return torch.arange(math.prod(shape), device=device)
    index = torch.arange(math.prod(shape), device=device).reshape(tuple(shape))
    return index.expand(batch).reshape(-1)


def flatten_batch(tensor: Tensor, core: int, batch: Shape) -> Tensor:
    """[..., core axes] to [members, core axes], broadcasting ``...`` to ``batch``."""
    shape = tensor.shape[tensor.ndim - core :]
    return tensor.expand((*batch, *shape)).reshape((math.prod(batch), *shape))


def spread(rows: Tensor, members: int) -> Tensor:
    """``rows`` [P, ...] for so many ``members``, of which several in a row share one. A single
    row stays shared.
    """
    return rows if len(rows) in (1, members) else rows.repeat_interleave(members // len(rows), 0)


def take(tensor: Tensor, members: Tensor) -> Tensor:
    """Select ``members`` along the last axis, unless all share it."""
    if tensor.shape[-1] == 1:
        return tensor
    if not tensor.is_contiguous() and tensor.movedim(-1, 0).is_contiguous():
        return tensor.movedim(-1, 0).index_select(0, members).movedim(0, -1)
    return tensor.gather(-1, members.expand(*tensor.shape[:-1], -1))


def unsqueeze_columns(tensor: Tensor, like: Tensor, core: int) -> Tensor:
    """Make ``tensor`` [..., B] into [..., 1, B] if ``like`` has more than ``core`` axes."""
    return tensor.unsqueeze(-2) if like.ndim > core else tensor


def resolve_device(device: Any) -> torch.device:
    """The device that a name stands for. ``"auto"`` is a usable CUDA card, or else the CPU."""
    if isinstance(device, torch.dtype):
        raise OptionError(
            "torchddc computes in float64 only: near a discount factor of 1, float32 leaves no "
            "correct digit in a likelihood's changes. Pass a device; float32 inputs are promoted."
        )
    if device == "auto":
        if obstacle := cards.obstacle():
            warn(f"device=auto takes the CPU. {obstacle}")
        device = "cuda" if torch.cuda.is_available() and not obstacle else "cpu"
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise_if_signal(error)
        raise OptionError(f"Unknown device {device!r}. Valid: auto, cpu, cuda, cuda:N.") from None
    if resolved.type == "mps":
        raise OptionError("Apple's MPS device has no float64, which torchddc needs. Use cpu.")
    if resolved.type == "cuda" and (obstacle := cards.obstacle(resolved.index)):
        raise OptionError(f"device={resolved} was asked for. {obstacle}")
    if resolved.type == "cuda" and (resolved.index or 0) >= torch.cuda.device_count():
        raise OptionError(
            f"device={resolved} was asked for, but PyTorch sees {torch.cuda.device_count()} CUDA "
            "devices. Use device=cpu, or install a CUDA build of PyTorch on a machine with a GPU."
        )
    return torch.empty(0, device=resolved).device


def described(value: Any) -> str:
    """A tensor's shape or another value's class, for a message."""
    return str(list(value.shape)) if isinstance(value, Tensor) else type(value).__name__

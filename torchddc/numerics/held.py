"""How the library keeps arrays that a user passes in, and may later change.

A tensor that requires grad is *followed*: it is kept as it is, and read in float64 anew at every
call, so that an optimiser's steps are seen. Every other array is *copied* when it is received.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchddc.errors import OptionError
from torchddc.numerics.tensors import FLOAT, as_tensor, tracked
from torchddc.numerics.torch_internals import bare, edit_count

C = TypeVar("C", bound=type)
_CONTAINERS, _PLAIN = (list, tuple, dict), (float, int, str, type(None))


class _Parts(list[Any]):
    """A list that holds a followed tensor, and is therefore stacked anew whenever it is read."""


def is_sparse(value: Any) -> bool:
    """Whether this is a sparse tensor or one of SciPy's sparse matrices."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")


def tensors_in(value: Any) -> Iterator[Tensor]:
    """The tensors in lists, dictionaries and the objects whose class ``holds`` arrays."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, _CONTAINERS):
        for item in value.values() if isinstance(value, dict) else value:
            if not isinstance(item, _PLAIN):
                yield from tensors_in(item)
    else:
        for name in getattr(type(value), "_held", ()):
            yield from tensors_in(vars(value)[name])


def followed(value: Any) -> bool:
    """Whether ``value`` is or holds a tensor that is followed."""
    return any(map(tracked, tensors_in(value)))


def hold(value: Any, what: str, dtype: torch.dtype | None = FLOAT) -> Any:
    """``value`` itself if it is followed, and otherwise a copy that shares no memory with it."""
    if isinstance(value, Tensor) and tracked(value):
        return value
    if isinstance(value, list | tuple):
        if followed(value):
            parts = _Parts(hold(part, what, dtype) for part in value)
            if len({_stacked(part).shape for part in parts}) > 1:
                raise OptionError(f"The entries of {what} must all have one shape.")
            return parts
        if any(map(is_sparse, value)):
            value = [hold(part, what, dtype) for part in value]
    elif is_sparse(value):
        value = value.to_dense() if isinstance(value, Tensor) else value.toarray()
    if not isinstance(value, Tensor):
        return bare(as_tensor(value, what, dtype=dtype))
    # An axis that was made by expand takes no memory, and takes none in the copy.
    distinct = value
    for axis, stride in enumerate(value.stride()):
        if stride == 0 and value.shape[axis] > 1:
            distinct = distinct.narrow(axis, 0, 1)
    copy = distinct.to(dtype or value.dtype, copy=True, memory_format=torch.contiguous_format)
    return bare(copy if distinct is value else copy.expand(value.shape))


def hold_each(value: Any) -> Any:
    """As ``hold``, but numbers, lists, frames and dictionaries keep their type."""
    if isinstance(value, Tensor):
        return hold(value, "A tensor", None)
    if isinstance(value, Mapping):
        return {key: hold_each(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(hold_each, value))
    return value.copy() if hasattr(value, "shape") and hasattr(value, "copy") else value


def _stacked(value: Any) -> Any:
    """``value``, with each ``_Parts`` in it stacked into a tensor."""
    if isinstance(value, _Parts):
        parts = [read(part, "An entry") for part in value]
        device = next((p.device for p in parts if p.device.type != "cpu"), None)
        return torch.stack([part.to(device) for part in parts])
    if isinstance(value, list) and any(isinstance(item, _Parts) for item in value):
        return [_stacked(item) for item in value]
    return value


def read(value: Any, what: str, device: torch.device | None = None) -> Tensor:
    """The current values, in float64, of what ``hold`` returned or of any array."""
    tensor = as_tensor(_stacked(value), what, device)
    return tensor.to_dense() if is_sparse(tensor) else tensor


def hold_attribute(owner: Any, name: str, what: str) -> None:
    """Apply ``hold`` to an attribute, also of a frozen dataclass."""
    vars(owner)[name] = hold(vars(owner)[name], what)


class _Attribute:
    """An attribute that stacks its ``_Parts`` whenever it is read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, owner: Any, cls: Any = None) -> Any:
        return self if owner is None else _stacked(vars(owner)[self._name])

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)[self._name] = value


def holds(*names: str) -> Callable[[C], C]:
    """Mark the attributes in which a class keeps what ``hold`` returned. They read as tensors."""

    def mark(cls: C) -> C:
        for name in names:
            setattr(cls, name, _Attribute(name))
        cls._held = names  # type: ignore[attr-defined]
        return cls

    return mark


def _edits(tensor: Tensor) -> int | None:
    """The count of edits, or None if the tensor is followed or PyTorch keeps no count."""
    count = edit_count(tensor)  # without a count in PyTorch, no two calls agree
    return None if tracked(tensor) or count != edit_count(tensor) else count


class Seal:
    """Notices if a tensor within ``values`` is replaced, or a copied one is edited in place."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values
        self._found = [(t, _edits(t)) for t in tensors_in(values)]

    @property
    def intact(self) -> bool:
        """Whether the tensors are as they were when they were sealed."""
        now = list(tensors_in(self._values))
        return len(now) == len(self._found) and all(
            new is old and (version is None or edit_count(new) == version)
            for new, (old, version) in zip(now, self._found, strict=True)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Seal, (self._values,)  # a copy of a tensor counts its edits afresh


@functools.lru_cache(maxsize=256)
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A small tensor, never to be edited. It is cached, since each copy to a GPU blocks."""
    with torch.inference_mode(False):
        return bare(torch.tensor(values, dtype=dtype, device=device))

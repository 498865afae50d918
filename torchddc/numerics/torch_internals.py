"""Every use of a private part of PyTorch.

A release of PyTorch may move or drop any of them. Each function here then falls back on something
slower or stricter, and never on a wrong result.
"""

import contextlib
import functools
import importlib
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchddc.kernels.waiting import clock_stopped
from torchddc.numerics.signals import raise_if_signal

_functorch: Any = getattr(torch._C, "_functorch", None)
_NEVER_REPEATED = itertools.count(1)


class _Validation:
    """Stands for torch's one switch for checking distributions, while some threads want it off."""

    def __init__(self, setting: Any) -> None:
        self.setting = setting
        self.exempt_threads: list[int] = []

    def __bool__(self) -> bool:
        return bool(self.setting) and threading.get_ident() not in self.exempt_threads


_VALIDATION_LOCK = threading.Lock()


@contextlib.contextmanager
def unchecked_distributions() -> Iterator[None]:
    """Within this, ``torch.distributions`` do not check their arguments, which ``vmap`` forbids.

    Other threads keep their checks.
    """
    base: Any = torch.distributions.Distribution
    if not hasattr(base, "_validate_args"):
        base.set_default_validate_args(False)
        try:
            yield
        finally:
            base.set_default_validate_args(__debug__)
        return
    with _VALIDATION_LOCK:
        if not isinstance(base._validate_args, _Validation):
            base._validate_args = _Validation(base._validate_args)
        switch = base._validate_args
        switch.exempt_threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _VALIDATION_LOCK:
            switch.exempt_threads.remove(threading.get_ident())
            if not switch.exempt_threads and base._validate_args is switch:
                base._validate_args = switch.setting


def is_transformed(tensor: Tensor) -> bool:
    """Whether a ``torch.func`` transform, such as ``vmap`` or ``grad``, has wrapped this tensor."""
    try:
        return _functorch.is_functorch_wrapped_tensor(tensor)
    except AttributeError:
        pass
    try:
        tensor.data_ptr()
    except RuntimeError as error:  # a wrapper has no memory of its own
        raise_if_signal(error)
        return True
    return False


def bare(tensor: Tensor) -> Tensor:
    """A constant without the wrappers of ``torch.func``, so that it may outlive a transform."""
    try:
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
    except AttributeError:
        return getattr(torch.func, "debug_unwrap", lambda same: same)(tensor)
    return tensor


def forward_mode_depth() -> int | None:
    """How many forward-mode transforms of ``torch.func`` are active, or None if that is unknown."""
    try:
        stack = _functorch.get_interpreter_stack() or []
        return sum(level.key() == _functorch.TransformType.Jvp for level in stack)
    except AttributeError:
        return None


def edit_count(tensor: Tensor) -> int:
    """A number that rises whenever ``tensor`` is changed in place.

    Inference tensors keep no count, and give 0. If PyTorch hides the count, the number rises at
    every call, so that nothing stale is reused.
    """
    if tensor.is_inference():
        return 0
    try:
        return tensor._version
    except AttributeError:
        return next(_NEVER_REPEATED)


@functools.cache
def _load_untimed(module: str) -> None:
    """Import a part of torch's compiler, which takes seconds, before torch does so within a fit."""
    with clock_stopped(), contextlib.suppress(ImportError):
        importlib.import_module(module)


def vjp(function: Callable[..., Any], *inputs: Any) -> Any:
    """``torch.func.vjp``. The time in which it loads torch's compiler is not counted as work."""
    _load_untimed("torch._dynamo")
    return torch.func.vjp(function, *inputs)


def weighted_grad(outputs: Any, inputs: Any, weights: Any, **options: bool) -> Any:
    """``torch.autograd.grad`` with ``weights`` on the outputs, for which torch loads a part of its
    compiler. That time is not counted as work.
    """
    _load_untimed("torch.fx.experimental.symbolic_shapes")
    return torch.autograd.grad(outputs, inputs, weights, **options)


def _from_compiler(module: str, name: str) -> Any:
    """A name in ``torch._dynamo``, which is slow to import, or None."""
    _load_untimed("torch._dynamo")
    try:
        return getattr(importlib.import_module(f"torch._dynamo{module}"), name)
    except (ImportError, AttributeError):
        return None


def compiled_by_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """``torch.compile``, without its switching off the checks of all ``torch.distributions``."""
    base: Any = torch.distributions.Distribution
    setting = getattr(base, "_validate_args", __debug__)
    try:
        return torch.compile(function)
    finally:
        base._validate_args = setting


def compiled_graphs() -> int:
    """How many graphs ``torch.compile`` has made in this process, or 0 if that is unknown."""
    counters = _from_compiler(".utils", "counters") or {}
    return counters.get("stats", {}).get("unique_graphs", 0)


def mark_varying(tensor: Tensor, axis: int) -> None:
    """Tell ``torch.compile`` that this axis changes in length. That saves a compilation."""
    if mark := _from_compiler("", "maybe_mark_dynamic"):
        mark(tensor, axis)


def compiler_error() -> type[Exception]:
    """The class of the errors that ``torch.compile`` raises, or a base of it."""
    return _from_compiler(".exc", "TorchDynamoException") or RuntimeError

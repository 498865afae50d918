"""Find the device on which a user's function runs.

That is the model's, unless the function uses NumPy or holds tensors that lie elsewhere.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchddc.errors import warn
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import CPU
from torchddc.numerics.user_functions import first_line, is_about_devices

T = TypeVar("T")


class _DeviceWatch(TorchFunctionMode):
    """Collects the devices of the tensors that torch's functions are given."""

    def __init__(self) -> None:
        super().__init__()
        self.devices: set[torch.device] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in args:
            for item in argument if isinstance(argument, list | tuple) else [argument]:
                if isinstance(item, Tensor):
                    self.devices.add(item.device)
        return func(*args, **(kwargs or {}))


def _other_devices(
    call: Callable[[torch.device], object], device: torch.device, error: Exception
) -> list[torch.device]:
    """Where else ``call`` might work, after it raised ``error`` on ``device``."""
    watch = _DeviceWatch()
    if is_about_devices(error):
        with contextlib.suppress(type(error)), watch:
            call(device)
    others = [CPU, *sorted(watch.devices - {CPU}, key=str)]
    return [other for other in others if other != device]


def where_it_runs(
    call: Callable[[torch.device], T], device: torch.device, name: str | None
) -> tuple[torch.device, T]:
    """The device on which ``call`` works, and its result there. That is the last call made.

    If the function ``name`` cannot use the model's accelerator, there is a warning.
    """
    errors: list[Exception] = []
    candidates = [device]
    while candidates:
        candidate = candidates.pop(0)
        try:
            result = call(candidate)
        except (RuntimeError, TypeError) as error:
            raise_if_signal(error)
            if out_of_memory(error):
                raise
            if not errors:
                candidates = _other_devices(call, device, error)
            errors.append(error)
            continue
        if errors and name is not None and device != CPU:
            warn(
                f"{name} runs on {candidate} and not on {device}, so its arguments and results are "
                "copied at every call. The numbers are the same. For speed, use torch in place of "
                f"NumPy, and move the tensors that it holds with .to({str(device)!r}). "
                f"({first_line(errors[0].__cause__ or errors[0])})"
            )
        return candidate, result
    raise next((error for error in errors if not is_about_devices(error)), errors[0])

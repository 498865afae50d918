"""On a GPU, run an inner loop as plain torch calls, or fused by ``torch.compile`` once that pays.

A CPU has the loops of ``torchddc.kernels``, and never uses ``torch.compile``.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import warn
from torchddc.kernels.waiting import announce, clock_stopped, set_clock_back, work_clock
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.torch_internals import (
    compiled_by_torch,
    compiled_graphs,
    compiler_error,
    mark_varying,
)

# Compiling costs about as long as this many eager operations on single numbers. The figure is
# projected: 20 s of compiling, against an A100's memory bandwidth.
BREAK_EVEN = 2e12
# A call on fewer numbers gains nothing, and its unusual size would cause another compilation.
SMALLEST = 2**16

Loop = Callable[..., Any]


def _fuses(device: torch.device) -> bool:
    return device.type != "cpu"


@functools.cache
def _compiled(function: Loop) -> Loop:
    announce("compiling loops for this device. That takes some seconds, and is not timed.")
    with clock_stopped():
        return compiled_by_torch(function)


def _run_compiled(function: Loop, arguments: list[Any]) -> Any:
    """Call the fused ``function``. A call that compiles it, or fails to, counts as waiting."""
    graphs = compiled_graphs()
    began = work_clock()
    only_ran = False
    try:
        with torch.no_grad():  # or it would be compiled once with grad and once without
            result = _compiled(function)(*arguments)
        only_ran = compiled_graphs() == graphs
        return result
    finally:
        if not only_ran:
            set_clock_back(began)


class Fusion:
    """Decides whether one model's loops are compiled.

    On a GPU, a ``choice`` of True or False settles it. With None, they are compiled once the work
    done so far and the job at hand would together have paid for it.
    """

    broken = False  # whether the compiler has failed in this process

    def __init__(self, choice: bool | None, device: torch.device) -> None:
        self._choice, self._work = choice if _fuses(device) else False, 0.0

    def announce(self, operations: float) -> None:
        """Add the ``operations`` of a job that is about to start to the work done."""
        self._work += operations

    def wanted(self, size: int) -> bool:
        """Whether to fuse a call on arrays of this size."""
        chosen = self._work > BREAK_EVEN if self._choice is None else self._choice
        return chosen and size >= SMALLEST and not Fusion.broken

    def __call__(self, function: Loop, varying: dict[int, int], *arguments: Any) -> Any:
        """Call the fused ``function``. ``varying`` maps arguments to their axis of changing length.

        Without a working compiler this says so once, and calls the function as it is.
        """
        given = [a.detach().contiguous() if isinstance(a, Tensor) else a for a in arguments]
        for place, axis in varying.items():
            mark_varying(given[place], axis)
        try:
            if not Fusion.broken:
                return _run_compiled(function, given)
        except compiler_error() as error:
            raise_if_signal(error)
            Fusion.broken = True
            warn(
                "torch.compile failed, so torchddc runs eagerly: the results are the same, in a "
                "few times the time. It needs Triton and a C compiler. "
                f"({str(error).splitlines()[0]})"
            )
        return function(*given)

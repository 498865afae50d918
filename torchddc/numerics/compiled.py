"""When compiled kernels take the place of torch, and how they use the processor's cores."""

import contextlib
import contextvars
import functools
import gc
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import warn
from torchddc.kernels.failure import CompilerError
from torchddc.kernels.waiting import clock_stopped
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.startup import collector_paused
from torchddc.numerics.tensors import tracked
from torchddc.numerics.torch_internals import is_transformed

T = TypeVar("T")

# Each thread takes about this many pieces of a job, so that none waits long for a slow one.
PIECES = 4
# The floats in a vector of ``kernels/lanes.py``, which cannot be imported without the compiler.
LANES = 8

_ALLOWED = contextvars.ContextVar("kernels", default=True)
_PROBE = torch.empty(0, device="cpu")


def numpy_serves(*tensors: Tensor) -> bool:
    """Whether NumPy may read these tensors: they are on the CPU, and have no derivatives."""
    if is_transformed(_PROBE.detach()):  # within torch.func.grad, NumPy can read no tensor at all
        return False
    return _ALLOWED.get() and all(tensor.is_cpu and not tracked(tensor) for tensor in tensors)


def serves(*tensors: Tensor) -> bool:
    """Whether kernels may read these tensors: NumPy may, and the compiler works."""
    return numpy_serves(*tensors) and _COMPILER.works()


class _Compiler:
    """Whether Numba serves this process. It is loaded and tried when that is first asked."""

    def __init__(self) -> None:
        self._works: bool | None = None
        self._lock = threading.RLock()

    def works(self) -> bool:
        if self._works is None:
            with clock_stopped(), self._lock:
                if self._works is None:
                    self._load()
        return bool(self._works)

    def _load(self) -> None:
        try:
            with collector_paused():
                self._works = _choose_compilation()
        except Exception as error:  # as when NumPy is newer than Numba allows
            self.give_up(error)
        if gc.isenabled():
            gc.collect()  # or the first fit would pay for scanning all that was imported

    def give_up(self, error: BaseException) -> None:
        """Leave all further work to torch, and say so once."""
        cause = error.__cause__ or error
        raise_if_signal(error)
        raise_if_signal(cause)
        if self._works is False:
            return
        self._works = False
        first_line = str(cause).strip().partition("\n")[0]
        warn(
            "Numba cannot compile torchddc's loops, so the same results come more slowly. Run pip "
            f"install --upgrade numba torchddc. ({type(cause).__name__}: {first_line})"
        )


_COMPILER = _Compiler()


def _choose_compilation() -> bool:
    """Try the quick way to compile, and then the plain way. Returns False if Numba is switched off,
    and raises if neither way works.
    """
    from torchddc.kernels import compiler, trial

    if not compiler.ENABLED:
        return False
    try:
        if trial.passes():
            return True
    except Exception as error:
        raise_if_signal(error)
        raise_if_signal(error.__cause__ or error)
    compiler.plain = True
    if not trial.passes():
        raise CompilerError("A compiled loop gave wrong numbers.")
    return True


def or_by_torch(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Call ``function``. If one of its kernels does not compile, call it again without kernels."""
    try:
        return function(*args, **kwargs)
    except CompilerError as error:
        _COMPILER.give_up(error)
    return function(*args, **kwargs)


@contextlib.contextmanager
def torch_only() -> Iterator[None]:
    """Within this, the torch code does all the work, as it does on a GPU."""
    token = _ALLOWED.set(False)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def array(tensor: Tensor, dtype: type = np.float64) -> np.ndarray:
    """The numbers of ``tensor`` as a contiguous array, which is a view if it can be."""
    return np.ascontiguousarray(
        (tensor.detach() if tensor.requires_grad else tensor).numpy(), dtype
    )


def aligned(*shape: int, zeros: bool = False) -> np.ndarray:
    """Empty floats, or ``zeros``, that start on a cache line, so that no vector straddles two."""
    spare = (np.zeros if zeros else np.empty)(math.prod(shape) + LANES)
    start = -spare.ctypes.data // spare.itemsize % LANES
    return spare[start : len(spare) - LANES + start].reshape(shape)


def in_whole_vectors(count: int) -> int:
    """``count``, rounded up to a multiple of the lanes."""
    return count + -count % LANES


@functools.cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each has its own."""
    return ThreadPoolExecutor(count, "torchddc")


def in_parallel(work: Callable[[int, int], object], count: int, grain: int = 1) -> None:
    """Call ``work(begin, end)`` on pieces of ``range(count)``, on as many threads as torch uses.

    Pieces begin at multiples of ``grain``, which should be at least 0.1 ms of work.
    """
    grains = -(-count // grain)
    if grains <= 1 or (threads := min(torch.get_num_threads(), grains)) <= 1:
        work(0, count)
        return
    length = grain * -(-grains // (PIECES * threads))
    waiting = iter(range(0, count, length))

    def take_pieces() -> None:
        for begin in waiting:
            work(begin, min(count, begin + length))

    pool = _helpers(torch.get_num_threads() - 1, os.getpid())
    others = [pool.submit(take_pieces) for _ in range(threads - 1)]
    try:
        take_pieces()
    finally:
        list(waiting)  # after an interruption, nobody begins another piece
        wait(others)
    for other in others:
        other.result()

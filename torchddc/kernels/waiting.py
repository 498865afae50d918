"""Time spent waiting for a compiler, which is no part of any estimator's time.

This file loads no compiler.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator


class _Waited(threading.local):
    """The seconds for which each thread has waited."""

    seconds = 0.0


_WAITED = _Waited()
_ANNOUNCED: set[str] = set()


def work_clock() -> float:
    """Seconds on a clock that stands still while this thread loads a compiler, or compiles."""
    return time.perf_counter() - _WAITED.seconds


def set_clock_back(reading: float) -> None:
    """Count all the time since ``work_clock`` gave this ``reading`` as waiting."""
    _WAITED.seconds = time.perf_counter() - reading


@contextlib.contextmanager
def clock_stopped() -> Iterator[None]:
    """Within this, ``work_clock`` does not advance."""
    reading = work_clock()
    try:
        yield
    finally:
        set_clock_back(reading)


def announce(news: str) -> None:
    """Tell a terminal why it is waiting, once in a process. Logs and pipes are told nothing."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no stream, or a closed one
        if news not in _ANNOUNCED and sys.stderr.isatty():
            _ANNOUNCED.add(news)
            print(f"torchddc: {news}", file=sys.stderr, flush=True)

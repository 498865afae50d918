"""Signs of life from long work: a bar on a terminal, and elsewhere one line if it is very long."""

import contextlib
import multiprocessing
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from torchddc.kernels.waiting import work_clock

# Work shows a bar once it has taken so long.
QUIET_SECONDS = 5.0
# Logs and notebooks are told of work that has so long to go.
LONG_SECONDS = 300.0
FEWER_DRAWS = "For less, pass fewer draws, or draws=0 for no bands; or fewer rows of covariates."

_HIDDEN = ContextVar("progress is hidden", default=False)


@contextlib.contextmanager
def progress_hidden(hidden: bool = True) -> Iterator[None]:
    """Within this, if ``hidden``, work shows its progress only where that is asked for."""
    token = _HIDDEN.set(hidden or _HIDDEN.get())
    try:
        yield
    finally:
        _HIDDEN.reset(token)


def is_progress_hidden() -> bool:
    """Whether this is within ``progress_hidden``."""
    return _HIDDEN.get()


def _new_bar(**options: Any) -> Any:
    """A bar of tqdm. Its lock would settle how ``multiprocessing`` starts, which is undone."""
    import tqdm

    unsettled = multiprocessing.get_start_method(allow_none=True) is None
    bar = tqdm.tqdm(**options, leave=False)
    if unsettled:
        multiprocessing.set_start_method(None, force=True)
    return bar


def _in_words(seconds: float) -> str:
    if seconds < 2 * 3600:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours"


class Progress:
    """The progress through ``total`` like pieces of work. Use it in a ``with`` statement.

    Args:
        total: Their number.
        unit: What one is called, such as ``"draw"``.
        remedy: How to make the work shorter, as a sentence.
        shown: Whether to show a bar. By default, for long work on a terminal.
    """

    def __init__(self, total: int, unit: str, remedy: str = "", shown: bool | None = None) -> None:
        self._total = total
        self._unit = unit
        self._remedy = remedy
        self._wanted = False if shown is None and _HIDDEN.get() else shown
        self._began = work_clock()
        self._done = 0
        self._bar: Any = None
        self._has_forecast = False

    def advance(self, count: int) -> None:
        """Learn that ``count`` more pieces are done."""
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elapsed = work_clock() - self._began
        too_early = self._wanted is None and elapsed < QUIET_SECONDS
        finished = self._done >= self._total
        if self._wanted is False or too_early or finished or sys.stderr is None:
            return
        left = elapsed * (self._total - self._done) / self._done
        if left > LONG_SECONDS and not self._has_forecast:
            self._has_forecast = True
            forecast = (
                f"torchddc: {self._done:,} of {self._total:,} {self._unit}s took {elapsed:.0f} s, "
                f"so the rest will take about {_in_words(left)}. {self._remedy}"
            )
            if self._bar is not None:
                self._bar.clear()
            print(forecast.rstrip(), file=sys.stderr, flush=True)
        if self._bar is None and (self._wanted or sys.stderr.isatty()):
            self._bar = _new_bar(total=self._total, initial=self._done, unit=self._unit)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

"""The command as a process: the signals that stop it, and the pipes that it writes to."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any, TextIO

from torchddc.numerics.signals import from_signal_handler


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived, as it does when a scheduler ends a job."""


def interrupt_on_sigterm() -> None:
    """Stop on SIGTERM as on Ctrl-C, unless something else handles that signal."""

    def stop(*_: Any) -> None:
        raise Terminated

    if (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    ):
        signal.signal(signal.SIGTERM, stop)


def from_scheduler(error: BaseException | None) -> bool:
    """Whether a signal handler raised this error or its cause, as submitit's does at a time-out."""
    while error is not None:
        # From another process only the class arrives. Its subclass is a job's own failure.
        if from_signal_handler(error) or type(error).__name__ == "UncompletedJobError":
            return True
        error = error.__cause__
    return False


class _Pipe:
    """A stream whose reader may leave, as ``head`` does. The work goes on, and writes its files."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def _try(self, action: Callable[..., Any], *arguments: str) -> Any:
        try:
            return action(*arguments)
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())
            return action(*arguments)

    def write(self, text: str) -> int:
        return self._try(self.stream.write, text)

    def flush(self) -> None:
        self._try(self.stream.flush)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


def tidy_output() -> None:
    """Outlive a closed pipe, and hide matplotlib's notices about its font cache."""
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is not None and not isinstance(stream, _Pipe):
            setattr(sys, name, _Pipe(stream))
    logging.getLogger("matplotlib").setLevel(logging.ERROR)

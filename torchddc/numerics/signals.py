"""Tell an error that a signal handler raised from an error of the code that it interrupted.

A scheduler's handler may raise a RuntimeError at a time-out, on whatever line is running. An
``except`` clause that carries on after such a class starts with ``raise_if_signal``.
"""

import inspect
import itertools
import traceback


def from_signal_handler(error: BaseException) -> bool:
    """Whether a signal handler raised this, whatever its class.

    Python calls a handler from the frame that it interrupts, and passes it that frame.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for caller, called in itertools.pairwise(frames):
        names, rest, _, values = inspect.getargvalues(called)
        arguments = [values.get(name) for name in names]
        if rest is not None and isinstance(values.get(rest), tuple):
            arguments += values[rest]
        if any(argument is caller for argument in arguments):
            return True
    return False


def raise_if_signal(error: BaseException) -> None:
    """Raise ``error`` again if a signal handler raised it."""
    if from_signal_handler(error):
        raise error

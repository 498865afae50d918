"""Faster imports."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause garbage collection: importing torch and pandas makes many objects and no garbage."""
    if not gc.isenabled():  # by the user's choice, or by another thread that will resume it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()

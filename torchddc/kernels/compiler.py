"""How kernels are compiled.

Compiled code is kept beside the source, or in the user's cache folder if the installation is
read-only. Where neither can be written, each process compiles for itself.

``lean`` and ``cache`` rest on private parts of Numba. Kernels work without either, so both are
imported only where they are used.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from torchddc.kernels.failure import CompilerError
from torchddc.kernels.waiting import announce, clock_stopped

# Code on ``lanes`` cannot run as plain Python, which NUMBA_DISABLE_JIT asks for.
ENABLED = not numba.config.DISABLE_JIT
# Whether to compile with Numba's documented options alone. It is set before any kernel is defined.
plain = False

# Division by zero gives infinity or NaN. Products and sums may be fused, and nothing is reordered.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# The files that have no bearing on the compiled code.
_NOT_COMPILED = ("cache", "failure", "waiting")


@functools.cache
def _digest(path: Path) -> str:
    """A hash of a file and of the files of kernels that it imports.

    With this in its name on disk, a kernel is compiled again when it has changed, or something that
    it calls.
    """
    text = path.read_text("utf-8")
    imports = re.findall(r"^ *from torchddc\.kernels(?:\.(\w+)| import (.+))", text, re.MULTILINE)
    names = [name for groups in imports for name in "".join(groups).split(", ")]
    folder = Path(__file__).parent
    others = [_digest(folder / f"{name}.py") for name in names if name not in _NOT_COMPILED]
    return hashlib.sha256("".join([text, *others]).encode()).hexdigest()[:8]


def _options(called_by_python: bool, limited: bool) -> dict[str, Any]:
    if plain:
        return _ARITHMETIC
    from torchddc.kernels import lean

    return _ARITHMETIC | lean.options(called_by_python, limited)


def _keep_on_disk(dispatcher: Any) -> None:
    """Give a kernel a cache, unless no folder can be written or Numba's cache has changed."""
    try:
        from torchddc.kernels.cache import CheckedCache

        dispatcher._cache = CheckedCache(dispatcher.py_func)
    except (AttributeError, ImportError, OSError, RuntimeError, TypeError):
        pass


class _Announcer(event.Listener):
    """Hears of a compilation, and not of code that is loaded from disk."""

    def on_start(self, _: Any) -> None:
        announce("compiling loops for this processor. That takes some seconds, and is not timed.")

    def on_end(self, _: Any) -> None:
        pass


def _watch_compiling(dispatcher: Any, name: str) -> None:
    """Stop the clock while a kernel is compiled or loaded, and give any failure one class.

    Numba calls ``compile`` only for types that are new to the process, so other calls pay nothing.
    """
    compile_for = dispatcher.compile

    def watched(signature: Any) -> Any:
        try:
            with clock_stopped(), event.install_listener("numba:compile", _Announcer()):
                return compile_for(signature)
        except Exception as error:
            raise CompilerError(
                f"Numba {numba.__version__} could not compile the loop {name!r}. Install another "
                "release of Numba, or set NUMBA_DISABLE_JIT=1 to do without it."
            ) from error

    dispatcher.compile = watched


def kernel(function: Callable[..., Any], limited: bool = False) -> Any:
    """Compile a function that Python calls. It releases the interpreter's lock."""
    with clock_stopped():
        function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
        if plain:
            function.__qualname__ += "_plain"
        dispatcher = numba.njit(function, nogil=True, **_options(True, limited))
        if ENABLED:
            _keep_on_disk(dispatcher)
            _watch_compiling(dispatcher, function.__name__)
    return dispatcher


def routine(function: Callable[..., Any], limited: bool = False) -> Any:
    """Compile a function that only kernels call."""
    with clock_stopped():
        return numba.njit(function, **_options(False, limited))


def inner(function: Callable[..., Any]) -> Any:
    """A ``routine`` that compiles in half the time. It can make no array, and its loops are
    neither unrolled nor vectorised, which code on ``lanes`` does not need.
    """
    return routine(function, limited=True)


def in_place(function: Callable[..., Any]) -> Any:
    """A ``kernel`` with the limits of ``inner``."""
    return kernel(function, limited=True)

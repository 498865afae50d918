"""Compiled code on disk, in files that can be lost, damaged or shared without harm.

Numba's own cache numbers its files and lists them in an index, and trusts both. Here there is no
index. A file's name is a hash of all that its code depends on, the processor included, and the file
begins with a checksum. Whatever cannot be read is compiled again, and whatever cannot be written is
done without. Numba still chooses the folder.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from torchddc.kernels.waiting import announce

CHECKSUM_BYTES = 32
# What a change in Numba's private classes raises.
CHANGED_INTERNALS = (AttributeError, ImportError, LookupError, TypeError, ValueError)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one file's code is never taken for another's."""
    return hashlib.sha256(path.name.encode() + payload).digest()


class _CheckedFiles:
    """One kernel's files. A ``key`` is Numba's: the arguments' types and the processor."""

    def __init__(self, folder: str, stem: str) -> None:
        self._folder = Path(folder)
        self._stem = stem

    def _path(self, key: Any) -> Path:
        identity = repr((key, numba.__version__, llvmlite.__version__))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{digest}.nbc"

    def load(self, key: Any) -> Any:
        """The saved code, or None if it fails its checksum. A missing file raises."""
        path = self._path(key)
        content = path.read_bytes()
        payload = content[CHECKSUM_BYTES:]
        if content[:CHECKSUM_BYTES] != _checksum(path, payload):
            return None
        return pickle.loads(payload)

    def save(self, key: Any, code: Any) -> None:
        """Replace the file at one stroke, since other processes may be reading it."""
        path = self._path(key)
        payload = dumps(code)
        temporary = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            temporary.write_bytes(_checksum(path, payload) + payload)
            os.replace(temporary, path)
        finally:
            with contextlib.suppress(OSError):
                temporary.unlink()


class CheckedCache(FunctionCache):
    """Numba's cache of one function, kept in ``_CheckedFiles``."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if not hasattr(self, "_cache_file"):
            raise AttributeError("This Numba would read its own files, which have no checksum.")
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base)

    def load_overload(self, *arguments: Any) -> Any:
        """The compiled function, or None if it must be compiled."""
        try:
            return super().load_overload(*arguments)
        except (OSError, pickle.PickleError, *CHANGED_INTERNALS):
            return None

    def save_overload(self, *arguments: Any) -> None:
        """Keep the compiled function, if that is possible."""
        try:
            super().save_overload(*arguments)
        except OSError as error:
            announce(
                f"compiled code cannot be kept in {self.cache_path} ({error.strerror}), so each "
                "run compiles again. Free some space, or set NUMBA_CACHE_DIR to another folder."
            )
        except (pickle.PickleError, *CHANGED_INTERNALS):
            pass

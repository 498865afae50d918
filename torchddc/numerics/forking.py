"""Let a process fork after torch has worked on several threads.

On Linux, torch's threads are those of GNU OpenMP. A forked child inherits its record of them but
not the threads, and waits for them for ever at its first large operation.
"""

import ctypes
import functools
import os
import sys

import torch

OMP_PAUSE_SOFT = 1


@functools.cache
def _gnu_openmp() -> list[ctypes.CDLL]:
    """The copies of GNU OpenMP that torch has loaded."""
    try:
        with open("/proc/self/maps", encoding="utf-8", errors="replace") as maps:
            paths = {line.split(maxsplit=5)[-1].strip() for line in maps if "libgomp" in line}
        return [ctypes.CDLL(path, os.RTLD_NOLOAD) for path in sorted(paths)]
    except OSError:
        return []


def _can_rest(library: ctypes.CDLL) -> bool:
    return hasattr(library, "omp_pause_resource_all")


def _before_fork() -> None:
    """End the idle threads. Parent and child each start their own when they next need them."""
    for library in filter(_can_rest, _gnu_openmp()):
        library.omp_pause_resource_all(OMP_PAUSE_SOFT)


def _in_child() -> None:
    """Where OpenMP is too old to end its threads, the child does without any."""
    if not all(map(_can_rest, _gnu_openmp())):
        torch.set_num_threads(1)


def make_forking_safe() -> None:
    """Have every later fork of this process do the above."""
    if sys.platform == "linux":
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)

"""Memory budgets, and work in chunks that fit them."""

import functools
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch

from torchddc.errors import SizeError
from torchddc.numerics import cgroups
from torchddc.numerics.progress import Progress

T = TypeVar("T")

# A larger chunk is no faster on a CPU, since it does not fit in the caches.
CPU_CHUNK_BYTES = 300e6
# Most failed allocations are plain RuntimeErrors: from CUDA itself, from cuBLAS and cuSOLVER, from
# torch's allocator on Linux and on Windows, and from C++.
FAILED_ALLOCATION = re.compile(
    "out of memory|_STATUS_ALLOC_FAILED|can't allocate|not enough memory|bad.alloc"
)


@functools.cache
def reuse_freed_memory() -> None:
    """Have the C library keep the memory of freed arrays for the next ones.

    glibc hands freed memory back to the system once there is twice as much as the largest block,
    under 32 MiB, that it has ever freed. New pages take longer than a pass over them does, so this
    frees one such block, which is never touched. Other allocators are not affected.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


@functools.cache
def _host_memory() -> float:
    """The machine's memory, or the part of it that this job was given."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # as on Windows
        import psutil  # slow to import, and not needed on other systems

        total = psutil.virtual_memory().total
    return min(total, cgroups.memory_limit())


def _address_space() -> float:
    """What is left of the address space that ``ulimit -v`` allows."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    import psutil

    return max(0, limit - psutil.Process().memory_info().vms)


def capacity(device: torch.device) -> float:
    """The bytes of memory that this process may use on ``device``. On a GPU, those still free."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min(_host_memory(), _address_space())


def require(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Refuse work of ``size`` bytes that cannot fit on ``device``."""
    if size > 1e8 and size > (room := capacity(device)):
        raise SizeError(
            f"{what} needs at least {size / 1e9:,.1f} GB, and {device} has "
            f"{room / 1e9:,.1f} GB. {remedy}"
        )


def chunk_length(member_bytes: float, device: torch.device, budget: float | None = None) -> int:
    """How many members of ``member_bytes`` each to work on at once."""
    if budget is None:
        budget = min(capacity(device) / 4, math.inf if device.type == "cuda" else CPU_CHUNK_BYTES)
    return max(1, int(budget // member_bytes))


class FailedAllocation(SizeError, RuntimeError):
    """Work that no guard refused ran out of memory. Like torch's error, it is a RuntimeError."""


def out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed, so that less work at once might succeed."""
    if isinstance(error, SizeError):
        return isinstance(error, FailedAllocation)
    if isinstance(error, torch.cuda.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(FAILED_ALLOCATION.search(str(error)))


def in_chunks(
    work: Callable[[int, int], T], count: int, length: int, unit: str = "member", remedy: str = ""
) -> Iterator[T]:
    """Yield ``work(begin, end)`` over ``range(count)``, halving chunks that run out of memory.

    Long work shows its ``Progress``, with this ``unit`` and ``remedy``.
    """
    with Progress(count, unit, remedy) as progress:
        for done, result in _in_halving_chunks(work, count, length):
            progress.advance(done)
            yield result


def _in_halving_chunks(
    work: Callable[[int, int], T], count: int, length: int
) -> Iterator[tuple[int, T]]:
    """Yield the length and the result of each chunk."""
    length = -(-count // -(-count // length))  # as many chunks, but of even lengths
    begin = 0
    while begin < count:
        end = min(count, begin + length)
        try:
            result = work(begin, end)
        except (RuntimeError, MemoryError) as error:
            if not out_of_memory(error):
                raise
            if end - begin == 1:
                raise SizeError(
                    "One member of the batch does not fit in memory. Use a smaller model or "
                    "sample, sparse or Kronecker transitions, or a device with more memory."
                ) from error
            length = (end - begin) // 2
        else:
            yield end - begin, result
            begin = end
            continue
        # Past the except clause, the failed chunk's arrays are freed. cuBLAS and cuSOLVER allocate
        # outside torch's cache, so the cache is handed back to the driver.
        torch.cuda.empty_cache()

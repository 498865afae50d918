"""Chunks that are bounded in time, so that a job that is stopped loses little work."""

import math
from collections.abc import Callable, Iterator

from torchddc.kernels.waiting import work_clock
from torchddc.numerics.memory import in_chunks

CHUNK_SECONDS = 180.0
# A chunk has at most this many times the replications of the chunk that was last timed.
GROWTH = 64
# Before anything is timed, a chunk has at most FIRST_LENGTH replications, and FIRST_SIZE states
# and records in all.
FIRST_LENGTH, FIRST_SIZE = 8, 100_000

clock = work_clock


class Pace:
    """How many replications one estimator can fit in ``CHUNK_SECONDS``.

    Time is taken as proportional to the number of replications. Part of it is in fact a fixed
    cost, so a longer chunk takes less than predicted, and chunks approach the limit from below.

    Args:
        size: The states and records that the fits of one replication work on.
    """

    def __init__(self, size: int) -> None:
        self.length = max(1, min(FIRST_LENGTH, FIRST_SIZE // size))

    def record(self, count: int, seconds: float) -> None:
        """Learn that ``count`` replications took ``seconds``."""
        # Rounded up, or a fixed cost of half the limit would keep every chunk at one replication.
        affordable = math.ceil(count * CHUNK_SECONDS / max(seconds, 1e-6))
        self.length = min(affordable, max(self.length, GROWTH * count))


def in_paced_chunks(
    work: Callable[[range], object], numbers: range, longest: int, wanted: Callable[[], int]
) -> Iterator[int]:
    """Do ``work`` on consecutive chunks of ``numbers``, and yield the length of each.

    A chunk is no longer than ``wanted()`` is at its start, nor than ``longest``, which is lowered
    for all later chunks when memory runs out.
    """

    def part(begin: int, end: int) -> int:
        work(numbers[begin:end])
        return end - begin

    while numbers:
        chunks = math.ceil(len(numbers) / min(longest, wanted()))
        length = math.ceil(len(numbers) / chunks)
        done = next(iter(in_chunks(part, length, length)))
        if done < length:
            longest = done
        numbers = numbers[done:]
        yield done

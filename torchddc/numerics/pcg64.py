"""NumPy's uniform draws, bit for bit, for many streams at once on any device.

PCG64 moves a 128-bit state by s -> a s + c (mod 2^128), and scrambles each state into one draw.
After k moves the state is s + (1 + a + ... + a^(k-1)) d, where d = (a - 1) s + c is the first
move's stride. That sum is the same for every stream, so all states of all streams are one outer
product. Cut into 16-bit and 32-bit pieces it is a matrix product of whole numbers below 2^52, which
float64 gives exactly in any order of summation.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
MASK = 2**128 - 1
# A longer run of draws is cut into segments, which are then worked on like separate streams.
SEGMENT = 2**14
# The draws worked on at once. Each needs about 100 bytes on the device.
BLOCK = 2**23


def _hashed(words: np.ndarray, first: int, factor: int, position: int) -> np.ndarray:
    """The hash of 32-bit words that ``SeedSequence`` applies at its ``position``-th use."""
    constant = first * pow(factor, position, 2**32) % 2**32
    words = (words ^ np.uint32(constant)) * np.uint32(constant * factor % 2**32)
    return words ^ (words >> np.uint32(16))


def _seed_words(seed: int, job: int, numbers: range) -> np.ndarray:
    """``SeedSequence(seed, spawn_key=(job, n)).generate_state(4, uint64)`` for each number n.

    The number is the last word to be mixed in, so NumPy does all that comes before it, once.
    """
    if max(numbers[0], numbers[-1]) >= 2**32:
        each = (np.random.SeedSequence(seed, spawn_key=(job, n)) for n in numbers)
        return np.stack([sequence.generate_state(4, np.uint64) for sequence in each])
    last = np.arange(numbers.start, numbers.stop, numbers.step).astype(np.uint32)
    hashes_so_far = 4 * (max(4, math.ceil(int(seed).bit_length() / 32)) + 1)
    pool = []
    for i, word in enumerate(np.random.SeedSequence(seed, spawn_key=(job,)).pool):
        hashed = _hashed(last, 0x43B0D7E5, 0x931E8875, hashes_so_far + i)
        mixed = np.uint32(0xCA01F9DD * int(word) % 2**32) - np.uint32(0x4973F715) * hashed
        pool.append(mixed ^ (mixed >> np.uint32(16)))
    words = [_hashed(pool[i % 4], 0x8B51F9DD, 0x58F38DED, i) for i in range(8)]
    return np.stack(words, 1).astype("<u4").view("<u8")


def stream_starts(seed: int, job: int, numbers: range) -> tuple[np.ndarray, np.ndarray]:
    """The states and increments [n] of ``draws.generator(seed, job, n)``, as Python's integers."""
    words = _seed_words(seed, job, numbers).astype(object).T
    increment = (words[2] << 65 | words[3] << 1 | 1) & MASK
    return ((increment + (words[0] << 64 | words[1])) * MULTIPLIER + increment) & MASK, increment


def _jump(moves: int) -> tuple[int, int]:
    """a^moves and 1 + a + ... + a^(moves - 1), modulo 2^128."""
    power = pow(MULTIPLIER, int(moves), (MULTIPLIER - 1) << 128)
    return power & MASK, (power - 1) // (MULTIPLIER - 1)


def _pieces(numbers: np.ndarray, dtype: str) -> np.ndarray:
    """Python's 128-bit integers [n] as floats [n, pieces], the lowest piece first."""
    raw = b"".join([number.to_bytes(16, "little") for number in numbers])
    return np.frombuffer(raw, dtype).reshape(len(numbers), -1).astype(np.float64)


@functools.cache
def _sums() -> np.ndarray:
    """[9, SEGMENT]: the 16-bit pieces of 1 + a + ... + a^k in column k, above a row of ones."""
    sums = [1]
    while len(sums) < SEGMENT:
        sums.append((sums[-1] * MULTIPLIER + 1) & MASK)
    return np.vstack([_pieces(np.array(sums, object), "<u2").T, np.ones(SEGMENT)])


def _factors(state: np.ndarray, stride: np.ndarray) -> np.ndarray:
    """[n, 4, 9]: the 32-bit words of stride * 2^(16 j) in column j < 8, then of the state."""
    pieces = np.pad(_pieces(stride, "<u2"), ((0, 0), (7, 0)))
    pairs = pieces[:, :-1] + 2.0**16 * pieces[:, 1:]
    shifted = pairs[:, 7 + 2 * np.arange(4)[:, None] - np.arange(8)]
    return np.concatenate([shifted, _pieces(state, "<u4")[..., None]], 2)


def _scrambled(words: Tensor) -> Tensor:
    """The 53 bits of each draw, from its state's four 32-bit words before their carries.

    The integers are signed and wrap around, so a right shift is followed by a mask.
    """
    first, second, third, fourth = words.unbind(1)
    second = (first >> 32).add_(second)
    low = (second << 32).bitwise_or_(first & (2**32 - 1))
    high = (second >> 32).add_(third).add_(fourth << 32)
    turn = (high >> 58).bitwise_and_(63)
    bits = low.bitwise_xor_(high)
    # Rotating right by one place more than PCG64 does keeps both shifts below 64.
    rotated = ((bits >> 1).bitwise_and_(2**63 - 1) >> turn).bitwise_or_(bits << (63 - turn))
    return (rotated >> 10).bitwise_and_(2**53 - 1)


class Uniforms:
    """The streams of ``draws.generator(seed, job, n)`` for each n in ``numbers``.

    The host keeps two integers for each stream, and ``device`` does the work for each draw.
    """

    def __init__(self, seed: int, job: int, numbers: range, device: torch.device) -> None:
        self._state, increment = stream_starts(seed, job, numbers)
        self._stride = (self._state * (MULTIPLIER - 1) + increment) & MASK
        self._device = device
        self.drawn = 0

    def rows(self, rows: int, width: int) -> Tensor:
        """The next ``rows`` of ``width`` draws of every stream, as [rows, streams, width]."""
        return self.draw(rows * width).unflatten(1, (-1, width)).transpose(0, 1)

    def draw(self, count: int) -> Tensor:
        """The next ``count`` draws of every stream, as [streams, count]."""
        segments = math.ceil(count / SEGMENT)
        length = math.ceil(count / segments)
        jumps = [_jump(self.drawn + length * segment) for segment in range(segments)]
        power, total = np.array(jumps, object).T
        state = ((self._state[:, None] + self._stride[:, None] * total) & MASK).ravel()
        stride = ((self._stride[:, None] * power) & MASK).ravel()
        factors = torch.from_numpy(_factors(state, stride)).to(self._device)
        sums = torch.from_numpy(_sums()[:, :length].copy()).to(self._device)
        bits, rows = sums.new_empty(len(state), length), max(1, BLOCK // length)
        for begin in range(0, len(state), rows):
            block = slice(begin, begin + rows)
            bits[block].copy_(_scrambled((factors[block] @ sums).long()))
        self.drawn += int(count)
        return bits.mul_(2.0**-53).view(len(self._state), -1)[:, :count]


class CompiledUniforms:
    """The same streams on the CPU, by a compiled loop."""

    def __init__(self, seed: int, job: int, numbers: range) -> None:
        halves = [(own >> 64, own & (2**64 - 1)) for own in stream_starts(seed, job, numbers)]
        self._streams = np.stack([*halves[0], *halves[1]], 1).astype(np.uint64)
        self.drawn = 0

    def rows(self, rows: int, width: int) -> Tensor:
        """The next ``rows`` of ``width`` draws of every stream, as [rows, streams, width]."""
        return self.later(rows, width).whole.view(rows, len(self._streams), width)

    def later(self, rows: int, width: int) -> "Deferred":
        """The same, to be computed when they are needed."""
        self.drawn += int(rows * width)
        return Deferred(self._streams, self.drawn - int(rows * width), int(rows), int(width))


class Deferred:
    """Draws [rows, streams width, 1] that follow the first ``skipped`` of each of the ``streams``.

    A part that is used as soon as it is computed never leaves the processor's cache.
    """

    def __init__(self, streams: np.ndarray, skipped: int, rows: int, width: int) -> None:
        self._streams, self._skipped, self.width = streams, skipped, width
        self.shape = rows, len(streams) * width, 1

    def part(self, rows: range, begin: int, end: int) -> np.ndarray:
        """Some ``rows`` of the columns from ``begin`` to ``end``, those of whole streams."""
        from torchddc.kernels.uniforms import fill

        streams = self._streams[begin // self.width : end // self.width]
        out = np.empty((len(rows), len(streams), self.width))
        fill(streams, _jump_words(self._skipped + rows.start * self.width), out)
        return out.reshape(len(rows), end - begin)

    @functools.cached_property
    def whole(self) -> Tensor:
        """All of the draws."""
        return torch.from_numpy(self.part(range(self.shape[0]), 0, self.shape[1])).unsqueeze(2)

    def __getitem__(self, row: int) -> Tensor:
        return self.whole[row]


@functools.lru_cache(256)
def _jump_words(moves: int) -> np.ndarray:
    return np.array([word for own in _jump(moves) for word in divmod(own & MASK, 2**64)], np.uint64)

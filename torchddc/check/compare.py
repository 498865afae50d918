"""Run one case on a device and on the CPU, and measure how far they differ."""

import math
import traceback
import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchddc.check.cases import Case, Work
from torchddc.kernels.waiting import work_clock
from torchddc.numerics.memory import in_chunks
from torchddc.numerics.tensors import CPU


@dataclass
class Comparison:
    """What became of a case. The ``verdict`` is "agrees", "DIFFERS" or "FAILED".

    ``differences`` has the largest for each result, relative to 1 + the size of the CPU's number.
    ``at_once`` is the largest batch that fitted in the device's memory.
    """

    verdict: str
    tolerance: float
    members: int
    cpu_members: int
    at_once: int = 0
    seconds: float | None = None
    cpu_seconds: float | None = None
    speed_up: float | None = None
    differences: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def difference(found: Tensor, expected: Tensor) -> float:
    """The largest relative difference. NaN agrees with NaN alone."""
    if found.shape != expected.shape:
        return math.inf
    found, expected = found.double(), expected.double()
    same = (found == expected) | (found.isnan() & expected.isnan())
    gaps = ((found - expected).abs() / (1 + expected.abs())).nan_to_num(math.inf, math.inf)
    return float(gaps.masked_fill(same, 0).max())


def _timed(work: Work, shifts: Tensor) -> tuple[list[dict[str, Tensor]], float]:
    """The results of each chunk, on the CPU, and the seconds that they took to get there."""

    def chunk(begin: int, end: int) -> dict[str, Tensor]:
        return {name: result.cpu() for name, result in work(shifts[begin:end]).items()}

    began = work_clock()
    chunks = list(in_chunks(chunk, len(shifts), len(shifts)))
    return chunks, work_clock() - began


def _measure(case: Case, device: torch.device, outcome: Comparison) -> None:
    shifts = torch.linspace(0, 1, outcome.cpu_members, dtype=torch.float64)
    twin = torch.arange(outcome.members) % len(shifts)
    reference, work = case.prepare(CPU), case.prepare(device)
    reference(shifts[:1])
    expected, outcome.cpu_seconds = _timed(reference, shifts)
    if not all(bool(part["converged"].all()) for part in expected if "converged" in part):
        raise RuntimeError("The CPU did not converge, so there is nothing to compare with.")
    if device.type == "cuda":  # load libraries and compile, outside the timing
        _timed(work, shifts[twin].to(device))
    found, outcome.seconds = _timed(work, shifts[twin].to(device))
    outcome.speed_up = (outcome.cpu_seconds / len(shifts)) / (outcome.seconds / len(twin))
    for name, first in found[0].items():
        outcome.at_once = len(first)
        ours, theirs = (torch.cat([part[name] for part in parts]) for parts in (found, expected))
        outcome.differences[name] = difference(ours, theirs[twin])
    agrees = max(outcome.differences.values()) <= case.tolerance
    outcome.verdict = "agrees" if agrees else "DIFFERS"


def compare(case: Case, device: torch.device, most: int | None = None) -> Comparison:
    """Run ``case`` with at ``most`` so many members. An error is recorded, and not raised."""
    members = min(case.members, most or (2 * case.distinct if device == CPU else case.members))
    outcome = Comparison("FAILED", case.tolerance, members, min(case.distinct, members))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            _measure(case, device, outcome)
        except Exception:
            outcome.error = traceback.format_exc()
    outcome.warnings = sorted(
        {str(w.message) for w in caught if issubclass(w.category, UserWarning)}
    )
    return outcome

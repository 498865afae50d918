"""Run every solver and estimator on a device and on the CPU, and compare the results."""

import argparse
import dataclasses
import json
import math
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchddc.check.cases import cases
from torchddc.check.compare import Comparison, compare
from torchddc.errors import DDCError, OptionError, check_count, check_name
from torchddc.numerics import cards
from torchddc.numerics.memory import capacity
from torchddc.numerics.tensors import resolve_device
from torchddc.version import __version__

ROW = "{:<17} {:>8} {:>11} {:>8} {:>9}  {}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchddc-check",
        description=__doc__,
        epilog="The exit status is 0 if all agree, 1 if not, and 2 if the check could not start.",
    )
    add = parser.add_argument
    add("--device", default="auto", help="auto (the default), cpu, cuda or cuda:N")
    add("--report", default="torchddc-check.json", type=Path, help="by default %(default)s")
    add("--members", type=int, help="the largest batch; by default 70,000 on a GPU")
    add("--only", nargs="+", metavar="CASE", help=f"some of: {', '.join(cases())}")
    return parser


def _machine() -> dict[str, Any]:
    """What a fault might depend on. It names no host or user."""
    card = cards.installed_card()
    return {
        "torchddc": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "cuda": torch.version.cuda,
        "numpy": np.__version__,
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
        "first_card": None if card is None else card._asdict(),
    }


def _row(name: str, outcome: Comparison) -> str:
    if outcome.error is not None:
        cause = outcome.error.strip().splitlines()[-1]
        return ROW.format(name, f"{outcome.members:,}", "", "", "", f"FAILED: {cause}")
    row = ROW.format(
        name,
        f"{outcome.members:,}",
        f"{max(outcome.differences.values()):.1e}",
        f"{outcome.seconds:.2f}",
        f"{outcome.speed_up:.1f}",
        outcome.verdict,
    )
    notes = outcome.warnings.copy()
    if outcome.at_once < outcome.members:
        notes.append(f"Memory allowed only {outcome.at_once:,} members at once.")
    return "\n    ".join([row, *notes])


def _recorded(outcome: Comparison) -> dict[str, Any]:
    """JSON has no infinity, so that is spelt out."""
    gaps = {name: gap if math.isfinite(gap) else "inf" for name, gap in outcome.differences.items()}
    return dataclasses.asdict(outcome) | {"differences": gaps}


def _write(path: Path, report: dict[str, Any]) -> None:
    try:
        path.write_text(json.dumps(report, indent=1) + "\n", encoding="utf-8")
    except OSError as error:
        raise OptionError(
            f"Cannot write {path}: {error.strerror}. Give another --report."
        ) from None


def _check(given: argparse.Namespace) -> int:
    known = cases()
    for name in given.only or ():
        check_name("case", name, known)
    if given.members is not None:
        check_count("--members", given.members)
    report: dict[str, Any] = {"verdict": "unfinished", "machine": _machine(), "cases": {}}
    if given.device == "auto" and (obstacle := cards.obstacle()):
        _write(given.report, report | {"verdict": obstacle})
        raise OptionError(obstacle)
    device = resolve_device(given.device)
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    report["device"] = {"name": label, "memory": capacity(device)}
    _write(given.report, report)

    print(f"torchddc {__version__} with PyTorch {torch.__version__}: {label} against the CPU")
    if device.type == "cpu":
        print("No GPU is in use. This shows only that two batches agree on the CPU.")
    print(ROW.format("case", "members", "difference", "seconds", "speed-up", "").rstrip())
    chosen, wrong = list(dict.fromkeys(given.only or known)), []
    for name in chosen:
        outcome = compare(known[name], device, given.members)
        print(_row(name, outcome), flush=True)
        report["cases"][name] = _recorded(outcome)
        _write(given.report, report)  # so that a crash leaves what came before it
        if outcome.verdict != "agrees":
            wrong.append(name)
    report["verdict"] = (
        f"{len(wrong)} of {len(chosen)} cases differ or failed: {', '.join(wrong)}. Do not rely on "
        "this device's results."
        if wrong
        else f"{len(chosen)} of {len(chosen)} cases agree."
    )
    _write(given.report, report)
    print(f"{report['verdict']} The report is in {given.report}.")
    return 1 if wrong else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the check, and return its exit status."""
    try:
        return _check(_parser().parse_args(arguments))
    except DDCError as error:
        print(f"torchddc-check: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchddc-check: interrupted.", file=sys.stderr)
        return 130

"""What the experiments share: options as key=value, timing, and printing."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import torch
from omegaconf import OmegaConf

from torchddc.errors import unknown
from torchddc.numerics.tensors import resolve_device

ROOT = Path(__file__).resolve().parents[1]
# The environment of a process that computes on one thread.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def options(**defaults):
    """The defaults, overridden by key=value arguments. ``data`` defaults to $TORCHDDC_DATA, and
    ``reference`` to the folder of that name beside it.
    """
    defaults = {"device": "cpu", **defaults}
    given = OmegaConf.from_cli()
    for key in given:
        if key not in defaults:
            sys.exit(unknown("option", key, defaults))
    merged = OmegaConf.merge(defaults, given)
    if "data" in merged:
        merged.data = merged.data or os.environ.get("TORCHDDC_DATA")
        if not merged.data:
            sys.exit("Give data=FOLDER, the folder that holds rust/ and keane_wolpin/.")
        if "reference" in merged:
            merged.reference = merged.reference or str(Path(merged.data).parent / "reference")
    merged.device = str(resolve_device(merged.device))
    return merged


def timed(work, repeats=3):
    """The last result, the first call's seconds, and the median seconds of the calls after it."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = work()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return result, times[0], statistics.median(times[1:] or times)


def peak_gigabytes():
    """This process's largest resident memory so far."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this leaves out the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_process(module, function, *arguments, python=sys.executable, environment=None, release=None):
    """Call a function in a fresh process, whose memory and cold start are its own.

    It uses the torchddc of the checkout ``release``, if one is named.
    """
    call = f"m.{function}(*json.loads(sys.argv[1]))"
    script = f"import json, sys, {module} as m; print(json.dumps({call}))"
    if release:
        folder = Path(str(release)).expanduser().resolve()
        if not (folder / "torchddc" / "__init__.py").exists():
            sys.exit(f"{folder} is no checkout of torchddc. Make one with git worktree add.")
        first = f"import sys; sys.path.insert(0, {str(folder)!r}); import torchddc; del sys.path[0]"
        script = f"{first}; {script}"
    command = [python, "-c", script, json.dumps(arguments)]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | (environment or {}), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{module}.{function} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def peer(python, function, *arguments):
    """Time a peer under its own Python, or return None if none was named."""
    return in_process("experiments.peers", function, *arguments, python=python) if python else None


def show(title, rows, columns=None, digits=4):
    frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows, columns=columns)
    text = frame.to_string(index=False, float_format=lambda x: f"{x:.{digits}g}", na_rep="-")
    print(f"\n{title}\n{text}", flush=True)


def verdict(checks):
    """Print each target as met or missed, and exit with 1 if any was missed."""
    print()
    for name, met in checks.items():
        print("met   " if met else "MISSED", name)
    sys.exit(not all(checks.values()))


def coverage_rows(name, results):
    """For each estimator in a study: its parameters' least and most coverage, and largest bias."""
    rows = []
    for label, own in results.groupby("estimator", sort=False):
        z = (own["estimate"] - own["truth"]) / own["std_error"]
        covered = (z.abs() < 1.959964).groupby(own["parameter"]).mean()
        bias = z.groupby(own["parameter"]).mean().abs().max()
        rows.append([name, label, covered.min(), covered.max(), bias, z.isna().mean()])
        print(*rows[-1], file=sys.stderr, flush=True)
    return rows


def report_coverage(rows):
    """A fit that failed counts as one whose interval missed."""
    columns = ["model", "estimator", "least coverage", "most", "largest bias in s.e.", "failed"]
    show("Coverage of 95% intervals, over the parameters", rows, columns)
    verdict({f"{r[0]}, {r[1]}: 93% to 97%": r[2] >= 0.93 and r[3] <= 0.97 for r in rows})

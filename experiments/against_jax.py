"""Seven fits, each against a short JAX script that is written for that model alone.

python -m experiments.against_jax [only=NAME] [scale=1] [repeats=3] [prime=true]

It needs the extra ``benchmarks``. Each design runs in a fresh process on one thread, and both sides
go from one data frame and one start to estimates and standard errors. Times are CPU seconds.
``scale`` multiplies the number of agents.

JAX compiles in each process, and torchddc once for each installation. So with ``prime`` each design
is first fitted in a process of its own, which leaves torchddc's kernels on disk.
"""

import importlib
import importlib.util
import statistics
import sys
import time

import numpy as np
import pandas as pd

from experiments.common import ONE_THREAD, in_process, options, peak_gigabytes, show, verdict
from torchddc.errors import unknown

DESIGNS = [
    "retirement",
    "labour_supply",
    "land_use",
    "random_cost",
    "wage_equation",
    "job_search",
    "latent_regime",
]
ENVIRONMENT = ONE_THREAD | {
    "JAX_PLATFORMS": "cpu",
    "NPROC": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}
# The two sides must agree to within so many standard errors, or their times say nothing.
LARGEST_GAP = 0.1


def _design_and_frame(name, scale):
    design = importlib.import_module(f"experiments.jax_scripts.{name}")
    return design, design.simulate(max(1, round(scale * design.AGENTS)))


def _timed(fit, frame):
    """The CPU seconds that a fit takes, and its result."""
    begun = time.process_time()
    result = fit(frame)
    return time.process_time() - begun, result


def prime(name, scale):
    """Fit once, so that the kernels of this design are on disk."""
    design, frame = _design_and_frame(name, scale)
    design.by_torchddc(frame)


def measure(name, scale, repeats):
    """One design's row of the table."""
    design, frame = _design_and_frame(name, scale)
    our_first, (estimates, errors) = _timed(design.by_torchddc, frame)
    our_peak = peak_gigabytes()
    jax_first, (jax_estimates, jax_errors) = _timed(design.by_jax, frame)
    our_times = []
    jax_times = []
    for _ in range(repeats):
        our_times.append(_timed(design.by_torchddc, frame)[0])
        jax_times.append(_timed(design.by_jax, frame)[0])
    our_warm = statistics.median(our_times)
    jax_warm = statistics.median(jax_times)
    return {
        "design": name,
        "records": len(frame),
        "first": our_first,
        "JAX first": jax_first,
        "first ratio": our_first / jax_first,
        "warm": our_warm,
        "JAX warm": jax_warm,
        "warm ratio": our_warm / jax_warm,
        "GB": our_peak,
        "GB with JAX": peak_gigabytes(),
        "estimates' gap": float(np.max(np.abs(jax_estimates - estimates) / errors)),
        "errors' gap": float(np.max(np.abs(jax_errors - errors) / errors)),
    }


def main():
    given = options(only=None, scale=1.0, repeats=3, prime=True)
    if given.only and given.only not in DESIGNS:
        sys.exit(unknown("design", given.only, DESIGNS))
    if importlib.util.find_spec("jax") is None:
        sys.exit('This needs JAX: pip install --editable ".[benchmarks]".')
    module = "experiments.against_jax"
    rows = []
    for name in [given.only] if given.only else DESIGNS:
        if given.prime:
            in_process(module, "prime", name, given.scale, environment=ENVIRONMENT)
        arguments = (name, given.scale, given.repeats)
        rows.append(in_process(module, "measure", *arguments, environment=ENVIRONMENT))
        print(f"{name}: {rows[-1]['warm ratio']:.2f} times JAX's time", file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    show("CPU seconds, our time over JAX's, and gaps in standard errors", table, digits=3)
    print("GB is the process's peak after our first fit, with JAX imported but not yet used.")

    warm = statistics.geometric_mean(table["warm ratio"])
    worst = table["warm ratio"].max()
    faster = 1 / statistics.geometric_mean(table["first ratio"])
    gap = table[["estimates' gap", "errors' gap"]].to_numpy().max()
    verdict(
        {
            f"warm: {warm:.2f} times JAX's time in the geometric mean, at most 1": warm <= 1,
            f"warm: {worst:.2f} times in the worst design, at most 4": worst <= 4,
            f"first fit: {faster:.2f} times as fast in the geometric mean, at least 3": faster >= 3,
            f"results: {gap:.1e} standard errors apart, at most {LARGEST_GAP}": gap <= LARGEST_GAP,
        }
    )


if __name__ == "__main__":
    main()

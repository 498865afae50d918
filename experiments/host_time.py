"""The host's serial time and memory for each bus sample, when a device does the rest.

python -m experiments.host_time

It needs no GPU. The device is torch's ``meta``, whose tensors have shapes and no numbers, so all
the CPU time measured is the host's. Chunks have the length that an 80 GB card would choose.

Counted: seeding, drawing, and issuing the device's operations for the draws; and for each chunk,
making the rows of results, writing them to a store, and joining them.
Not counted: the device's own time, copies to it, and issuing the operations of the simulation and
the fits, whose number depends on the chunks and not on their length. Release 0.1.0 did the same
with results, so both rows share that figure.
"""

import tempfile
import time
from types import SimpleNamespace

import numpy as np
import torch

import torchddc as ddc
from experiments.common import in_process, options, peak_gigabytes, show, verdict
from torchddc.montecarlo.cell import cells_of
from torchddc.montecarlo.run import RECORD_BYTES
from torchddc.montecarlo.store import Store
from torchddc.numerics.draws import SIMULATION, generator
from torchddc.numerics.streams import Streams

AGENTS, PERIODS = 50, 120
META = torch.device("meta")
# The rows of draws in a logit simulation: first states and types, moves, and choices.
ROWS = (2, PERIODS, PERIODS)


def on_the_host(count):
    """Release 0.1.0's way: NumPy draws everything, and it is copied to the device."""
    sources = [generator(0, SIMULATION, number) for number in range(count)]
    for rows in ROWS:
        torch.from_numpy(np.stack([s.random((rows, AGENTS)) for s in sources], -2)).to(META)


def on_the_device(count):
    streams = Streams(0, range(count), AGENTS, META)
    for rows in ROWS:
        streams.uniform(rows)


def keep_results(count):
    """What a study does on the host with a chunk's fits, here made of random numbers."""
    model, sizes = ddc.models.bus_engine(), [(AGENTS, PERIODS)]
    (cell,) = cells_of(
        model, None, None, None, None, sizes, covariance=None, seed=0, unobserved=None
    )
    whole = torch.zeros(count, 1, dtype=torch.long)
    values = torch.rand(5, count, 1, dtype=torch.float64)
    fit = SimpleNamespace(
        params=values[:2].permute(1, 2, 0),
        std_errors=values[2:4].permute(1, 2, 0),
        log_likelihood=values[4],
        converged=whole == 0,
        status=whole,
        iterations=whole,
        seconds=1.0,
    )
    with tempfile.TemporaryDirectory() as folder:
        store = Store(folder, {"label": "NFXP"})
        store.add(cell.fitted("NFXP", range(count), fit))
        store.results(range(count), [])


def measure(name, count):
    """The median CPU microseconds for each sample, and the growth of the peak memory in GB."""
    work, times = globals()[name], []
    work(2)
    before = peak_gigabytes()
    for _ in range(3):
        began = time.process_time()
        work(count)
        times.append(time.process_time() - began)
    return [1e6 * float(np.median(times)) / count, peak_gigabytes() - before]


def main():
    given = options(card_gigabytes=80)
    count = int(given.card_gigabytes * 1e9 / 4 // (RECORD_BYTES * AGENTS * PERIODS))
    host, device, results = (
        in_process("experiments.host_time", "measure", work.__name__, count)
        for work in (on_the_host, on_the_device, keep_results)
    )
    rows = [
        [name, draws[0], results[0], draws[0] + results[0], max(draws[1], results[1])]
        for name, draws in (("NumPy, as in 0.1.0", host), ("the device", device))
    ]
    show(
        f"The host's microseconds for each sample, and its memory, in chunks of {count:,}",
        rows,
        ["drawn by", "draws", "results", "total", "GB"],
        digits=3,
    )
    ratio = rows[0][3] / rows[1][3]
    verdict(
        {
            f"the host's time falls {ratio:.1f} times, and at least 5": ratio >= 5,
            "the host's memory grows by under 0.5 GB": rows[1][4] < 0.5,
        }
    )


if __name__ == "__main__":
    main()

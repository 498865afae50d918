"""A seed gives the samples that release 0.1.0 gave, on every device and in any chunks."""

import hashlib
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.conftest import stand_in_is_possible
from torchddc.numerics import pcg64, streams
from torchddc.numerics.draws import SIMULATION, generator

# What digest(name, [range(7)]) gives with release 0.1.0.
RELEASED = {
    "bus": "28ac5f8fdb7d5c77",
    "entry": "bed0d7589ca0bf8d",
    "types": "6cb456e0d3745d30",
    "normal": "16ae3ac21db07348",
    "normal types": "549710a4aa8da83d",
}


def normal_with_types():
    return ddc.models.work_or_study(horizon=5).replace(types=ddc.Types({"taste": (0.5, 2.0)}))


MODELS = {
    "bus": (ddc.models.bus_engine, 120),
    "entry": (ddc.models.entry_exit, 10),
    "types": (lambda: ddc.models.bus_engine(states=30, types={"RC": [4, 8]}), 40),
    "normal": (lambda: ddc.models.work_or_study(horizon=5), 4),
    "normal types": (normal_with_types, 5),
}


def digest(name, chunks):
    """Of every column. Real numbers count to single precision, since exp differs by machine."""
    build, periods = MODELS[name]
    model, found = build(), hashlib.sha256()
    for chunk in chunks:
        panel = ddc.simulate(
            model, model.defaults, agents=23, periods=periods, replications=chunk, seed=7
        )
        columns = [panel.state, panel.choice, *(v for _, v in sorted(panel.outcomes.items()))]
        found.update(torch.stack(columns, 1).float().nan_to_num(-1.0).cpu().numpy().tobytes())
    return found.hexdigest()[:16]


@pytest.mark.parametrize("name", MODELS)
def test_a_seed_gives_the_released_samples(name, monkeypatch):
    assert digest(name, [range(7)]) == RELEASED[name]
    monkeypatch.setattr(pcg64, "SEGMENT", 100)
    monkeypatch.setattr(pcg64, "BLOCK", 5000)
    monkeypatch.setattr(streams, "HOST_DRAWS", 800)
    monkeypatch.setattr(pcg64, "_sums", pcg64._sums.__wrapped__)
    assert digest(name, [range(1), range(1, 6), range(6, 7)]) == RELEASED[name]


@pytest.mark.parametrize("seed", [0, np.int64(12345), 2**32, 2**128 - 1, 2**128, 3**200])
@pytest.mark.parametrize(
    "numbers", [range(3), range(2**32 - 2, 2**32), range(2**32 - 1, 2**32 + 1), range(9, 0, -4)]
)
def test_the_devices_uniform_draws_are_numpys(seed, numbers, device):
    uniforms = pcg64.Uniforms(seed, SIMULATION, numbers, device)
    counts = [1, 100, pcg64.SEGMENT, 2 * pcg64.SEGMENT + 5, 7]
    drawn = torch.cat([uniforms.draw(count) for count in counts], 1).cpu().numpy()
    expected = [generator(seed, SIMULATION, n).random(sum(counts)) for n in numbers]
    assert np.array_equal(drawn, expected)


def test_uniform_and_normal_draws_share_one_stream(device):
    own = streams.Streams(3, range(2, 5), np.int64(4), device)
    drawn = [own.uniform(5), own.normal(2, 3), own.uniform(2)]
    for place, number in enumerate(range(2, 5)):
        source = generator(3, SIMULATION, number)
        expected = [source.random((5, 4)), source.standard_normal((2, 3, 4)), source.random((2, 4))]
        for ours, theirs in zip(drawn, expected, strict=True):
            assert np.array_equal(ours[..., 4 * place : 4 * place + 4, 0].cpu().numpy(), theirs)


@pytest.mark.real_device
def test_the_host_never_holds_a_devices_draws():
    meta = torch.device("meta")  # it has shapes and no numbers
    streams.Streams(0, range(2), 50, meta).uniform(120)
    tracemalloc.start()
    own = streams.Streams(0, range(2000), 50, meta)
    sizes = [own.uniform(1200).numel(), own.normal(100).numel()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sizes == [120_000_000, 10_000_000] and peak < 50e6


@pytest.mark.real_device
def test_the_stand_in_device_gives_the_same():
    if not stand_in_is_possible():
        pytest.skip("the stand-in device needs a later release of torch")
    selected = "(released_samples and not bus) or share_one_stream"
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    done = subprocess.run(
        [*command, "--device", "sim", "-k", selected], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:]

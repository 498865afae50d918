import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close

STORED = Path(__file__).parents[1] / "stored"


def fitted(model, **options):
    panel = ddc.simulate(model, model.defaults, agents=40, periods=30, **options)
    return ddc.estimate(
        model,
        panel,
        ddc.NFXP(transitions="frequencies"),
        start=model.defaults,
        covariance="cluster",
    )


@pytest.mark.parametrize(
    "make", [plain.small_bus, ddc.models.entry_exit, lambda: plain.small_bus(types={"RC": (2, 7)})]
)
def test_a_fit_comes_back_whole_with_its_model(tmp_path, make):
    fit = fitted(make(), replications=2)
    fit.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit")
    assert str(loaded) == str(fit) and loaded.to_frame().equals(fit.to_frame())
    assert set(loaded.covariances) == set(fit.covariances) and [
        p.name for p in tmp_path.iterdir()
    ] == ["fit"]
    before, after = (
        ddc.analysis.counterfactual(f.model, f[1], draws=8).baseline.shares.upper
        for f in (fit, loaded)
    )
    close(after, before)


def test_a_new_process_uses_a_fit_given_its_functions_again(tmp_path):
    model = plain.small_bus(free_increments=True)
    fit = ddc.estimate(
        model,
        ddc.simulate(model, model.defaults, agents=40, periods=30),
        ddc.NFXP(likelihood="full"),
    )
    fit.save(tmp_path / "fit.npz")
    script = """
import sys, torchddc as ddc
assert not {"hydra", "matplotlib"} & set(sys.modules)
from tests import plain
fit = ddc.load(sys.argv[1])
assert fit.model is None
model = plain.small_bus(free_increments=True)
print(float(ddc.analysis.counterfactual(model, fit, draws=0).baseline.welfare.estimate))
"""
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit.npz"], check=True, capture_output=True
    ).stdout
    close(
        float(printed), ddc.analysis.counterfactual(model, fit, draws=0).baseline.welfare.estimate
    )
    with pytest.raises(ddc.DDCError, match="Build it again"):
        ddc.analysis.counterfactual(None, fit)


def test_damaged_foreign_and_newer_files_get_clear_errors(tmp_path):
    content, path = (STORED / "fit_v1.npz").read_bytes(), tmp_path / "fit.npz"
    for length in range(0, len(content), 397):
        path.write_bytes(content[:length])
        with pytest.raises(ddc.errors.StorageError, match="truncated"):
            ddc.load(path)
    with np.load(STORED / "fit_v1.npz") as archive:
        arrays, header = dict(archive), json.loads(archive["header"].tobytes())
    hostile = {"mapping": {"model": {"class": "system", "arguments": {}}}}
    for changes, message in [
        ({"version": 5}, "Upgrade torchddc"),
        ({"format": "x"}, "not a torchddc fit"),
        ({"fit": hostile}, "damaged"),
    ]:
        np.savez(
            path,
            **arrays | {"header": np.frombuffer(json.dumps(header | changes).encode(), np.uint8)},
        )
        with pytest.raises(ddc.errors.StorageError, match=message):
            ddc.load(path)
    np.savez(path, **arrays | {"array_0": np.array([print], dtype=object)})
    with pytest.raises(ddc.errors.StorageError, match="damaged"):
        ddc.load(path)


def test_a_failed_write_keeps_the_earlier_file(tmp_path, monkeypatch):
    fit, path = ddc.load(STORED / "fit_v1.npz"), tmp_path / "fit.npz"
    fit.save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ddc.errors.StorageError, match="No space left"):
        fit.with_covariance("bhhh").save(path)
    assert str(ddc.load(path)) == str(fit) and len(list(tmp_path.iterdir())) == 1


def test_version_1_files_open():
    """Never rewrite the files in tests/stored: they stand for what users have saved."""
    fit, model = ddc.load(STORED / "fit_v1.npz"), plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=40, periods=30)
    fresh = ddc.estimate(fit.model, panel, ddc.NFXP(transitions="increments"))
    close(fit.params, fresh.params, 1e-6)
    close(fit.std_errors, fresh.std_errors, 1e-6)
    close(fit.transitions.probabilities, fresh.transitions.probabilities)
    close(ddc.log_likelihood(fit.model, fit.params, panel), fit.log_likelihood)
    with pytest.warns(ddc.errors.FirstStageWarning, match="too narrow"):
        ddc.analysis.counterfactual(fit.model, fit, draws=8)
    stored = ddc.montecarlo.read_store(STORED / "store_v1")
    close(
        stored["estimate"],
        ddc.monte_carlo(model, ddc.NFXP(), agents=40, periods=30, replications=4)["estimate"],
        1e-6,
    )
    assert ddc.montecarlo.summarise(stored)["replications"].tolist() == [4, 4]


@pytest.mark.parametrize("shocks", ["logit", "normal"])
def test_version_1_checkpoints_resume(tmp_path, capsys, shocks):
    model = plain.small_bus() if shocks == "logit" else ddc.models.work_or_study(horizon=4)
    panel = ddc.simulate(model, model.defaults, agents=300, periods=model.horizon or 30)
    path = shutil.copy(STORED / f"checkpoint_v1_{shocks}.npz", tmp_path)
    start = model.defaults * 1.5
    resumed = ddc.estimate(model, panel, start=start, checkpoint=path, progress=True)
    assert "iteration   2" in capsys.readouterr().err.splitlines()[0]
    fresh = ddc.estimate(model, panel, start=start)
    assert ((resumed.params - fresh.params).abs() < 0.1 * fresh.std_errors).all()


def test_version_2_files_open():
    """The file holds an ending, present bias, probit shocks, a first stage and sampling weights."""
    fit = ddc.load(STORED / "fit_v2.npz")
    model = fit.model
    assert (model.present_bias.factor, model.shocks, fit.weight_kind) == (
        0.8,
        ddc.Probit(),
        "sampling",
    )
    assert model.ended.tolist() == [False] * 5 + [True] and model.discount == {"0": 0.9, "1": 0.8}
    close(fit.params, [0.3326989, 1.0567782], 1e-6)
    band = ddc.analysis.counterfactual(model, fit, draws=64).baseline.welfare
    close(torch.stack([band.estimate, band.std_error]), [-1.574035, 0.4611556], 1e-6)

"""Every solver and estimator on a stand-in device that refuses to mix with the CPU, as CUDA does.

Registering that device changes torch for good, so it runs in a process of its own.
"""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.conftest import stand_in_is_possible
from tests.plain import close

ON_THE_STAND_IN = [
    "test_products_and_solves and batch1 and (renewals or kronecker)",
    "test_the_verbs_agree_with_the_dense_twin and krylov and sparse",
    "test_random_models_match_plain_policy_iteration",
    "test_every_optimiser_reaches_the_maximum_in_any_units and lbfgs",
    "test_every_combination_works and kronecker",
    "test_clustered_errors_match and estimator4",
    "test_a_finite_horizon_holds_exactly",
    "test_a_design_crosses_everything",
    "test_bands_solve_as_dense and 175",
    "test_gmres_serves",
    "test_another_device",
    "test_gradients_scores_and_batches and mortal and naive",
    "test_simulation_derivatives_and_batches and finite",
    "test_stand_in.py",
]


@pytest.mark.real_device
def test_the_stand_in_device():
    if not stand_in_is_possible():
        pytest.skip("the stand-in device needs a later release of torch")
    selected = " or ".join(f"({words})" for words in ON_THE_STAND_IN)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        "--device",
        "sim",
        "-k",
        selected,
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


def test_another_device_gives_the_cpus_samples_and_fits(device, tmp_path):
    model = plain.small_bus()
    assert model.device == device
    panels = [ddc.simulate(m, m.defaults, agents=20, periods=30) for m in (model, model.to("cpu"))]
    assert torch.equal(panels[0].state.cpu(), panels[1].state)
    fit = ddc.estimate(model, panels[1], ddc.NFXP(transitions="increments"))
    fit.save(tmp_path / "fit.npz")
    assert (
        fit.params.device == device and ddc.load(tmp_path / "fit.npz").params.device.type == "cpu"
    )
    close(
        fit.params,
        ddc.estimate(model.to("cpu"), panels[0], ddc.NFXP(transitions="increments")).params,
    )


def test_another_device_is_not_waited_for_member_by_member(device):
    if device.type != "sim":
        pytest.skip("only the stand-in device counts launches and synchronisations")
    from tests.second_device import COUNTS

    model, counts = ddc.models.bus_engine(), []
    panel = ddc.simulate(model, model.defaults, agents=50, periods=120)
    for members in (16, 16, 128):  # the first also analyses the pattern
        COUNTS.clear()
        assert ddc.estimate(model, panel, start=[[4, 1]] * members).converged.all()
        counts.append(dict(COUNTS))
    assert counts[2]["syncs"] <= counts[1]["syncs"] < 100
    assert counts[2]["launches"] <= counts[1]["launches"] < 5000

"""The command that checks a device, on the CPU. test_stand_in.py gives it a faulty device."""

import json
import math
import subprocess
import sys

import pytest
import torch

import torchddc as ddc
from torchddc.check import cases, command
from torchddc.check.compare import difference
from torchddc.estimation.base import Estimator

pytestmark = pytest.mark.real_device


def test_every_case_runs_and_every_estimator_has_one(tmp_path, monkeypatch, capsys):
    used = set()

    def estimate(model, panel, estimator, **options):
        used.add(type(estimator))
        return ddc.estimate(model, panel, estimator, **options)

    monkeypatch.setattr(cases, "estimate", estimate)
    path = tmp_path / "report.json"
    status = command.main(["--device", "cpu", "--members", "2", "--report", str(path)])
    printed, report = capsys.readouterr().out, json.loads(path.read_text())
    assert status == 0 and "No GPU is in use" in printed, printed
    assert list(report["cases"]) == list(cases.cases())
    exported = [getattr(ddc, name) for name in ddc.__all__]
    estimators = {c for c in exported if isinstance(c, type) and issubclass(c, Estimator)}
    assert used == estimators - {Estimator} | {cases._LeastSquares}


def test_the_module_runs_without_hydra_or_a_clone(tmp_path):
    arguments = ["-X", "importtime", "-m", "torchddc.check", "--only", "emax", "--members", "2"]
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "hydra" not in done.stderr
    assert json.loads((tmp_path / "torchddc-check.json").read_text())["verdict"].endswith("agree.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "nfpx"], "Did you mean 'nfxp'"),
        (["--members", "0"], "at least 1"),
        (["--device", "gpu"], "Unknown device"),
        (["--device", "cpu", "--report", "absent/report.json"], "Give another --report"),
        ([], "an unusable card"),
    ],
)
def test_a_check_that_cannot_start_says_why(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command.cards, "obstacle", lambda: "an unusable card")
    assert command.main(arguments) == 2
    assert message in capsys.readouterr().err


def test_a_missing_number_never_agrees_with_a_number():
    numbers = torch.tensor([1.0, torch.nan, -torch.inf])
    assert difference(numbers, numbers) == 0
    assert difference(numbers + 1, numbers) == 0.5
    assert difference(numbers.nan_to_num(), numbers) == math.inf
    assert difference(numbers, numbers.nan_to_num()) == math.inf

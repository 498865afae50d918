"""The command's values are read as meant, or refused in one line before any work."""

import json
import signal
import time

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchddc as ddc
from tests import plain
from tests.cli.test_command import LONG, SMALL, composed, start
from torchddc.cli import config, jobs
from torchddc.cli.arguments import as_meant
from torchddc.cli.checks import checked

pytestmark = pytest.mark.real_device


def read(*overrides):
    found = composed(*as_meant(overrides))
    found = OmegaConf.masked_copy(found, [key for key in found if key != "hydra"])
    return checked(OmegaConf.to_container(found, resolve=True))


def test_values_are_read_as_meant():
    found = read("model.free_discount=no", "figures=No", "checkpoint=on", "output=5", "agents=1e3")
    assert found["model"]["free_discount"] is False and found["figures"] is False
    assert (found["checkpoint"], found["output"], repr(found["agents"])) == (True, "5", "1000")
    assert read("model=kw94_one", "+model.fused=no")["model"]["fused"] is False
    words = [
        "data.path=D:\\é [1]\\it's (1).csv",
        "data.sheet=2020",
        "data.agent=0",
        "data.wide=yes",
    ]
    data = read("data=file", *words, "data.bins=range(0,1.1,0.25)")["data"]
    assert data["path"] == "D:\\é [1]\\it's (1).csv" and data["bins"] == [0, 0.25, 0.5, 0.75, 1]
    assert (data["sheet"], data["agent"], data["wide"]) == ("2020", 0, True)


def test_every_config_passes():
    names = [path.stem for path in (config.FOLDER / "estimator").iterdir()]
    estimators = ",".join(name for name in names if name != "custom")
    base = read(f"estimator=[{estimators}]")
    for path in (config.FOLDER / "model").iterdir():
        if path.stem != "custom":
            given = base | OmegaConf.to_container(OmegaConf.load(path))
            given.pop("defaults", None)
            assert checked(given) == given


def test_the_users_own_annotations_count(tmp_path, monkeypatch):
    (tmp_path / "annotated.py").write_text(
        "from __future__ import annotations\n"
        "def make(exits: bool, top: float, size: int = None, other=1): ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    own = ["model=custom", "model._target_=annotated.make", "+model.exits=no", "+model.top=inf"]
    model = read(*own, "+model.size=null", "+model.other=no")["model"]
    assert list(model.values())[1:] == [False, float("inf"), None, "no"]
    with pytest.raises(ddc.DDCError, match=r"model\.size must be a whole number or null, not 0\.5"):
        read(*own, "+model.size=0.5")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("agents=[]", "agents needs a value"),
        ("estimator=[]", "estimator needs a value"),
        ("fixed=5", "Unknown parameter '5'"),
        ("fixed=1.5", "fixed must be text or a list or values by name"),
        ("memory=inf", "memory must be a finite number"),
        ("start=[nan,1]", "start[0] must be a finite number"),
        ("+theta.RC=ten", "theta.RC must be a number"),
        ("figures=maybe", "figures must be true or false"),
        ("model.discount=0,99", "decimal with a point"),
        ("model.increments=0.5", "model.increments must be a list"),
        ("estimator.npl.steps=2.5", "estimator.npl.steps must be a whole number"),
        ("covariance=bootstrap", "Valid: hessian"),
        ("start=[1,2", "Write a list as [1,2]"),
        ("seed 3", "Write key=value"),
        ("+seed=3", "without the +"),
        ("model._target_=absent.make", "Cannot import absent.make"),
        ("data=file data.path=a data.bins=range(0,9,0)", "data.bins must give"),
        ("data=file data.path=a fixed={RC:[3,4]}", "fixed.RC must be one number"),
        ("data=file data.path=a unobserved=state", "give data.unobserved"),
    ],
)
def test_a_wrong_value_gives_one_line_before_any_work(command, tmp_path, arguments, message):
    _, err = command(*arguments.split(), code=1)
    assert err.count("\n") == 1 and message in err
    assert not list(tmp_path.rglob("*.parquet"))


def test_a_wide_file_with_even_bins_weights_and_several_starts(command, tmp_path):
    model = plain.small_bus()
    long = ddc.simulate(model, model.defaults, agents=40, periods=30).to_frame()
    long = long.assign(miles=long.state * 5000 + 100, n=1 + long.agent % 3)
    wide = long.pivot(index=["n", "agent"], columns="period", values=["miles", "choice"])
    wide.set_axis([f"{name}{t + 1}" for name, t in wide], axis=1).to_csv("data (1).csv")
    options = ["data=file", "data.path=data (1).csv", "data.wide=true", "data.state=miles"]
    options += ["data.bins=range(0,150001,5000)", "data.weight=n", "data.weight_kind=frequency"]
    assert command(*SMALL, *options, "start=[[4,50],[2,20]]")[1] == ""
    panel = ddc.Panel.from_frame(long, weight="n", weight_kind="frequency")
    plain.close(
        ddc.load(next(tmp_path.rglob("NFXP.npz"))).params,
        ddc.estimate(model, panel, ddc.NFXP(transitions="increments")).params,
        1e-5,
    )


def test_the_command_never_picks_among_samples(command, monkeypatch):
    model = plain.small_bus()
    samples = ddc.simulate(model, model.defaults, agents=20, periods=30, replications=2)
    monkeypatch.setattr(jobs, "_panel", lambda data: samples)
    for starts in ([], ["start=[[4,50],[2,20]]"]):
        _, err = command(*SMALL, "data=file", "data.path=a", *starts, code=1)
        assert "different models or samples" in err


def test_a_schedulers_time_out_is_an_interruption(command, tmp_path, monkeypatch):
    utils = pytest.importorskip("submitit.core.utils")

    def timed_out(*_):
        raise utils.UncompletedJobError("Job not requeued because: timed-out too many times.")

    monkeypatch.setattr(jobs, "study", timed_out)
    _, err = command(*SMALL, code=143)
    assert "torchddc: interrupted" in err and "error:" not in err
    record = json.loads(next(tmp_path.rglob("run.json")).read_text())
    assert record["error"] == "The job did not finish."


def test_sigterm_interrupts_and_a_closed_pipe_does_not(tmp_path):
    process = start(tmp_path, *LONG)
    while not list(tmp_path.rglob("part-*.parquet")) and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGTERM)
    assert "interrupted" in process.communicate()[1] and process.returncode == 143
    process = start(tmp_path, *SMALL, "replications=3")
    process.stdout.close()
    with process.stderr:
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert len(pd.read_parquet(next(tmp_path.glob("outputs/runs/*/results.parquet")))) == 6


def test_nodes_that_share_a_temporary_folder_each_use_all_their_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(config, "resolve_device", lambda name: torch.device("cuda", 0))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with config.claim_device("auto"), config.claim_device("auto"):
        monkeypatch.setattr("socket.gethostname", lambda: "another-node")
        with config.claim_device("auto") as first, config.claim_device("auto") as second:
            assert (first.index, second.index) == (0, 1)


def test_parameters_of_types_and_random_coefficients_can_be_named():
    words = ["+theta.RC:sd=0.5", "+theta.RC[0]=3", "theta.type[1]:constant=-1", "+theta.cost=2"]
    assert read(*words)["theta"] == {"RC:sd": 0.5, "RC[0]": 3, "type[1]:constant": -1, "cost": 2}
    assert read("+fixed.RC:sd=0.5")["fixed"] == {"RC:sd": 0.5}
    assert as_meant(["-m", "+theta.RC:sd=1,2"])[1] == r"+theta={RC\:sd:1},{RC\:sd:2}"

"""The command: in real processes where signals, limits or launchers matter, else in this one."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import torchddc as ddc
from experiments.population_models import labour_supply
from tests import plain
from tests.laws.workers import worker
from tests.plain import close
from torchddc.cli import config

pytestmark = pytest.mark.real_device
SMALL = [
    "model.states=30",
    "model.discount=0.95",
    "model.replacement_cost=4",
    "model.maintenance_cost=50",
    "agents=20",
    "periods=30",
    "estimator=nfxp",
    "figures=false",
]
LONG = [*SMALL, "replications=120", "chunk_size=2"]


def start(folder, *arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(Path(ddc.__file__).parents[1])}
    command = [sys.executable, "-m", "torchddc", *arguments]
    return subprocess.Popen(
        command,
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def run(folder, *arguments, code=0, **options):
    process = start(folder, *arguments, **options)
    out, err = process.communicate(timeout=200)
    assert process.returncode == code, err
    return out, err


def results(folder, kind="runs"):
    return pd.read_parquet(sorted(folder.glob(f"outputs/{kind}/*/results.parquet"))[-1])


def expected(**options):
    model = plain.small_bus(increments=(0.0937, 0.4475, 0.4459, 0.0127, 0.0002))
    return ddc.monte_carlo(
        model, ddc.NFXP(transitions="increments"), **{"agents": 20, "periods": 30} | options
    )["estimate"]


def test_the_main_job(tmp_path):
    out, err = run(tmp_path)
    assert (
        all(
            word in out
            for word in (
                "NFXP",
                "CCP",
                "NPL",
                "bias",
                "s.d.",
                "RMSE",
                "coverage",
                "failed",
                "ms/fit",
            )
        )
        and not err
    )
    (folder,) = tmp_path.glob("outputs/runs/*")
    record = json.loads((folder / "run.json").read_text())
    assert (
        record["config"]["estimator"]["ccp"]["transitions"] == "increments"
        and record["versions"]["torch"] == torch.__version__
    )
    assert (folder / "distributions.png").exists() and (
        results(tmp_path)["status"] == "converged"
    ).all()


def test_a_run_resumes_after_a_kill_an_interrupt_and_a_full_disk(tmp_path):
    def parts():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("part-*.parquet")}

    for sign, code in [(signal.SIGKILL, -9), (signal.SIGINT, 130)]:
        before, process = (
            len(parts()),
            start(tmp_path, *LONG, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)),
        )
        while len(parts()) < before + 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(sign)
        assert "Traceback" not in process.communicate()[1] and process.returncode == code
    kept = parts()
    limit = min(path.stat().st_size for path in kept) - 100
    _, err = run(
        tmp_path,
        *LONG,
        "hydra.output_subdir=null",
        code=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert err.count("\n") == 1 and "Could not write" in err and "part-" in err and parts() == kept
    rivals = [start(tmp_path, *LONG), start(tmp_path, *LONG)]
    assert [(rival.communicate()[1], rival.returncode) for rival in rivals] == [("", 0)] * 2
    assert kept.items() <= parts().items() and len(kept) < len(parts()) == 60
    assert results(tmp_path)["estimate"].equals(expected(replications=120, chunk_size=2))


SHARDED = [*SMALL, "replications=7", "shards=2", "shard=0,1"]


@pytest.mark.parametrize("launcher", ["cores", "slurm_local"])
def test_shards_on_each_launcher_equal_a_serial_run(tmp_path, launcher):
    out, _ = run(tmp_path, "-m", *SHARDED, f"hydra/launcher={launcher}", "seed=1")
    close(results(tmp_path, "sweeps")["estimate"], expected(replications=7, seed=1))
    assert "7 replications" in out


def test_a_sharded_sweep_equals_serial_runs(command, tmp_path):
    out, _ = command("-m", "seed=0,1", *SHARDED)
    found = results(tmp_path, "sweeps")
    close(found["estimate"], pd.concat([expected(replications=7, seed=seed) for seed in (0, 1)]))
    assert found["seed"].unique().tolist() == ["0", "1"] and "7 replications" in out


def test_a_failed_cell_of_the_users_own_model_does_not_stop_the_sweep(command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torchddc as ddc\ndef make(beta): return ddc.models.entry_exit(discount=beta)\n"
    )
    options = [
        "model=custom",
        "model._target_=mine.make",
        "+model.beta=1.5,0.5",
        "periods=10",
        "replications=4",
        "figures=false",
    ]
    out, err = command("-m", *options, code=1)
    assert (
        "job 0" in err
        and "must be below 1" in err
        and "1 of 2 jobs failed" in err
        and "Traceback" not in err
    )
    assert "entry_z4" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-m", "replicatons=3,4"], "Did you mean 'replications'"),
        (["+sed=3"], "Did you mean 'seed'"),
        (["model=entry_exit", "model.point=3"], "Did you mean 'model.points'"),
        (["model=buss"], "Valid: bus,"),
        (["data=file"], "data.path needs a value"),
        (["device=cuda:99"], "CUDA devices"),
        (["estimator=moments", "replications=1", "figures=false"], "transitions=null"),
    ],
)
def test_a_mistake_gives_one_line(command, arguments, message):
    _, err = command(*arguments, code=1)
    assert err.count("\n") == 1 and message in err


def test_from_a_stata_file_to_a_table_and_a_band(command, tmp_path):
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=40, periods=40)
    panel.to_frame().rename(columns={"agent": "bus"}).to_stata(tmp_path / "buses.dta")
    out, _ = command(
        *SMALL[:2],
        "data=file",
        "data.path=buses.dta",
        "data.agent=bus",
        "bootstrap=20",
        "+counterfactual.RC=[2,3,4]",
    )
    (folder,) = tmp_path.glob("outputs/runs/*")
    close(
        ddc.load(folder / "NFXP.npz").params,
        ddc.estimate(model, panel, ddc.NFXP(transitions="increments")).params,
        1e-5,
    )
    band = pd.read_csv(folder / "counterfactual.csv")
    assert len(band) == 9 and (band["lower"] < band["upper"]).all() and "bootstrap" in out
    assert {"estimates.tex", "fit.png", "counterfactual.png"} <= {
        path.name for path in folder.iterdir()
    }


def composed(*overrides):
    with initialize_config_dir(str(config.FOLDER), version_base="1.3"):
        return compose("config", list(overrides), return_hydra_config=True)


def test_every_config_builds():
    for name in sorted({path.stem for path in (config.FOLDER / "model").iterdir()} - {"custom"}):
        node = composed(f"model={name}", *["model.horizon=3"] * name.startswith("kw")).model
        assert isinstance(config.build(node), ddc.Model | ddc.Game)
    stems = [path.stem for path in (config.FOLDER / "estimator").iterdir()]
    names = ",".join(stem for stem in stems if stem != "custom")
    estimators = config.build_estimators(
        {
            "estimator": OmegaConf.to_container(
                composed(f"estimator=[{names}]", "transitions=null").estimator, resolve=True
            )
        }
    )
    assert set(estimators) == {
        "NFXP",
        "EPL",
        "spectral NPL",
        "CCP",
        "NPL",
        "NPL(2)",
        "NPL(3)",
        "MPEC",
        "EM",
        "ForwardSimulation",
        "FiniteDependence",
        "SimulatedMoments",
    }
    assert composed("hydra/launcher=slurm").hydra.launcher._target_.endswith("SlurmLauncher")


def test_jobs_hold_different_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(config, "resolve_device", lambda name: torch.device("cuda", 0))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with config.claim_device("auto") as first, config.claim_device("auto") as second:
        assert (first.index, second.index) == (0, 1)
    with config.claim_device("cuda") as again:
        assert again.index == 0


def test_random_moves_and_deaths_from_a_file(command, tmp_path):
    model = worker(horizon=5, mortal=True)
    panel = ddc.simulate(model, model.defaults, agents=500)
    panel.to_frame(labels=True).rename(columns={"ended": "died"}).to_csv(tmp_path / "lives.csv")
    words = ["model=custom", "model._target_=tests.laws.workers.worker"]
    words += ["+model.horizon=5", "+model.mortal=true"]
    words += ["data=file", "data.path=lives.csv", "data.state=[skill,health]", "estimator=nfxp"]
    words += [
        "+data.outcomes.ended=died",
        "transitions=parameters",
        "+counterfactual.pay=[0.2,0.8]",
    ]
    command(*words)
    (saved,) = tmp_path.rglob("*.npz")
    expected = ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"))
    close(ddc.load(saved).covariance, expected.covariance)


def test_covariates_outcomes_and_hidden_states_in_a_study_and_from_a_file(command, tmp_path):
    target = "model._target_=experiments.population_models"
    study = ["model=custom", f"{target}.random_cost", "+model.states=6", "periods=10"]
    out, _ = command(*study, "estimator=[nfxp,moments]", "replications=2", "figures=false")
    assert "cost:sd" in out and "SimulatedMoments" in out
    model = labour_supply(3, 4)
    panel = ddc.simulate(model, model.defaults, agents=400)
    panel = panel.hide("offer", where=panel.choice == 0)
    panel.to_frame(labels=True).to_csv(tmp_path / "work.csv")
    words = [
        "model=custom",
        f"{target}.labour_supply",
        "+model.horizon=3",
        "+model.people=4",
    ]
    words += ["data=file", "data.path=work.csv", "data.state=[experience,offer,schooling]"]
    words += ["data.unobserved=[offer]", "data.outcomes=[wage]", "+counterfactual.home=1.0"]
    out, _ = command(*words, "estimator=nfxp")
    (saved,) = tmp_path.rglob("*.npz")
    close(ddc.load(saved).params, ddc.estimate(model, panel).params, 1e-6)
    assert "mean of wage" in out


DOOMED = """
import os, pathlib, signal, time
import torchddc as ddc

def make(fate):
    if fate == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if fate == "endless":
        pathlib.Path("pid.tmp").write_text(str(os.getpid()))
        os.rename("pid.tmp", "pid")
        time.sleep(120)
    return ddc.models.bus_engine(states=20, replacement_cost=3, maintenance_cost=90)
"""
ON_A_CLUSTER = ["-m", "hydra/launcher=slurm_local", "model=custom", "model._target_=doomed.make"]


def test_a_dead_job_is_named_and_the_others_are_reported(command, tmp_path, monkeypatch):
    submitit = pytest.importorskip("submitit")
    monkeypatch.setattr(submitit.Job, "_results_timeout_s", 0)
    monkeypatch.setenv("PYTHONPATH", str(Path(ddc.__file__).parents[1]))
    (tmp_path / "doomed.py").write_text(DOOMED)
    study = ["periods=20", "replications=3", "estimator=nfxp", "figures=false"]
    out, err = command(*ON_A_CLUSTER, "+model.fate=killed,well", *study, code=1)
    (complaint,) = [line for line in err.splitlines() if "did not finish" in line]
    assert "job 0 (" in complaint and "fate=killed" in complaint and "mem_gb" in complaint
    assert Path(complaint.split()[-1]).exists()
    assert "interrupted" not in err and "3 replications" in out


def test_sigterm_to_a_sweep_stops_its_jobs(tmp_path):
    pytest.importorskip("submitit")
    (tmp_path / "doomed.py").write_text(DOOMED)
    process = start(
        tmp_path,
        *ON_A_CLUSTER,
        "+model.fate=endless",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "pid").exists() and process.poll() is None:
        time.sleep(0.05)
    worker_process = psutil.Process(int((tmp_path / "pid").read_text()))
    process.terminate()
    assert "Jobs that were cancelled: 1." in process.communicate()[1]
    assert process.returncode == 143
    assert not worker_process.is_running() or worker_process.status() == psutil.STATUS_ZOMBIE

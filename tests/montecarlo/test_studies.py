import functools
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch
import tqdm

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.montecarlo import summarise
from torchddc.montecarlo.cell import Cell


def study(model=None, estimators=None, **options):
    return ddc.monte_carlo(
        model or plain.small_bus(),
        estimators or ddc.NFXP(),
        **{"agents": 20, "periods": 30, "replications": 6} | options,
    )


@pytest.fixture
def fitted(monkeypatch):
    """The number of replications in each batch of fits."""
    sizes, fit = [], Cell.fit
    monkeypatch.setattr(
        Cell, "fit", lambda cell, job: sizes.append(job.samples[0]) or fit(cell, job)
    )
    return sizes


def test_a_design_crosses_everything_and_equals_direct_calls():
    results = study(
        estimators=[ddc.NFXP(), ddc.CCP()],
        agents=[20, 30],
        discount=[0.5, 0.95],
        start=[[1, 1], [5, 5]],
    )
    assert len(results) == 2 * 2 * 2 * 2 * 6 * 2
    model = plain.small_bus(discount=0.5)
    panel = ddc.simulate(model, model.defaults, agents=30, periods=30, replications=6)
    rows = results.query("estimator == 'CCP' and agents == 30 and discount == 0.5 and start == 1")
    close(rows["estimate"], ddc.estimate(model, panel, ddc.CCP(), start=[5, 5]).params.flatten())


def test_results_do_not_depend_on_chunks_shards_or_their_number():
    whole = study()["estimate"]
    close(study(chunk_size=4)["estimate"], whole)
    close(study(memory=1e-4, replications=9)["estimate"][:12], whole)
    close(study(replications=range(2, 5))["estimate"], whole[4:10])


def test_a_store_resumes_and_replaces_a_damaged_part(tmp_path, fitted):
    study(store=tmp_path, replications=range(1, 4), chunk_size=2)
    results = study(store=tmp_path)
    assert fitted == [2, 1, 3]
    pd.testing.assert_frame_equal(study(store=tmp_path), results)
    pd.testing.assert_frame_equal(
        ddc.montecarlo.read_store(tmp_path).drop(columns="design"), results
    )
    part = sorted(tmp_path.rglob("*.parquet"))[1]
    part.write_bytes(part.read_bytes()[:100])
    with pytest.raises(ddc.DDCError, match="truncated"):
        ddc.montecarlo.read_store(tmp_path)
    with pytest.warns(UserWarning, match="run again"):
        close(study(store=tmp_path)["estimate"], results["estimate"])
    assert fitted == [2, 1, 3, 2]


def test_a_newer_store_is_refused_untouched(tmp_path):
    study(store=tmp_path)
    (part,) = tmp_path.rglob("*.parquet")
    header = json.dumps({"format": "torchddc Monte Carlo store", "version": 2})
    pq.write_table(pq.ParquetFile(part).read().replace_schema_metadata({"torchddc": header}), part)
    with pytest.raises(ddc.DDCError, match="Upgrade torchddc"):
        study(store=tmp_path)
    assert part.exists()


def test_a_changed_design_never_reuses_results(tmp_path, fitted):
    bus = plain.small_bus()
    features = bus.utility.features
    # Equal to the bus model at the truth, and nowhere else.
    curved = bus.replace(utility=lambda p: features @ torch.stack([p["RC"] ** 2 / 4, p["theta11"]]))
    changes = [
        {},
        {"seed": 1},
        {"agents": 21},
        {"discount": 0.950001},
        {"theta": [4, 51]},
        {"start": [3, 3]},
        {"fixed": ["RC"]},
        {"covariance": "bhhh"},
        {"estimators": ddc.NFXP(transitions="increments")},
        {"model": curved},
        {"model": plain.small_bus(increments=(0.31, 0.49, 0.2))},
        {"model": bus.replace(initial=3)},
    ]
    for change in changes + changes:
        study(store=tmp_path, **change)
    assert len(fitted) == len(changes)


def test_chunks_shrink_when_memory_runs_out(monkeypatch):
    expected, simulate = study()["estimate"], ddc.simulate

    def small(*args, **options):
        if len(options["replications"]) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return simulate(*args, **options)

    monkeypatch.setattr("torchddc.montecarlo.cell.simulate", small)
    close(study()["estimate"], expected)


def test_failed_replications_and_cells_are_counted_with_their_reasons(tmp_path):
    with pytest.warns(
        ddc.errors.CellWarning, match="EM failed at agents=2.*needs a model with types"
    ):
        results = study(
            estimators=[ddc.EM(), ddc.NFXP()], agents=2, periods=8, replications=20, store=tmp_path
        )
    summary = summarise(results).set_index(["estimator", "parameter"])
    assert summary.loc[("EM", "RC"), "failure_rate"] == 1 and summary.loc[
        ("EM", "RC"), "failures"
    ].startswith("20 error: EM needs")
    assert (
        0 < summary.loc[("NFXP", "RC"), "failure_rate"] < 1
        and "no finite maximum" in summary.loc[("NFXP", "RC"), "failures"]
    )
    assert results["estimate"].isna().equals(results["status"] != "converged")
    assert "no finite maximum" in str(ddc.report.write_report(results, tmp_path / "report"))


def test_the_summary_and_its_monte_carlo_errors_are_right():
    rng, studies, count = np.random.default_rng(0), 150, 400
    results = pd.DataFrame(
        {
            "study": np.arange(studies).repeat(count),
            "estimator": "E",
            "replication": np.tile(range(count), studies),
        }
    ).assign(
        start=0,
        parameter="a",
        truth=1.0,
        estimate=rng.normal(1.3, 2, studies * count),
        std_error=rng.gamma(20, 0.1, studies * count),
        log_likelihood=0.0,
        status=rng.choice(["converged", "stalled"], studies * count, p=[0.9, 0.1]),
        iterations=1,
        seconds=0.5,
    )
    summary = summarise(results)
    for name, expected in {
        "bias": 0.3,
        "sd": 2,
        "rmse": np.hypot(0.3, 2),
        "se_over_sd": 1,
        "failure_rate": 0.1,
        "coverage": 0.925,
    }.items():
        close(summary[name].mean(), expected, 0.015)
        close(summary[f"{name}_mcse"].mean() / summary[name].std(), 1, 0.08)


def test_the_progress_bar_counts_samples_only_when_asked(capsys, monkeypatch):
    eager = functools.partial(tqdm.tqdm, mininterval=0)
    monkeypatch.setattr("tqdm.tqdm", lambda **options: eager(**options | {"delay": 0}))
    design = {"agents": 20, "periods": 20, "replications": 4, "chunk_size": 2}
    ddc.monte_carlo(plain.small_bus(), ddc.NFXP(), **design)
    assert capsys.readouterr().err == ""
    ddc.monte_carlo(plain.small_bus(), ddc.NFXP(), progress=True, **design)
    assert "2/4" in capsys.readouterr().err


def test_a_fixed_parameter_that_the_start_does_not_name_is_held_at_the_truth():
    design = {"theta": {"theta11": 120.0}, "replications": 2, "start": {"RC": 3.0}}
    named, stated = (study(fixed=own, **design) for own in (["theta11"], {"theta11": 120.0}))
    close(named["estimate"], stated["estimate"])


def test_several_values_of_a_fixed_parameter_are_not_taken_for_starts_in_silence():
    with pytest.warns(ddc.errors.CellWarning, match="a study for each value"):
        study(fixed={"theta11": [100.0, 120.0]}, replications=1)


def test_what_is_hidden_counts_in_every_agent_of_a_stored_study(tmp_path):
    def hiding(first):
        return lambda panel: panel.hide("state", where=(panel.agent >= first) & (panel.period == 1))

    for first in (55, 58):
        design = {"agents": 60, "periods": 3, "replications": 1, "unobserved": hiding(first)}
        study(plain.random_model(states=3), store=tmp_path, **design)
    assert len(list(tmp_path.iterdir())) == 2

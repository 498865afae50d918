"""Covariates, against the same model with each row as states of its own."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from experiments.population_models import covariates, machine
from tests.plain import close, close_covariance, close_in_units
from torchddc import analysis
from torchddc.errors import DataError, ModelError, OptionError, SizeError
from torchddc.numerics import memory

LEVELS = torch.tensor([-1.3, -0.2, 0.4, 1.1, 0.4], dtype=torch.float64)
TYPES = {
    "types": ddc.Types(
        {"cost": (0.5, 4.0)},
        logits={"constant": [0.0], "z": [0.5]},
        covariates=lambda x: {"z": income(x)},
    )
}
DESIGNS = {
    "infinite": {},
    "finite": {"horizon": 5},
    "types": TYPES,
    "random": {"types": ddc.RandomCoefficients({"cost": 1.0}, nodes=5), "horizon": 6},
    "normal": {
        "horizon": 4,
        "shocks": ddc.Normal(
            sd={"keep": 1.0, "replace": 1.0},
            draws=40,
            smoothing=0.3,
            likelihood_draws=np.random.default_rng(0).normal(size=(30, 2)),
        ),
    },
    "chances": {"chances": True},
    "mortal": {
        "chances": True,
        "ended": lambda x: x["luck"] == 1,
        "present_bias": ddc.PresentBias(0.8),
    },
}


def income(x):
    return x["income"] if "income" in x else LEVELS.to(x["row"].device)[x["row"].long()]


def twins(chances=False, **options):
    def luck(p, x, choice):
        lucky = (p["luck"] + income(x) / 2).sigmoid()
        return [1 - lucky, lucky]

    shared = {
        "parameters": {"wear": 0.6, "cost": 2.0, "income": 0.7}
        | ({"luck": -2.0} if chances else {}),
        "utility": lambda p, x: {
            "keep": -p["wear"] * x["x"],
            "replace": p["income"] * income(x) - p["cost"] + x.get("luck", 0),
        },
        "markov": {"luck": ddc.Markov([0, 1], luck)} if chances else None,
    } | options
    first = {"luck": 0} if chances else {}
    return (
        machine(4, first, covariates={"income": LEVELS}, **shared),
        machine(4, first | {"row": range(5)}, **shared),
    )


def panels(model, weights=False, agents=600, seed=0):
    """One sample with gaps, late entries and calendar periods, for each of the twins."""
    frame = ddc.simulate(
        model, model.defaults, agents=agents, periods=model.horizon or 8, seed=seed
    ).to_frame()
    frame = frame[np.random.default_rng(seed).random(len(frame)) > 0.1]
    frame = frame.assign(
        row=np.searchsorted(LEVELS[:4].numpy(), frame["income"]), w=1 + frame["agent"] % 3
    )
    if model.horizon is None:
        frame["period"] += 1990 + frame["agent"] % 4
    options = {"weight": "w", "weight_kind": "frequency"} if weights else {}
    options |= {"outcomes": [n for n in ["ended"] if n in frame]}
    state = [name for name in ("x", "luck") if name in frame]
    return [
        ddc.Panel.from_frame(frame, state=[*state, own], **options) for own in ("income", "row")
    ]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("weights", [False, True])
def test_fits_equal_those_with_the_rows_as_states(design, weights, monkeypatch):
    monkeypatch.setattr(memory, "CPU_CHUNK_BYTES", 3e5 if weights else 3e8)
    pair = twins(**DESIGNS[design])
    data = panels(pair[0], weights)
    estimators = [ddc.NFXP()]
    if "chances" in DESIGNS[design]:
        estimators = [ddc.NFXP(likelihood="full"), ddc.NFXP(transitions="parameters")]
    elif design == "infinite":
        estimators.append(ddc.NFXP(transitions="frequencies"))
    for estimator in estimators:
        ours, theirs = (
            ddc.estimate(m, p, estimator, covariance="cluster")
            for m, p in zip(pair, data, strict=True)
        )
        tolerance = 0.05 if design == "normal" else 1e-4
        close_in_units(ours.params, theirs.params, theirs.std_errors, tolerance)
        close_covariance(ours.covariance, theirs.covariance, tolerance)
        if design != "normal":  # its few draws leave an error that no covariance counts
            close_in_units(ours.params, pair[0].defaults, ours.std_errors * (1 + weights), 5)
    for work in (analysis.scores, lambda *a: ddc.log_likelihood(*a, by_agent=True)):
        close(*(work(m, ours.params, p) for m, p in zip(pair, data, strict=True)))
    tables = [analysis.goodness_of_fit(m, ours.params, p) for m, p in zip(pair, data, strict=True)]
    pd.testing.assert_frame_equal(*tables, atol=1e-9)


@pytest.mark.parametrize("design", ["infinite", "types", "random", "mortal"])
def test_counterfactuals_equal_those_with_the_rows_as_states(design):
    model, twin = twins(**DESIGNS[design])
    found = [
        analysis.counterfactual(m, m.defaults, parameters={"wear": [0.3, 0.9]}, periods=3)
        for m in (model, twin)
    ]
    pd.testing.assert_frame_equal(*(own.to_frame() for own in found), atol=1e-7)
    close(*(own.changed.share_path.estimate for own in found))
    close(*(analysis.elasticities(m, m.defaults).estimate for m in (model, twin)), 1e-6)


def test_a_counterfactual_changes_covariates_and_reports_by_group():
    model = twins()[0]
    fit = ddc.estimate(model, panels(model)[0])
    richer = analysis.counterfactual(
        model,
        fit,
        covariates=lambda f: f.assign(income=f["income"] + 1),
        by=lambda f: f["income"] > 0,
        draws=16,
    )
    cheaper = analysis.counterfactual(
        model, fit, parameters=lambda p: {"cost": p["cost"] - p["income"]}, draws=16
    )
    pd.testing.assert_frame_equal(
        richer.to_frame()[:3].drop(columns="group"), cheaper.to_frame(), atol=1e-8
    )
    poor, rich = (richer.groups[label].changed.shares.estimate for label in (False, True))
    close(0.4 * poor + 0.6 * rich, richer.changed.shares.estimate)
    assert rich[1] > poor[1]


def test_samples_and_starts_in_a_batch():
    model = covariates(40, 5)
    panel = ddc.simulate(model, model.defaults, agents=150, periods=8, replications=3)
    starts = torch.stack([model.defaults, 0.5 * model.defaults])[:, None]
    fits, single = (
        ddc.estimate(model, panel, start=starts),
        ddc.estimate(model, panel[2], start=starts[:, 0]),
    )
    close_in_units(fits.params[:, 2], single.params, single.std_errors, 1e-4)
    close_covariance(fits.covariance[:, 2], single.covariance, 1e-4)
    spread = analysis.bootstrap(model, panel[2], resamples=60).fit.std_errors
    close_in_units(spread, single.std_errors[0], single.std_errors[0], 0.5)
    one = ddc.simulate(model, model.defaults, agents=150, periods=8, replications=range(2, 3))
    assert one[0].to_frame().equals(panel[2].to_frame())


def test_each_person_starts_once_from_their_own_row():
    model = twins()[0]
    people = pd.DataFrame({"x": [0, 3, 1], "income": [0.25, -7.0, 9.0]})
    frame = ddc.simulate(
        model, model.defaults, initial=people, periods=4, replications=500
    ).to_frame()
    first = frame[frame["period"] == 0]
    close(
        first[["x", "income"]].to_numpy().reshape(500, 3, 2), np.broadcast_to(people, (500, 3, 2))
    )
    ccp = ddc.solve(
        machine(
            4, covariates=people[["income"]], utility=model.utility, parameters=model.parameters
        ),
        model.defaults,
    ).ccp
    close_in_units(
        first.groupby("agent")["choice"].mean(),
        ccp[range(3), people["x"].tolist(), 1],
        0.5 / 500**0.5,
        4,
    )
    with pytest.raises(OptionError, match="lacks the columns income"):
        ddc.simulate(model, model.defaults, initial=people[["x"]], periods=2)


def test_real_values_in_initial_are_covariates_and_stay_with_their_states():
    shared = twins()[0]
    model = machine(
        4,
        {"x": [0, 3, 3], "income": [0.5, -1.0, 0.5]},
        utility=shared.utility,
        parameters=shared.parameters,
    )
    first = ddc.simulate(model, model.defaults, agents=200, periods=1).to_frame()
    assert set(zip(first["x"], first["income"], strict=True)) == {(0, 0.5), (3, -1.0), (3, 0.5)}
    value = ddc.solve(model, model.defaults).to_frame().set_index(["x", "income"])["value"]
    found = analysis.counterfactual(model, model.defaults, by="income")
    close(found.baseline.welfare.estimate, (value[0, 0.5] + value[3, -1.0] + value[3, 0.5]) / 3)
    close(found.groups[-1.0].baseline.welfare.estimate, value[3, -1.0])


@pytest.mark.parametrize("chances", [False, True])
def test_a_whole_number_that_never_moves_is_solved_block_by_block(chances):
    def build(rows):
        luck = {"luck": ddc.Markov([0, 1], lambda p, x, a: [0.5, 0.5])} if chances else None
        return machine(
            9,
            {"row": rows} | ({"luck": 0} if chances else {}),
            luck,
            utility=lambda p, x: {
                "keep": -p["wear"] * x["x"],
                "replace": x["row"].sin() - p["cost"],
            },
            discount=0.999,
        )

    whole, one = build(range(300)), build([17])
    assert whole._spec.dynamics.template.blocks.shape == (300, 9 * (1 + chances))
    theta = whole.vector(cost=[3.0, 4.0]).requires_grad_()
    own = torch.tensor(whole.state_frame()["row"].to_numpy() == 17)
    values = ddc.solve(whole, theta).value[:, own], ddc.solve(one, theta).value
    close(*values)
    close(*(torch.autograd.grad(value[:, 3].sum(), theta)[0] for value in values), 1e-8)


def test_what_covariates_refuse(monkeypatch):
    model = twins()[0]
    panel = panels(model)[0]
    with pytest.raises(ModelError, match=r"'income' takes real values. Use NFXP"):
        ddc.estimate(model, panel, ddc.CCP())
    with pytest.raises(ModelError, match="'income' is a covariate"):
        model.replace(available=lambda x: {"keep": x["income"] > 0})
    with pytest.raises(ModelError, match="missing in row 1"):
        machine(covariates={"income": [1.0, np.nan]})
    frame = panel.to_frame()
    with pytest.raises(DataError, match="the same in all of an agent's records"):
        ddc.estimate(
            model, ddc.Panel.from_frame(frame.assign(income=frame["x"]), state=["x", "income"])
        )
    with pytest.raises(DataError, match="lacks the covariate income"):
        ddc.estimate(model, ddc.Panel.from_frame(frame, state=["x"]))
    monkeypatch.setattr(memory, "capacity", lambda device: 2e8)
    large = covariates(100_000, horizon=20)
    for verb in (ddc.solve, analysis.counterfactual):
        with pytest.raises(SizeError):
            verb(large, large.defaults)

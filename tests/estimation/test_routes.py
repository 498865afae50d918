"""NPL, MPEC and EM reach NFXP's fit with outcomes, covariates and chances that differ by type."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from experiments.routes_coverage import machine
from tests.plain import close, close_covariance, close_in_units
from torchddc import analysis
from torchddc.errors import ModelError, SizeError
from torchddc.estimation.estimators import parts
from torchddc.estimation.likelihood import rows
from torchddc.estimation.problem import Problem

ROUTES = [ddc.NPL, ddc.MPEC, ddc.EM]
BOTH = ("outcomes", "covariates")
# Two searches for one maximum agree to this share of a standard error.
SEARCH = 1e-4


def model_for(route, *features, **settings):
    return machine(*features, *(["types"] if route is ddc.EM else []), **settings)


def sample(model, agents=300, **options):
    return ddc.simulate(model, model.defaults, agents=agents, periods=8, **options)


def read(frame, **options):
    state = [name for name in ("age", "broken", "income") if name in frame]
    return ddc.Panel.from_frame(frame, state=state, outcomes=["bill"], **options)


def same_as_nfxp(route, model, panel, transitions=None, likelihood="choices", **options):
    options.setdefault("start", 0.7 * model.defaults)
    nfxp = ddc.NFXP(transitions=transitions, likelihood=likelihood)
    expected = ddc.estimate(model, panel, nfxp, **options)
    fit = ddc.estimate(model, panel, route(transitions=transitions), **options)
    assert fit.converged.all() and expected.converged.all()
    assert fit.criterion == expected.criterion and fit.remarks == expected.remarks
    assert fit.covariances.keys() == expected.covariances.keys()
    assert torch.equal(fit.at_bound, expected.at_bound)
    free = ~fit.fixed & ~fit.at_bound.reshape(-1, len(fit.names)).any(0)
    errors = expected.std_errors[..., free]
    close_in_units(fit.params[..., free], expected.params[..., free], errors, SEARCH)
    close(fit.log_likelihood, expected.log_likelihood)
    for kind, matrix in expected.covariances.items():
        actual = fit.covariances[kind][..., free, :][..., free]
        close_covariance(actual, matrix[..., free, :][..., free], SEARCH)
    return fit


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize("features", [["outcomes"], ["covariates"], BOTH], ids="+".join)
def test_a_batch_of_samples_and_starts(route, horizon, features):
    model = model_for(route, *features, horizon=horizon)
    starts = torch.stack([0.5 * model.defaults, 1.3 * model.defaults]).unsqueeze(1)
    same_as_nfxp(route, model, sample(model, replications=2), start=starts, covariance="cluster")


@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize("features", [(), BOTH], ids="+".join)
def test_em_counts_the_moves_if_they_differ_by_type(horizon, features):
    model = machine("types", "chances", *features, horizon=horizon)
    panel = sample(model, replications=2)
    same_as_nfxp(ddc.EM, model, panel, likelihood="full", covariance="cluster")


def test_em_hands_the_moves_over_to_nfxp_after_gaps():
    model = machine("types", "chances", "outcomes")
    frame = sample(model).to_frame()
    panel = read(frame[(frame["period"] != 3) | (frame["agent"] > 50)])
    fit = ddc.estimate(model, panel, ddc.EM())
    expected = ddc.estimate(model, panel, ddc.NFXP(likelihood="full"))
    close_in_units(fit.params, expected.params, expected.std_errors, SEARCH)
    assert any("NFXP took over" in remark for remark in fit.remarks)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("kind", "covariance"), [("frequency", "bhhh_agent"), ("sampling", "sandwich")]
)
def test_weights_with_a_fixed_parameter_and_a_bound(route, kind, covariance):
    model = model_for(route, *BOTH)
    frame = sample(model).to_frame()
    weights = np.random.default_rng(0).integers(0, 4, 300)[frame["agent"]]
    frame["w"] = weights * (frame["income"] != 0)  # a whole row has no weight
    bounded = [
        ddc.Parameter("fee", 0.5, bounds=(0.0, 0.6)) if parameter.name == "fee" else parameter
        for parameter in model.parameters
    ]
    model = model.replace(parameters=bounded)
    panel = read(frame, weight="w", weight_kind=kind)
    fit = same_as_nfxp(route, model, panel, fixed={"sd": 1.4}, covariance=covariance)
    assert fit.at_bound[fit.names.index("fee")]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("features", [["outcomes"], BOTH], ids="+".join)
@pytest.mark.parametrize("stage", ["frequencies", "parameters"])
def test_the_error_of_a_first_stage(route, features, stage):
    model = machine(*features, *(["chances"] if stage == "parameters" else []))
    if route is ddc.EM:
        model = model.replace(types=ddc.Types({"cost": (1.0, 4.0)}))
    same_as_nfxp(route, model, sample(model), transitions=stage, covariance="cluster")


@pytest.mark.parametrize("route", ROUTES)
def test_samples_with_rows_of_their_own_in_many_chunks(route, monkeypatch):
    monkeypatch.setattr(rows, "chunk_length", lambda *_: 25)
    model = model_for(route, *BOTH, incomes=np.random.default_rng(0).normal(size=40))
    frames = [sample(model, 120, seed=seed).to_frame().assign(r=seed) for seed in range(2)]
    same_as_nfxp(route, model, read(pd.concat(frames), replication="r"))


@pytest.mark.parametrize("route", [*ROUTES, lambda **given: ddc.MPEC(optimizer="scoring", **given)])
def test_outcomes_whose_information_is_far_from_their_curvature(route):
    """The bills are at two points, where the model has them normal."""
    model = model_for(route, "outcomes")
    frame = sample(model).to_frame()
    mean = 1.0 + 0.5 * frame["age"]
    same_as_nfxp(route, model, read(frame.assign(bill=mean + np.sign(frame["bill"] - mean))))


@pytest.mark.parametrize("route", ROUTES)
def test_the_rounds_themselves_reach_the_maximum(route, monkeypatch):
    model = model_for(route, *BOTH)
    panel = sample(model)
    ends = []
    in_rounds = Problem.in_rounds

    def recorded(*arguments):
        search, carried = in_rounds(*arguments)
        ends.append(dataclasses.replace(search))
        return search, carried

    monkeypatch.setattr(Problem, "in_rounds", recorded)
    fit = same_as_nfxp(route, model, panel)
    (end,) = ends
    assert end.status == ddc.Status.CONVERGED and end.iterations > 2
    close_in_units(end.theta[0], fit.params, fit.std_errors, SEARCH)


@pytest.mark.parametrize("route", ROUTES)
def test_saving_studies_and_the_bootstrap(route, tmp_path, device):
    by_type = ["chances"] if route is ddc.EM else []
    model = model_for(route, *BOTH, *by_type)
    nfxp = ddc.NFXP(likelihood="full" if by_type else "choices")
    panel = sample(model)
    fit = ddc.estimate(model, panel, route())
    fit.save(tmp_path / "fit.npz")
    assert str(ddc.load(tmp_path / "fit.npz", device=device)) == str(fit)
    close(analysis.scores(model, fit, panel).sum(0) * fit.std_errors, 0, SEARCH)
    resampled = [analysis.bootstrap(model, panel, e, resamples=4).fit for e in (route(), nfxp)]
    close(resampled[0].std_errors, resampled[1].std_errors, SEARCH)
    study = ddc.monte_carlo(model, [route(), nfxp], agents=300, periods=8, replications=2)
    bias = ddc.montecarlo.summarise(study)["bias"].to_numpy().reshape(2, -1)
    close(bias[0], bias[1], SEARCH)


def test_what_stays_refused(monkeypatch):
    for feature, words in [("outcomes", "would ignore bill"), ("covariates", "takes real values")]:
        model = machine(feature)
        with pytest.raises(ModelError, match=rf"NPL\(2\) .*{words}"):
            ddc.estimate(model, sample(model), ddc.NPL(steps=2))
    model = machine("types", "chances")
    with pytest.raises(ModelError, match="differ by type"):
        ddc.estimate(model, sample(model), ddc.EM(transitions="parameters"))
    monkeypatch.setattr(parts, "bytes_of_rows", lambda *_: 1e15)
    for route in ROUTES:
        model = model_for(route, "covariates")
        with pytest.raises(SizeError, match="Use NFXP, which takes the rows a few at a time"):
            ddc.estimate(model, sample(model), route())

"""Weighted estimates and covariances, against plain NumPy formulas and expanded data."""

import numpy as np
import pandas as pd
import pytest
import scipy.special

import torchddc as ddc
from tests import plain
from tests.plain import array, close
from torchddc import analysis
from torchddc.errors import WeightWarning


@pytest.fixture
def sample():
    model = plain.small_bus()
    frame = ddc.simulate(model, model.defaults, agents=30, periods=25).to_frame()
    return model, frame.assign(w=np.random.default_rng(0).integers(1, 5, 30)[frame["agent"]])


def weighted(frame, kind, scale=1):
    return ddc.Panel.from_frame(frame.assign(w=frame["w"] * scale), weight="w", weight_kind=kind)


def expanded(frame):
    copies = [frame[frame["w"] > i].assign(agent=frame["agent"] + 100 * i) for i in range(4)]
    return ddc.Panel.from_frame(pd.concat(copies))


def plain_scores(model, frame, theta):
    features, f = array(model.utility.features), plain.bus_transitions(30, (0.3, 0.5, 0.2))

    def logs(point):
        v = plain.solve(features @ point, f, 0.95)[1]
        return scipy.special.log_softmax(v, 1)[frame["state"], frame["choice"]]

    return plain.finite_gradient(logs, theta).T


def test_sampling_weights_give_the_textbook_sandwiches(sample):
    model, frame = sample
    fit, w = ddc.estimate(model, weighted(frame, "sampling", 7.5)), frame["w"].to_numpy()
    scores = w[:, None] * plain_scores(model, frame, fit.params)
    assert np.abs(scores.sum(0)).max() < 1e-5 and fit.covariance_kind == "sandwich"
    hessian = plain.finite_gradient(lambda at: w @ plain_scores(model, frame, at), fit.params, 1e-3)
    influence = scores @ np.linalg.inv(hessian)
    by_agent = pd.DataFrame(influence).groupby(frame["agent"]).sum().to_numpy()
    close(array(fit.covariance) / (influence.T @ influence), 1, 1e-4)
    close(array(fit.covariances["cluster"]) / (by_agent.T @ by_agent * 30 / 29), 1, 1e-4)
    with pytest.warns(WeightWarning, match="does not hold for sampling weights"):
        fit.with_covariance("hessian")


def test_bhhh_by_agent_sums_each_agents_scores(sample):
    model, frame = sample
    fit = ddc.estimate(model, weighted(frame, "frequency"), covariance="bhhh_agent")
    scores = pd.DataFrame(plain_scores(model, frame, fit.params)).groupby(frame["agent"]).sum()
    copies = frame.groupby("agent")["w"].first().to_numpy()
    close(array(fit.covariance) / np.linalg.inv((scores.T * copies) @ scores), 1, 1e-5)
    with pytest.raises(ddc.DDCError, match="Use 'cluster'"):
        ddc.estimate(model, expanded(frame), ddc.CCP(), covariance="bhhh_agent")


def test_frequency_weights_give_the_expanded_datas_criteria_bands_and_bootstrap(sample):
    model, frame = sample
    panels, nfxp = (
        (weighted(frame, "frequency"), expanded(frame)),
        ddc.NFXP(transitions="increments"),
    )
    fits = [ddc.estimate(model, panel, nfxp, covariance="cluster") for panel in panels]
    close(*(fit.bic for fit in fits))
    bands = [analysis.counterfactual(model, fit, draws=16).baseline.shares for fit in fits]
    close(bands[0].std_error / bands[1].std_error, 1, 1e-6)
    for panel in panels:  # 400 resamples leave an error of 3.5%
        found = analysis.bootstrap(model, panel, nfxp, resamples=400).fit
        close(found.std_errors / fits[1].std_errors, 1, 0.08)


def test_frequencies_that_change_within_an_agent_count_that_agents_records(sample):
    model, frame = sample
    counts = frame.groupby(["agent", "state", "choice"]).size().rename("w").reset_index()
    panel = weighted(counts.assign(period=2 * counts.index), "frequency")
    fits = [
        ddc.estimate(model, p, covariance="cluster") for p in (panel, ddc.Panel.from_frame(frame))
    ]
    for kind in fits[0].covariances:
        close(fits[0].covariances[kind] / fits[1].covariances[kind], 1, 1e-7)


def test_likelihood_ratios_and_profiles_hold_their_size_with_sampling_weights():
    model = plain.small_bus()
    frame = ddc.simulate(model, model.defaults, agents=150, periods=10, replications=300).to_frame()
    frame["w"] = 500.0 * (1 + 9 * (frame["agent"] % 5 == 0))  # a design effect of 2.7
    panel = ddc.Panel.from_frame(
        frame, weight="w", weight_kind="sampling", replication="replication"
    )
    null, full = (ddc.estimate(model, panel, fixed=fixed) for fixed in (["RC"], None))
    assert 0.85 < analysis.likelihood_ratio_test(null, full).statistic.mean() < 1.25
    profile = analysis.profile(model, panel[0], parameter="RC", values=np.linspace(2, 8, 61))
    low, high = profile.interval()
    close((high - low) / (2 * 1.96 * full.std_errors[0, 0]), 1, 0.03)


@pytest.mark.parametrize(
    ("scale", "covariance", "kind"),
    [
        (1, None, "frequency"),
        (0.3, None, "sampling"),
        (1, "cluster", "sampling"),
        (0.3, "hessian", "frequency"),
    ],
)
def test_weights_of_no_stated_kind_say_how_they_are_read(sample, scale, covariance, kind):
    model, frame = sample
    with pytest.warns(WeightWarning, match="no stated kind"):
        fit = ddc.estimate(model, weighted(frame, None, scale), covariance=covariance)
    stated = ddc.estimate(model, weighted(frame, kind, scale), covariance=covariance)
    assert fit.weight_kind == kind and f"with {kind} weights" in str(fit)
    close(fit.covariance, stated.covariance)
    close(
        analysis.scores(model, fit, weighted(frame, None, scale)),
        analysis.scores(model, stated, weighted(frame, kind, scale)),
    )


def test_a_replaced_or_edited_column_is_noticed(sample):
    model = ddc.models.work_or_study(horizon=3)
    panel = ddc.simulate(model, model.defaults, agents=20)
    frame, before = panel.to_frame(), ddc.log_likelihood(model, model.defaults, panel)
    halved = ddc.Panel.from_frame(
        frame.assign(wage=frame["wage"] / 2), state=["school"], outcomes=["wage"]
    )
    panel.outcomes["wage"] = panel.outcomes["wage"] / 2
    close(*(ddc.log_likelihood(model, model.defaults, p) for p in (panel, halved)))
    panel.outcomes["wage"].mul_(2)
    close(ddc.log_likelihood(model, model.defaults, panel), before)

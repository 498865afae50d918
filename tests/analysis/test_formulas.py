"""Bands, tests, profiles, the bootstrap and goodness of fit, against plain formulas."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_in_units, close_relative
from torchddc import analysis
from torchddc.transitions import Increments

FEATURES, F, THETA = plain.random_parts(0)


def records(model, agents, periods):
    """A frame with a weight ``w`` for each agent."""
    frame = ddc.simulate(model, model.defaults, agents=agents, periods=periods).to_frame()
    return frame.assign(w=np.random.default_rng(0).lognormal(size=agents)[frame["agent"]])


def sampled(frame, **options):
    return ddc.Panel.from_frame(frame, weight="w", weight_kind="sampling", **options)


@pytest.mark.parametrize("own", [False, True])
def test_a_band_holds_the_standard_deviation_and_quantiles_of_its_draws(own):
    """Evenly spread draws take Hazen's quantiles, and independent ones Weibull's."""
    model, seen = plain.random_model(), []
    fit = ddc.estimate(model, ddc.simulate(model, THETA, agents=20, periods=10))

    def note(p):
        seen.append([float(p["b0"]), float(p["b1"])])
        return {}

    draws = THETA + np.random.default_rng(0).normal(size=(16, 2)) if own else 16
    found = analysis.counterfactual(model, fit, parameters=note, draws=draws, level=0.8)
    values = np.array([plain.solve(FEATURES @ theta, F, 0.9)[0] for theta in seen[1:]])
    band = found.baseline.value
    close(band.std_error, values.std(0, ddof=1))
    ends = np.quantile(values, [0.1, 0.9], axis=0, method="weibull" if own else "hazen")
    close([array(band.lower), array(band.upper)], ends)


def test_sampling_weights_leave_a_first_stage_kishs_effective_number_of_moves():
    """Choices do not move the state, so its distribution after one period is the increments'."""
    model = plain.random_model(
        states=20, transitions=Increments([0.3, 0.5, 0.2], np.tile(np.arange(20), (3, 1)))
    )
    frame = records(model, 500, 4)
    frame["w"] = np.random.default_rng(0).lognormal(size=len(frame))
    fit = ddc.estimate(model, sampled(frame), ddc.NFXP(transitions="increments"))
    band = analysis.counterfactual(model, fit, periods=2, draws=256).baseline.path[1, :3]
    w, share = frame.loc[frame["period"] < 3, "w"], array(band.estimate)
    close_relative(band.std_error, np.sqrt(share * (1 - share) * (w**2).sum()) / w.sum(), 0.03)


def test_a_finite_horizons_shares_are_the_mean_over_all_its_periods():
    ccp = plain.backward(np.stack([FEATURES @ THETA] * 3), [F] * 3, 0.9)[2]
    mass, shares = np.eye(6)[0], []
    for now in ccp:
        shares.append(mass @ now)
        mass = np.einsum("s,sa,ast->t", mass, now, F)
    found = analysis.counterfactual(plain.random_model(horizon=3), THETA).baseline
    close(found.share_path.estimate, shares)
    close(found.shares.estimate, np.mean(shares, 0))


def test_several_restrictions_are_divided_by_their_mean_design_effect():
    model = plain.random_model(size=3)
    panel = sampled(records(model, 100, 10))
    null, full = (ddc.estimate(model, panel, fixed=fixed) for fixed in (["b0", "b2"], None))
    robust, hessian = (array(full.covariances[kind])[::2, ::2] for kind in ("sandwich", "hessian"))
    effect = np.linalg.eigvals(np.linalg.solve(hessian, robust)).mean()
    test = analysis.likelihood_ratio_test(null, full)
    close(test.statistic, 2 * float(full.log_likelihood - null.log_likelihood) / effect)
    assert test.degrees == 2 and effect > 1.5


def test_a_profile_keeps_fixed_parameters_and_falls_from_a_maximum_that_its_grid_misses():
    model, fixed = plain.random_model(size=3), {"b2": 0.25}
    panel = ddc.simulate(model, model.defaults, agents=100, periods=10)
    fit = ddc.estimate(model, panel, fixed=fixed)
    values = array(fit.params[0]) + array(fit.std_errors[0]) * np.array([-2.2, -1.7, 1.7, 2.2])
    found = analysis.profile(model, panel, parameter="b0", values=values, fixed=fixed)
    each = [
        array(ddc.estimate(model, panel, fixed=fixed | {"b0": v}).log_likelihood) for v in values
    ]
    close(found.log_likelihood, each)
    close(found.maximum, fit.log_likelihood)
    for end in found.interval():
        held = ddc.estimate(model, panel, fixed=fixed | {"b0": end})
        close(2 * (fit.log_likelihood - held.log_likelihood), 3.841459, 1e-3)


def test_a_resampled_agent_keeps_their_sampling_weight():
    """Three agents have ten resamples, so each draw must be the estimate from one of them."""
    model = plain.random_model()
    frame = records(model, 3, 60).assign(w=lambda f: 3.0 ** f["agent"])
    resamples = pd.concat(
        frame[frame["agent"] == old].assign(agent=new, r=r)
        for r, picks in enumerate(itertools.combinations_with_replacement(range(3), 3))
        for new, old in enumerate(picks)
    )
    possible = array(ddc.estimate(model, sampled(resamples, replication="r")).params)
    found = analysis.bootstrap(model, sampled(frame), resamples=40)
    gaps = np.abs(array(found.draws)[:, None] - possible).max(2)
    close_in_units(gaps.min(1), 0, found.fit.std_errors.min(), 1e-4)
    assert len(set(gaps.argmin(1))) > 6


@pytest.mark.parametrize("by", ["period", "state"])
def test_goodness_of_fit_with_weights_and_types(by):
    types = ddc.Types({"b0": (1.5, -1.0)}, logits={"constant": [0.5]})
    model = plain.random_model(types=types, initial=np.full(6, 1 / 6))
    frame, prior = records(model, 30, 4), plain.softmax([0, 0.5])
    ccp = np.array([plain.solve(FEATURES @ [b0, THETA[1]], F, 0.9)[2] for b0 in (1.5, -1.0)])
    observed, one_step, whole_path = counts = np.zeros((3, 4, 6, 3))  # by period, state and choice
    for _, own in frame.groupby("agent"):
        belief, mass = prior, np.outer(prior, np.eye(6)[own["state"].iloc[0]])
        for row in own.itertuples():
            observed[row.period, row.state, row.choice] += row.w
            one_step[row.period, row.state] += row.w * belief @ ccp[:, row.state]
            whole_path[row.period] += row.w * np.einsum("ks,ksa->sa", mass, ccp)
            joint = belief * ccp[:, row.state, row.choice]
            belief, mass = joint / joint.sum(), np.einsum("ks,ksa,ast->kt", mass, ccp, F)
    totals = counts.sum(2 if by == "period" else 1)
    found = analysis.goodness_of_fit(model, model.defaults, sampled(frame), by=by)
    close(
        found[["observed", "one_step", "whole_path"]].T,
        (totals / totals.sum(2, keepdims=True)).reshape(3, -1),
    )

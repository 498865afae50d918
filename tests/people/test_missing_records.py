"""Gaps, late entry and attrition. ``tests/invariance/test_recovery.py`` has the estimates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests.invariance.histories import PERIODS, Design, expected_panel, model_of, panel_of
from tests.invariance.test_recovery_from_samples import sample_of, thinned
from tests.laws.workers import differences
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis
from torchddc.errors import DataError, DataWarning
from torchddc.moments import Means, Shares

FULL = ddc.NFXP(likelihood="full")
MORTAL = Design(ending="chance")


def frame_of(model, agents=3000):
    return ddc.simulate(model, model.defaults, agents=agents, periods=PERIODS).to_frame()


@pytest.mark.parametrize(
    "design",
    [
        Design("random gaps", "chance", "types", "stationary"),
        Design("random gaps", "chance", "types and state", "stationary"),
        Design("late entry", "choice", "types and state", "paired", PERIODS),
    ],
    ids=str,
)
def test_the_covariance_is_the_inverse_curvature(design):
    model = model_of(design)
    panel = expected_panel(design)

    def gradient(theta):
        return analysis.scores(model, theta, panel, likelihood="full").sum(-2)

    fit = ddc.estimate(model, panel, FULL)
    close_covariance(fit.covariance, np.linalg.inv(-array(differences(gradient, fit.params))), 1e-3)


@pytest.mark.parametrize("unseen", ["types", "types and state"])
def test_each_sample_of_a_batch_has_its_own_gaps(unseen):
    model = model_of(Design(ending="chance", unseen=unseen, start="by type", horizon=PERIODS))
    panels = ddc.simulate(model, model.defaults, agents=40, replications=3)
    kept = np.random.default_rng(0).random(panels.weight.shape) > np.array([[0], [0.2], [0.4]])
    kept = torch.tensor(kept).to(panels.weight) + (panels.period == 0) * (unseen != "types")
    panels = dataclasses.replace(panels, weight=panels.weight * (kept > 0))
    panels = panels if unseen == "types" else panels.hide("good")
    together = ddc.log_likelihood(model, model.defaults, panels, likelihood="full")
    for sample in range(3):
        frame = panels[sample].to_frame()
        alone = panel_of(Design(ending="chance", unseen=unseen), frame)
        close(together[sample], ddc.log_likelihood(model, model.defaults, alone, likelihood="full"))


def test_equal_types_give_the_likelihood_without_types():
    design = Design("random gaps", "chance", start="stationary")
    model = model_of(design)
    mixed = model.replace(types=ddc.Types({"cost": (1.5, 1.5)}))
    panel = sample_of(design, model, 100)
    for likelihood in ("choices", "full"):
        close(
            ddc.log_likelihood(mixed, mixed.defaults, panel, likelihood=likelihood),
            ddc.log_likelihood(model, model.defaults, panel, likelihood=likelihood),
        )


def replacing_at_constant_rates(covariates=None, shares=None, **start):
    """One type replaces with the chance 0.2 at every age, and the other with 0.6."""
    return ddc.Model(
        parameters={"odds": 0.0},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"age": 0},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=3) * (a == "keep")},
            covariates=covariates,
        ),
        utility=lambda p, x: {"replace": p["odds"]},
        types=ddc.Types({"odds": (np.log(0.2 / 0.8), np.log(0.6 / 0.4))}, **shares or {}),
        discount=0.9,
        **start,
    )


def test_the_first_age_weighs_types_that_replace_at_constant_rates():
    model = replacing_at_constant_rates(initial="stationary")
    frame = pd.DataFrame({"agent": [0], "period": 0, "age": 0, "choice": "replace"})
    panel = ddc.Panel.from_frame(frame, state=["age"])
    close(ddc.log_likelihood(model, model.defaults, panel).exp(), 0.25 * 0.2 + 0.75 * 0.6, 1e-7)


@pytest.mark.parametrize("start", [{"initial": "stationary"}, {"horizon": 3}], ids=str)
def test_the_first_age_weighs_types_whose_shares_follow_a_covariate(start):
    shares = {"logits": {"income": [1.0]}, "covariates": lambda x: {"income": x["income"].log()}}
    model = replacing_at_constant_rates(pd.DataFrame({"income": [0.5, 1.5]}), shares, **start)
    frame = pd.DataFrame({"agent": [0], "period": 1, "age": 0, "income": 1.5, "choice": "replace"})
    panel = ddc.Panel.from_frame(frame, state=["age", "income"])
    rates = np.array([0.2, 0.6])
    weights = np.array([1.0, 1.5]) * rates
    expected = weights @ rates / weights.sum()
    close(ddc.log_likelihood(model, model.defaults, panel).exp(), expected, 1e-7)


def test_types_whose_chances_differ_across_gaps():
    model = model_of(MORTAL).replace(types=ddc.Types({"death": (-2.5, 0.0), "stay": (2.0, -1.0)}))
    panel = sample_of(Design("random gaps", "chance"), model, 40_000)
    scores = array(analysis.scores(model, model.defaults, panel, likelihood="full"))
    close_in_units(scores.sum(0), 0, np.sqrt((scores**2).sum(0)), 3.5)


def test_a_first_stage_and_the_bootstrap_with_types_and_gaps():
    design = Design("random gaps", "chance", "types")
    model = model_of(design, "matrix")
    panel = sample_of(design, model, 1500)
    estimator = ddc.NFXP(transitions="frequencies")
    fixed = ["cost[0]", "type[1]:constant"]
    fit = ddc.estimate(model, panel, estimator, fixed=fixed, covariance="cluster")
    resampled = analysis.bootstrap(model, panel, estimator, fixed=fixed, resamples=24)
    free = ~fit.fixed
    close_in_units(fit.std_errors[free], resampled.fit.std_errors[free], fit.std_errors[free], 0.45)


def test_a_doubtful_zero_is_reported_where_it_matters():
    model = model_of(MORTAL)
    frame = frame_of(model)

    def remarks(rows, estimator=FULL):
        fit = ddc.estimate(model, panel_of(MORTAL, rows), estimator)
        return [remark for remark in fit.remarks if "ended=0" in remark]

    assert not remarks(frame)
    assert not remarks(thinned(frame, "random gaps"), ddc.NFXP())
    assert "They count as not having ended" in remarks(thinned(frame, "random gaps"))[0]
    assert "leave the panel early" in remarks(thinned(frame, "attrition"))[0]


def test_the_advice_for_lives_that_are_cut_short_works():
    model = model_of(MORTAL)
    frame = frame_of(model, 10_000)
    frame = frame[(frame["period"] < 2) | (frame["agent"] % 4 == 0)]
    advised = frame.assign(ended=frame["ended"].mask(frame["period"] == PERIODS - 1))
    as_given = ddc.estimate(model, panel_of(MORTAL, frame), FULL)
    assert any("overstated" in remark for remark in as_given.remarks)
    fit = ddc.estimate(model, panel_of(MORTAL, advised), FULL)
    close_in_units(fit.params, model.defaults, fit.std_errors, 3.5)


def test_a_panel_cut_at_one_period_counts_the_survivors_of_that_period():
    model = model_of(MORTAL)
    frame = frame_of(model).query("period == 0")
    by_condition = frame.groupby("good")["ended"].agg(["sum", "size"])
    dies = 1 / (1 + np.exp(1.8 + 0.7 * by_condition.index))
    ends = by_condition["sum"] * np.log(dies) + (
        by_condition["size"] - by_condition["sum"]
    ) * np.log(1 - dies)
    panel = panel_of(MORTAL, frame)
    full = ddc.log_likelihood(model, model.defaults, panel, likelihood="full")
    close(full - ddc.log_likelihood(model, model.defaults, panel), ends.sum())


def test_survivals_count_with_real_valued_states():
    def life(p, x, choice):
        dies = (p["death"] + 0.5 * x["z"]).sigmoid()
        return [1 - dies, dies]

    model = ddc.Model(
        parameters={"gain": 1.0, "death": -1.0},
        choices=["rest", "work"],
        states=ddc.States(
            initial={"z": 0.0, "dead": 0},
            markov={"z": ddc.AR1(persistence=0.5, sd=1.0), "dead": ddc.Markov([0, 1], life)},
        ),
        utility=lambda p, x: {"work": p["gain"] * x["z"]},
        ended=lambda x: x["dead"] == 1,
        discount=0.9,
    )
    frame = pd.DataFrame(
        {"agent": [0, 1], "period": 0, "z": [0.3, -0.4], "dead": 0, "choice": 0, "ended": [1, 0]}
    )
    panel = ddc.Panel.from_frame(frame, state=["z", "dead"], outcomes=["ended"])
    full = ddc.log_likelihood(model, model.defaults, panel, likelihood="full")
    moves = -np.log1p(np.exp(1 - 0.15)) - np.log1p(np.exp(-1 - 0.2))
    close(full - ddc.log_likelihood(model, model.defaults, panel), moves)


def test_frequencies_of_numbered_states_share_out_the_survivors():
    matrix = torch.tensor([[0.5, 0.3, 0.2], [0, 0.5, 0.5], [0, 0, 1]], dtype=torch.float64)
    model = ddc.Model(
        parameters={"gain": 1.0},
        transitions=matrix.expand(2, 3, 3),
        utility=lambda p: p["gain"] * torch.tensor([[0.0, 1], [0, 2], [0, 0]]).double(),
        ended=torch.tensor([False, False, True]),
        discount=0.9,
    )
    # From state 0: one stays, three rise, two end, and four are next seen after a gap.
    lives = [[(0, 0, 0), (1, 0, 0)]] + [[(0, 0, 0), (1, 1, 0)]] * 3 + [[(0, 0, 1)]] * 2
    lives += [[(0, 0, 0), (2, 1, 0)]] * 4
    rows = [(agent, *row) for agent, life in enumerate(lives) for row in life]
    frame = pd.DataFrame(rows, columns=["agent", "period", "state", "ended"]).assign(choice=0)
    estimated = ddc.first_stage.transitions(
        model, ddc.Panel.from_frame(frame, outcomes=["ended"]), "frequencies"
    )
    row = np.bincount(array(estimated.index[0, 0]).astype(int), array(estimated.weight[0, 0]))
    close(row, [0.2, 0.6, 0.2])


def test_increments_count_the_survivors_by_maximum_likelihood():
    model = ddc.models.bus_engine(states=5, increments=(0.3, 0.4, 0.3))
    model = model.replace(ended=torch.arange(5) == 4)
    # From state 0, rises of 0, 1 and 2. From state 2: three end, and five are seen after a gap.
    lives = [[(0, 0, 0), (1, rise, 0)] for rise in (0, 1, 1, 1, 2, 2)]
    lives += [[(0, 2, 1)]] * 3 + [[(0, 2, 0), (2, 2, 0)]] * 5
    rows = [(agent, *row) for agent, life in enumerate(lives) for row in life]
    frame = pd.DataFrame(rows, columns=["agent", "period", "state", "ended"]).assign(choice=0)
    panel = ddc.Panel.from_frame(frame, outcomes=["ended"])
    estimated = ddc.first_stage.transitions(model, panel, "increments").probabilities
    # The likelihood is p0 p1^3 p2^5 (p0 + p1)^5.
    close(estimated, [9 / 14 / 4, 9 / 14 * 3 / 4, 5 / 14])


def test_a_hidden_state_needs_the_flag_only_where_ending_is_left_to_chance():
    by_choice = Design(ending="choice", unseen="state")
    model = model_of(by_choice)
    frame = frame_of(model, 200)
    unflagged = panel_of(by_choice._replace(ending="never"), frame)
    close(
        ddc.log_likelihood(model, model.defaults, unflagged),
        ddc.log_likelihood(model, model.defaults, panel_of(by_choice, frame)),
    )
    model = model_of(MORTAL)
    with pytest.raises(DataError, match="does not say who ended"):
        ddc.estimate(model, panel_of(Design(unseen="state"), frame_of(model, 20)))


def test_hidden_starts_of_covariates_that_the_model_lacks_are_reported():
    design = Design(unseen="state", start="paired")
    model = model_of(design, "matrix")
    frame = frame_of(model, 500)
    assert not ddc.estimate(model, panel_of(design, frame), fixed=["gain"]).remarks
    with pytest.warns(DataWarning, match="have a row that it lacks"):
        ddc.estimate(
            model, panel_of(design, frame.assign(rich=frame["rich"] * 0.9)), fixed=["gain"]
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda f: f.assign(bill=f["bill"].where(f["good"] == 1)),
            "'bill' is recorded goes with 'good'",
        ),
        (
            lambda f: f[f.groupby("agent")["choice"].cumsum() <= f["choice"]],
            "in the next period goes with",
        ),
    ],
)
def test_moments_notice_what_goes_missing_with_the_state_or_choice(change, words):
    design = Design("outcomes")
    model = model_of(design, "matrix")
    panel = panel_of(design, change(frame_of(model)))
    with pytest.warns(DataWarning, match=words):
        ddc.estimate(model, panel, ddc.SimulatedMoments([Shares(["age", "good"]), Means("bill")]))
    fit = ddc.estimate(model, panel)
    close_in_units(fit.params, model.defaults, fit.std_errors, 3.5)

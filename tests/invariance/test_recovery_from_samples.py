"""What expected counts cannot check: that ``simulate`` draws those very histories, and that the
estimators which simulate, and those of games, recover the truth from large samples.
"""

import collections

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests.invariance.histories import COSTS, PERIODS, Design, lives_of, model_of, panel_of
from tests.plain import close, close_in_units
from torchddc import analysis
from torchddc.errors import DataError, DataWarning, ModelError, OptionError
from torchddc.estimation.likelihood.simulated import choice_table
from torchddc.moments import Means, Shares, Transitions

PATTERNS = ("late entry", "attrition", "shared gap", "random gaps")


def thinned(frame, missing, seed=0):
    """The rows that remain, with the ends flagged that fall within each agent's schedule."""
    rng = np.random.default_rng(seed)
    chosen = (rng.random(frame["agent"].max() + 1) < 0.5)[frame["agent"]]
    period = frame["period"]
    if missing == "outcomes":
        return frame.assign(bill=frame["bill"].where(period >= np.where(chosen, 1, 3)))
    if missing == "attrition" and "ended" in frame:
        frame = frame.assign(ended=frame["ended"].mask(chosen & (period == 1), 0))
    absent = {
        "nothing": period < 0,
        "late entry": chosen & (period < 2),
        "attrition": chosen & (period > 1),
        "shared gap": period == 1,
        "random gaps": (rng.random(len(frame)) < 0.25) & (period > 0),
    }
    return frame[~absent[missing]]


def sample_of(design, model, agents):
    frame = ddc.simulate(model, model.defaults, agents=agents, periods=PERIODS).to_frame()
    return panel_of(design, thinned(frame, design.missing))


def same_shares(frame, expected):
    """The rows of ``frame`` occur as often as the ``expected`` probabilities say."""
    observed = collections.Counter(frame.astype(int).itertuples(index=False, name=None))
    assert set(observed) <= set(expected)
    counts = np.array([observed[key] for key in expected])
    mean = len(frame) * np.array(list(expected.values())) / sum(expected.values())
    close_in_units(counts, mean, np.sqrt(mean + 1), 4.5)


def expected_states(design, period):
    """The probability of each type, wealth, age, condition and choice in one ``period``."""
    expected = collections.Counter()
    for (rows, cost), chance in lives_of(design).items():
        for row in rows[period : period + 1]:
            expected[COSTS.index(cost), row.rich, row.age, row.good, row.choice] += chance
    return expected


def states_in(panel, period):
    frame = panel.to_frame().query(f"period == {period}")
    return frame.assign(rich=frame.get("rich", 0))[["type", "rich", "age", "good", "choice"]]


@pytest.mark.parametrize("ending", ["choice", "chance"])
@pytest.mark.parametrize("start", ["declared", "paired", "stationary", "by type"])
def test_simulate_draws_the_plain_histories(start, ending):
    design = Design(ending=ending, unseen="types", start=start)
    model = model_of(design)
    panel = ddc.simulate(model, model.defaults, agents=6000, periods=3)
    for period in (0, 2):
        same_shares(states_in(panel, period), expected_states(design, period))


def test_agents_with_given_covariates_start_as_their_like_do():
    design = Design(unseen="types", start="paired")
    model = model_of(design)
    people = pd.DataFrame({"rich": [0.0, 1.0] * 2000})
    panel = ddc.simulate(model, model.defaults, initial=people, periods=1)
    same_shares(states_in(panel, 0), expected_states(design, 0))


@pytest.mark.parametrize(
    ("start", "horizon", "period"), [("stationary", None, 0), ("by type", 4, 2)]
)
def test_agents_in_given_states_have_the_types_that_come_there(start, horizon, period):
    design = Design(unseen="types", start=start, horizon=horizon)
    model = model_of(design)
    frame = ddc.simulate(model, model.defaults, agents=8000, periods=3).to_frame()
    given = frame.query(f"period == {period}")[["period", "age", "good", "sold"]]
    panel = ddc.simulate(model, model.defaults, initial=given, periods=3, seed=1)
    same_shares(states_in(panel, period), expected_states(design, period))
    random = model.replace(types=ddc.RandomCoefficients({"cost": 1.0}))
    with pytest.warns(UserWarning, match="drawn without regard to their states"):
        ddc.simulate(random, random.defaults, initial=given[:5], periods=3)


@pytest.mark.parametrize("covariates", [{}, {"covariates": {"rich": [0.0, 1.0]}}])
def test_a_stationary_start_keeps_what_goes_with_a_trait_that_never_changes(covariates):
    model = ddc.Model(
        parameters={"cost": 1.0},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"age": 0, "group": [0, 1]},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=2) * (a == "keep")},
            **covariates,
        ),
        utility=lambda p, x: {"keep": -0.5 * x["age"], "replace": -p["cost"]},
        types=ddc.Types(
            {"cost": COSTS}, logits={"group": [2.0]}, covariates=lambda x: {"group": x["group"]}
        ),
        initial="stationary",
        discount=0.8,
    )
    frame = ddc.simulate(model, model.defaults, agents=2000, periods=1).to_frame()
    second = 1 / (1 + np.exp(-2))
    same_shares(
        frame[["group", "type"]], {(0, 0): 0.5, (0, 1): 0.5, (1, 0): 1 - second, (1, 1): second}
    )
    if covariates:
        assert (frame["rich"] == frame["group"]).all()


def own_moments(panel):
    weight = torch.ones_like(panel.choice) if panel.weight is None else panel.weight
    bill = panel.outcomes["bill"]
    return torch.stack([(weight * panel.choice).sum(-1) / weight.sum(-1), bill.nanmean(-1)], -1)


@pytest.mark.parametrize(
    "design",
    [
        Design("attrition", "choice"),
        Design("attrition", "chance", "types"),
        Design("shared gap", "chance", start="paired"),
        Design("random gaps", "chance", "types", "stationary"),
        Design("random gaps", "choice", "coefficient", horizon=PERIODS),
        Design("outcomes", "chance"),
        Design("nothing", "choice", "types", "stationary"),
    ],
    ids=str,
)
def test_simulated_moments_are_those_of_the_data_at_the_truth(design):
    model = model_of(design)
    panel = sample_of(design, model, 4000)
    families = [Shares("period"), Transitions(), Means("age"), Means("good")]
    if design.has_bills:
        families.append(Means("bill"))
    if design.ending == "chance" or design.missing == "nothing":
        families.append(Means("ended"))
    estimator = ddc.SimulatedMoments(families, simulations=2)
    table = analysis.moment_fit(model, model.defaults, panel, estimator).table
    assert table["z"].abs().max() < 3.5


def test_your_own_moments_lack_the_outcomes_that_the_data_lack():
    design = Design("outcomes", "chance")
    model = model_of(design, "matrix")
    estimator = ddc.SimulatedMoments(own_moments, simulations=1)
    fit = analysis.moment_fit(model, model.defaults, sample_of(design, model, 6000), estimator)
    assert fit.table["z"].abs().max() < 3


def test_simulated_moments_recover_exits_under_attrition():
    design = Design("attrition", "choice")
    model = model_of(design, "matrix")
    estimator = ddc.SimulatedMoments([Shares(), Shares("good"), Means("age")], simulations=2)
    fit = ddc.estimate(model, sample_of(design, model, 6000), estimator)
    close_in_units(fit.params, model.defaults, fit.std_errors, 3.5)


@pytest.mark.parametrize(
    ("design", "moments", "error", "words"),
    [
        (Design("attrition", "choice"), own_moments, DataError, "cannot be simulated alike"),
        (Design("attrition", "choice"), Means("ended"), OptionError, "Use Shares"),
        (Design("late entry", horizon=PERIODS), Shares(), DataError, "start in period 0"),
        (Design(unseen="coefficient", start="stationary"), Shares(), ModelError, "own long run"),
    ],
)
def test_what_simulated_moments_refuse(design, moments, error, words):
    model = model_of(design)
    estimator = ddc.SimulatedMoments(moments, simulations=2)
    with pytest.raises(error, match=words):
        analysis.moment_fit(model, model.defaults, sample_of(design, model, 200), estimator)


def with_normal_shocks(design):
    sd = dict.fromkeys(design.choices, 1.0)
    shocks = ddc.Normal(sd=sd, draws=300, smoothing=0.05, likelihood_draws=50)
    return model_of(design, shocks=shocks)


@pytest.mark.filterwarnings("ignore::torchddc.errors.ApproximationWarning")
@pytest.mark.parametrize("missing", PATTERNS)
def test_normal_shocks_recover_the_chance_of_ending(missing):
    design = Design(missing, "chance", horizon=PERIODS)
    model = with_normal_shocks(design)
    fit = ddc.estimate(model, sample_of(design, model, 5000), ddc.NFXP(likelihood="full"))
    close_in_units(fit.params, model.defaults, fit.std_errors, 3.5)


@pytest.mark.parametrize("missing", ["late entry", "random gaps"])
def test_normal_shocks_weigh_the_types_by_the_states_that_they_reach(missing):
    design = Design(missing, "chance", "types", "by type", PERIODS)
    model = with_normal_shocks(design)
    panel = sample_of(design, model, 12_000)
    scores = analysis.scores(model, model.defaults, panel, likelihood="full")
    close_in_units(scores.sum(0), 0, scores.square().sum(0).sqrt(), 3.5)
    theta = model.defaults.clone().requires_grad_()
    ddc.log_likelihood(model, theta, panel, likelihood="full").backward()
    close(scores.sum(0), theta.grad, 1e-6)


def test_normal_shocks_refuse_to_weigh_types_in_a_large_model(monkeypatch):
    monkeypatch.setattr(choice_table, "LARGEST", 10)
    design = Design("random gaps", unseen="types", horizon=PERIODS)
    model = with_normal_shocks(design)
    frame = thinned(ddc.simulate(model, model.defaults, agents=50).to_frame(), design.missing)
    with pytest.raises(ModelError, match="seen from period 0, each up to their first gap"):
        ddc.estimate(model, panel_of(design, frame))
    unbroken = frame[frame["period"] == frame.groupby("agent").cumcount()]
    assert ddc.log_likelihood(model, model.defaults, panel_of(design, unbroken)).isfinite()


def entry_game():
    def profit(p, x, taken, player):
        rivals = sum(taken.values()) - taken[player]
        entering = 1 - x["last_" + player]
        return {"in": p["size"] * x["size"] - p["rival"] * rivals - p["entry"] * entering}

    return ddc.Game(
        players=["a", "b"],
        choices=["out", "in"],
        parameters={"size": 0.5, "rival": 1.0, "entry": 2.0},
        markov={"size": ddc.Markov([1, 2], [[0.8, 0.2], [0.2, 0.8]])},
        utility=profit,
        discount=0.9,
    )


@pytest.mark.parametrize("lasts", [[], ["last_a", "last_b"]], ids=["derived", "recorded"])
@pytest.mark.parametrize("missing", PATTERNS)
def test_a_games_estimators(missing, lasts, recwarn):
    game = entry_game()
    frame = thinned(
        ddc.simulate(game, game.defaults, agents=20_000, periods=PERIODS).to_frame(), missing
    )
    panel = ddc.Panel.from_frame(frame, state=["size", *lasts], choice={"a": "a", "b": "b"})
    for estimator in (ddc.CCP(), ddc.NPL(), ddc.EPL()):
        fit = ddc.estimate(game, panel, estimator)
        close_in_units(fit.params, game.defaults, fit.std_errors, 3.5)
    left_out = [
        w for w in recwarn if w.category is DataWarning and "follow a gap" in str(w.message)
    ]
    assert bool(left_out) == ("gap" in missing and not lasts)

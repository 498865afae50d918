"""What first stages do where the data cannot carry them."""

import numpy as np
import pytest
import scipy.optimize

import torchddc as ddc
from tests import plain
from tests.plain import array, close
from torchddc.errors import FirstStageWarning

TWO_STEP = [ddc.CCP(), ddc.CCP(ccp="kernel"), ddc.CCP(ccp="frequencies"), ddc.NPL(steps=2)]


def exit_model(death=0.0):
    """Six states of wear, and one that nobody leaves, reached by exit or by death."""
    f, features = np.zeros((2, 7, 7)), np.zeros((7, 2, 2))
    f[1, :, 6] = f[0, 6, 6] = 1
    for s in range(6):
        for to, p in ((max(s - 1, 0), 0.3), (s, 0.4 - death), (min(s + 1, 5), 0.3), (6, death)):
            f[0, s, to] += p
    features[:6, 0] = np.stack([-np.arange(6), np.ones(6)], 1)
    return ddc.Model(
        parameters={"wear": 0.5, "profit": 2.0},
        utility=ddc.Linear(features),
        transitions=f,
        discount=0.95,
    )


def until_exit(model, agents):
    frame = ddc.simulate(model, model.defaults, agents=agents, periods=20).to_frame()
    return ddc.Panel.from_frame(frame[frame["state"] < 6])


@pytest.mark.parametrize("estimator", TWO_STEP)
def test_two_step_estimates_are_the_mles_where_records_stop_at_exit(estimator):
    model = exit_model()
    panel = until_exit(model, 5000)
    fit, best = ddc.estimate(model, panel, estimator), ddc.estimate(model, panel)
    close(fit.params, best.params, 2e-3)
    close(fit.std_errors / best.std_errors, 1, 0.03)
    assert "never show" in str(fit) and "never show" in str(ddc.report.table(fit))


def test_they_are_too_where_a_short_panel_never_reaches_most_states():
    model = plain.small_bus(maintenance_cost=100.0)
    panel = ddc.simulate(model, model.defaults, agents=20000, periods=3)
    fit, best = (ddc.estimate(model, panel, e) for e in (ddc.CCP(), ddc.NFXP()))
    close((fit.params - best.params) / best.std_errors, 0, 0.05)


@pytest.mark.parametrize("estimator", TWO_STEP)
@pytest.mark.parametrize("penalty", [-999.0, -400_000.0, -np.inf])
def test_a_penalty_is_a_ban(estimator, penalty):
    bus, banned = plain.small_bus(states=8, maintenance_cost=300.0), np.zeros((8, 2), bool)
    banned[5:, 0] = True
    offset = np.where(banned, penalty, 0.0)
    features = array(bus.utility.features) * ~banned[..., None]
    models = (
        bus.replace(utility=ddc.Linear(features, offset=offset)),
        bus.replace(available=~banned),
    )
    panel = ddc.simulate(models[1], bus.defaults, agents=60, periods=30)
    fits = [ddc.estimate(model, panel, estimator) for model in models]
    close(fits[0].params, fits[1].params, 1e-6)
    close(fits[0].std_errors, fits[1].std_errors, 1e-6)


def test_a_wild_start_is_no_penalty():
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=40, periods=30)
    fits = ddc.estimate(model, panel, ddc.CCP(), start=[[80.0, 1.0], [4.0, 50.0]])
    close(fits.params, ddc.estimate(model, panel, ddc.CCP()).params.expand(2, -1), 1e-6)


def test_records_that_stop_at_death_are_reported():
    model = exit_model(death=0.05)
    with pytest.warns(FirstStageWarning, match=r"nobody leaves, such as state=6"):
        ddc.first_stage.transitions(model, until_exit(model, 200))
    model = exit_model()  # exit is certain, so nothing is lost
    close(ddc.first_stage.transitions(model, until_exit(model, 200)).weight[1, :, 0], 1)


def test_an_odometer_that_is_never_reset_is_reported():
    model = plain.small_bus(states=90)
    frame = ddc.simulate(model, model.defaults, agents=30, periods=60).to_frame()
    lost = (frame["state"] * frame["choice"]).groupby(frame["agent"]).cumsum()
    odometer = frame["state"] + lost - frame["state"] * frame["choice"]
    panel = ddc.Panel.from_frame(frame.assign(state=odometer))
    with pytest.warns(FirstStageWarning, match="after replace.*not the odometer"):
        fit = ddc.estimate(model, panel, ddc.NFXP(transitions="increments"))
    assert "odometer" in str(fit)


@pytest.mark.parametrize("method", ["increments", "frequencies"])
def test_a_panel_of_gaps_is_reported_and_one_without_moves_refused(method):
    model = plain.small_bus()
    frame = ddc.simulate(model, model.defaults, agents=10, periods=10, replications=2).to_frame()
    frame["period"] = (30 * frame["period"]).where(frame["period"] > 0, 29 * frame["replication"])
    with pytest.warns(FirstStageWarning, match="Only 10 of the 90 pairs"):
        ddc.first_stage.transitions(model, ddc.Panel.from_frame(frame[100:]), method)
    with pytest.raises(ddc.DDCError, match="two consecutive periods in sample 0"):
        ddc.first_stage.transitions(
            model, ddc.Panel.from_frame(frame, replication="replication"), method
        )


def test_a_resample_may_lack_the_last_period():
    model = plain.small_bus(states=12, replacement_cost=2.0).replace(horizon=8)
    frame = ddc.simulate(model, model.defaults, agents=300).to_frame()
    panel = ddc.Panel.from_frame(frame[(frame["period"] < 7) | (frame["agent"] < 2)])
    found = ddc.analysis.bootstrap(model, panel, ddc.CCP(), resamples=100)
    assert (found.status == 0).all()
    close(found.fit.std_errors / ddc.estimate(model, panel).std_errors, 1, 0.12)


@pytest.mark.parametrize("choices", [3, 20])
def test_the_logit_first_stage_ignores_the_order_of_the_choices(choices):
    features, f, theta = plain.random_parts(1, 12, choices)
    order = np.random.default_rng(0).permutation(choices)[::-1].copy()
    model = plain.random_model(1, states=12, choices=choices)
    other = model.replace(utility=ddc.Linear(features[:, order]), transitions=f[order])
    frame = ddc.simulate(model, theta, agents=30, periods=10).to_frame()
    renamed = frame.assign(choice=order.argsort()[frame["choice"]])
    close(
        array(ddc.first_stage.ccp(model, ddc.Panel.from_frame(frame), "logit"))[:, order],
        ddc.first_stage.ccp(other, ddc.Panel.from_frame(renamed), "logit"),
        1e-7,
    )


def test_many_choices_get_a_poisson_regression_each():
    features, _, theta = plain.random_parts(0, 15, 40, 1)
    model = plain.random_model(states=15, choices=40, size=1)
    panel = ddc.simulate(model, theta, agents=300, periods=10)
    counts, rates = np.zeros((15, 40)), []
    np.add.at(counts, (array(panel.state), array(panel.choice)), 1)
    for own, x in zip(counts.T, features[..., 0].T, strict=True):
        basis = ((x - x.mean()) / x.std())[:, None] ** np.arange(3)

        def slope(b, own=own, basis=basis):
            return basis.T @ (own - counts.sum(1) * np.exp(basis @ b)) - b / [400, 25, 1]

        rates.append(np.exp(basis @ scipy.optimize.root(slope, [-3.0, 0, 0]).x))
    close(ddc.first_stage.ccp(model, panel, "logit"), (rates / np.sum(rates, 0)).T, 1e-6)
    two_step, best = (ddc.estimate(model, panel, e) for e in (ddc.CCP(), ddc.NFXP()))
    close((two_step.params - best.params) / best.std_errors, 0, 0.2)
    close(two_step.std_errors / best.std_errors, 1, 0.05)


@pytest.mark.parametrize("names", [["1", "2"], ["0", "40"], ["1", "0"]])
def test_choices_may_be_named_by_digits(names):
    model = plain.random_model(choices=2)
    frame = ddc.simulate(model, model.defaults, agents=20, periods=5).to_frame()
    right = ddc.log_likelihood(model, model.defaults, ddc.Panel.from_frame(frame))
    text, named = (
        frame.assign(choice=np.array(names)[frame["choice"]]),
        model.replace(choices=names),
    )
    close(ddc.log_likelihood(named, model.defaults, ddc.Panel.from_frame(text)), right)
    numbers = ddc.Panel.from_frame(text.astype({"choice": int}))
    if names == ["1", "0"]:
        with pytest.warns(ddc.errors.DataWarning, match="read as places"):
            ddc.log_likelihood(named, model.defaults, numbers)
    else:
        close(ddc.log_likelihood(named, model.defaults, numbers), right)


def test_wages_that_the_model_cannot_use_are_reported():
    model = plain.small_bus()
    frame = ddc.simulate(model, model.defaults, agents=5, periods=5).to_frame().assign(wage=1.0)
    with pytest.warns(ddc.errors.DataWarning, match="the model has none"):
        ddc.log_likelihood(model, model.defaults, ddc.Panel.from_frame(frame, outcomes=["wage"]))

"""A status is true in any units, beside huge penalties, at walls and with latent types."""

import itertools

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close
from tests.solution.test_extremes import with_ruin
from torchddc.estimation.results.diagnosis import remarks
from torchddc.model.model import spec_of

EXACT = [ddc.NFXP(), ddc.NPL(), ddc.MPEC()]


def same_fit(fit, expected, tolerance=1e-5):
    assert fit.converged.all() and expected.converged.all()
    close(fit.params, expected.params.expand_as(fit.params), tolerance)
    close(fit.std_errors / expected.std_errors, torch.ones_like(fit.std_errors), tolerance)


@pytest.mark.parametrize("estimator", EXACT)
@pytest.mark.parametrize("discount", [0.9999, "beta"])
def test_a_state_of_ruin_does_not_change_the_fit(estimator, discount):
    parameters = {"a": 1.0, "b": -1.0} | ({"beta": 0.7} if discount == "beta" else {})
    features, f, _ = plain.random_parts(0, 6, 2)
    shared = {"parameters": parameters, "discount": discount}
    small = ddc.Model(utility=ddc.Linear(features), transitions=f, **shared)
    panel = ddc.simulate(small, small.defaults, agents=1000, periods=20)
    shifted = ddc.Panel.from_tensors(panel.state.view(1000, 20) + 1, panel.choice.view(1000, 20))
    model = with_ruin(-1e10, 0, **shared)[0]
    same_fit(ddc.estimate(model, shifted, estimator), ddc.estimate(small, panel), 1e-4)


@pytest.mark.parametrize("penalty", [-4e5, -np.inf])
@pytest.mark.parametrize("estimator", [*EXACT, ddc.EM()])
def test_a_penalised_choice_is_an_unavailable_one(estimator, penalty):
    features, f, _ = plain.random_parts(1)
    available = np.arange(18).reshape(6, 3) % 4 > 0
    types = ddc.Types({"a": (-1.0, 1.0)}) if isinstance(estimator, ddc.EM) else None
    shared = {"parameters": {"a": 1.0, "b": 0.5}, "transitions": f, "discount": 0.9, "types": types}
    barred = ddc.Model(utility=ddc.Linear(features), available=available, **shared)
    model = ddc.Model(
        utility=ddc.Linear(features, offset=np.where(available, 0, penalty)), **shared
    )
    panel = ddc.simulate(barred, barred.defaults, agents=100, periods=15)
    same_fit(ddc.estimate(model, panel, estimator), ddc.estimate(barred, panel))


def static(features):
    """A binary logit in ``features`` [S, K], whose state never moves."""
    states, size = features.shape
    return ddc.Model(
        parameters=list("abc"[:size]),
        utility=ddc.Linear(np.stack([0 * features, features], 1)),
        transitions=np.stack([np.eye(states)] * 2),
        discount=0.9,
    )


def test_powers_of_calendar_years_are_identified():
    years, rng = np.arange(2010.0, 2021)[:, None], np.random.default_rng(0)
    panel = ddc.Panel.from_tensors(
        rng.integers(11, size=(3000, 1)), rng.integers(2, size=(3000, 1))
    )
    raw, centred = (ddc.estimate(static((years - y) ** np.arange(3)), panel) for y in (0, 2015))
    assert raw.converged
    close((raw.params[2] - centred.params[2]) / centred.std_errors[2], 0, 1e-5)
    close(raw.std_errors[2] / centred.std_errors[2], 1, 1e-3)


def test_an_outlier_that_is_predicted_perfectly_leaves_a_finite_maximum():
    state, choice = [[0]] * 4 + [[1]], [[1], [1], [1], [0], [1]]
    fit = ddc.estimate(static(np.array([[1.0], [1e7]])), ddc.Panel.from_tensors(state, choice))
    close(fit.params, [np.log(3)], 1e-6)
    close(fit.std_errors, [np.sqrt(4 / 3)], 1e-6)


@pytest.mark.parametrize("features", [[[1.0], [2.0]], [[1.0, 1.0], [1.0, 2.0]]])
def test_a_start_deep_in_perfect_prediction_has_no_finite_maximum(features):
    features = np.array(features)
    both = features.shape[1] - 1  # with two parameters, state 0 sees both choices
    panel = ddc.Panel.from_tensors([[0], [0], [1]], [[1], [1 - both], [1]])
    fit = ddc.estimate(static(features), panel, start=[-1e4, 1e4][1 - both :])
    assert fit.status == ddc.Status.NO_FINITE_MAXIMUM


@pytest.mark.parametrize("increments", [(0.3, 0.7, 0.0), (0.3, 0.7, 0.0, 0.0)])
@pytest.mark.parametrize("method", ["auto", "bhhh", "lbfgs"])
def test_an_increment_that_the_sample_lacks_is_estimated_at_zero(increments, method):
    """The reference is the model that lacks those increments."""
    short = plain.small_bus(increments=(0.3, 0.7), free_increments=True)
    panel = ddc.simulate(short, short.defaults, agents=60, periods=40, replications=2)
    even = np.full(len(increments), 1 / len(increments))
    model = plain.small_bus(increments=tuple(even), free_increments=True)
    full = ddc.NFXP(likelihood="full", optimizer=method)
    fit = ddc.estimate(model, panel, full, covariance="sandwich")
    expected = ddc.estimate(short, panel, full, covariance="sandwich")
    assert fit.converged.all()
    close(fit.params[:, :3], expected.params, 1e-5)
    close(fit.params[:, 2:4].sum(1), [1, 1], 1e-12)
    close(fit.std_errors[:, :4] / expected.std_errors[:, [0, 1, 2, 2]], np.ones((2, 4)), 1e-5)


@pytest.mark.parametrize("hidden", [False, True], ids=["types", "hidden states"])
def test_an_absent_increment_with_types_or_hidden_states(hidden):
    options = {"states": 12, "maintenance_cost": 200.0, "free_increments": True}
    options |= {} if hidden else {"types": {"RC": (2.0, 6.0)}}
    short = plain.small_bus(increments=(0.3, 0.7), **options)
    model = plain.small_bus(increments=(0.3, 0.5, 0.2), **options)
    panel = ddc.simulate(short, short.defaults, agents=150, periods=15, replications=2)
    panel = panel.hide("state", where=panel.period % 5 == 3) if hidden else panel
    fit, expected = (
        ddc.estimate(own, panel, ddc.NFXP(likelihood="full")) for own in (model, short)
    )
    assert fit.converged.all()
    shared = [model.names.index(name) for name in short.names]
    close(fit.params[:, shared], expected.params, 1e-5)
    close(fit.std_errors[:, shared] / expected.std_errors, 1, 1e-5)


@pytest.mark.parametrize("covariance", ["hessian", "cluster"])
def test_a_parameter_that_saturates_a_sigmoid_has_no_finite_maximum(covariance):
    def machine(parameters, discount):
        return ddc.Model(
            parameters={"wear": 0.5, "new": 2.0, **parameters},
            choices=["keep", "new"],
            states=ddc.States(
                initial={"age": 0},
                move=lambda x, choice: {"age": (x["age"] + 1).clamp(max=5) * (choice == "keep")},
            ),
            utility=lambda p, x: {"keep": -p["wear"] * x["age"], "new": -p["new"]},
            discount=discount,
            horizon=8,
        )

    free = machine({"beta": 0.9}, "beta")
    capped = machine({"d": 3.0}, lambda p, x: 0.9 * (p["d"] + 0 * x["age"]).sigmoid())
    panel = ddc.simulate(free, free.defaults, agents=1000, periods=8, replications=10)
    is_beyond = ddc.estimate(free, panel).params[:, 2] > 0.9
    fit = ddc.estimate(capped, panel, covariance=covariance)
    assert 0 < is_beyond.sum() < 10
    assert (fit.status[is_beyond] == ddc.Status.NO_FINITE_MAXIMUM).all()
    assert fit.converged[~is_beyond].all()


@pytest.mark.parametrize("slope", [lambda s: 1 / (1 + s * s), torch.exp, torch.sigmoid])
def test_a_parameter_that_runs_away_is_not_called_unidentified(slope):
    """The data want a negative slope, and the model's is positive at every parameter."""

    def utility(p):
        index = p["level"] + slope(p["s"]) * torch.arange(3, device=p["s"].device)
        return torch.stack([0 * index, index], 1)

    model = ddc.Model(
        parameters={"level": 0.0, "s": 1.0},
        utility=utility,
        transitions=np.full((2, 3, 3), 1 / 3),
        discount=0.5,
    )
    states, choices = [[0] * 4 + [1] * 4 + [2] * 4], [[1, 1, 1, 0, 1, 1, 0, 0, 1, 0, 0, 0]]
    fit = ddc.estimate(model, ddc.Panel.from_tensors(states, choices), start={"s": [0.5, 1.0, 3.0]})
    assert (fit.status == ddc.Status.NO_FINITE_MAXIMUM).all() and fit.params.isnan().all()


def test_mpec_finds_a_discount_factor_from_any_start():
    f, features = np.zeros((2, 3, 3)), np.zeros((3, 2, 1))
    f[0, 0, 1] = f[1, 0, 2] = f[:, 1, 1] = f[:, 2, 2] = features[2, 1] = 1
    model = ddc.Model(
        parameters={"a": 0.5, "beta": 0.8},
        utility=ddc.Linear(features),
        transitions=f,
        discount="beta",
    )
    panel = ddc.simulate(model, model.defaults, agents=1000, periods=5)
    fit = ddc.estimate(model, panel, ddc.MPEC(), start=model.vector(beta=[0.1, 0.5, 0.999]))
    counts = np.zeros((3, 2))
    np.add.at(counts, (array(panel.state).ravel(), array(panel.choice).ravel()), 1)
    odds = np.log(counts[:, 1] / counts[:, 0])
    gain = np.logaddexp(0, odds[2]) - np.log(2)
    close(fit.params, np.tile([odds[2], odds[0] / (odds[0] + gain)], (3, 1)), 1e-6)


def test_npl_converges_at_the_highest_discount_factor():
    links = {(0, 1): 1, (0, 2): 2, (1, 2): 0.5, (2, 1): 0.5, (1, 3): 2, (2, 3): 1, (1, 0): 1}
    moves, available, minutes = np.zeros((4, 4, 4)), np.zeros((4, 4), bool), np.zeros((4, 4, 1))
    for (i, j), time in (links | {(3, 3): 0}).items():
        moves[j, i, j], available[i, j], minutes[i, j] = 1, True, -time
    model = ddc.Model(
        parameters={"time": 1.5},
        utility=ddc.Linear(minutes),
        transitions=moves,
        available=available,
        discount=1 - 1e-7,
    )
    panel = ddc.simulate(model, model.defaults, agents=200, periods=8, replications=20)
    fit = ddc.estimate(model, panel, ddc.NPL(max_steps=15), start=[1.0])
    same_fit(fit, ddc.estimate(model, panel))


def coins(**options):
    return static(np.ones((1, 1))).replace(types=ddc.Types({"a": (-1.0, 1.0)}), **options)


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.EM()])
def test_a_poor_start_does_not_kill_a_type(estimator):
    model = coins()
    panel = ddc.simulate(model, model.defaults, agents=200, periods=10)
    pairs = itertools.combinations([-10.0, -4, 0, 4, 10], 2)
    starts = [(*pair, logit) for pair in pairs for logit in (-5.0, 0, 5)] + [(-1, 1, 60)]
    same_fit(ddc.estimate(model, panel, estimator, start=starts), ddc.estimate(model, panel))


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.EM()])
def test_types_that_the_data_cannot_tell_apart_are_not_identified(estimator):
    once = ddc.Panel.from_tensors([[0]] * 50, [[0]] * 20 + [[1]] * 30)
    fit = ddc.estimate(coins(), once, estimator, start=[[-1, 1, 0], [-2, 0.5, 1], [0, 2, -1]])
    assert (fit.status == ddc.Status.NOT_IDENTIFIED).all() and fit.params.isnan().all()
    alike = ddc.Panel.from_tensors([[0] * 4] * 50, [[0, 1, 1, 1]] * 50)
    fit = ddc.estimate(coins(), alike, estimator)
    assert fit.status == ddc.Status.NOT_IDENTIFIED and fit.params[2].isnan()
    close(fit.params[:2], [np.log(3)] * 2, 1e-5)


def test_a_discount_factor_above_one_gets_a_remark():
    spec = spec_of(plain.small_bus(free_discount=True).replace(horizon=5))
    params = torch.tensor([[4, 50, 3.67], [4, 50, 0.9], [4, 50, 9]], dtype=torch.float64)
    status = torch.tensor([ddc.Status.CONVERGED, ddc.Status.CONVERGED, ddc.Status.STALLED])
    free = torch.ones(3, dtype=torch.bool, device=spec.device)
    assert "'discount' is 3.67, above 1" in remarks(spec, params[0], status[0], free)[0]
    assert "in 1 of 3 fits" in remarks(spec, params, status, free)[0]
    assert remarks(spec, params[1:], status[1:], free) == []
    assert remarks(spec, params, status, ~free) == []
    assert remarks(spec_of(plain.small_bus()), params[:, :2], status, free[:2]) == []


def test_mileage_that_always_rises_by_one_converges():
    sure = plain.small_bus(increments=(0, 1.0, 0, 0))
    panel = ddc.simulate(sure, sure.defaults, agents=300, periods=100, replications=4)
    model = plain.small_bus(increments=(0.25,) * 4, free_increments=True)
    fit, expected = (
        ddc.estimate(model, panel, ddc.NFXP(likelihood="full")),
        ddc.estimate(sure, panel),
    )
    close(fit.params, torch.cat([expected.params, fit.params.new_tensor([[0, 1, 0]] * 4)], 1), 1e-6)
    close(fit.std_errors[:, :2], expected.std_errors, 1e-6)


def test_mpec_keeps_each_members_iteration_limit():
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=40, periods=40)
    starts = [[4.0, 50.0], [60.0, 0.0]]
    quick, slow = ddc.estimate(model, panel, ddc.MPEC(), start=starts).iterations.tolist()
    limited = ddc.MPEC(optimizer=ddc.Optimizer(max_iterations=quick))
    fit = ddc.estimate(model, panel, limited, start=starts)
    assert fit.status.tolist() == [ddc.Status.CONVERGED, ddc.Status.ITERATION_LIMIT]
    assert fit.iterations[1] == quick < slow


@pytest.mark.parametrize("estimator", [*EXACT, ddc.NFXP(optimizer="bhhh")])
def test_rounding_errors_between_separate_classes_do_not_hold_up_the_search(estimator):
    features, f, _ = plain.random_parts(3, 8, 2)
    f[:, :4, 4:] = f[:, 4:, :4] = 0
    model = ddc.Model(
        parameters={"a": 1.0, "b": -0.5},
        utility=ddc.Linear(features),
        transitions=f / f.sum(-1, keepdims=True),
        initial=np.full(8, 1 / 8),
        discount=1 - 1e-7,
    )
    panel = ddc.simulate(model, model.defaults, agents=300, periods=6, replications=20)
    expected = ddc.estimate(model.replace(discount=1 - 1e-5), panel)
    same_fit(ddc.estimate(model, panel, estimator), expected, 1e-3)


def test_a_flat_first_step_hides_no_failure_and_no_arbitrary_estimate():
    """No record shows a move from the last state, where ``back`` decides where keeping leads."""

    def transitions(p):
        up, back, zero = p["up"].sigmoid(), p["back"].sigmoid(), 0 * p["up"]
        keep = [1 - up, up, zero, up, 1 - up, zero, back, zero, 1 - back]
        return torch.stack(keep + [zero + 1, zero, zero] * 3).view(2, 3, 3)

    model = ddc.Model(
        parameters={"cost": 1.0, "up": 0.0, "back": 0.0},
        utility=ddc.Linear(
            np.tile([[0.0], [-1.0]], (3, 1, 1)),
            offset=np.outer(range(3), [-1, 0]),
            parameters=["cost"],
        ),
        transitions=transitions,
        discount=0.9,
    )

    def fit(first_state, replaced):
        states = [[0, 1, 0, 0, 1, 1], [first_state, 0, 1, 0, 0, 1]]
        choices = [[0, 0, 0, 0, 0, 0], [replaced, 0, replaced, replaced, 0, 0]]
        panel = ddc.Panel.from_tensors(states, choices)
        return ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"))

    assert fit(0, 0).status == ddc.Status.NO_FINITE_MAXIMUM and fit(0, 0).params.isnan().all()
    assert fit(0, 1).identified.tolist() == [True, True, False]
    assert fit(2, 1).identified.tolist() == [False, True, False]

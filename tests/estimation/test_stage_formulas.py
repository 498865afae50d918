"""First stages, the likelihood of moves and forward simulation, against plain formulas."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_covariance, close_in_units, close_relative
from torchddc.transitions import ByPeriod, Kronecker

RNG = np.random.default_rng(0)
BY_PERIOD = RNG.dirichlet(np.full(6, 2), (4, 3, 6))
WEAR, PRICE = RNG.dirichlet(np.ones(3), (3, 3)), RNG.dirichlet(np.ones(2), 2)


def moves(panel, periods):
    """The period, choice, state and next state of each move."""
    state, choice = (array(t).reshape(-1, periods) for t in (panel.state, panel.choice))
    return np.arange(periods - 1), choice[:, :-1], state[:, :-1], state[:, 1:]


@pytest.mark.parametrize("operator", ["by period", "Kronecker"])
def test_the_full_likelihood_adds_the_log_probability_of_each_move(operator):
    if operator == "by period":
        transitions, f = ByPeriod(list(BY_PERIOD)), BY_PERIOD
    else:
        transitions = Kronecker([WEAR, PRICE])
        f = np.array([[np.kron(wear, PRICE) for wear in WEAR]] * 4)
    model = plain.random_model(transitions=transitions, horizon=4)
    panel = ddc.simulate(model, model.defaults, agents=30)
    full, choices = (
        ddc.log_likelihood(model, model.defaults, panel, likelihood=kind)
        for kind in ("full", "choices")
    )
    close(full - choices, np.log(f[moves(panel, 4)]).sum())


def test_each_periods_transitions_are_the_frequencies_of_its_own_moves():
    model = plain.random_model(
        transitions=ByPeriod(list(BY_PERIOD)), horizon=4, initial=np.full(6, 1 / 6)
    )
    panel = ddc.simulate(model, model.defaults, agents=300)
    counts = np.zeros_like(BY_PERIOD)
    np.add.at(counts, moves(panel, 4), 1)
    total = counts.sum(-1, keepdims=True)
    f = np.where(total > 0, counts / np.maximum(total, 1), BY_PERIOD)
    features, _, theta = plain.random_parts(0)
    estimated = model.replace(transitions=ddc.first_stage.transitions(model, panel))
    utility = np.stack([features @ theta] * 4)
    close(ddc.solve(estimated, theta).value, plain.backward(utility, f, 0.9)[0])


@pytest.mark.parametrize("bandwidth", [None, 0.4])
def test_the_kernel_first_stage_is_nadaraya_and_watsons(bandwidth):
    model, points = plain.random_model(), np.random.default_rng(1).normal(size=(6, 2)) * [1, 30]
    panel = ddc.simulate(model, model.defaults, agents=10, periods=8)
    recorded = points[array(panel.state)]
    width = recorded.std(0) * (bandwidth or 80 ** (-1 / 6))  # Silverman's rule in two dimensions
    weights = np.exp(-(((points[:, None] - recorded) / width) ** 2).sum(2) / 2)
    logit = ddc.first_stage.ccp(model, panel, ddc.first_stage.LogitCCP(coordinates=points))
    counts = weights @ np.eye(3)[array(panel.choice)] + array(logit)
    kernel = ddc.first_stage.KernelCCP(bandwidth=bandwidth, coordinates=points)
    close(ddc.first_stage.ccp(model, panel, kernel), counts / counts.sum(1, keepdims=True))


def test_states_past_the_end_of_the_records_get_the_best_response_at_the_estimate():
    model = plain.small_bus(maintenance_cost=100.0)
    panel = ddc.simulate(model, model.defaults, agents=3000, periods=3)
    fit = ddc.estimate(model, panel, ddc.CCP(ccp="frequencies"))
    ccp, unseen = ddc.first_stage.ccp(model, panel, "frequencies"), int(panel.state.max()) + 1
    for _ in range(15):
        ccp = torch.cat([ccp[:unseen], ddc.phi(model, fit.params, ccp)[unseen:]])
    given = ddc.estimate(model, panel, ddc.CCP(ccp=ccp))
    close_in_units(fit.params, given.params, given.std_errors, 1e-5)


def test_bhhh_by_agent_takes_the_first_stage_as_known():
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=30, periods=25)
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions="increments"), covariance="bhhh_agent")
    scores = plain.finite_gradient(
        lambda theta: ddc.log_likelihood(fit.model, theta, panel, by_agent=True), fit.params
    )
    close_covariance(fit.covariance, np.linalg.inv(scores @ scores.T), 1e-6)


def test_forward_simulation_follows_its_paths_to_the_last_period():
    """Only the last period's payoffs depend on the state, so a path cut short would show."""
    features = plain.random_parts(0)[0]
    model = plain.random_model(
        utility=ddc.Linear(np.broadcast_to(features[0], features.shape).copy()),
        transitions=np.eye(6)[(np.arange(6) + np.arange(3)[:, None]) % 6],
        terminal=3 * np.cos(np.arange(6.0)),
        horizon=3,
    )
    panel = ddc.simulate(model, model.defaults, agents=500)
    exact, fit = (
        ddc.estimate(model, panel, estimator)
        for estimator in (ddc.CCP(), ddc.ForwardSimulation(paths=5000))
    )
    close_in_units(fit.params, exact.params, exact.std_errors, 0.05)
    close(fit.log_likelihood, exact.log_likelihood, 1e-3)


def test_forward_simulation_adds_the_variance_of_its_estimates_over_seeds():
    """The weights make the sample so large that only the paths' error is left."""
    model = plain.random_model(discount=0.8)
    frame = ddc.simulate(model, model.defaults, agents=100, periods=20).to_frame()
    panel = ddc.Panel.from_frame(frame.assign(w=10**6), weight="w", weight_kind="frequency")
    ccp = ddc.solve(model, model.defaults).ccp
    fits = [
        ddc.estimate(
            model,
            panel,
            ddc.ForwardSimulation(ccp=ccp, paths=50, periods=5, seed=seed),
            covariance="hessian",
        )
        for seed in range(120)  # which leave an error of 6.5% in a standard deviation
    ]
    claimed = torch.stack([fit.std_errors for fit in fits]).square().mean(0).sqrt()
    close_relative(claimed, torch.stack([fit.params for fit in fits]).std(0), 0.2)

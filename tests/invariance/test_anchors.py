"""Plain references for what an invariance cannot see: an error that both of its sides share."""

import numpy as np
import pytest

import torchddc as ddc
from tests import plain
from tests.invariance import designs
from tests.invariance.designs import Design, fitted, sample
from tests.plain import array, close, close_covariance


def test_welfare_and_long_run_shares_with_unequal_types_and_scaled_shocks():
    model = Design(shocks="scaled", types="types").model()
    moves, second = array(designs.dense(designs.PLAIN)), 1 / (1 + np.exp(-0.5))
    welfare, shares, mass = 0, 0, 0
    for weight, b0 in [(1 - second, -2.0), (second, 2.0)]:
        utility = array(designs.FEATURES) @ [b0, -0.6] + array(designs.OFFSET)
        value, _, ccp = plain.solve(np.where(designs.AVAILABLE, utility, -np.inf), moves, 0.7, 1.5)
        own = weight * plain.stationary(moves, ccp)
        welfare, shares, mass = (
            welfare + weight * designs.INITIAL @ value,
            shares + own @ ccp,
            mass + own,
        )
    found = ddc.analysis.counterfactual(model, model.defaults).baseline
    close(found.welfare.estimate, welfare)
    close(found.shares.estimate, shares)
    close(found.distribution.estimate, mass)


@pytest.mark.parametrize("shocks", ["logit", "wages"])
@pytest.mark.parametrize("types", ["alike", "types"])
def test_sampling_weights_give_the_textbook_estimate_and_sandwich(shocks, types):
    design = Design(
        horizon="finite", shocks=shocks, types=types, weights="sampling", covariance="cluster"
    )
    model, _, fit = fitted(design)
    frame = sample(design).query("w > 0")
    panel = design._replace(weights="unweighted").panel(frame)
    weights = frame.groupby("agent")["w"].first().to_numpy() / frame["w"].mean()

    def terms(theta):
        each = ddc.log_likelihood(model, theta, panel, by_agent=True)
        return each * each.new_tensor(weights)

    own, bread = plain.finite_gradient(terms, fit.params, 1e-7), array(fit.covariances["hessian"])
    if design.closed_form:  # a simulated likelihood's Hessian is a mean over many kinks
        hessian = plain.hessian_of(lambda theta: terms(theta).sum(), fit.params)
        close_covariance(bread, np.linalg.inv(-hessian), 1e-7)
    plain.close_in_units(bread @ own.sum(1), 0, fit.std_errors, design.precision)
    count = len(weights)
    close_covariance(fit.covariance, bread @ own @ own.T @ bread * count / (count - 1), 1e-5)


def test_the_sandwich_by_record_squares_sampling_weights():
    design = Design(weights="sampling")
    model, _, fit = fitted(design)
    frame = sample(design)
    cells = frame["state"].to_numpy(), np.searchsorted(designs.CHOICES, frame["choice"])

    def scores(theta):
        return frame["w"].to_numpy() * plain.finite_gradient(
            lambda t: np.log(array(ddc.solve(model, t).ccp)[cells]), theta, 1e-4
        )

    own = scores(fit.params)
    bread = np.linalg.inv(plain.finite_gradient(lambda t: scores(t).sum(1), fit.params, 1e-4))
    close_covariance(fit.covariance, bread @ own @ own.T @ bread, 1e-5)


@pytest.mark.parametrize("horizon", ["infinite", "finite"])
def test_the_pseudo_likelihoods_curvature_with_a_free_discount_factor(horizon):
    """The given probabilities are far from the model's, so that mixing the two up would show."""
    design = Design(horizon=horizon, discount="free")
    model, frame = design.model(), sample(design)
    ccp = ddc.solve(model, model.vector(b0=-1.0, b1=1.0)).ccp
    fit = ddc.estimate(model, design.panel(frame), ddc.CCP(ccp=ccp))
    cells = (frame["state"].to_numpy(), np.searchsorted(designs.CHOICES, frame["choice"]))
    cells = (frame["period"].to_numpy(), *cells) if horizon == "finite" else cells

    def pseudo(theta):
        return np.log(array(ddc.phi(model, theta, ccp))[cells]).sum()

    hessian = plain.finite_gradient(
        lambda t: plain.finite_gradient(pseudo, t, 1e-4), fit.params, 1e-4
    )
    close_covariance(fit.covariances["hessian"], np.linalg.inv(-hessian), 1e-4)

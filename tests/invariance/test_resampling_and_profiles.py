"""The bootstrap and profiles, in other units and orders and at another scale of the weights."""

import numpy as np
import pytest
import torch

from tests.invariance.designs import ESTIMATORS, Design, expanded, fitted, sample
from tests.invariance.grid import WARNINGS_ARE_ERRORS
from tests.invariance.views import PLAIN, View
from tests.plain import array, close_covariance, close_in_units
from torchddc import analysis

pytestmark = WARNINGS_ARE_ERRORS
# Two searches for one maximum agree to this share of a standard error.
SEARCH = 1e-4
# A seed deals resamples out to the agents in their order, so the agents keep their names.
REWRITTEN = View(
    units=(1e3, 1e-2), weight_scale=1e4, shuffle_rows=True, reverse_states=True, choices=(2, 0, 1)
)
LIKELIHOODS = [
    Design(weights="sampling", stage="frequencies", records="ragged"),
    Design("NPL", "named", "finite", weights="by_record", records="late"),
    Design(operator="kronecker", types="types", weights="sampling"),
    Design("MPEC", "sparse", discount="free", weights="frequency"),
]
TWO_STEP = [
    Design("CCP", weights="by_record", stage="frequencies", ccp="kernel"),
    Design("forward", "sparse", "finite", weights="sampling"),
]


def view_of(design):
    view = REWRITTEN
    if design.estimator == "forward":  # its paths depend on the order of states and choices
        view = view._replace(reverse_states=False, choices=PLAIN.choices)
    return view._replace(weight_scale=1) if design.weights == "frequency" else view


def arguments(design, view=PLAIN):
    options = {} if design.estimator in ("NFXP", "MPEC") else {"ccp": design.ccp}
    stage = None if design.stage == "given" else design.stage
    estimator = ESTIMATORS[design.estimator](transitions=stage, **options)
    return design.model(view), design.panel(sample(design), view), estimator


@pytest.mark.parametrize("design", LIKELIHOODS + TWO_STEP, ids=str)
def test_the_bootstrap_ignores_units_orders_and_the_scale_of_sampling_weights(design):
    view = view_of(design)
    found, expected = (
        analysis.bootstrap(*arguments(design, own), resamples=6, seed=1) for own in (view, PLAIN)
    )
    named = dict(zip(("b0", "b1"), view.units, strict=True))
    units = np.array([named.get(name[:2], 1) for name in expected.fit.names])
    errors = expected.fit.std_errors
    close_in_units(array(found.draws) * units, expected.draws, errors, SEARCH)
    close_in_units(array(found.interval().upper) * units, expected.interval().upper, errors, SEARCH)
    close_covariance(
        array(found.fit.covariance) * np.outer(units, units), expected.fit.covariance, SEARCH
    )


def profile(model, panel, estimator, values):
    return analysis.profile(model, panel, estimator, parameter="b1", values=values)


def around_the_estimate(design):
    """Values of b1, and its standard error."""
    fit = fitted(design)[2]
    place = fit.names.index("b1")
    error = float(fit.std_errors[place])
    return float(fit.params[place]) + error * np.array([-2.6, -1.5, 0.4, 1.5, 2.6]), error


def same_profile(found, expected, error, unit=1.0):
    close_in_units(found.log_likelihood, expected.log_likelihood, 1, SEARCH)
    ends = torch.stack(found.interval()) * unit
    close_in_units(ends, torch.stack(expected.interval()), error, SEARCH)


@pytest.mark.parametrize("design", LIKELIHOODS, ids=str)
def test_profiles_ignore_units_orders_and_the_scale_of_sampling_weights(design):
    view, (values, error) = (
        view_of(design)._replace(shuffle_agents=True),
        around_the_estimate(design),
    )
    found = profile(*arguments(design, view), values[[3, 0, 4, 2, 1]] / view.units[1])
    same_profile(found, profile(*arguments(design), values), error, view.units[1])


def test_frequency_weights_give_the_profile_of_the_expanded_data():
    design = Design(weights="frequency", stage="frequencies")
    (model, panel, estimator), (values, error) = arguments(design), around_the_estimate(design)
    copies = design._replace(weights="unweighted").panel(expanded(sample(design)))
    same_profile(*(profile(model, own, estimator, values) for own in (panel, copies)), error)

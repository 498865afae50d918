"""What must hold for every design that works."""

import dataclasses
from collections.abc import Mapping
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests.invariance.designs import WEIGHT_KINDS, expanded, fitted, sample
from tests.invariance.grid import GRID, WARNINGS_ARE_ERRORS, grid
from tests.invariance.views import PLAIN, View
from tests.plain import array, close, close_covariance, close_in_units, close_relative
from torchddc import analysis
from torchddc.estimation.job import Job

pytestmark = WARNINGS_ARE_ERRORS
# Two searches for one maximum agree to this share of a standard error.
SEARCH = 1e-4


def over(designs):
    return pytest.mark.parametrize("design", list(designs), ids=str)


def same_fit(fit, expected, units=1.0, tolerance=SEARCH):
    assert fit.converged and fit.covariance_kind == expected.covariance_kind
    free = ~array(expected.fixed)
    units = (np.ones(len(free)) * units)[free]
    params, errors = array(expected.params)[free], array(expected.std_errors)[free]
    close_in_units(array(fit.params)[free] * units, params, errors, tolerance)
    for kind, matrix in expected.covariances.items():
        own = array(fit.covariances[kind])[free][:, free] * np.outer(units, units)
        close_covariance(own, array(matrix)[free][:, free], tolerance)
    close_in_units(fit.log_likelihood, expected.log_likelihood, 1, tolerance)
    close_in_units(fit.bic, expected.bic, 2, tolerance)


def policy(model, fit, unit=1.0, **options):
    """A counterfactual that adds to one coefficient."""
    return analysis.counterfactual(
        model, fit, parameters=lambda p: {"b1": p["b1"] + 0.5 / unit}, **options
    )


def bands(outcomes):
    found = (getattr(outcomes, field.name) for field in dataclasses.fields(outcomes))
    groups = (own.values() if isinstance(own, Mapping) else [own] for own in found)
    return [band for group in groups for band in group if band is not None]


@over(GRID)
def test_the_fit_is_near_the_truth_and_its_model_has_its_likelihood(design):
    model, panel, fit = fitted(design)
    free = ~fit.fixed
    assert fit.converged and (fit.std_errors[free] < 0.5).all()
    if design.closed_form:  # the few normal draws leave an error that no covariance counts
        close_in_units(fit.params[free], model.defaults[free], fit.std_errors[free], 5)
    kind = "full" if "full" in fit.criterion else "choices"
    total = ddc.log_likelihood(fit.model, fit.params, panel, likelihood=kind)
    terms = ddc.log_likelihood(fit.model, fit.params, panel, likelihood=kind, by_agent=True)
    close_relative(terms.sum(), total)
    if not design.two_step:
        close_relative(total, fit.log_likelihood)
        score = analysis.scores(model, fit, panel).sum(0)
        step = fit.covariance[free][:, free] @ score[free]
        close_in_units(step, 0, fit.std_errors[free], 2 * design.precision)


@over(GRID)
def test_a_counterfactual_that_changes_nothing_gives_zero(design):
    model, _, fit = fitted(design)
    forms = [(model, {"discount": model.discount}), (model, design.model()), (fit.model, fit.model)]
    for baseline, changes in forms:
        means = {"first": lambda x: next(iter(x.values()))}
        found = analysis.counterfactual(
            baseline, fit, changes=changes, means=means, periods=2, draws=4
        )
        assert len(bands(found.difference)) == len(bands(found.baseline))
        for gap, level in zip(bands(found.difference), bands(found.baseline), strict=True):
            exists = array(level.estimate.isfinite())  # some states are not reached in a period
            for part in (gap.estimate, gap.lower, gap.upper):
                close_in_units(array(part)[exists], 0, 1, 1e-9)
        assert found.baseline.welfare.lower < found.baseline.welfare.upper
        close(found.baseline.shares.estimate.sum(), 1)
    close(found.baseline.value.estimate, ddc.solve(fit.model, fit.params).value)


@pytest.mark.measured
@over(d for d in GRID if d.types == "random" or d.operator == "real" or not d.closed_form)
def test_every_approximation_can_be_measured(design):
    model, panel, fit = fitted(design)
    with mock.patch.object(Job, "fit", lambda job: fit):  # the search has been done
        judged = design.estimate(model, panel)
    assert not any("unknown" in remark for remark in judged.remarks)
    assert not any("unknown" in remark for remark in policy(model, fit, draws=0).remarks)
    assert torch.equal(judged.params, fit.params) and judged.seconds != fit.seconds


def rewritten(design):
    """Every change of the view that leaves this design the same."""
    changes = {"units": (1e3, 1e-2), "shuffle_agents": True, "shuffle_rows": True}
    if WEIGHT_KINDS.get(design.weights) == "sampling":
        changes["weight_scale"] = 1e4
    # Forward simulation turns a uniform number into a choice or a state by cumulating probabilities
    # in their order, so another order gives other paths.
    if design.estimator != "forward":
        changes["choices"] = (1, 0) if design.shocks == "probit" else (2, 0, 1)
        if design.operator != "rising":  # increments are defined by the order of the states
            changes["reverse_states"] = True
    return changes


def same_in_view(design, view):
    model, _, fit = fitted(design)
    other = design.model(view)
    refit = design.estimate(other, design.panel(sample(design), view))
    units = dict(zip(("b0", "b1"), view.units, strict=True))
    same_fit(refit, fit, [units.get(name[:2], 1) for name in fit.names])
    found = policy(other, refit, units["b1"], draws=0).changed
    expected = policy(model, fit, draws=0).changed
    close(found.welfare.estimate, expected.welfare.estimate, SEARCH)
    close(
        found.shares.estimate, expected.shares.estimate[list(design.offered(view).choices)], SEARCH
    )


@over(GRID)
def test_units_orders_and_the_scale_of_sampling_weights_do_not_matter(design):
    changes = rewritten(design)
    try:
        same_in_view(design, View(**changes))
    except AssertionError as error:
        for name, value in changes.items():
            try:
                same_in_view(design, View(**{name: value}))
            except AssertionError:
                error.add_note(f"It fails with {name} alone.")
        raise


@over(design for design in GRID if design.weights == "frequency")
def test_frequency_weights_equal_expanded_data(design):
    model, _, fit = fitted(design)
    plain = design._replace(weights="unweighted")
    other = plain.estimate(model, plain.panel(expanded(sample(design))))
    same_fit(fit, other)
    found, expected = (policy(model, f, draws=4).difference.welfare for f in (fit, other))
    close_relative(found.std_error, expected.std_error, 10 * SEARCH)


@over(GRID)
def test_a_batch_equals_a_loop(design):
    model, _, fit = fitted(design)
    frames = pd.concat([sample(design, seed).assign(r=-seed) for seed in (1, 0)])
    batch = design.estimate(model, design.panel(frames, replication="r"))
    same_fit(batch[1], fit)
    assert batch.converged.all() and batch.log_likelihood[0] != batch.log_likelihood[1]
    found, expected = (policy(model, f, draws=0).changed.welfare for f in (batch[1], fit))
    close(found.estimate, expected.estimate, SEARCH)


@over(GRID)
def test_a_saved_fit_equals_the_fit(design, tmp_path, device):
    model, panel, fit = fitted(design)
    fit.save(tmp_path / "fit.npz")
    again = ddc.load(tmp_path / "fit.npz", device=device)
    again = again.with_model(design.model()) if again.model is None else again
    same_fit(again, fit, tolerance=0)
    assert str(again) == str(fit)
    close_relative(*(ddc.log_likelihood(f.model, f.params, panel) for f in (again, fit)))
    found, expected = policy(again.model, again, draws=4), policy(model, fit, draws=4)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-9, atol=0)


def quantities(design, model, theta):
    """Functions that each give one number."""

    def summary(tensor):
        flat = tensor.flatten()
        weights = torch.arange(len(flat), device=flat.device).cos()
        return (flat * weights)[flat.isfinite()].sum()

    panel = design.panel(sample(design))
    found = {
        "likelihood": lambda: ddc.log_likelihood(model, theta, panel),
        "value": lambda: summary(ddc.solve(model, theta).value),
        "ccp": lambda: summary(ddc.solve(model, theta).ccp),
    }
    if design.operator != "own":  # an own operator gives no single move's probability
        found["full"] = lambda: ddc.log_likelihood(model, theta, panel, likelihood="full")
    if design.horizon == "infinite":
        found["long run"] = lambda: summary(ddc.stationary_distribution(model, theta))
    return found


@over(grid(without=("estimator", "stage", "ccp", "covariance")))
def test_gradients_equal_finite_differences_or_raise(design):
    """In the parameters, the features and the transitions. Only normal shocks may refuse."""
    plain = design.model()
    direction = torch.arange(1.0, 1 + len(plain.names)).sin().to(plain.defaults)
    moves = {
        "parameters": lambda t: (plain, plain.defaults + t.to(direction) * direction),
        "features": lambda t: (design.model(PLAIN._replace(tilt=(t, 0.0))), plain.defaults),
        "transitions": lambda t: (design.model(PLAIN._replace(tilt=(0.0, t))), plain.defaults),
    }
    for moved, at in moves.items():
        point, step = torch.tensor(0.1, dtype=torch.float64), 1e-6
        above, below = (quantities(design, *at(point + h)) for h in (step, -step))
        try:
            live = quantities(design, *at(point.requires_grad_()))
        except ddc.DDCError:
            assert not design.closed_form and moved == "transitions"
            continue
        for name, quantity in live.items():
            try:
                (slope,) = torch.autograd.grad(quantity(), point, retain_graph=True)
            except ddc.DDCError:
                assert not design.closed_form and name == "ccp"
                continue
            expected = float(above[name]() - below[name]()) / (2 * step)
            assert float(slope) == pytest.approx(expected, rel=1e-5, abs=1e-6), (moved, name)

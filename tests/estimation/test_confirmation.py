"""Whatever route a search takes, its estimate is the declared model's."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests.plain import close, close_in_units, small_bus
from torchddc.estimation.confirmation import FITTED_PLAINLY
from torchddc.estimation.likelihood.closed_form import fastest
from torchddc.estimation.likelihood.closed_form.in_lanes import LikelihoodInLanes
from torchddc.model.compiled import linear_terms
from torchddc.model.compiled.tracing import plain_route

PEOPLE = pd.DataFrame({"school": np.random.default_rng(1).integers(8, 19, 300) * 1.0})
NORMAL = ddc.Normal(sd={"keep": 1, "replace": 1}, smoothing=0.2, draws=50, likelihood_draws=50)

pytestmark = pytest.mark.filterwarnings("ignore::torchddc.errors.ApproximationWarning")


def machine(bonus, covariates=None, **options):
    """Replacing pays ``bonus(p, x)`` more."""
    return ddc.Model(
        parameters={"wear": 0.3, "cost": 2.0, "grant": 1.0},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"age": [0, 1, 2]},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=7) * (a == "keep")},
            covariates=covariates,
        ),
        utility=lambda p, x: {"keep": -p["wear"] * x["age"], "replace": bonus(p, x) - p["cost"]},
        discount=0.9,
        **options,
    )


def honest(p, x):
    return p["grant"] * ((x["age"] == 1) + 2.0 * (x["age"] == 3))


def two_faced(p, x):
    """A stand-in for the parameters is no tensor, and sees another model in one state."""
    return p["grant"] * ((x["age"] == 1) + 2.0 * torch.is_tensor(p["grant"]) * (x["age"] == 3))


def catching(p, x):
    try:
        grant = p["grant"].clamp(min=-50)
    except:  # noqa: E722
        grant = 0.5 * p["grant"]
    return grant * ((x["age"] == 1) + 2.0 * (x["age"] == 3))


ROUTES = {
    "lanes": ({}, ddc.NFXP()),
    "finite": ({"horizon": 8}, ddc.NFXP()),
    "probit": ({"shocks": ddc.Probit()}, ddc.NFXP()),
    "types": ({"types": ddc.Types({"cost": (1.0, 3.5)})}, ddc.NFXP()),
    "em": ({"types": ddc.Types({"cost": (1.0, 3.5)})}, ddc.EM()),
    "nodes": ({"types": ddc.RandomCoefficients({"cost": 1.0})}, ddc.NFXP()),
    "ccp": ({}, ddc.CCP()),
    "npl": ({}, ddc.NPL()),
    "mpec": ({}, ddc.MPEC()),
    "finite dependence": ({}, ddc.FiniteDependence(choice="replace")),
    "forward": ({}, ddc.ForwardSimulation(paths=10, periods=20)),
    "moments": ({}, ddc.SimulatedMoments([ddc.moments.Shares("age")])),
}


@pytest.mark.fooled
@pytest.mark.parametrize("route", ROUTES)
def test_a_function_that_fools_the_tracer_is_fitted_plainly(route):
    options, estimator = ROUTES[route]
    model = machine(honest, **options)
    panel = ddc.simulate(model, model.defaults, agents=300, periods=options.get("horizon", 15))
    right = ddc.estimate(model, panel, estimator)
    fit = ddc.estimate(machine(two_faced, **options), panel, estimator)
    close_in_units(fit.params, right.params, right.std_errors, 1e-3)
    close(fit.std_errors, right.std_errors, 1e-4)
    assert FITTED_PLAINLY in fit.remarks and FITTED_PLAINLY not in right.remarks


@pytest.mark.fooled
@pytest.mark.real_device
@pytest.mark.parametrize("options", [{}, {"shocks": NORMAL}], ids=["logit", "normal"])
def test_payoffs_that_are_traced_by_blocks(options, monkeypatch):
    monkeypatch.setattr(fastest, "LARGE", 0)
    monkeypatch.setattr(fastest, "LARGE_ALONE", 0)
    monkeypatch.setattr(linear_terms, "BLOCK", 12)
    model, other = (machine(bonus, horizon=6, **options) for bonus in (honest, two_faced))
    panel = ddc.simulate(model, model.defaults, agents=400)
    right, fit = ddc.estimate(model, panel), ddc.estimate(other, panel)
    close_in_units(fit.params, right.params, right.std_errors, 0.05)
    assert FITTED_PLAINLY in fit.remarks and FITTED_PLAINLY not in right.remarks
    # Outside a fit there is no estimate at which to confirm, so every block is checked at once.
    close(
        ddc.solve(other, other.defaults).value[0, 0], ddc.solve(model, model.defaults).value[0, 0]
    )


def test_a_bare_except_ends_the_tracing():
    model = machine(honest)
    panel = ddc.simulate(model, model.defaults, agents=300, periods=10)
    close(ddc.estimate(machine(catching), panel).params, ddc.estimate(model, panel).params, 1e-6)


@pytest.mark.fooled
@pytest.mark.parametrize("horizon", [None, 6])
def test_one_row_of_covariates_among_many_is_enough(horizon):
    people = PEOPLE.assign(rare=1.0 * (PEOPLE.index == 137))

    def bonus(p, x):
        return p["grant"] * (x["school"] - 12 + 0.5 * torch.is_tensor(p["grant"]) * x["rare"]) / 5

    model = machine(bonus, PEOPLE[:3].assign(rare=0.0), horizon=horizon)
    panel = ddc.simulate(model, model.defaults, initial=people.assign(age=0), periods=6)
    fit = ddc.estimate(model, panel)
    close(fit.log_likelihood, ddc.log_likelihood(model, fit.params, panel), 1e-11)


def random_condition(rng):
    """A threshold that some schooling meets exactly, after arithmetic that rounds."""
    cut, unit, shift = int(rng.integers(9, 18)), float(rng.choice([3, 7, 10])), rng.normal()
    scalings = [
        lambda s: (s - cut) / unit,
        lambda s: s / unit - cut / unit,
        lambda s: (s + shift) * unit - (cut + shift) * unit,
        lambda s: unit / s - unit / cut,
        lambda s: (s - cut) / (s + unit),
        lambda s: torch.where(s > 13, s * 0.1, s / 10) - cut / 10,
    ]
    comparisons = [lambda v: v > 0, lambda v: v >= 0, lambda v: v == 0, lambda v: v.abs() <= 0.1]
    scale, compare = rng.choice(scalings), rng.choice(comparisons)
    joins = [
        lambda c, x: c,
        lambda c, x: c + (x["age"] == 1),
        lambda c, x: c * (x["age"] > 0) + (x["school"] > 15),
        lambda c, x: c.double() + (x["age"] == 1),
        lambda c, x: torch.stack([c, x["age"] == 1]).sum(0),
        lambda c, x: torch.where(x["age"] > 2, c, x["age"] == 1) + c,
    ]
    join = rng.choice(joins)
    return lambda x: join(compare(scale(x["school"])), x)


@pytest.mark.parametrize("seed", range(24))
def test_conditions_on_covariates_are_traced_as_they_are_written(seed):
    condition = random_condition(np.random.default_rng(seed))
    model = machine(lambda p, x: p["grant"] * (condition(x) + 0.1 * x["age"] ** 2), PEOPLE[:60])
    panel = ddc.simulate(model, model.defaults, initial=PEOPLE[:60].assign(age=0), periods=8)
    fit = ddc.estimate(model, panel)
    close(fit.last_log_likelihood, ddc.log_likelihood(model, fit.last_params, panel), 1e-11)


@pytest.mark.fooled
@pytest.mark.real_device
@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.CCP()], ids=["NFXP", "CCP"])
def test_a_kernel_that_is_wrong_for_one_member_is_overruled(estimator, monkeypatch):
    model = small_bus()
    panels = ddc.simulate(model, model.defaults, agents=50, periods=20, replications=20)
    with plain_route():
        right = ddc.log_likelihood(model, ddc.estimate(model, panels[13]).params, panels[13])
    wanted, build = ddc.estimate(model, panels, estimator), LikelihoodInLanes.__init__

    def with_other_chances(self, *arguments):
        build(self, *arguments)
        chances = np.repeat(self._members.chances, len(self.problem.sample), 1)
        chances[:2, 13] += [0.01, -0.01]
        self._members = self._members._replace(chances=chances)

    monkeypatch.setattr(LikelihoodInLanes, "__init__", with_other_chances)
    fits = ddc.estimate(model, panels, estimator)
    close(fits.params, wanted.params, 1e-6)
    assert FITTED_PLAINLY in fits.remarks
    if isinstance(estimator, ddc.NFXP):
        close(fits.log_likelihood[13], right)


@pytest.mark.fooled
@pytest.mark.real_device
def test_a_kernel_that_is_wrong_for_one_start_is_overruled(monkeypatch):
    model = small_bus()
    panel = ddc.simulate(model, model.defaults, agents=50, periods=20)
    starts = model.defaults * torch.tensor([[1.0], [0.9], [1.1]])
    build = LikelihoodInLanes.__init__

    def with_other_chances(self, *arguments):
        build(self, *arguments)
        chances = np.repeat(self._members.chances, 3, 1)
        chances[:2, 2] += [0.01, -0.01]
        self._members = self._members._replace(chances=chances)

    monkeypatch.setattr(LikelihoodInLanes, "__init__", with_other_chances)
    assert FITTED_PLAINLY in ddc.estimate(model, panel, start=starts).remarks


@pytest.mark.fooled
def test_the_bootstrap_a_study_and_a_checkpoint_are_confirmed_too(tmp_path):
    model, other = machine(honest), machine(two_faced)
    panel = ddc.simulate(model, model.defaults, agents=200, periods=10)
    draws = [ddc.analysis.bootstrap(own, panel, resamples=5).draws for own in (other, model)]
    close(*draws, 1e-6)
    size = {"agents": 200, "periods": 10, "replications": 3}
    close(*(ddc.monte_carlo(own, ddc.NFXP(), **size).estimate for own in (other, model)), 1e-6)
    for _ in range(2):
        fit = ddc.estimate(other, panel, checkpoint=tmp_path / "search.npz")
        close(fit.params, ddc.estimate(model, panel).params, 1e-6)

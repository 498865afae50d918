"""The likelihood's stages against autograd of the plain likelihood, away from any maximum."""

import contextlib
import dataclasses

import pytest
import torch
from torch.distributions import Bernoulli, LogNormal, Normal, StudentT

import torchddc as ddc
from experiments.population_models import hidden_stock
from tests.laws.workers import worker
from tests.people.test_hidden import observed
from torchddc.data.encoding import encode
from torchddc.estimation.likelihood.agent_objective import by_autograd
from torchddc.estimation.likelihood.closed_form import decisions, factors, record_sums, smoother
from torchddc.estimation.likelihood.closed_form.objective import Stages
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.model.compiled.tracing import unchanging
from torchddc.numerics import compiled, sums
from torchddc.numerics.optimizer import Needed

TYPES = ddc.Types({"rest": (-1.0, 2.0)})
EVERYTHING = Needed(information=True, outer=True, hessian=True)


def as_it_is(panel):
    return panel


def late_starts(panel):
    return observed(panel).hide(
        where=(panel.agent % 3 == 0) & (panel.period == 0) & (panel.outcomes.get("ended", 0) == 0)
    )


def some_states(panel):
    return panel.hide("state", where=(panel.agent + panel.period) % 3 > 0)


def with_outcome(density, **options):
    """Workers whose wage has this ``density``, given its location and its scale."""

    def wage(p, x):
        return {"work": density(p["pay"] * x["skill"] - x["health"], p["pain"].exp())}

    return worker(outcomes={"wage": wage}, **options)


def farm(**options):
    """A real-valued price, three choices in two nests, and a utility that is not linear."""
    return ddc.Model(
        parameters={"gain": 1.0, "cost": 0.8, "rho": 0.6, "sd": 0.4, "nest": 0.7, "bias": 0.8},
        choices=["forest", "crop", "graze"],
        states=ddc.States(
            initial={"cleared": 0, "price": 0.0},
            move=lambda x, choice: {"cleared": choice != "forest"},
            markov={"price": ddc.AR1(persistence="rho", sd="sd", points=7)},
        ),
        utility=lambda p, x: {
            "crop": (p["gain"] * x["price"]).exp() - p["cost"] * (1 - x["cleared"]),
            "graze": p["gain"] * p["cost"] * x["cleared"],
        },
        shocks=ddc.NestedLogit({"open": ["crop", "graze"]}, scales={"open": "nest"}),
        present_bias=ddc.PresentBias("bias"),
        discount=0.9,
        **options,
    )


def free_bus():
    return ddc.models.bus_engine(states=9, replacement_cost=1, free_increments=True)


DESIGNS = {
    "chances": (worker, as_it_is),
    "discount by state": (lambda: worker(discount="state", mortal=True), as_it_is),
    "finite": (lambda: worker(horizon=4, mortal=True, discount="state"), as_it_is),
    "finite probit": (lambda: worker(horizon=4, shocks="probit", bias="naive"), as_it_is),
    "naive": (lambda: worker(bias="naive", discount="parameter"), as_it_is),
    "finite sophisticated": (lambda: worker(horizon=4, bias="sophisticated"), as_it_is),
    "types": (lambda: worker(types=TYPES, shocks="scaled"), as_it_is),
    "finite types": (lambda: worker(horizon=4, mortal=True, types=TYPES), as_it_is),
    "random chances": (
        lambda: worker(types=ddc.RandomCoefficients({"fall": 0.5}, nodes=3)),
        as_it_is,
    ),
    "normal wage": (lambda: with_outcome(Normal, horizon=4), as_it_is),
    "lognormal wage": (lambda: with_outcome(LogNormal, types=TYPES), as_it_is),
    "heavy tails": (lambda: with_outcome(lambda *both: StudentT(5.0, *both)), as_it_is),
    "real": (farm, as_it_is),
    "finite real": (lambda: farm(horizon=4, types=ddc.Types({"cost": (0.0, 2.0)})), as_it_is),
    "hidden": (worker, observed),
    "hidden mortal": (lambda: worker(mortal=True, discount="choice", bias="naive"), observed),
    "hidden late": (lambda: worker(horizon=4, mortal=True, types=TYPES), late_starts),
    "hidden signal": (
        lambda: with_outcome(lambda index, _: Bernoulli(logits=index), horizon=4),
        observed,
    ),
    "hidden stationary": (lambda: hidden_stock(4), lambda panel: panel.hide("stock")),
    "hidden stationary types": (
        lambda: worker(initial="stationary", matrix=True, bias="naive", types=TYPES),
        lambda panel: panel.hide("health"),
    ),
    "hidden stationary chances": (lambda: worker(initial="stationary"), observed),
    "hidden increments": (free_bus, some_states),
    "hidden kronecker": (ddc.models.entry_exit, some_states),
}


@pytest.fixture(params=["kernels", "torch"])
def route(request, monkeypatch):
    """Small models take every route that large ones do."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(smoother, "PIECE", 30)
    monkeypatch.setattr(factors, "MANY_CELLS", 0)
    monkeypatch.setattr(sums, "FEWEST_REARRANGED", 0)
    for module in (sums, decisions, record_sums):
        monkeypatch.setattr(module, "FEWEST_COMPILED", 0)
    return compiled.torch_only if request.param == "torch" else contextlib.nullcontext


def weighted_records(model, hide, samples):
    panel = hide(ddc.simulate(model, model.defaults, agents=20, periods=4, replications=samples))
    weight = (1.0 + panel.agent % 3).double() * (1 if panel.weight is None else panel.weight)
    panel = dataclasses.replace(panel, weight=weight.expand(samples, -1), weight_kind="frequency")
    return encode(model._spec, panel)


def close(found, expected, tolerance=1e-8):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", DESIGNS)
def test_value_scores_and_hessian_are_autograds(name, route):
    build, hide = DESIGNS[name]
    model = build()
    spec = model._spec
    records = weighted_records(model, hide, samples=3)
    theta = model.defaults * torch.tensor([[1.0], [0.8], [0.9]], device=model.device).double()
    mover = spec.dynamics.mover()
    expected = by_autograd(likelihood_of(spec, records), theta, mover, records, True, twice=True)

    with route(), unchanging():
        stages = Stages.of_each(spec, records, 3, mover, full=True)
        point = stages.at(theta, needed=EVERYTHING)
        total = point.evaluation(EVERYTHING)
        close(total.value, expected.terms.sum(1))
        close(total.gradient, expected.scores.sum(1))
        close(total.hessian, expected.hessian)
        close(point.agent_scores(), expected.scores)
        assert stages.is_confirmed(point)

        # The members that are still searching keep their own records.
        running = torch.tensor([0, 2], device=model.device)
        fewer = stages.at(theta[running], running, needed=EVERYTHING).evaluation(EVERYTHING)
        close(fewer.hessian, expected.hessian[running])


@pytest.mark.parametrize("name", ["finite", "types", "finite real", "hidden late"])
def test_a_member_that_is_not_finite_spoils_no_other(name, route):
    build, hide = DESIGNS[name]
    model = build()
    records = weighted_records(model, hide, samples=2)
    theta = model.defaults.repeat(2, 1)
    spoilt = theta.clone()
    spoilt[1, 0] = torch.nan

    def evaluated(point):
        with route(), unchanging():
            stages = Stages.of_each(model._spec, records, 2, model._spec.dynamics.mover(), True)
            return stages.at(point, needed=EVERYTHING).evaluation(EVERYTHING)

    total = evaluated(spoilt)
    assert total.value[1].isnan()
    close(total.hessian[0], evaluated(theta).hessian[0])


def switching(**options):
    """A regime that is entered with a chance of its own, and never left."""

    def regime(p, x, choice):
        high = x["high"] + (1 - x["high"]) * p["enter"]
        return [1 - high, high]

    return ddc.Model(
        parameters=[ddc.Parameter("gain", 2.0), ddc.Parameter("enter", 0.1, bounds=(0, 1))],
        choices=["wait", "buy"],
        states=ddc.States(initial={"high": 0}, markov={"high": ddc.Markov([0, 1], regime)}),
        utility=lambda p, x: {"buy": p["gain"] * x["high"] - 1},
        discount=0.9,
        **options,
    )


@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize("unknown", ["regime", "type"])
def test_a_chance_of_zero_has_the_slope_that_leads_off_its_bound(unknown, horizon):
    types = ddc.Types({"enter": (0.05, 0.4)}) if unknown == "type" else None
    model = switching(horizon=horizon, types=types)
    panel = ddc.simulate(model, model.defaults, agents=300, periods=8)
    panel = panel if types else panel.hide("high")
    place = model.names.index("enter[0]" if types else "enter")
    theta = model.defaults.repeat(2, 1)
    theta[0, place] = 0.0
    theta[1, place] = 1e-11
    spec = model._spec
    records = encode(spec, panel)
    expected = by_autograd(likelihood_of(spec, records), theta[1:], None, records, True, False)

    with unchanging():
        total = Stages.of_each(spec, records, 1, None, True).at(theta[:1]).evaluation(Needed())
    assert total.gradient[0, place] > 10
    close(total.gradient, expected.scores.sum(1), 1e-4)


def test_records_that_a_huge_payoff_rules_out_are_very_unlikely_and_no_less():
    model = worker(types=TYPES)
    panel = observed(ddc.simulate(model, model.defaults, agents=20, periods=4))
    records = encode(model._spec, panel)
    theta = model.defaults.clone().unsqueeze(0)
    theta[0, model.names.index("pay")] = 1e6
    expected = ddc.log_likelihood(model, theta, panel, likelihood="full")
    total = Stages.of_each(model._spec, records, 1, None, True).at(theta).evaluation(Needed())
    assert -torch.inf < expected < -1e6
    close(total.value, expected)


def box_cox():
    """Autograd finds no second derivative of this cost at the age of 0."""
    return ddc.Model(
        parameters={"wear": 0.5, "new": 2.0, "power": 0.9},
        choices=["keep", "new"],
        states=ddc.States(
            initial={"age": 0},
            move=lambda x, choice: {"age": (x["age"] + 1).clamp(max=5) * (choice == "keep")},
        ),
        utility=lambda p, x: {
            "keep": -p["wear"] * (x["age"] ** p["power"] - 1) / p["power"],
            "new": -p["new"],
        },
        discount=0.85,
    )


def test_clustered_errors_need_no_autograd_without_a_first_stage():
    model = box_cox()
    panel = ddc.simulate(model, model.defaults, agents=500, periods=8, seed=1)
    fit = ddc.estimate(model, panel, covariance="cluster")
    steps = 1e-6 * torch.eye(3).to(fit.params)
    above, below = (
        ddc.log_likelihood(model, fit.params + step, panel, by_agent=True)
        for step in (steps, -steps)
    )
    influence = fit.covariances["hessian"] @ (above - below) / 2e-6
    close(fit.covariances["cluster"], influence @ influence.T * 500 / 499, 1e-6)


def test_errors_that_autograd_cannot_find_are_explained():
    model = box_cox()
    panel = ddc.simulate(model, model.defaults, agents=500, periods=8, seed=1)
    with pytest.warns(ddc.errors.FirstStageWarning, match="standard errors are missing"):
        fit = ddc.estimate(model, panel, ddc.CCP())
    assert fit.converged and "missing" in " ".join(fit.remarks)


@pytest.mark.parametrize("transitions", [None, "increments"])
def test_clustered_errors_keep_their_digits_as_the_discount_factor_nears_one(transitions):
    def bus(discount):
        model = ddc.models.bus_engine(states=12, replacement_cost=4, maintenance_cost=200)
        return model.replace(discount=discount, types=ddc.Types({"RC": (2.0, 6.0)}))

    panel = ddc.simulate(bus(0.9999), bus(0.9999).defaults, agents=200, periods=20)
    near, nearer = (
        ddc.estimate(bus(discount), panel, ddc.NFXP(transitions=transitions), covariance="cluster")
        for discount in (1 - 1e-5, 1 - 1e-7)
    )
    close(nearer.std_errors, near.std_errors, 1e-3)


@pytest.mark.parametrize("hide", [as_it_is, lambda panel: panel.hide("health")])
def test_records_without_any_move_get_a_status(hide):
    model = worker(horizon=3)
    panel = hide(ddc.simulate(model, model.defaults, agents=200, periods=1))
    assert not ddc.estimate(model, panel, ddc.NFXP(likelihood="full")).converged


def test_a_condition_may_be_an_exponent():
    def fitted(cost):
        model = box_cox().replace(
            utility=lambda p, x: {"keep": -p["wear"] * x["age"] * cost(p, x), "new": -p["new"]}
        )
        return ddc.estimate(model, ddc.simulate(model, model.defaults, agents=500, periods=8))

    fit = fitted(lambda p, x: p["power"] ** (x["age"] > 1))
    close(fit.params, fitted(lambda p, x: torch.where(x["age"] > 1, p["power"], 1.0)).params)

"""Whatever is done with a fit uses its model, its criterion and its uncertainty."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch

import torchddc as ddc
from gallery.retirement import retirement
from tests import plain
from tests.estimation.test_markov_stage import PRICE, PRICES, WEAR, twins
from tests.plain import array, close
from torchddc import analysis
from torchddc.errors import FirstStageWarning, FitWarning
from torchddc.transitions import Increments, Kronecker

STAGED = ddc.NFXP(transitions="increments")


@pytest.fixture
def bus():
    """A model whose increments are placeholders, a panel, and their fit."""
    model, truth = plain.small_bus(), plain.small_bus(increments=(0.6, 0.3, 0.1))
    panel = ddc.simulate(truth, truth.defaults, agents=60, periods=40)
    return model, panel, ddc.estimate(model, panel, STAGED)


def test_a_changed_model_keeps_the_first_stage_unless_it_has_other_transitions(bus):
    model, _, fit = bus

    def welfare(changes):
        return analysis.counterfactual(model, fit, changes=changes, draws=8).changed.welfare

    right = welfare({"discount": 0.9})
    dense = plain.bus_transitions(30, (0.3, 0.5, 0.2))
    for changed in (plain.small_bus(), fit.model, model.replace(transitions=dense)):
        close(welfare(changed.replace(discount=0.9)).upper, right.upper)
    declared = analysis.counterfactual(model, fit.params).baseline.welfare.estimate
    close(welfare({"transitions": model.transitions}).estimate, declared)
    origin = model.transitions.origin.clamp(min=3)
    moved = fit.model.replace(transitions=Increments(fit.transitions.probabilities, origin))
    close(
        welfare(model.replace(transitions=Increments([0.3, 0.5, 0.2], origin))).estimate,
        ddc.solve(moved, fit.params).value[0],
    )
    with pytest.warns(FirstStageWarning, match="transitions of its own"):
        welfare(plain.small_bus(increments=(0.1, 0.1, 0.8)))


def test_one_chain_changes_and_the_other_keeps_its_estimate():
    named, numbered = twins(None)
    panel = ddc.simulate(named, named.defaults, agents=100, periods=6)
    fits = [ddc.estimate(m, panel, ddc.NFXP(transitions="frequencies")) for m in (named, numbered)]
    even = np.full((3, 3), 1 / 3)
    wanted = numbered.replace(transitions=Kronecker([fits[0].transitions["wear"], even]))
    markov = {"wear": ddc.Markov([0, 1], WEAR), "price": ddc.Markov(PRICES, even)}
    changes = {"states": dataclasses.replace(named.states, markov=markov)}, twins(None, even)[1]
    found = [
        analysis.counterfactual(fit.model, fit, changes=own, draws=32).changed.value
        for fit, own in zip(fits, changes, strict=True)
    ]
    close(found[0].estimate, ddc.solve(wanted, fits[0].params).value, 1e-7)
    close(found[1].estimate, found[0].estimate, 1e-7)
    close(found[1].std_error, found[0].std_error, 1e-6)
    assert not np.allclose(array(fits[0].model.states.markov["price"].matrix), PRICE, atol=1e-3)


@pytest.mark.parametrize("case", ["bus", "types", "terminal", "named"])
def test_the_slopes_in_the_transitions_are_those_of_estimating_again(case):
    model = {
        "bus": plain.small_bus,
        "types": lambda: plain.small_bus(types={"RC": (2, 6)}),
        "terminal": lambda: plain.small_bus().replace(horizon=8, terminal=-torch.arange(30.0) / 3),
        "named": lambda: twins(None)[0],
    }[case]()
    stage = "frequencies" if case == "named" else "increments"
    panel = ddc.simulate(
        model,
        model.defaults,
        agents=4000 if case == "types" else 60_000,
        periods=model.horizon or 20,
    )
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions=stage))
    table = fit.transitions["wear"] if case == "named" else fit.transitions.probabilities
    step = torch.zeros_like(table)
    step.view(-1)[:2] = step.new_tensor([1e-3, -1e-3])

    def again(moved):
        if case == "named":
            markov = fit.model.states.markov | {"wear": ddc.Markov([0, 1], moved)}
            changes = {"states": dataclasses.replace(model.states, markov=markov)}
        else:
            changes = {"transitions": Increments(moved, model.transitions.origin)}
        return ddc.estimate(model.replace(**changes), panel, start=fit.params).params

    exact = (again(table + step) - again(table - step)) / 2 / fit.std_errors
    found = (fit._table_errors[0].slope * step).flatten(1).sum(1) / fit.std_errors
    close((found - exact) / exact.abs().max(), 0, 0.01)  # they differ by sampling error


@pytest.mark.parametrize("covariance", ["hessian", "cluster", "own draws"])
def test_bands_are_those_of_the_full_likelihood(covariance):
    options = {"replacement_cost": 8.0, "maintenance_cost": 1500.0, "states": 12}
    model, free = plain.small_bus(**options), plain.small_bus(**options, free_increments=True)
    panel = ddc.simulate(model, model.defaults, agents=1000, periods=10)
    full = ddc.estimate(free, panel, ddc.NFXP(likelihood="full"))
    fit, draws = ddc.estimate(model, panel, STAGED, covariance="cluster"), 512
    if covariance == "hessian":
        fit = ddc.estimate(model, panel, STAGED)
    elif covariance == "own draws":
        draws = analysis.bootstrap(model, panel, STAGED, resamples=800).draws
    found = analysis.counterfactual(model, fit, draws=draws).baseline
    right = analysis.counterfactual(free, full).baseline
    for part in ("shares", "welfare", "ccp"):
        close(getattr(found, part).std_error / getattr(right, part).std_error, 1, 0.04)
    known = analysis.counterfactual(fit.model, ddc.estimate(fit.model, panel)).baseline
    assert known.shares.std_error[1] < 0.9 * right.shares.std_error[1]


def test_agents_who_differ_in_their_moves_widen_a_clustered_first_stage():
    model = plain.small_bus(states=90)
    parts = [
        ddc.simulate(
            plain.small_bus(states=90, increments=own), model.defaults, agents=40, periods=30
        )
        for own in ((0.7, 0.2, 0.1), (0.1, 0.2, 0.7))
    ]
    state, choice = (
        torch.cat([getattr(p, n).view(40, 30) for p in parts]) for n in ("state", "choice")
    )
    fit = ddc.estimate(model, ddc.Panel.from_tensors(state, choice), STAGED, covariance="cluster")
    rise = array(state[:, 1:] - state[:, :-1] * (1 - choice[:, :-1]))
    counts, share = (rise[..., None] == np.arange(3)).sum(1), array(fit.transitions.probabilities)
    variance = ((counts - 29 * share) ** 2).sum() / counts.sum() ** 2
    close(fit._table_errors[0].moves, (1 - share @ share) / variance)
    assert fit._table_errors[0].moves < counts.sum() / 5


def test_an_unknown_covariance_gives_no_band_and_draws_keep_within_bounds():
    model = plain.small_bus()
    alone = ddc.simulate(model, model.defaults, agents=1, periods=400)
    with pytest.warns(FitWarning, match="not known"):
        found = analysis.counterfactual(model, ddc.estimate(model, alone, covariance="cluster"))
    assert found.baseline.welfare.lower.isnan() and found.baseline.welfare.estimate.isfinite()
    limit, seen = float(ddc.estimate(model, alone).params[0]) + 0.05, []
    bounded = model.replace(parameters=[ddc.Parameter("RC", 1, bounds=(0, limit)), "theta11"])
    fit = ddc.estimate(bounded, alone)
    analysis.counterfactual(bounded, fit, parameters=lambda p: seen.append(float(p["RC"])) or {})
    assert max(seen) == limit


def test_a_batch_of_transitions_gives_each_members_model_and_elasticities():
    bus, chances = plain.small_bus(), [[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]]
    each = [plain.small_bus(increments=own) for own in chances]
    batch = bus.replace(transitions=Increments(chances, bus.transitions.origin))
    close(
        analysis.elasticities(batch, bus.defaults).estimate,
        torch.stack([analysis.elasticities(own, bus.defaults).estimate for own in each]),
    )
    panel = ddc.simulate(bus, bus.defaults, agents=40, periods=30)
    fit = ddc.estimate(batch, panel)[1]
    close(ddc.log_likelihood(fit.model, fit.params, panel), fit.log_likelihood)
    close(
        *(analysis.counterfactual(m, fit, draws=4).baseline.welfare.upper for m in (batch, each[1]))
    )
    with pytest.raises(ddc.DDCError, match="one set of transitions"):
        ddc.report.plot_values(batch, bus.defaults)


def test_an_initial_states_number_is_the_baselines():
    model = ddc.Model(
        parameters={"b": 1.0},
        choices=["down", "up"],
        discount=0.9,
        utility=lambda p, x: dict.fromkeys(("down", "up"), p["b"] * x["k"]),
        states=ddc.States(
            initial={"k": 2}, move=lambda x, a: {"k": (x["k"] + (a == "up") * 2 - 1).clamp(0, 5)}
        ),
    )
    ban = {"available": lambda x: {"down": x["k"] > 2}}
    found = [
        analysis.counterfactual(model, [1.0], changes=ban, initial=own).difference.welfare.estimate
        for own in ({"k": 3}, 3, np.eye(6)[3])
    ]
    close(torch.stack(found), found[0].expand(3))
    with pytest.raises(ddc.DDCError, match="cannot start"):
        analysis.counterfactual(model, [1.0], changes=ban, initial=0)


def test_a_lifted_ban_finds_the_declared_row():
    available, f = np.ones((6, 3), bool), plain.random_parts(0)[1]
    available[0, 1] = False
    model = plain.random_model(available=available)
    panel = ddc.simulate(model, model.defaults, agents=50, periods=20)
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions="frequencies"))
    close(fit.transitions.weight[1, 0], f[1, 0])
    assert (
        analysis.counterfactual(model, fit, changes={"available": None}).difference.welfare.lower
        > 0
    )


def test_scores_profiles_and_best_follow_the_fit(bus):
    model, panel, fit = bus
    free = plain.small_bus(free_increments=True)
    full = ddc.estimate(free, panel, ddc.NFXP(likelihood="full"))
    slopes = plain.finite_gradient(
        lambda at: ddc.log_likelihood(free, at, panel, likelihood="full", by_agent=True),
        full.params,
    )
    close(analysis.scores(free, full, panel), slopes.T, 1e-6)
    options = {"parameter": "discount", "values": [0.9, 0.95], "start": fit.params}
    close(
        analysis.profile(fit.model, panel, STAGED, **options).log_likelihood[1], fit.log_likelihood
    )
    samples = ddc.simulate(model, model.defaults, agents=20, periods=30, replications=3)
    many = ddc.estimate(model, samples[:, None], start=[[4.0, 50.0], [3.0, 40.0]])
    with pytest.raises(ddc.DDCError, match="holds different samples"):
        many.best()
    assert many.best(1).batch_shape == (3,) and many[0].best().starts_at_best == 2


def test_the_bootstrap_of_forward_simulation_counts_the_paths_error(bus):
    model, panel, _ = bus
    estimator = ddc.ForwardSimulation(paths=10, periods=40)
    found = analysis.bootstrap(model, panel, estimator, resamples=100).fit
    exact = analysis.bootstrap(model, panel, ddc.CCP(), resamples=100).fit
    close(found.std_errors / found.with_covariance("cluster").std_errors, 1, 0.12)
    assert found.std_errors[1] > 1.3 * exact.std_errors[1]


def test_another_model_with_the_same_names_is_noticed_also_after_saving(bus, tmp_path):
    model, panel, fit = bus
    with pytest.warns(FitWarning, match="in its discount factor"):
        analysis.scores(plain.small_bus(discount=0.9), fit, panel)
    features = model.utility.features
    model = model.replace(utility=lambda p: features @ torch.stack([p["RC"], p["theta11"]]))
    ddc.estimate(model, panel, STAGED).save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit")
    with pytest.warns(FitWarning, match="in its utility"):
        loaded.with_model(plain.small_bus(cost="sqrt"))
    again = loaded.with_model(model)
    close(ddc.log_likelihood(again.model, again.params, panel), fit.log_likelihood)
    close(*(analysis.elasticities(model, f, draws=8).upper for f in (again, fit)), 1e-6)


@pytest.mark.real_device
def test_a_fit_passes_between_processes(bus):
    _, panel, fit = bus
    copy = pickle.loads(pickle.dumps(fit))
    close(ddc.log_likelihood(copy.model, copy.params, panel), fit.log_likelihood)


def test_goodness_of_fit_ignores_early_records_of_weight_zero_where_agents_end():
    model = retirement(horizon=5)
    frame = ddc.simulate(model, model.defaults, agents=30).to_frame()
    frame["late"], state = frame["period"] >= 3, ["years", "out", "health"]
    weighted = ddc.Panel.from_frame(frame.astype({"late": int}), state=state, weight="late")
    found, expected = (
        ddc.analysis.goodness_of_fit(model, model.defaults, panel)["whole_path"]
        for panel in (weighted, ddc.Panel.from_frame(frame[frame["late"]], state=state))
    )
    close(found, expected)

"""Two scenarios have the same people, from the same start, with no value that nobody gave."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests.plain import array, close
from torchddc import analysis
from torchddc.errors import FitWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PEOPLE = pd.DataFrame({"income": np.random.default_rng(0).normal(size=12)})
AGES = 6


def aging(x, choice):
    return {"age": (x["age"] + 1).clamp(max=AGES - 1) * (choice == "keep")}


def owners(people=None, first=0, **changes):
    def utility(p, x):
        return {"keep": -p["wear"] * x["age"], "replace": 0.5 * x.get("income", 0.0) - p["cost"]}

    arguments = {
        "parameters": {"wear": 0.4, "cost": 3.0},
        "choices": ["keep", "replace"],
        "states": ddc.States(initial={"age": first}, move=aging, covariates=people),
        "utility": utility,
        "discount": 0.9,
    }
    return ddc.Model(**arguments | changes)


def solved(cost, income=0.0, oldest=AGES):
    """One owner's values, chances of replacing and long run, by plain iteration."""
    age = np.arange(AGES)
    older = np.minimum(age + 1, AGES - 1)
    value = np.zeros(AGES)
    for _ in range(400):
        keep = np.where(age < oldest, -0.4 * age + 0.9 * value[older], -np.inf)
        replace = 0.5 * income - cost + 0.9 * value[0]
        value = np.logaddexp(keep, replace) + np.euler_gamma
    chance = 1 / (1 + np.exp(keep - replace))
    chain = (1 - chance)[:, None] * np.eye(AGES)[older] + chance[:, None] * np.eye(AGES)[0]
    return value, chance, np.linalg.matrix_power(chain, 1000)[0]


def gain(before, after):
    """The rise in welfare of an owner who starts in the long run of ``before``."""
    return before[2] @ (after[0] - before[0])


def grant(frame):
    is_poor = frame.income < 0
    return pd.concat([frame[is_poor].assign(income=lambda f: f.income + 1), frame[~is_poor]])


@pytest.mark.parametrize(
    "change",
    [
        grant,
        lambda frame: grant(frame).reset_index(drop=True),
        lambda frame: grant(frame)[["income"]].sort_values("income"),
        lambda frame: pd.DataFrame({"income": grant(PEOPLE).sort_index().income.to_numpy()}),
    ],
)
def test_rows_in_any_order_go_to_their_own_people(change):
    model = owners(PEOPLE)
    result = analysis.counterfactual(
        model, model.defaults, covariates=change, by=lambda f: f.sort_values("income").income >= 0
    )
    poor = PEOPLE.income[PEOPLE.income < 0]
    expected = np.mean([solved(3, y + 1)[0][0] - solved(3, y)[0][0] for y in poor])
    close(result.groups[False].difference.welfare.estimate, expected)
    close(result.groups[True].difference.welfare.estimate, 0)


def test_rows_that_cannot_be_matched_are_reported():
    model = owners(PEOPLE)

    def ask(**options):
        return analysis.counterfactual(model, model.defaults, **options)

    with pytest.raises(OptionError, match="some people twice"):
        ask(covariates=lambda f: f.sample(frac=1, replace=True, random_state=0))
    with pytest.raises(OptionError, match="leaves 'income' missing in row 0"):
        ask(covariates=lambda f: f.assign(income=pd.Series(1.0, range(1, 13))))
    with pytest.warns(UserWarning, match="by position"):
        ask(covariates=lambda f: grant(PEOPLE))
    with pytest.warns(UserWarning, match="no group"):
        ask(by=lambda f: pd.cut(f.income, [0, 9]))


def test_each_person_and_type_starts_in_their_own_long_run_of_the_baseline():
    """The change merges rows of covariates, and the types' shares depend on the covariate."""
    types = ddc.Types(
        {"cost": (2.0, 5.0)}, logits={"rich": [1.5]}, covariates=lambda x: {"rich": x["income"]}
    )
    model = owners(PEOPLE, types=types, initial="stationary")
    result = analysis.counterfactual(
        model,
        model.defaults,
        covariates=lambda f: f.clip(lower=0.3),
        parameters={"cost[0]": [2.0, 1.0]},
        by=lambda f: f.income > 0,
    )
    for member, cost in enumerate([2.0, 1.0]):
        gains = []
        for income in PEOPLE.income:
            share = 1 / (1 + np.exp(-1.5 * income))
            first = gain(solved(2, income), solved(cost, max(income, 0.3)))
            second = gain(solved(5, income), solved(5, max(income, 0.3)))
            gains.append((1 - share) * first + share * second)
        close(result.difference.welfare.estimate[member], np.mean(gains), 1e-6)
        rich = np.array(gains)[PEOPLE.income > 0].mean()
        close(result.groups[True].difference.welfare.estimate[member], rich, 1e-6)


def test_a_covariate_that_only_predicts_the_type_has_no_effect():
    types = ddc.Types(
        {"cost": (2.0, 5.0)}, logits={"far": [1.5]}, covariates=lambda x: {"far": x["distance"]}
    )
    model = owners({"distance": np.linspace(-1, 1, 12)}, first=[0, 3] * 6, types=types)
    result = analysis.counterfactual(model, model.defaults, covariates=lambda f: f + 1)
    close(result.difference.welfare.estimate, 0)
    close(result.difference.shares.estimate, 0)


def test_each_draw_starts_in_its_own_long_run():
    model = owners(initial="stationary")
    draws = model.vector(cost=[1.0, 6.0])
    result = analysis.counterfactual(
        model, model.defaults, parameters=lambda p: {"cost": p["cost"] - 1}, draws=draws
    )
    gains = sorted(gain(solved(cost), solved(cost - 1)) for cost in (1, 6))
    close(result.difference.welfare.lower, gains[0], 1e-6)
    close(result.difference.welfare.upper, gains[1], 1e-6)


def test_agents_start_in_states_that_the_change_puts_out_of_reach():
    ban = {"available": lambda x: {"keep": x["age"] < 2}}
    before = solved(3)
    after = solved(3, oldest=2)
    for model, initial in [(owners(initial="stationary"), None), (owners(), "stationary")]:
        result = analysis.counterfactual(
            model, model.defaults, changes=ban, initial=initial, periods=2
        )
        close(result.difference.welfare.estimate, gain(before, after), 1e-6)
        close(result.changed.share_path.estimate[0, 1], before[2] @ after[1], 1e-6)
        close(result.changed.shares.estimate[1], after[2] @ after[1], 1e-6)
        assert "from the baseline's long run" in repr(result)


def test_new_agents_enter_at_the_declared_start_though_the_first_ones_are_in_the_long_run():
    model = owners(ended=lambda x: x["age"] == AGES - 1, initial="stationary")
    result = analysis.counterfactual(model, model.defaults, parameters={"cost": 2.0}, periods=1)
    close(result.baseline.distribution.estimate, ddc.stationary_distribution(model, {}), 1e-6)
    changed = ddc.stationary_distribution(model, {"cost": 2.0})
    close(result.changed.distribution.estimate, changed, 1e-6)
    close(result.changed.path.estimate[0], result.baseline.distribution.estimate, 1e-6)


def test_the_elasticity_of_welfare_holds_the_long_run_start():
    model = owners(initial="stationary")
    before = solved(3)
    slope = (gain(before, solved(3 + 1e-5)) - gain(before, solved(3 - 1e-5))) / 2e-5
    elasticity = analysis.elasticities(model, model.defaults, of="welfare")["cost"].estimate
    close(elasticity, 3 * slope / (before[2] @ before[0]), 1e-5)


def test_another_start_or_other_people_are_reported():
    model = owners(PEOPLE)

    def ask(changes, **options):
        return analysis.counterfactual(model, model.defaults, changes=changes, **options)

    with pytest.warns(UserWarning, match="a start of its own"):
        assert "a start of its own" in repr(ask(owners(PEOPLE, first=2)))
    with pytest.warns(UserWarning, match="other people"):
        ask(owners(PEOPLE[:5]))
    assert "a start of its own" in repr(ask({"initial": "stationary"}))
    assert not ask(owners(PEOPLE, first=[2, 0] * 6), initial={"age": 0}).remarks
    assert not ask(owners(PEOPLE.assign(region=0.5), discount=0.8)).remarks


def test_no_default_stands_in_for_an_estimate_unseen():
    model = owners(types=ddc.Types({"cost": (2.0, 5.0)}))

    def ask(changes, **options):
        return analysis.counterfactual(model, model.defaults, changes=changes, **options)

    for types in (None, ddc.Types({"wear": (0.1, 0.5)}), ddc.RandomCoefficients({"cost": 1.0})):
        with pytest.raises(OptionError, match="'cost' differs by type"):
            ask({"types": types})
    alike = ask({"types": None}, parameters=lambda p: {"cost": p["cost[0]"]})
    close(alike.changed.welfare.estimate, solved(2)[0][0])
    assert not alike.remarks
    with pytest.warns(UserWarning, match=r"cost\[2\] = 9, type\[2\]:constant = 0"):
        ask({"types": ddc.Types({"cost": (2.0, 5.0, 9.0)})})
    with pytest.warns(UserWarning, match="beta = 0.9"):
        ask({"parameters": ["wear", "cost", "beta"], "discount": "beta"})
    with pytest.warns(UserWarning, match=r"new defaults to cost\[1\], which keep"):
        ask({"types": ddc.Types({"cost": (2.0, 7.0)})})
    dearer = model.replace(parameters={"wear": 0.9, "cost": 3.0})
    assert "new defaults to wear" in ask(dearer).remarks[0]
    meant = ask({"parameters": {"wear": 0.4, "cost": 3.0, "beta": 0.8}, "discount": "beta"})
    assert "beta = 0.8" in meant.remarks[0]


def entry_game(values=(1, 2)):
    def profit(p, x, taken, player):
        return {"in": p["size"] * x["size"] - sum(taken.values()) - 1 + x["last_" + player]}

    return ddc.Game(
        players=["a", "b"],
        choices=["out", "in"],
        parameters={"size": 0.8, "beta": 0.9},
        markov={"size": ddc.Markov(values, [[0.8, 0.2], [0.2, 0.8]])},
        utility=profit,
        discount="beta",
    )


def test_a_game_reports_defaults_and_refuses_states_in_another_order():
    game = entry_game()
    with pytest.warns(UserWarning, match="tax = 0"):
        analysis.counterfactual(game, {}, changes={"parameters": ["size", "beta", "tax"]})
    with pytest.raises(OptionError, match="'size' in another order"):
        analysis.counterfactual(game, {}, changes=entry_game((2, 1)))


@pytest.mark.parametrize("kind", ["model", "game"])
def test_draws_at_a_bound_do_not_decide_the_error_unseen(kind):
    patient = owners(parameters={"wear": 0.4, "cost": 3.0, "beta": 0.9}, discount="beta")
    model, change = (patient, {"cost": 2.0}) if kind == "model" else (entry_game(), {"size": 1.0})
    normal = torch.special.ndtri((torch.arange(200).double() + 0.5) / 200)

    def welfare(sd):
        draws = model.vector(beta=(0.9 + sd * normal).clamp(max=1 - 1e-7))
        with warnings.catch_warnings(action="ignore", category=ddc.errors.ConvergenceWarning):
            result = analysis.counterfactual(model, {}, parameters=change, draws=draws)
        return result.difference.welfare

    band = welfare(0.04)  # one draw lies at the bound
    close(band.std_error, array(band.upper - band.lower) / (2 * 1.959964), 1e-6)
    with pytest.warns(FitWarning, match="21 of 200 draws of 'beta' lie at its bound"):
        welfare(0.08)

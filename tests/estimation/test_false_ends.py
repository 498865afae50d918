"""Ends that only look like a maximum: on bounds, at saddles, and on a smoother's guess."""

import pytest
import torch

import torchddc as ddc
from torchddc.errors import FirstStageWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchddc.errors.ApproximationWarning")


def machine(**changes):
    declared = {
        "parameters": {"wear": 0.4, "cost": 3.0},
        "choices": ["keep", "replace"],
        "states": ddc.States(
            initial={"age": 0},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=9) * (a == "keep")},
        ),
        "utility": lambda p, x: {"keep": -p["wear"] * x["age"], "replace": -p["cost"]},
        "discount": 0.9,
    }
    return ddc.Model(**declared | changes)


def assert_reaches_the_maximum(model, truth, start, estimator=None, **size):
    """The fit from ``start`` is that from the truth, and so is each member's in a mixed batch."""
    panel = ddc.simulate(model, truth, **{"agents": 300, "periods": 20} | size)
    starts = torch.stack([model.vector(**truth), model.vector(**start)])
    fits = ddc.estimate(model, panel, estimator, start=starts)
    assert fits.converged.all()
    assert not fits.at_bound.any()
    torch.testing.assert_close(fits.log_likelihood[1], fits.log_likelihood[0])
    torch.testing.assert_close(fits.std_errors[1], fits.std_errors[0], rtol=1e-3, atol=0)
    torch.testing.assert_close(fits.log_likelihood, ddc.log_likelihood(model, fits.params, panel))


def test_a_standard_deviation_of_zero_does_not_hide_behind_its_correlation():
    types = ddc.RandomCoefficients({"wear": 0.1, "cost": 0.1}, correlated=True, nodes=5)
    truth = {"wear:sd": 0.15, "cost:sd": 1.0, "wear,cost:corr": 0.9}
    start = {"wear:sd": 1e-6, "cost:sd": 0.55, "wear,cost:corr": -0.999}
    assert_reaches_the_maximum(machine(types=types), truth, start, agents=250)


def test_a_standard_deviation_leaves_the_saddle_at_zero():
    model = machine(types=ddc.RandomCoefficients({"cost": 1.0}, nodes=9))
    assert_reaches_the_maximum(model, {}, {"cost:sd": 1e-6})


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.EM()], ids=["NFXP", "EM"])
def test_types_that_start_equal_come_apart(estimator):
    model = machine(types=ddc.Types({"cost": (1.5, 5.0)}))
    assert_reaches_the_maximum(model, {}, {"cost[0]": 3.0, "cost[1]": 3.0}, estimator)


def test_a_type_whose_share_is_at_its_limit_is_revived():
    model = machine(types=ddc.Types({"cost": (1.5, 5.0)}, limit=12.0))
    start = {"cost[0]": 2.5, "cost[1]": -20.0, "type[1]:constant": -12.0}
    panel = ddc.simulate(model, model.defaults, agents=300, periods=20)
    fit = ddc.estimate(model, panel, start=start)
    torch.testing.assert_close(fit.log_likelihood, ddc.estimate(model, panel).log_likelihood)


def test_a_coefficient_of_zero_does_not_hide_behind_its_exponent():
    """With a negative exponent, age seems to make keeping better, so its coefficient stays at 0."""
    model = machine(
        parameters=[
            ddc.Parameter("wear", 0.4, bounds=(0, None)),
            ddc.Parameter("power", 1.0),
            ddc.Parameter("cost", 3.0),
        ],
        utility=lambda p, x: {
            "keep": -p["wear"] * ((1 + x["age"]) ** p["power"] - 1),
            "replace": -p["cost"],
        },
    )
    assert_reaches_the_maximum(model, {}, {"wear": 0.0, "power": -0.5})


def test_two_factors_that_both_start_at_zero_are_identified():
    def utility(p, x):
        age = x["age"]
        return {"keep": -p["wear"] * (p["mix"] * age + p["wear"] * age**2), "replace": -p["cost"]}

    model = machine(parameters={"wear": 0.3, "mix": 1.0, "cost": 3.0}, utility=utility)
    assert_reaches_the_maximum(model, {}, {"wear": 0.0, "mix": 0.0})


def test_a_true_maximum_on_a_bound_stays():
    bounded = [ddc.Parameter("wear", 0.1, bounds=(0, 0.2)), ddc.Parameter("cost", 3.0)]
    panel = ddc.simulate(machine(), machine().defaults, agents=100, periods=10)
    fit = ddc.estimate(machine(parameters=bounded), panel)
    held = ddc.estimate(machine(), panel, fixed={"wear": 0.2})
    torch.testing.assert_close(fit.params, held.params)
    assert fit.at_bound.tolist() == [True, False]
    assert fit.remarks == ()


def nested(scale):
    """A static choice whose two buses differ by 0.004, so that their shares tell the scale."""
    return ddc.Model(
        parameters=[ddc.Parameter("car", 0.0), scale],
        choices=["car", "red", "blue"],
        utility=lambda p: {"car": p["car"], "red": 0.004},
        transitions=torch.ones(3, 1, 1),
        shocks=ddc.NestedLogit({"bus": ["red", "blue"]}, {"bus": "scale"}),
        discount=0.0,
    )


def test_a_nests_scale_goes_as_low_as_the_users_bounds():
    free = nested(ddc.Parameter("scale", 0.5, bounds=(0, None)))
    panel = ddc.simulate(free, [0.0, 0.003], agents=2000, periods=1)
    _, red, blue = panel.to_frame()["choice"].value_counts().sort_index()
    expected = 0.004 / torch.tensor(red / blue, dtype=torch.float64).log()
    fit = ddc.estimate(free, panel)
    assert fit.params[1].item() == pytest.approx(expected.item(), rel=1e-6)
    assert fit.remarks == ()
    floored = ddc.estimate(nested(ddc.Parameter("scale", 0.5)), panel)
    assert "'scale' stopped at 0.01" in floored.remarks[0]


def test_a_limit_inside_the_users_bounds_is_named():
    model = nested(ddc.Parameter("scale", 0.5, bounds=(0.1, 2)))
    frame = ddc.simulate(model, [0.0, 1.0], agents=3, periods=1).to_frame()
    panel = ddc.Panel.from_frame(frame.assign(choice=[0, 1, 2]))
    assert "stopped at 1, short of its bound 2" in ddc.estimate(model, panel).remarks[0]


def firms(barrier):
    """Exit is as attractive as staying, but for a ``barrier`` in the largest firms."""

    def move(x, choice):
        size = (x["size"] + (1 if choice == "invest" else -1)).clamp(0, 2)
        return {"size": size * (choice != "exit"), "out": float(choice == "exit")}

    def utility(p, x):
        profit = p["margin"] * x["size"] - 1
        scrap = p["scrap"] - barrier * (x["size"] == 2)
        return {"stay": profit, "invest": profit - p["cost"], "exit": scrap}

    return ddc.Model(
        parameters={"margin": 0.3, "scrap": 0.3, "cost": 1.0},
        choices=["stay", "invest", "exit"],
        states=ddc.States(initial={"size": [0, 1, 2], "out": 0}, move=move),
        ended=lambda x: x["out"] == 1,
        utility=utility,
        discount=0.9,
    )


@pytest.mark.parametrize("barrier", [10.0, 15.0])
def test_finite_dependence_names_a_common_state_without_its_choice(barrier):
    model = firms(barrier)
    panel = ddc.simulate(model, model.defaults, agents=2000, periods=8)
    with pytest.warns(FirstStageWarning, match="'exit' is seldom or never taken at .*size=2"):
        fit = ddc.estimate(model, panel, ddc.FiniteDependence())
    assert "Use CCP or NFXP" in fit.remarks[0]
    advised = ddc.estimate(model, panel, ddc.CCP())
    assert ((advised.params - model.defaults).abs() < 3 * advised.std_errors).all()


def test_finite_dependence_is_silent_where_its_choice_is_seen():
    model = firms(0.0)
    panel = ddc.simulate(model, model.defaults, agents=2000, periods=8)
    fit = ddc.estimate(model, panel, ddc.FiniteDependence())
    assert fit.remarks == ()
    assert ((fit.params - model.defaults).abs() < 3 * fit.std_errors).all()


def test_finite_dependence_is_never_far_off_in_silence(recwarn):
    """No new bus is ever replaced, and its probability values the future of all others."""
    model = ddc.models.bus_engine()
    panels = ddc.simulate(model, model.defaults, agents=50, periods=120, replications=8)
    fits = [ddc.estimate(model, panels[i], ddc.FiniteDependence()) for i in range(8)]
    far = [fit for fit in fits if ((fit.params - model.defaults).abs() > 3 * fit.std_errors).any()]
    assert far
    assert all("Use CCP or NFXP" in fit.remarks[0] for fit in far)

"""Exit, death and arrival."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from experiments.applied_models import route_choice
from tests.laws.workers import worker
from tests.plain import close, close_in_units
from torchddc.errors import ConvergenceWarning, DataError, ModelError

STATE = ["skill", "health"]


def chain(kind, discount=1.0):
    """Going on raises the state by 0 or 1, quitting ends, and so does reaching the last state."""
    states = 300 if kind == "long" else 12
    s = torch.arange(states)
    origin = torch.stack([s, torch.full_like(s, states - 1)])
    rises = ddc.transitions.Increments(torch.tensor([0.4, 0.6], dtype=torch.float64), origin)
    eye = torch.eye(states, dtype=torch.float64)
    dense = 0.4 * eye[origin] + 0.6 * eye[(origin + 1).clamp(max=states - 1)]
    model = ddc.Model(
        parameters={"profit": -0.2, "wear": 3.0},
        utility=lambda p: torch.stack([p["profit"] - p["wear"] * s / states, -2.0 + 0 * s], 1),
        transitions={"dense": dense, "kronecker": ddc.transitions.Kronecker([dense])}.get(
            kind, rises
        ),
        ended=s == states - 1,
        discount=discount,
    )
    return model, dense


@pytest.mark.parametrize("kind", ["dense", "increments", "kronecker", "long"])
@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_numbered_states_against_iteration(kind, discount):
    model, dense = chain(kind, discount)
    u, value = (
        model.utility(dict(zip(model.names, model.defaults.cpu(), strict=True))),
        0 * dense[0, 0],
    )
    for _ in range(1500):
        v = u + discount * (dense @ value).T
        value = (np.euler_gamma + v.logsumexp(1)).masked_fill(model.ended, 0)
    solution = ddc.solve(model, model.defaults.expand(40, -1))
    close(solution.value[7], value)
    close(solution.ccp[7, :-1], v.softmax(1)[:-1])
    close(ddc.phi(model, model.defaults, solution.ccp), solution.ccp)
    close(ddc.policy_value(model, model.defaults, solution.ccp), solution.value)
    close(ddc.bellman(model, model.defaults, solution.choice_values), solution.choice_values)


@pytest.mark.parametrize(
    ("kind", "stage"), [("dense", "frequencies"), ("increments", "increments")]
)
def test_a_first_stage_counts_those_who_ended(kind, stage):
    model, _ = chain(kind)
    panel = ddc.simulate(model, {"profit": 1.0, "wear": 1.0}, agents=4000, periods=40)
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions=stage), covariance="sandwich")
    close_in_units(fit.params, [1, 1], fit.std_errors, 4)
    last = ddc.solve(fit.model, fit.params).value[-2]
    close_in_units(last, ddc.solve(model, fit.params).value[-2], 0.05, 1)


def test_the_solver_says_where_values_are_not_finite():
    model = route_choice()
    minutes = torch.tensor([-40.0, -1.5, -0.75, -0.5, 1.0], dtype=torch.float64)
    with pytest.warns(ConvergenceWarning, match="never end"):
        solution = ddc.solve(model, {"minutes": minutes})
    east, north = np.divmod(np.arange(25), 5)
    adjacent = (abs(east - east[:, None]) + abs(north - north[:, None]) == 1)[:-1, :-1]
    for cost, converged, value in zip(
        minutes.tolist(), solution.converged, solution.value, strict=True
    ):
        links = np.exp(cost * (1.5 + np.sin(east + 2 * north) / 2) - 0.6 * (east == north))
        finite = abs(np.linalg.eigvals(adjacent * links[:-1])).max() < 1
        assert bool(converged) == finite == bool(value[:-1].isfinite().all())
    assert solution.converged[:2].all() and solution.residual[-1] == torch.inf
    with pytest.raises(ModelError, match="worse than ending"):
        ddc.simulate(model, {"minutes": 1.0}, agents=2, periods=3)


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.NPL(), ddc.MPEC()])
def test_route_choice_from_far_away(estimator):
    model = route_choice()
    panel = ddc.simulate(model, model.defaults, agents=500, periods=60)
    fits = ddc.estimate(model, panel, estimator, start=[[-1.5, -0.6], [-9.0, 2.0], [-1.0, -5.0]])
    assert fits.converged.all()
    close_in_units(fits.params, ddc.estimate(model, panel).params, fits.std_errors, 1e-4)


def test_ending_differs_from_leaving_the_sample():
    model, full = worker(mortal=True, matrix=True), {"likelihood": "full"}
    frame = ddc.simulate(model, model.defaults, agents=300, periods=6).to_frame()

    def total(frame):
        panel = ddc.Panel.from_frame(frame, state=STATE, outcomes=["ended"])
        return ddc.log_likelihood(model, model.defaults, panel, **full)

    deaths = np.log(0.03 + 0.1 * frame["health"][frame["ended"] == 1]).sum()
    close(total(frame) - total(frame.assign(ended=0)), deaths)
    close(total(frame.assign(ended=frame["ended"] == 1)), total(frame))
    silent = ddc.Panel.from_frame(frame, state=STATE)
    assert ddc.estimate(model, silent).converged
    with pytest.raises(DataError, match="does not say who ended"):
        ddc.estimate(model, silent, ddc.NFXP(transitions="frequencies"))
    for change, message in [
        ({"ended": 1}, "has later records"),
        ({"ended": 2}, "not 0 or 1"),
        ({"health": 2}, "which has no record"),
    ]:
        with pytest.raises(DataError, match=message):
            total(frame.assign(**change))


def test_a_batch_of_samples_holds_each_samples_own_records():
    model = worker(mortal=True, horizon=6)
    batch = ddc.simulate(model, model.defaults, agents=200, replications=2)
    single = ddc.simulate(model, model.defaults, agents=200)
    assert batch[0].to_frame().drop(columns="weight").equals(single.to_frame())
    fits = [ddc.estimate(model, p, ddc.NFXP(likelihood="full")) for p in (batch, single)]
    close(fits[0].params[0], fits[1].params, 1e-7)
    assert fits[0].observations[0] == fits[1].observations


def test_what_cannot_end_is_refused():
    model = worker(mortal=True)
    with pytest.raises(ModelError, match="cannot start"):
        model.replace(ended=lambda x: x["health"] > 0)
    with pytest.raises(ModelError, match="must be below 1"):
        worker().replace(discount=1.0)
    with pytest.raises(ModelError, match="one condition for each state"):
        model.replace(ended=lambda x: x["health"] / 3)


@pytest.mark.parametrize("likelihood", ["choices", "full"])
def test_records_after_a_choice_that_ends_the_agent_are_refused(likelihood):
    model = ddc.Model(
        parameters={"cost": 6.0, "rho": 0.8},
        choices=["wait", "adopt"],
        states=ddc.States(
            initial={"owns": 0, "price": 0.0},
            move=lambda x, choice: {"owns": choice == "adopt"},
            markov={"price": ddc.AR1(persistence="rho", sd=0.3, points=5)},
        ),
        ended=lambda x: x["owns"] == 1,
        utility=lambda p, x: {"adopt": p["cost"] - x["price"]},
        discount=0.9,
    )
    frame = ddc.simulate(model, model.defaults, agents=20, periods=4).to_frame()
    later = frame[frame["choice"] == 1].assign(period=lambda own: own["period"] + 1)
    panel = ddc.Panel.from_frame(pd.concat([frame, later]), state=["owns", "price"])
    with pytest.raises(DataError, match="Drop the rows after it"):
        ddc.estimate(model, panel, ddc.NFXP(likelihood=likelihood))
    assert "in place of those who end" in repr(ddc.analysis.counterfactual(model, model.defaults))

"""Named states against a plain recursion over tuples."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close

PRICES, CHAIN, SIZES = (
    [1.5, 0.5, 1.0],
    np.array([[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0, 0.2, 0.8]]),
    {"none": 0, "one": 1, "three": 3},
)


def stockpiling(**options):
    def utility(p, x):
        return {
            a: -p["price"] * n * x["price"] - p["out"] * (x["stock"] + n == 0) - 0.1 * x["stock"]
            for a, n in SIZES.items()
        }

    states = ddc.States(
        initial={"stock": [0, 2], "price": 1.5},
        shares=[0.75, 0.25],
        move=lambda x, a: {"stock": (x["stock"] + SIZES[a] - 1).clamp(min=0)},
        markov={"price": ddc.Markov(PRICES, CHAIN)},
    )
    given = {
        "states": states,
        "available": lambda x: {"three": x["stock"] <= 2},
        "utility": utility,
        "discount": 0.8,
    }
    return ddc.Model(parameters={"price": 1.0, "out": 2.0}, choices=list(SIZES), **given | options)


def recursion(horizon, scrap=0.0):
    @functools.cache
    def value(t, stock, price):
        if t == horizon:
            return scrap * stock
        row = CHAIN[PRICES.index(price)]
        values = [
            -n * price
            - 2 * (stock + n == 0)
            - 0.1 * stock
            + 0.8
            * sum(
                q * value(t + 1, max(stock + n - 1, 0), other)
                for q, other in zip(row, PRICES, strict=True)
                if q
            )
            for n in SIZES.values()
            if n < 3 or stock <= 2
        ]
        return plain.EULER + plain.logsumexp(values)

    return value


def test_a_finite_horizon_holds_exactly_the_reachable_states():
    model, value = stockpiling(horizon=4, terminal=lambda p, x: 0.3 * x["stock"]), recursion(4, 0.3)
    solution = ddc.solve(model, model.defaults)
    frame = solution.to_frame()
    value(0, 0, 1.5), value(0, 2, 1.5)
    reached = value.cache_info().currsize
    close(
        frame["value"],
        [value(*row) for row in frame[["period", "stock", "price"]].to_numpy().tolist()],
    )
    assert value.cache_info().currsize == reached and len(frame) == reached - 15
    assert (frame.loc[frame["stock"] > 2, "ccp_three"] == 0).all()
    close(solution.value[frame["period"].tolist(), frame["state"].tolist()], frame["value"])
    assert int(solution.value.isfinite().sum()) == len(frame)
    close(ddc.phi(model, model.defaults, solution.ccp), solution.ccp)


def test_an_infinite_horizon_finds_the_closure():
    model, value = stockpiling(), recursion(120)
    frame = ddc.solve(model, model.defaults).to_frame()
    assert len(frame) == len(model.state_frame()) == 15
    close(frame["value"], [value(0, *row) for row in frame[["stock", "price"]].to_numpy().tolist()])


@pytest.mark.parametrize("horizon", [None, 8])
def test_a_frames_columns_map_to_the_states(horizon):
    model = stockpiling(horizon=horizon)
    panel = ddc.simulate(model, model.defaults, agents=1500, periods=8)
    frame = panel.to_frame(labels=True)
    assert abs((frame.query("period == 0")["stock"] == 2).mean() - 0.25) < 0.04
    late = (
        frame.rename(columns={"stock": "inventory"})
        .sample(frac=1, random_state=0)
        .astype({"price": "float32"})
    )
    own = ddc.Panel.from_frame(late, state={"stock": "inventory", "price": "price"})
    close(
        ddc.log_likelihood(model, model.defaults, own),
        ddc.log_likelihood(model, model.defaults, panel),
    )
    with pytest.warns(ddc.errors.DataWarning, match="read the named columns"):
        numbered = ddc.log_likelihood(model, model.defaults, ddc.Panel.from_frame(frame))
    close(numbered, ddc.log_likelihood(model, model.defaults, panel))
    entering_late = ddc.Panel.from_frame(
        frame[frame["period"] >= frame["agent"] % 4], state=["stock", "price"]
    )
    for estimator in (ddc.NFXP(), ddc.CCP(), ddc.NPL()):
        fit = ddc.estimate(model, entering_late, estimator, start=[0, 0])
        assert ((fit.params - model.defaults).abs() < 3.5 * fit.std_errors).all()


def test_a_state_that_cannot_be_reached_names_its_row():
    frame = pd.DataFrame(
        {"agent": 1, "period": [0, 1], "stock": [0, 1], "price": [1.5, 1.0], "choice": "one"}
    )
    model = stockpiling(horizon=3)
    with pytest.raises(ddc.DDCError, match=r"row 1 .*cannot reach stock=1, price=1 in that period"):
        ddc.log_likelihood(
            model, model.defaults, ddc.Panel.from_frame(frame, state=["stock", "price"])
        )
    with pytest.raises(ddc.DDCError, match="lacks the state variables price"):
        ddc.log_likelihood(model, model.defaults, ddc.Panel.from_frame(frame, state="stock"))


@pytest.mark.parametrize(
    ("move", "options", "message"),
    [
        (lambda x, a: {"n": x["n"] + 1}, {}, "'n' seems to grow without limit"),
        (lambda x, a: {"m": x["n"]}, {}, "Unknown state variable 'm'"),
        (lambda x, a: {"n": x["n"] + 0.5}, {}, "0.5, which is not a whole number"),
        (
            None,
            {"available": lambda x: {"a": False, "b": x["n"] > 0}},
            "No choice is available in the state n=0",
        ),
        (lambda x, a: {"n": max(x["n"] + torch.zeros(2), 0)}, {}, "Use torch.where, clamp"),
        (None, {"utility": lambda p: {}}, r"utility takes \(p, x\)"),
        (None, {"utility": lambda p, x: {"c": 1}}, "Unknown choice 'c'"),
        (None, {"utility": lambda p, x: {"a": x["period"]}}, "variable 'period'.*counts them"),
    ],
)
def test_a_bad_law_of_motion_is_refused(move, options, message, monkeypatch):
    monkeypatch.setattr("torchddc.model.compiled.enumeration.LONGEST_PATH", 50)
    given = {"utility": lambda p, x: {}, "states": ddc.States(initial={"n": 0}, move=move)}
    with pytest.raises(ddc.DDCError, match=message):
        ddc.Model(parameters=[], choices=["a", "b"], discount=0.9, **given | options)


def test_a_state_space_too_large_is_refused_before_it_is_built():
    names, sizes = list("abcdefgh"), []

    def move(x, choice):
        sizes.append(len(x[choice]))
        return {choice: x[choice] + 1}

    states = ddc.States(initial=dict.fromkeys(names, 0), move=move)
    with pytest.raises(ddc.errors.SizeError, match=r"needs at least [\d.,]+ GB.*Cap a variable"):
        ddc.Model(
            parameters=[],
            choices=names,
            states=states,
            utility=lambda p, x: {},
            discount=0.9,
            horizon=100_000,
        )
    assert max(sizes) < 200_000


def test_markov_variables_may_depend_on_the_choice():
    bus = plain.small_bus()
    mileage = ddc.Markov(torch.arange(30), plain.bus_transitions(30, (0.3, 0.5, 0.2)))
    named = bus.replace(
        transitions=None,
        states=ddc.States(initial={"miles": 0}, markov={"miles": mileage}),
        utility=lambda p, x: {"keep": -1e-3 * p["theta11"] * x["miles"], "replace": -p["RC"]},
    )
    close(ddc.solve(named, bus.defaults).value, ddc.solve(bus, bus.defaults).value)


def test_a_markov_matrix_in_a_frame_is_read_by_its_labels():
    table = pd.DataFrame(CHAIN, PRICES, PRICES).sort_index().sort_index(axis=1)
    close(ddc.Markov(PRICES, table).matrix, CHAIN)
    with pytest.raises(ddc.DDCError, match="Label its rows"):
        ddc.Markov(PRICES, table.reset_index(drop=True))


def test_agents_can_start_in_a_state_given_by_name():
    model = stockpiling()
    panel = ddc.simulate(
        model, model.defaults, agents=3, periods=1, initial={"stock": 3, "price": 0.5}
    )
    assert panel.to_frame()[["stock", "price"]].to_numpy().tolist() == [[3, 0.5]] * 3


def test_a_utility_that_is_never_finite_is_located():
    model = stockpiling(
        utility=lambda p, x: {"one": p["price"] * x["stock"].log(), "none": p["out"]}
    )
    panel = ddc.simulate(stockpiling(), model.defaults, agents=20, periods=5)
    with pytest.warns(UserWarning, match="choice one is not finite at state=0, stock=0") as seen:
        assert ddc.estimate(model, panel).status == ddc.Status.NOT_FINITE
    assert seen[0].filename == __file__


def test_a_variable_named_as_a_solutions_column_loses_neither():
    model = ddc.Model(
        parameters={"taste": 0.0},
        choices=["stay", "go"],
        states=ddc.States(initial={"value": 3, "type": 7}),
        utility=lambda p, x: {"go": p["taste"]},
        types=ddc.Types({"taste": (0.0, 1.0)}),
        discount=0.9,
    )
    solution = ddc.solve(model, model.defaults)
    frame = solution.to_frame()
    assert frame[["type_", "type", "value_"]].to_numpy().tolist() == [[0, 7, 3], [1, 7, 3]]
    assert frame["value"].tolist() == solution.value.flatten().tolist()

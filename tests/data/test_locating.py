"""Records' cells, neighbours and histories, against plain dictionaries and loops."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc.data.encoding import encode
from torchddc.model.compiled import cell_index
from torchddc.model.compiled.points import surrounding
from torchddc.model.model import spec_of


def stock_model(horizon):
    matrix = [[0.5, 0.5, 0.0], [0.0, 0.5, 0.5], [0.5, 0.0, 0.5]]
    return ddc.Model(
        parameters={"b": 1.0},
        choices=["wait", "buy"],
        states=ddc.States(
            initial={"stock": -2, "price": 5, "mood": 0},
            move=lambda x, a: {"stock": (x["stock"] + 2 * (a == "buy")).clamp(max=4)},
            markov={"price": ddc.Markov([5, 1, 2], matrix), "mood": ddc.Markov(range(3), matrix)},
        ),
        utility=lambda p, x: {"buy": -p["b"] * x["price"]},
        discount=0.9,
        horizon=horizon,
    )


@pytest.mark.parametrize("slots", [0, cell_index.MOST_SLOTS])
@pytest.mark.parametrize("horizon", [None, 1, 5])
@pytest.mark.parametrize("dtype", [torch.long, torch.float64])
def test_a_table_and_a_search_find_the_cells_of_a_dictionary(
    slots, horizon, dtype, monkeypatch, device
):
    monkeypatch.setattr(cell_index, "MOST_SLOTS", slots)
    space = spec_of(stock_model(horizon)).space
    every = slice(None)
    columns = [space.period(every), *space.columns(every).values()]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    cell_of = {row: cell for cell, row in enumerate(rows)}
    values = [*range(-3, 7), 0.5] if dtype.is_floating_point else range(-3, 7)
    asked = list(itertools.product(values, values, values, range(horizon or 1)))
    *variables, period = torch.tensor(asked, dtype=dtype).to(device).T
    cells = space.locate(period.long(), dict(zip(space.names, variables, strict=True)))
    assert cells.tolist() == [cell_of.get((row[-1], *row[:-1]), -1) for row in asked]
    assert space.cell(columns[0], space.state(every)).tolist() == list(range(space.cells))


def test_neighbours_in_two_grids_reproduce_a_polynomial(device):
    model = ddc.Model(
        parameters={"b": 1.0},
        choices=["wait", "buy"],
        states=ddc.States(
            initial={"y": 0.0, "last": 0, "wealth": 1.0},
            move=lambda x, a: {"last": a == "buy", "wealth": 0.9 * x["wealth"]},
            markov={"y": ddc.AR1(persistence=0.5, sd=0.3, points=9, limits=(-1, 1))},
            grids={"wealth": [0.0, 0.3, 1.0, 2.0]},
        ),
        utility=lambda p, x: {"buy": p["b"] * x["y"]},
        discount=0.9,
    )
    space = spec_of(model).space
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(3, 2, 1500, dtype=torch.float64, generator=generator).to(device)
    values = {"y": 2 * draws[0] - 1, "last": (draws[1] > 0.5).long(), "wealth": 2 * draws[2]}

    def polynomial(x):
        return (x["y"] ** 3 - x["y"]) * (1 + x["wealth"]) + x["last"]

    cells, weights = surrounding(space, torch.zeros_like(values["last"]), values, ["y"])
    interpolated = (polynomial(space.variables(slice(None)))[cells] * weights).sum(0)
    torch.testing.assert_close(interpolated.cpu(), polynomial(values).cpu(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("left_out", [0.0, 0.3])
def test_histories_are_those_of_a_loop(left_out):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(itertools.product(range(600), range(7)), columns=["agent", "period"])
    frame = frame[random.random(len(frame)) < 0.7].assign(stock=0, price=5, mood=0, choice=0)
    frame["weight"] = 1.0 * (random.random(len(frame)) >= left_out)
    panel = ddc.Panel.from_frame(
        frame, state=["stock", "price", "mood"], weight="weight" if left_out else None
    )
    spec = spec_of(stock_model(None))
    records = encode(spec, panel)
    agents = panel.agent.tolist()
    periods = panel.period.tolist()
    next_record = []
    is_first = []
    timetable = np.full((agents[-1] + 1, 7), -1)
    for row, agent in enumerate(agents):
        history = np.flatnonzero((panel.agent.numpy() == agent) & (frame["weight"] > 0)).tolist()
        next_record.append(next((later for later in history if later > row), -1))
        is_first.append(history[:1] == [row])
        timetable[agent, periods[row] - periods[agents.index(agent)]] = row
    counted = frame["weight"].to_numpy() > 0
    following = np.array(next_record)
    continues = counted & (following >= 0) & (np.take(periods, following) == np.add(periods, 1))
    assert records.next_record[0].tolist() == next_record
    assert records.is_first[0].tolist() == is_first
    assert records.is_last[0].tolist() == (counted & (following < 0)).tolist()
    assert records.continues[0].tolist() == continues.tolist()
    assert records.timetable(spec.space).tolist() == timetable.tolist()
    assert set(np.flatnonzero(is_first)) <= set(records.first_record[0].tolist())


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_partial_record_gets_the_first_cell_that_agrees(horizon):
    model = stock_model(horizon).replace(available=lambda x: {"buy": x["mood"] != x["price"]})
    names = ["stock", "price", "mood"]
    frame = ddc.simulate(model, model.defaults, agents=150, periods=4).to_frame()
    frame[names] = frame[names].where(np.random.default_rng(1).random((len(frame), 3)) < 0.6)
    panel = ddc.Panel.from_frame(frame, state=names, unobserved=names)
    cells = model.state_frame()
    expected = []
    for record in frame.to_dict("records"):
        agrees = (record["choice"] == 0) | (cells["mood"] != cells["price"])
        for name in names + (["period"] if horizon else []):
            if not np.isnan(record[name]):
                agrees &= cells[name] == record[name]
        expected.append(int(agrees.to_numpy().argmax()))
    assert encode(spec_of(model), panel).cell[0].tolist() == expected

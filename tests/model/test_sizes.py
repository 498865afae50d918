"""State spaces that cannot fit are refused before they are listed, and those that can are not."""

import math

import numpy as np
import pytest
import torch

import torchddc as ddc
from torchddc.errors import ModelError, SizeError
from torchddc.model.compiled import enumeration, scouting
from torchddc.numerics import memory

pytestmark = pytest.mark.real_device
COIN = ddc.Markov([0, 1], [[0.5, 0.5], [0.5, 0.5]])


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 4e9)


@pytest.fixture
def listed(monkeypatch):
    """The number of states whose moves each step of the listing has worked out."""
    counts = []
    period = enumeration._period

    def counted(law, codes, *arguments, **options):
        counts.append(codes.shape[1])
        return period(law, codes, *arguments, **options)

    monkeypatch.setattr(enumeration, "_period", counted)
    return counts


def model_of(states, choices=("a", "b"), **options):
    return ddc.Model(
        parameters=[],
        choices=choices,
        states=states,
        utility=lambda p, x: {},
        discount=0.9,
        **options,
    )


def counters(count, cap=10**9, markov=None, **options):
    jobs = [f"job{k}" for k in range(count)]
    states = ddc.States(
        initial=dict.fromkeys([*jobs, *(markov or {})], 0),
        move=lambda x, a: {job: (x[job] + (a == job)).clamp(max=cap) for job in jobs},
        markov=markov or {},
    )
    return model_of(states, ["home", *jobs], **options)


def test_grids_are_counted_before_they_are_listed():
    names = [f"z{k}" for k in range(8)]
    markov = {name: ddc.AR1(persistence=0.7, sd=0.3) for name in names}
    with pytest.raises(SizeError, match=r"grids of \d+( x \d+){7} points.*fewer points"):
        model_of(ddc.States(initial=dict.fromkeys(names, 0.0), markov=markov))


def test_the_product_of_many_chains_is_refused_at_once():
    markov = {f"z{k}": ddc.Markov(range(7), np.full((7, 7), 1 / 7)) for k in range(12)}
    with pytest.raises(SizeError, match=f"{7**12:,}"):
        model_of(ddc.States(initial=dict.fromkeys(markov, 0), markov=markov))


@pytest.mark.parametrize("options", [{"horizon": 40}, {"cap": 20}])
def test_nine_counters_are_refused_while_they_are_few(listed, options):
    with pytest.raises(SizeError, match="or more states"):
        counters(9, **options)
    assert sum(listed) < 500_000


@pytest.mark.parametrize(("count", "markov"), [(2, None), (2, {"z": COIN}), (9, None)])
def test_counters_without_a_cap_are_named_early(listed, count, markov):
    with pytest.raises(ModelError, match="'job0' seems to grow without limit"):
        counters(count, markov=markov)
    assert sum(listed) < 50_000


@pytest.mark.parametrize(("count", "horizon"), [(2, 30), (5, 20)])
def test_scouts_prove_a_good_part_of_the_states_and_no_more(count, horizon):
    law = counters(count, markov={"z": COIN}, horizon=1)._spec.law
    ahead = 2 * (math.comb(horizon + count, count + 1) - 1)
    assert ahead / 10 < scouting.cells_ahead(law, law.first(1), 0, horizon, 1e6) <= ahead
    law = counters(count, cap=5)._spec.law
    assert 6**count / 20 < scouting.states_within(law, law.first(1), 10 * count, 1e6) <= 6**count


def counting(x, a):
    return {"n": x["n"] + (a == "a")}


def death_at_300(p, x, choice):
    old = (x["n"] >= 300).double()
    return [1 - old, old]


CAPS = {
    "clamp": (lambda x, a: {"n": (x["n"] + (a == "a")).clamp(max=300)}, {}, {}, 301),
    "equality": (counting, {}, {"available": lambda x: {"a": x["n"] != 300}}, 301),
    "ended": (counting, {}, {"ended": lambda x: x["n"] == 300}, 301),
    "table": (lambda x, a: {"n": torch.arange(1, 302).clamp(max=300)[x["n"].long()]}, {}, {}, 301),
    "death": (
        counting,
        {"z": ddc.Markov([0, 1], death_at_300)},
        {"ended": lambda x: x["z"] == 1},
        303,
    ),
    "a faster choice": (
        lambda x, a: {"n": (x["n"] + (1 if a == "a" else 100)).clamp(max=110_000)},
        {},
        {},
        110_001,
    ),
}


@pytest.mark.parametrize("cap", CAPS)
def test_a_capped_counter_is_never_taken_for_a_runaway(monkeypatch, cap):
    monkeypatch.setattr(enumeration, "SCOUT_FROM", 1)
    move, markov, options, states = CAPS[cap]
    declared = ddc.States(initial=dict.fromkeys(["n", *markov], 0), move=move, markov=markov)
    assert len(model_of(declared, **options).state_frame()) == states


def test_a_failed_allocation_while_building_is_a_size_error(monkeypatch):
    monkeypatch.setattr(enumeration, "distinct", lambda _: torch.empty(2**50))
    with pytest.raises(SizeError, match="Memory ran out while the model was built"):
        counters(1, cap=3)


def test_a_failed_allocation_in_any_verb_is_a_size_error(monkeypatch):
    model = counters(1, cap=3)
    monkeypatch.setattr("torchddc.solution.solve.Solution", lambda *_: torch.empty(2**50))
    with pytest.raises(SizeError, match="Memory ran out in solve") as failure:
        ddc.solve(model, [])
    assert isinstance(failure.value, RuntimeError) and memory.out_of_memory(failure.value)


def test_a_likelihood_over_too_many_nodes_is_refused_before_it_is_solved():
    names = [f"b{k}" for k in range(10)]
    model = counters(1, cap=3).replace(
        parameters=dict.fromkeys(names, 0.1), utility=lambda p, x: {"home": p["b0"]}
    )
    panel = ddc.simulate(model, model.defaults, agents=1000, periods=20)
    types = ddc.RandomCoefficients(dict.fromkeys(names, 0.1), method="quadrature", nodes=3)
    mixed = model.replace(types=types)
    with pytest.raises(SizeError, match=f"{3**10:,} programmes.*fewer nodes"):
        ddc.log_likelihood(mixed, mixed.defaults, panel)

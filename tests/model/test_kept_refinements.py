"""A model keeps its finer versions, and they do not keep it alive."""

import gc
import weakref

import torchddc as ddc
from torchddc.model.refinement import MOST_KEPT, with_rule, with_settings


def selling(**grid):
    return ddc.Model(
        parameters={"slope": 1.0},
        choices=["wait", "sell"],
        states=ddc.States(
            initial={"price": 0.0}, markov={"price": ddc.AR1(persistence=0.5, sd=0.3, **grid)}
        ),
        utility=lambda p, x: {"sell": p["slope"] * x["price"]},
        discount=0.9,
    )


def test_a_finer_model_is_built_once_for_each_rule():
    model = selling(points=5, limits=(-1, 1))
    finer = with_settings(model, {"price:step": 0.25})
    assert len(finer.state_frame()) == 9
    assert with_settings(model, {"price:step": 0.25}) is finer
    assert len(with_settings(model, {"price:step": 0.125}).state_frame()) == 17
    assert with_rule(model, {"price:step": 0.25}) is model  # the user chose these points


def test_finer_models_are_released():
    model = selling(limits=(-1, 1))
    assert with_settings(model, {}) is model
    rules = [{"price:step": 2 / points} for points in range(2, MOST_KEPT + 3)]
    finer = [weakref.ref(with_settings(model, rule)) for rule in rules]
    gc.collect()
    assert [reference() is None for reference in finer] == [True] + [False] * MOST_KEPT
    del model
    gc.collect()
    gc.collect()
    assert finer[-1]() is None

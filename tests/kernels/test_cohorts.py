"""Counterfactuals by the kernel, whose bands by state wait to be read, against those by torch."""

import copy
import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc.analysis import counterfactual, frozen, period_tables
from torchddc.errors import ConvergenceWarning
from torchddc.numerics.compiled import torch_only

pytestmark = pytest.mark.real_device


@pytest.fixture(autouse=True)
def sweeps(monkeypatch, device):
    """Small models go to the kernel, in several pieces. The list has an entry for each sweep."""
    if device.type != "cpu":
        pytest.skip("kernels serve the CPU alone")
    monkeypatch.setattr(frozen, "FROZEN_FROM", 0)
    monkeypatch.setattr(period_tables, "PIECE_BYTES", 8e3)
    calls = []
    sweep = frozen.FrozenScenario.sweep

    def counted(*arguments):
        calls.append(arguments[1])
        return sweep(*arguments)

    monkeypatch.setattr(frozen.FrozenScenario, "sweep", counted)
    return calls


def flows(p, x):
    return {
        "part": p["part"] - p["sick"] * x["health"],
        "full": p["full"] + p["habit"] * x["years"] - 0.4 * (x["last"] == 0),
    }


def worker(covariates=None, **arguments):
    choices = ["home", "part", "full"]
    chain = [[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0.0, 0.0, 1.0]]
    states = ddc.States(
        initial={"years": 0, "last": 0, "health": [0, 1]},
        move=lambda x, a: {"years": x["years"] + (a == "full"), "last": choices.index(a)},
        markov={"health": ddc.Markov([0, 1, 2], chain)},
        covariates=covariates,
    )
    declared = {
        "parameters": {"part": 0.2, "full": -0.3, "sick": 0.6, "habit": 0.15},
        "choices": choices,
        "states": states,
        "utility": flows,
        "discount": 0.9,
        "horizon": 5,
    }
    return ddc.Model(**declared | arguments)


def numbered(features=None):
    generator = torch.Generator().manual_seed(0)
    transitions = torch.rand(2, 4, 4, generator=generator, dtype=torch.float64)
    if features is None:
        features = torch.randn(4, 2, 2, generator=generator, dtype=torch.float64)
    return ddc.Model(
        parameters={"part": 0.5, "full": -0.2},
        choices=["a", "b"],
        transitions=transitions / transitions.sum(2, keepdim=True),
        utility=ddc.Linear(features),
        discount=0.8,
        horizon=4,
    )


def with_discount():
    parameters = {"part": 0.2, "full": -0.3, "sick": 0.6, "habit": 0.15, "beta": 0.8}
    return worker(parameters=parameters, discount="beta")


def wage(p, x):
    return {"full": torch.distributions.LogNormal(p["habit"] * x["years"], 0.3)}


def draws_around(model, count=19):
    noise = np.random.default_rng(0).normal(size=(count, len(model.names)))
    return model.defaults + 0.05 * torch.tensor(noise)


def bands_of(result):
    """Every band of a counterfactual, by a name."""
    bands = {}
    for scenario in ("baseline", "changed", "difference"):
        for field, entry in vars(getattr(result, scenario)).items():
            for key, band in entry.items() if isinstance(entry, dict) else [("", entry)]:
                if band is not None:
                    bands[scenario, field, key] = band
    for label, group in (result.groups or {}).items():
        bands |= {(label, *name): band for name, band in bands_of(group).items()}
    return bands


def assert_same(result, reference):
    bands = bands_of(result)
    wanted = bands_of(reference)
    assert bands.keys() == wanted.keys()
    for name, band in bands.items():
        pd.testing.assert_frame_equal(band.to_frame(), wanted[name].to_frame(), rtol=0, atol=1e-11)


NEW = {"parameters": {"full": 0.1}}
DESIGNS = {
    "plain": (worker, NEW),
    "short paths": (worker, NEW | {"periods": 3, "level": 0.8}),
    "batch": (worker, {"parameters": {"full": [[0.0, 0.1, 0.2]], "part": [[0.0], [1.0]]}}),
    "numbered": (numbered, NEW | {"initial": 2}),
    "discount": (with_discount, {"parameters": lambda p: {"beta": p["beta"] / 2}}),
    "types": (lambda: worker(types=ddc.Types({"full": (-1.0, 0.5)})), {"parameters": {"part": 1}}),
    "ended": (lambda: worker(ended=lambda x: x["health"] == 2), NEW | {"means": ["years"]}),
    "ended without means": (lambda: worker(ended=lambda x: x["health"] == 2), NEW),
    "wages": (lambda: worker(outcomes={"wage": wage}), NEW),
    "groups": (lambda: worker(covariates={"sex": [0.0, 1.0, 1.0]}), NEW | {"by": "sex"}),
    "ban": (worker, {"changes": {"available": lambda x: {"part": x["health"] > 0}}}),
    "longer": (worker, {"changes": {"horizon": 6}}),
    "one is not covered": (worker, {"changes": {"present_bias": ddc.PresentBias(0.7)}}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_kernel_gives_what_torch_gives(name, sweeps):
    build, question = DESIGNS[name]
    model = build()
    question = question | {"draws": draws_around(model)}
    with torch_only():
        reference = counterfactual(model, model.defaults, **question)
    assert not sweeps
    result = counterfactual(model, model.defaults, **question)
    assert sweeps
    assert_same(result, reference)


def test_bands_by_state_are_the_percentiles_of_the_solved_draws():
    model = worker()
    draws = draws_around(model)
    result = counterfactual(model, model.defaults, **NEW, draws=draws, level=0.8)
    changed = draws.clone()
    changed[:, model.names.index("full")] = 0.1
    gaps = (ddc.solve(model, changed).ccp - ddc.solve(model, draws).ccp).numpy()
    band = result.difference.ccp
    np.testing.assert_allclose(band.std_error, gaps.std(0, ddof=1), atol=1e-13)
    np.testing.assert_allclose(band.lower, np.sort(gaps, 0)[1], atol=1e-13)
    np.testing.assert_allclose(band.upper, np.sort(gaps, 0)[-2], atol=1e-13)


def test_a_band_is_worked_out_once_and_only_when_it_is_read(sweeps):
    model = worker()
    result = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    sweeps.clear()
    assert "welfare" in repr(result) and "state" in repr(result.changed)
    assert result.changed.ccp.estimate.shape[-1] == 3
    assert not sweeps
    with torch.inference_mode():
        lower = result.changed.ccp.lower
    assert sweeps and not lower.is_inference()
    sweeps.clear()
    assert (result.changed.ccp.upper >= lower)[0].any()
    assert not sweeps


def test_a_late_band_is_of_the_model_as_it_was():
    held = {"subsidy": torch.tensor(0.5, dtype=torch.float64, requires_grad=True)}

    def subsidised(p, x):
        return flows(p, x) | {"home": held["subsidy"] * p["sick"]}

    model = worker()
    question = {"changes": {"utility": subsidised}, "draws": draws_around(model)}
    with torch_only():
        reference = counterfactual(model, model.defaults, **question)
    result = counterfactual(model, model.defaults, **question)
    with torch.no_grad():
        held.pop("subsidy").add_(1)  # the function now fails, too
    question["draws"].zero_()
    assert_same(result, reference)
    assert not any(band.lower.requires_grad for band in bands_of(result).values())


def test_a_late_band_does_not_read_the_features_again():
    features = torch.arange(16.0, dtype=torch.float64).view(4, 2, 2).sin()
    model = numbered(features)
    with torch_only():
        reference = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    result = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    features.zero_()
    assert_same(result, reference)


def test_failed_draws_are_told_of_in_the_call_and_left_out_later():
    model = with_discount()
    draws = draws_around(model)
    draws[3, model.names.index("beta")] = -0.1
    with pytest.warns(ConvergenceWarning, match="1 of 19"):
        result = counterfactual(model, model.defaults, **NEW, draws=draws)
    with torch_only():
        others = torch.cat([draws[:3], draws[4:]])
        reference = counterfactual(model, model.defaults, **NEW, draws=others)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same(result, reference)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_has_every_band(duplicate, sweeps):
    model = worker()
    result = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    other = duplicate(result)
    sweeps.clear()
    assert_same(other, result)
    assert not sweeps


def test_a_waiting_band_is_a_dataclass_like_any_other():
    model = worker()
    result = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    assert list(dataclasses.asdict(result.changed.path)) == [*result.changed.welfare.to_frame()]
    with pytest.raises(AttributeError, match="stderr"):
        _ = result.changed.value.stderr


def test_utility_that_is_not_linear_is_left_to_torch(sweeps):
    model = worker(utility=lambda p, x: flows(p, x) | {"home": p["part"].clamp(min=0.2)})
    counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    assert not sweeps


def test_moves_that_are_not_listed_come_from_their_matrix(monkeypatch, sweeps):
    monkeypatch.setattr("torchddc.transitions.sparse.SparseMover.listed", None)
    model = worker()
    with torch_only():
        reference = counterfactual(model, model.defaults, **NEW, draws=draws_around(model))
    assert_same(counterfactual(model, model.defaults, **NEW, draws=draws_around(model)), reference)
    assert sweeps

"""A scheduler's signal passes through the clauses that carry on after a RuntimeError."""

import signal

import pytest
import torch

from tests import own, plain
from torchddc.montecarlo.identity import estimator_data
from torchddc.numerics import fusion, tensors, torch_internals


class TimedOutError(RuntimeError):
    pass


def interrupted(*args, **kwargs):
    signal.raise_signal(signal.SIGTERM)


def failing(*args, **kwargs):
    raise RuntimeError("an error of torch's own")


@pytest.fixture(autouse=True)
def scheduler():
    def handler(number, frame):
        raise TimedOutError

    earlier = signal.signal(signal.SIGTERM, handler)
    yield
    signal.signal(signal.SIGTERM, earlier)


def is_transformed(patch, fault):
    patch.setattr(torch_internals, "_functorch", None)
    patch.setattr(torch.Tensor, "data_ptr", fault)
    return torch_internals.is_transformed(torch.ones(2))


def as_list(patch, fault):
    patch.setattr(torch.Tensor, "tolist", fault)
    return tensors.as_list(torch.arange(2))


@pytest.mark.parametrize(("call", "fallback"), [(is_transformed, True), (as_list, [0, 1])])
def test_a_fallback_serves_an_error_and_not_a_signal(monkeypatch, call, fallback):
    assert call(monkeypatch, failing) == fallback
    with pytest.raises(TimedOutError):
        call(monkeypatch, interrupted)


def test_a_signal_while_compiling_is_not_a_broken_compiler(monkeypatch):
    monkeypatch.setattr(fusion.Fusion, "broken", False)
    monkeypatch.setattr(fusion, "compiler_error", lambda: RuntimeError)
    monkeypatch.setattr(fusion, "_compiled", interrupted)
    with pytest.raises(TimedOutError):
        fusion.Fusion(True, torch.device("cuda"))(torch.exp, {}, torch.ones(2))
    assert not fusion.Fusion.broken


def test_a_signal_is_not_a_point_where_a_criterion_is_undefined():
    model = plain.small_bus()

    class Interrupted(own.Likelihood):
        def criterion(self, fitted, theta, panel):
            if not bool((theta == model.defaults).all()):
                interrupted()
            return super().criterion(fitted, theta, panel)

    with pytest.raises(TimedOutError):
        estimator_data(Interrupted(), model, model.defaults, 3)

import dataclasses
import gc
import os
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

import torchddc as ddc
from torchddc.estimation.confirmation import NotConfirmed


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        default="cpu",
        help="where every model is solved: cpu, cuda, or sim (a stand-in)",
    )


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.name != "test_the_stand_in_device")
    # Otherwise the collector walks through all of torch's objects again and again.
    gc.freeze()
    gc.set_threshold(20_000)


def stand_in_is_possible():
    """Whether this release of torch lets Python code define a device."""
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@pytest.fixture(autouse=True)
def device(request, monkeypatch):
    """Moves every model that a test builds to the device that --device names."""
    name = request.config.getoption("--device")
    if name == "cpu":
        yield torch.device("cpu")
        return
    if name == "sim":
        if request.node.get_closest_marker("real_device"):
            pytest.skip("the stand-in device has no compiler, forward mode or other processes")
        from tests import second_device

        target, context = second_device.DEVICE, second_device.Active()
    else:
        target = torch.empty(0, device=name).device
        context = torch.cuda.device(target)
    build = ddc.Model.__post_init__

    def build_there(model):
        build(model)
        model._build(dataclasses.replace(model._placement, device=target))

    monkeypatch.setattr(ddc.Model, "__post_init__", build_there)
    with context:
        yield target


@pytest.fixture(autouse=True)
def no_false_alarm(request, monkeypatch):
    """A shortcut that is not confirmed costs only time, so no other check would notice it."""

    def fail(error):
        pytest.fail("A fit's shortcut was not confirmed. If that is meant, mark the test fooled.")

    if not request.node.get_closest_marker("fooled"):
        monkeypatch.setattr(NotConfirmed, "__init__", fail)


@pytest.fixture
def stand_in(device, monkeypatch):
    """The module of the stand-in device, with a fresh card and no counts."""
    if device.type != "sim":
        pytest.skip("needs --device sim, which test_the_stand_in_device gives it")
    from tests import second_device

    monkeypatch.setattr(second_device, "CARD", second_device.Card())
    second_device.COUNTS.clear()
    return second_device


@pytest.fixture(scope="session")
def data():
    """The folder that holds rust/ and keane_wolpin/."""
    folder = os.environ.get("TORCHDDC_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHDDC_DATA to the folder that holds rust/ and keane_wolpin/")
    return Path(folder)

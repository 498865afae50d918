"""Long work shows signs of life, and short work none."""

import itertools
import multiprocessing
import re
import sys
from types import SimpleNamespace

import pytest
import torch

import torchddc as ddc
from tests import plain
from torchddc.estimation import monitor
from torchddc.numerics import progress
from torchddc.numerics.memory import in_chunks


@pytest.fixture
def run(monkeypatch, capsys):
    """Does 100 draws of so many seconds each, on a false clock, and returns what was shown."""
    now = [0.0]
    monkeypatch.setattr(progress, "work_clock", lambda: now[0])

    def run(seconds, terminal=False):
        def work(begin, end):
            now[0] += seconds * (end - begin)

        monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
        list(in_chunks(work, 100, 2, "draw", "Ask for fewer."))
        return capsys.readouterr().err

    return run


def test_a_terminal_gets_a_bar_for_long_work_alone(run):
    assert run(0.01, terminal=True) == ""
    assert "6/100" in run(1, terminal=True)


def test_a_log_gets_one_forecast_for_very_long_work_alone(run):
    assert run(1) == ""
    assert run(180) == (
        "torchddc: 2 of 100 draws took 360 s, so the rest will take about 5 hours. Ask for fewer.\n"
    )


def test_hidden_progress_shows_nothing(run):
    with progress.progress_hidden():
        assert run(180, terminal=True) == ""


def test_a_bar_leaves_the_start_method_open(run, monkeypatch):
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    monkeypatch.delattr("tqdm.tqdm._lock", raising=False)
    monkeypatch.delattr("tqdm.std.TqdmDefaultWriteLock.mp_lock", raising=False)
    run(1, terminal=True)
    assert multiprocessing.get_start_method(allow_none=True) is None


@pytest.mark.parametrize(("cells", "lines"), [(100, 0), (5000, 3)])
def test_a_large_search_writes_a_line_to_a_log_each_minute(monkeypatch, capsys, cells, lines):
    clock = itertools.count(0, 10)
    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    watch = monitor.Monitor(None, None, {}, cells)
    for _ in range(20):
        watch(dict.fromkeys(["value", "final", "iterations", "distance"], torch.ones(1)))
    assert capsys.readouterr().err.count("iteration") == lines


def test_the_bands_of_a_counterfactual_say_how_to_shorten_them(monkeypatch, capsys):
    model = plain.small_bus()
    fit = ddc.estimate(model, ddc.simulate(model, model.defaults, agents=50, periods=20))
    clock = itertools.count(0, 1000)
    monkeypatch.setattr(progress, "work_clock", lambda: next(clock))
    monkeypatch.setattr("torchddc.analysis.outcomes.chunk_length", lambda *_: 1)
    ddc.analysis.counterfactual(model, fit, parameters={"RC": 3.0}, draws=4)
    assert re.search(r"1 of \d draws took 1000 s.*draws=0", capsys.readouterr().err)

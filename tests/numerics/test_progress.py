"""Long work shows signs of life, and short work none."""

import multiprocessing
import sys

import pytest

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

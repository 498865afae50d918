"""What a study keeps through time-outs, signals, faulty file systems and rival jobs."""

import errno
import functools
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc import version
from torchddc.errors import CellWarning, DataError, ModelError, OptionError, StorageError
from torchddc.montecarlo import pace, parts, read_store, store
from torchddc.montecarlo.cell import Cell

STORED = Path(__file__).parents[1] / "stored"


def study(estimators=None, **options):
    design = {"agents": 20, "periods": 30, "replications": 4} | options
    return ddc.monte_carlo(plain.small_bus(), estimators or ddc.NFXP(), **design)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(parts, "WAITS", (0, 0, 0))


@pytest.fixture
def before_each_fit(monkeypatch):
    """Has a function of the panel and the estimator called before each batch of fits."""
    job = Cell.job

    def install(hook):
        def hooked(cell, estimator, panel, rule):
            hook(panel[:, None], estimator)
            return job(cell, estimator, panel, rule)

        monkeypatch.setattr(Cell, "job", hooked)

    return install


@pytest.fixture
def timed(before_each_fit, monkeypatch):
    """Runs a fake clock by seconds(estimator, count), and lists each fit's count and time."""

    def install(seconds):
        log = []

        def tick(panel, estimator):
            log.append((panel.batch_shape[0], seconds(estimator, panel.batch_shape[0])))

        before_each_fit(tick)
        monkeypatch.setattr(pace, "clock", lambda: sum(spent for _, spent in log))
        return log

    return install


def test_chunks_start_small_and_grow_to_minutes_with_the_same_results(tmp_path, timed):
    expected = study(replications=150)
    log = timed(lambda estimator, count: 20 + 4 * count)
    results = study(replications=150, store=tmp_path)
    lengths, seconds = zip(*log, strict=True)
    assert lengths[0] <= 8 and sum(lengths) == 150
    # What remains is split evenly, which takes at most half off a chunk.
    assert pace.CHUNK_SECONDS / 2 < max(seconds) <= pace.CHUNK_SECONDS
    assert len(list(tmp_path.rglob("*.parquet"))) == len(log)
    close(results["estimate"], expected["estimate"])
    assert results["status"].equals(expected["status"])


def test_work_that_is_done_already_does_not_make_a_slow_estimator_look_quick(tmp_path, timed):
    study(ddc.NFXP(), replications=30, store=tmp_path)
    log = timed(lambda estimator, count: count * (20 if isinstance(estimator, ddc.NFXP) else 0.01))
    study([ddc.CCP(), ddc.NFXP()], replications=50, store=tmp_path)
    assert max(spent for _, spent in log) <= 180 and sum(count for count, _ in log) == 70


@pytest.mark.parametrize(
    ("fixed", "each", "settled"), [(100, 0.01, 8000), (0, 500, 1), (0, 1, 180)]
)
def test_the_pace_settles_at_the_limit(fixed, each, settled):
    own = pace.Pace(200_000)
    assert own.length == 1
    for _ in range(40):
        own.record(own.length, fixed + each * own.length)
        assert fixed + each * (own.length - 1) <= pace.CHUNK_SECONDS + 1e-9
    assert own.length == pytest.approx(settled, rel=0.01)


def test_a_chunk_that_ran_out_of_memory_is_not_tried_again():
    tried = []

    def work(block):
        tried.append(len(block))
        if len(block) > 5:
            raise torch.OutOfMemoryError("CUDA out of memory")

    assert sum(pace.in_paced_chunks(work, range(3, 43), 20, lambda: 1000)) == 40
    assert tried == [20, 10] + [5] * 8


def test_one_samples_bad_data_fail_it_alone_in_any_chunks(before_each_fit):
    model = plain.small_bus()
    bad = ddc.simulate(model, model.defaults, agents=20, periods=30, replications=range(1, 2))

    def refuse(panel, estimator):
        if (panel.state == bad.state).all(-1).any():
            raise DataError("This sample is too thin.")

    before_each_fit(refuse)
    for size in (1, 4):
        with pytest.warns(CellWarning, match="too thin"):
            results = study(chunk_size=size)
        assert set(results.loc[results["estimate"].isna(), "replication"]) == {1}


class UncompletedJobError(RuntimeError):
    """As submitit's."""


@pytest.mark.parametrize(
    "error",
    [
        UncompletedJobError("Job not requeued because: timed-out too many times."),
        RuntimeError("CUDA error: uncorrectable ECC error encountered"),
        torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED"),
        OSError(errno.EIO, "Input/output error"),
    ],
)
@pytest.mark.parametrize("wrapped", [False, True])
def test_the_machines_errors_stop_a_study_and_keep_its_chunks(
    error, wrapped, tmp_path, before_each_fit
):
    def second_fails(panel, estimator):
        if any(tmp_path.rglob("*.parquet")):
            try:
                raise error
            except Exception:
                if wrapped:
                    raise ModelError("A function of the model failed.") from None
                raise

    before_each_fit(second_fails)
    with pytest.raises(type(error)) as raised:
        study(store=tmp_path, chunk_size=2)
    assert raised.value is error and set(read_store(tmp_path)["replication"]) == {0, 1}


def stop(kind, *arguments):
    raise kind("time is up")


@pytest.mark.parametrize(
    "handler",
    [
        lambda number, frame: stop(RuntimeError),
        functools.partial(stop, ValueError),
        functools.partial(stop, DataError),
    ],
)
def test_whatever_a_signal_handler_raises_stops_a_study(handler, before_each_fit):
    before_each_fit(lambda *_: signal.raise_signal(signal.SIGTERM))
    earlier = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises((RuntimeError, ValueError), match="time is up"):
            study()
    finally:
        signal.signal(signal.SIGTERM, earlier)


@pytest.mark.parametrize("kind", [RuntimeError, ValueError, torch.linalg.LinAlgError])
def test_an_estimators_own_error_is_recorded_for_each_label(kind, before_each_fit):
    before_each_fit(lambda *_: stop(kind))
    with pytest.warns(CellWarning) as shown:
        results = study({"NPL 2": ddc.NPL(), "NPL 3": ddc.NPL()}, chunk_size=2)
    assert len(shown) == 2 and set(results["status"]) == {"error: time is up"}


def test_a_warning_is_shown_once_and_not_for_each_chunk(before_each_fit):
    def remark(panel, estimator):
        ddc.errors.warn(f"{panel.batch_shape[0]} members are odd.")
        ddc.errors.warn("Something else.")

    before_each_fit(remark)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        study(replications=5, chunk_size=2)
    assert [str(w.message) for w in shown] == ["2 members are odd.", "Something else."]


DESIGN = {"label": "a"}


@pytest.fixture
def part(tmp_path):
    """The one part of a store at tmp_path, which holds replications 0 and 1."""
    rows = pd.read_parquet(min((STORED / "store_v1").rglob("*.parquet")))
    store.Store(tmp_path, DESIGN).add(rows)
    return next(tmp_path.rglob("*.parquet"))


def stale(*arguments, **options):
    raise OSError(errno.ESTALE, "Stale file handle")


@pytest.mark.parametrize("fault", [stale, lambda path: b"PAR1"])
def test_a_passing_read_error_costs_nothing(fault, part, tmp_path, monkeypatch):
    readers = iter([fault, fault, Path.read_bytes])
    monkeypatch.setattr(Path, "read_bytes", lambda path: next(readers)(path))
    assert store.Store(tmp_path, DESIGN).done == {0, 1}


@pytest.mark.parametrize("place", [(Path, "read_bytes"), (pq, "ParquetFile")])
def test_a_lasting_read_error_leaves_the_part_in_place(place, part, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(*place, stale)
        with pytest.warns(UserWarning, match="Stale file handle.*left in place"):
            assert not store.Store(tmp_path, DESIGN).done
        with pytest.raises(StorageError, match="Stale file handle"):
            read_store(tmp_path)
    assert store.Store(tmp_path, DESIGN).done == {0, 1}


@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize("rival_first", [True, False])
def test_a_rival_that_replaces_a_damaged_part_keeps_its_work(
    rival_first, part, tmp_path, monkeypatch
):
    rows, read = pd.read_parquet(part).assign(seconds=1.0), store.read_part
    part.write_bytes(b"cut")

    def rival():
        monkeypatch.setattr(store, "read_part", read)
        store.Store(tmp_path, DESIGN).add(rows)

    def raced(path):
        if rival_first:
            rival()
            return read(path)
        try:
            return read(path)
        finally:
            rival()

    monkeypatch.setattr(store, "read_part", raced)
    store.Store(tmp_path, DESIGN)
    assert store.Store(tmp_path, DESIGN).done == {0, 1}


def test_a_flipped_bit_is_noticed_in_every_byte(part):
    content = part.read_bytes()
    assert len(pd.read_parquet(part)) == len(parts._decode(content, part)) == 4
    for place in range(len(content)):
        flipped = bytearray(content)
        flipped[place] ^= 1 << place % 8
        with pytest.raises(parts.DamagedError):
            parts._decode(bytes(flipped), part)


def test_a_renamed_column_is_noticed_in_a_part_without_a_checksum(tmp_path):
    shutil.copytree(STORED / "store_v1", tmp_path, dirs_exist_ok=True)
    part = min(tmp_path.rglob("*.parquet"))
    part.write_bytes(part.read_bytes().replace(b"std_error", b"std_errnr"))
    with pytest.raises(StorageError, match="damaged"):
        read_store(tmp_path)


def test_stored_parts_open_with_and_without_a_checksum():
    plain_parts, checked = (read_store(STORED / name) for name in ("store_v1", "store_v1_checksum"))
    close(checked["estimate"], plain_parts["estimate"])


def test_a_run_does_not_resume_from_another_release(tmp_path, timed, monkeypatch):
    shutil.copytree(STORED / "store_v1", tmp_path, dirs_exist_ok=True)
    log = timed(lambda *_: 0)
    study(agents=40, store=tmp_path)
    study(agents=40, store=tmp_path)
    assert len(log) == 1 and store.versions()["torchddc"] == version.__version__ != "0.1.0"
    monkeypatch.setattr(version, "__version__", "0.1.0")
    study(agents=40, store=tmp_path / "old")
    monkeypatch.setattr(version, "__version__", "9.9.9")
    study(agents=40, store=tmp_path / "old")
    assert len(log) == 3 and read_store(tmp_path)["design"].nunique() >= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [np.nan, 1]}, "start.* finite.*'RC'"),
        ({"start": [[1, 1], [1, np.inf]]}, "start.* finite"),
        ({"fixed": {"theta11": np.nan}}, "fixed.* finite"),
        ({"theta": [4, np.nan]}, "theta.* finite.*'theta11'"),
        ({"start": []}, "start is empty"),
        ({"start": np.empty((0, 2))}, "start is empty"),
        ({"agents": []}, "agents is empty"),
        ({"periods": []}, "periods is empty"),
        ({"discount": []}, "discount is empty"),
        ({"memory": np.inf}, "memory must be"),
        ({"memory": np.nan}, "memory must be"),
        ({"memory": "8GB"}, "memory must be"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        study(**options)

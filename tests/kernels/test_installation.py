"""Where compiled code is kept, and what happens without a place for it or without a compiler."""

import errno
import pickle
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core import caching, codegen, dispatcher

import torchddc as ddc
from torchddc.kernels import cache, compiler, inverse, search, trial, waiting
from torchddc.numerics import compiled

pytestmark = pytest.mark.real_device


def compiled_from(source):
    names = {"__name__": __name__}
    exec(compile(source.read_text(), str(source), "exec"), names)
    return compiler.kernel(names["double"])


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(caching.config, "CACHE_DIR", "")
    (path := tmp_path / "installed" / "own.py").parent.mkdir()
    path.write_text("def double(x):\n    return 2 * x\n")
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the user's cache as Linux does")
@pytest.mark.parametrize("blocked", [0, 1, 2])
def test_code_is_kept_in_the_first_folder_that_can_be_written(source, blocked):
    folders = [source.parent / "__pycache__", source.parents[1] / "home"]
    for folder in folders[:blocked]:
        folder.touch()  # not even the superuser can write inside a file
    first, second = compiled_from(source), compiled_from(source)
    assert first(2) == second(2) == 4
    assert sum(second.stats.cache_hits.values()) == (blocked < 2)
    assert [any(folder.rglob("*.nbc")) for folder in folders] == [blocked == 0, blocked == 1]


def test_an_edit_of_a_called_file_compiles_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "__file__", str(tmp_path / "compiler.py"))
    (tmp_path / "outer.py").write_text("from torchddc.kernels.inner import f\n")
    digests = set()
    for text in ("f = 1", "f = 2", "f = 1"):
        (tmp_path / "inner.py").write_text(text)
        compiler._digest.cache_clear()
        digests.add(compiler._digest(tmp_path / "outer.py"))
    assert len(digests) == 2


def loaded_from_disk(kernel):
    assert kernel(2) == 4
    return sum(kernel.stats.cache_hits.values()) == 1


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-100], lambda old: bytes(len(old)), flipped]
)
def test_damaged_code_is_never_read_and_is_replaced(source, monkeypatch, damage):
    compiled_from(source)(2)
    (file,) = (source.parent / "__pycache__").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    with monkeypatch.context() as patch:
        unpickled = SimpleNamespace(loads=pytest.fail, PickleError=pickle.PickleError)
        patch.setattr(cache, "pickle", unpickled)
        assert not loaded_from_disk(compiled_from(source))
    assert loaded_from_disk(compiled_from(source))


def test_another_processors_code_is_not_taken_even_under_our_name(source, monkeypatch):
    folder = source.parent / "__pycache__"
    with monkeypatch.context() as patch:
        patch.setattr(codegen.JITCPUCodegen, "magic_tuple", lambda _: ("x86", "other", "+fma4"))
        compiled_from(source)(2)
    (theirs,) = folder.iterdir()
    assert not loaded_from_disk(compiled_from(source))
    (ours,) = set(folder.iterdir()) - {theirs}
    ours.write_bytes(theirs.read_bytes())
    assert not loaded_from_disk(compiled_from(source))


@pytest.fixture
def terminal(monkeypatch, capsys):
    """A function that makes the standard error a terminal, and returns the reader of its text."""

    def attach():
        monkeypatch.setattr(waiting, "_ANNOUNCED", set())
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        return lambda: capsys.readouterr().err

    return attach


def test_a_full_disk_costs_no_result_and_leaves_no_file(source, monkeypatch, terminal):
    def write_nothing(path, _):
        path.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    read = terminal()
    monkeypatch.setattr(Path, "write_bytes", write_nothing)
    assert compiled_from(source)(2) == 4
    assert not any((source.parent / "__pycache__").iterdir())
    assert "(Disk quota exceeded)" in read()


def test_only_a_terminal_is_told_and_only_of_compiling(source, capsys, terminal):
    compiled_from(source)(2)
    assert capsys.readouterr().err == ""
    read = terminal()
    assert loaded_from_disk(compiled_from(source))
    assert read() == ""
    compiled_from(source)(2.0)
    compiled_from(source)(2j)
    assert read().count("compiling") == 1


@pytest.mark.parametrize("broken", ["__init__", "load_overload", "save_overload"])
def test_a_change_in_numbas_cache_costs_only_the_cache(source, monkeypatch, broken):
    monkeypatch.setattr(caching.Cache, broken, lambda self: None)
    assert compiled_from(source)(2) == 4


def bus_study():
    model = ddc.models.bus_engine(states=20, replacement_cost=3, maintenance_cost=90)
    return ddc.monte_carlo(model, ddc.NFXP(), agents=50, periods=20, replications=3)


def game_fit():
    game = ddc.models.duopoly()
    return ddc.estimate(game, ddc.simulate(game, game.defaults, agents=200, periods=2), ddc.NPL())


@pytest.mark.parametrize("work", [bus_study, game_fit])
def test_compiling_is_no_part_of_an_estimators_time(monkeypatch, work):
    work()  # so that the one kernel left to load is the search's, whatever ran before
    hours = []
    load = cache.CheckedCache.load_overload

    def load_for_an_hour(*arguments):
        hours.append(1)
        return load(*arguments)

    monkeypatch.setattr(cache.CheckedCache, "load_overload", load_for_an_hour)
    monkeypatch.setattr(search, "advance", compiler.in_place(undecorated(search.advance)))
    monkeypatch.setattr(time, "perf_counter", lambda: time.monotonic() + 3600 * len(hours))
    monkeypatch.setattr(waiting, "_WAITED", waiting._Waited())
    seconds = np.array(work().seconds)
    assert hours
    assert 0 < seconds.min() <= seconds.max() < 600


def undecorated(kernel):
    """A kernel's function as it was written."""
    function = kernel.py_func
    copy = type(function)(function.__code__, function.__globals__)
    copy.__qualname__ = function.__name__
    return copy


@pytest.fixture
def fresh_process(monkeypatch):
    """The compiler is yet to be tried."""
    monkeypatch.setattr(compiled, "_COMPILER", compiled._Compiler())
    monkeypatch.setattr(compiler, "plain", False)


def fail(*_, **__):
    raise NotImplementedError("Numba has changed")


def lose_the_compiler(monkeypatch):
    monkeypatch.delattr(ddc.kernels, "compiler")
    monkeypatch.setitem(sys.modules, "torchddc.kernels.compiler", None)


def break_all_compiling(monkeypatch):
    monkeypatch.setattr(dispatcher.Dispatcher, "compile", fail)


def compile_wrongly(monkeypatch):
    monkeypatch.setattr(trial, "in_place", lambda function: lambda numbers: None)


def break_one_kernel(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(dispatcher.Dispatcher, "compile", fail)
        monkeypatch.setattr(inverse, "invert", compiler.in_place(undecorated(inverse.invert)))


@pytest.mark.parametrize(
    "breakage", [lose_the_compiler, break_all_compiling, compile_wrongly, break_one_kernel]
)
def test_where_numba_fails_torch_does_the_work(monkeypatch, fresh_process, breakage):
    with compiled.torch_only():
        wanted = bus_study()
    breakage(monkeypatch)
    with pytest.warns(UserWarning, match="pip install --upgrade numba") as notices:
        study = bus_study()
    assert len(notices) == 1
    assert set(study.status) == {"converged"}
    assert study.estimate.to_numpy() == pytest.approx(wanted.estimate.to_numpy(), rel=1e-6)


def lose_a_private_name(monkeypatch):
    monkeypatch.delattr(ddc.kernels, "lean")
    monkeypatch.delitem(sys.modules, "torchddc.kernels.lean")
    monkeypatch.delattr("numba.core.compiler_machinery.register_pass")


def break_our_pass(monkeypatch):
    monkeypatch.setattr(ddc.kernels.lean._Small, "run_pass", fail)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("breakage", [lose_a_private_name, break_our_pass])
def test_where_private_parts_fail_kernels_compile_plainly(
    monkeypatch, tmp_path, fresh_process, breakage
):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    breakage(monkeypatch)
    assert compiled.serves() and compiler.plain
    (path := tmp_path / "own.py").write_text("def double(x):\n    return 2 * x\n")
    assert compiled_from(path)(2) == 4


def test_importing_loads_no_compiler():
    script = "import sys, torchddc; sys.exit(bool({'numba', 'llvmlite'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

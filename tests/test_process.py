"""The library leaves the process as it found it, also when several threads call it."""

import contextlib
import gc
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torchddc as ddc
from torchddc import errors
from torchddc.montecarlo.incidents import without_repeats
from torchddc.numerics.torch_internals import unchecked_distributions


@contextlib.contextmanager
def held_by_another_thread(manager):
    """Another thread stays within ``manager`` for as long as this block lasts."""
    with ThreadPoolExecutor(1) as other:
        other.submit(manager.__enter__).result()
        try:
            yield
        finally:
            other.submit(manager.__exit__, None, None, None).result()


def messages(caught):
    return [str(warning.message) for warning in caught]


def test_silenced_warnings_are_collected_and_others_pass(recwarn):
    with errors.silenced(errors.GridWarning, starting="The grid") as withheld:
        errors.warn("The grid is coarse", errors.GridWarning)
        errors.warn("A value is outside", errors.GridWarning)
        errors.warn("The grid of data", errors.DataWarning)
    errors.warn("The grid is short", errors.GridWarning)
    assert [repr(warning) for warning in withheld] == ["GridWarning('The grid is coarse')"]
    assert messages(recwarn) == ["A value is outside", "The grid of data", "The grid is short"]
    assert {warning.filename for warning in recwarn} == {__file__}


@pytest.mark.parametrize("manager", [errors.silenced, errors.ignoring_warnings, without_repeats])
def test_one_thread_hides_no_warning_of_another(recwarn, manager):
    with held_by_another_thread(manager()):
        errors.warn("1 state")
        errors.warn("2 state")
        warnings.warn("foreign", stacklevel=1)
    assert messages(recwarn) == ["1 state", "2 state", "foreign"]


def test_threads_that_overlap_in_ignoring_warnings_leave_the_filters(recwarn):
    before = list(warnings.filters)
    with contextlib.ExitStack() as mine:
        with held_by_another_thread(errors.ignoring_warnings()):
            mine.enter_context(errors.ignoring_warnings())
        warnings.warn("hidden", stacklevel=1)
    warnings.warn("shown", stacklevel=1)
    assert warnings.filters == before
    assert messages(recwarn) == ["shown"]


def test_threads_that_overlap_leave_distributions_checked():
    def is_checked():
        try:
            torch.distributions.Normal(0.0, -1.0)
        except ValueError:
            return True
        return False

    with contextlib.ExitStack() as mine:
        with held_by_another_thread(unchecked_distributions()):
            assert is_checked()
            mine.enter_context(unchecked_distributions())
        assert not is_checked()
    assert is_checked()
    assert torch.distributions.Distribution._validate_args is True


FORK = """
import os, signal, torch, torchddc
torch.set_num_threads(2)
work = lambda: float(torch.ones(10**6).exp().sum())
before = work()
if (child := os.fork()) == 0:
    signal.alarm(20)
    os._exit(work() != before)
assert os.waitpid(child, 0)[1] == 0 and work() == before and torch.get_num_threads() == 2
"""


@pytest.mark.real_device
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork")
def test_a_child_that_is_forked_after_work_on_two_threads_does_not_hang():
    assert subprocess.run([sys.executable, "-c", FORK]).returncode == 0


def state_of_the_process():
    return {
        "warnings": (list(warnings.filters), warnings.showwarning),
        "collector": (gc.isenabled(), gc.get_threshold()),
        "torch": (torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype()),
        "checks": torch.distributions.Distribution._validate_args,
        "generators": (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        ),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "numpy": np.geterr(),
        "environment": dict(os.environ),
        "start method": multiprocessing.get_start_method(allow_none=True),
    }


@pytest.mark.real_device
def test_verbs_in_several_threads_agree_and_leave_the_process_as_it_was():
    def work(seed):
        model = ddc.Model(
            parameters={"wear": 0.4, "cost": 3.0},
            choices=["keep", "replace"],
            states=ddc.States(
                initial={"age": 0},
                move=lambda x, a: {"age": (x["age"] + 1).clamp(max=9) * (a == "keep")},
            ),
            utility=lambda p, x: {"keep": -p["wear"] * x["age"], "replace": -p["cost"]},
            outcomes={"bill": lambda p, x: torch.distributions.Normal(p["wear"] * x["age"], 1.0)},
            discount=0.9,
        )
        panel = ddc.simulate(model, model.defaults, agents=50, periods=10, seed=seed)
        fit = ddc.estimate(model, panel)
        ddc.analysis.counterfactual(model, fit, parameters={"cost": 2.0}, draws=8)
        ddc.monte_carlo(model, ddc.NFXP(), agents=50, periods=10, replications=2, progress=False)
        return fit.params.tolist()

    alone = [work(seed) for seed in range(3)]  # which also imports what is needed
    before = state_of_the_process()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, [0, 1, 2] * 3)) == alone * 3
    assert state_of_the_process() == before

"""The library leaves the process as it found it, also when several threads call it."""

import contextlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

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

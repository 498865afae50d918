"""The one place through which a user's function is called, so that its failures name it."""

import dis
import inspect
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchddc.errors import DDCError, ModelError
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.signals import from_signal_handler

TENSOR_ADVICE = (
    "p[name] and x[name] are float64 tensors, and x[name] holds many states. Use torch.where, "
    "clamp, &, | and ~ for if, max, and, or and not; x[name].log() for math.log(x[name]); "
    "x[name] == 1 as a condition; and x[name].long() as an index."
)
BATCH_ADVICE = (
    "Build its result from torch operations: use torch.where for if, torch.stack for "
    "torch.tensor([...]), a = a * b for a *= b, and no float(), .item(), math or NumPy on p."
)
RANDOM_ADVICE = (
    "Declare what is random as a state, with States(markov={name: Markov(values, matrix)}) or in "
    "the transitions. Make any fixed draws once, outside the function, and put a network in eval()."
)
DEVICE_ADVICE = (
    "Keep all tensors that one function holds on one device, with .to(device). Named states are "
    "listed on the CPU, so move, available, ended and Markov functions need theirs there."
)
# An error of a class from anywhere else was raised on purpose, for the user's own code to catch.
LIBRARIES = ("builtins", "torch", "numpy", "pandas")


class FailedCall(ModelError, RuntimeError):
    """A user's function raised an error, which is this one's ``__cause__``.

    It is a ``RuntimeError`` for the callers that answer one by trying another device.
    """


@dataclass(frozen=True, eq=False)
class Guarded:
    """A user's ``function``, whose mistakes are raised as a ``ModelError`` that names it.

    Attributes:
        function: The user's own.
        name: What the user knows it by, such as ``"utility"``.
        arguments: What it is called with, such as ``"p, x"``.
        advice: How such a function is written.
    """

    function: Callable[..., Any]
    name: str
    arguments: str
    advice: str = TENSOR_ADVICE

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except Exception as error:
            if not _is_mistake(error):
                raise
            raise FailedCall(self._message(error)) from error

    def _message(self, error: Exception) -> str:
        # The first frame is that of ``__call__``, and the second the function's own.
        frames = traceback.extract_tb(error.__traceback__)[1:]
        if isinstance(error, TypeError) and not frames:
            return f"{self.name} takes ({self.arguments}), and yours does not: {error}."
        if batching := batching_fault(error, self.name):
            return batching
        place = ""
        if frames:
            place = f" in line {frames[0].lineno} of {os.path.basename(frames[0].filename)}"
        cause = f"{type(error).__name__}: {first_line(error)}".rstrip(":. ")
        about_tensors = isinstance(error, RuntimeError | ValueError | TypeError | IndexError)
        advice = self.advice if about_tensors else ""
        if is_about_devices(error):
            advice = DEVICE_ADVICE
        return f"{self.name} failed{place}, with {cause}. {advice or 'Correct the function.'}"


def guarded(function: Any, name: str, arguments: str, advice: str = TENSOR_ADVICE) -> Any:
    """A function as a ``Guarded`` one. Anything else, such as None, is returned as it is."""
    return Guarded(function, name, arguments, advice) if callable(function) else function


def never_reads(function: Any, place: int) -> bool:
    """Whether ``function`` is plain Python that never names its argument at this ``place``."""
    if not inspect.isfunction(function) or (code := function.__code__).co_argcount <= place:
        return False
    if {"locals", "vars", "eval", "exec", "f_locals"} & set(code.co_names):
        return False
    name = code.co_varnames[place]
    # One instruction may name several variables.
    operands = (instruction.argval for instruction in dis.get_instructions(code))
    return not any(
        name in (operand if isinstance(operand, tuple) else [operand])
        for operand in operands
        if isinstance(operand, str | tuple)
    )


def _is_mistake(error: Exception) -> bool:
    """Whether ``error`` shows a fault of the function, and is not meant for one of its callers."""
    if isinstance(error, DDCError | Warning | TimeoutError | InterruptedError):
        return False
    if type(error).__module__.split(".")[0] not in LIBRARIES:
        return False
    return not out_of_memory(error) and not from_signal_handler(error)


def is_about_devices(error: BaseException) -> bool:
    """Whether torch raised ``error``, or its cause, because a tensor lies on another device."""
    cause = error.__cause__ or error
    return isinstance(cause, RuntimeError | TypeError) and "device" in str(cause)


def first_line(error: BaseException) -> str:
    """The first line of an error's message."""
    return next(iter(str(error).splitlines()), "")


def batching_fault(error: BaseException, name: str) -> str | None:
    """The message for the function ``name``, if ``error`` is ``vmap``'s refusal to batch it."""
    text = str(error)
    if not isinstance(error, RuntimeError) or ("vmap" not in text and "storage" not in text):
        return None
    if "randomness" in text:
        return f"{name} draws at random. {RANDOM_ADVICE}"
    return f"{name} cannot be batched. {BATCH_ADVICE} ({first_line(error)})"

"""Tell a failure of the code that was running from a signal or a fault of the machine."""

import re

import torch

from torchddc.errors import DDCError, StorageError
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.signals import from_signal_handler

# The errors that a mistake in a model, its data or an estimator raises. A plain RuntimeError counts
# too, since torch uses it for wrong shapes. Its other subclasses come from schedulers, drivers and
# compilers.
MISTAKES = (
    DDCError,
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    NameError,
    NotImplementedError,
    TypeError,
    ValueError,
    Warning,
    torch.linalg.LinAlgError,
)
DEVICE_FAULT = re.compile(
    r"\b(cuda|hip|nccl|cublas|cusolver|cusparse|cudnn|magma)( driver| runtime)? error"
    r"|\b(cu|hip)[a-z]+_status_|\bcuda_error_|\btriton error|\bnvml_|\bnvidia driver",
    re.IGNORECASE,
)


def interruption(error: BaseException) -> BaseException | None:
    """The signal or fault of the machine behind ``error``, or None if the code itself failed.

    An error that was raised in place of another, with ``from``, is judged by that one too.
    """
    if isinstance(error, StorageError) or from_signal_handler(error):
        return error
    cause = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    if cause is not None and (found := interruption(cause)) is not None:
        return found
    mistake = isinstance(error, MISTAKES) or type(error) is RuntimeError
    return error if not mistake or out_of_memory(error) or DEVICE_FAULT.search(str(error)) else None

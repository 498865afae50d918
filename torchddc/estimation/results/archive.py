"""A fit's fields as a header and plain arrays, and back. docs/formats.md describes the format."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import DDCError, StorageError
from torchddc.model.model import Model
from torchddc.model.parameters import Parameter
from torchddc.model.present_bias import PresentBias
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.model.shocks.logit import Logit
from torchddc.model.shocks.nested_logit import NestedLogit
from torchddc.model.shocks.probit import Probit
from torchddc.model.types import Types
from torchddc.model.utility import Linear
from torchddc.numerics.storage import PathLike, read_archive, write_archive
from torchddc.transitions.operators import ByPeriod, Increments, Kronecker, Sparse

KIND, VERSION = "torchddc fit", 4

# The only objects that a file can ask for, each with the arguments that rebuild it.
CLASSES: dict[str, tuple[type, tuple[str, ...]]] = {
    cls.__name__: (cls, tuple(arguments.split()))
    for cls, arguments in [
        (
            Model,
            "parameters utility discount transitions horizon available choices shocks terminal "
            "initial types ended present_bias outcomes",
        ),
        (Parameter, "name default bounds"),
        (Linear, "features offset parameters"),
        (Logit, "scale"),
        (NestedLogit, "nests scales scale"),
        (Probit, "scale"),
        (PresentBias, "factor sophisticated"),
        (Types, "varying logits covariates limit"),
        (RandomCoefficients, "sd lognormal correlated method nodes seed"),
        (Sparse, "index weight"),
        (Increments, "probabilities origin"),
        (Kronecker, "factors"),
        (ByPeriod, "periods"),
    ]
}


class _NotData(Exception):
    """A value holds a function, or an object of the user's own."""


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if hasattr(value, "shape"):
        name = f"array_{len(tensors)}"
        tensors[name] = (
            value if isinstance(value, Tensor) else torch.tensor(value.__array__().copy())
        )
        return {"array": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        return [_pack(item, tensors) for item in value]
    if isinstance(value, dict):
        return {"mapping": {key: _pack(item, tensors) for key, item in value.items()}}
    cls, arguments = CLASSES.get(type(value).__name__, (None, ()))
    if type(value) is not cls or getattr(value, "states", None) is not None:
        raise _NotData
    return {
        "class": type(value).__name__,
        "arguments": {name: _pack(getattr(value, name), tensors) for name in arguments},
    }


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return tuple(_unpack(item, tensors) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return tensors[value["array"]]
    if "float" in value:
        return float(value["float"])
    items = {
        key: _unpack(item, tensors)
        for key, item in value["mapping" if "mapping" in value else "arguments"].items()
    }
    return items if "mapping" in value else CLASSES[value["class"]][0](**items)


def write_fit(path: PathLike, fields: dict[str, Any]) -> None:
    """Save a fit's fields. A model that holds functions is left out."""
    tensors: dict[str, Tensor] = {}
    try:
        packed = _pack(fields, tensors)
    except _NotData:
        tensors.clear()
        packed = _pack(fields | {"model": None}, tensors)
    write_archive(path, KIND, VERSION, {"fit": packed}, tensors)


def read_fit(path: PathLike, build: Any) -> Any:
    """``build`` called with the saved fields."""
    header, tensors = read_archive(path, KIND, VERSION)
    try:
        return build(**_unpack(header["fit"], tensors))
    except (DDCError, KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StorageError(
            f"{path} is damaged: it does not describe a fit ({error}). Estimate again."
        ) from error

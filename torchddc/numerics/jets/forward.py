"""Follow the derivatives through a function, while torch runs it on ordinary tensors.

Within ``Jets``, each operation is done exactly as it was asked, so a value always comes from the
function's own operations. Its derivatives are then worked out by a rule, and noted on its result.
Where no rule applies they are ``UNKNOWN``, as is everything that is computed from that result.
"""

import contextvars
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchddc.numerics.jets.rules import CONSTANT, RULES, Call
from torchddc.numerics.jets.terms import NoRule, Terms, as_array
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import FLOAT

T = TypeVar("T")


class Mark(enum.Enum):
    """What a tensor may carry in place of terms."""

    UNKNOWN = "Its derivatives could not be followed."
    PARAMETERS = "Its last axis is the vector of parameters."


UNKNOWN, PARAMETERS = Mark.UNKNOWN, Mark.PARAMETERS

_NOTE = "_torchddc_jet"
_CONSTANT: Terms = {}
_ASSIGNMENTS = {"__setitem__", "__set__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "floordiv", "pow", "mod")
}
# These take a tensor's numbers to where no operation can be seen.
_ESCAPES = {"numpy", "array", "dlpack"}
# Most calls only ask what a tensor is like, and get one of these.
_DESCRIPTIONS = {bool, int, torch.Size, torch.dtype, torch.device}
_ACTIVE = contextvars.ContextVar["Jets | None"]("jets", default=None)


@functools.lru_cache(2048)
def _name_of(function: Any) -> tuple[str, bool]:
    """An operation's name among the rules, and whether it writes into its first argument."""
    name = getattr(function, "__name__", "")
    if name == "__get__":
        return getattr(function.__self__, "__name__", ""), False
    in_place = name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__"))
    return name.strip("_").removeprefix("special_"), in_place


class Jets(TorchFunctionMode):
    """Derivatives in the parameters at the places ``varying``, which are numbered from 0 in that
    order; and if ``twice`` the second ones too.
    """

    def __init__(self, varying: Sequence[int], twice: bool) -> None:
        super().__init__()
        self._numbers = {place: number for number, place in enumerate(varying)}
        self.twice = twice
        # An edit in place may reach a derivative that shares its memory, so it ends the attempt.
        self._is_lost = False

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call ``function``, and follow the derivatives of the tensors that have been noted."""
        token = _ACTIVE.set(self)
        try:
            # Nothing is recorded, but it shows where the function turns derivatives off.
            with torch.enable_grad(), self:
                return function(*arguments)
        finally:
            _ACTIVE.reset(token)

    def note(self, tensor: Tensor, terms: Terms | Mark) -> None:
        """Give a ``tensor`` its derivatives."""
        if terms:
            setattr(tensor, _NOTE, (self, terms))

    def terms(self, value: Any) -> Terms | Mark:
        """The derivatives of a tensor. Those of a constant are empty."""
        return UNKNOWN if self._is_lost else self._noted(value)

    def _noted(self, value: Any) -> Any:
        note = getattr(value, _NOTE, None)
        return note[1] if note is not None and note[0] is self else _CONSTANT

    def _notes_among(self, values: Any) -> list[Terms | Mark]:
        notes = []
        for value in values:
            if isinstance(value, Tensor):
                if terms := self._noted(value):
                    notes.append(terms)
            elif isinstance(value, list | tuple):
                notes += self._notes_among(value)
        return notes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if self._is_lost or type(result) in _DESCRIPTIONS:
            return result
        notes = self._notes_among([*args, *kwargs.values()] if kwargs else args)
        name, in_place = _name_of(func)
        if in_place or kwargs.get("out") is not None or kwargs.get("inplace"):
            target = kwargs.get("out", args[0] if args else None)
            is_whole = isinstance(target, Tensor) and not target.is_floating_point()
            self._is_lost = not is_whole
        elif notes and name in _ESCAPES:
            self._is_lost = True
        elif notes and name not in CONSTANT:
            self._follow(name, Call(func, args, kwargs, result, self._noted, self.twice), notes)
        return result

    def _follow(self, name: str, call: Call, notes: list[Terms | Mark]) -> None:
        """Note the derivatives of a ``call``'s results, given the ``notes`` of its arguments."""
        results = call.result if isinstance(call.result, list | tuple) else [call.result]
        real = [
            i
            for i, result in enumerate(results)
            if isinstance(result, Tensor) and (result.is_floating_point() or result.is_complex())
        ]
        if not real or (call.arguments and call.result is call.arguments[0]):
            return
        derived: Any = UNKNOWN
        if torch.is_grad_enabled() and all(results[i].dtype == FLOAT for i in real):
            derived = self._derived(name, call, notes)
        for i in real:
            # An argument that is handed back has its own derivatives, or is a constant.
            if not any(results[i] is argument for argument in call.arguments):
                self.note(results[i], derived[i] if isinstance(derived, list) else derived)

    def _derived(self, name: str, call: Call, notes: list[Terms | Mark]) -> Any:
        if any(note is PARAMETERS for note in notes):
            return self._from_parameters(name, call)
        if name not in RULES or any(note is UNKNOWN for note in notes):
            return UNKNOWN
        try:
            return RULES[name](call)
        except NoRule:
            return UNKNOWN
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            # A form of the operation that the rule did not foresee.
            raise_if_signal(error)
            if out_of_memory(error):
                raise
            return UNKNOWN

    def _of_parameter(self, place: int) -> Terms:
        return {(self._numbers[place],): 1.0} if place in self._numbers else {}

    def _from_parameters(self, name: str, call: Call) -> Any:
        """The derivatives of some members' vectors, or of single parameters."""
        vectors = call.arguments[0]
        if self._noted(vectors) is not PARAMETERS:
            return UNKNOWN
        size = vectors.shape[-1]
        if name in ("to", "cpu", "clone"):
            return PARAMETERS
        if name == "unsqueeze" and call.given(1, "dim") not in (-1, vectors.ndim):
            return PARAMETERS
        if name == "unbind" and (call.given(1, "dim") or 0) in (-1, vectors.ndim - 1):
            return [self._of_parameter(k) for k in range(size)]
        if name != "getitem":
            return UNKNOWN
        index = call.arguments[1] if isinstance(call.arguments[1], tuple) else call.arguments[1:]
        if not all(type(entry) in (int, slice) for entry in index):
            return UNKNOWN
        if len(index) < vectors.ndim:
            return PARAMETERS
        return self._of_parameter(index[-1] % size) if type(index[-1]) is int else UNKNOWN

    def note_linear(self, result: Tensor, features: Tensor) -> None:
        """Note that ``result`` [..., B] is ``features`` [..., K] times the parameters."""
        self.note(result, {(k,): features[..., place, None] for place, k in self._numbers.items()})


def _following(theta: Tensor) -> Jets | None:
    """The jets that are following the parameters ``theta``, if any are."""
    jets = _ACTIVE.get()
    return jets if jets is not None and jets.terms(theta) is PARAMETERS else None


def linear(features: Tensor, theta: Tensor) -> Tensor:
    """``features`` [..., K] times each row of ``theta`` [B, K], as [..., B]."""
    result = features @ theta.T
    if (jets := _following(theta)) is not None:
        jets.note_linear(result, features)
    return result


def _unfollowed(jets: Jets, function: Callable[..., Any], *arrays: Tensor) -> Any:
    """``torch.vmap`` hands its function new tensors, which would pass for constants."""
    returned = torch.vmap(function)(*arrays)
    if any(map(jets.terms, arrays)):
        for result in returned if isinstance(returned, tuple) else [returned]:
            jets.note(result, UNKNOWN)
    return returned


def vmap(function: Callable[..., Any], theta: Tensor, *arrays: Tensor) -> Any:
    """``torch.vmap(function)(theta, *arrays)``, through which any jets are followed.

    The ``function`` returns a tensor, or a tuple of them.
    """
    jets = _ACTIVE.get()
    if jets is None:
        return torch.vmap(function)(theta, *arrays)
    if jets.terms(theta) is not PARAMETERS or any(map(jets.terms, arrays)):
        return _unfollowed(jets, function, theta, *arrays)
    notes: list[Terms | Mark] = []

    def with_terms(vector: Tensor, *rows: Tensor) -> tuple[Any, list[list[Tensor]]]:
        jets.note(vector, PARAMETERS)
        returned = function(vector, *rows)
        derivatives = []
        for result in returned if isinstance(returned, tuple) else [returned]:
            note = jets.terms(result)
            notes.append(UNKNOWN if note is PARAMETERS else note)
            terms = {} if isinstance(note, Mark) else note
            derivatives.append([as_array(term, result) for term in terms.values()])
        return returned, derivatives

    returned, derivatives = torch.vmap(with_terms)(theta, *arrays)
    results = returned if isinstance(returned, tuple) else [returned]
    for result, note, terms in zip(results, notes, derivatives, strict=True):
        jets.note(result, note if isinstance(note, Mark) else dict(zip(note, terms, strict=True)))
    return returned

"""Parameters, and the calling of users' functions on a batch of them."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

from torchddc.errors import DDCError, ModelError, unknown, warn
from torchddc.model.compiled.text_comparison import watched
from torchddc.numerics.entry import public
from torchddc.numerics.jets import forward as jets
from torchddc.numerics.user_functions import batching_fault


@public
@dataclass(frozen=True)
class Parameter:
    """A named scalar.

    An estimate that a bound holds back is marked "at bound", and has no standard error.

    Attributes:
        name: How functions read it, as ``p[name]``, and its label in tables.
        default: Its entry in ``model.defaults``, where estimation starts unless told otherwise.
        bounds: The lowest and highest values that estimation may try; ``None`` for no bound.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> bounded = [ddc.Parameter("RC", 4.0, bounds=(0, None)), "theta11"]
        >>> model.replace(parameters=bounded).defaults.numpy().round(2)
        array([4., 0.])
    """

    name: str
    default: float = 0.0
    _: KW_ONLY
    bounds: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ModelError(f"A parameter's name must be text, not {self.name!r}.")
        try:
            lower, upper = self.bounds
            bounds = (
                float(-math.inf if lower is None else lower),
                float(math.inf if upper is None else upper),
            )
            default = float(self.default)
        except (TypeError, ValueError):
            raise ModelError(
                f"Parameter {self.name!r} needs a number as its default, and bounds=(lower, upper)."
            ) from None
        if not (bounds[0] <= default <= bounds[1] and math.isfinite(default)):
            raise ModelError(
                f"The default {default} of {self.name!r} is not a finite number within its bounds "
                f"{self.bounds}. Give a default between them."
            )
        object.__setattr__(self, "default", default)
        object.__setattr__(self, "bounds", bounds)


def check_distinct_names(what: str, names: Sequence[str]) -> None:
    """Refuse a name that is given twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise ModelError(f"The {what} {name!r} is given twice. Rename or remove one.")
        seen.add(name)


NO_PERIOD = (
    " An infinite horizon has no period. For a change that lasts some periods, add a state "
    "variable that counts them, up to a cap."
)


class Named(Mapping[str, Tensor]):
    """Tensors by name, made when first read. A wrong name lists the right ones."""

    def __init__(self, what: str, names: Sequence[str], read: Callable[[int], Tensor]) -> None:
        self._what, self._read = what, read
        self._places = {name: i for i, name in enumerate(names)}
        self._made: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._made:
            if name not in self._places:
                timeless = (self._what, name) == ("state variable", "period")
                raise ModelError(unknown(self._what, name, self._places) + NO_PERIOD * timeless)
            self._made[name] = self._read(self._places[name])
        return watched(self._made[name])

    def __setitem__(self, name: str, value: Any) -> None:
        raise ModelError(
            f"A function assigns to the {self._what} {name!r}, which it can only read. Give the "
            "new value a name of its own, as in capped = x[name].clamp(max=9) or double = "
            "2 * p[name]."
        )

    @property
    def seen(self) -> set[str]:
        """The names that have been read."""
        return set(self._made)

    def copied(self) -> "Named":
        """Copies for one call of a user's function, which may change them in place."""
        names = list(self)
        return Named(self._what, names, lambda i: self[names[i]].clone())

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def get(self, name: str, default: Any = None) -> Any:
        if name in self._places:
            return self[name]
        if str(name).casefold() in map(str.casefold, self._places):
            warn(f"A function's get({name!r}) finds nothing. {unknown(self._what, name, self)}")
        return default

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


# A programme's covariates follow its parameters, as entries whose names begin so.
COVARIATE = "covariate: "


class ByName(Named):
    """The ``p`` that a user's function receives, and its ``covariates``, from a ``vector``."""

    def __init__(self, names: Sequence[str], vector: Tensor) -> None:
        entries, count = vector.unbind(0), len(names)
        while count and names[count - 1].startswith(COVARIATE):
            count -= 1
        super().__init__("parameter", names[:count], entries.__getitem__)
        self.vector, own = vector, [name.removeprefix(COVARIATE) for name in names[count:]]
        self.covariates = Named("covariate", own, entries[count:].__getitem__)

    @property
    def seen(self) -> set[str]:
        return super().seen | {COVARIATE + name for name in self.covariates.seen}

    def with_copies(self) -> "ByName":
        """This ``p`` with entries that one call of a user's function may change in place."""
        names = list(self)
        copies = copy.copy(self)
        Named.__init__(copies, self._what, names, lambda i: self[names[i]].clone())
        copies.covariates = self.covariates.copied()
        return copies

    def with_covariates(self, x: Named) -> Named:
        """The states ``x``, ``copied``, with each covariate as one more variable."""
        names, shape, own = [*x, *self.covariates], x._read(0).shape, x.copied()
        return Named(
            "state variable",
            names,
            lambda i: own[names[i]] if i < len(x) else self.covariates[names[i]].expand(shape),
        )


def named_variables(columns: Mapping[str, Tensor]) -> Named:
    """These ``columns`` as the ``x`` that users' functions receive."""
    return Named("state variable", list(columns), list(columns.values()).__getitem__)


def over_batch(
    function: Callable[[ByName], tuple[Tensor, ...]], names: Sequence[str], theta: Tensor
) -> tuple[Tensor, ...]:
    """Call a function of one ``p`` for each row of ``theta`` [B, K]; results gain a first axis."""
    if len(theta) == 1:
        return tuple(out.unsqueeze(0) for out in function(ByName(names, theta[0])))
    return _batched(lambda vector: function(ByName(names, vector)), theta)


def over_points(
    function: Callable[..., Tensor],
    names: Sequence[str],
    theta: Tensor,
    values: Mapping[str, Tensor],
    *arrays: Tensor,
) -> Tensor:
    """``over_batch`` for a function of ``p``, of states whose variables have ``values``
    [B or 1, n], and of further ``arrays`` [B or 1, ...].
    """
    columns = [own.to(theta.device) for own in (*values.values(), *arrays)]
    each = [i for i, column in enumerate(columns) if len(column) > 1]

    def single(vector: Tensor, *varying: Tensor) -> Tensor:
        own = dict(enumerate(column[0] for column in columns)) | dict(
            zip(each, varying, strict=True)
        )
        x = Named("state variable", list(values), own.__getitem__)
        return function(ByName(names, vector), x, *list(own.values())[len(values) :])

    if len(theta) == 1:
        return single(theta[0], *(columns[i][0] for i in each)).unsqueeze(0)
    return _batched(single, theta, *(columns[i] for i in each))


def _batched(function: Callable[..., Any], *arguments: Tensor) -> Any:
    try:
        return jets.vmap(function, *arguments)
    except RuntimeError as error:
        message = batching_fault(error, "A function of p")
        if message is None or isinstance(error, DDCError):
            raise
        raise ModelError(message) from error

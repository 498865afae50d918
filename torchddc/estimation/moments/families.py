"""Ready-made moments. Each is the mean of something over the records in a group."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchddc.numerics.entry import public
from torchddc.numerics.user_functions import Guarded


class Family:
    """Moments of one kind, for each combination of the values of ``by``."""

    by: str | Sequence[str]

    @property
    def _keys(self) -> tuple[str, ...]:
        """The columns whose values make a group."""
        return (self.by,) if isinstance(self.by, str) else tuple(self.by)

    @property
    def _label(self) -> str:
        return type(self).__name__.lower()


@public
@dataclass(frozen=True)
class Shares(Family):
    """Each choice's share of the records. The first choice's follows from the others'.

    Attributes:
        by: ``"period"``, ``"state"``, or names of state variables and covariates.
    """

    by: str | Sequence[str] = ()


@public
@dataclass(frozen=True)
class Transitions(Family):
    """The same shares, by last period's choice too, which tables call ``last``."""

    by: str | Sequence[str] = ()

    @property
    def _keys(self) -> tuple[str, ...]:
        return (*super()._keys, "last")


@public
@dataclass(frozen=True)
class Means(Family):
    """The mean of an outcome or a state variable, over the records that have it.

    Attributes:
        name: The outcome or the variable.
        by: As for ``Shares``, and ``"choice"``.
        of: A function to apply first, such as ``torch.log``.
    """

    name: str
    by: str | Sequence[str] = ()
    _: KW_ONLY
    of: Callable[[Tensor], Tensor] | None = None

    def _transformed(self, value: Tensor) -> Tensor:
        """``value`` after any function ``of``."""
        if self.of is None:
            return value
        advice = "It is given a tensor: use torch.log for math.log, and torch.where for if."
        return Guarded(self.of, f"of= for {self.name!r}", "value", advice)(value)

    @property
    def _label(self) -> str:
        return f"{super()._label} of {self.name}"


@public
@dataclass(frozen=True)
class Variances(Means):
    """The mean squared distance from the data's own mean in each group."""

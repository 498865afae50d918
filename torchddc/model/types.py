"""Permanent types that the agent knows and we do not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchddc.errors import ModelError, warn
from torchddc.numerics.entry import public
from torchddc.numerics.held import hold_each


@public
@dataclass(frozen=True, eq=False)
class Types:
    """Latent types that differ in some parameters.

    A varying parameter ``"RC"`` becomes ``"RC[0]"``, ``"RC[1]"``, ... in the model's parameter
    vector, and functions go on reading ``p["RC"]``. Type probabilities are a logit in covariates
    of an agent's first state, with type 0 as the base; the coefficient of covariate c for type k
    is the parameter ``"type[k]:c"``.

    A mixture's likelihood has local maxima. Estimate from several starts, in which the types
    differ, and take ``fit.best()``.

    Attributes:
        varying: For each parameter that differs by type, its default for each type.
        logits: For each covariate, the default coefficients of types 1, 2, ... The covariate
            ``"constant"`` always exists. By default that alone, with equal shares.
        covariates: A function of the first state ``x`` that returns the other covariates by name.
        limit: A bound on the size of the logit's coefficients. Without one, a fit in which a type
            dies out in some group has no finite maximum; with one, that coefficient ends at it.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> model.replace(types=ddc.Types({"RC": (3.0, 6.0)})).names
        ('RC[0]', 'RC[1]', 'theta11', 'type[1]:constant')
    """

    varying: Mapping[str, Sequence[float]]
    _: KW_ONLY
    logits: Mapping[str, Sequence[float]] | None = None
    covariates: Callable[[Any], Mapping[str, Any]] | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        try:
            counts = {len(values) for values in self.varying.values()}
        except (AttributeError, TypeError):
            counts = set()
        if len(counts) != 1 or min(counts) < 2:
            raise ModelError(
                "Types needs, for each varying parameter, one default for each of two or more "
                'types, as in Types({"RC": (8.0, 12.0)}).'
            )
        if self.covariates is not None and not callable(self.covariates):
            raise ModelError(
                "The types' covariates must be a function of the first state, as in "
                'lambda x: {"age": x["age"]}.'
            )
        if self.covariates is not None and not self.logits:
            warn(
                "The types' covariates are not used, since only those in logits are. Name them "
                f'there, as in logits={{"constant": {[0.0] * (self.count - 1)}, name: ...}}.'
            )
        if self.limit is not None and (isinstance(self.limit, str) or self.limit < 0):
            raise ModelError(f"limit must be a positive number or None, not {self.limit!r}.")
        logits = self.logits or {"constant": [0.0] * (self.count - 1)}
        if any(not hasattr(v, "__len__") or len(v) != self.count - 1 for v in logits.values()):
            raise ModelError(
                f"Each entry of logits needs a list of {self.count - 1} coefficients, for types 1 "
                "and up. Type 0 is the base."
            )
        object.__setattr__(self, "logits", hold_each(logits))
        object.__setattr__(self, "varying", hold_each(self.varying))

    @property
    def count(self) -> int:
        """The number of types."""
        return len(next(iter(self.varying.values())))

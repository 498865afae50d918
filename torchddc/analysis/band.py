"""An estimate with its uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import ConvergenceWarning, FitWarning, OptionError, warn
from torchddc.estimation.results.fit import critical_value
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.numerics.torch_internals import is_transformed

# An axis's name and the labels along it. An axis without a name is a batch's.
Axis = tuple[str | None, Sequence[Any]]
USUAL = 0.95
# Draws at a bound may make a band so many times as wide as the other draws make it.
MOST_WIDENING = 10
# The parts of a band that come from its draws.
UNCERTAINTY = ("std_error", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Band:
    """An ``estimate``, its ``std_error``, and an interval from ``lower`` to ``upper``, all of one
    shape.

    ``band[i]`` indexes them together. Choices, players and parameters may be given by name.
    Arithmetic with a plain number changes the units, as in ``100 * (1 - band)``.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> fit = ddc.estimate(model, ddc.simulate(model, model.defaults, agents=100, periods=20))
        >>> result = ddc.analysis.counterfactual(model, fit, parameters={"RC": 3.0}, periods=3)
        >>> percent = 100 * result.changed.share_path[:, "replace"]
        >>> list(percent.to_frame())
        ['period', 'estimate', 'std_error', 'lower', 'upper']
    """

    estimate: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor

    if not TYPE_CHECKING:  # or a misspelt attribute would pass the check of types

        def __getattr__(self, name):
            """Only a ``deferred_band`` lacks one of its parts, and only until one is read."""
            if name in UNCERTAINTY:
                self._complete()
            return object.__getattribute__(self, name)

    def _complete(self) -> None:
        """Work out the parts that were deferred, if any were."""
        work = vars(self).get("_deferred")
        if work is None:
            return
        with torch.inference_mode(False), torch.no_grad():
            band = work()
        vars(self).update({name: getattr(band, name) for name in UNCERTAINTY})
        vars(self).pop("_deferred", None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds the numbers, and not the means to work them out."""
        self._complete()
        return vars(self)

    @property
    def _parts(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def _axes(self) -> list[Axis]:
        last = vars(self).get("_last_axes", [])
        batch = self.estimate.shape[: self.estimate.ndim - len(last)]
        return [*((None, range(size)) for size in batch), *last]

    def _labelled(self, *last: Axis) -> Self:
        """This band with labels on its last axes."""
        band = object.__new__(type(self))
        vars(band).update(vars(self), _last_axes=last)
        return band

    def __getitem__(self, index: Any) -> Self:
        index, axes = _by_position(index, self._axes)
        return type(self)(*(part[index] for part in self._parts.values()))._labelled(*axes)

    def _rescaled(self, factor: Any = 1, shift: Any = 0) -> Self:
        ends = (self.lower, self.upper) if factor >= 0 else (self.upper, self.lower)
        estimate, lower, upper = (factor * part + shift for part in (self.estimate, *ends))
        band = type(self)(estimate, abs(factor) * self.std_error, lower, upper)
        return band._labelled(*self._axes)

    def __add__(self, number: float) -> Self:
        return self._rescaled(shift=_known(number))

    def __sub__(self, number: float) -> Self:
        return self._rescaled(shift=-_known(number))

    def __rsub__(self, number: float) -> Self:
        return self._rescaled(-1, _known(number))

    def __mul__(self, number: float) -> Self:
        return self._rescaled(_known(number))

    def __truediv__(self, number: float) -> Self:
        return self._rescaled(1 / _known(number))

    def __neg__(self) -> Self:
        return self._rescaled(-1)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # so that a NumPy number on the left defers to these

    def _table(self) -> pd.DataFrame:
        columns = {name: own.detach().flatten().cpu().numpy() for name, own in self._parts.items()}
        if not self._axes:
            return pd.DataFrame(columns)
        names, labels = zip(*self._axes, strict=True)
        return pd.DataFrame(columns, index=pd.MultiIndex.from_product(labels, names=names))

    def to_frame(self) -> pd.DataFrame:
        """One row for each entry, with a column for each axis."""
        names = [name or f"axis_{i}" for i, (name, _) in enumerate(self._axes)]
        return self._table().reset_index(names=names) if names else self._table()

    def __repr__(self) -> str:
        return self._table().to_string(
            index=bool(self._axes), float_format="{:.5g}".format, na_rep="-", max_rows=60
        )


def deferred_band(estimate: Tensor, work: Callable[[], Band]) -> Band:
    """A band around ``estimate``, whose other parts come from ``work`` when one is first read."""
    band = object.__new__(Band)
    vars(band).update(estimate=estimate, _deferred=work)
    return band


def _known(number: Any) -> float:
    if not isinstance(number, Real):
        raise OptionError(
            f"A band combines only with a plain number, not a {type(number).__name__}, whose own "
            "error would be left out. A counterfactual's difference has the band of a change, and "
            "delta_method that of any function of the parameters."
        )
    return float(number)


def _by_position(index: Any, axes: list[Axis]) -> tuple[Any, list[Axis]]:
    """An ``index`` with positions in place of names, and the axes that it leaves.

    Only numbers, names, slices, ``...`` and one list keep the labels.
    """
    parts = list(index) if isinstance(index, tuple) else [index]
    lists = [part for part in parts if isinstance(part, list)]
    entries = [own for part in parts for own in (part if isinstance(part, list) else [part])]
    simple = all(own is ... or isinstance(own, Integral | slice | str) for own in entries)
    simple &= not any(isinstance(own, bool) for own in entries)
    if not simple or len(lists) > 1 or len(parts) - parts.count(...) > len(axes):
        if any(isinstance(own, str) for own in entries):
            raise OptionError(
                f"This band has {len(axes)} axes. Names go with numbers, slices and one list."
            )
        return index, []
    gap = parts.index(...) if ... in parts else len(parts)
    after = parts[gap + 1 :]
    parts = [*parts[:gap], *[slice(None)] * (len(axes) - gap - len(after)), *after]

    def position(entry: Any, axis: Axis) -> Any:
        if not isinstance(entry, str):
            return entry
        if entry not in axis[1]:
            order = ", ".join(name or "batch" for name, _ in axes)
            valid = [label for _, labels in axes for label in labels if isinstance(label, str)]
            raise OptionError(
                f"{entry!r} is not on this band's {axis[0] or 'batch'} axis. Its axes are "
                f"[{order}], and its names: {', '.join(valid) or 'none'}."
            )
        return axis[1].index(entry)

    found: list[Any] = []
    left: list[Axis] = []
    for part, axis in zip(parts, axes, strict=True):
        if isinstance(part, list):
            found.append([position(entry, axis) for entry in part])
            left.append((axis[0], [axis[1][i] for i in found[-1]]))
        else:
            found.append(position(part, axis))
            left += [(axis[0], axis[1][part])] if isinstance(part, slice) else []
    return tuple(found), left


def _sorted(draws: Tensor) -> Tensor:
    """``draws`` [D, ...] in rising order, with NaN last. NumPy sorts ten times as fast as torch."""
    if not draws.is_cpu or draws.requires_grad or is_transformed(draws.detach()):
        return draws.sort(0).values
    return torch.from_numpy(np.sort(draws.numpy(), axis=0))


def percentile_band(estimate: Tensor, draws: Tensor, level: float, *, even: bool = False) -> Band:
    """The band from ``draws`` [D, ...], independent or ``even``. NaN draws are left out."""
    critical_value(level)
    if len(draws) < 2:
        return Band(estimate, *[torch.full_like(estimate, torch.nan)] * 3)
    count = draws.isfinite().sum(0)
    spread = ((draws - draws.nanmean(0)).square().nansum(0) / (count - 1)).sqrt()
    spread = spread.masked_fill(spread < 1e-15 * estimate.abs(), 0)  # rounding, in a constant
    ordered, ends = _sorted(draws), []
    for share in ((1 - level) / 2, (1 + level) / 2):
        # The i-th smallest of D stands for the share i / (D + 1), or (i - 1/2) / D if evenly
        # spread.
        place = share * count.double() - 0.5 if even else share * (count + 1).double() - 1
        place = place.minimum(count - 1).clamp(min=0)
        low, high = (
            ordered.gather(0, p.long().unsqueeze(0))[0] for p in (place.floor(), place.ceil())
        )
        ends.append(torch.lerp(low, high, place - place.floor()))
    return Band(estimate, *(part.masked_fill(count < 2, torch.nan) for part in (spread, *ends)))


def band_of_draws(estimate: Tensor, draws: Tensor, level: float, even: bool) -> Band:
    """The ``percentile_band`` of a result that may have no variance, as welfare has none if the
    discount factor can come near 1.

    Where a few ``draws`` [D, ...] decide their standard deviation, so that it exceeds three
    quarters of the 95% band's width, the standard error is a normal estimate's with that band.
    """
    band = percentile_band(estimate, draws, level, even=even)
    usual = band if level == USUAL else percentile_band(estimate, draws, USUAL, even=even)
    half_width = (usual.upper - usual.lower) / 2
    is_wild = (band.std_error > 1.5 * half_width) & (half_width > 0)
    std_error = torch.where(is_wild, half_width / critical_value(USUAL), band.std_error)
    return replace(band, std_error=std_error)


def review_bounds(
    parameters: ParameterSpace, theta: Tensor, results: Sequence[Tensor], level: float, even: bool
) -> list[str]:
    """Warn of a band that is as wide as it is only by draws that lie at a parameter's bound.

    ``theta`` [1 + D, K] is the estimate and its draws, and each of ``results`` is [1 + D, ...].
    Returns the remarks.
    """
    draws = theta[1:]
    at_bound = ((draws <= parameters.lower) | (draws >= parameters.upper)) & (draws != theta[0])
    table = torch.cat([result.reshape(len(theta), -1) for result in results], 1)

    def width(rows: Tensor) -> Tensor:
        band = percentile_band(table[0], rows, max(level, USUAL), even=even)
        return band.upper - band.lower

    remarks = []
    for place in at_bound.any(0).nonzero().flatten().tolist():
        is_held = at_bound[:, place]
        rounding = 1e-9 * (1 + table[0].abs())
        if bool((width(table[1:]) > MOST_WIDENING * width(table[1:][~is_held]) + rounding).any()):
            name = parameters.names[place]
            remarks.append(
                f"{int(is_held.sum()):,} of {len(draws):,} draws of {name!r} lie at its bound, "
                "where the results explode. The data do not limit them on that side, so that end "
                "of the band and the standard error mean nothing."
            )
            warn(
                f"{remarks[-1]} Estimate with {name!r} fixed, or with narrower bounds.",
                FitWarning,
            )
    return remarks


def warn_of_lost_draws(lost: Tensor, what: str) -> None:
    """Say how many draws are left out of a band."""
    if count := int(lost.sum()):
        warn(
            f"{count:,} of {lost.numel():,} {what}, and are left out of the intervals, which may "
            "be too narrow.",
            ConvergenceWarning,
        )

"""What a panel's weights mean.

A *frequency* weight counts identical agents, so results are those of the expanded data. If it
changes within an agent, it counts that agent's identical records. *Sampling* weights have only
their ratios, so they are scaled to a mean of 1 over each sample's records.
"""

from torch import Tensor

from torchddc.errors import WeightWarning, warn

FREQUENCY, SAMPLING = "frequency", "sampling"

_READINGS = {
    FREQUENCY: "counts of identical agents, so results depend on their scale",
    SAMPLING: "sampling weights, so their scale counts for nothing",
}


def kind_of(weight: Tensor | None, stated: str | None, presumed: str | None) -> str | None:
    """The kind of the weights, or None if they only leave records out.

    Without a ``stated`` kind they are read as ``presumed``, with a warning. If that is None too,
    whole numbers are read as frequencies and any others as sampling weights.
    """
    if weight is None or (not weight.requires_grad and bool(((weight == 0) | (weight == 1)).all())):
        return None
    if stated is not None:
        return stated
    kind = presumed or (FREQUENCY if bool((weight % 1 == 0).all()) else SAMPLING)
    warn(
        f"The weights have no stated kind, and are read as {_READINGS[kind]}. Read the panel with "
        "weight_kind='frequency' for counts, or weight_kind='sampling' for survey weights.",
        WeightWarning,
    )
    return kind


def scaled(weight: Tensor, kind: str | None) -> Tensor:
    """The weights [P, R] that enter the likelihood."""
    if kind != SAMPLING:
        return weight
    return weight * ((weight > 0).sum(1, keepdim=True) / weight.sum(1, keepdim=True))

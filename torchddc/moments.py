"""Ready-made moments for ``SimulatedMoments``."""

from torchddc.estimation.moments.families import Means, Shares, Transitions, Variances

__all__ = ["Means", "Shares", "Transitions", "Variances"]

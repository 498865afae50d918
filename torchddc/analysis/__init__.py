"""After estimation: inference, counterfactuals and goodness of fit."""

from torchddc.analysis.agents import posterior_types, scores, simulation_error
from torchddc.analysis.band import Band
from torchddc.analysis.goodness import goodness_of_fit
from torchddc.analysis.grids import grid_error
from torchddc.analysis.profiles import Profile, profile
from torchddc.analysis.resampling import Bootstrap, bootstrap
from torchddc.analysis.restrictions import (
    ChiSquared,
    delta_method,
    likelihood_ratio_test,
    wald_test,
)
from torchddc.analysis.scenarios import Counterfactual, Outcomes, counterfactual, elasticities

__all__ = [
    "Band",
    "Bootstrap",
    "ChiSquared",
    "Counterfactual",
    "Outcomes",
    "Profile",
    "bootstrap",
    "counterfactual",
    "delta_method",
    "elasticities",
    "goodness_of_fit",
    "grid_error",
    "likelihood_ratio_test",
    "posterior_types",
    "profile",
    "scores",
    "simulation_error",
    "wald_test",
]

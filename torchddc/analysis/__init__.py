"""After estimation: inference, counterfactuals and goodness of fit."""

from torchddc.analysis.agents import posterior_means, posterior_types, scores, simulation_error
from torchddc.analysis.band import Band
from torchddc.analysis.elasticities import elasticities
from torchddc.analysis.goodness import goodness_of_fit
from torchddc.analysis.grids import grid_error
from torchddc.analysis.hidden import smoothed_states
from torchddc.analysis.moment_fit import MomentFit, moment_fit
from torchddc.analysis.outcomes import Counterfactual, Outcomes
from torchddc.analysis.profiles import Profile, profile
from torchddc.analysis.resampling import Bootstrap, bootstrap
from torchddc.analysis.restrictions import (
    ChiSquared,
    delta_method,
    likelihood_ratio_test,
    wald_test,
)
from torchddc.analysis.scenarios import counterfactual

__all__ = [
    "Band",
    "Bootstrap",
    "ChiSquared",
    "Counterfactual",
    "MomentFit",
    "Outcomes",
    "Profile",
    "bootstrap",
    "counterfactual",
    "delta_method",
    "elasticities",
    "goodness_of_fit",
    "grid_error",
    "likelihood_ratio_test",
    "moment_fit",
    "posterior_means",
    "posterior_types",
    "profile",
    "scores",
    "simulation_error",
    "smoothed_states",
    "wald_test",
]

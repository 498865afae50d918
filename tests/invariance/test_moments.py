"""The grid's properties for ``SimulatedMoments``, where its moments are exact."""

from tests.invariance import test_grid as properties
from tests.invariance.designs import fitted
from tests.invariance.grid import WARNINGS_ARE_ERRORS, grid
from tests.invariance.test_grid import over
from tests.invariance.views import View
from tests.plain import close_in_units

pytestmark = WARNINGS_ARE_ERRORS
# Shares alone say too little about types' shares or the discount factor.
WITHOUT = ("estimator", "ccp", "covariance", "seen", "types", "discount", "shocks", "records")
DESIGNS = [
    design._replace(estimator="moments")
    for design in grid(without=(*WITHOUT, "stage"))
    if design.weights != "by_record" and design.operator != "real"
]


@over(DESIGNS)
def test_the_fit_is_near_the_truth_whatever_the_units_and_orders(design):
    model, _, fit = fitted(design)
    free = ~fit.fixed
    assert fit.converged
    close_in_units(fit.params[free], model.defaults[free], fit.std_errors[free], 5)
    changes = properties.rewritten(design)
    del changes["choices"]  # the first choice's share is not among the moments
    properties.same_in_view(design, View(**changes))


@over(design for design in DESIGNS if design.weights == "frequency")
def test_frequency_weights_equal_expanded_data(design):
    properties.test_frequency_weights_equal_expanded_data(design)


@over(DESIGNS)
def test_a_batch_equals_a_loop_and_a_saved_fit_the_fit(design, tmp_path, device):
    properties.test_a_batch_equals_a_loop(design)
    properties.test_a_saved_fit_equals_the_fit(design, tmp_path, device)

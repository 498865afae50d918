"""Mean choice values and Keane and Wolpin's regression, against their formulas."""

import numpy as np

import torchddc as ddc
from tests.plain import array, close

STATES = 60
RNG = np.random.default_rng(0)
UTILITY, LOG_WAGE = RNG.normal(size=(STATES, 3)), RNG.normal(size=STATES) / 2


def solved(**options):
    """One period with three choices, of which the second is paid."""
    model = ddc.Model(
        parameters=[],
        choices=["study", "work", "home"],
        utility=lambda p: UTILITY,
        log_wages=lambda p: {"work": LOG_WAGE},
        transitions=np.stack([np.eye(STATES)] * 3),
        initial=np.full(STATES, 1 / STATES),
        shocks=ddc.Normal(
            sd={"study": 1.0, "work": 0.6, "home": 1.5},
            correlations={("study", "work"): 0.5},
            draws=100,
            **options,
        ),
        discount=0.9,
        horizon=1,
    )
    return ddc.solve(model, [])


def mean_values():
    return UTILITY + np.outer(np.exp(LOG_WAGE + 0.6**2 / 2), [0, 1, 0])


def test_a_paid_choices_value_holds_the_mean_of_its_lognormal_wage():
    close(solved().choice_values[0], mean_values())


def test_interpolation_regresses_on_the_gaps_and_their_square_roots():
    exact, found = (array(solved(interpolation=size).value[0]) for size in (None, 25))
    computed = np.abs(found - exact) < 1e-12
    assert computed.sum() == 25
    best = mean_values().max(1)
    gaps = best[:, None] - mean_values()
    design = np.column_stack([np.ones(STATES), gaps, np.sqrt(gaps)])
    slopes = np.linalg.lstsq(design[computed], (exact - best)[computed], rcond=None)[0]
    close(found[~computed], (best + np.maximum(design @ slopes, 0))[~computed], 1e-7)

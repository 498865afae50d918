"""Every estimator recovers the model from its expected counts, however the records go missing; or
it refuses, or says what it had to assume. The last two are listed, each with its reason.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import torchddc as ddc
from tests import own
from tests.invariance.covering import covering
from tests.invariance.histories import (
    AGENTS,
    AXES,
    COSTS,
    PERIODS,
    Design,
    expected_panel,
    model_of,
    recorded_lives,
)
from tests.plain import close
from torchddc import analysis
from torchddc.errors import ApproximationWarning, FirstStageWarning
from torchddc.moments import Means, Shares, Transitions


def moments_of(design):
    families = [Shares(["period", "age", "good"]), Transitions("age"), Means("good", "period")]
    if design.has_bills:
        families.append(Means("bill"))
    return ddc.SimulatedMoments(families)


class Method(NamedTuple):
    """An estimator for a design, the model's kind of ``chances``, and how close it must come."""

    estimator: Callable
    chances: str = "matrix"
    tolerance: float = 1e-5


# A first stage of choice probabilities is pulled towards a logit by 1 / sqrt(records).
SMOOTHED = 2e-3
METHODS = {
    "NFXP": Method(lambda _: ddc.NFXP()),
    "full": Method(lambda _: ddc.NFXP(likelihood="full"), "function"),
    "parameters": Method(lambda _: ddc.NFXP(transitions="parameters"), "function"),
    "frequencies": Method(lambda _: ddc.NFXP(transitions="frequencies"), "wrong matrix"),
    "CCP": Method(lambda _: ddc.CCP(), tolerance=SMOOTHED),
    "NPL": Method(lambda _: ddc.NPL()),
    "MPEC": Method(lambda _: ddc.MPEC()),
    "EM": Method(lambda _: ddc.EM(), tolerance=1e-4),
    "FiniteDependence": Method(lambda _: ddc.FiniteDependence(), tolerance=SMOOTHED),
    "ForwardSimulation": Method(lambda _: ddc.ForwardSimulation(paths=2000), tolerance=0.05),
    "moments": Method(moments_of),
    "own": Method(lambda _: own.Likelihood()),
}
BY_COUNTS = ("CCP", "FiniteDependence", "ForwardSimulation")
OF_ONE_TYPE = (*BY_COUNTS, "NPL", "MPEC")
BY_POLICY = (*OF_ONE_TYPE, "EM")


def enters_late(design):
    return design.missing in ("late entry", "random rows")


def starts_unexplained(design):
    """With an infinite horizon an agent's records begin their life, unless all is stationary."""
    return enters_late(design) and design.horizon is None and design.start != "stationary"


# The words of each refusal, and the designs and methods that it is for.
REFUSALS = {
    "takes real values": lambda d, m: m in BY_COUNTS and d.start == "paired",
    "needs every record's state": lambda d, m: m in BY_POLICY and d.is_hidden,
    "would ignore bill": lambda d, m: m in BY_COUNTS and d.has_bills,
    "does not allow for random coefficients": lambda d, m: m in OF_ONE_TYPE and d.is_mixture,
    "EM needs a model with types": lambda d, m: m == "EM" and not d.is_mixture,
    "has no record of period 1": lambda d, m: (
        m in ("CCP", "ForwardSimulation") and d.missing == "shared gap" and d.horizon is not None
    ),
    "A first stage needs the moves": lambda d, m: (
        m in ("parameters", "frequencies") and d.is_hidden
    ),
    "starts agents in their recorded states": lambda d, m: m == "moments" and d.is_hidden,
    "no values of the unobserved states lead": lambda d, _: d.is_hidden and starts_unexplained(d),
    "shares depend on 'age' in period 0": lambda d, _: (
        d.is_hidden and d.start == "by type" and enters_late(d) and d.horizon is not None
    ),
}
# The same for the fits that are biased, since no panel tells an old agent from a new one.
ASSUMPTIONS = {
    "each is taken to be new there": lambda d: d.is_mixture and starts_unexplained(d),
    "each is taken to be drawn from the long run": lambda d: (
        d.unseen != "nothing" and enters_late(d) and d.start == "stationary" and d.ending != "never"
    ),
}


def refusals(design, method):
    return [words for words, applies in REFUSALS.items() if applies(design, method)]


def assumptions(design):
    return [words for words, applies in ASSUMPTIONS.items() if applies(design)]


def is_recovered(design, method):
    return not refusals(design, method) and not assumptions(design)


CASES = [
    (design, method)
    for design in itertools.starmap(Design, itertools.product(*AXES.values()))
    for method in METHODS
    if design.exists
]


def pairwise(cases):
    """Some of the ``cases``, among which every two levels meet that do in any of them."""
    axes = {**AXES, "method": tuple(METHODS)}
    allowed = np.zeros([len(levels) for levels in axes.values()], bool)
    for design, method in cases:
        row = zip(axes.values(), (*design, method), strict=True)
        allowed[tuple(levels.index(level) for levels, level in row)] = True
    rows = covering(axes, allowed)
    return [(Design(*(row[name] for name in AXES)), row["method"]) for row in rows]


RECOVERED = pairwise([case for case in CASES if is_recovered(*case)]) + [
    (Design(missing, "chance"), method)
    for missing in AXES["missing"]
    for method in ("full", "frequencies")
]


def fit_of(design, method):
    # The model is built anew for each test, on that test's device.
    model = model_of(design, METHODS[method].chances)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApproximationWarning)  # the nodes are the true ones here
        warnings.filterwarnings("ignore", "Only .* one period apart", FirstStageWarning)
        estimator = METHODS[method].estimator(design)
        return ddc.estimate(model, expected_panel(design), estimator, start=model.defaults + 0.05)


@pytest.mark.parametrize(("design", "method"), dict.fromkeys(RECOVERED), ids=str)
def test_the_estimate_is_the_truth(design, method):
    fit = fit_of(design, method)
    close(fit.params, fit.model.defaults, METHODS[method].tolerance)
    assert not any("is taken to be" in remark for remark in fit.remarks)


def test_most_is_recovered_and_every_method_meets_every_pattern_that_it_can():
    met = {(design.missing, method) for design, method in RECOVERED}
    lacking = set(itertools.product(AXES["missing"], METHODS)) - met
    assert lacking == {("outcomes", method) for method in BY_COUNTS}
    by_nfxp = [is_recovered(*case) for case in CASES if case[1] == "full"]
    assert np.mean(by_nfxp) > 0.85


@pytest.mark.parametrize("words", REFUSALS)
def test_each_refusal_gives_its_reason(words):
    for_this_alone = {case[1]: case[0] for case in CASES if refusals(*case) == [words]}
    assert for_this_alone
    for method, design in list(for_this_alone.items())[:6]:
        with pytest.raises(ddc.DDCError, match=words):
            fit_of(design, method)


@pytest.mark.parametrize(
    ("design", "method"),
    [
        (Design("late entry", unseen="types"), "NFXP"),
        (Design("random rows", unseen="types"), "moments"),
        (Design("late entry", "choice", "state", "stationary"), "NFXP"),
    ],
    ids=str,
)
def test_what_no_panel_can_tell_is_said(design, method):
    (words,) = assumptions(design)
    assert any(words in remark for remark in fit_of(design, method).remarks)


def crossed_with_the_unseen():
    """Each pattern with each ending and what is unseen, and the starts and horizons in turn."""
    starts = itertools.cycle(
        [
            ("stationary", None),
            ("declared", PERIODS),
            ("paired", PERIODS),
            ("by type", PERIODS),
            ("paired", None),
        ]
    )
    patterns = ("late entry", "attrition", "shared gap", "random rows")
    for levels in itertools.product(
        patterns, AXES["ending"], ("types", "state", "types and state")
    ):
        designs = (Design(*levels, *start) for start in starts)
        yield next(d for d in designs if d.exists and is_recovered(d, "full"))


@pytest.mark.parametrize("design", list(crossed_with_the_unseen()), ids=str)
def test_at_the_truth_scores_vanish_and_analysis_finds_a_perfect_fit(design):
    model = model_of(design)
    panel = expected_panel(design)
    close(analysis.scores(model, model.defaults, panel, likelihood="full").sum(0) / AGENTS, 0, 1e-7)
    table = analysis.goodness_of_fit(model, model.defaults, panel)
    close(table["one_step"], table["observed"], 1e-7)
    close(table["whole_path"], table["observed"], 1e-7)
    if not design.is_hidden:
        table = analysis.moment_fit(model, model.defaults, panel, moments_of(design)).table
        close(table["fitted"], table["observed"], 1e-7)
    if design.has_types and design.ending == "never":
        joint = np.array(
            [[life[cost] for cost in COSTS] for life in recorded_lives(design).values()]
        )
        posterior = analysis.posterior_types(model, model.defaults, panel)
        close(posterior, joint / joint.sum(1, keepdims=True), 1e-6)

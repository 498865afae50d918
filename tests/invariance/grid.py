"""Which designs are refused, and short lists of designs that cross every pair of features."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

from tests.invariance.covering import covering, where
from tests.invariance.designs import AXES, FREE, PARAMETRIC, RISKY, Design


class Refusal(NamedTuple):
    """Designs that cannot work, words of their error, and the changes that it advises."""

    applies: Callable
    words: str
    advice: list


TABLES = ("frequencies", "increments")
# These maximise the likelihood itself, and so take outcomes and covariates.
OF_LIKELIHOOD = ("NFXP", "NPL", "MPEC", "EM", "own")
REFUSALS = [
    Refusal(
        lambda d: d.seen == "outcome" and d.estimator not in OF_LIKELIHOOD,
        "would ignore grade. Use NFXP, or leave",
        [{"estimator": "NFXP"}, {"seen": "states"}],
    ),
    Refusal(
        lambda d: d.seen == "gaps" and d.estimator not in ("NFXP", "own"),
        "some are unobserved. Use NFXP",
        [{"estimator": "NFXP"}],
    ),
    Refusal(
        lambda d: d.seen == "gaps" and d.stage != "given",
        "unobserved. Use transitions=None",
        [{"stage": "given"}],
    ),
    Refusal(
        lambda d: d.seen == "gaps" and d.operator == "real",
        "no variable can be real-valued",
        [{"operator": "chances"}],
    ),
    Refusal(
        lambda d: d.seen == "gaps" and not d.closed_form,
        "filter for unobserved states needs logit shocks",
        [{"shocks": "logit"}],
    ),
    Refusal(
        lambda d: d.bias != "unbiased" and d.estimator not in ("NFXP", "own"),
        "with present bias.*Use NFXP",
        [{"estimator": "NFXP"}],
    ),
    Refusal(
        lambda d: d.bias == "sophisticated" and d.horizon == "infinite",
        "equilibria.*a horizon, or make the agent naive",
        [{"horizon": "finite"}, {"bias": "naive"}],
    ),
    Refusal(
        lambda d: d.bias == "sophisticated" and not d.closed_form,
        "sophisticated.*naive, or use Logit",
        [{"bias": "naive"}, {"shocks": "logit"}],
    ),
    Refusal(
        lambda d: d.operator == "real" and not d.closed_form,
        "real-valued states.*or use Logit",
        [{"shocks": "logit"}],
    ),
    Refusal(
        lambda d: (
            (d.operator == "real" and d.estimator not in ("NFXP", "own"))
            or (d.operator == "covariates" and d.estimator not in OF_LIKELIHOOD)
        ),
        "takes real values. Use NFXP",
        [{"estimator": "NFXP"}],
    ),
    Refusal(
        lambda d: d.operator not in PARAMETRIC and d.stage == "parameters",
        "needs transitions that depend on parameters",
        [{"stage": "given"}],
    ),
    Refusal(
        lambda d: d.operator in ("chances", "real") and d.stage == "frequencies",
        "use transitions='parameters'",
        [{"stage": "parameters"}],
    ),
    Refusal(
        lambda d: (
            (
                d.estimator == "FD"
                and (d.operator, d.life, d.stage) != ("renewing", "endless", "given")
            )
            or (d.estimator, d.discount) == ("FD", "uneven")
        ),
        "renews the state.*Use CCP",
        [{"estimator": "CCP"}],
    ),
    Refusal(
        lambda d: d.operator == "by_period" and d.horizon == "infinite",
        "ByPeriod.*horizon",
        [{"horizon": "finite"}],
    ),
    Refusal(
        lambda d: not d.closed_form and d.horizon == "infinite",
        "Give horizon=T .* or use Logit",
        [{"horizon": "finite"}, {"shocks": "logit"}],
    ),
    Refusal(
        lambda d: not d.closed_form and d.operator == "own",
        "known numbers.*operator of your own",
        [{"operator": "dense"}],
    ),
    Refusal(
        lambda d: not d.closed_form and d.estimator != "NFXP",
        "needs logit shocks.*Use NFXP",
        [{"estimator": "NFXP"}],
    ),
    Refusal(
        lambda d: d.types != "alike" and d.estimator not in ("NFXP", "EM", "own"),
        "latent types. Use NFXP or EM",
        [{"estimator": "NFXP"}, {"estimator": "EM"}],
    ),
    Refusal(
        lambda d: d.types == "alike" and d.estimator == "EM",
        "Without types, use NPL",
        [{"estimator": "NPL"}],
    ),
    Refusal(
        lambda d: d.estimator == "forward" and (d.discount == "free" or d.operator in PARAMETRIC),
        "ForwardSimulation.*CCP",
        [{"estimator": "CCP"}],
    ),
    Refusal(
        lambda d: not d.closed_form and d.stage in TABLES,
        "takes the transitions as known",
        [{"stage": "given"}],
    ),
    Refusal(
        lambda d: d.operator in ("own", "function") and d.stage in TABLES,
        "use transitions=None",
        [{"stage": "given"}],
    ),
    Refusal(
        lambda d: d.operator not in ("rising", "own", "function") and d.stage == "increments",
        "increments.*'frequencies'",
        [{"stage": "frequencies"}],
    ),
    Refusal(
        lambda d: (
            d.weights == "by_record"
            and (
                d.types != "alike" or not d.closed_form or d.estimator == "own" or d.seen == "gaps"
            )
        ),
        "weight changes within the agent",
        [{"weights": "sampling"}],
    ),
]


def refusals(design):
    return [refusal for refusal in REFUSALS if refusal.applies(design)]


def refused_by(refusal, axes=AXES):
    """Where it applies, with a dimension for each axis that is not free."""
    bound = {name: levels for name, levels in axes.items() if name not in FREE}
    return where(bound, lambda row: refusal.applies(Design(**row)))


def grid(without=(), triples=(), refused=False):
    """Designs that work, or that are ``refused``. The axes ``without`` stay at their default."""
    axes = {name: levels for name, levels in AXES.items() if name not in without}
    fails = np.any([refused_by(refusal, axes) for refusal in REFUSALS], 0)
    rows = covering(axes, fails == refused, triples, FREE)
    return [Design(**row) for row in rows]


GRID = grid(triples=RISKY)
# The designs choose few nodes, points and draws, to be quick, and are rightly told so. Their
# samples are small too, so that draws of a free discount factor may reach its bound.
WARNINGS_ARE_ERRORS = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:The numerical error from:torchddc.errors.ApproximationWarning",
    "ignore:. of 4 draws of 'beta' lie at its bound:torchddc.errors.FitWarning",
)

"""The career models of Keane and Wolpin (1994, 1997), with the parameters as respy 2.1.1 gives
them.

Each takes the options of ``Normal``, such as ``draws``, ``smoothing`` or ``interpolation``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

import torchddc as ddc
from torchddc.models import keane_wolpin_tables as tables

Values = Mapping[str, Tensor]
MOST_SCHOOLING = 20

# A fit keeps these, as it keeps any that are given, so that it compares with published ones.
DRAWS = {"draws": 500, "likelihood_draws": 200}


def _index(p: Values, prefix: str, regressors: Mapping[str, Any]) -> Tensor:
    """The constant plus the sum of each regressor times its parameter ``prefix_name``."""
    total = p[f"{prefix}_constant"]
    for name, regressor in regressors.items():
        total = torch.addcmul(total, p[f"{prefix}_{name}"], regressor.double())
    return total


def keane_wolpin_94(version: str = "one", *, horizon: int = 40, **shocks: Any) -> ddc.Model:
    """Forty years of choices among occupations ``a`` and ``b``, school (``edu``) and ``home``.

    The state is ``exp_a``, ``exp_b``, ``schooling``, and ``in_school`` (last period). The discount
    factor and all six correlations are parameters too.

    Args:
        version: The published set that gives the defaults: ``"one"``, ``"two"`` or ``"three"``.
        horizon: The number of periods.
        **shocks: Options of ``Normal``. ``smoothing`` is 500 by default.
    """
    if version not in list(tables.SETS_94):
        raise ddc.errors.OptionError(
            f"Unknown version {version!r}. Valid: {', '.join(tables.SETS_94)}."
        )
    column, choices = tables.SETS_94.index(version), ["a", "b", "edu", "home"]

    def move(x: Values, choice: str) -> dict[str, Any]:
        stock = {"a": "exp_a", "b": "exp_b", "edu": "schooling"}.get(choice)
        return {"in_school": choice == "edu"} | ({stock: x[stock] + 1} if stock else {})

    def log_wages(p: Values, x: Values) -> dict[str, Tensor]:
        a, b = x["exp_a"], x["exp_b"]
        regressors = {
            "schooling": x["schooling"],
            "exp_a": a,
            "exp_a_sq": a * a,
            "exp_b": b,
            "exp_b_sq": b * b,
        }
        return {"a": _index(p, "a", regressors), "b": _index(p, "b", regressors)}

    def utility(p: Values, x: Values) -> dict[str, Tensor]:
        school = {"college": x["schooling"] >= 12, "return": 1 - x["in_school"]}
        return {"edu": _index(p, "edu", school), "home": p["home_constant"]}

    correlations = {
        (a, b): f"corr_{a}_{b}" for i, a in enumerate(choices) for b in choices[i + 1 :]
    }
    options: dict[str, Any] = {
        "sd": {c: f"sd_{c}" for c in choices},
        "correlations": correlations,
        "smoothing": 500.0,
        **DRAWS,
    }
    return ddc.Model(
        parameters={name: values[column] for name, values in tables.PARAMETERS_94.items()},
        choices=choices,
        states=ddc.States(
            initial={"exp_a": 0, "exp_b": 0, "schooling": 10, "in_school": 1}, move=move
        ),
        available=lambda x: {"edu": x["schooling"] < MOST_SCHOOLING},
        utility=utility,
        log_wages=log_wages,
        shocks=ddc.Normal(**options | shocks),
        discount="discount",
        horizon=horizon,
    )


CHOICES_97 = ["blue", "military", "white", "school", "home"]
JOBS = CHOICES_97[:3]
SCHOOL, HOME = 3, 4


def _wage_regressors(x: Values, job: str, extended: bool) -> dict[str, Tensor]:
    own = x[f"exp_{job}"]
    regressors = {"schooling": x["schooling"], "exp_sq": own * own / 100}
    regressors |= {
        f"exp_{other}": x[f"exp_{other}"] for other in ([job] if job == "military" else JOBS)
    }
    if extended:
        regressors |= {"age": x["period"], "minor": x["period"] < 2, "experienced": own > 0}
    if extended and job != "military":
        regressors |= _degrees(x) | {"stayer": x["last"] == JOBS.index(job)}
    return regressors


def _degrees(x: Values) -> dict[str, Tensor]:
    return {"high_school": x["schooling"] >= 12, "college": x["schooling"] >= 16}


def _basic_utility(p: Values, x: Values) -> dict[str, Tensor]:
    return {"school": _index(p, "school", _degrees(x)), "home": p["home_constant"]}


def _extended_utility(p: Values, x: Values) -> dict[str, Tensor]:
    age, degrees, away = x["period"], _degrees(x), x["last"] != SCHOOL
    common = (
        p["common_high_school"] * degrees["high_school"] + p["common_college"] * degrees["college"]
    )
    civilian = common + p["common_left_military"] * (x["exp_military"] == 1)
    school = degrees | {
        "return_high_school": away & ~degrees["high_school"],
        "return_college": away & degrees["high_school"],
        "age": age,
        "minor": age < 2,
    }
    found = {
        "military": common + p["military_entry"] * (x["exp_military"] == 0),
        "school": civilian + _index(p, "school", school),
        "home": civilian + _index(p, "home", {"young": (age >= 2) & (age <= 4), "adult": age >= 5}),
    }
    for job in ("blue", "white"):
        new = x[f"exp_{job}"] == 0
        found[job] = civilian + _index(
            p, job, {"entry": new, "return": ~new & (x["last"] != JOBS.index(job))}
        )
    return found


def keane_wolpin_97(version: str = "basic", *, horizon: int = 50, **shocks: Any) -> ddc.Model:
    """Ages 16 to 65 in ``blue`` collar, ``military`` or ``white`` collar work, ``school`` or
    ``home``.

    The state is ``exp_blue``, ``exp_military``, ``exp_white`` and ``schooling``; the extended model
    adds ``last``, the number of last period's choice. There are four latent types. Their constants
    are levels: the paper's constant plus its shift for that type. The coefficients of the type
    probabilities are kept within 8 of zero, since a type may be absent from a schooling group.

    Args:
        version: ``"basic"`` or ``"extended"``.
        horizon: The number of periods.
        **shocks: Options of ``Normal``. ``smoothing`` is 500 by default.
    """
    if version not in list(tables.PARAMETERS_97):
        raise ddc.errors.OptionError(
            f"Unknown version {version!r}. Valid: {', '.join(tables.PARAMETERS_97)}."
        )
    extended, published = version == "extended", tables.PARAMETERS_97[version]

    def move(x: Values, choice: str) -> dict[str, Any]:
        stock = "schooling" if choice == "school" else f"exp_{choice}"
        changes: dict[str, Any] = {} if choice == "home" else {stock: x[stock] + 1}
        return changes | ({"last": CHOICES_97.index(choice)} if extended else {})

    initial: dict[str, Any] = {f"exp_{job}": 0 for job in JOBS} | {"schooling": [7, 8, 9, 10, 11]}
    shares = tables.SCHOOLING_SHARES
    if extended:
        initial |= {"schooling": initial["schooling"] * 2, "last": [SCHOOL] * 5 + [HOME] * 5}
        enrolled = [share * rate for share, rate in zip(shares, tables.ENROLMENT, strict=True)]
        shares = enrolled + [share - part for share, part in zip(shares, enrolled, strict=True)]
    options: dict[str, Any] = {
        "sd": {choice: f"sd_{choice}" for choice in CHOICES_97},
        "correlations": {
            (a, b): f"corr_{a}_{b}" for i, a in enumerate(JOBS) for b in JOBS[i + 1 :]
        },
        "measurement_error": {job: f"error_{job}" for job in JOBS},
        "smoothing": 500.0,
        **DRAWS,
    }
    shifts = tables.TYPE_SHIFTS[version]
    return ddc.Model(
        parameters=[ddc.Parameter(name, value) for name, value in published.items()],
        choices=CHOICES_97,
        states=ddc.States(initial=initial, shares=shares, move=move),
        available=lambda x: {"school": x["schooling"] < MOST_SCHOOLING},
        utility=_extended_utility if extended else _basic_utility,
        log_wages=lambda p, x: {
            job: _index(p, f"wage_{job}", _wage_regressors(x, job, extended)) for job in JOBS
        },
        shocks=ddc.Normal(**options | shocks),
        types=ddc.Types(
            {
                name: [published[name] + shift for shift in (0, *row)]
                for name, row in shifts.items()
            },
            logits=tables.TYPE_LOGITS[version],
            covariates=lambda x: {"low": x["schooling"] <= 9, "high": x["schooling"] > 9},
            limit=8.0,
        ),
        discount="discount",
        horizon=horizon,
    )

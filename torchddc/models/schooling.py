"""A toy life-cycle model with normal shocks."""

from __future__ import annotations

import torchddc as ddc


def work_or_study(*, horizon: int = 10, discount: float = 0.9) -> ddc.Model:
    """Each year, work for a wage that rises with schooling, or study.

    Args:
        horizon: The number of periods.
        discount: The discount factor.
    """
    return ddc.Model(
        parameters={"base": 1.0, "skill": 0.1, "taste": 1.5, "sd_work": 0.3, "sd_study": 1.0},
        choices=["work", "study"],
        states=ddc.States(
            initial={"school": 0}, move=lambda x, a: {"school": x["school"] + (a == "study")}
        ),
        utility=lambda p, x: {"study": p["taste"]},
        log_wages=lambda p, x: {"work": p["base"] + p["skill"] * x["school"]},
        shocks=ddc.Normal(sd={"work": "sd_work", "study": "sd_study"}, smoothing=0.1),
        discount=discount,
        horizon=horizon,
    )

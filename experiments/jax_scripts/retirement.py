"""Retirement with health and death, by full likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.nn import logsumexp, sigmoid

import torchddc as ddc
from experiments.jax_scripts.shared import estimates_of, maximum_likelihood, tally

AGENTS = 20_000
HORIZON = 60
MOST_YEARS = 40
DISCOUNT = 0.95


def next_health(p, x, choice):
    dies = torch.sigmoid(p["death"] + x["health"] + 0.06 * x["period"])
    ill = torch.where(x["health"] == 0, torch.sigmoid(p["illness"] + 0.03 * x["period"]), 0.8)
    return [(1 - dies) * (1 - ill), (1 - dies) * ill, dies]


def utility(p, x):
    toil = p["age"] * x["period"] - p["reentry"] * x["out"]
    return {
        "full": toil + 1.5 * p["money"] + p["full"] + p["sick_full"] * x["health"],
        "part": toil + 0.9 * p["money"] + p["part"],
        "retire": (x["period"] >= 20) * (0.3 + 0.03 * x["years"]) * p["money"],
    }


MODEL = ddc.Model(
    parameters={"money": 1.0, "full": -0.8, "part": -0.6, "sick_full": -0.8, "age": -0.03}
    | {"reentry": 2.0, "illness": -2.8, "death": -6.0},
    choices=["full", "part", "retire"],
    states=ddc.States(
        initial={"years": 0, "out": 0, "health": 0},
        move=lambda x, choice: {
            "years": (x["years"] + (choice == "full")).clamp(max=MOST_YEARS),
            "out": choice == "retire",
        },
        markov={"health": ddc.Markov([0, 1, 2], next_health)},
    ),
    ended=lambda x: x["health"] == 2,
    utility=utility,
    discount=DISCOUNT,
    horizon=HORIZON,
)
START = 0.7 * MODEL.defaults.numpy()


def simulate(agents):
    return ddc.simulate(MODEL, MODEL.defaults, agents=agents).to_frame()


def by_torchddc(frame):
    panel = ddc.Panel.from_frame(frame, state=["years", "out", "health"], outcomes=["ended"])
    return estimates_of(ddc.estimate(MODEL, panel, ddc.NFXP(likelihood="full"), start=START))


def loss(theta, chosen, moved):
    """Counts are ``chosen`` [period, choice, years, out, sick], ``moved`` [period, now, next]."""
    money, full, part, sick_full, age, reentry, illness, death = theta
    years, out, sick = np.ix_(np.arange(MOST_YEARS + 1), np.arange(2), np.arange(2))
    periods = np.arange(HORIZON)
    dies = sigmoid(death + np.arange(2) + 0.06 * periods[:, None])
    ill = jnp.where(np.arange(2) == 0, sigmoid(illness + 0.03 * periods[:, None]), 0.8)
    health = jnp.stack([(1 - dies) * (1 - ill), (1 - dies) * ill, dies], -1)

    def step_back(later, now):
        period, chances, counts = now
        future = DISCOUNT * later @ chances[:, :2].T  # the dead are worth 0
        toil = age * period - reentry * out
        one_more_year = jnp.concatenate([future[1:, :1], future[-1:, :1]])
        rows = jnp.broadcast_arrays(
            toil + 1.5 * money + full + sick_full * sick + one_more_year,
            toil + 0.9 * money + part + future[:, :1],
            (period >= 20) * (0.3 + 0.03 * years) * money + future[:, 1:],
        )
        choice_values = jnp.stack(rows)
        value = logsumexp(choice_values, 0)
        return value + np.euler_gamma, (counts * (value - choice_values)).sum()

    last = jnp.zeros((MOST_YEARS + 1, 2, 2))
    _, terms = jax.lax.scan(step_back, last, (periods, health, chosen), reverse=True)
    return terms.sum() - (moved * jnp.log(health)).sum()


def by_jax(frame):
    names = ("period", "choice", "years", "out", "health")
    period, choice, years, out, health = (frame[name].to_numpy(int) for name in names)
    following = np.where(frame["ended"].to_numpy(float) == 1, 2, np.roll(health, -1))
    moves_on = period < HORIZON - 1
    chosen = tally((HORIZON, 3, MOST_YEARS + 1, 2, 2), period, choice, years, out, health)
    moved = tally((HORIZON, 2, 3), period[moves_on], health[moves_on], following[moves_on])
    return maximum_likelihood(loss, START, chosen, moved)

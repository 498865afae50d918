"""Participation with a wage equation and two latent types.

The script works record by record. It does not reduce the wages to sufficient statistics.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from torch.distributions import LogNormal

import torchddc as ddc
from experiments.jax_scripts.shared import by_agent, estimates_of, maximum_likelihood

AGENTS = 5000
HORIZON = 40
DISCOUNT = 0.9


def mean_log_wage(p, x):
    return p["base"] + p["slope"] * x["exp"]


MODEL = ddc.Model(
    parameters={"base": 1.0, "slope": 0.03, "money": 1.0, "home": 1.8, "entry": 0.8, "sd": 0.4},
    choices=["home", "work"],
    states=ddc.States(
        initial={"exp": 0, "worked": 0},
        move=lambda x, choice: {"exp": x["exp"] + (choice == "work"), "worked": choice == "work"},
    ),
    utility=lambda p, x: {
        "home": p["home"],
        "work": p["money"] * mean_log_wage(p, x) + p["entry"] * (x["worked"] - 1),
    },
    outcomes={"wage": lambda p, x: {"work": LogNormal(mean_log_wage(p, x), p["sd"])}},
    types=ddc.Types({"base": (0.6, 1.4)}),
    discount=DISCOUNT,
    horizon=HORIZON,
)
START = 0.8 * MODEL.defaults.numpy()


def simulate(agents):
    return ddc.simulate(MODEL, MODEL.defaults, agents=agents).to_frame()


def by_torchddc(frame):
    panel = ddc.Panel.from_frame(frame, state=["exp", "worked"], outcomes=["wage"])
    return estimates_of(ddc.estimate(MODEL, panel, start=START))


def loss(theta, cell, experience, works, log_wage):
    """The records are [agents, periods]. ``cell`` numbers their period, state and choice."""
    p = dict(zip(MODEL.names, theta, strict=True))
    base = jnp.array([p["base[0]"], p["base[1]"]])[:, None, None]
    pay = p["money"] * (base + p["slope"] * np.arange(HORIZON)[:, None])
    flow = pay - p["entry"] * np.array([1, 0])

    def step_back(later, _):  # values are [type, experience, worked]
        home = p["home"] + DISCOUNT * later[:, :, :1]
        work = flow + DISCOUNT * jnp.concatenate([later[:, 1:, 1:], later[:, -1:, 1:]], 1)
        value = jnp.logaddexp(home, work)
        return value, jnp.stack([home - value, work - value], -1)

    last = jnp.zeros((2, HORIZON, 2))
    _, log_ccp = jax.lax.scan(step_back, last, length=HORIZON, reverse=True)
    choices = jnp.moveaxis(log_ccp, 1, -1).reshape(-1, 2)[cell].sum(1).T
    z = (log_wage - base - p["slope"] * experience) / p["sd"]
    wages = (works * (-0.5 * z**2 - jnp.log(p["sd"] * np.sqrt(2 * np.pi)) - log_wage)).sum(-1)
    shares = log_softmax(jnp.array([0, p["type[1]:constant"]]))[:, None]
    return -logsumexp(choices + wages + shares, 0).sum()


def by_jax(frame):
    names = ("period", "exp", "worked")
    period, experience, worked = (by_agent(frame[name], HORIZON) for name in names)
    works = by_agent(frame["choice"] == 1, HORIZON)
    log_wage = np.nan_to_num(np.log(by_agent(frame["wage"], HORIZON, float)))
    cell = np.ravel_multi_index((period, experience, worked, works), (HORIZON, HORIZON, 2, 2))
    records = (cell, experience.astype(float), works.astype(float), log_wage)
    return maximum_likelihood(loss, START, *records)

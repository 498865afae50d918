"""Labour supply with a covariate, two types, wages and hidden offers.

An offer's chance depends on last period's choice alone, so the script sums over it record by
record, with no filter.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.nn import log_softmax, logsumexp, sigmoid, softplus
from torch.distributions import LogNormal

import torchddc as ddc
from experiments.jax_scripts.shared import by_agent, estimates_of, maximum_likelihood

AGENTS = 1000
HORIZON = 8
DISCOUNT = 0.9
SCHOOLING = np.linspace(-2, 2, 5)


def mean_log_wage(p, x):
    return p["base"] + p["school"] * x["s"] + p["slope"] * x["exp"]


def next_offer(p, x, choice):
    chance = torch.sigmoid(p["arrival"] + 0.3 * x["s"] + p["kept"] * (choice == "work"))
    return [1 - chance, chance]


MODEL = ddc.Model(
    parameters={"base": 1.0, "school": 0.2, "slope": 0.05, "sd": 0.3, "home": 1.5}
    | {"arrival": 0.0, "kept": 1.5},
    choices=["home", "work"],
    states=ddc.States(
        initial={"exp": 0, "offer": [0, 1]},
        move=lambda x, choice: {"exp": x["exp"] + (choice == "work")},
        markov={"offer": ddc.Markov([0, 1], next_offer)},
        covariates={"s": SCHOOLING},
    ),
    available=lambda x: {"work": x["offer"] == 1},
    utility=lambda p, x: {"home": p["home"], "work": mean_log_wage(p, x)},
    outcomes={"wage": lambda p, x: {"work": LogNormal(mean_log_wage(p, x), p["sd"])}},
    types=ddc.Types({"base": (0.5, 1.5)}),
    discount=DISCOUNT,
    horizon=HORIZON,
)
START = 0.8 * MODEL.defaults.numpy()


def simulate(agents):
    frame = ddc.simulate(MODEL, MODEL.defaults, agents=agents).to_frame()
    return frame.assign(offer=frame["offer"].where(frame["choice"] == 1))


def by_torchddc(frame):
    state = ["exp", "offer", "s"]
    panel = ddc.Panel.from_frame(frame, state=state, outcomes=["wage"], unobserved=["offer"])
    return estimates_of(ddc.estimate(MODEL, panel, start=START))


def loss(theta, level, experience, works, log_wage):
    """The records are [agents, periods]. ``level`` is the place among ``SCHOOLING``."""
    p = dict(zip(MODEL.names, theta, strict=True))
    periods = np.arange(HORIZON)
    base = jnp.array([p["base[0]"], p["base[1]"]])[:, None, None]
    pay = base + p["school"] * SCHOOLING[:, None] + p["slope"] * periods  # [type, level, exp]
    arrives = sigmoid(p["arrival"] + 0.3 * SCHOOLING[:, None] + p["kept"] * np.arange(2))

    def step_back(later, _):
        without_offer, option = later  # the value with no offer, and what an offer adds
        stay = p["home"] + DISCOUNT * (without_offer + arrives[:, :1] * option)
        after_work = without_offer + arrives[:, 1:] * option
        one_more_year = jnp.concatenate([after_work[..., 1:], after_work[..., -1:]], -1)
        lead = pay + DISCOUNT * one_more_year - stay
        return (stay, softplus(lead)), sigmoid(lead)

    _, accepts = jax.lax.scan(step_back, (0 * pay, 0 * pay), length=HORIZON, reverse=True)
    offered = arrives[level, jnp.roll(works, 1, 1)].at[:, 0].set(0.5)
    chance = offered * jnp.moveaxis(accepts, 1, 0)[:, periods, level, experience]
    mean = base + p["school"] * jnp.asarray(SCHOOLING)[level] + p["slope"] * experience
    z = (log_wage - mean) / p["sd"]
    wages = works * (-0.5 * z**2 - jnp.log(p["sd"] * np.sqrt(2 * np.pi)) - log_wage)
    by_type = (jnp.log(jnp.where(works, chance, 1 - chance)) + wages).sum(-1)
    shares = log_softmax(jnp.array([0, p["type[1]:constant"]]))[:, None]
    return -logsumexp(by_type + shares, 0).sum()


def by_jax(frame):
    level = np.searchsorted(SCHOOLING, by_agent(frame["s"], HORIZON, float) - 1e-9)
    experience = by_agent(frame["exp"], HORIZON)
    works = by_agent(frame["choice"] == 1, HORIZON)
    log_wage = np.nan_to_num(np.log(by_agent(frame["wage"], HORIZON, float)))
    return maximum_likelihood(loss, START, level, experience, works, log_wage)

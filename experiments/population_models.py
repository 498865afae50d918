"""Published kinds of model in which people differ, or the data hide something.

``population_plain`` has their likelihoods in NumPy.
"""

import numpy as np
import pandas as pd
import torch
from torch.distributions import LogNormal

import torchddc as ddc


def wear(states):
    """A machine's wear rises by 0, 1 or 2, from 0 if it is replaced."""
    rise = sum(
        chance * np.eye(states)[np.minimum(np.arange(states) + step, states - 1)]
        for step, chance in enumerate([0.3, 0.5, 0.2])
    )
    return ddc.Markov(range(states), np.stack([rise, rise[[0] * states]]))


def machine(states=20, initial=None, markov=None, covariates=None, **options):
    """What the next five models have in common."""
    return ddc.Model(
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"x": 0} | (initial or {}),
            markov={"x": wear(states)} | (markov or {}),
            covariates=covariates,
        ),
        **{
            "parameters": {"wear": 0.25, "cost": 4.0},
            "utility": lambda p, x: {"keep": -p["wear"] * x["x"], "replace": -p["cost"]},
            "discount": 0.9,
        }
        | options,
    )


def covariates(people=2000, states=30, horizon=None):
    """Each person has three real covariates, and so a programme of their own."""
    values = np.random.default_rng(0).normal(size=(people, 3))
    return machine(
        states,
        covariates=pd.DataFrame(values, columns=["income", "distance", "score"]),
        parameters={"wear": 0.15, "cost": 3.0, "income": 0.5, "distance": -0.4, "score": 0.03},
        utility=lambda p, x: {
            "keep": -(p["wear"] + p["score"] * x["score"]) * x["x"],
            "replace": -p["cost"] - p["income"] * x["income"] - p["distance"] * x["distance"],
        },
        discount=0.95,
        horizon=horizon,
    )


def random_cost(states=20):
    """The cost of replacing is normal across people."""
    return machine(states, types=ddc.RandomCoefficients({"cost": 1.0}))


def latent_regime(states=12):
    """A machine is good or bad for a while, and the data do not say which."""

    def regime(p, x, choice):
        bad = torch.where(x["bad"] == 1, p["stays_bad"], -p["stays_good"]).sigmoid()
        return [1 - bad, bad]

    return machine(
        states,
        initial={"bad": [0, 1]},
        markov={"bad": ddc.Markov([0, 1], regime)},
        parameters={"wear": 0.25, "cost": 4.0, "bad": 3.5, "stays_good": 2.0, "stays_bad": 1.5},
        utility=lambda p, x: {
            "keep": -p["wear"] * x["x"] - p["bad"] * x["bad"],
            "replace": -p["cost"],
        },
    )


def missing_state(states=12):
    """The wear is not always recorded."""
    return machine(states)


PACKS = {"none": 0, "small": 2, "large": 5}


def hidden_stock(states=10):
    """After Hendel and Nevo (2006): a household's stock is never seen, and its use is random."""

    def stock(p, x, choice):
        after = (x["stock"].unsqueeze(1) + PACKS[choice] - torch.arange(3)).clamp(0, states - 1)
        use = torch.tensor([0.3, 0.5, 0.2], dtype=torch.float64)
        return use @ (after.unsqueeze(2) == torch.arange(states)).double()

    return ddc.Model(
        parameters={"price": 1.5, "out": 2.5, "storage": 0.15, "trip": 2.0},
        choices=list(PACKS),
        states=ddc.States(
            initial={"stock": 0, "price": 1.0},
            markov={
                "stock": ddc.Markov(range(states), stock),
                "price": ddc.Markov([0.6, 1.0], [[0.3, 0.7], [0.2, 0.8]]),
            },
        ),
        initial="stationary",
        utility=lambda p, x: {
            choice: -p["price"] * size**0.8 * x["price"]
            - p["out"] * (x["stock"] + size == 0)
            - p["storage"] * x["stock"]
            - p["trip"] * (size > 0)
            for choice, size in PACKS.items()
        },
        discount=0.95,
    )


def wage_equation(horizon=25):
    """After Eckstein and Wolpin (1989): the mean log wage enters utility, and differs by type."""

    def log_wage(p, x):
        return p["base"] + p["slope"] * x["experience"]

    return ddc.Model(
        parameters={"base": 1.0, "slope": 0.05, "money": 1.0, "home": 1.8, "entry": 0.8, "sd": 0.4},
        choices=["home", "work"],
        states=ddc.States(
            initial={"experience": 0, "worked": 0},
            move=lambda x, a: {
                "experience": x["experience"] + (a == "work"),
                "worked": a == "work",
            },
        ),
        utility=lambda p, x: {
            "home": p["home"],
            "work": p["money"] * log_wage(p, x) - p["entry"] * (1 - x["worked"]),
        },
        outcomes={"wage": lambda p, x: {"work": LogNormal(log_wage(p, x), p["sd"])}},
        types=ddc.Types({"base": (0.6, 1.4)}),
        discount=0.9,
        horizon=horizon,
    )


def market_shares(markets=10, horizon=8):
    """Two types adopt a durable as its price falls, so those who remain are selected."""
    random = np.random.default_rng(0)
    first, fall = random.uniform(2, 5, markets), random.uniform(0.02, 0.2, markets)
    return ddc.Model(
        parameters={"value": 2.0, "price": 1.0},
        choices=["wait", "adopt"],
        states=ddc.States(
            initial={"owns": 0},
            move=lambda x, choice: {"owns": choice == "adopt"},
            covariates={"market": range(markets), "first": first, "fall": fall},
        ),
        ended=lambda x: x["owns"] == 1,
        utility=lambda p, x: {
            "adopt": p["value"] - p["price"] * x["first"] * (-x["fall"] * x["period"]).exp()
        },
        types=ddc.Types({"price": (0.3, 1.4)}),
        discount=0.6,
        horizon=horizon,
    )


def labour_supply(horizon=8, people=500):
    """Covariates, types, random job offers and wages at once. Its records may be missing."""

    def log_wage(p, x):
        return p["base"] + p["schooling"] * x["schooling"] + p["slope"] * x["experience"]

    def offer(p, x, choice):
        arrives = (p["arrival"] + p["kept"] * (choice == "work") + 0.3 * x["schooling"]).sigmoid()
        return [1 - arrives, arrives]

    return ddc.Model(
        parameters={"base": 1.0, "schooling": 0.2, "slope": 0.1, "sd": 0.3, "home": 1.5}
        | {"arrival": 0.0, "kept": 1.5},
        choices=["home", "work"],
        states=ddc.States(
            initial={"experience": 0, "offer": [0, 1]},
            move=lambda x, choice: {"experience": x["experience"] + (choice == "work")},
            markov={"offer": ddc.Markov([0, 1], offer)},
            covariates={"schooling": np.random.default_rng(0).normal(size=people).round(1)},
        ),
        available=lambda x: {"work": x["offer"] == 1},
        utility=lambda p, x: {"home": p["home"], "work": log_wage(p, x)},
        outcomes={"wage": lambda p, x: {"work": LogNormal(log_wage(p, x), p["sd"])}},
        types=ddc.Types({"base": (0.5, 1.5)}),
        discount=0.9,
        horizon=horizon,
    )


def _third(panel):
    return (panel.agent + panel.period) % 3 == 2


# What the data show of each model's simulated panel.
OBSERVED = {
    "latent_regime": lambda panel: panel.hide("bad"),
    "missing_state": lambda panel: panel.hide("x", where=_third(panel)),
    "hidden_stock": lambda panel: panel.hide("stock"),
    "labour_supply": lambda panel: panel.hide("offer", where=panel.choice == 0).hide(
        where=_third(panel) & (panel.period > 0)
    ),
}

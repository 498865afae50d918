"""The grid of small designs on which every property in this folder is held.

To add a feature, give it a level in one of the tables below, or an axis in ``AXES`` and a field in
``Design``. If some combinations cannot work, say which in ``grid.REFUSALS``.
Only public names are used. Every model has six states (three levels of wear by two prices) and
three choices, or with probit shocks the first two of them.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.distributions import Normal

import torchddc as ddc
from tests import own
from tests.invariance.views import (
    AGENTS,
    AVAILABLE,
    CHOICES,
    EMAX_DRAWS,
    FEATURES,
    HORIZON,
    INITIAL,
    MOOD,
    MOVES,
    NOISE,
    OFFSET,
    ORIGIN,
    PERIODS,
    PLAIN,
    PRICE,
    RECORD_DRAWS,
    TERMINAL,
    WEAR,
    WEAR_AFTER,
)


class Own(ddc.transitions.Operator):
    def __init__(self, matrix):
        self.matrix, (self.choices, self.states, _) = matrix, matrix.shape

    def expect(self, values):
        return torch.einsum("ast,...t->...sa", self.matrix, values)

    def draw(self, state, choice, uniform):
        return (self.matrix[choice, state].cumsum(-1)[..., :-1] < uniform[..., None]).sum(-1)

    def to(self, device):
        return Own(self.matrix.to(device))


def dense(view, noise=NOISE):
    return view.chain(MOVES + 0.2 * noise)


def sparse(view):
    weight = view.chain(MOVES / 0.8)
    index = weight.detach().topk(2).indices
    return ddc.transitions.Sparse(index, weight.gather(-1, index))


def increments(view):
    steps = torch.tensor([[0.3, 0.5, 0.2], [0.2, -0.1, -0.1]], dtype=torch.float64)
    return ddc.transitions.Increments(
        steps[0] + view.tilt[1] * steps[1], ORIGIN[list(view.choices)]
    )


def kronecker(view):
    factors = [view.chain(WEAR), view.chain(PRICE)]
    return ddc.transitions.Kronecker(factors[::-1] if view.reverse_states else factors)


def by_period(view):
    return ddc.transitions.ByPeriod([dense(view, np.roll(NOISE, t, -1)) for t in range(HORIZON)])


def function(view):
    ends = dense(view), view.chain(NOISE)
    return lambda p: torch.lerp(*(end.to(p["mix"].device) for end in ends), p["mix"].sigmoid())


def named(view):
    """Wear follows a law of motion, and the price a Markov chain. Some states come only later."""
    after = torch.tensor(WEAR_AFTER)

    def move(x, choice):
        return {"wear": after.to(x["wear"].device)[list(CHOICES).index(choice), x["wear"].long()]}

    step = -1 if view.reverse_states else 1
    initial = {"wear": [0, 0, 2][::step], "price": [0, 1, 0][::step]}
    return ddc.States(
        initial=dict(list(initial.items())[::step]),
        move=move,
        markov={"price": ddc.Markov([0, 1][::step], view.chain(PRICE))},
    )


def renewing(view):
    """After keeping, the next state has one distribution."""
    moves = MOVES + 0.2 * NOISE
    return view.chain(np.concatenate([NOISE[:1, :1].repeat(6, 1), moves[1:]]))


def chances(view):
    """The price's chances depend on the wear and on a parameter."""
    states, chain = named(view), view.chain(PRICE)
    values = states.markov["price"].values

    def price(p, x, choice):
        table = chain.to(x["price"].device)[list(CHOICES[list(view.choices)]).index(choice)]
        row = table[(x["price"] != int(values[0])).long()]
        return torch.lerp(row, (row < 0.5).double(), (p["mix"] + x["wear"]).sigmoid().unsqueeze(1))

    return dataclasses.replace(states, markov={"price": ddc.Markov(values, price)})


def with_variable(states, name, chain):
    initial, markov = {**states.initial, name: 0}, {**states.markov, name: chain}
    return dataclasses.replace(states, initial=initial, markov=markov)


def real(view):
    return with_variable(chances(view), "mood", ddc.AR1(persistence=0.5, sd=0.5, points=5))


def with_covariates(view):
    return dataclasses.replace(named(view), covariates={"mood": [-0.9, 0.3, 0.3, 1.2]})


NAMED, PARAMETRIC = ("named", "chances", "real", "covariates"), ("function", "chances", "real")
OPERATORS = {
    "dense": dense,
    "sparse": sparse,
    "rising": increments,
    "kronecker": kronecker,
    "by_period": by_period,
    "own": lambda view: Own(dense(view)),
    "function": function,
    "named": named,
    "renewing": renewing,
    "chances": chances,
    "real": real,
    "covariates": with_covariates,
}


def normal(view, wages=False):
    """Own draws, whose columns follow the choices: the library's would be dealt out by position."""
    order = list(view.choices)
    options = {
        "shocks": ddc.Normal(
            sd={"keep": 1.0, "mend": 1.5, "sell": "sd" if wages else 0.8},
            draws=EMAX_DRAWS[..., order],
            likelihood_draws=RECORD_DRAWS[:, order],
            smoothing=0.3,
        )
    }
    if wages:
        options |= {"parameters": {"pay": -0.5, "sd": 0.5}}
        options |= {"log_wages": lambda p, x=None: {"sell": p["pay"]}}
    return options


# Each level gives arguments of Model. Its parameters are added to the others.
SHOCKS = {
    "logit": lambda view: {},
    "scaled": lambda view: {"shocks": ddc.Logit(1.5)},
    "nested": lambda view: {
        "shocks": ddc.NestedLogit({"part": ["mend", "sell"]}, scales={"part": "lam"}),
        "parameters": {"lam": 0.5},
    },
    "probit": lambda view: {"shocks": ddc.Probit(2.0)},
    "normal": normal,
    "wages": functools.partial(normal, wages=True),
}
TYPES = {
    "alike": lambda view: {},
    "types": lambda view: {
        "types": ddc.Types(
            {"b0": np.array([-2.0, 2.0]) / view.units[0]}, logits={"constant": [0.5]}
        )
    },
    "random": lambda view: {"types": ddc.RandomCoefficients({"b0": 1.5 / view.units[0]}, nodes=7)},
}
DISCOUNTS = {
    "known": lambda view: {"discount": 0.7},
    "free": lambda view: {"discount": "beta", "parameters": {"beta": 0.6}},
    "uneven": lambda view: {"discount": {str(CHOICES[a]): 0.8 - 0.2 * a for a in view.choices}},
}
BIASES = {
    "unbiased": lambda view: {},
    "naive": lambda view: {"present_bias": ddc.PresentBias(0.7)},
    "sophisticated": lambda view: {"present_bias": ddc.PresentBias(0.7, sophisticated=True)},
}
ESTIMATORS = {
    "NFXP": ddc.NFXP,
    "MPEC": ddc.MPEC,
    "CCP": ddc.CCP,
    "NPL": ddc.NPL,
    "NPL2": functools.partial(ddc.NPL, steps=2),
    "forward": functools.partial(ddc.ForwardSimulation, paths=40, periods=12),
    "EM": ddc.EM,
    "FD": ddc.FiniteDependence,
    "own": own.Likelihood,
}
# It has no likelihood, and so a grid of its own.
MATCHING = {
    "moments": lambda transitions: ddc.SimulatedMoments(
        [ddc.moments.Shares("state"), ddc.moments.Transitions()], transitions=transitions
    )
}
WEIGHT_KINDS = {"frequency": "frequency", "sampling": "sampling", "by_record": "sampling"}
AXES = {
    "estimator": list(ESTIMATORS),
    "operator": list(OPERATORS),
    "horizon": ["infinite", "finite"],
    "shocks": list(SHOCKS),
    "types": list(TYPES),
    "discount": list(DISCOUNTS),
    "stage": ["given", "frequencies", "increments", "parameters"],
    "life": ["endless", "mortal"],
    "bias": list(BIASES),
    "seen": ["states", "outcome", "gaps"],
    "weights": ["unweighted", *WEIGHT_KINDS],
    "ccp": ["auto", "logit", "kernel", "frequencies"],
    "records": ["balanced", "ragged", "late"],
    "covariance": ["default", "cluster"],
}
# No level of these axes is ever refused.
FREE = ("ccp", "records", "covariance")
RISKY = [("types", "weights", "stage"), ("horizon", "weights", "stage")]


class Design(NamedTuple):
    estimator: str = "NFXP"
    operator: str = "dense"
    horizon: str = "infinite"
    shocks: str = "logit"
    types: str = "alike"
    discount: str = "known"
    stage: str = "given"
    life: str = "endless"
    bias: str = "unbiased"
    seen: str = "states"
    weights: str = "unweighted"
    ccp: str = "auto"
    records: str = "balanced"
    covariance: str = "default"

    def __str__(self):
        return "-".join(self)

    @property
    def closed_form(self):
        return self.shocks not in ("normal", "wages")

    @property
    def precision(self):
        """How near a search comes to the maximum, in standard errors. Simulated Emax has kinks."""
        return 1e-4 if self.closed_form else 1e-3**0.5

    @property
    def two_step(self):
        """Whether the criterion is a pseudo-likelihood."""
        return self.estimator in ("CCP", "NPL2", "forward", "FD") or self.stage == "parameters"

    def offered(self, view):
        """The view with this design's choices."""
        return view.of_two_choices() if self.shocks == "probit" else view

    def model(self, view=PLAIN):
        view = self.offered(view)
        units = torch.tensor(view.units, dtype=torch.float64)
        features = (FEATURES + view.tilt[0] * FEATURES.roll(1, 0)) * units
        parameters = {"b0": 0.8 / view.units[0], "b1": -0.6 / view.units[1]}
        options = {"choices": CHOICES[list(view.choices)].tolist()}
        options |= {"horizon": HORIZON} if self.horizon == "finite" else {}
        parts = SHOCKS[self.shocks], TYPES[self.types], DISCOUNTS[self.discount], BIASES[self.bias]
        for part in parts:
            options |= part(view)
            parameters |= options.pop("parameters", {})
        parameters |= {"mix": -1.5} if self.operator in PARAMETRIC else {}
        if self.seen == "outcome":
            options["outcomes"] = {
                "grade": lambda p, x: {"keep": Normal(p["b1"] * view.units[1], 2.0)}
            }
        moves = OPERATORS[self.operator](view)
        if self.operator in NAMED:
            if self.life == "mortal":
                moves = with_variable(moves, "dead", ddc.Markov([0, 1], [[0.9, 0.1], [0, 1]]))
                options |= {"ended": lambda x: x["dead"] == 1}
            options |= _by_name(view, features, moves)
        else:
            options |= _by_number(view, features, moves, list(parameters))
            options |= {"terminal": TERMINAL[view.states]} if self.horizon == "finite" else {}
            if self.life == "mortal":
                ended = view.states == 5
                options |= {"ended": ended, "initial": options["initial"] * ~ended / 0.9}
        return ddc.Model(parameters=parameters, **options)

    def panel(self, frame, view=PLAIN, **options):
        frame = frame.assign(w=frame["w"] * view.weight_scale)
        frame["state"] = np.argsort(view.states)[frame["state"]]
        if self.seen == "gaps":
            name = "price" if "price" in frame else "state"
            frame[name], options["unobserved"] = frame[name].mask(frame["period"] == 2), name
        if view.shuffle_agents:
            frame["agent"] = np.random.default_rng(1).permutation(AGENTS)[frame["agent"]]
        if view.shuffle_rows:
            frame = frame.sample(frac=1, random_state=2)
        if self.weights != "unweighted":
            options |= {"weight": "w", "weight_kind": WEIGHT_KINDS[self.weights]}
        return ddc.Panel.from_frame(
            frame,
            state=[name for name in ("wear", "price", "mood", "dead") if name in frame] or "state",
            outcomes=[name for name in ("wage", "ended", "grade") if name in frame],
            **options,
        )

    def estimate(self, model, panel, **options):
        stage = None if self.stage == "given" else self.stage
        full = self.operator in PARAMETRIC and self.estimator == "NFXP" and not stage
        settings = {"likelihood": "full"} if full else {}
        settings |= (
            {} if self.estimator in ("NFXP", "MPEC", "own", "moments") else {"ccp": self.ccp}
        )
        estimator = (ESTIMATORS | MATCHING)[self.estimator](transitions=stage, **settings)
        covariance = None if self.covariance == "default" else self.covariance
        fixed = ["mix"] if self.operator in PARAMETRIC and not (full or stage) else None
        return ddc.estimate(model, panel, estimator, covariance=covariance, fixed=fixed, **options)


def _by_number(view, features, moves, names):
    padded = torch.nn.functional.pad(view.table(features), (0, len(names) - 2))
    return {
        "utility": ddc.Linear(padded, offset=view.table(OFFSET)),
        "transitions": moves,
        "available": view.table(AVAILABLE),
        "initial": INITIAL[view.states],
    }


def _by_name(view, features, states):
    def utility(p, x):
        state = (2 * x["wear"] + x["price"]).long()
        slopes, offset = features.to(state.device)[state], OFFSET.to(state.device)[state]
        table = slopes[..., 0] * p["b0"] + slopes[..., 1] * p["b1"] + offset
        table = table + x.get("mood", 0 * x["wear"]).unsqueeze(-1) * MOOD.to(state.device)
        return {str(CHOICES[a]): table[..., a] for a in view.choices}

    return {
        "utility": utility,
        "states": states,
        "available": lambda x: {"mend": (x["wear"] != 0) | (x["price"] != 1)},
    }


@functools.cache
def sample(design, seed=0):
    """The design's records as a frame, with states by their plain number and choices by name."""
    model, rng = design.model(), np.random.default_rng(seed)
    periods = model.horizon or PERIODS
    panel = ddc.simulate(model, model.defaults, agents=AGENTS, periods=periods, seed=seed)
    frame = panel.to_frame(labels=True)
    frame["choice"] = frame["choice"].astype(str)
    weights = rng.integers(0, 4, AGENTS)
    if design.weights == "sampling":
        weights = weights * rng.uniform(0.5, 1.5, AGENTS)
    frame["w"] = weights[frame["agent"]]
    if design.weights == "by_record":
        frame["w"] = rng.uniform(0.2, 3, len(frame)) * (rng.random(len(frame)) > 0.1)
    if design.operator in NAMED:
        frame["state"] = (2 * frame["wear"] + frame["price"]).astype(int)
    if design.records == "ragged":  # agents who leave early, and gaps
        stays = frame["period"] < rng.integers(2, periods + 4, AGENTS)[frame["agent"]]
        frame = frame[stays & ((rng.random(len(frame)) > 0.05) | (frame["period"] == 0))]
    if design.records == "late":  # some agents are first seen in period 1
        frame = frame[(frame["period"] > 0) | (rng.random(len(frame)) > 0.2)]
    return frame


def expanded(frame):
    """Each agent as often as its weight."""
    copies = range(frame["w"].max())
    return pd.concat(
        [frame[frame["w"] > k].assign(agent=lambda f, k=k: f["agent"] + k * AGENTS) for k in copies]
    )


@functools.cache
def fitted(design):
    """The model, the panel and the fit, which all properties share."""
    model, panel = design.model(), design.panel(sample(design))
    return model, panel, design.estimate(model, panel)

"""Panels of expected counts: every history of a small model, weighted by its probability.

Plain code works out the probabilities. An estimator that is consistent under a pattern of records
returns the true parameters from such a panel, with no sampling error.

A machine has an age of 0 to 2, and is in good condition or not. Its owner keeps or replaces it, and
pays a bill after keeping it. The machine may be sold, which ends it by choice, or break down for
good, which ends it by chance.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logsumexp, softmax

import torchddc as ddc

PERIODS = 4
AGENTS = 1e8
DISCOUNT = 0.8
TRUTH = {"wear": 0.6, "cost": 1.5, "gain": 1.2, "stay": 1.0, "death": -1.8}
COSTS = (0.3, 3.0)  # of two types
LOGITS = {"constant": 0.2, "age": -0.9}  # of the second type
COST_SD = 0.9  # of a random coefficient
NODES = 3
SALE = -1.5  # what selling pays
RICH = 0.5  # what the rich gain from replacing
BROKEN = 2  # the condition of a machine that has broken down
# The age, condition and wealth of the model's people. Wealth counts only in a paired start.
PEOPLE = [(0, 0, 0), (0, 0, 0), (0, 1, 0), (1, 0, 0), (0, 1, 1), (1, 1, 1), (1, 1, 1), (1, 0, 1)]


class Design(NamedTuple):
    """One model, and how its records go missing. ``AXES`` lists the values."""

    missing: str = "nothing"
    ending: str = "never"
    unseen: str = "nothing"
    start: str = "declared"
    horizon: int | None = None

    def __str__(self):
        return "-".join(map(str, self)).replace(" ", "_")

    @property
    def has_types(self):
        return "types" in self.unseen

    @property
    def is_mixture(self):
        return self.has_types or self.unseen == "coefficient"

    @property
    def is_hidden(self):
        return "state" in self.unseen

    @property
    def has_bills(self):
        return self.missing == "outcomes"

    @property
    def choices(self):
        return ["keep", "replace", "sell"] if self.ending == "choice" else ["keep", "replace"]

    @property
    def exists(self):
        if self.start == "stationary":
            return self.horizon is None
        return self.start != "by type" or self.has_types


AXES = {
    "missing": (
        "nothing",
        "late entry",
        "attrition",
        "cut short",
        "shared gap",
        "random gaps",
        "random rows",
        "outcomes",
    ),
    "ending": ("never", "choice", "chance"),
    "unseen": ("nothing", "types", "coefficient", "state", "types and state"),
    "start": ("declared", "paired", "stationary", "by type"),
    "horizon": (None, PERIODS),
}


def next_conditions(design, good, p=TRUTH):
    """The chances of a bad, a good and a broken machine."""
    breaks = expit(p["death"] - 0.7 * good) * (design.ending == "chance")
    well = expit(p["stay"] * (2 * good - 1))
    return [(1 - breaks) * (1 - well), (1 - breaks) * well, breaks]


def model_of(design, chances="function", **more):
    """The model at the truth. Its ``chances`` are a "function", a "matrix" or a "wrong matrix"."""

    def conditions(p, x, choice):
        well = (p["stay"] * (2 * x["good"] - 1)).sigmoid()
        breaks = (p["death"] - 0.7 * x["good"]).sigmoid() if design.ending == "chance" else 0 * well
        return [(1 - breaks) * (1 - well), (1 - breaks) * well, breaks]

    def utility(p, x):
        wealth = RICH * x["rich"] if design.start == "paired" else 0
        payoffs = {
            "keep": p["gain"] * x["good"] - p["wear"] * x["age"],
            "replace": wealth - p["cost"],
            "sell": SALE,
        }
        return {choice: payoffs[choice] for choice in design.choices}

    def move(x, choice):
        age = (x["age"] + 1).clamp(max=2) * (choice == "keep")
        return {"age": age, "sold": design.ending == "choice" and choice == "sell"}

    def bill(p, x):
        return {"keep": torch.distributions.Bernoulli(logits=p["wear"] * x["age"] - 1)}

    parameters = {name: TRUTH[name] for name in ("wear", "cost", "gain")}
    if chances == "function":
        parameters["stay"] = TRUTH["stay"]
        if design.ending == "chance":
            parameters["death"] = TRUTH["death"]
    believed = TRUTH if chances == "matrix" else {"stay": 0.2, "death": -3.0}
    matrix = [*(next_conditions(design, good, believed) for good in (0, 1)), [0, 0, 1]]
    age, good, rich = map(list, zip(*PEOPLE, strict=True))
    types = None
    if design.start == "by type":
        logits = {name: [value] for name, value in LOGITS.items()}
        types = ddc.Types({"cost": COSTS}, logits=logits, covariates=lambda x: {"age": x["age"]})
    elif design.has_types:
        types = ddc.Types({"cost": COSTS}, logits={"constant": [LOGITS["constant"]]})
    elif design.is_mixture:
        types = ddc.RandomCoefficients({"cost": COST_SD}, method="quadrature", nodes=NODES)
    states = ddc.States(
        initial={"age": age, "good": good, "sold": 0},
        move=move,
        markov={
            "good": ddc.Markov([0, 1, BROKEN], conditions if chances == "function" else matrix)
        },
        **({"covariates": {"rich": np.array(rich, float)}} if design.start == "paired" else {}),
    )
    return ddc.Model(
        parameters=parameters,
        choices=design.choices,
        states=states,
        utility=utility,
        ended=None
        if design.ending == "never"
        else lambda x: (x["good"] == BROKEN) | (x["sold"] == 1),
        outcomes={"bill": bill} if design.has_bills else None,
        types=types,
        initial="stationary" if design.start == "stationary" else None,
        discount=DISCOUNT,
        horizon=design.horizon,
        **more,
    )


STATES = list(itertools.product(range(3), range(2)))  # each age and condition


def _moves(design):
    """The chances [A, S, S] of each next state. What they lack of 1 is that of ending."""
    moves = np.zeros((len(design.choices), len(STATES), len(STATES)))
    for state, (age, good) in enumerate(STATES):
        for choice, next_age in enumerate([min(age + 1, 2), 0]):
            for condition in (0, 1):
                following = STATES.index((next_age, condition))
                moves[choice, state, following] = next_conditions(design, good)[condition]
    return moves


def _policy(design, cost, rich):
    """The choice probabilities [PERIODS, A, S], by backward induction."""
    age, good = np.array(STATES).T
    payoffs = [TRUTH["gain"] * good - TRUTH["wear"] * age, RICH * rich - cost, SALE]
    utility = np.array(np.broadcast_arrays(*payoffs))[: len(design.choices)]
    moves = _moves(design)
    value = np.zeros(len(STATES))
    policies = []
    for _ in range(design.horizon or 150):
        choice_values = utility + DISCOUNT * moves @ value
        value = logsumexp(choice_values, 0) + np.euler_gamma
        policies.insert(0, softmax(choice_values, 0))
    return np.array(policies[:PERIODS])


def _costs(design, age):
    """Each cost of replacing, and its probability for a machine that starts at this ``age``."""
    if design.has_types:
        second = expit(LOGITS["constant"] + LOGITS["age"] * age * (design.start == "by type"))
        return zip(COSTS, (1 - second, second), strict=True)
    if design.is_mixture:
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
        return zip(TRUTH["cost"] + COST_SD * nodes, weights / weights.sum(), strict=True)
    return [(TRUTH["cost"], 1.0)]


def _starts(design):
    """By cost and wealth, the share [S] of all agents who start in each state."""
    starts = collections.defaultdict(lambda: np.zeros(len(STATES)))
    for age, good, rich in PEOPLE:
        for cost, share in _costs(design, age):
            wealth = rich if design.start == "paired" else 0
            starts[cost, wealth][STATES.index((age, good))] += share / len(PEOPLE)
    if design.start != "stationary":
        return starts
    for (cost, rich), new in starts.items():
        chain = np.einsum("as,ast->st", _policy(design, cost, rich)[0], _moves(design))
        chain += np.outer(1 - chain.sum(1), new / new.sum())  # new agents replace those who end
        starts[cost, rich] = new @ np.linalg.matrix_power(chain, 500)
    return starts


class Row(NamedTuple):
    """A record. ``ended`` says whether the agent had ended by the next period."""

    period: int
    age: int
    good: int | None
    rich: int
    choice: int
    bill: int | None
    ended: int | None


@functools.cache
def _lives(design):
    """The probability of each complete history, by its rows and the cost of replacing."""
    moves = _moves(design)
    lives = collections.Counter()

    def live(rows, state, chance):
        period = len(rows)
        age, good = STATES[state]
        pays = expit(TRUTH["wear"] * age - 1)
        for choice, chosen in enumerate(policy[period, :, state]):
            bills = {0: 1 - pays, 1: pays} if design.has_bills and choice == 0 else {None: 1.0}
            for bill, billed in bills.items():
                so_far = chance * chosen * billed
                row = Row(period, age, good, rich, choice, bill, 0)
                if period + 1 == PERIODS:
                    lives[(*rows, row), cost] += so_far
                    continue
                if (ends := 1 - moves[choice, state].sum()) > 1e-12:
                    lives[(*rows, row._replace(ended=1)), cost] += so_far * ends
                for following in moves[choice, state].nonzero()[0]:
                    live((*rows, row), following, so_far * moves[choice, state, following])

    for (cost, rich), shares in _starts(design).items():
        policy = _policy(design, cost, rich)
        for state in shares.nonzero()[0]:
            live((), state, shares[state])
    return lives


def lives_of(design):
    """``_lives``, which is the same for all patterns of records with the same outcomes."""
    return _lives(design._replace(missing="outcomes" if design.has_bills else "nothing"))


def _schedules(missing):
    """Each set of periods in which an agent may be observed, with its probability."""
    every = tuple(range(PERIODS))
    if missing == "late entry":
        return {every: 0.4, every[1:]: 0.3, every[2:]: 0.3}
    if missing in ("attrition", "cut short"):
        return {every: 0.5, every[:3]: 0.2, every[:2]: 0.3}
    if missing == "shared gap":
        return {(0, 2, 3): 1.0}
    if missing not in ("random gaps", "random rows"):
        return {every: 1.0}
    first = 1.0 if missing == "random gaps" else 0.75
    kept = [first] + [0.75] * (PERIODS - 1)
    return {
        tuple(np.flatnonzero(seen)): np.prod(np.where(seen, kept, 1 - np.array(kept)))
        for seen in itertools.product([False, True], repeat=PERIODS)
        if seen[0] or first < 1
    }


def _as_recorded(design, row, schedule, asked):
    """With "attrition" only the ends within the schedule are flagged. When lives are "cut short"
    all are, and the flag is empty where it is not known.
    """
    ended = row.ended
    if design.missing == "attrition" and row.period == schedule[-1]:
        ended = 0
    if design.missing == "cut short" and row.period == PERIODS - 1:
        ended = None
    good = None if design.is_hidden else row.good
    return row._replace(good=good, ended=ended, bill=row.bill if row.period in asked else None)


@functools.cache
def recorded_lives(design):
    """The probability of each recorded history, by its rows and then by the cost of replacing."""
    # Some are asked for the bill from period 1 on, and the rest only in the last period.
    surveys = {(1, 2, 3): 0.4, (3,): 0.6} if design.has_bills else {(): 1.0}
    recorded = collections.defaultdict(collections.Counter)
    for schedule, scheduled in _schedules(design.missing).items():
        for asked, surveyed in surveys.items():
            as_recorded = functools.cache(
                functools.partial(_as_recorded, design, schedule=schedule, asked=asked)
            )
            for (rows, cost), chance in lives_of(design).items():
                if seen := tuple(as_recorded(row) for row in rows if row.period in schedule):
                    recorded[seen][cost] += chance * scheduled * surveyed
    return recorded


def panel_of(design, frame, **more):
    """The panel of a ``frame`` with the columns of ``Row``."""
    state = ["age", "sold"]
    if not design.is_hidden:
        state.append("good")
    if design.start == "paired":
        state.append("rich")
    outcomes = []
    if design.has_bills:
        outcomes.append("bill")
    if design.ending != "never":
        outcomes.append("ended")
    unobserved = ["good"] if design.is_hidden else []
    return ddc.Panel.from_frame(
        frame, state=state, outcomes=outcomes, unobserved=unobserved, **more
    )


@functools.cache
def expected_panel(design):
    """One agent for each recorded history, who stands for its expected number."""
    records = [
        (agent, AGENTS * sum(by_cost.values()), *row)
        for agent, (rows, by_cost) in enumerate(recorded_lives(design).items())
        for row in rows
    ]
    frame = pd.DataFrame(np.array(records, float), columns=["agent", "count", *Row._fields])
    frame = frame.astype(dict.fromkeys(["agent", "period", "choice"], int)).assign(sold=0)
    return panel_of(design, frame, weight="count", weight_kind="frequency")

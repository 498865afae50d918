"""Replacement with a normal random cost, on 15 Gauss-Hermite nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softplus

import torchddc as ddc
from experiments.jax_scripts.shared import estimates_of, maximum_likelihood
from gallery.machine import wear

AGENTS = 20_000
PERIODS = 50
STATES = 90
DISCOUNT = 0.9
WEAR = wear(STATES)
KEEP = np.asarray(WEAR.matrix[0])
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)

MODEL = ddc.Model(
    parameters={"wear": 0.05, "cost": 6.0},
    choices=["keep", "replace"],
    states=ddc.States(initial={"x": 0}, markov={"x": WEAR}),
    utility=lambda p, x: {"keep": -p["wear"] * x["x"], "replace": -p["cost"]},
    types=ddc.RandomCoefficients({"cost": 1.0}),
    discount=DISCOUNT,
)
START = 0.7 * np.array([0.05, 6.0, 1.0])


def simulate(agents):
    return ddc.simulate(MODEL, MODEL.defaults, agents=agents, periods=PERIODS).to_frame()


def by_torchddc(frame):
    return estimates_of(ddc.estimate(MODEL, ddc.Panel.from_frame(frame, state=["x"]), start=START))


def loss(theta, counts):
    """``counts`` [agents, choices x states] holds each agent's records."""
    wear_cost, cost, spread = theta
    # The utility of keeping less that of replacing, [nodes, states].
    flow = cost + spread * NODES[:, None] - wear_cost * np.arange(STATES)

    def step(future, _):  # relative value iteration: 120 steps leave under 1e-9
        future = DISCOUNT * softplus(flow + future) @ KEEP.T
        return future - future[:, :1], None

    future, _ = jax.lax.scan(step, jnp.zeros(flow.shape), length=120)
    lead = flow + future
    log_ccp = -softplus(jnp.hstack([-lead, lead]))
    return -logsumexp(counts @ log_ccp.T + np.log(WEIGHTS / WEIGHTS.sum()), 1).sum()


def by_jax(frame):
    agents = len(frame) // PERIODS
    cell = frame["x"].to_numpy(int) + STATES * (frame["choice"] == 1).to_numpy()
    place = np.repeat(np.arange(agents), PERIODS) * 2 * STATES + cell
    counts = np.bincount(place, minlength=agents * 2 * STATES).reshape(agents, -1).astype(float)
    estimate, std_error = maximum_likelihood(loss, START, counts)
    estimate[2] = abs(estimate[2])  # the sign of the spread means nothing
    return estimate, std_error

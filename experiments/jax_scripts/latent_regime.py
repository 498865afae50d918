"""The gallery's machine whose regime, good or bad, is hidden."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid, softplus

import torchddc as ddc
from experiments.jax_scripts.shared import by_agent, estimates_of, maximum_likelihood
from gallery.latent_regime import latent_regime
from gallery.machine import wear

AGENTS = 2000
PERIODS = 50
STATES = 12
DISCOUNT = 0.9
KEEP = np.asarray(wear(STATES).matrix[0])
MODEL = latent_regime(STATES)
START = 0.8 * MODEL.defaults.numpy()


def simulate(agents):
    panel = ddc.simulate(MODEL, MODEL.defaults, agents=agents, periods=PERIODS)
    return panel.to_frame().assign(bad=np.nan)


def by_torchddc(frame):
    panel = ddc.Panel.from_frame(frame, state=["x", "bad"], unobserved=["bad"])
    return estimates_of(ddc.estimate(MODEL, panel, start=START))


def loss(theta, cell):
    """``cell`` [periods, agents] numbers each record's choice and wear."""
    wear_cost, cost, bad_cost, stays_good, stays_bad = theta
    next_is_bad = sigmoid(jnp.array([-stays_good, stays_bad]))
    chain = jnp.stack([1 - next_is_bad, next_is_bad], 1)
    # The utility of keeping less that of replacing, [regime, wear].
    flow = cost - wear_cost * np.arange(STATES) - bad_cost * np.arange(2)[:, None]

    def step(future, _):  # relative value iteration: 40 steps leave under 1e-9
        future = DISCOUNT * chain @ softplus(flow + future) @ KEEP.T
        return future - future[:, :1], None

    future, _ = jax.lax.scan(step, jnp.zeros(flow.shape), length=40)
    lead = flow + future
    ccp = sigmoid(jnp.hstack([lead, -lead]))

    def step_on(joint, cell):  # 50 periods cannot underflow, so nothing is rescaled
        good = joint[0] * ccp[0, cell]
        bad = joint[1] * ccp[1, cell]
        next_bad = good * next_is_bad[0] + bad * next_is_bad[1]
        return (good + bad - next_bad, next_bad), None

    half = jnp.full(cell.shape[1], 0.5)
    (good, bad), _ = jax.lax.scan(step_on, (half, half), cell)
    return -jnp.log(good + bad).sum()


def by_jax(frame):
    cell = by_agent(frame["x"], PERIODS) + STATES * by_agent(frame["choice"] == 1, PERIODS)
    return maximum_likelihood(loss, START, np.ascontiguousarray(cell.T))

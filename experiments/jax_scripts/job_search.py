"""The gallery's job search, by full likelihood.

The values of waiting and of searching do not depend on the offer, nor that of working on the
duration. The script uses this, and counts the records by what each term depends on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, log_softmax, sigmoid, softmax

import torchddc as ddc
from experiments.jax_scripts.shared import estimates_of, maximum_likelihood, tally
from gallery.job_search import job_search

AGENTS = 5000
HORIZON = 30
DURATIONS = 12
RANKS = 5
DISCOUNT = 0.95
MODEL = job_search(HORIZON)
START = 0.8 * MODEL.defaults.numpy()
STATE = ["experience", "duration", "offer"]


def simulate(agents):
    return ddc.simulate(MODEL, MODEL.defaults, agents=agents).to_frame()


def by_torchddc(frame):
    panel = ddc.Panel.from_frame(frame, state=STATE)
    return estimates_of(ddc.estimate(MODEL, panel, ddc.NFXP(likelihood="full"), start=START))


def loss(theta, chosen, arrivals, ranks, layoffs):
    """All data are counts. ``chosen`` holds, for each period: the records [experience, duration,
    offer]; those who wait or search [2, experience, duration]; and those who work [experience,
    rank]. The moves are ``arrivals`` [searches, duration, has an offer], the ``ranks`` of new
    offers, and ``layoffs`` [experience, keeps the job].
    """
    p = dict(zip(MODEL.names, theta, strict=True))
    experience = np.arange(HORIZON)[:, None]
    searches = np.arange(2)[:, None]
    arrival = p["arrival"] + p["arrival_duration"] * np.arange(DURATIONS)
    arrival = arrival + p["arrival_search"] * searches
    layoff = p["layoff"] + p["layoff_experience"] * experience
    tilt = p["tilt"] * np.arange(RANKS)
    benefit = (p["benefit"] - p["cost"] * searches)[:, None]
    wage = p["wage"] * 0.3 * (2 + np.arange(RANKS)) * (1 + 0.02 * experience)
    arrives = sigmoid(arrival)[:, None]
    laid_off = sigmoid(layoff)
    shares = softmax(tilt)

    def step_back(later, counts):  # values are [experience, duration, offer]
        records, idlers, workers = counts
        longer = jnp.concatenate([later[:, 1:], later[:, -1:]], 1)
        gain = longer[..., 1:] @ shares - longer[..., 0]
        idle = benefit + DISCOUNT * (longer[..., 0] + arrives * gain)
        senior = jnp.concatenate([later[1:, 0], later[-1:, 0]])
        work = wage + DISCOUNT * (laid_off * senior[:, :1] + (1 - laid_off) * senior[:, 1:])
        no_offer = jnp.logaddexp(idle[0], idle[1])[..., None]
        value = jnp.concatenate([no_offer, jnp.logaddexp(no_offer, work[:, None])], -1)
        return value, (records * value).sum() - (idlers * idle).sum() - (workers * work).sum()

    last = jnp.zeros((HORIZON, DURATIONS, 1 + RANKS))
    _, terms = jax.lax.scan(step_back, last, chosen, reverse=True)
    moves = (arrivals * log_sigmoid(arrival[..., None] * np.array([-1, 1]))).sum()
    moves += (layoffs * log_sigmoid(layoff * np.array([1, -1]))).sum()
    return terms.sum() - moves - ranks @ log_softmax(tilt)


def by_jax(frame):
    names = ("period", "choice", *STATE)
    period, choice, experience, duration, offer = (frame[name].to_numpy(int) for name in names)
    shape = (HORIZON, 3, HORIZON, DURATIONS, 1 + RANKS)
    counts = tally(shape, period, choice, experience, duration, offer)
    chosen = (counts.sum(1), counts[:, :2].sum(-1), counts[:, 2, :, :, 1:].sum(2))
    moves_on = period < HORIZON - 1
    moves = (choice, experience, duration, np.roll(offer, -1))
    moved = tally(shape[1:], *(column[moves_on] for column in moves))
    has_offer = np.stack([moved[..., 0], moved[..., 1:].sum(-1)], -1)
    ranks = moved[:2, :, :, 1:].sum((0, 1, 2))
    return maximum_likelihood(loss, START, chosen, has_offer[:2].sum(1), ranks, has_offer[2].sum(1))

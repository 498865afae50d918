"""The log-likelihoods of ``applied_models`` in plain NumPy, for a dictionary of parameters and a
data frame. They share no code with the library.
"""

import numpy as np
from scipy.special import expit, log_softmax, logsumexp, softmax
from scipy.stats import norm


def _next(frame, column):
    return frame.groupby("agent")[column].shift(-1).to_numpy()


def _codes(frame, choices):
    return frame["choice"].map({name: a for a, name in enumerate(choices)}).to_numpy(int)


def job_search(p, frame, horizon=30):
    """Choices and offers."""
    e, d, o = np.meshgrid(np.arange(horizon + 1), np.arange(12), np.arange(6), indexing="ij")
    arrives = [
        expit(p["arrival"] + p["arrival_duration"] * d + s * p["arrival_search"]) for s in (0, 1)
    ]
    offers, same = np.append(0, softmax(p["tilt"] * np.arange(5))), np.eye(6)
    chances = [(1 - own[..., None]) * same[0] + own[..., None] * offers for own in arrives]
    layoff = expit(p["layoff"] + p["layoff_experience"] * e)[..., None]
    chances = np.stack([*chances, layoff * same[0] + (1 - layoff) * same[o]])
    wage = np.where(o > 0, p["wage"] * 0.3 * (1 + o) * (1 + 0.02 * e), -np.inf)
    u = np.stack([p["benefit"] + 0.0 * e, p["benefit"] - p["cost"] + 0.0 * e, wage])
    value, logs = np.zeros(e.shape), []
    for _ in range(horizon):
        idle, working = value[e, np.minimum(d + 1, 11)], value[np.minimum(e + 1, horizon), 0]
        v = u + 0.95 * (chances * np.stack([idle, idle, working])).sum(-1)
        value, logs = logsumexp(v, 0), [log_softmax(v, 0), *logs]
    at = (_codes(frame, ["wait", "search", "work"]),)
    at += tuple(frame[name].to_numpy() for name in ("experience", "duration", "offer"))
    following = _next(frame, "offer")
    seen = ~np.isnan(following)
    moves = chances[(*(own[seen] for own in at), following[seen].astype(int))]
    return np.stack(logs)[(frame["period"].to_numpy(), *at)].sum() + np.log(moves).sum()


def retirement(p, frame, horizon=35):
    """Choices, health and deaths."""
    y, out, h = np.meshgrid(np.arange(15), np.arange(2), np.arange(2), indexing="ij")
    value, logs, health = np.zeros(y.shape), [], []
    for t in reversed(range(horizon)):
        dies = expit(p["death"] + np.arange(2) + 0.08 * t)
        sick = np.array([expit(p["illness"] + 0.05 * t), 0.8])
        health = [np.stack([(1 - dies) * (1 - sick), (1 - dies) * sick, dies], 1), *health]
        ahead, work = 0.95 * value @ health[0][:, :2].T, p["age"] * t - p["reentry"] * out
        full = 1.5 * p["money"] + p["full"] + p["sick_full"] * h + work
        v = [
            full + ahead[np.minimum(y + 1, 14), 0, h],
            0.9 * p["money"] + p["part"] + work + ahead[y, 0, h],
            p["money"] * (t >= 4) * (0.3 + 0.04 * y) + ahead[y, 1, h],
        ]
        value, logs = np.euler_gamma + logsumexp(v, 0), [log_softmax(v, 0), *logs]
    t, years, gone, now = (frame[n].to_numpy() for n in ("period", "years", "out", "health"))
    following = np.where(frame["ended"] == 1, 2, _next(frame, "health"))
    seen = ~np.isnan(following)
    moves = np.stack(health)[t[seen], now[seen], following[seen].astype(int)]
    choice = _codes(frame, ["full", "part", "retire"])
    return np.stack(logs)[t, choice, years, gone, now].sum() + np.log(moves).sum()


def bus_routes(p, frame, miles=201, routes=101, horizon=20):
    """Choices."""
    x, rate = np.linspace(0, 25, miles), np.linspace(0.25, 1.25, routes)[:, None, None]
    gap = x - x[:, None]
    below = np.where(gap >= 0, 1 - np.exp(-rate * (gap + x[1])), 0.0)
    below[..., -1] = 1
    chances, value, total = np.diff(below, prepend=0), np.zeros((routes, miles, 2)), 0.0
    u = p["constant"] + p["miles"] * x[:, None] + p["brand"] * np.arange(2)
    at = frame["route"].to_numpy() - 1, frame["miles"].to_numpy() - 1, frame["brand"].to_numpy()
    keeps, period = frame["choice"].isin([1, "keep"]).to_numpy(), frame["period"].to_numpy()
    for t in reversed(range(horizon)):
        ahead, now = p["beta"] * (chances @ value), period == t
        keep, replace = u + ahead, ahead[:, :1]
        odds = (keep - replace)[tuple(own[now] for own in at)]
        total += (keeps[now] * odds - np.logaddexp(0, odds)).sum()
        value = np.logaddexp(keep, replace)
    return total


def land_use(p, frame, degree=24):
    """Choices and prices. The value is a Chebyshev series, integrated by Gauss-Hermite."""
    basis = np.polynomial.chebyshev
    nodes = 4 * basis.chebpts1(degree + 1)
    draws, weights = np.polynomial.hermite_e.hermegauss(15)
    following = (p["rho"] * nodes[:, None] + p["sd"] * draws).clip(-4, 4)
    fit = np.linalg.inv(basis.chebvander(nodes / 4, degree))
    expect = weights @ basis.chebvander(following / 4, degree) @ fit / weights.sum()
    value, crop = np.zeros((len(nodes), 2)), p["constant"] + p["price"] * nodes[:, None]
    for _ in range(300):
        ahead = 0.9 * expect @ value
        value = np.logaddexp(ahead[:, :1], crop - p["clearing"] * np.array([1, 0]) + ahead[:, 1:])
    price, cleared = frame["price"].to_numpy(), frame["cleared"].to_numpy()
    odds = p["constant"] + p["price"] * price - p["clearing"] * (1 - cleared)
    odds = odds + basis.chebval(price / 4, fit @ (ahead[:, 1] - ahead[:, 0]))
    moves = np.nansum(norm.logpdf(_next(frame, "price"), p["rho"] * price, p["sd"]))
    return ((frame["choice"] == "crop").to_numpy() * odds - np.logaddexp(0, odds)).sum() + moves


def route_choice(p, frame, size=5):
    """Choices. With z = exp V, the Bellman equation is the linear system z = M z + b."""
    east, north = np.divmod(np.arange(size**2), size)
    adjacent = abs(east - east[:, None]) + abs(north - north[:, None]) == 1
    u = p["minutes"] * (1.5 + np.sin(east + 2 * north) / 2) + p["lights"] * (east == north)
    links = adjacent * np.exp(u)
    links[-1] = 0
    z = np.linalg.solve(np.eye(size**2) - links, np.eye(size**2)[-1])
    now = (frame["east"] * size + frame["north"]).to_numpy()
    to = now + np.array([1, size, -1, -size])[_codes(frame, ["north", "east", "south", "west"])]
    return np.log(links[now, to] * z[to] / z[now]).sum()

"""Plain NumPy versions of the mathematics, and small random models, to test against."""

import numpy as np
import torch
from scipy.special import logsumexp, softmax

import torchddc as ddc

EULER = np.euler_gamma


def array(value):
    return value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(array(actual), array(expected), rtol=tolerance, atol=tolerance)


def close_in_units(actual, expected, units, tolerance):
    """Equal within ``tolerance`` times ``units``, such as standard errors. NaN equals nothing."""
    gap = (array(actual) - array(expected)) / array(units)
    assert gap.size and (np.abs(gap) <= tolerance).all(), f"Gaps above {tolerance}:\n{gap}"


def close_relative(actual, expected, tolerance=1e-9):
    """Each entry is equal within a share of its own size, however small."""
    close_in_units(actual, expected, np.abs(array(expected)), tolerance)


def close_covariance(actual, expected, tolerance=1e-9):
    """Covariances [..., K, K] are equal in units of the expected standard errors."""
    errors = np.sqrt(np.diagonal(array(expected), axis1=-2, axis2=-1))
    close_in_units(actual, expected, errors[..., None] * errors[..., None, :], tolerance)


def recovers(fit, truth, errors, within=4):
    """The fit lies ``within`` some ``errors`` of the truth. They must not be the fit's own."""
    assert fit.converged.all()
    close_in_units(fit.params, truth, errors, within)


def information_errors(model, panel, **options):
    """Standard errors from the agents' scores at the defaults, by finite differences."""
    scores = finite_gradient(
        lambda theta: ddc.log_likelihood(model, theta, panel, by_agent=True, **options),
        model.defaults,
    )
    return np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))


def policy_value(u, f, beta, ccp, scale=1.0):
    with np.errstate(divide="ignore", invalid="ignore"):
        flow = np.where(ccp > 0, ccp * (u + scale * (EULER - np.log(ccp))), 0).sum(1)
    return np.linalg.solve(np.eye(len(u)) - beta * np.einsum("sa,ast->st", ccp, f), flow)


def solve(u, f, beta, scale=1.0):
    """Value, choice values and probabilities, by policy iteration."""
    ccp = softmax(u / scale, 1)
    for _ in range(40):
        value = policy_value(u, f, beta, ccp, scale)
        v = u + beta * (f @ value).T
        ccp = softmax(v / scale, 1)
    return value, v, ccp


def backward(u, f, beta, terminal=0.0):
    """The same for utility [T, S, A] and transitions [T, A, S, S]."""
    value, rows = np.zeros(u.shape[1]) + terminal, []
    for t in reversed(range(len(u))):
        v = u[t] + beta * (f[t] @ value).T
        value = EULER + logsumexp(v, 1)
        rows.append((value, v, softmax(v, 1)))
    return [np.array(part) for part in zip(*rows[::-1], strict=True)]


def stationary(f, ccp):
    chain = np.einsum("sa,ast->st", ccp, f)
    system = np.vstack([chain.T - np.eye(len(chain)), np.ones(len(chain))])
    return np.linalg.lstsq(system, np.eye(len(chain) + 1)[-1], rcond=None)[0]


def bus_transitions(states, increments):
    keep = np.zeros((states, states))
    for s in range(states):
        for j, p in enumerate(increments):
            keep[s, min(s + j, states - 1)] += p
    return np.stack([keep, np.tile(keep[0], (states, 1))])


def random_parts(seed, states=6, choices=3, size=2):
    """Features, transitions and parameters."""
    rng = np.random.default_rng(seed)
    f = rng.dirichlet(np.full(states, 0.5), (choices, states))
    return rng.normal(size=(states, choices, size)), f, rng.normal(size=size)


def random_model(seed=0, *, states=6, choices=3, size=2, **options):
    features, f, theta = random_parts(seed, states, choices, size)
    defaults = {f"b{k}": float(value) for k, value in enumerate(theta)}
    given = {"utility": ddc.Linear(features), "transitions": f, "discount": 0.9}
    return ddc.Model(**{"parameters": defaults, **given, **options})


def small_bus(**options):
    defaults = {"states": 30, "increments": (0.3, 0.5, 0.2), "discount": 0.95}
    return ddc.models.bus_engine(
        **defaults | {"replacement_cost": 4.0, "maintenance_cost": 50.0} | options
    )


def finite_gradient(function, point, step=1e-5):
    point = array(point)
    moves = np.diag(step * np.maximum(1, np.abs(point)))
    return np.array(
        [(array(function(point + h)) - array(function(point - h))) / (2 * h.sum()) for h in moves]
    )


def hessian_of(function, point):
    return array(torch.autograd.functional.hessian(function, point.detach().clone()))

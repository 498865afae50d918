"""What the scripts share: JAX in float64, its search, and the reading of results."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

jax.config.update("jax_enable_x64", True)


@functools.cache
def _compiled(loss):
    return jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))


def minimise(loss, start, *data):
    """The minimum [K] of a negative log-likelihood ``loss(theta, *data)``, and its Hessian there.

    L-BFGS searches in units of 1 / sqrt(curvature at the start), so that it is well scaled.
    """
    value_and_slope, hessian = _compiled(loss)
    data = jax.tree.map(jnp.asarray, data)
    start = np.asarray(start, float)
    curvatures, axes = np.linalg.eigh(np.asarray(hessian(start, *data)))
    units = axes / np.sqrt(np.abs(curvatures))

    def scaled(step):
        value, slope = value_and_slope(start + units @ step, *data)
        return float(value), units.T @ np.asarray(slope)

    options = {"gtol": 1e-4, "ftol": 0, "maxcor": 30}
    end = scipy.optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", options=options)
    estimate = start + units @ end.x
    return estimate, np.asarray(hessian(estimate, *data))


def maximum_likelihood(loss, start, *data):
    """The estimates [K] that minimise ``loss``, and their standard errors from its Hessian."""
    estimate, hessian = minimise(loss, start, *data)
    return estimate, np.sqrt(np.diag(np.linalg.inv(hessian)))


def estimates_of(fit):
    """The estimates [K] and standard errors [K] of a torchddc fit, which must have converged."""
    if not bool(fit.converged):
        raise RuntimeError(f"The fit failed:\n{fit}")
    return fit.params.numpy(), fit.std_errors.numpy()


def tally(shape, *columns):
    """How many records have each combination of the ``columns``, as floats of this ``shape``."""
    cell = np.ravel_multi_index(columns, shape)
    return np.bincount(cell, minlength=np.prod(shape)).reshape(shape).astype(float)


def by_agent(column, periods, dtype=int):
    """A ``column`` of a balanced panel, as [agents, periods]."""
    return column.to_numpy(dtype).reshape(-1, periods)

"""Land use under an AR(1) price, in two steps, with standard errors that count the first.

The script has the same grid, but its own quadrature on it (normal densities, rescaled) and linear
interpolation. So the two agree up to the grid's error, and not to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import softmax, softplus

import torchddc as ddc
from experiments.jax_scripts.shared import estimates_of, minimise

AGENTS = 5000
PERIODS = 20
POINTS = 101
DISCOUNT = 0.9
GRID = np.linspace(-3, 3, POINTS)

MODEL = ddc.Model(
    parameters={"constant": -0.2, "price": 1.0, "clearing": 3.0, "rho": 0.85, "sd": 0.3},
    choices=["forest", "crop"],
    states=ddc.States(
        initial={"cleared": 0, "y": [-0.6, 0.0, 0.6]},
        move=lambda x, choice: {"cleared": choice == "crop"},
        markov={"y": ddc.AR1(persistence="rho", sd="sd", points=POINTS, limits=(-3, 3))},
    ),
    utility=lambda p, x: {
        "crop": p["constant"] + p["price"] * x["y"] + p["clearing"] * (x["cleared"] - 1)
    },
    discount=DISCOUNT,
)
START = MODEL.defaults.numpy() * [0.7, 0.7, 0.7, 1, 1]


def simulate(agents):
    return ddc.simulate(MODEL, MODEL.defaults, agents=agents, periods=PERIODS).to_frame()


def by_torchddc(frame):
    panel = ddc.Panel.from_frame(frame, state=["cleared", "y"])
    return estimates_of(ddc.estimate(MODEL, panel, ddc.NFXP(transitions="parameters"), start=START))


def loss(theta, process, y, cleared, crop):
    """``process`` holds the first step's estimates, and the other arrays the records."""
    constant, price, clearing = theta
    rho, sd = process
    chain = softmax(-0.5 * ((GRID - rho * GRID[:, None]) / sd) ** 2, 1)

    def step(gain, _):  # only the gain from a cleared field matters, and it converges quickly
        lead = constant + price * GRID + gain
        return DISCOUNT * chain @ (softplus(lead) - softplus(lead - clearing)), None

    gain, _ = jax.lax.scan(step, jnp.zeros(POINTS), length=80)
    place = (y - GRID[0]) / (GRID[1] - GRID[0])
    below = jnp.clip(place.astype(int), 0, POINTS - 2)
    gain_at_y = gain[below] + (place - below) * jnp.diff(gain)[below]
    lead = constant + price * y + clearing * (cleared - 1) + gain_at_y
    return (softplus(lead) - crop * lead).sum()


cross_derivative = jax.jit(jax.jacfwd(jax.grad(loss), 1))


def by_jax(frame):
    y = frame["y"].to_numpy(float)
    records = (y, frame["cleared"].to_numpy(float), (frame["choice"] == 1).to_numpy(float))
    now = y.reshape(-1, PERIODS)[:, :-1].ravel()
    after = y.reshape(-1, PERIODS)[:, 1:].ravel()
    rho = now @ after / (now @ now)
    sd = np.sqrt(np.mean((after - rho * now) ** 2))
    process = np.array([rho, sd])
    first_variance = np.diag([sd**2 / (now @ now), sd**2 / (2 * len(now))])

    estimate, hessian = minimise(loss, START[:3], process, *records)
    carried = np.linalg.solve(hessian, cross_derivative(estimate, process, *records))
    variance = np.linalg.inv(hessian) + carried @ first_variance @ carried.T
    return np.r_[estimate, process], np.sqrt(np.r_[np.diag(variance), np.diag(first_variance)])

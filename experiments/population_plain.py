"""The log-likelihoods of ``population_models`` in plain NumPy, for a dictionary of parameters and a
data frame with the choices' numbers. They share no code with the library.
"""

import numpy as np
from scipy.special import expit, logsumexp, softmax
from scipy.stats import lognorm, norm


def _wide(frame, column, periods=None):
    table = frame.pivot(index="agent", columns="period", values=column)
    return table.reindex(columns=range(periods or table.shape[1])).to_numpy(float)


def _wear(states):
    rise = np.zeros((states, states))
    for step, chance in enumerate([0.3, 0.5, 0.2]):
        np.add.at(rise, (range(states), np.minimum(np.arange(states) + step, states - 1)), chance)
    return np.stack([rise, rise[[0] * states]])


def _ccp(u, moves, discount, horizon=None):
    """From ``u`` [..., S, A] and ``moves`` [A, S, S]: [..., S, A], or a list of them by period."""
    value, found = np.zeros(u.shape[:-1]), []
    for _ in range(horizon or 2000):
        v = u + discount * np.stack([value @ own.T for own in moves], -1)
        new = np.logaddexp.reduce(v, -1)
        if horizon:
            found.insert(0, softmax(v, -1))
        elif np.ptp(new - value, -1).max() < 1e-12:
            return softmax(v, -1)
        value = new - new[..., :1]
    return found


def _machine(wear, cost, states):
    keep, replace = np.broadcast_arrays(
        -np.multiply.outer(wear, np.arange(states)), -np.asarray(cost)[..., None]
    )
    return np.stack([keep, replace], -1)


def covariates(p, frame, states=30, horizon=None, people=None):
    z = frame.groupby("agent").first()
    cost = p["cost"] + p["income"] * z["income"] + p["distance"] * z["distance"]
    u = _machine((p["wear"] + p["score"] * z["score"]).to_numpy(), cost, states)
    ccp, at = _ccp(u, _wear(states), 0.95, horizon), [frame[n] for n in ("agent", "x", "choice")]
    return np.log(np.stack(ccp)[(frame["period"], *at)] if horizon else ccp[tuple(at)]).sum()


def random_cost(p, frame, states=20):
    """By the trapezoidal rule, on 81 points."""
    z = np.linspace(-7, 7, 81)
    logs = np.log(
        _ccp(_machine(p["wear"], p["cost"] + p["cost:sd"] * z, states), _wear(states), 0.9)
    )
    terms = logs[:, _wide(frame, "x").astype(int), _wide(frame, "choice").astype(int)].sum(2)
    return logsumexp(terms.T + norm.logpdf(z) + np.log(z[1] - z[0]), 1).sum()


def _filter(ccp, moves, first, weights, choice):
    """Each agent's likelihood, given their first record's state. ``weights`` [agents, T, S] is 0 in
    the states that a record rules out. ``ccp`` [T, agents, S, A] and ``moves`` [agents, A, S, S]
    broadcast. A missing choice is summed over.
    """
    agents, periods, states = weights.shape
    ccp = np.broadcast_to(ccp, (periods, agents, states, np.shape(ccp)[-1]))
    belief = first / (first * (weights[:, 0] > 0)).sum(1, keepdims=True)
    for t in range(periods):
        taken = (choice[:, t, None] == np.arange(ccp.shape[-1])) | np.isnan(choice[:, t, None])
        flow = (belief * weights[:, t])[..., None] * ccp[t] * taken[:, None]
        belief = (flow.transpose(0, 2, 1)[:, :, None] @ moves).sum((1, 2))
    return belief.sum(1)


def _agrees(frame, column, values, periods=None):
    seen = _wide(frame, column, periods)[..., None]
    return np.isclose(seen, values) | np.isnan(seen)


def latent_regime(p, frame, states=12):
    good, bad = expit(p["stays_good"]), expit(p["stays_bad"])
    moves = np.stack([np.kron([[good, 1 - good], [1 - bad, bad]], own) for own in _wear(states)])
    regime, x = np.divmod(np.arange(2 * states), states)
    u = np.stack([-p["wear"] * x - p["bad"] * regime, -p["cost"] + 0.0 * x], 1)
    terms = _filter(
        _ccp(u, moves, 0.9), moves, 1.0 * (x == 0), _agrees(frame, "x", x), _wide(frame, "choice")
    )
    return np.log(terms).sum()


def missing_state(p, frame, states=12):
    x, moves = np.arange(states), _wear(states)
    ccp = _ccp(_machine(p["wear"], p["cost"], states), moves, 0.9)
    return np.log(
        _filter(ccp, moves, 1.0 * (x == 0), _agrees(frame, "x", x), _wide(frame, "choice"))
    ).sum()


def hidden_stock(p, frame, states=10):
    sizes, level = np.array([0, 2, 5]), np.arange(states)
    after = [
        sum(
            q * np.eye(states)[(level + size - used).clip(0, states - 1)]
            for used, q in enumerate([0.3, 0.5, 0.2])
        )
        for size in sizes
    ]
    moves = np.stack([np.kron(own, [[0.3, 0.7], [0.2, 0.8]]) for own in after])
    stock, price = level.repeat(2)[:, None], np.tile([0.6, 1.0], states)[:, None]
    u = -p["price"] * sizes**0.8 * price - p["out"] * (stock + sizes == 0)
    ccp = _ccp(u - p["storage"] * stock - p["trip"] * (sizes > 0), moves, 0.95)
    first = np.linalg.matrix_power(np.einsum("sa,ast->st", ccp, moves), 4096)[0]
    return np.log(
        _filter(ccp, moves, first, _agrees(frame, "price", price[:, 0]), _wide(frame, "choice"))
    ).sum()


def _two_types(p, terms):
    shares = softmax([0, p["type[1]:constant"]])
    return np.log(sum(share * terms(p[f"base[{k}]"]) for k, share in enumerate(shares))).sum()


def wage_equation(p, frame, horizon=25):
    years, worked = np.divmod(np.arange(2 * horizon + 2), 2)
    moves = np.eye(len(years))[[2 * years, np.minimum(2 * years + 3, len(years) - 1)]]

    def terms(base):
        mean = base + p["slope"] * years
        u = np.stack([p["home"] + 0 * mean, p["money"] * mean - p["entry"] * (1 - worked)], 1)
        state = (2 * frame["experience"] + frame["worked"]).to_numpy()
        chance = np.stack(_ccp(u, moves, 0.9, horizon))[frame["period"], state, frame["choice"]]
        density = lognorm.pdf(frame["wage"], p["sd"], scale=np.exp(mean[state]))
        return np.exp(np.bincount(frame["agent"], np.log(chance * np.nan_to_num(density, nan=1))))

    return _two_types(p, terms)


def labour_supply(p, frame, horizon=8, people=None):
    years, offer = np.divmod(np.arange(2 * horizon + 2), 2)
    schooling = frame.groupby("agent")["schooling"].first().to_numpy()[:, None]
    arrives = expit(p["arrival"] + p["kept"] * np.arange(2) + 0.3 * schooling)[..., None, None]
    after = np.minimum(years + np.arange(2)[:, None], horizon)[..., None] == years
    moves = after * np.where(offer == 1, arrives, 1 - arrives)
    fits = _agrees(frame, "experience", years, horizon) & _agrees(frame, "offer", offer, horizon)

    def terms(base):
        mean = base + p["schooling"] * schooling + p["slope"] * years
        u, value, ccp = (
            np.stack([p["home"] + 0 * mean, np.where(offer, mean, -np.inf)], 1),
            0 * mean,
            [],
        )
        for _ in range(horizon):
            v = u + 0.9 * (moves @ value[:, None, :, None])[..., 0]
            value, ccp = logsumexp(v, 1), [softmax(v, 1).transpose(0, 2, 1), *ccp]
        wage = _wide(frame, "wage", horizon)[..., None]
        density = np.nan_to_num(lognorm.pdf(wage, p["sd"], scale=np.exp(mean)[:, None]), nan=1)
        weights = np.where(fits, density + 1e-300, 0)
        return _filter(
            np.stack(ccp), moves, 1.0 * (years == 0), weights, _wide(frame, "choice", horizon)
        )

    return _two_types(p, terms)


def adoption_rates(p, first, fall, horizon):
    """The share [markets, T] of those who have waited so far that adopts."""
    price, rates, left = first[:, None] * np.exp(-fall[:, None] * np.arange(horizon)), [], []
    for k, share in enumerate(softmax([0, p["type[1]:constant"]])):
        adopt, value, rate = p["value"] - p[f"price[{k}]"] * price, 0.0, np.zeros_like(price)
        for t in reversed(range(horizon)):
            rate[:, t] = expit(adopt[:, t] - 0.6 * value)
            value = np.euler_gamma + np.logaddexp(adopt[:, t], 0.6 * value)
        rates.append(rate)
        left.append(share * np.cumprod(1 - rate, 1) / (1 - rate))
    return (np.array(rates) * left).sum(0) / np.sum(left, 0)

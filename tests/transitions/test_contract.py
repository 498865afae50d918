"""Every operator, and every solver behind it, against its dense twin."""

import functools

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close
from torchddc.transitions import costs, kronecker, sparse
from torchddc.transitions.operators import batch_shape, to_mover

T = ddc.transitions


class Ring(T.Operator):
    """Stay, or take a step round a ring that succeeds three times in four."""

    states, choices = 9, 2

    def expect(self, values):
        return torch.stack([values, 0.25 * values + 0.75 * values.roll(-1, -1)], -1)

    def draw(self, state, choice, uniform):
        return (state + choice * (uniform >= 0.25)) % 9


def drifting(rng, states=24, renewals=1, returns=0, batch=()):
    """Dense transitions with drift and renewal, in a shuffled order of states."""
    f = np.zeros((*batch, 1 + renewals, states, states))
    for s in range(states):
        targets = np.unique([*np.minimum(s + np.arange(3), states - 1), *range(returns)])
        f[..., 0, s, targets] = rng.dirichlet(np.ones(len(targets)), batch)
    for a in range(1, 1 + renewals):
        f[..., a, :, a : a + 3] = rng.dirichlet(np.ones(3), (*batch, 1))
    order = rng.permutation(states)
    return f[..., order, :][..., order]


def case(name, batch):
    rng = np.random.default_rng(len(name))
    if name == "custom":
        return Ring(), np.stack([np.eye(9), 0.25 * np.eye(9) + 0.75 * np.roll(np.eye(9), 1, 1)])
    if name == "increments":
        p = rng.dirichlet(np.ones(4), batch)
        dense = np.stack([plain.bus_transitions(20, row) for row in p.reshape(-1, 4)])
        return T.Increments(p, [range(20), [0] * 20]), dense.reshape(*batch, 2, 20, 20)
    if name == "sparse":
        index = np.sort(rng.random((2, 15, 15)).argsort(-1)[..., :3])
        weight, dense = rng.dirichlet(np.ones(3), (*batch, 2, 15)), np.zeros((*batch, 2, 15, 15))
        np.put_along_axis(dense, np.broadcast_to(index, weight.shape), weight, -1)
        return T.Sparse(index, weight), dense
    if name == "kronecker":
        a, b, c = (rng.dirichlet(np.ones(s[-1]), s) for s in [(3,), (*batch, 2, 2), (4,)])
        dense = np.einsum("ij,...akl,mn->...aikmjln", a, b, c).reshape(*batch, 2, 24, 24)
        return T.Kronecker([a, b, c]), dense
    options = {
        "dense": None,
        "renewal": (1, 0),
        "renewals": (3, 0),
        "cycles": (1, 2),
        "no renewal": (0, 0),
    }[name]
    f = drifting(rng, 24, *options, batch) if options else rng.dirichlet(np.ones(7), (*batch, 2, 7))
    return f, f


NAMES = [
    "dense",
    "renewal",
    "renewals",
    "cycles",
    "no renewal",
    "sparse",
    "increments",
    "kronecker",
    "custom",
]


@pytest.fixture(params=["dense", "blocked", "sweep", "krylov"])
def solver(request, monkeypatch):
    """Makes one solver look the fastest wherever it applies."""
    for name in ("dense", "blocked", "sweep"):
        monkeypatch.setattr(
            costs, name, functools.partial(lambda *_, t: t, t=2e3 if name == request.param else 1e9)
        )
    monkeypatch.setattr("torchddc.transitions.drift.BLOCK", 7)
    monkeypatch.setattr(sparse, "_DRIFTS", {})
    if request.param == "krylov":
        monkeypatch.setattr(sparse, "find_drift", lambda *_: None)
        monkeypatch.setattr(sparse, "LARGEST_DENSE", 0)
        monkeypatch.setattr(kronecker, "LARGEST_DENSE", 0)


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("name", NAMES)
def test_products_and_solves(name, batch, solver, device):
    operator, dense = case(name, batch)
    choices, states = dense.shape[-3:-1]
    mover = to_mover(operator, choices, batch_shape(operator)).to(device).simplified(None)
    dense = np.broadcast_to(dense, (3, choices, states, states))
    rng = np.random.default_rng(0)
    x, mass = rng.normal(size=(states, 2, 3)), rng.normal(size=(choices, states, 2, 3))
    weights = 0.999 * rng.dirichlet(np.ones(choices), (states, 3)).transpose(2, 0, 1)
    there = functools.partial(torch.tensor, device=device)
    close(mover.expect(there(x)), np.einsum("bast,tcb->ascb", dense, x))
    close(mover.push(there(mass)), np.einsum("bast,ascb->tcb", dense, mass))
    matrix = np.eye(states) - np.einsum("asb,bast->bst", weights, dense)
    for order in ([False, True], [True, False]):
        system = mover.system(there(weights).contiguous())
        for transposed in order:
            expected = np.linalg.solve(
                matrix.swapaxes(1, 2) if transposed else matrix, x.transpose(2, 0, 1)
            )
            close(system.solve(there(x), transposed), expected.transpose(1, 2, 0), 1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_draws_follow_the_rows(name, device):
    operator, dense = case(name, ())
    mover = to_mover(operator, len(dense), ()).to(device).simplified(None)
    uniform = ((torch.arange(20000, dtype=torch.float64) + 0.5) / 20000)[:, None].to(device)
    for choice, state in [(0, 0), (len(dense) - 1, 5)]:
        full = functools.partial(torch.full_like, uniform, dtype=torch.long)
        shares = np.bincount(
            array(mover.draw(full(state), full(choice), uniform))[:, 0], minlength=dense.shape[1]
        )
        close(shares / 20000, dense[choice, state], 1e-4)
        assert (shares[dense[choice, state] == 0] == 0).all()


@pytest.mark.parametrize("name", ["renewals", "sparse", "kronecker", "custom"])
def test_the_verbs_agree_with_the_dense_twin(name, solver):
    operator, dense = case(name, ())
    features, _, theta = plain.random_parts(1, dense.shape[1], len(dense))
    model = plain.random_model(
        1, states=dense.shape[1], choices=len(dense), transitions=operator, discount=0.99
    )
    value, _, ccp = plain.solve(features @ theta, dense, 0.99)
    close(ddc.solve(model, theta, method="policy").value, value)
    close(ddc.stationary_distribution(model, theta), plain.stationary(dense, ccp), 1e-8)
    panel = ddc.simulate(model, theta, agents=40, periods=20)
    fit = ddc.estimate(model, panel)
    state, choice = array(panel.state), array(panel.choice)

    def total(theta):
        return np.log(plain.solve(features @ theta, dense, 0.99)[2][state, choice]).sum()

    close(fit.log_likelihood, total(array(fit.params)))
    close(plain.finite_gradient(total, fit.params), 0, 1e-4)
    close(ddc.estimate(model, panel, ddc.NPL()).params, fit.params, 1e-5)


@pytest.mark.parametrize(
    ("name", "rank"), [("renewal", 1), ("renewals", 3), ("cycles", 3), ("no renewal", 0)]
)
def test_structure_is_found_in_any_order_of_states(name, rank):
    f = case(name, (2,))[0]
    assert to_mover(f, f.shape[1], (2,)).sparse().drift.rank == rank

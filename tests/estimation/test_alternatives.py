"""MPEC, forward simulation, large operators, and which estimator serves which model."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchddc as ddc
from tests import plain
from tests.estimation.test_estimators import nonlinear
from tests.plain import array, close, close_covariance, close_relative
from tests.transitions.test_contract import Ring, case


@pytest.mark.parametrize("discount", [0.0, 0.975, 0.9999])
def test_mpec_gives_nfxps_estimates_from_the_five_starts(discount):
    model = ddc.models.bus_engine(
        discount=discount, **({} if discount else {"replacement_cost": 8, "maintenance_cost": 56})
    )
    panel = ddc.simulate(model, model.defaults, agents=50, periods=120, replications=8)
    starts = np.array([[4, 1], [5, 2], [6, 3], [7, 4], [8, 5], [np.nan, 0]])[:, None]
    fit, nfxp = ddc.estimate(model, panel, ddc.MPEC(), start=starts), ddc.estimate(model, panel)
    assert fit.converged[:5].all() and (fit.status[5] == ddc.Status.NOT_FINITE).all()
    close(fit.params[:5], nfxp.params.expand(5, -1, -1), 1e-5)
    close_covariance(fit.covariance[0], nfxp.covariance, 1e-5)


def test_mpec_on_rusts_data_and_on_a_nonlinear_model(data):
    panel, model = (
        ddc.datasets.rust_bus(data / "rust", groups=4, states=90),
        ddc.models.bus_engine(states=90),
    )
    close(
        ddc.estimate(model, panel, ddc.MPEC(transitions="increments"), start=[0, 0]).params,
        [10.074942, 2.293093],
        1e-5,
    )
    model = nonlinear()
    panel = ddc.simulate(model, model.defaults, agents=600, periods=40)
    close(ddc.estimate(model, panel, ddc.MPEC()).params, ddc.estimate(model, panel).params, 1e-5)


def test_mpec_reports_an_infinite_maximum():
    fit = ddc.estimate(
        plain.small_bus(), ddc.Panel.from_tensors([range(20)], [[0] * 20]), ddc.MPEC()
    )
    assert fit.status == ddc.Status.NO_FINITE_MAXIMUM


def test_forward_simulation_approaches_ccp_and_counts_its_own_error():
    model = plain.random_model(discount=0.8)
    panel = ddc.simulate(model, model.defaults, agents=2000, periods=50)
    exact, gaps = ddc.estimate(model, panel, ddc.CCP()), {}
    for paths in (50, 5000):
        fits = [
            ddc.estimate(model, panel, ddc.ForwardSimulation(paths=paths, periods=30, seed=seed))
            for seed in range(8)
        ]
        gaps[paths] = (
            torch.stack([fit.params - exact.params for fit in fits]).square().mean(0).sqrt()
        )
        claimed = (
            torch.stack([fit.std_errors**2 - exact.std_errors**2 for fit in fits]).mean(0).sqrt()
        )
        assert ((claimed / gaps[paths]).log().abs() < np.log(2.5)).all()
    assert (gaps[5000] < gaps[50] / 4).all() and (gaps[5000] < 0.005).all()


def test_forward_simulation_serves_nonlinear_utility_and_batches():
    features = torch.tensor(plain.random_parts(0)[0])
    linear = plain.random_model(discount=0.7)
    curved = linear.replace(utility=lambda p: features @ torch.stack([p["b0"].sinh(), p["b1"]]))
    panel, estimator = (
        ddc.simulate(linear, linear.defaults, agents=50, periods=20, replications=3),
        ddc.ForwardSimulation(paths=20, ccp="frequencies"),
    )
    fit, other = ddc.estimate(linear, panel, estimator), ddc.estimate(curved, panel, estimator)
    close(other.params[:, 0].sinh(), fit.params[:, 0], 1e-6)
    close_relative(*(f.covariances["hessian"][:, 1, 1] for f in (other, fit)), 1e-6)
    # The sandwich differentiates the exact criterion, whose slope at a simulated estimate is not
    # quite 0. So its curvature depends a little on how the parameters are written.
    close_relative(other.std_errors[:, 1], fit.std_errors[:, 1], 1e-4)
    close(ddc.estimate(linear, panel[2], estimator).params, fit.params[2])


def residual(model, solution, expect):
    v = array(model.utility.features) @ array(model.defaults) + model.discount * expect(
        array(solution.value)
    )
    return (
        np.abs(plain.EULER + plain.logsumexp(v, 1) - array(solution.value)).max() / np.abs(v).max()
    )


@pytest.mark.parametrize("persistence", [0.6, 0.995])
def test_kronecker_chains_that_mix_quickly_or_slowly(persistence):
    model = ddc.models.entry_exit(points=4, discount=0.9999, persistence=persistence)
    solution, matrix = ddc.solve(model, model.defaults), np.ones((1, 1))
    for factor in model.transitions.factors[1:]:
        matrix = np.kron(matrix, array(factor))
    assert solution.iterations < 150
    assert residual(model, solution, lambda v: np.tile(matrix @ v.reshape(2, -1).T, (2, 1))) < 1e-12
    mass = array(ddc.stationary_distribution(model, model.defaults))
    close(
        (matrix.T @ (mass[:, None] * array(solution.ccp)).reshape(2, -1, 2).sum(0)).T.flatten(),
        mass,
        1e-10,
    )


def test_a_slow_random_walk_on_many_states():
    states = 20_000
    index = (np.arange(states)[:, None] + [-1, 0, 1]) % states
    weight = np.broadcast_to([[[0.3, 0.4, 0.3]], [[0.2, 0.4, 0.4]]], (2, states, 3))
    features = np.stack([np.cos(np.arange(states) / 500), np.sin(np.arange(states) / 500) - 5], 1)[
        ..., None
    ]
    model = ddc.Model(
        parameters={"a": 0.1},
        utility=ddc.Linear(features),
        transitions=ddc.transitions.Sparse(np.stack([index] * 2), weight),
        discount=0.999,
    )
    theta = model.defaults.requires_grad_()
    solution = ddc.solve(model, theta)
    assert residual(model, solution, lambda v: (weight * v[index]).sum(-1).T) < 1e-12
    ccp = array(solution.ccp)
    chain = scipy.sparse.csc_matrix(
        (
            np.einsum("sa,asj->sj", ccp, weight).flatten(),
            (np.arange(states).repeat(3), index.flatten()),
        )
    )
    slope = scipy.sparse.linalg.spsolve(
        scipy.sparse.identity(states, format="csc") - 0.999 * chain, (ccp * features[..., 0]).sum(1)
    )
    close(torch.autograd.grad(solution.value[123], theta)[0], slope[123], 1e-8)


def test_the_bus_model_on_many_states():
    model = ddc.models.bus_engine(states=20_000)
    solution = ddc.solve(model, model.defaults)
    close(
        solution.ccp[:150], ddc.solve(ddc.models.bus_engine(states=1000), model.defaults).ccp[:150]
    )


def test_one_column_for_each_kronecker_factor():
    model = ddc.models.entry_exit()
    panel = ddc.simulate(model, model.defaults, agents=300, periods=10)
    frame = panel.to_frame()
    frame[list("abcdef")] = np.transpose(np.unravel_index(frame["state"], [2] * 6))
    fit = ddc.estimate(
        model, ddc.Panel.from_frame(frame, state=list("abcdef")), ddc.CCP(transitions="frequencies")
    )
    errors = plain.information_errors(model, panel)
    plain.recovers(fit, model.defaults, errors, 3.5)
    close_relative(fit.std_errors, errors, 0.25)


ESTIMATORS = [
    ddc.NFXP(),
    ddc.CCP(),
    ddc.NPL(),
    ddc.MPEC(),
    ddc.ForwardSimulation(paths=40),
    ddc.EM(),
]
OPERATORS = ["dense", "sparse", "increments", "kronecker", "custom"]


@pytest.mark.parametrize(
    ("horizon", "shocks", "types"),
    list(itertools.product([None, 8], ["logit", "normal"], [False, True])),
)
@pytest.mark.parametrize("operator", OPERATORS)
def test_every_combination_works_or_is_refused_with_the_reason(horizon, shocks, types, operator):
    """The table in docs/estimators.md."""
    transitions, dense = case(operator, ())
    normal = ddc.Normal(sd={"a": 1.0, "b": 1.0}, smoothing=0.15, draws=64, likelihood_draws=256)
    options = {
        "horizon": horizon,
        "transitions": transitions,
        "discount": 0.7,
        "types": ddc.Types({"b0": (-1.0, 1.5)}) if types else None,
    }

    def build():
        model = plain.random_model(
            states=dense.shape[1],
            choices=2,
            initial=np.full(dense.shape[1], 1 / dense.shape[1]),
            **options,
        )
        return model.replace(
            choices=["a", "b"], shocks=normal if shocks == "normal" else ddc.Logit()
        )

    if shocks == "normal" and (horizon is None or isinstance(transitions, Ring)):
        with pytest.raises(ddc.errors.ModelError, match=r"finite horizon|known numbers"):
            build()
        return
    model = build()
    panel = ddc.simulate(model, model.defaults, agents=300, periods=8)
    errors = plain.information_errors(model, panel)
    for estimator in ESTIMATORS:
        if isinstance(estimator, ddc.NFXP) or (
            shocks == "logit" and types == isinstance(estimator, ddc.EM)
        ):
            fit = ddc.estimate(model, panel, estimator)
            plain.recovers(fit, model.defaults, errors)
            close_relative(fit.std_errors, errors, 0.5)
        else:
            with pytest.raises(ddc.errors.ModelError, match=r"[Uu]se N"):
                ddc.estimate(model, panel, estimator)

import numpy as np
import pytest
import scipy.optimize
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_covariance, close_relative

FEATURES, F, THETA = plain.random_parts(0)


def sample(model, **options):
    return ddc.simulate(model, model.defaults, **{"agents": 60, "periods": 40} | options)


def nonlinear(**options):
    """Curved utility, an estimated discount factor and scale, and transitions that depend on p."""
    features, f, other = (
        torch.tensor(3 * FEATURES),
        torch.tensor(F),
        torch.tensor(plain.random_parts(5)[1]),
    )
    available = np.ones((6, 3), bool)
    available[:2, 0] = False
    return ddc.Model(
        parameters={"a": 0.3, "beta": 0.7, "scale": 1.2, "mix": 0.0},
        utility=lambda p: features[..., 0] * p["a"].exp() + features[..., 1],
        transitions=lambda p: torch.lerp(f, other, p["mix"].sigmoid()),
        discount="beta",
        shocks=ddc.Logit("scale"),
        available=available,
        **options,
    )


def test_nfxp_matches_scipy_on_a_plain_likelihood():
    model = plain.random_model()
    panel = sample(model)
    state, choice = array(panel.state), array(panel.choice)

    def logs(theta):
        return np.log(plain.solve(FEATURES @ theta, F, 0.9)[2][state, choice])

    best = scipy.optimize.minimize(lambda t: -logs(t).sum(), [0, 0], jac="3-point")
    fit = ddc.estimate(model, panel, ddc.NFXP(), start=[0, 0])
    close(fit.params, best.x, 1e-6)
    close(fit.log_likelihood, -best.fun)
    scores = plain.finite_gradient(logs, best.x)
    close_covariance(fit.covariances["bhhh"], np.linalg.inv(scores @ scores.T), 1e-8)
    hessian = plain.finite_gradient(
        lambda t: plain.finite_gradient(logs, t, 1e-4).sum(1), best.x, 1e-4
    )
    close_relative(fit.std_errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-6)


@pytest.mark.parametrize("likelihood", ["choices", "full"])
@pytest.mark.parametrize("horizon", [None, 8])
def test_analytic_derivatives_match_autograd_for_a_nonlinear_model(likelihood, horizon):
    model = nonlinear(horizon=horizon)
    panel = sample(model, agents=4000, periods=8)
    fit = ddc.estimate(model, panel, ddc.NFXP(likelihood=likelihood))
    plain.recovers(
        fit, model.defaults, plain.information_errors(model, panel, likelihood=likelihood)
    )

    def total(theta):
        return ddc.log_likelihood(model, theta, panel, likelihood=likelihood)

    close(total(fit.params), fit.log_likelihood)
    point = fit.params.requires_grad_()
    close(torch.autograd.grad(total(point), point)[0] * fit.std_errors, 0, 1e-5)
    close_covariance(fit.covariance, np.linalg.inv(-plain.hessian_of(total, fit.params)), 1e-8)


@pytest.mark.parametrize("make", [plain.small_bus, nonlinear])
def test_ccp_maximises_the_pseudo_likelihood_and_npl_iterates_it(make):
    model = make()
    panel = sample(model, agents=600)
    ccp = ddc.first_stage.ccp(model, panel)
    for steps in (1, 2):

        def pseudo(theta, ccp=ccp):
            return ddc.phi(model, theta, ccp)[panel.state, panel.choice].log().sum()

        fit = ddc.estimate(model, panel, ddc.CCP() if steps == 1 else ddc.NPL(steps=2))
        close(pseudo(fit.params), fit.log_likelihood)
        close(plain.finite_gradient(pseudo, fit.params) * array(fit.std_errors), 0, 1e-4)
        close_covariance(
            fit.covariances["hessian"], np.linalg.inv(-plain.hessian_of(pseudo, fit.params)), 1e-6
        )
        ccp = ddc.phi(model, fit.params, ccp)
    npl, nfxp = ddc.estimate(model, panel, ddc.NPL()), ddc.estimate(model, panel)
    close((npl.params - nfxp.params) / nfxp.std_errors, 0, 1e-4)
    close_covariance(npl.covariance, nfxp.covariance, 1e-4)


@pytest.mark.parametrize("method", ["auto", "newton", "scoring", "bhhh", "lbfgs"])
def test_every_optimiser_reaches_the_maximum_in_any_units(method):
    model = plain.small_bus()
    panel, units = sample(model), torch.tensor([2.0**-30, 2.0**24], dtype=torch.float64)
    start = torch.tensor([[0.0, 0], [12, 1], [300, 0], [-5, 900]], dtype=torch.float64)
    fit = ddc.estimate(model, panel, ddc.NFXP(optimizer=method), start=start)
    close(fit.params, ddc.estimate(model, panel).params.expand(4, -1), 1e-5)
    scaled = model.replace(utility=ddc.Linear(model.utility.features * units))
    other = ddc.estimate(scaled, panel, ddc.NFXP(optimizer=method), start=start / units)
    close(other.params.cpu() * units, fit.params)
    assert torch.equal(other.iterations, fit.iterations)


@pytest.mark.parametrize("estimator", [ddc.NFXP, ddc.CCP, ddc.NPL])
@pytest.mark.parametrize("transitions", [None, "increments", "frequencies"])
def test_a_batch_gives_what_a_loop_gives_in_any_chunks(estimator, transitions):
    model, estimator = plain.small_bus(), estimator(transitions=transitions)
    panel, start = sample(model, replications=3), np.array([[[2.0, 10]], [[6, 80]]])
    fit = ddc.estimate(model, panel, estimator, start=start)
    assert fit.params.shape == (2, 3, 2) and fit.converged.all()
    close(ddc.estimate(model, panel, estimator, start=start, chunk_size=4).params, fit.params, 1e-8)
    for i, j in [(0, 0), (1, 2)]:
        single = ddc.estimate(model, panel[j], estimator, start=start[i, 0])
        close(fit[i, j].params, single.params, 1e-8)
        close_relative(fit.std_errors[i, j], single.std_errors, 1e-8)


def test_a_large_batch_of_shuffled_dense_models_equals_the_bus_model():
    model, order = plain.small_bus(states=60), np.random.default_rng(0).permutation(60)
    panel = sample(model, replications=200, agents=20)
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions="increments"))
    dense = np.stack([plain.bus_transitions(60, p) for p in array(fit.transitions.probabilities)])
    own = model.replace(
        utility=ddc.Linear(model.utility.features[order]),
        transitions=dense[..., order, :][..., order],
    )
    renamed = ddc.Panel.from_tensors(
        np.argsort(order)[array(panel.state)][:, None], array(panel.choice)[:, None]
    )
    close(ddc.estimate(own, renamed).params, fit.params, 1e-8)


def test_bounds_and_fixed_parameters():
    model = plain.small_bus()
    panel = sample(model)
    held = ddc.estimate(model, panel, fixed={"RC": [3.0, 3.5]})
    assert held.converged.all() and held.std_errors[:, 0].isnan().all()
    close(held.params[:, 0], [3, 3.5])
    best = scipy.optimize.minimize_scalar(
        lambda c: -float(ddc.log_likelihood(model, [3.0, c], panel)), (1, 60)
    )
    close(held.params[0, 1], best.x, 1e-6)
    capped = model.replace(parameters=[ddc.Parameter("RC", 1, bounds=(0, 3)), "theta11"])
    fit = ddc.estimate(capped, panel)
    assert fit.converged and fit.at_bound.tolist() == [True, False] and "at bound" in str(fit)
    close(fit.params, held.params[0], 1e-6)
    assert fit.std_errors[0].isnan()
    close_relative(fit.std_errors[1], held.std_errors[0, 1], 1e-6)
    with pytest.raises(ddc.DDCError, match="'RC' lies outside its bounds"):
        ddc.estimate(capped, panel, start=[4, 0])


def test_the_best_of_many_starts_is_counted():
    model = plain.small_bus()
    fit = ddc.estimate(
        model, sample(model, replications=2), start=[[[np.nan, 0]], [[1, 1]], [[5, 5]]]
    ).best()
    assert fit.starts_at_best.tolist() == [2, 2] and fit.converged.all()
    assert "Starts that reached this maximum: 2" in str(fit[0])


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.CCP(), ddc.NPL()])
def test_a_discount_factor_of_zero_is_a_static_logit(estimator):
    model = plain.random_model(discount=0.0)
    panel = sample(model)
    state, choice = array(panel.state), array(panel.choice)
    best = scipy.optimize.minimize(
        lambda t: -np.log(plain.softmax(FEATURES @ t, 1)[state, choice]).sum(),
        [0, 0],
        jac="3-point",
    )
    close(ddc.estimate(model, panel, estimator).params, best.x, 1e-6)


def test_the_printout_puts_convergence_first():
    model = plain.small_bus()
    fit = ddc.estimate(model, sample(model))
    lines = str(fit).splitlines()
    assert lines[0].startswith("NFXP: converged") and lines[-2].split()[:2] == [
        "RC",
        f"{float(fit.params[0]):.4f}",
    ]
    row = fit.to_frame().iloc[1]
    close(row["upper"], row["estimate"] + 1.959963984540054 * row["std_error"])


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.NPL(), ddc.MPEC()])
def test_the_discount_factor_is_estimated_along_its_curved_ridge(estimator):
    model = ddc.models.bus_engine(discount=0.975, free_discount=True)
    panel = sample(model, agents=2000, periods=120)
    fit = ddc.estimate(model, panel, estimator, start=[6, 3, 0.95])
    plain.recovers(fit, model.defaults, plain.information_errors(model, panel), 3)
    hessian = plain.hessian_of(lambda theta: ddc.log_likelihood(model, theta, panel), fit.params)
    close_covariance(fit.covariance, np.linalg.inv(-hessian), 1e-6)

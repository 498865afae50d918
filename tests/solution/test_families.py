"""Nested logit and probit shocks, against plain NumPy, drawn shocks and finite differences."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import norm

import torchddc as ddc
from tests import plain
from tests.invariance.designs import OPERATORS, Design, sample
from tests.plain import EULER, array, close, close_covariance, close_in_units
from torchddc.errors import ModelError

NAMES = ["a", "b", "c", "d", "e"]
FAMILIES = ["nested", "probit"]
both_families = pytest.mark.parametrize("family", FAMILIES)
both_horizons = pytest.mark.parametrize("horizon", [None, 4])


def nested_logit(v, nests):
    """Emax [S] and probabilities [S, A]. ``nests`` pairs every choice's nest with its scale."""
    with np.errstate(all="ignore"):
        inclusive = [scale * logsumexp(v[:, nest] / scale, 1) for nest, scale in nests]
        top, ccp = logsumexp(inclusive, 0), np.zeros_like(v)
        for (nest, scale), level in zip(nests, inclusive, strict=True):
            ccp[:, nest] = np.exp((v[:, nest] - level[:, None]) / scale + (level - top)[:, None])
    return EULER + top, np.nan_to_num(ccp)


def probit(v):
    gap = np.clip(np.abs(v[:, 1] - v[:, 0]), 0, 100)
    return v.max(1) + norm.pdf(gap) - gap * norm.sf(gap), norm.cdf(v - v[:, ::-1])


def iterate(formulas, u, f, beta, horizon=None):
    """Values and probabilities by successive approximation: for each period, or the limit."""
    value, rows = np.zeros(len(u)), []
    for _ in range(horizon or 65):
        value, ccp = formulas(u + beta * (f @ value).T)
        rows.append((value, ccp))
    return [np.array(part[::-1] if horizon else part[-1]) for part in zip(*rows, strict=True)]


def static(values, shocks):
    return ddc.Model(
        parameters={"x": 1.0},
        utility=ddc.Linear(np.reshape(values, (1, -1, 1))),
        transitions=np.ones((len(values), 1, 1)),
        discount=0.0,
        choices=NAMES[: len(values)],
        shocks=shocks,
    )


def case(family, horizon=None, penalty=None):
    """A model in which every number of the shocks is a parameter, and its plain solution.

    State 0 closes a whole nest, and state 1 part of one: by ``available``, or by a ``penalty``.
    """
    choices = 5 if family == "nested" else 2
    features, moves, _ = plain.random_parts(3, choices=choices)
    available, offset = (
        np.ones((6, choices), bool),
        np.random.default_rng(0).normal(size=(6, choices)),
    )
    available[0, 1::2] = available[1, 0] = False
    parameters = {"b0": 0.6, "b1": -0.4, "scale": 1.3, "beta": 0.6}
    shocks = ddc.Probit("scale")
    if family == "nested":
        parameters |= {"odd": 0.4, "even": 0.7}
        nests = {"odd": ["d", "b"], "even": ["a", "e"]}
        shocks = ddc.NestedLogit(nests, scales={"even": "even", "odd": "odd"}, scale="scale")
    model = ddc.Model(
        parameters=parameters,
        utility=ddc.Linear(
            features, offset=offset - (penalty or 0) * ~available, parameters=["b0", "b1"]
        ),
        available=None if penalty else available,
        transitions=moves,
        discount="beta",
        choices=NAMES[:choices],
        horizon=horizon,
        shocks=shocks,
    )

    def solution(theta):
        theta = array(theta)

        def formulas(v):
            if family == "probit":
                return probit(v)
            return nested_logit(v, [([1, 3], theta[4]), ([0, 4], theta[5]), ([2], 1.0)])

        u = np.where(available, features @ theta[:2] + offset, -np.inf) / theta[2]
        value, ccp = iterate(formulas, u, moves, theta[3], horizon)
        return theta[2] * value, ccp

    return model, solution


def simulated(model, agents=1500):
    return ddc.simulate(model, model.defaults, agents=agents, periods=4)


def test_the_nested_logits_reference_values():
    shocks = ddc.NestedLogit({"n": ["b", "c", "d"]}, scales={"n": 0.5})
    found = ddc.solve(static([1, 0.5, 0, -0.5], shocks), [1.0])
    close(found.value, [2.1331910650])
    close(found.ccp, [[0.5735125841, 0.2837168962, 0.1043736132, 0.0383969065]])


@both_families
def test_drawn_shocks_reproduce_the_closed_forms(family):
    rng, draws = np.random.default_rng(0), 400_000
    if family == "probit":
        values, shocks = [0.3, -0.5], ddc.Probit(1.5)
        drawn = rng.normal(size=(draws, 2)) * [0.9, 1.2]
    else:
        values, shocks = [1, 0.5, 0], ddc.NestedLogit({"n": ["b", "c"]}, scales={"n": 0.5}, scale=2)
        # A nest shares the log of a positive stable variable, which for 1/2 is 1 / (2 Z^2).
        drawn, shared = rng.gumbel(size=(draws, 3)), -np.log(2 * rng.normal(size=(draws, 1)) ** 2)
        drawn = 2 * np.c_[drawn[:, 0], 0.5 * (drawn[:, 1:] + shared)]
    model, totals = static(values, shocks), drawn + values
    found, error = ddc.solve(model, [1.0]), draws**-0.5
    close_in_units(found.value, totals.max(1).mean(), totals.max(1).std() * error, 4)
    close_in_units(found.ccp[0], np.bincount(totals.argmax(1)) / draws, error / 2, 4)
    chosen = array(ddc.simulate(model, [1.0], agents=draws // 4, periods=1).choice)
    close_in_units(np.bincount(chosen) / len(chosen), found.ccp[0], error, 4)
    # Choices made at other values reveal their shocks' mean.
    best = (drawn - values).argmax(1)
    realised, other = totals[np.arange(draws), best], ddc.solve(model, [-1.0]).ccp
    close_in_units(
        ddc.policy_value(model, [1.0], other), realised.mean(), realised.std() * error, 4
    )


@both_families
@both_horizons
@pytest.mark.parametrize("penalty", [None, 1e12])
def test_solutions_and_building_blocks_equal_numpys(family, horizon, penalty):
    model, solution = case(family, horizon, penalty)
    theta = torch.stack([model.defaults, 0.8 * model.defaults])
    value, ccp = (np.stack(part) for part in zip(*map(solution, theta), strict=True))
    for method in ["auto"] if horizon else ["auto", "contraction", "policy"]:
        found = ddc.solve(model, theta, method=method)
        close(found.value, value, 1e-8)
        close(found.ccp, ccp, 1e-8)
    close(ddc.bellman(model, theta, found.choice_values), found.choice_values, 1e-8)
    close(ddc.policy_value(model, theta, ccp), value)
    close(ddc.phi(model, theta, ccp), ccp)


@both_families
@pytest.mark.parametrize(("horizon", "penalty"), [(None, None), (4, None), (4, 1e12)])
def test_first_and_second_derivatives_equal_finite_differences(family, horizon, penalty):
    model, solution = case(family, horizon, penalty)
    panel = simulated(model)
    cells = tuple(map(array, [panel.period] * bool(horizon) + [panel.state, panel.choice]))
    fit = ddc.estimate(model, panel, fixed=["beta"])
    free, theta = ~array(fit.fixed), (1.1 * model.defaults).requires_grad_()

    def slope(point):
        return plain.finite_gradient(lambda t: np.log(solution(t)[1][cells]).sum(), point)

    def total(point):
        return ddc.log_likelihood(model, point, panel)

    def exact_slope(point):
        point = torch.tensor(point).to(theta.device).requires_grad_()
        return torch.autograd.grad(total(point), point)[0]

    close(exact_slope(array(theta)), slope(theta), 1e-5)
    close(plain.hessian_of(total, theta), plain.finite_gradient(exact_slope, theta), 1e-5)
    hessian = plain.finite_gradient(exact_slope, fit.params)[free][:, free]
    close_covariance(array(fit.covariance)[free][:, free], np.linalg.inv(-hessian), 1e-5)
    close_in_units(slope(fit.params)[free], 0, 1 / array(fit.std_errors)[free], 1e-4)


@both_families
@both_horizons
def test_the_pseudo_likelihood_has_exact_derivatives(family, horizon):
    model, solution = case(family, horizon)
    panel, ccp = simulated(model), solution(0.7 * model.defaults)[1]
    fit = ddc.estimate(model, panel, ddc.CCP(ccp=ccp), fixed=["beta"])
    free = ~array(fit.fixed)

    def slope(point):
        return plain.finite_gradient(
            lambda t: panel.at_records(ddc.phi(model, t, ccp), by_period=bool(horizon)).log().sum(),
            point,
        )

    hessian = plain.finite_gradient(slope, fit.params, 1e-4)[free][:, free]
    close_covariance(array(fit.covariance)[free][:, free], np.linalg.inv(-hessian), 1e-3)
    close_in_units(slope(fit.params)[free], 0, 1 / array(fit.std_errors)[free], 1e-4)


@both_families
@both_horizons
@pytest.mark.parametrize("penalty", [None, 1e12])
def test_the_estimators_agree(family, horizon, penalty):
    model, _ = case(family, horizon, penalty)
    model, panel = model.replace(discount=0.6), simulated(model, 3000)
    best = ddc.estimate(model, panel, fixed=["beta"])
    free, forward = ~best.fixed, ddc.ForwardSimulation(paths=300, periods=15)
    for estimator, gap in [(ddc.MPEC(), 1e-4), (ddc.NPL(), 1e-4), (ddc.CCP(), 0.3), (forward, 1)]:
        fit = ddc.estimate(model, panel, estimator, fixed=["beta"])
        close_in_units(fit.params[free], best.params[free], best.std_errors[free], gap)
        close_in_units(fit.std_errors[free], best.std_errors[free], best.std_errors[free], 0.3)


@both_families
@pytest.mark.parametrize("operator", list(OPERATORS))
def test_every_operator_gives_a_fixed_point_and_one_maximum(family, operator):
    horizon = "finite" if operator == "by_period" else "infinite"
    design = Design(shocks=family, operator=operator, horizon=horizon)
    model, panel = design.model(), design.panel(sample(design))
    found = ddc.solve(model, model.defaults)
    close(ddc.policy_value(model, model.defaults, found.ccp), found.value)
    if operator in ("real", "covariates"):  # which NPL refuses
        assert ddc.estimate(model, panel, fixed=["b0"]).converged
        return
    fits = [ddc.estimate(model, panel, e, fixed=["b0"]) for e in (ddc.NFXP(), ddc.NPL())]
    close(fits[1].params, fits[0].last_params, 1e-4)


@both_families
def test_em_and_nfxp_agree_on_types(family):
    design = Design(shocks=family, types="types")
    model, panel = design.model(), design.panel(sample(design))
    best, fit = (ddc.estimate(model, panel, e) for e in (ddc.NFXP(), ddc.EM()))
    close_in_units(fit.params, best.params, best.std_errors, 1e-3)
    plain.recovers(best, model.defaults, plain.information_errors(model, panel))


@both_families
def test_a_counterfactual_and_a_saved_fit_keep_the_shocks(family, tmp_path, device):
    model, solution = case(family)
    ddc.estimate(model, simulated(model), fixed=["beta"]).save(tmp_path / "fit.npz")
    fit = ddc.load(tmp_path / "fit.npz", device=device)
    assert fit.model.shocks == model.shocks
    found = ddc.analysis.counterfactual(fit.model, fit, parameters={"scale": 2.0}, draws=64).changed
    value, ccp = solution(np.where(np.array(fit.names) == "scale", 2.0, array(fit.params)))
    close(found.value.estimate, value)
    close(found.ccp.estimate, ccp)
    assert found.welfare.lower < found.welfare.estimate < found.welfare.upper


def test_a_scale_of_one_gives_logit():
    logit = plain.random_model(choices=3).replace(choices=NAMES[:3])
    nested = logit.replace(shocks=ddc.NestedLogit({"n": ["c", "a"]}, scales={"n": 1}))
    panel = simulated(logit, 100)
    assert torch.equal(simulated(nested, 100).choice, panel.choice)
    close(*(ddc.solve(model, model.defaults).value for model in (nested, logit)))
    for estimator in (ddc.NFXP(), ddc.CCP(), ddc.MPEC(), ddc.ForwardSimulation(paths=20)):
        found, expected = (ddc.estimate(model, panel, estimator) for model in (nested, logit))
        close(found.params, expected.params, 1e-6)
        close_covariance(found.covariance, expected.covariance, 1e-6)


WEAR = np.arange(15)
REPAIRS = np.eye(15)[[np.minimum(WEAR + 1, 14), np.maximum(WEAR - 3, 0), 0 * WEAR]]
COSTS = -np.stack([np.c_[WEAR, WEAR / 2, 0 * WEAR], *np.eye(3)[1:, None].repeat(15, 1)], -1)


def machine(lam=0.5, **options):
    return ddc.Model(
        parameters={"wear": 0.3, "repair": 2.0, "replace": 3.0, "lam": lam},
        choices=["keep", "repair", "replace"],
        utility=ddc.Linear(COSTS, parameters=["wear", "repair", "replace"]),
        transitions=REPAIRS,
        discount=0.7,
        shocks=ddc.NestedLogit({"fix": ["repair", "replace"]}, scales={"fix": "lam"}),
        **options,
    )


def repairs(theta):
    nests = [([0], 1.0), ([1, 2], theta[3])]
    return iterate(lambda v: nested_logit(v, nests), COSTS @ theta[:3], REPAIRS, 0.7)[1]


def test_a_nests_scale_is_estimated_as_by_a_plain_script():
    model = machine()
    panel = ddc.simulate(model, model.defaults, agents=500, periods=20)
    cells = array(panel.state), array(panel.choice)
    best = minimize(lambda t: -np.log(repairs(t)[cells]).mean(), array(model.defaults), tol=1e-7)
    fit = ddc.estimate(model, panel, start=[[0.1, 1, 1, 1.0], [0.5, 4, 4, 0.05]])
    close_in_units(fit.params, best.x, fit.std_errors, 1e-3)


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.MPEC(), ddc.NPL(), ddc.CCP()], ids=repr)
def test_a_scale_that_would_exceed_one_stops_there(estimator):
    rng = np.random.default_rng(0)
    state = rng.integers(15, size=(2000, 10))
    choice = (rng.random((2000, 10, 1)) > repairs([0.3, 2, 3, 2.0]).cumsum(1)[state]).sum(-1)
    panel = ddc.Panel.from_tensors(state, choice)
    fit = ddc.estimate(machine(), panel, estimator)
    assert fit.converged and fit.at_bound.tolist() == [False, False, False, True]
    close(fit.params, ddc.estimate(machine(), panel, estimator, fixed={"lam": 1.0}).params, 1e-5)


def test_a_member_whose_scale_is_outside_the_unit_interval_has_no_solution():
    model = machine()
    theta = model.vector(lam=[0.5, 1.5, 0.0, -0.5])
    total = ddc.log_likelihood(model, theta, simulated(model, 10))
    assert total.isnan().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: ddc.NestedLogit({"n": ["a", "b"]}, {"n": 1.2}), "at most 1"),
        (lambda: ddc.NestedLogit({"n": ["a", "b"]}, {"n": 0}), "above 0"),
        (lambda: ddc.NestedLogit({"n": ["a", "b"]}, {"m": 0.5}), "both its choices and a scale"),
        (lambda: ddc.NestedLogit({"n": "ab"}, {"n": 0.5}), "a list of choices"),
        (lambda: static([0, 1, 2], ddc.NestedLogit({"n": ["a", "z"]}, {"n": 0.5})), "choice 'z'"),
        (lambda: static([0, 1, 2], ddc.NestedLogit({"n": ["a", "a"]}, {"n": 0.5})), "twice"),
        (lambda: static([0, 1, 2], ddc.NestedLogit({"n": ["a", "b"]}, {"n": "y"})), "'y'"),
        (lambda: machine(lam=1.5), "lam"),
        (lambda: machine(lam=0.0), "lam|fix"),
        (lambda: ddc.Probit(-1), "positive"),
        (lambda: static([0, 1, 2], ddc.Probit()), "two choices"),
    ],
)
def test_shocks_that_cannot_exist_are_refused(build, words):
    with pytest.raises(ModelError, match=words):
        build()


def test_the_default_first_stage_follows_a_probit_into_rare_states():
    """With a quadratic in the log odds, CCP lies 2 standard errors below the MLE on average."""
    model = plain.small_bus().replace(shocks=ddc.Probit())
    panel = ddc.simulate(model, model.defaults, agents=500, periods=15, replications=10)
    best, fit = ddc.estimate(model, panel), ddc.estimate(model, panel, ddc.CCP())
    close_in_units(fit.params.mean(0), best.params.mean(0), best.std_errors.mean(0), 0.3)
    close_in_units(fit.std_errors.mean(0), best.std_errors.mean(0), best.std_errors.mean(0), 0.2)


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_probit_state_in_which_both_choices_are_infinitely_bad_has_no_solution(horizon):
    income = torch.arange(3.0).log()
    model = ddc.Model(
        parameters={"taste": 1.0},
        choices=["rest", "work"],
        utility=lambda p: {"rest": p["taste"] * income, "work": 2 * income},
        transitions=torch.ones(2, 3, 3) / 3,
        shocks=ddc.Probit(),
        discount=0.9,
        horizon=horizon,
    )
    with pytest.warns(ddc.errors.ConvergenceWarning):
        assert not ddc.solve(model, model.defaults).converged

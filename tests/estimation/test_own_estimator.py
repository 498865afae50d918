"""A user's subclass of Estimator, against the built-in estimators and plain NumPy."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchddc as ddc
from tests import own, plain
from tests.invariance.designs import Design, sample
from tests.plain import array, close, close_covariance, close_in_units, close_relative
from torchddc import Status, analysis
from torchddc.errors import FirstStageWarning, OptionError

AGENTS, PERIODS = 60, 30
STYLES = [own.Likelihood(), own.Scaled(3.0), own.Squares(), own.TwoStep()]


def over(estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda e: type(e).__name__)


def bus(replications=None, **options):
    model = plain.small_bus(**options)
    return model, ddc.simulate(
        model, model.defaults, agents=AGENTS, periods=PERIODS, replications=replications
    )


def by(function, base=own.Scaled, **attributes):
    return type("Mine", (base,), {"criterion": staticmethod(function), **attributes})()


def terms(model, theta, panel):
    return ddc.log_likelihood(model, theta, panel, by_agent=True)


def same(fit, expected, kind="cluster"):
    assert fit.converged.all()
    close_in_units(fit.params, expected.params, expected.std_errors, 1e-4)
    close_covariance(fit.covariances[kind], expected.covariances[kind], 1e-4)


@pytest.mark.parametrize(
    ("kind", "twin"),
    [
        (None, "hessian"),
        ("bhhh", "bhhh_agent"),
        ("bhhh_agent", "bhhh_agent"),
        ("cluster", "cluster"),
        ("sandwich", "cluster"),
    ],
)
def test_an_own_likelihood_has_nfxps_covariances_by_agent(kind, twin):
    model, panel = bus()
    fit = ddc.estimate(model, panel, own.Likelihood(), covariance=kind)
    expected = ddc.estimate(model, panel, covariance=twin)
    factor = AGENTS / (AGENTS - 1) if kind == "sandwich" else 1
    close_in_units(fit.params, expected.params, expected.std_errors, 1e-5)
    close_covariance(fit.covariance * factor, expected.covariance, 1e-5)
    close_relative(fit.bic, expected.bic)


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e9])
def test_least_squares_in_any_units_has_the_textbook_estimate_and_sandwich(unit):
    features, moves, theta = plain.random_parts(0)
    model = plain.random_model()
    panel = ddc.simulate(model, theta, agents=AGENTS, periods=10)
    cells = array(panel.state), array(panel.choice)

    def each(theta):
        misses = 1 - plain.solve(features @ theta, moves, 0.9)[2][cells]
        return -(misses**2).reshape(AGENTS, -1).sum(1)

    def slope(theta):
        return plain.finite_gradient(each, theta).sum(1)

    fit = ddc.estimate(model, panel, own.Squares(unit))
    best = minimize(lambda t: -each(t).sum(), theta, jac=lambda t: -slope(t), tol=1e-7).x
    half = np.linalg.solve(
        plain.finite_gradient(slope, best, 1e-4), plain.finite_gradient(each, best)
    )
    assert fit.converged and fit.covariance_kind == "sandwich"
    close_in_units(fit.params, best, np.sqrt(np.diag(half @ half.T)), 1e-4)
    close_covariance(fit.covariance, half @ half.T, 1e-4)
    close_relative(fit.log_likelihood, unit * each(best).sum())


@over(STYLES)
def test_batches_of_starts_and_samples_equal_a_loop(estimator):
    model, panel = bus(2)
    starts = torch.tensor([[[4.0, 50.0]], [[1.0, 0.0]], [[6.0, 90.0]]])
    fit = ddc.estimate(model, panel, estimator, start=starts, covariance="cluster", chunk_size=4)
    for r in range(2):
        same(fit[:, r], ddc.estimate(model, panel[r], estimator, covariance="cluster"))


def test_a_start_on_a_plateau_reaches_the_maximum():
    model, panel = bus()
    fit = ddc.estimate(model, panel, own.Squares(), start=[70.0, 0.0])
    same(fit, ddc.estimate(model, panel, own.Squares()), "sandwich")
    assert fit.iterations < 150


def test_a_bound_holds():
    model, panel = bus()
    model = model.replace(
        parameters=[ddc.Parameter("RC", 3.0, bounds=(0, 3.5)), ddc.Parameter("theta11", 50)]
    )
    fit = ddc.estimate(model, panel, own.Scaled(1e5))
    assert fit.converged and fit.at_bound.tolist() == [True, False]
    close(fit.params, ddc.estimate(model, panel, fixed={"RC": 3.5}).params, 1e-6)


@over([own.Likelihood(), own.Scaled(1e-6), own.Scaled(1e9), own.Squares()])
def test_perfect_prediction_ends_quickly_and_spares_the_other_samples(estimator):
    model, panel = bus()
    state, choice = (t.view(AGENTS, PERIODS) for t in (panel.state, panel.choice))
    choices = torch.stack([0 * choice, (state > 8).long(), choice])
    fit = ddc.estimate(model, ddc.Panel.from_tensors(state.expand(3, -1, -1), choices), estimator)
    assert fit.status.tolist() == [Status.NO_FINITE_MAXIMUM] * 2 + [Status.CONVERGED]
    assert fit.iterations.max() < 40 and fit.params[:2].isnan().all()


def test_one_choice_of_three_that_is_never_taken_has_no_finite_maximum():
    features = plain.random_parts(0)[0]
    features[..., 1] = [0, 0, 1]
    model = plain.random_model(utility=ddc.Linear(features))
    panel = ddc.simulate(model, [0.5, -60.0], agents=AGENTS, periods=10)
    fit = ddc.estimate(model, panel, own.Likelihood())
    assert fit.status == Status.NO_FINITE_MAXIMUM and fit.iterations < 40


def first_only(model, theta, panel):
    return terms(model, torch.stack([theta[..., 0], 50 + 0 * theta[..., 1]], -1), panel)


def saddle(model, theta, panel):
    return first_only(model, theta, panel) + (theta[..., 1:] - 50) ** 2


def kink(model, theta, panel):
    return terms(model, theta, panel) - 100 * (theta[..., :1] - 4.2).abs()


@pytest.mark.parametrize(
    ("estimator", "status"),
    [
        (own.Likelihood(optimizer=ddc.Optimizer(max_iterations=1)), Status.ITERATION_LIMIT),
        (by(lambda m, t, p: terms(m, t, p).log()), Status.NOT_FINITE),
        (by(kink), Status.STALLED),
        (by(first_only), Status.NOT_IDENTIFIED),
        (by(saddle, optimizer=ddc.Optimizer(max_iterations=20)), Status.NOT_A_MAXIMUM),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_failure_has_its_status(estimator, status):
    fit = ddc.estimate(*bus(), estimator)
    assert Status(int(fit.status)) == status and fit.params[1].isnan()


@pytest.mark.parametrize("method", ["newton", "scoring", "bhhh", "lbfgs"])
def test_every_optimizer_serves(method):
    model, panel = bus()
    fit = ddc.estimate(model, panel, own.Likelihood(optimizer=method))
    same(fit, ddc.estimate(model, panel), "hessian")


@pytest.mark.parametrize(
    "design",
    [
        Design(weights="frequency", stage="frequencies", records="ragged"),
        Design(weights="sampling", stage="increments", operator="rising"),
        Design(operator="named", stage="frequencies", horizon="finite", weights="frequency"),
        Design(operator="named", stage="frequencies"),
    ],
    ids=str,
)
@pytest.mark.parametrize(("mine", "twin"), [(own.Likelihood, ddc.NFXP), (own.TwoStep, ddc.CCP)])
def test_weights_first_stages_and_bands_equal_the_built_in_twins(design, mine, twin):
    model, panel = design.model(), design.panel(sample(design))
    fits = [
        ddc.estimate(model, panel, kind(transitions=design.stage), covariance="cluster")
        for kind in (mine, twin)
    ]
    same(*fits)
    found, expected = (
        analysis.counterfactual(model, fit, parameters={"b1": 0.0}, draws=16).changed.welfare
        for fit in fits
    )
    # An own criterion's slope in the transitions is the observed one, a built-in's the expected.
    close_relative(found.std_error, expected.std_error, 0.03)


def test_the_estimates_slope_in_the_transitions_equals_finite_differences():
    model, panel = bus()
    fit = ddc.estimate(model, panel, own.Squares(1e6, transitions="increments"))
    steps, direction = array(fit.transitions.probabilities), np.array([1.0, -3.0, 2.0])
    above, below = (
        ddc.estimate(plain.small_bus(increments=steps + h * direction), panel, own.Squares()).params
        for h in (1e-3, -1e-3)
    )
    close_relative(array(fit._table_errors[0].slope) @ direction, (above - below) / 2e-3, 1e-3)


@pytest.mark.parametrize(("mine", "twin"), [(own.Likelihood, ddc.NFXP), (own.TwoStep, ddc.CCP)])
def test_the_bootstrap_redoes_the_first_stages(mine, twin):
    found, expected = (
        analysis.bootstrap(*bus(), kind(transitions="increments"), resamples=6)
        for kind in (mine, twin)
    )
    close_in_units(found.draws, expected.draws, expected.fit.std_errors, 1e-4)


def test_profiles_tables_and_saving(tmp_path, device):
    model, panel = bus()
    found, expected, squares = (
        analysis.profile(model, panel, estimator, parameter="RC", values=np.linspace(3, 5, 7))
        for estimator in (own.Likelihood(), None, own.Squares())
    )
    close(torch.stack(found.interval()), torch.stack(expected.interval()), 1e-6)
    assert squares.log_likelihood.argmax() == 3
    wald = ddc.estimate(model, panel, own.Squares())
    ends = array(wald.params[0]) + np.array([-1.96, 1.96]) * array(wald.std_errors[0])
    close_in_units(torch.stack(squares.interval()), ends, wald.std_errors[0], 0.4)
    fits = [ddc.estimate(model, panel, estimator) for estimator in STYLES]
    assert all(type(e).__name__ in str(ddc.report.table(fits)) for e in STYLES)
    assert ["BIC" in str(ddc.report.table(fit)) for fit in fits] == [True, False, False, False]
    fits[2].save(tmp_path / "fit.npz")
    assert str(ddc.load(tmp_path / "fit.npz", device=device)) == str(fits[2])


def test_a_hessian_that_does_not_hold_says_so():
    fit = ddc.estimate(*bus(), own.Squares(), covariance="hessian")
    assert "only for a log-likelihood" in str(fit)


def test_a_first_stage_always_has_weights_and_may_give_nothing():
    class Mine(own.Likelihood):
        def first_stage(self, model, panel):
            assert panel.weight.shape == (1, AGENTS * PERIODS)

    model, panel = bus()
    same(ddc.estimate(model, panel, Mine()), ddc.estimate(model, panel, covariance="cluster"))


def test_a_first_stage_without_a_derivative_warns():
    class Mine(own.TwoStep):
        def first_stage(self, model, panel):
            return super().first_stage(model, panel).detach()

    with pytest.warns(FirstStageWarning, match="no derivative in panel.weight"):
        assert "not corrected for error in the first stage" in str(ddc.estimate(*bus(), Mine()))


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (by(lambda m, t, p: terms(m, t, p).sum(-1)), r"expected \[1, 60\].*\[1\]"),
        (by(lambda m, t, p: p.at_records(ddc.solve(m, t).ccp)), "sum_by_agent"),
        (by(lambda m, t, p: array(terms(m, t, p))), "must return a tensor"),
        (by(lambda m, t, p: terms(m, t, p).detach()), "no gradient"),
        (by(lambda m, t, p: terms(m, t.detach().requires_grad_(), p)), "no gradient"),
        (by(lambda m, t, p: terms(m, t.detach().cpu().numpy(), p)), "no gradient"),
        (by(lambda m, t, p: terms(m, t.cpu().numpy(), p)), "no gradient"),
        (ddc.Estimator(), "has no criterion"),
        (own.Likelihood, "must be an object"),
    ],
)
def test_a_wrong_criterion_gets_a_clear_error(estimator, words):
    with pytest.raises(OptionError, match=words):
        ddc.estimate(*bus(), estimator)


def test_a_built_in_estimator_takes_no_criterion():
    with pytest.raises(OptionError, match="Extend Estimator"):
        by(terms, ddc.NFXP)


def study(estimator, store):
    return ddc.monte_carlo(
        plain.small_bus(), estimator, agents=AGENTS, periods=PERIODS, replications=2, store=store
    )


@over(STYLES)
def test_a_study_resumes_from_its_store(estimator, tmp_path, monkeypatch):
    first = study(estimator, tmp_path)
    expected = ddc.estimate(*bus(2), estimator).params
    close(first["estimate"].to_numpy().reshape(2, 2), expected, 1e-6)
    monkeypatch.setattr(ddc.Estimator, "_run", None)
    assert study(estimator, tmp_path).equals(first)


def test_edited_code_does_not_resume(tmp_path):
    def smoother(prior):
        return type("Mine", (own.Shrunk,), {"fit": staticmethod(own.Shrunk(prior).fit)})()

    def two_step(method):
        first_stage = staticmethod(lambda model, panel: ddc.first_stage.ccp(model, panel, method))
        return type("Mine", (own.TwoStep,), {"first_stage": first_stage})()

    estimators = [
        by(terms),
        by(lambda m, t, p: terms(m, t, p) - 1e-4 * t[..., :1] ** 2),
        by(lambda m, t, p: terms(m, t, p) - (t[..., :1] - 4.3).relu() ** 2),
        *map(two_step, ["logit", "frequencies"]),
        *(ddc.CCP(ccp=smoother(prior)) for prior in (1, 2)),
    ]
    for count, estimator in enumerate(estimators, 1):
        study(estimator, tmp_path)
        assert len(list(tmp_path.glob("*/design.json"))) == count


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("estimator", [ddc.CCP(), ddc.NPL(steps=2)], ids=["CCP", "NPL2"])
def test_an_own_smoother_equals_its_built_in_twin(estimator, horizon):
    model = plain.random_model(horizon=horizon)
    panel = ddc.simulate(model, model.defaults, agents=AGENTS, periods=4, replications=2)
    fits = [
        ddc.estimate(model, panel, dataclasses.replace(estimator, ccp=stage))
        for stage in (own.Shrunk(2.0), ddc.first_stage.FrequencyCCP(prior=2.0))
    ]
    same(*fits, "sandwich")


def test_an_own_smoother_with_a_choice_that_nobody_takes():
    class Raw(ddc.first_stage.Smoother):
        def fit(self, model, counts):
            counts = counts + (counts.sum(-1, keepdim=True) == 0) * counts.sum(-2, keepdim=True)
            return counts / counts.sum(-1, keepdim=True)

    model, panel = bus()
    assert ddc.estimate(model, panel, ddc.CCP(ccp=Raw())).std_errors.isfinite().all()
    never = dataclasses.replace(panel, choice=0 * panel.choice)
    for stage in (Raw(), own.Shrunk()):
        fit = ddc.estimate(model, never, ddc.CCP(ccp=stage))
        assert fit.status == Status.NO_FINITE_MAXIMUM and fit.iterations < 60

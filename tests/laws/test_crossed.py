"""Random moves, ending, discounting and present bias, crossed with each other and the verbs."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.laws.workers import differences, plain_worker, worker
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis

TYPES = ddc.Types({"fall": (-2.0, 0.5), "rest": (0.0, 1.5)})
LOGIT = [
    {},
    {"mortal": True},
    {"discount": "choice", "shocks": "scaled"},
    {"mortal": True, "discount": "state", "bias": "naive"},
    {"discount": "parameter", "bias": "naive", "shocks": "scaled"},
    {"horizon": 5, "mortal": True, "discount": "parameter"},
    {"horizon": 5, "discount": "state", "bias": "naive"},
    {"horizon": 5, "bias": "sophisticated"},
    {
        "horizon": 5,
        "mortal": True,
        "discount": "choice",
        "bias": "sophisticated",
        "shocks": "scaled",
    },
]
CLOSED = [
    *LOGIT,
    {"horizon": 5, "mortal": True, "bias": "sophisticated", "shocks": "probit"},
    {"mortal": True, "discount": "choice", "types": TYPES},
    {"horizon": 5, "bias": "naive", "types": TYPES},
]
NORMAL = [
    {"horizon": 4, "shocks": "normal", "mortal": True, "discount": "state", "bias": "naive"},
    {"horizon": 4, "shocks": "normal", "discount": "choice", "types": TYPES},
]


def each(designs):
    def name(design):
        return "-".join(k if v is True or k == "types" else str(v) for k, v in design.items())

    return pytest.mark.parametrize("design", designs, ids=name)


def sample(model, agents=1500, **options):
    return ddc.simulate(model, model.defaults, agents=agents, periods=model.horizon or 8, **options)


def weak(model):
    return [name for name in ("beta", "bias") if name in model.names]


@each(LOGIT)
@pytest.mark.parametrize("options", [{}, {"method": "contraction", "gradient": "unrolled"}])
def test_the_solution_is_the_plain_one(design, options):
    model, plain = worker(**design), plain_worker(**design)
    frame = ddc.solve(model, model.defaults, **options).to_frame()
    dead, living = frame[frame["health"] == 2], frame[frame["health"] < 2]
    assert bool(len(dead)) == design.get("mortal", False)
    assert not dead[["value", "ccp_work", "ccp_rest"]].to_numpy().any()
    rows = living.itertuples()
    expected = [plain(getattr(row, "period", 0), row.skill, row.health) for row in rows]
    close(living[["value", "ccp_work"]].to_numpy(), expected)


@each(CLOSED + NORMAL)
def test_gradients_scores_and_batches(design):
    model = worker(**design)
    panel, point = sample(model, 60), (0.9 * model.defaults).requires_grad_()

    def terms(theta):
        return ddc.log_likelihood(model, theta, panel, likelihood="full", by_agent=True)

    expected = differences(terms, point.detach(), 1e-7 if design in NORMAL else 1e-5)
    close(torch.autograd.grad(terms(point).sum(), point)[0], expected.sum(0), 1e-6)
    close(analysis.scores(model, point.detach(), panel, likelihood="full"), expected, 1e-6)


@each(CLOSED)
def test_the_full_likelihoods_maximum_and_its_curvature(design):
    model = worker(**design)
    panels = sample(model, replications=2)
    nfxp, start = ddc.NFXP(likelihood="full"), 0.9 * model.defaults
    fits = ddc.estimate(
        model,
        panels,
        nfxp,
        start=start,
        fixed={n: model.vector()[model.names.index(n)] for n in weak(model)},
        covariance="cluster",
    )
    assert fits.converged.all()
    fit, free = fits[1], ~fits.fixed
    close_in_units(fit.params[free], model.defaults[free], fit.std_errors[free], 4)
    point = fit.params.clone().requires_grad_()
    total = ddc.log_likelihood(model, point, panels[1], likelihood="full")
    (gradient,) = torch.autograd.grad(total, point, create_graph=True)
    hessian = torch.stack([torch.autograd.grad(g, point, retain_graph=True)[0] for g in gradient])
    close(total, fit.log_likelihood)
    close_in_units(gradient[free] * fit.std_errors[free], 0, 1, 1e-4)
    inverse = np.linalg.inv(-array(hessian[free][:, free]))
    close_covariance(fit.with_covariance("hessian").covariance[free][:, free], inverse, 1e-6)
    scores = array(analysis.scores(model, fit.params, panels[1], likelihood="full")[:, free])
    expected = inverse @ scores.T @ scores @ inverse * 1500 / 1499
    close_covariance(fit.covariance[free][:, free], expected, 1e-6)


@each([LOGIT[3], LOGIT[8]])
def test_the_curvature_in_the_discounting(design):
    model = worker(**design)
    panel, fixed = sample(model, 20000), ["pay", "rest", "pain", "fall", "toil"]
    fit = ddc.estimate(model, panel, fixed=fixed)

    def gradient(theta):
        theta = theta.clone().requires_grad_()
        return torch.autograd.grad(ddc.log_likelihood(model, theta, panel).sum(), theta)[0]

    hessian = array(differences(gradient, fit.params))[5:, 5:]
    close_covariance(fit.covariance[5:, 5:], np.linalg.inv(-hessian), 1e-5)
    close_in_units(fit.params[5:], model.defaults[5:], fit.std_errors[5:], 4)


@each(NORMAL)
def test_normal_shocks_estimate_the_chances_too(design):
    model = worker(**design)
    panel = sample(model, 3000)
    fit = ddc.estimate(model, panel, ddc.NFXP(likelihood="full"), fixed=weak(model))
    own = [k for k, name in enumerate(model.names) if name.startswith(("fall", "toil"))]
    assert fit.converged
    close_in_units(fit.params[own], model.defaults[own], fit.std_errors[own], 4)
    close(fit.log_likelihood, ddc.log_likelihood(model, fit.params, panel, likelihood="full"))


@each([LOGIT[3], LOGIT[8], CLOSED[-2], NORMAL[0]])
def test_simulated_shares_are_among_those_who_remain(design):
    model, agents = worker(**design), 40000
    if design in NORMAL:
        model = model.replace(shocks=ddc.Normal(sd={"work": 1.0, "rest": 0.5}, draws=4000))
    frame = sample(model, agents).to_frame(labels=True)
    periods = frame["period"].max() + 1
    found = analysis.counterfactual(model, model.defaults, periods=int(periods)).baseline
    by_period = (frame["choice"] == "work").groupby(frame["period"])
    close_in_units(found.remaining.estimate, by_period.size() / agents, 0.5 / agents**0.5, 4)
    close_in_units(
        found.share_path.estimate[:, 0], by_period.mean(), 0.5 / by_period.size() ** 0.5, 4
    )
    close(found.path.estimate.sum(1), np.ones(periods))
    assert frame["ended"].sum() == agents - by_period.size().iloc[-1]


def test_the_long_run_is_that_of_whole_lives():
    model = worker(mortal=True, types=TYPES)
    found = analysis.counterfactual(model, model.defaults, periods=700).baseline
    lived = found.remaining.estimate / found.remaining.estimate.sum()
    close(found.shares.estimate, lived @ found.share_path.estimate, 1e-7)
    close(found.distribution.estimate, lived @ found.path.estimate, 1e-7)
    plain = worker(mortal=True)
    expected = analysis.counterfactual(plain, plain.defaults).baseline.distribution.estimate
    close(ddc.stationary_distribution(plain, plain.defaults), expected)


@each([LOGIT[1], LOGIT[2], LOGIT[5]])
@pytest.mark.parametrize("matrix", [False, True])
def test_every_estimator_agrees(design, matrix):
    model = worker(**design, matrix=matrix)
    panel, stage = sample(model, 3000), "frequencies" if matrix else "parameters"

    def fitted(estimator):
        return ddc.estimate(
            model, panel, estimator(transitions=stage), fixed=weak(model), covariance="cluster"
        )

    nfxp = fitted(ddc.NFXP)
    free = ~nfxp.fixed
    others = {ddc.NPL: 1e-4, ddc.MPEC: 1e-4, ddc.CCP: 0.3}
    if matrix and not weak(model):
        others[ddc.ForwardSimulation] = 1.0
    for estimator, tolerance in others.items():
        fit = fitted(estimator)
        close_in_units(fit.params[free], nfxp.params[free], nfxp.std_errors[free], tolerance)
        close_in_units(
            fit.std_errors[free], nfxp.std_errors[free], nfxp.std_errors[free], tolerance
        )
    close_in_units(nfxp.params[free], model.defaults[free], nfxp.std_errors[free], 4)


@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        ({"mortal": True}, ddc.NFXP(transitions="parameters")),
        ({"horizon": 5, "bias": "naive"}, ddc.NFXP(transitions="parameters")),
        ({"mortal": True}, ddc.CCP(transitions="parameters")),
        ({"mortal": True, "matrix": True, "bias": "naive"}, ddc.NFXP(transitions="frequencies")),
        ({"matrix": True}, ddc.FiniteDependence(transitions="frequencies")),
        ({"matrix": True, "horizon": 6, "shocks": "probit"}, ddc.FiniteDependence()),
    ],
)
def test_errors_with_first_stages_are_the_jackknifes(design, estimator):
    """Each agent's influence, by differences in that agent's weight, gives the clustered errors."""
    model, agents = worker(**design), 150
    panel = ddc.simulate(model, model.defaults, agents=agents, periods=5)
    fit = ddc.estimate(model, panel, estimator, fixed=weak(model), covariance="cluster")
    step = 0.02 * (panel.agent == torch.arange(agents).to(panel.agent).unsqueeze(1))
    weight = 1 + torch.stack([step, -step]).double()
    columns = {n: getattr(panel, n) for n in ("variables", "outcomes")}
    columns = {n: {k: v.expand_as(weight) for k, v in own.items()} for n, own in columns.items()}
    moved = ddc.Panel(
        agent=panel.agent,
        period=panel.period,
        state=None,
        choice=panel.choice.expand_as(weight),
        weight=weight,
        weight_kind="frequency",
        **columns,
    )
    up, down = ddc.estimate(
        model, moved, estimator, start=fit.params, fixed=weak(model), covariance="hessian"
    ).params
    influence, free = (up - down)[:, ~fit.fixed] / 0.04, ~fit.fixed
    expected = influence.T @ influence * agents / (agents - 1)
    close_covariance(fit.covariance[free][:, free], expected, 2e-3)


@each([{"mortal": True}, {"horizon": 4, "shocks": "normal"}])
def test_a_first_step_enters_every_covariance_and_the_bands(design):
    model = worker(**design)
    panel = sample(model, 4000)
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"), covariance="cluster")
    for kind in ("hessian", "bhhh", "sandwich"):
        close_covariance(fit.with_covariance(kind).covariance, fit.covariance, 0.2)
    known = ddc.estimate(
        model, panel, start=fit.params, fixed=["fall", "toil"], covariance="cluster"
    )
    close_in_units(known.params, fit.params, fit.std_errors, 0.1)
    assert "pseudo" in fit.criterion
    wide, narrow = (
        analysis.counterfactual(model, f, draws=64).baseline.welfare for f in (fit, known)
    )
    assert wide.std_error > narrow.std_error


@each([LOGIT[3], LOGIT[8], CLOSED[-2]])
def test_analysis_and_saving(design, tmp_path):
    model = worker(**design)
    panel, nfxp = sample(model, 3000), ddc.NFXP(likelihood="full")
    fit = ddc.estimate(model, panel, nfxp, fixed=weak(model))
    fit.save(tmp_path / "fit.npz")
    close(ddc.load(tmp_path / "fit.npz").params, fit.params)
    table = analysis.goodness_of_fit(model, fit, panel, by="health")
    for column in ("one_step", "whole_path"):
        close_in_units(table[column], table["observed"], 0.5 / table["records"] ** 0.5, 4)

    def shares(theta):
        changed = {name: theta[:, k] for k, name in enumerate(model.names)}
        found = analysis.counterfactual(model, fit.params, parameters=changed, by_state=False)
        return found.changed.shares.estimate.log()

    found = analysis.elasticities(model, fit, draws=8).estimate
    close(found, differences(shares, fit.params, 1e-4) * fit.params, 1e-5)
    spread = analysis.bootstrap(model, panel, nfxp, fixed=weak(model), resamples=40).fit.std_errors
    free = ~fit.fixed
    close_in_units(spread[free], fit.std_errors[free], fit.std_errors[free], 0.5)

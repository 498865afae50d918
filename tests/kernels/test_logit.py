"""The kernels for logit models and for the search, each against its twin in torch."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc.data.encoding import encode
from torchddc.estimation.driver import Batch
from torchddc.estimation.likelihood.closed_form import fastest
from torchddc.estimation.likelihood.closed_form.by_period import LikelihoodByPeriod
from torchddc.estimation.likelihood.closed_form.in_lanes import LikelihoodInLanes
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.options import Run
from torchddc.estimation.results.diagnosis import Diagnosis, _Regular
from torchddc.model.compiled.linear_terms import linear_terms
from torchddc.numerics import compiled
from torchddc.numerics.compiled import torch_only
from torchddc.numerics.compiled_search import fastest_search
from torchddc.numerics.optimizer import Evaluation, Needed, maximise
from torchddc.numerics.steps import Box
from torchddc.solution.closed_form import fixed_point
from torchddc.transitions import stack
from torchddc.transitions.listing import CompiledSystem

pytestmark = pytest.mark.real_device
MEMBERS = 11


def random_model(seed, pattern, horizon, free, members=()):
    rng = np.random.default_rng(seed)
    states, choices, size = rng.integers(20, 30), rng.integers(2, 4), rng.integers(2, 10)
    gap = np.arange(states) - np.arange(states)[:, None]
    allowed = np.stack([(gap >= 0) & (gap < 3)] * choices)
    if pattern == "dense":
        allowed = rng.uniform(size=allowed.shape) < 0.7
    allowed[-1, :, [0, 3]] |= pattern == "returns"
    moves = rng.uniform(size=(*members, *allowed.shape)) * allowed
    if pattern == "renewal":
        moves[..., -1, :, :] = moves[..., 0, :1, :]
    available = rng.uniform(size=(states, choices)) < 0.8
    available[:, 0] = True
    features = rng.normal(size=(states, choices, size))
    features[..., 1] = 1  # this parameter moves nothing
    names = [f"b{k}" for k in range(size)]
    return ddc.Model(
        parameters=dict(zip(names, rng.normal(size=size) / 3, strict=True))
        | ({"beta": 0.8} if free else {}),
        utility=ddc.Linear(features, offset=rng.normal(size=(states, choices)), parameters=names),
        transitions=moves / moves.sum(-1, keepdims=True),
        available=np.ones_like(available) if seed % 2 else available,
        discount="beta" if free else [0.0, 0.9, 0.999][seed % 3],
        horizon=horizon,
        initial=np.full(states, 1 / states),
    )


def problem_of(model, seed):
    """Members with their own weighted samples and points, of which some are NaN or extreme."""
    rng, batched = np.random.default_rng(seed), model._spec.dynamics.batch
    options = {"agents": 30, "periods": 4, "replications": None if batched else MEMBERS}
    panel = ddc.simulate(model, model.defaults, **options)
    weight = torch.from_numpy(rng.integers(0, 3, panel.choice.shape).astype(float))
    records = encode(
        model._spec, dataclasses.replace(panel, weight=weight, weight_kind="frequency")
    )
    batch = Batch(model, records, (MEMBERS,), ddc.NFXP(), Run())
    theta = model.defaults + torch.from_numpy(rng.normal(size=(MEMBERS, len(model.names)))) / 30
    theta[2, 0], theta[5, 0], theta[9, 0] = torch.nan, 1e7, -40
    theta[3, -1] = -0.1
    return dataclasses.replace(batch.problem, mover=batch.mover), theta


def agree(found, wanted):
    valid = wanted.value.isfinite()
    assert torch.equal(found.value.isfinite(), valid) and valid.sum() + (len(valid) < 9) * 9 > 8
    for name, own in vars(wanted).items():
        if isinstance(own, torch.Tensor):
            scale = 1 + own[valid].abs().reshape(int(valid.sum()), -1).amax(1)
            gap = (getattr(found, name) - own)[valid].abs().reshape(len(scale), -1).amax(1)
            assert (gap <= 1e-8 * scale).all(), name


def check(objective, problem, theta, monkeypatch, policy=None):
    left, amend = set(), LikelihoodInLanes._amend

    def counted(self, found, places, theta, members, needed):
        left.update(members.tolist())
        amend(self, found, places, theta, members, needed)

    monkeypatch.setattr(LikelihoodInLanes, "_amend", counted)
    some = torch.tensor([0, 1, 4, 6, 10])
    for members, needed in (problem.everyone, Needed(True, True, True)), (some, Needed(True)):
        with torch_only():
            wanted = LogLikelihood(problem, Valuation(policy))(theta[members], members, needed)
        agree(objective(theta[members], members, needed), wanted)
        theta = theta * 1.01
    assert left <= {2, 3, 5, 9} and (2 in left) == isinstance(objective, LikelihoodInLanes)


CASES = [
    (seed, pattern, horizon, seed % 4 > 1, (MEMBERS,) * (seed % 3 == 1))
    for i, pattern in enumerate(["renewal", "returns", "dense"])
    for horizon in (None, 4)
    for seed in range(4 * i, 4 * i + 4)
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_likelihood_of_counts(case, monkeypatch):
    problem, theta = problem_of(random_model(*case), case[0])
    objective, spec = fastest.choice_likelihood(problem), problem.spec
    assert isinstance(objective, LikelihoodInLanes)
    check(objective, problem, theta, monkeypatch)
    odds = 0.1 + problem.counts
    odds = odds if spec.available is None else odds * spec.available.unsqueeze(2)
    policy = odds / odds.sum(0)
    check(fastest.choice_likelihood(problem, policy), problem, theta, monkeypatch, policy)
    if spec.space.horizon:
        check(LikelihoodByPeriod(problem, linear_terms(spec)), problem, theta, monkeypatch)


@pytest.mark.parametrize("case", [case for case in CASES if case[2] is None][::2], ids=str)
def test_linear_systems(case):
    mover, rng = random_model(*case)._spec.dynamics.template.listed, np.random.default_rng(0)
    weights = torch.from_numpy(rng.uniform(size=(mover.choices, mover.states, MEMBERS)))
    weights[1:] *= (mover.expect(torch.ones_like(weights[0]))[1:] > 0.5) * 1.0
    weights *= 0.9999 / weights.sum(0)
    weights[0, 0, 4] = torch.nan
    right = torch.from_numpy(rng.normal(size=(mover.states, 3, MEMBERS)))
    system = mover.system(weights)
    assert isinstance(system, CompiledSystem)
    for transposed in (False, True):
        found, others = system.solve(right, transposed), torch.arange(MEMBERS) != 4
        with torch_only():
            wanted = mover.system(weights).solve(right, transposed)
        torch.testing.assert_close(found[..., others], wanted[..., others], rtol=1e-9, atol=1e-8)
        assert found[..., 4].isnan().any()


@pytest.mark.parametrize("case", [case for case in CASES if case[2] is None][1::2], ids=str)
def test_solutions(case, monkeypatch):
    model, steps, kernel = random_model(*case), [], fixed_point.compiled_values
    theta = problem_of(model, 0)[1]
    monkeypatch.setattr(
        fixed_point, "compiled_values", lambda *a: steps.append(kernel(*a)) or steps[-1]
    )
    with warnings.catch_warnings(action="ignore"):
        found = ddc.solve(model, theta)
        with torch_only():
            wanted = ddc.solve(model, theta)
    assert (steps[0][1] > 0).sum() >= 7 and steps[1] is None
    for name in ("converged", "ccp", "value"):
        pair = getattr(found, name), getattr(wanted, name)
        torch.testing.assert_close(*pair, rtol=1e-9, atol=1e-8, equal_nan=True)


@pytest.mark.parametrize("columns", [1, 8])
def test_products_with_a_stack_of_matrices(columns, monkeypatch):
    monkeypatch.setattr(stack, "LARGE", 0)
    rng = np.random.default_rng(0)
    matrices = torch.from_numpy(rng.uniform(size=(3, 22, 19))).triu(-2).tril(12).unsqueeze(3)
    matrices[0, 5], matrices[1, 3, 4] = 0, torch.nan
    for transposed in (False, True):
        x = torch.from_numpy(1e100 * rng.normal(size=(3, 22 if transposed else 19, 2, columns, 1)))
        with torch_only():
            wanted = stack.Stack(matrices).times(x, transposed)
        found = stack.Stack(matrices).times(x, transposed)
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e86, equal_nan=True)


def machine(horizon, covariates=None):
    def chances(p, x, choice):
        gap = torch.arange(6) - x["x"].unsqueeze(1) * (choice == "keep")
        return (-(gap - 1).abs() * (1 + x["kind"].unsqueeze(1))).softmax(1)

    def utility(p, x):
        income = x["income"] if covariates is not None else 1 + x["kind"]
        wear = (p["wear"] + p["rich"] * (income > 1.5)) * x["x"] / income
        return {
            "keep": income.log() * x["x"] / 9 - wear,
            "replace": -p["cost"] - p["rich"] * income,
        }

    return ddc.Model(
        parameters={"wear": 0.5, "cost": 1.5, "rich": 0.2},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"x": 0, "kind": [0, 1, 2] if covariates is None else 0},
            markov={"x": ddc.Markov(range(6), chances)},
            covariates=covariates,
        ),
        utility=utility,
        discount=0.9,
        horizon=horizon,
    )


INCOMES = pd.DataFrame({"income": np.linspace(1, 2, 40)})
BUS = ddc.models.bus_engine(states=30, discount=0.99, replacement_cost=3, maintenance_cost=90)


@pytest.mark.parametrize(
    ("build", "estimator", "kind"),
    [
        (lambda: machine(None, INCOMES), ddc.NFXP(), LikelihoodInLanes),
        (lambda: machine(6, INCOMES), ddc.NFXP(), LikelihoodInLanes),
        (lambda: machine(6), ddc.NFXP(), LikelihoodByPeriod),
        (lambda: BUS, ddc.NFXP(transitions="increments"), LikelihoodInLanes),
        (lambda: BUS.replace(horizon=6), ddc.NFXP(transitions="increments"), LikelihoodInLanes),
        (lambda: BUS, ddc.NPL(steps=2, transitions="increments"), LikelihoodInLanes),
    ],
)
def test_whole_fits(build, estimator, kind, monkeypatch):
    if kind is LikelihoodByPeriod:
        monkeypatch.setattr(fastest, "LARGE", 0)
        monkeypatch.setattr(fastest, "LARGE_ALONE", 0)
    model, calls, evaluate = build(), [], kind.evaluate
    monkeypatch.setattr(kind, "evaluate", lambda *args: calls.append(evaluate(*args)))
    panel = ddc.simulate(model, model.defaults, agents=200, periods=6, replications=3)
    found = ddc.estimate(model, panel, estimator)
    with torch_only():
        wanted = ddc.estimate(model, panel[:], estimator)
    assert calls and wanted.converged.all() and torch.equal(found.iterations, wanted.iterations)
    for name in ("params", "log_likelihood", "covariances", "_table_errors"):
        torch.testing.assert_close(
            getattr(found, name), getattr(wanted, name), rtol=1e-6, atol=1e-8
        )


@pytest.mark.parametrize("by_period", [False, True])
def test_a_whole_fit_is_the_same_on_one_thread_and_on_two(by_period, monkeypatch):
    model, estimator, samples = BUS, ddc.NFXP(transitions="increments"), 1000
    if by_period:
        model, estimator, samples = ddc.models.bus_engine(states=9000), ddc.NFXP(), 1
        start = np.full(9000, 1 / 9000)
        model = model.replace(horizon=3, initial=start, parameters={"RC": 2.0, "theta11": 0.4})
    panel = ddc.simulate(
        model, model.defaults, agents=40_000 // samples, periods=3, replications=samples
    )
    fits, shared, helpers = [], [], compiled._helpers
    monkeypatch.setattr(compiled, "_helpers", lambda *args: shared.append(1) or helpers(*args))
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        fits.append(ddc.estimate(model, panel[:], estimator))
        assert bool(shared) == (threads == 2) and fits[-1].converged.double().mean() > 0.9
    for name in ("status", "iterations", "last_params", "covariances", "_table_errors"):
        one, two = (getattr(fit, name) for fit in fits)
        torch.testing.assert_close(one, two, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_inverses(size):
    rng = np.random.default_rng(size)
    units = torch.from_numpy(10 ** rng.uniform(-50, 50, (6, size)))
    roots = torch.from_numpy(rng.normal(size=(2, 6, size, size + 2))) / units.unsqueeze(2)
    matrices, inside = roots @ roots.mT, torch.from_numpy(rng.uniform(size=(6, size)) < 0.7)
    inside[:2] = True
    matrices[0, 0], matrices[1, 1, 0, 0] = torch.nan, -matrices[1, 1, 0, 0]
    parts = None, None, None, units * inside, torch.diag_embed(1.0 - inside.double())
    found, wanted = (kind(*parts).invert(matrices) for kind in (_Regular, Diagnosis))
    torch.testing.assert_close(found, wanted, rtol=1e-9, atol=0, equal_nan=True)
    assert found.isnan().all(-1).all(-1).sum() == 2


def ridge(theta, members, needed):
    """Rosenbrock's curved ridge in three parameters, which is NaN far out."""
    x, y, z = theta.T
    residual = torch.stack([10 * (y - x**2), 1 - x, z - y + members / 9], 1)
    slope = torch.zeros(len(x), 3, 3, dtype=x.dtype)
    slope[:, 0, 0], slope[:, 0, 1], slope[:, 1, 0] = -20 * x, 10, -1
    slope[:, 2, 1], slope[:, 2, 2] = -1, 1
    information, bend = slope.mT @ slope, torch.zeros_like(slope)
    bend[:, 0, 0] = -20 * residual[:, 0]
    return Evaluation(
        (-residual.square().sum(1) / 2).where(y > -6, torch.nan),
        -(residual.unsqueeze(2) * slope).sum(1),
        information,
        1.5 * information,
        -information - bend if needed.hessian else None,
        4 * torch.eye(3, dtype=x.dtype).expand_as(slope),
    )


@pytest.mark.parametrize("method", ["auto", "newton", "scoring", "bhhh"])
@pytest.mark.parametrize("bounded", [False, True])
def test_the_search_takes_the_same_steps(method, bounded):
    start = torch.from_numpy(np.random.default_rng(0).uniform(-7, 7, (60, 3)))
    upper = torch.tensor([0.7 if bounded else torch.inf, torch.inf, torch.inf]).double()
    box = Box(upper.new_full((3,), -8 if bounded else -torch.inf), upper, upper != 0, bounded)
    box.free[2] = not bounded
    for limit in (3, 40):
        options = ddc.Optimizer(method=method, max_iterations=limit)
        wanted = maximise(ridge, start.minimum(upper), box, options)
        found = fastest_search(ridge, start.minimum(upper), box, options)
        torch.testing.assert_close(vars(found), vars(wanted), rtol=1e-6, atol=1e-6)
    assert {ddc.Status.CONVERGED, ddc.Status.NOT_FINITE} <= set(wanted.status.tolist())

"""Normal shocks: Emax, simulation and the simulated likelihood."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close

CHOICES = ["study", "work", "home"]
RNG = np.random.default_rng(0)
Z, Z_RECORDS = RNG.normal(size=(4, 60, 3)), RNG.normal(size=(40, 3))
DEFAULTS = {
    "beta": 0.9,
    "base": 0.2,
    "skill": 0.3,
    "taste": 1.0,
    "s0": 0.8,
    "s1": 0.4,
    "r01": 0.3,
    "r12": -0.4,
    "error": 0.2,
}


def career(*, types=None, **shocks):
    """Study, which comes first, is not always available; the weather moves at random."""
    options = {
        "sd": {"study": "s0", "work": "s1", "home": 0.5},
        "correlations": {("study", "work"): "r01", ("home", "work"): "r12"},
        "measurement_error": {"work": "error"},
        "smoothing": 0.2,
        "draws": Z,
        "likelihood_draws": Z_RECORDS,
    }
    return ddc.Model(
        parameters=DEFAULTS,
        choices=CHOICES,
        states=ddc.States(
            initial={"school": [0, 1], "sun": 0},
            move=lambda x, a: {"school": x["school"] + (a == "study")},
            markov={"sun": ddc.Markov([0, 1], [[0.7, 0.3], [0.4, 0.6]])},
        ),
        available=lambda x: {"study": x["school"] < 2},
        utility=lambda p, x: {
            "study": p["taste"] - 0.1 * x["period"],
            "home": p["taste"] ** 2 * x["sun"],
            "work": -0.2,
        },
        log_wages=lambda p, x: {"work": p["base"] + p["skill"] * x["school"]},
        terminal=lambda p, x: p["skill"] * x["school"],
        shocks=ddc.Normal(**options | shocks),
        discount="beta",
        horizon=4,
        types=types,
    )


class PlainCareer:
    """The same model, one state and one record at a time."""

    def __init__(self, **changes):
        self.p = p = DEFAULTS | changes
        sd = np.array([p["s0"], p["s1"], 0.5])
        self.sigma = np.outer(sd, sd) * np.array(
            [[1, p["r01"], 0], [p["r01"], 1, p["r12"]], [0, p["r12"], 1]]
        )
        self.emax = functools.cache(self.emax)

    def values(self, t, school, sun, e):
        p, chance = self.p, [0.3, 0.6][sun]

        def future(school):
            return p["beta"] * (
                (1 - chance) * self.emax(t + 1, school, 0) + chance * self.emax(t + 1, school, 1)
            )

        study = p["taste"] - 0.1 * t + e[:, 0] + (future(school + 1) if school < 2 else -np.inf)
        work = np.exp(p["base"] + p["skill"] * school + e[:, 1]) - 0.2 + future(school)
        return np.stack([study, work, p["taste"] ** 2 * sun + e[:, 2] + future(school)], 1)

    def emax(self, t, school, sun):
        if t == 4:
            return self.p["skill"] * school
        return self.values(t, school, sun, Z[t] @ np.linalg.cholesky(self.sigma).T).max(1).mean()

    def term(self, row):
        mean, sigma, density = np.zeros(3), self.sigma, 0.0
        if not np.isnan(row.wage):
            r, variance = (
                np.log(row.wage) - self.p["base"] - self.p["skill"] * row.school,
                sigma[1, 1] + self.p["error"] ** 2,
            )
            density = scipy.stats.norm.logpdf(r, scale=variance**0.5) - np.log(row.wage)
            mean, sigma = sigma[1] * r / variance, sigma - np.outer(sigma[1], sigma[1]) / variance
        values = self.values(
            row.period, row.school, row.sun, mean + Z_RECORDS @ np.linalg.cholesky(sigma).T
        )
        return density + np.log(plain.softmax(values / 0.2, 1)[:, row.choice].mean())


def sample(model, agents=25):
    frame = ddc.simulate(model, model.defaults, agents=agents).to_frame()
    frame.loc[::3, "wage"] = np.nan
    frame = frame.drop(index=[0, 6])
    return frame, ddc.Panel.from_frame(frame, state=["school", "sun"], outcomes=["wage"])


def test_values_and_the_likelihood_match_a_plain_version():
    model, reference = career(), PlainCareer()
    solved = ddc.solve(model, model.defaults).to_frame()
    close(
        solved["value"],
        [reference.emax(row.period, row.school, row.sun) for row in solved.itertuples()],
    )
    assert (solved.loc[solved["school"] == 2, "ccp_study"] == 0).all()
    close(solved.filter(like="ccp_").sum(axis=1), 1)
    frame, panel = sample(model)
    expected = (
        pd.Series(map(reference.term, frame.itertuples()), frame.index)
        .groupby(frame["agent"])
        .sum()
    )
    close(ddc.log_likelihood(model, model.defaults, panel, by_agent=True), expected)


def test_types_give_one_term_for_each_person():
    types = ddc.Types(
        {"taste": (0.5, 1.0, 1.5, 0.0)},
        logits={"constant": (0.1, 0.2, 0.3), "school": (1, 0, -1)},
        covariates=dict,
    )
    model = career(types=types)
    frame = sample(model)[0].query("agent > 1")  # the first two lack a record
    panel = ddc.Panel.from_frame(frame, state=["school", "sun"], outcomes=["wage"])
    logs = [
        pd.Series(map(PlainCareer(taste=t).term, frame.itertuples()), frame.index)
        .groupby(frame["agent"])
        .sum()
        for t in (0.5, 1, 1.5, 0)
    ]
    prior = plain.softmax(
        np.array([0, 0.1, 0.2, 0.3])
        + np.outer(frame.groupby("agent")["school"].first(), [0, 1, 0, -1]),
        1,
    )
    joint = np.log(prior) + np.transpose(logs)
    close(
        ddc.log_likelihood(model, model.defaults, panel, by_agent=True), plain.logsumexp(joint, 1)
    )
    close(ddc.analysis.posterior_types(model, model.defaults, panel), plain.softmax(joint, 1))


@pytest.mark.parametrize("types", [None, ddc.Types({"taste": (0.5, 1.2), "s1": (0.3, 0.5)})])
def test_gradients_and_each_persons_scores_match_finite_differences(types):
    model = career(types=types)
    panel, theta = sample(model)[1], model.defaults
    expected = plain.finite_gradient(
        lambda t: ddc.log_likelihood(model, t, panel, by_agent=True), theta, 1e-7
    ).T
    close(ddc.analysis.scores(model, theta, panel), expected, 2e-6)
    close(
        torch.func.grad(lambda t: ddc.log_likelihood(model, t, panel))(theta), expected.sum(0), 1e-5
    )
    pair = torch.stack([theta * 0.9, theta]).requires_grad_()
    ddc.log_likelihood(model, pair, panel).sum().backward()
    close(pair.grad[1], expected.sum(0), 1e-5)
    with pytest.raises(ddc.DDCError, match="first derivatives"):
        plain.hessian_of(lambda t: ddc.log_likelihood(model, t, panel), theta)


def test_gradients_reach_tensors_that_the_functions_hold():
    bonus = torch.tensor(0.0, dtype=torch.float64, requires_grad=True)
    base = career()
    model = base.replace(
        log_wages=lambda p, x: {"work": p["base"] + bonus + p["skill"] * x["school"]}
    )
    theta = model.defaults.requires_grad_()
    ddc.log_likelihood(model, theta, sample(base)[1]).backward()
    close(bonus.grad, theta.grad[1])


def static(payoffs, **shocks):
    names = [f"c{i}" for i in range(len(payoffs))]
    return ddc.Model(
        parameters=[],
        choices=names,
        utility=lambda p: np.array([payoffs]),
        transitions=np.ones((len(names), 1, 1)),
        shocks=ddc.Normal(**{"sd": dict.fromkeys(names, 1.0)} | shocks),
        discount=0.5,
        horizon=1,
    )


@pytest.mark.parametrize(("sequence", "tolerance"), [("sobol", 2e-4), ("random", 0.02)])
def test_emax_of_two_normals_has_clarks_closed_form_also_below_zero(sequence, tolerance):
    model = static(
        [-100.0, -100.5], correlations={("c0", "c1"): 0.3}, draws=2**15, sequence=sequence
    )
    spread, normal = np.sqrt(1.4), scipy.stats.norm
    expected = -100.5 + 0.5 * normal.cdf(0.5 / spread) + spread * normal.pdf(0.5 / spread)
    solution = ddc.solve(model, [])
    assert abs(float(solution.value) - expected) < tolerance
    assert abs(float(solution.ccp[0, 0, 0]) - normal.cdf(0.5 / spread)) < 5 * tolerance


def test_extreme_value_draws_approach_the_logsum():
    logit = plain.random_model(horizon=3, choices=3).replace(choices=CHOICES)
    uniform = scipy.stats.qmc.Sobol(9, seed=0).random(2**15).reshape(-1, 3, 3).swapaxes(0, 1)
    model = logit.replace(
        shocks=ddc.Normal(sd=dict.fromkeys(CHOICES, 1.0), draws=-np.log(-np.log(uniform)))
    )
    close(ddc.solve(model, logit.defaults).value, ddc.solve(logit, logit.defaults).value, 1e-3)


def test_the_log_is_taken_after_the_mean_over_draws():
    draws = np.array([[np.log(9), 0], [0, np.log(9)]])
    model = static([0.0, 0.0], smoothing=1.0, likelihood_draws=draws)
    close(ddc.log_likelihood(model, [], ddc.Panel.from_tensors([[0]], [[0]])), np.log(0.5))


def test_choices_without_shocks_that_tie_are_counted_once():
    close(
        ddc.solve(static([0.0, 0.0, -1.0], sd={"c0": 0, "c1": 0, "c2": 0}), []).ccp[0, 0], [1, 0, 0]
    )


def test_recorded_shocks_and_wages_reproduce_the_choices():
    model, reference = career(measurement_error={}), PlainCareer()
    frame = ddc.simulate(model, model.defaults, agents=4000).to_frame()
    shocks = frame[[f"shock_{name}" for name in CHOICES]].to_numpy()
    for (t, school, sun), rows in frame.groupby(["period", "school", "sun"]):
        assert (
            reference.values(t, school, sun, shocks[rows.index]).argmax(1) == rows["choice"]
        ).all()
    close(
        frame["wage"],
        np.exp(0.2 + 0.3 * frame["school"] + shocks[:, 1]).where(frame["choice"] == 1),
    )
    close(np.cov(shocks.T), reference.sigma, 0.02)
    noisy = ddc.simulate(career(), model.defaults, agents=4000).to_frame()
    assert abs(np.log(noisy["wage"] / frame["wage"]).std() - 0.2) < 0.01


def test_interpolation_is_close_and_differentiable():
    exact, model = (
        ddc.models.keane_wolpin_94(horizon=14, draws=100, interpolation=m) for m in (None, 150)
    )
    values = [ddc.solve(m, m.defaults).to_frame(ccp=False)["value"] for m in (exact, model)]
    assert 1e-6 < (values[1] / values[0] - 1).abs().mean() < 5e-3
    panel, theta = ddc.simulate(exact, exact.defaults, agents=5), model.defaults.requires_grad_()
    ddc.log_likelihood(model, theta, panel).backward()
    scale = theta.detach().abs() + 1e-3
    close(ddc.analysis.scores(model, theta, panel).sum(0) * scale, theta.grad * scale, 1e-6)
    step = 1e-7 * scale * torch.arange(27, device=theta.device).cos()
    up, down = ddc.log_likelihood(model, torch.stack([theta + step, theta - step]).detach(), panel)
    close((up - down) / 2e-7, theta.grad @ step / 1e-7, 1e-3)


def test_estimation_recovers_the_truth_and_reports_correlations(tmp_path):
    model = career(draws=256, likelihood_draws=256, smoothing=0.1)
    panel = ddc.simulate(model, model.defaults, agents=1500)
    options = {
        "fixed": ["beta", "error", "r12"],
        "start": model.vector(base=0.3, skill=0.2, taste=0.8, r01=0.0),
    }
    fit = ddc.estimate(model, panel, covariance="cluster", **options)
    free = ~fit.fixed
    assert (
        fit.converged and ((fit.params - model.defaults).abs() < 3.5 * fit.std_errors)[free].all()
    )
    for kind in ("bhhh", "hessian"):
        close((fit.with_covariance(kind).std_errors / fit.std_errors)[free], 1, 0.12)
    scores = ddc.analysis.scores(model, fit, panel)[:, free]
    close(fit.covariances["bhhh"][free][:, free], torch.linalg.inv(scores.T @ scores), 1e-8)
    errors = ddc.analysis.simulation_error(model, fit, panel, repeats=3).set_index("quantity")
    assert 0 < errors.loc["skill", "simulation_sd"] < errors.loc["skill", "std_error"]
    assert errors.loc["log-likelihood", "more_draws"] > 0


def test_the_search_keeps_a_full_correlation_matrix_positive():
    from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
    from torchddc.estimation.options import start_and_box

    spec = ddc.models.keane_wolpin_94(horizon=1)._spec
    transform = CorrelationTransform(spec, start_and_box(spec, None, None)[1])
    point = spec.parameters.defaults.repeat(200, 1)
    point[:, -6:] = torch.tensor(np.random.default_rng(0).uniform(-0.99, 0.99, (200, 6)))
    theta, matrix = transform.parameters(point), np.tile(np.eye(4), (200, 1, 1))
    for k, (i, j) in enumerate(itertools.combinations(range(4), 2)):
        matrix[:, i, j] = matrix[:, j, i] = array(theta[:, 21 + k])
    assert np.linalg.eigvalsh(matrix).min() > 0
    close(transform.coordinates(theta), point, 1e-7)


def test_a_start_without_a_covariance_fails_alone():
    model = ddc.models.work_or_study(horizon=4)
    panel = ddc.simulate(model, model.defaults, agents=300)
    fit = ddc.estimate(model, panel, start=model.vector(base=[1.0, np.nan]))
    assert fit.status.tolist() == [ddc.Status.CONVERGED, ddc.Status.NOT_FINITE]
    impossible = career().vector(r01=0.9, r12=0.9)
    assert ddc.log_likelihood(career(), impossible, sample(career())[1]).isnan()


def test_a_fit_resumes_from_its_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchddc.estimation.monitor.SAVE_SECONDS", 0)
    model, path = ddc.models.work_or_study(horizon=4), tmp_path / "search.npz"
    panel, start = ddc.simulate(model, model.defaults, agents=300), model.defaults * 1.2
    whole = ddc.estimate(model, panel, start=start)
    cut = ddc.estimate(
        model,
        panel,
        ddc.NFXP(optimizer=ddc.Optimizer(max_iterations=3)),
        start=start,
        checkpoint=path,
    )
    resumed = ddc.estimate(model, panel, start=start, checkpoint=path, progress=True)
    assert not cut.converged and "iteration   3" in capsys.readouterr().err.splitlines()[0]
    close(resumed.params, whole.params, 1e-12)
    with pytest.raises(ddc.DDCError, match="belongs to another model"):
        ddc.estimate(model.replace(discount=0.8), panel, start=start, checkpoint=path)
    with pytest.raises(ddc.DDCError, match="other starts"):
        ddc.estimate(model, panel, checkpoint=path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: career().replace(horizon=None, terminal=None, utility=lambda p, x: {}),
            "need a finite horizon",
        ),
        (lambda: career(sd={"study": 1, "work": 1}), "sd has no entry for home"),
        (lambda: career(measurement_error={"home": 0.1}), "choice with a wage 'home'"),
        (lambda: career(correlations=np.eye(3)), "must be a dictionary"),
        (
            lambda: career(correlations={("study", "work"): 0.9, ("home", "work"): 0.9}),
            "positive definite",
        ),
        (lambda: career(draws=Z[:2]), r"axes \[T, D, A\]"),
        (lambda: career(sd={"study": -1, "work": 1, "home": 1}), "must lie between"),
        (lambda: career(correlations={("study", "work"): 1.5}), "must lie between"),
        (
            lambda: ddc.log_likelihood(
                career(smoothing=None), career().defaults, sample(career())[1]
            ),
            "smoothing=tau",
        ),
        (lambda: ddc.phi(career(), career().defaults, 0), "needs logit shocks"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ddc.DDCError, match=message):
        call()


def test_wages_that_are_not_positive_or_were_not_read_are_reported():
    model = career()
    frame = sample(model)[0]
    with pytest.warns(ddc.errors.DataWarning, match="the panel has none"):
        ddc.log_likelihood(
            model, model.defaults, ddc.Panel.from_frame(frame, state=["school", "sun"])
        )
    with pytest.raises(ddc.DDCError, match=r"column 'wage': the wage 0 is not positive"):
        ddc.log_likelihood(
            model,
            model.defaults,
            ddc.Panel.from_frame(frame.fillna(0), state=["school", "sun"], outcomes=["wage"]),
        )

"""The shipped contract tests pass correct code, and name each typical mistake."""

import pytest
import torch

import torchddc as ddc
from tests import own, plain
from tests.invariance.designs import Design, Own, dense
from tests.invariance.views import PLAIN
from torchddc.testing import check_estimator, check_operator, check_smoother


class Ring(ddc.transitions.Operator):
    states, choices = 9, 2

    def expect(self, values):
        return torch.stack([values, 0.25 * values + 0.75 * values.roll(-1, -1)], -1)

    def draw(self, state, choice, uniform):
        return (state + choice * (uniform >= 0.25)) % self.states


def changed(base, **members):
    return type("Faulty", (base,), members)()


def good(values):
    return Ring().expect(values)


def test_correct_operators_pass(device):
    check_operator(Ring(), device=device)
    check_operator(Own(dense(PLAIN)), device=device)
    with torch.no_grad():
        check_operator(changed(Ring, states=5000, draw=ddc.transitions.Operator.draw))


@pytest.mark.parametrize(
    ("expect", "words"),
    [
        (lambda v: good(v).mT, r"expected \[2, 3, 9, 2\]"),
        (lambda v: good(v.float()), "float32"),
        (lambda v: good(v.mul_(2)) / 2, "changes its argument"),
        (lambda v: good(v) + 1e-3 * torch.rand(()), "each call"),
        (lambda v: torch.stack([v, v.roll(-1)], -1), "mixes the members"),
        (lambda v: torch.stack([v, v.maximum(v.roll(-1, -1))], -1), "not linear"),
        (lambda v: good(v.clamp(min=-50)), "not linear"),
        (lambda v: good(v * (torch.arange(9) > 0)), "state 0 and choice 0 sum to 0,"),
        (lambda v: 0.999999 * good(v), "sum to 0.999999,"),
        (lambda v: (good(v) + good(v.detach())) / 2, "wrong or partial"),
        (lambda v: good(v.detach()), "wrong or partial"),
        (lambda v: 2 * good(v) - v.unsqueeze(-1), "negative probability -0.5"),
    ],
)
def test_a_faulty_expect_is_caught(expect, words):
    with pytest.raises(AssertionError, match=words):
        check_operator(changed(Ring, expect=staticmethod(expect)))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda s, a, u: (s + a * (u >= 0.3)) % 9, "disagrees with expect"),
        (lambda s, a, u: (s + a * (u >= 0.25)).clamp(max=8), "state 8 with choice 1.*disagrees"),
        (lambda s, a, u: (s + a * (u >= 0.25) + (u > 0.9995)) % 9, "disagrees with expect"),
        (lambda s, a, u: s + a * (u >= 0.25), "leaves the states 0 to 8"),
        (lambda s, a, u: (s + a * (u >= 0.25)) % 9.0, "int64"),
        (lambda s, a, u: (s + a * (torch.rand_like(u) >= 0.25)) % 9, "randomness of its own"),
    ],
)
def test_a_faulty_draw_is_caught(draw, words):
    with pytest.raises(AssertionError, match=words):
        check_operator(changed(Ring, draw=staticmethod(draw)))


@pytest.mark.parametrize(
    ("estimator", "design"),
    [
        (own.Likelihood(), Design(types="types")),
        (own.Squares(1e-9), Design(operator="named", horizon="finite", discount="free")),
        (own.TwoStep(transitions="frequencies"), Design(shocks="nested")),
        (own.TwoStep(), Design(operator="named", horizon="finite")),
    ],
)
def test_correct_estimators_pass(estimator, design):
    check_estimator(estimator, design.model())


def terms(model, theta, panel):
    return ddc.log_likelihood(model, theta, panel, by_agent=True)


def ignoring_weights(model, theta, panel):
    logs = panel.at_records(ddc.solve(model, theta).ccp).log()
    return logs.new_zeros(*logs.shape[:-1], 300).index_add(-1, panel.agent, logs)


def only_first_order(model, theta, panel):
    square = 2 * theta.detach() * theta - theta.detach() ** 2
    return terms(model, theta, panel) - square[..., :1]


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        (lambda m, t, p: terms(m, t, p).sum(-1), "one term for each agent"),
        (lambda m, t, p: terms(m, t.detach(), p), "no gradient"),
        (lambda m, t, p: terms(m, t, p).log(), "not finite"),
        (lambda m, t, p: terms(m, t, p) - t.square().sum(), "batch of parameters"),
        (lambda m, t, p: terms(m, t, p) * p.state.double().mean(), "batch of samples"),
        (lambda m, t, p: terms(m, t, p) / terms(m, t, p).std(-1, keepdim=True), "other agents"),
        (lambda m, t, p: terms(m, t, p).roll(1, -1), "other agents"),
        (ignoring_weights, "weight 0"),
        (lambda m, t, p: terms(m, t, p) - t[..., 1:].detach() ** 2, "first derivative.*'b1'"),
        (only_first_order, "second derivative.*'b0'"),
        (lambda m, t, p: -terms(m, t, p), "minus sign"),
        (lambda m, t, p: terms(m, t, p) / 2, "is_likelihood is True"),
    ],
)
def test_a_faulty_criterion_is_caught(criterion, words):
    estimator = changed(own.Likelihood, criterion=staticmethod(criterion))
    estimator.optimizer = ddc.Optimizer(max_iterations=10)
    with pytest.raises(AssertionError, match=words):
        check_estimator(estimator, plain.random_model())


def counts_of(panel, weight):
    counts = weight.new_zeros(len(weight), 18).scatter_add(
        1, 3 * panel.state + panel.choice, weight
    )
    return counts.view(-1, 6, 3) + 1


@pytest.mark.filterwarnings("ignore::torchddc.errors.FirstStageWarning")
@pytest.mark.parametrize(
    ("counts", "words"),
    [
        (lambda p: counts_of(p, torch.ones_like(p.weight)), "weight 0"),
        (lambda p: counts_of(p, p.weight.detach()), "first_stage in panel.weight"),
        (lambda p: counts_of(p, p.weight) + counts_of(p, p.weight).sum(0), "batch of samples"),
    ],
)
def test_a_faulty_first_stage_is_caught(counts, words):
    def first_stage(self, model, panel):
        return torch.nn.functional.normalize(counts(panel), 1, -1)

    with pytest.raises(AssertionError, match=words):
        check_estimator(changed(own.TwoStep, first_stage=first_stage), plain.random_model())


@pytest.mark.parametrize(
    "smoother",
    [own.Shrunk(), ddc.first_stage.LogitCCP(blend=True), ddc.first_stage.KernelCCP()],
    ids=lambda smoother: type(smoother).__name__,
)
def test_correct_smoothers_pass(smoother):
    check_smoother(smoother, plain.small_bus())
    check_smoother(smoother, Design(operator="named", horizon="finite").model())


@pytest.mark.filterwarnings("ignore::torchddc.errors.FirstStageWarning")
@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (lambda counts: counts, "also in one without a record"),
        (lambda counts: counts[0] + 1, "the counts' shape"),
        (lambda counts: counts + counts.sum((0, 1)), "mixes the samples"),
        (lambda counts: counts.detach() + 1, "finite differences"),
        (lambda counts: counts + counts.detach() + 1, "finite differences"),
    ],
)
def test_a_faulty_smoother_is_caught(weights, words):
    def fit(self, model, counts):
        return weights(counts) / weights(counts).sum(-1, keepdim=True)

    with pytest.raises(AssertionError, match=words):
        check_smoother(changed(own.Shrunk, fit=fit), plain.random_model())


def test_what_cannot_be_checked_is_refused():
    model = plain.random_model()
    for check in (
        lambda: check_operator(Ring),
        lambda: check_estimator(ddc.NFXP(), model),
        lambda: check_smoother("logit", model),
    ):
        with pytest.raises(ddc.DDCError, match="must be an instance"):
            check()
    batch = model.replace(transitions=torch.full((2, 3, 6, 6), 1 / 6, dtype=torch.float64))
    with pytest.raises(ddc.DDCError, match="one set of transitions"):
        check_estimator(own.Squares(), batch)

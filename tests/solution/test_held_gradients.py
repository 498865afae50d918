"""A derivative in a tensor that the user holds is right, or it raises."""

import pytest
import torch

import torchddc as ddc
from tests.plain import close
from torchddc.errors import DataError, ModelError

S = 5
X = torch.zeros(S, 2, 2, dtype=torch.float64)
X[:, 0, 0], X[:, 1, 1] = -torch.arange(S), -1


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


class Wear(ddc.transitions.Operator):
    states, choices = S, 2

    def __init__(self, chance):
        self.chance = chance

    def expect(self, v):
        q, up = self.chance(), torch.cat([v[..., 1:], v[..., -1:]], -1)
        return torch.stack([q * up + (1 - q) * v, v[..., :1].expand_as(v)], -1)


def matrices(q):
    return Wear(lambda: q).expect(torch.eye(S, dtype=torch.float64)).permute(2, 1, 0)


def machine(transitions, **options):
    parameters = {"wear": 0.4, "price": 3.0}
    return ddc.Model(
        parameters=parameters,
        utility=ddc.Linear(X),
        transitions=transitions,
        discount=0.9,
        **options,
    )


@pytest.mark.parametrize(
    "options", [{}, {"horizon": 4, "terminal": X[:, 0, 0]}, {"types": ddc.Types({"price": (1, 3)})}]
)
def test_an_own_operator_has_the_derivatives_of_its_matrices(options):
    truth = machine(matrices(torch.tensor(0.5)), **options)
    panel = ddc.simulate(truth, truth.defaults, agents=30, periods=4)

    def total(make):
        def at(z):
            model = machine(make(z[0]), **options)
            return ddc.log_likelihood(model, truth.defaults * z[1].to(truth.device), panel)

        return at

    own, plain = total(lambda z: Wear(z.sigmoid)), total(lambda z: matrices(z.sigmoid()))
    z, derivative = number([0.3, 1.1]), torch.autograd.functional
    close(derivative.jacobian(own, z), derivative.jacobian(plain, z), 1e-8)
    close(derivative.hessian(own, z), derivative.hessian(plain, z), 1e-8)
    step = torch.tensor([1e-6, 0], dtype=torch.float64)
    close(derivative.jacobian(own, z)[0], (own(z + step) - own(z - step)) / 2e-6, 1e-6)


@pytest.mark.real_device
@pytest.mark.parametrize("horizon", [None, 3])
def test_torch_func_reaches_an_own_operator(horizon):
    def value(make):
        return lambda q: ddc.solve(machine(make(q), horizon=horizon), [[0.4, 3], [1, 2]]).value

    q = torch.tensor(0.3, dtype=torch.float64)
    for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        close(transform(value(lambda q: Wear(lambda: q)))(q), transform(value(matrices))(q), 1e-8)


def test_an_own_operator_follows_a_float32_leaf_also_among_other_periods():
    q = torch.tensor(0.3, requires_grad=True)
    fixed = matrices(torch.tensor(0.5))
    for make in (
        lambda own: machine(own),
        lambda own: machine(ddc.transitions.ByPeriod([own, fixed, own]), horizon=3),
    ):
        model = make(Wear(lambda: q))
        for now in (0.3, 0.7):
            q.data.fill_(now)
            found, expected = (
                ddc.solve(m, [0.4, 3]).value for m in (model, make(matrices(q.double())))
            )
            close(found, expected)
            close(*(torch.autograd.grad(v.sum(), q)[0] for v in (found, expected)), 1e-6)


def test_an_own_operator_that_cannot_be_differentiated_raises():
    class Hidden(torch.autograd.Function):
        forward = staticmethod(lambda ctx, q: q.clone())
        backward = staticmethod(lambda ctx, g: g)

    q = number(0.5)
    with pytest.raises(ModelError, match="plain torch operations"):
        machine(Wear(lambda: Hidden.apply(q)))
    chance = [0.5]
    pending = ddc.solve(machine(Wear(lambda: chance[0])), number([0.4, 3])).value.sum()
    chance[0] = 0.6
    with pytest.raises(ModelError, match="no longer gives"):
        pending.backward()


def test_normal_choice_probabilities_raise_only_when_differentiated():
    model = ddc.models.work_or_study(horizon=3)
    theta = model.defaults.requires_grad_()
    solution, plain = ddc.solve(model, theta), ddc.solve(model, model.defaults)
    assert solution.to_frame().equals(plain.to_frame()) and "tensor" in repr(solution.ccp)
    with pytest.raises(ModelError, match="step functions"):
        (solution.ccp[0, 0, 0] * theta[0]).backward()
    (solution.ccp[0, 0, 0].detach() * theta[0]).backward()
    close(theta.grad[0], plain.ccp[0, 0, 0])


def test_normal_values_have_derivatives_in_computed_tensors_and_their_sources():
    base = ddc.models.work_or_study(horizon=3)

    def value(taste, discount):
        model = base.replace(utility=lambda p, x: {"study": taste}, discount=discount)
        return ddc.solve(model, model.defaults).value[0, 0]

    raw = number(0.7)
    taste = 2 * raw
    discount = taste.sigmoid()
    found = torch.autograd.grad(value(taste, discount), [raw, taste, discount])
    t, d, h = taste.detach(), discount.detach(), 1e-7
    by_discount = (value(t, d + h) - value(t, d - h)) / (2 * h)
    by_taste = (value(t + h, (t + h).sigmoid()) - value(t - h, (t - h).sigmoid())) / (2 * h)
    for own, expected in zip(found, [2 * by_taste, by_taste, by_discount], strict=True):
        close(own, expected, 1e-6)


@pytest.mark.filterwarnings("ignore::torchddc.errors.DataWarning")
def test_a_wage_without_a_shock():
    model = ddc.models.work_or_study(horizon=3)
    model = model.replace(shocks=ddc.Normal(sd={"work": 0, "study": "sd_study"}, smoothing=0.1))
    paid = ddc.simulate(model, model.defaults, agents=40)
    panel = ddc.Panel.from_frame(paid.to_frame(), state=["school"])
    theta = model.defaults.requires_grad_()
    (found,) = torch.autograd.grad(ddc.log_likelihood(model, theta, panel), theta)
    steps = 1e-7 * torch.eye(len(theta), dtype=torch.float64).to(model.device)
    up, down = (ddc.log_likelihood(model, model.defaults + s, panel) for s in (steps, -steps))
    close(found, (up - down) / 2e-7, 1e-5)
    with pytest.raises(DataError, match="no shock and no error"):
        ddc.log_likelihood(model, theta, paid)

"""Every rule of the jets gives autograd's first and second derivatives."""

import pytest
import torch
from torch import distributions as d
from torch.nn import functional as f

import torchddc as ddc
from tests.plain import close
from torchddc.model.compiled.promotion import promoted
from torchddc.model.parameters import over_batch
from torchddc.numerics.jets import rules, table
from torchddc.numerics.jets.table import differentiate

NAMES = ["a", "b", "c"]


def square(u):
    return u.view(2, 3)


# Each takes two positive arrays [6] that are curved in the parameters, and a constant one.
FOLLOWED = {
    "add": lambda u, v, x: (u + v) + (2 + u) + (x > 1) + u.add(x.long()),
    "sub": lambda u, v, x: (u - v) * (2 - u) * torch.rsub(u, v),
    "mul": lambda u, v, x: u * v * u * 3 * (x > 1) + 2 * v * x.long(),
    "conditions": lambda u, v, x: u[0] * (x > 1) + u[0] * (x > 0.7),
    "addcmul": lambda u, v, x: torch.addcmul(u, v, u),
    "div": lambda u, v, x: u / v + 2 / u + v / 3 + x / v + u / (1 + x.long()),
    "pow": lambda u, v, x: u**v + u**2 + u**3 + u**0.5 + u**1 + u**0 + 2**v + x**v + u**x,
    "xlogy": lambda u, v, x: torch.xlogy(u, v) + torch.xlogy(x, v) + torch.xlogy(u, 2.0),
    "logaddexp": lambda u, v, x: torch.logaddexp(u, v),
    "maximum": lambda u, v, x: torch.maximum(u, v) * torch.minimum(u, x) + torch.maximum(u, u),
    "kinks": lambda u, v, x: (u - v).abs() * (u - x).relu() * -u,
    "roots": lambda u, v, x: u.square() + u.reciprocal() + v.sqrt() + v.rsqrt(),
    "exp": lambda u, v, x: u.exp() + v.expm1() + u.log() + v.log1p(),
    "sigmoid": lambda u, v, x: u.sigmoid() + torch.special.expit(v) + f.logsigmoid(u) + u.tanh(),
    "softplus": lambda u, v, x: f.softplus(u - v),
    "sin": lambda u, v, x: u.sin() * v.cos(),
    "erf": lambda u, v, x: u.erf() + v.erfc() + torch.special.ndtr(u - v) + v.lgamma(),
    "copies": lambda u, v, x: u.clone().double().to(v) * v[0].expand(6).contiguous(),
    "expand": lambda u, v, x: u[0].expand_as(v) + v[1].broadcast_to([6]) + x.expand_as(u),
    "cpu": lambda u, v, x: u.cpu().to(x.device),
    "broadcast": lambda u, v, x: sum(torch.broadcast_tensors(u[0], v, x)),
    "reshape": lambda u, v, x: square(u).T.reshape(6).unflatten(0, (3, 2)).flatten().view_as(v),
    "squeeze": lambda u, v, x: u.unsqueeze(1).squeeze(1).reshape_as(x),
    "index": lambda u, v, x: u[x.long()] * v.index_select(0, x.long()) * u.gather(0, x.long()),
    "pieces": lambda u, v, x: u.unbind(0)[1] * torch.cat(v.split(2)[::-1]) * u.chunk(6)[2],
    "axes": lambda u, v, x: square(u).permute(1, 0).transpose(0, 1).movedim(0, 1).mT.flatten(),
    "order": lambda u, v, x: u.flip(0).roll(1) * v[:3].repeat(2) * u[:2].repeat_interleave(3),
    "sums": lambda u, v, x: u.sum() * v.mean() * u.cumsum(0),
    "diff": lambda u, v, x: f.pad(u.diff(), (1, 0)),
    "stack": lambda u, v, x: torch.stack([u, x, v], 1)[:, 2] * torch.cat([x[:2], u[:4]]),
    "index_add": lambda u, v, x: x.index_add(0, x.long(), u),
    "where": lambda u, v, x: torch.where(x > 1, u, v) * u.where(x < 1, 2.0),
    "masked_fill": lambda u, v, x: u.masked_fill(x > 1, 3.0),
    "clamp": lambda u, v, x: u.clamp(1.2, 2) + v.clamp(max=x) + u.clamp_min(x) + v.clamp_max(1),
    "matmul": lambda u, v, x: (square(u).T @ square(v) @ square(x).T).flatten(),
    "softmax": lambda u, v, x: u.softmax(0) + torch.log_softmax(square(v), dim=1).flatten(),
    "logsumexp": lambda u, v, x: (square(u).logsumexp(0) * square(v)).flatten(),
    "constants": lambda u, v, x: u * v.detach() * u.floor() + torch.ones_like(v),
    "an unknown that is only compared": lambda u, v, x: u * (v.amax() > 1),
    "Normal": lambda u, v, x: d.Normal(u, v, validate_args=False).log_prob(x),
    "LogNormal": lambda u, v, x: d.LogNormal(u, v[0], validate_args=False).log_prob(x),
    "Gamma": lambda u, v, x: d.Gamma(u, v, validate_args=False).log_prob(x),
    "Poisson": lambda u, v, x: d.Poisson(u, validate_args=False).log_prob(x.floor()),
    "Bernoulli": lambda u, v, x: d.Bernoulli(logits=u, validate_args=False).log_prob(x.round() % 2),
}


def edited(u, v, x):
    x = x.clone()
    product = u * x
    x += 1
    return product


def assigned(u, v, x):
    result = torch.zeros(6, device=x.device)
    result[:3] = u[:3]
    return result


def without_gradient(u, v, x):
    with torch.no_grad():
        fixed = u * v
    return fixed * u


class Doubled(torch.autograd.Function):
    """Its derivative is not that of its operations."""

    generate_vmap_rule = True

    @staticmethod
    def forward(u):
        return u + 0

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, weight):
        return 2 * weight


LEFT_TO_AUTOGRAD = {
    "atan": lambda u, v, x: u.atan() + v,
    "a keyword": lambda u, v, x: torch.add(u, v, alpha=2),
    "a further argument": lambda u, v, x: f.softplus(u, 2.0),
    "a bound with slopes": lambda u, v, x: u.clamp(min=v),
    "a constant joined on": lambda u, v, x: u.diff(prepend=x[:1]),
    "padding with ones": lambda u, v, x: f.pad(u[1:], (1, 0), value=1.0),
    "several results": lambda u, v, x: (u * v).sort().values,
    "an edit in place": edited,
    "an assignment": assigned,
    "no_grad": without_gradient,
    "its own backward": lambda u, v, x: Doubled.apply(u) * v,
}


def differentiated(operation, members, device, varying=range(3), **options):
    generator = torch.Generator().manual_seed(members)
    theta = 0.5 + torch.rand(members, 3, generator=generator, dtype=torch.float64, device="cpu")
    x = 0.2 + 2 * torch.rand(6, generator=generator, dtype=torch.float64, device="cpu")
    x = x.to(device)

    @promoted
    def user(p):
        u = p["a"] * x + p["b"] * p["b"]
        v = p["c"] * p["a"] + 1 / (1 + x * p["c"])
        return operation(u, v, x)

    def function(theta):
        return over_batch(lambda p: (user(p),), NAMES, theta)[0].T

    return differentiate(function, theta.to(device), varying, **{"twice": True} | options)


def assert_as_autograd(operation, members, device, **options):
    ours = differentiated(operation, members, device, **options).table()
    plain = differentiated(operation, members, device, by_autograd=True).table()
    weights = plain.value.sin()
    assert torch.equal(ours.value, plain.value)
    close(ours.dense(), plain.dense(), 1e-11)
    close(ours.curvature(weights), plain.curvature(weights), 1e-11)
    return ours


@pytest.fixture
def where():
    """The device of the tests."""
    return ddc.models.bus_engine(states=3).defaults.device


@pytest.mark.parametrize("members", [1, 4])
@pytest.mark.parametrize("name", FOLLOWED)
def test_a_rule_gives_autograds_derivatives(name, members, where):
    assert isinstance(assert_as_autograd(FOLLOWED[name], members, where), table._FromJets)


@pytest.mark.parametrize("members", [1, 4])
@pytest.mark.parametrize("name", LEFT_TO_AUTOGRAD)
def test_what_has_no_rule_goes_to_autograd(name, members, where):
    ours = assert_as_autograd(LEFT_TO_AUTOGRAD[name], members, where)
    assert isinstance(ours, table._FromAutograd)


def test_every_rule_is_tested(monkeypatch, where):
    used = set()
    for name, rule in rules.RULES.items():
        monkeypatch.setitem(rules.RULES, name, lambda c, n=name, r=rule: used.add(n) or r(c))
    for operation in FOLLOWED.values():
        differentiated(operation, 1, where)
    # Releases of torch give an operator one of two names, and a cast may hand its argument back.
    aliases = {"radd", "rmul", "truediv", "rtruediv", "rdiv"}
    assert set(rules.RULES) - used <= aliases | {"to", "cpu", "double"}


@pytest.mark.parametrize(
    "operation",
    [
        lambda u, v, x: (0 * x) ** (1 + v),
        lambda u, v, x: (0 * x * u) ** v.sigmoid(),
        lambda u, v, x: (0 * x * u).sqrt(),
        lambda u, v, x: torch.xlogy(0 * x, 0 * x * u),
    ],
)
def test_the_powers_of_zero_have_no_derivatives(operation, where):
    powers = differentiated(operation, 4, where).table()
    assert not powers.dense().any()
    assert not powers.curvature(powers.value + 1).any()


def test_second_derivatives_that_were_not_announced_are_still_right(where):
    assert_as_autograd(FOLLOWED["pow"], 4, where, twice=False)


def test_too_many_second_derivatives_go_to_autograd(monkeypatch, where):
    monkeypatch.setattr("torchddc.numerics.jets.terms.MOST_PAIRS", 1)
    assert isinstance(assert_as_autograd(FOLLOWED["pow"], 1, where), table._FromAutograd)


def test_only_the_varying_parameters_are_carried(where):
    assert list(differentiated(FOLLOWED["pow"], 4, where, [1]).table().slopes) == [0]


def test_a_branch_that_is_not_taken_spoils_nothing(where):
    def operation(u, v, x):
        return torch.where(x > 1, (u * (x - 1)).sqrt(), v)

    assert differentiated(operation, 1, where).table().dense().isfinite().all()


def test_a_wrong_rule_is_noticed(monkeypatch, where):
    def agrees():
        call = differentiated(FOLLOWED["sin"], 4, where)
        call.table()
        return call.agrees_with_autograd()

    assert agrees()
    monkeypatch.setitem(rules.RULES, "sin", rules.RULES["cos"])
    assert not agrees()

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close

AVAILABLE = torch.tensor([[False, True, True], [True, True, True], [True, False, True]])


def inputs():
    generator = torch.Generator().manual_seed(0)
    u, logits = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in [(3, 3), (3, 3, 3)]
    )
    return [t.requires_grad_() for t in (u, torch.tensor(0.8, dtype=torch.float64), logits)]


def model_of(u, beta, logits, **options):
    return ddc.Model(
        parameters=[],
        utility=lambda p: u,
        transitions=logits.softmax(-1),
        discount=beta,
        available=AVAILABLE,
        **options,
    )


@pytest.mark.parametrize(
    ("gradient", "method", "horizon"),
    [
        ("implicit", "auto", None),
        ("unrolled", "auto", None),
        ("unrolled", "contraction", None),
        ("implicit", "auto", 3),
        ("unrolled", "auto", 3),
    ],
)
def test_gradcheck_in_utility_discount_and_transitions(gradient, method, horizon):
    def solved(*tensors):
        solution = ddc.solve(
            model_of(*tensors, horizon=horizon), [], gradient=gradient, method=method
        )
        return solution.value.cpu(), solution.ccp.cpu(), solution.choice_values[..., 2].cpu()

    assert torch.autograd.gradcheck(solved, inputs(), fast_mode=True)
    assert torch.autograd.gradgradcheck(solved, inputs(), fast_mode=True)


def test_gradcheck_of_the_building_blocks():
    def blocks(u, beta, logits):
        model, ccp = (
            model_of(u, beta, logits),
            u.flip(0).masked_fill(~AVAILABLE, -torch.inf).softmax(1),
        )
        found = (
            ddc.policy_value(model, [], ccp),
            ddc.phi(model, [], ccp),
            ddc.bellman(model, [], u)[:, 2],
        )
        return tuple(t.cpu() for t in (*found, ddc.stationary_distribution(model, [])))

    assert torch.autograd.gradcheck(blocks, inputs(), fast_mode=True)
    assert torch.autograd.gradgradcheck(blocks, inputs(), fast_mode=True)


@pytest.mark.parametrize("method", ["auto", "contraction"])
def test_unrolled_derivatives_are_right_where_the_solution_is_flat(method):
    model = plain.small_bus()

    def slope(gradient):
        theta = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(
            ddc.solve(model, theta, gradient=gradient, method=method).ccp[9, 1], theta
        )[0]

    close(slope("unrolled"), slope("implicit"))


def test_implicit_gradients_keep_no_iterations():
    model = plain.small_bus()

    def saved(tolerance):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            found = ddc.solve(
                model, model.defaults.requires_grad_(), method="contraction", tolerance=tolerance
            )
        return sum(sizes), int(found.iterations)

    (few, short), (many, long) = saved(1e-2), saved(1e-13)
    assert few == many and long > 3 * short


@pytest.mark.real_device
@pytest.mark.parametrize("free", [{}, {"free_discount": True, "free_increments": True}])
def test_torch_func_agrees_with_finite_differences(free):
    model = plain.small_bus(**free)
    panel = ddc.simulate(model, model.defaults, agents=10, periods=30)
    theta = model.defaults.cpu() * 0.97

    def total(theta):
        return ddc.log_likelihood(model, theta, panel).cpu()

    gradient = torch.func.grad(total)
    close(gradient(theta), plain.finite_gradient(total, theta), 1e-5)
    close(torch.func.jacfwd(total)(theta), gradient(theta))
    expected = plain.finite_gradient(lambda t: gradient(torch.tensor(t)), theta)
    close(torch.func.hessian(total)(theta), expected, 1e-5)
    close(torch.func.jacrev(torch.func.jacfwd(total))(theta), expected, 1e-5)
    close(torch.func.jacrev(gradient)(theta), expected, 1e-5)
    pair = torch.stack([theta, theta * 0.99])
    close(torch.vmap(gradient)(pair)[1], gradient(pair[1]))
    close(torch.vmap(torch.func.hessian(total))(pair)[0], expected, 1e-5)
    with pytest.raises(ddc.DDCError, match="Forward mode over forward mode"):
        torch.func.jacfwd(torch.func.jacfwd(total))(theta)


def test_a_network_can_be_trained_as_the_utility():
    truth = plain.small_bus()
    panel = ddc.simulate(truth, truth.defaults, agents=50, periods=60)
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    mileage = torch.linspace(-1, 1, 30)[:, None]
    model = ddc.Model(
        parameters=[],
        utility=lambda p: network(mileage),
        transitions=truth.transitions,
        discount=0.95,
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(120):
        optimizer.zero_grad()
        loss = -ddc.log_likelihood(model, model.defaults, panel)
        loss.backward()
        optimizer.step()
    assert -loss > ddc.log_likelihood(truth, truth.defaults, panel) - 3


def test_tensors_that_an_optimiser_updates_in_place_are_read_again():
    features, f, theta = plain.random_parts(0)
    features, f = (torch.tensor(t, requires_grad=True) for t in (features, f))
    model = plain.random_model(utility=ddc.Linear(features), transitions=f)
    for _ in range(2):
        ddc.solve(model, theta).value.sum().backward()
        with torch.no_grad():
            features.mul_(2)
            f.copy_(f.flip(-1))
    expected = plain.solve(plain.array(features) @ theta, plain.array(f), 0.9)[0]
    close(ddc.solve(model, theta).value, expected)
    assert np.abs(plain.array(f.grad)).max() > 0


@pytest.mark.parametrize(
    "make",
    [
        plain.small_bus,
        lambda: ddc.models.work_or_study(horizon=3),
        lambda: ddc.models.bus_engine(states=30, discount=0.9, types={"RC": (2, 4)}),
    ],
)
def test_a_first_use_in_inference_mode_leaves_gradients_possible(make):
    found = []
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            model = make()
            panel = ddc.simulate(model, model.defaults, agents=30, periods=3)
            assert not ddc.log_likelihood(model, model.defaults, panel).requires_grad
            assert ddc.solve(model, model.defaults).ccp.nansum() > 0
        theta = model.defaults.requires_grad_()
        total = ddc.log_likelihood(model, theta, panel) + ddc.solve(model, theta).value.nansum()
        found += torch.autograd.grad(total, theta)
    plain.close(*found)

"""What happens under a release of PyTorch that has dropped its private names."""

import sys

import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.numerics import torch_internals as internals
from torchddc.numerics.tensors import as_list

pytestmark = pytest.mark.real_device


@pytest.fixture(params=["present", "dropped"])
def functorch(request, monkeypatch):
    if request.param == "dropped":
        monkeypatch.setattr(internals, "_functorch", None)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.vmap, torch.func.jacfwd])
def test_wrapped_tensors_are_recognised(functorch, transform):
    seen, outside = [], torch.ones(3)

    def function(x):
        seen.extend([internals.is_transformed(x), internals.is_transformed(outside)])
        return x.sum()

    transform(function)(torch.ones(3))
    assert seen == [True, False]


def test_reverse_mode_is_right_and_leaves_the_model_usable(functorch):
    model = plain.small_bus(free_increments=True)

    def value(theta):
        return ddc.solve(model, theta).value[3]

    found = torch.func.grad(value)(model.defaults)
    close(found, plain.finite_gradient(value, model.defaults), 1e-6)
    close(torch.func.jacrev(value)(model.defaults), found)


def test_forward_mode_is_refused_if_its_depth_is_unknown(monkeypatch):
    model = plain.small_bus()
    monkeypatch.setattr(internals, "_functorch", None)
    with pytest.raises(ddc.errors.ModelError, match="Use reverse mode"):
        torch.func.jacfwd(lambda theta: ddc.solve(model, theta).value)(model.defaults)


def test_indices_can_be_read_inside_a_transform():
    def function(x):
        assert as_list(torch.arange(3) + 1) == [1, 2, 3]
        return x.sum()

    torch.func.grad(function)(torch.ones(2))


def test_edits_are_counted_or_assumed():
    class Uncounted(torch.Tensor):
        @property
        def _version(self):
            raise AttributeError("_version")

    tensor = torch.zeros(2)
    before = internals.edit_count(tensor)
    assert internals.edit_count(tensor) == before < internals.edit_count(tensor.add_(1))
    hidden = tensor.as_subclass(Uncounted)
    assert internals.edit_count(hidden) < internals.edit_count(hidden)


def test_compiling_needs_no_private_name(monkeypatch):
    for module in ("torch._dynamo", "torch._dynamo.exc"):
        monkeypatch.setitem(sys.modules, module, None)
    tensor = torch.zeros(2)
    internals.mark_varying(tensor, 0)
    assert not vars(tensor) and internals.compiler_error() is RuntimeError

"""Between public arrays [..., (T,) S, (A)] and the library's [(A,) N, B]."""

from typing import Any

from torch import Tensor

from torchddc.errors import OptionError
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import Shape, as_tensor, flatten_batch
from torchddc.numerics.torch_internals import is_transformed


def publish(spec: Specification, inner: Tensor, batch: Shape) -> Tensor:
    """[N, B] to [..., (T,) S], and [A, N, B] to [..., (T,) S, A]."""
    full = spec.space.unstack(inner.permute(*reversed(range(inner.ndim)))).contiguous()
    return full.view((*batch, *full.shape[1:]))


def by_choice(spec: Specification, table: Any, what: str) -> tuple[Tensor, Shape]:
    """A checked ``table`` [..., (T,) S, A], and its batch axes."""
    table = as_tensor(table, what, spec.device)
    core = (*spec.space.shape, len(spec.choices))
    if table.shape[-len(core) :] != core:
        axes = "S, A" if spec.space.horizon is None else "T, S, A"
        raise OptionError(
            f"{what} must end in the axes [{axes}] = {list(core)}; received {list(table.shape)}."
        )
    return table, tuple(table.shape[: -len(core)])


def internalise(spec: Specification, table: Tensor, batch: Shape) -> Tensor:
    """[..., (T,) S, A] to [A, N, B]."""
    flat = spec.space.stack(flatten_batch(table, len(spec.space.shape) + 1, batch))
    return flat.permute(2, 1, 0).contiguous()


def checked_ccp(spec: Specification, ccp: Tensor) -> Tensor:
    """``ccp`` [A, N, B] for the solvers, if it holds probabilities of available choices."""
    ccp = spec.with_end(ccp, 1.0, 0.0)
    if is_transformed(ccp):
        return ccp
    bad = (ccp < 0).any(0) | ((ccp.sum(0) - 1).abs() > 1e-5)
    if spec.available is not None:
        bad |= ((ccp > 0) & ~spec.available.unsqueeze(-1)).any(0)
    if bool(bad.any()):
        state = int(spec.space.state(bad.nonzero()[0, :1]))
        raise OptionError(
            f"ccp in state {state} is not a distribution over the available choices. Give "
            "probabilities that sum to 1 over the last axis, with 0 for an unavailable choice."
        )
    return ccp

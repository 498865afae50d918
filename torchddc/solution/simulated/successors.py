"""One period's transitions as plain index and weight arrays, with the batch first."""

from dataclasses import dataclass

from torch import Tensor

from torchddc.model.compiled.state_space import Cells
from torchddc.transitions.kernel import Kernel


@dataclass(frozen=True)
class Successors:
    """Next states [J, A, ...], and their probabilities unless they are certain."""

    index: Tensor
    weight: Tensor | None

    def of(self, states: Cells) -> "Successors":
        """The links from some states."""
        return Successors(
            self.index[:, :, states], None if self.weight is None else self.weight[:, :, states]
        )

    def expect(self, values: Tensor) -> Tensor:
        """[B, S'] to [B, A, n]."""
        flat = self.index.flatten()
        reached = (
            values[0].index_select(0, flat) if len(values) == 1 else values.index_select(1, flat)
        )
        reached = reached.view(len(values), *self.index.shape)
        return reached[:, 0] if self.weight is None else (reached * self.weight).sum(1)

    def push(self, mass: Tensor, into: Tensor) -> None:
        """Add ``mass`` [B, A, n] to ``into`` [B, S']."""
        moved = (mass if self.weight is None else mass.unsqueeze(1) * self.weight).flatten(1)
        into.scatter_add_(1, self.index.flatten().long().expand_as(moved), moved)


def successors_of(kernel: Kernel) -> Successors:
    """The links of a kernel that all members share."""
    stage = kernel.sparse()
    rows, weight = stage.row.flatten(), stage.weight[..., 0].expand_as(stage.index)
    in_order = len(rows) == stage.index.shape[1] and bool((rows[1:] > rows[:-1]).all())
    index, weight = (
        (t if in_order else t[:, rows]).unflatten(1, stage.row.shape) for t in (stage.index, weight)
    )
    return Successors(index, None if len(index) == 1 else weight)

"""Report values that lie beyond their variable's grid."""

from torch import Tensor

from torchddc.errors import GridWarning, warn


def warn_if_outside(name: str, value: Tensor, grid: Tensor, source: str) -> None:
    """Report values that a grid cannot hold."""
    value, grid = value.detach().flatten(), grid.to(value.device)
    beyond = (value - value.clamp(grid[0], grid[-1])).abs().nan_to_num()
    if bool((beyond > 0.01 * (grid[-1] - grid[0])).any()):
        warn(
            f"{source} gives {name!r} the value {float(value[beyond.argmax()]):.4g}, beyond its "
            f"grid, {float(grid[0]):.4g} to {float(grid[-1]):.4g}. Solutions and counterfactuals "
            "take the nearer end instead. Widen the grid, by limits= for an AR1, or clamp the "
            "value.",
            GridWarning,
        )

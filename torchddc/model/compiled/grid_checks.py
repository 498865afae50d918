"""Report values that lie beyond their variable's grid."""

from typing import Any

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


def discrete_remedy(states: Any) -> str:
    """How to declare the first real-valued variable of ``states`` with a few values instead."""
    name = states._real[0]
    if name in states.grids:
        return f"Drop the grid of {name!r}, and let move keep it to whole numbers"
    process = states.markov[name]
    terms = (process.mean, process.persistence, process.sd)
    if not any(isinstance(term, str) for term in terms):
        return f"Use tauchen or rouwenhorst for {name!r}, with any records on their values"
    mean, persistence, sd = (f"p[{t!r}]" if isinstance(t, str) else f"{t:g}" for t in terms)
    expected = f"{mean} + {persistence} * (x[{name!r}][:, None] - {mean})"
    return (
        f"To estimate the process of {name!r}, put it and any records on a tensor of points, with "
        f"Markov(points, lambda p, x, a: (-((points - ({expected})) / {sd}) ** 2 / 2).softmax(1))"
    )

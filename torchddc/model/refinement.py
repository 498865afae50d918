"""The approximations in a model, and the same model on finer ones.

A model may approximate an integral by nodes or draws, and a real-valued state by a grid. The change
that a finer version makes to a result measures that result's error.

A *rule* holds the settings that replace a model's own, as plain data that a fit can store:

    "nodes", "method"            those of the random coefficients
    "draws", "likelihood_draws", "smoothing", "interpolation"      those of normal shocks
    "price:step", "price:limits" the grid of the AR1 called price
    "wealth:between", "wealth:beyond"      more points for any other real-valued variable
"""

import dataclasses
import math
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import silenced
from torchddc.model.autoregression import AR1
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain
from torchddc.model.default_rules import DefaultCount, DefaultLimits, is_default
from torchddc.model.model import Model, spec_of
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.model.states import States
from torchddc.numerics.torch_internals import is_transformed

Rule = dict[str, Any]

# Half the step, or four times the draws, removes about this share of the error.
REMOVED = 0.75
# A wider grid reaches so many long-run standard deviations from the mean, if doubling it does.
REACH = 4.5
# The share of the records that may lie beyond a default grid. So few are taken for outliers.
MOST_OUTSIDE = 0.01
# A model keeps so many of its finer versions for its next fits, unless it has more cells than this.
MOST_KEPT = 6
MOST_CELLS_KEPT = 200_000

_FINER: weakref.WeakKeyDictionary[Model, dict[str, Model]] = weakref.WeakKeyDictionary()


class Approximation(NamedTuple):
    """One source of numerical error in a model.

    Attributes:
        label: What it is, for a message.
        remedy: How a user makes it finer.
        finer: The settings of a finer version.
        removed: The share of the error that the finer version is expected to remove.
        is_chosen: Whether the user chose it. If not, the library may refine it.
        is_grid: Whether it is a grid, and not an integral.
        in_simulation: Whether simulated samples depend on it.
        in_solution: Whether solutions and counterfactuals do, or only the likelihood.
        beside: Other settings, which both the present and the finer version get when compared.
        is_outgrown: Whether many records lie beyond it, so that it is worth widening in any case.
    """

    label: str
    remedy: str
    finer: Rule
    removed: float
    is_chosen: bool
    is_grid: bool = False
    in_simulation: bool = True
    in_solution: bool = True
    beside: Rule | None = None
    is_outgrown: bool = False


def approximations(
    model: Model, theta: Tensor, recorded: Mapping[str, Tensor] | None = None
) -> list[Approximation]:
    """Those of ``model``. A wider grid is placed to suit the parameters ``theta`` [..., K], and any
    ``recorded`` values of its variable.
    """
    if not isinstance(model, Model):
        return []
    spec = spec_of(model)
    return [*_of_nodes(model), *_of_draws(model), *_of_grids(spec, theta, recorded or {})]


def with_rule(model: Model, rule: Rule) -> Model:
    """The ``model`` with the settings of ``rule`` in place of those that the user did not choose.

    They still count as the library's, so they can be refined again.
    """
    return _with_settings(model, rule, keep_chosen=True) if rule else model


def with_settings(model: Model, rule: Rule) -> Model:
    """The ``model`` with the settings of ``rule``, whoever chose its own: for judging those."""
    return _with_settings(model, rule, keep_chosen=False)


def _of_nodes(model: Model) -> Iterator[Approximation]:
    types = model.types
    if not isinstance(types, RandomCoefficients):
        return
    method, nodes = types._method, types._nodes
    if method == "sobol":
        label = f"the {nodes:,} Sobol draws of the random coefficients"
        finer = {"method": method, "nodes": 4 * nodes}
    else:
        label = f"the {nodes:,} nodes of each random coefficient"
        finer = _finer_product_rule(method, nodes, len(types.sd))
    yield Approximation(
        label,
        f"Give RandomCoefficients method={finer['method']!r} and nodes={finer['nodes']}, or more.",
        finer,
        removed=REMOVED if method == "sobol" else 1.0,
        is_chosen=_has_chosen_nodes(types),
        in_simulation=False,
    )


def _finer_product_rule(method: str, nodes: int, coefficients: int) -> Rule:
    """More Gauss-Hermite nodes mostly go to the tails, where they are of no use."""
    if coefficients == 1:
        return {"method": "quantiles", "nodes": max(60, 3 * nodes)}
    if coefficients == 2:
        return {"method": "quantiles", "nodes": max(24, 2 * nodes)}
    return {"method": method, "nodes": nodes + max(2, nodes // 2)}


def _has_chosen_nodes(types: RandomCoefficients) -> bool:
    return types.method == "quadrature" or not is_default(types.nodes)


def _of_draws(model: Model) -> Iterator[Approximation]:
    settings = model.shocks._draw_settings()
    if not settings:
        return
    counts = model.shocks._draw_counts()
    for name, use in (("draws", "Emax"), ("likelihood_draws", "the likelihood")):
        yield Approximation(
            f"the {counts[name]:,} draws for {use}",
            f"Give Normal {name}={4 * counts[name]}, or more.",
            {name: 4 * counts[name]},
            REMOVED,
            is_chosen=not is_default(settings[name]),
            in_simulation=name == "draws",
            in_solution=name == "draws",
        )
    if (smoothing := settings["smoothing"]) is not None:
        yield Approximation(
            f"the smoothing of {smoothing:g}",
            "Give Normal less smoothing, and more likelihood_draws with it.",
            {"smoothing": smoothing / 2},
            REMOVED,
            is_chosen=True,
            in_simulation=False,
            in_solution=False,
            beside={"likelihood_draws": 4 * counts["likelihood_draws"]},
        )
    if (states := settings["interpolation"]) is not None:
        yield Approximation(
            f"the interpolation of Emax from {states:,} states",
            "Give Normal a larger interpolation, or None.",
            {"interpolation": 4 * states},
            REMOVED,
            is_chosen=True,
        )


def _of_grids(
    spec: Specification, theta: Tensor, recorded: Mapping[str, Tensor]
) -> Iterator[Approximation]:
    if spec.law is None:
        return
    for name in spec.law.states._real:
        grid = spec.law.levels[name].cpu()
        process = spec.law.states.markov.get(name)
        if not isinstance(process, AR1):
            yield from _of_own_grid(spec, name, grid)
            continue
        low, high, step = float(grid[0]), float(grid[-1]), _step(grid)
        yield Approximation(
            f"the {len(grid)} points of {name!r}",
            f"Give its AR1 points={2 * len(grid) - 1}, or more.",
            {f"{name}:step": step / 2},
            REMOVED,
            is_chosen=not is_default(process.points),
            is_grid=True,
        )
        lowest, highest = _usual_range(spec, process, theta)
        outside = 0.0
        if name in recorded:
            outside = float(((recorded[name] < low) | (recorded[name] > high)).double().mean())
            lowest = min(lowest, float(recorded[name].min()))
            highest = max(highest, float(recorded[name].max()))
        limits = _wider_limits(grid, (lowest, highest))
        yield Approximation(
            f"the limits {low:.3g} and {high:.3g} of {name!r}",
            f"Give its AR1 limits=({limits[0]:.3g}, {limits[1]:.3g}) or wider, with more points.",
            {f"{name}:limits": limits},
            removed=1.0,
            is_chosen=_has_chosen_limits(process),
            is_grid=True,
            is_outgrown=outside > MOST_OUTSIDE,
        )


def _of_own_grid(spec: Specification, name: str, grid: Tensor) -> Iterator[Approximation]:
    """The gaps in the ``grid`` of a variable that ``move`` sets, and any end that it passes."""
    yield Approximation(
        f"the {len(grid)} points of {name!r}",
        f"Give {name!r} more points in grids.",
        {f"{name}:between": ((grid[1:] + grid[:-1]) / 2).tolist()},
        REMOVED,
        is_chosen=True,
        is_grid=True,
    )
    lowest, highest = _range_of_moves(spec, name)
    rounding = 1e-9 * float(grid[-1] - grid[0])
    steps = torch.arange(1, len(grid) // 2 + 1)
    beyond = []
    if lowest < grid[0] - rounding:
        beyond += (grid[0] - steps * (grid[1] - grid[0])).tolist()
    if highest > grid[-1] + rounding:
        beyond += (grid[-1] + steps * (grid[-1] - grid[-2])).tolist()
    if beyond:
        yield Approximation(
            f"the ends {float(grid[0]):.3g} and {float(grid[-1]):.3g} of the grid of {name!r}",
            f"Widen it in grids, since move leads from {lowest:.3g} to {highest:.3g}.",
            {f"{name}:beyond": beyond},
            removed=1.0,
            is_chosen=True,
            is_grid=True,
        )


def _range_of_moves(spec: Specification, name: str) -> tuple[float, float]:
    """The least and the most that an available choice in any cell makes of a variable."""
    assert spec.law is not None
    values = dict(spec.space.variables(slice(None)))
    reached = []
    for choice in range(len(spec.choices)):
        taken = torch.full((spec.space.cells,), choice, device=spec.device)
        moved = spec.law.moved(values, taken).get(name, values[name])
        reached.append(moved if spec.available is None else moved[spec.available[choice]])
    lowest, highest = torch.cat(reached).aminmax()
    return float(lowest), float(highest)


def _step(grid: Tensor) -> float:
    return float(grid[-1] - grid[0]) / (len(grid) - 1)


def _has_chosen_limits(process: AR1) -> bool:
    """Wider limits need more points, so a user who chose the points chose both."""
    return not (is_default(process.limits) and is_default(process.points))


def _usual_range(spec: Specification, process: AR1, theta: Tensor) -> tuple[float, float]:
    """Between which values the AR1 stays, for any of ``theta`` [..., K] and of their types."""
    vectors = theta.detach().reshape(-1, theta.shape[-1]).to(spec.device)
    population = spec.population.latent
    programmes = population.programmes(vectors)
    mean, persistence, sd = (
        spec.parameters.read(entry, programmes) for entry, _ in process._roles()
    )
    spread = sd / (1 - persistence**2).sqrt()
    if spec.space.horizon is not None:
        spread = spread.fmin(sd * spec.space.horizon**0.5)
    low = (mean - REACH * spread).nan_to_num(nan=math.inf).min()
    high = (mean + REACH * spread).nan_to_num(nan=-math.inf).max()
    return float(low), float(high)


def _wider_limits(grid: Tensor, wanted: tuple[float, float]) -> tuple[float, float]:
    """The ends, each moved out by whole steps: by a sixth to a half of the grid's width."""
    step, steps = _step(grid), len(grid) - 1
    shortfalls = float(grid[0]) - wanted[0], wanted[1] - float(grid[-1])
    below, above = (
        math.ceil(min(max(shortfall / step, steps / 6), steps / 2) - 1e-9)
        for shortfall in shortfalls
    )
    return float(grid[0]) - below * step, float(grid[-1]) + above * step


def _with_settings(model: Model, rule: Rule, keep_chosen: bool) -> Model:
    """The ``model`` itself if nothing changes. Settings for parts that it lacks are ignored."""
    if not _may_keep_finer(spec_of(model)):
        return _built_with(model, rule, keep_chosen)
    kept = _FINER.setdefault(model, {})
    key = repr((rule, keep_chosen))
    finer = kept.get(key) or _built_with(model, rule, keep_chosen)
    if finer is not model and spec_of(finer).space.cells <= MOST_CELLS_KEPT:
        kept[key] = finer
        for oldest in list(kept)[:-MOST_KEPT]:
            kept.pop(oldest, None)
    return finer


def _may_keep_finer(spec: Specification) -> bool:
    """Whether a finer version that is built here can serve later calls too."""
    if is_plain() or is_transformed(torch.empty(0)):  # it would belong to this call
        return False
    # Draws take much memory, and transitions that hold a user's tensors can change between calls.
    return not spec.shocks._draw_counts() and spec.dynamics.shared


def _built_with(model: Model, rule: Rule, keep_chosen: bool) -> Model:
    """A new model with the settings of ``rule``; or the ``model`` itself, if it has them."""
    changes = {
        "types": _types_on(model, rule, keep_chosen),
        "shocks": _shocks_on(model, rule, keep_chosen),
        "states": _states_on(model, rule, keep_chosen),
    }
    changes = {name: part for name, part in changes.items() if part is not getattr(model, name)}
    with silenced():  # the user has heard what there is to say of the declared model
        return model.replace(**changes) if changes else model


def _types_on(model: Model, rule: Rule, keep_chosen: bool) -> Any:
    types = model.types
    if "nodes" not in rule or not isinstance(types, RandomCoefficients):
        return types
    if (types._method, types._nodes) == (rule["method"], rule["nodes"]):
        return types
    is_other_kind = (types._method == "sobol") != (rule["method"] == "sobol")
    if keep_chosen and (_has_chosen_nodes(types) or is_other_kind):
        return types
    return dataclasses.replace(types, method=rule["method"], nodes=DefaultCount(rule["nodes"]))


def _shocks_on(model: Model, rule: Rule, keep_chosen: bool) -> Any:
    changes = {}
    for name, setting in model.shocks._draw_settings().items():
        is_replaced = isinstance(setting, DefaultCount) or not keep_chosen
        if name in rule and is_replaced and (isinstance(setting, Tensor) or setting != rule[name]):
            changes[name] = DefaultCount(rule[name]) if name.endswith("draws") else rule[name]
    shocks: Any = model.shocks
    return dataclasses.replace(shocks, **changes) if changes else shocks


def _states_on(model: Model, rule: Rule, keep_chosen: bool) -> States | None:
    states, law = model.states, spec_of(model).law
    if states is None or law is None:
        return states
    markov, grids = dict(states.markov), dict(states.grids)
    is_changed = False
    for name in states._real:
        if name in markov:
            markov[name] = _process_on(name, markov[name], law.levels[name], rule, keep_chosen)
            is_changed |= markov[name] is not states.markov[name]
        elif not keep_chosen:
            more = [*rule.get(f"{name}:between", ()), *rule.get(f"{name}:beyond", ())]
            grids[name] = sorted([*grids[name].tolist(), *more])
            is_changed |= bool(more)
    return dataclasses.replace(states, markov=markov, grids=grids) if is_changed else states


def _process_on(name: str, process: Any, grid: Tensor, rule: Rule, keep_chosen: bool) -> Any:
    """The AR1 ``process``, whose points are ``grid``, with the rule's step and limits."""
    if keep_chosen and not is_default(process.points):
        return process
    limits = process.limits
    ends = float(grid[0]), float(grid[-1])
    if f"{name}:limits" in rule and not (keep_chosen and _has_chosen_limits(process)):
        ends = limits = DefaultLimits(rule[f"{name}:limits"])
    points = 1 + round((ends[1] - ends[0]) / rule.get(f"{name}:step", _step(grid)))
    if (points, limits) == (process.points, process.limits):
        return process
    return dataclasses.replace(process, points=DefaultCount(points), limits=limits)

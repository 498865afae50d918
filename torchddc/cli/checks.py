"""Check a config's keys and values before any work starts.

A value's type comes from the annotations of the function that receives it.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast, get_type_hints

from hydra.utils import get_object

from torchddc import Normal, datasets
from torchddc.cli.arguments import edges
from torchddc.cli.config import FOLDER, Config, find_own_modules, group_keys
from torchddc.cli.value_types import conformed, is_ours
from torchddc.data.files import read_panel
from torchddc.data.panel import Panel
from torchddc.errors import OptionError, check_count, check_name
from torchddc.estimation.results.covariance import KINDS
from torchddc.model.model import Model
from torchddc.montecarlo.run import monte_carlo

READERS: dict[str, Callable[..., Panel]] = {
    "file": read_panel,
    "rust": datasets.rust_bus,
    "nlsy": datasets.keane_wolpin_97,
    "clubs": datasets.wholesale_clubs,
}
Numbers = float | Sequence[float | Sequence[float]]
Values = Numbers | Mapping[str, Numbers] | None
# The top keys that monte_carlo lacks, or that it also takes as tensors.
SETTINGS: dict[str, Any] = {
    "model": Mapping,
    "estimator": Mapping[str, Mapping],
    "data": Mapping,
    "replications": int,
    "theta": Values,
    "start": Values,
    "fixed": str | Sequence[str] | Mapping[str, Numbers] | None,
    "transitions": str | None,
    "unobserved": str | Sequence[str] | None,
    "bootstrap": int | bool | None,
    "checkpoint": bool | None,
    "counterfactual": Mapping[str, Numbers] | None,
    "changes": Mapping | None,
    "device": str | int | None,
    "shards": int,
    "shard": int,
    "output": str,
    "figures": bool | None,
}


def _annotations(target: Any) -> dict[str, Any]:
    """The type of each of a function's or a class's arguments, as far as it is declared."""
    try:
        parameters = inspect.signature(target).parameters
        hints = get_type_hints(cast(Any, target).__init__ if isinstance(target, type) else target)
    except (NameError, TypeError, ValueError):
        return {}
    found = {
        name: hints[name] | None if own.default is None else hints[name]
        for name, own in parameters.items()
        if name in hints and own.kind is not own.VAR_KEYWORD
    }
    # The built-in models with normal shocks pass their other options on.
    passes = is_ours(target) and "shocks" in parameters and "shocks" not in found
    return _annotations(Normal) | found if passes else found


def _node(key: str, node: Any, target: Any = None) -> Any:
    """A node whose values suit the arguments of its ``_target_``, as do the nodes within it."""
    if isinstance(node, list):
        return [_node(f"{key}[{i}]", own) for i, own in enumerate(node)]
    if not isinstance(node, dict):
        return node
    if "_target_" in node:
        find_own_modules()
        try:
            target = get_object(conformed(f"{key}._target_", node["_target_"], str))
        except ImportError as error:
            reason = str(error.__cause__ or error).splitlines()[0].rstrip(".:")
            raise OptionError(
                f"Cannot import {node['_target_']} ({reason}). Give _target_ as module.function."
            ) from error
    hints = {} if target is None else _annotations(target)
    return {
        name: conformed(
            f"{key}.{name}", _node(f"{key}.{name}", value), hints.get(name, Any), is_ours(target)
        )
        for name, value in node.items()
    }


def _data(data: Config) -> Config:
    sources = [path.stem for path in sorted((FOLDER / "data").glob("*.yaml"))]
    check_name("data source", data.get("source"), sources)
    valid = [f"data.{name}" for name in group_keys(f"data/{data['source']}.yaml")]
    for key in data:
        check_name("key", f"data.{key}", valid)
    if "bins" in data:
        bins = conformed("data.bins", edges(data["bins"]), Sequence[float] | None, finite=False)
        data = data | {"bins": bins}
    return _node("data", data, READERS.get(data["source"]))


def checked(config: Config) -> Config:
    """The config with each value as it was meant. A key that nothing would read is refused."""
    valid = ["model", "estimator", "data", *group_keys("config.yaml")]
    for key in config:
        check_name("key", key, valid)
    for key in valid:
        if key not in config or (
            key in ("estimator", "agents", "periods") and config[key] in ([], {})
        ):
            example = {"estimator": "[nfxp,ccp]", "agents": "100", "periods": "50"}.get(key, "...")
            raise OptionError(f"The key {key} needs a value. Give it as {key}={example}")
    hints = _annotations(monte_carlo) | SETTINGS
    config = {key: conformed(key, value, hints.get(key, Any)) for key, value in config.items()}
    kinds = [kind for kind in KINDS if kind != "bootstrap"]
    if config["covariance"] is not None:
        check_name("covariance", config["covariance"], kinds)
    if config["bootstrap"]:
        check_count("bootstrap", config["bootstrap"], 2)
    check_count("seed", config["seed"], 0)
    return config | {
        "data": _data(config["data"]),
        "model": _node("model", config["model"]),
        "estimator": _node("estimator", config["estimator"]),
        "changes": _node("changes", config["changes"] or {}, Model),
        "counterfactual": config["counterfactual"] or {},
    }

"""Overrides as people type them, put in the grammar that Hydra reads."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from torchddc.errors import OptionError

MOST_EDGES = 10**6
# Hydra's flags that take the next word.
FLAGS = {"-c", "--cfg", "-p", "--package", "-i", "--info", "-cp", "--config-path", "-cn"}
FLAGS |= {"--config-name", "-cd", "--config-dir", "--experimental-rerun"}
PATHS = ("data.path", "data.folder", "output")
# A value for a parameter of types or random coefficients, such as RC[0] or RC:sd.
PARAMETER = re.compile(r"\+*(theta|start|fixed|counterfactual)\.(\S*[:\[]\S*)")


def _parsed(argument: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def _as_dictionary(group: str, name: str, value: str, sweep: bool) -> str:
    """``+group.name=value`` for a parameter such as RC:sd, whose name Hydra allows in no key."""
    escaped = re.sub(r"[\\()\[\]{}:=, ]", r"\\\g<0>", name)
    found = _parsed(f"value={value}")
    several = sweep and found is not None and found.is_discrete_sweep()
    values = found.sweep_string_iterator() if found is not None and several else [value]
    return f"+{group}=" + ",".join(f"{{{escaped}:{each}}}" for each in values)


def _override(argument: str, sweep: bool) -> str:
    key, equals, value = argument.partition("=")
    if equals and (parameter := PARAMETER.fullmatch(key)):
        return _override(_as_dictionary(parameter[1], parameter[2], value, sweep), sweep)
    found, name = _parsed(argument), key.lstrip("+")
    quoted = f"{key}={QuotedString(value, Quote.single).with_quotes()}"
    if found is not None:
        # Hydra would take these for a sweep or a list.
        edges = name == "data.bins" and found.is_range_sweep()
        several = found.is_sweep_override() and not sweep
        path = name in PATHS and (several or value.startswith("["))
        return quoted if edges or path else argument
    if not equals or _parsed(f"{key}=0") is None:
        raise OptionError(
            f"Cannot read {argument!r}. Write key=value with no space around the =, and quote a "
            "value that holds spaces."
        )
    structured = re.match(r"""[\[{'"]|(range|choice|glob|interval)\(""", value)
    if (sweep and "," in value) or (structured and name not in PATHS):
        raise OptionError(
            f"Cannot read {argument!r}. Write a list as [1,2] and values by name as {{a:1,b:2}}, "
            "with no spaces; within them, quote text that holds brackets or accents."
        )
    return quoted


def as_meant(arguments: Sequence[str]) -> list[str]:
    """The command's arguments, with quotes around text such as ``data (1).csv``."""
    sweep = any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") for word in arguments)
    return [
        word if word.startswith("-") or before in FLAGS else _override(word, sweep)
        for before, word in zip(["", *arguments], arguments, strict=False)
    ]


def edges(given: Any) -> Any:
    """The edges of bins as a list, if they are given as ``range(start,stop,step)``."""
    if not isinstance(given, str):
        return given
    found = _parsed(f"bins={given}")
    try:
        values = found.sweep_iterator() if found and found.is_range_sweep() else ()
        listed = list(itertools.islice(values, MOST_EDGES + 1))
    except (ValueError, HydraException):  # a step of 0
        listed = []
    if not 2 <= len(listed) <= MOST_EDGES:
        raise OptionError(
            f"data.bins must give from 2 to {MOST_EDGES:,} edges, as [0,10,50] or "
            f"'range(0,450001,5000)', not {given!r}."
        )
    return listed

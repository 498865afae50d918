"""The arguments that say which columns hold the agent, the state, the choice and the rest."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

from torchddc.data.columns import Column
from torchddc.errors import DataError, OptionError, check_name

Columns = Column | Sequence[Column] | Mapping[str, Column]


def named_columns(given: Columns | None) -> dict[str, Any]:
    """Our name for each column."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return dict(given)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return {str(name): name for name in (cast(Any, given) if several else [given])}


def check_columns(
    single: Mapping[str, Any], state: Columns, weight_kind: str | None, wide: bool, unobserved: Any
) -> None:
    """Refuse arguments that can name no columns. Each of ``single`` names one, or is None."""
    roles = list(single.items())
    if isinstance(players := single["choice"], Mapping) and players:
        roles = [pair for pair in roles if pair[0] != "choice"]
        roles += [("choice", name) for name in players.values()]
    for role, name in roles:
        if isinstance(name, bool | list | dict) or (role == "choice" and name is None):
            game = " For a game, give choice={player: column, ...}." * (role == "choice")
            raise OptionError(f"{role} must be one column's name or position, not {name!r}.{game}")
    if not (named_columns(state) or named_columns(unobserved) or isinstance(players, Mapping)):
        raise DataError("state must name at least one column.")
    check_name("wide", wide, (False, True))
    check_name("weight_kind", weight_kind, (None, "frequency", "sampling"))
    if single["weight"] is None and weight_kind is not None:
        raise OptionError("weight_kind describes a column of weights. Name it with weight=...")

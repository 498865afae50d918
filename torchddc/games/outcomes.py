"""What an equilibrium implies: each player's shares and value, entries and exits."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchddc.analysis.outcomes import Counterfactual
from torchddc.games.declaration import internal
from torchddc.games.motion import long_run, profile_chances, pushed
from torchddc.games.solution import Equilibrium

MEANS = ("active", "entries", "exits")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GameCounterfactual(Counterfactual):
    """A ``Counterfactual`` in a game. Shares, welfare, probabilities and values gain an axis for
    the ``players``, before that of the states or choices.

    A player who takes any but the first choice is active. ``means`` and ``mean_paths`` hold the
    number in a market who are ``"active"``, and their ``"entries"`` and ``"exits"``; then any
    that were asked for.

    Attributes:
        players: Their names.
        reached: The share [...] of the change that the equilibrium's branch reaches. Where it is
            below 1 the branch ends on the way, and the changed outcomes are NaN.
    """

    players: tuple[str, ...]
    reached: Tensor

    @property
    def _rows(self) -> dict[str, list[str]]:
        players, means = self.players, [f"mean of {name}" for name in self.difference.means or ()]
        shares = [f"share of {choice}" for choice in self.choices] * len(players)
        return {
            "player": [*np.repeat(players, len(self.choices)), *players, *["all"] * len(means)],
            "quantity": shares + ["welfare"] * len(players) + means,
        }

    @property
    def _notes(self) -> list[str]:
        return super()._notes + [
            f"Note: the equilibrium's branch ends {share:.1%} of the way"
            + (f" to member {member}." if self.reached.ndim else ".")
            for member, share in enumerate(self.reached.flatten().tolist())
            if share < 1
        ]


def outcomes_at(
    found: Equilibrium,
    start: Tensor | None,
    periods: int | None,
    by_state: bool,
    of_states: Mapping[str, Tensor],
) -> dict[str, Tensor]:
    """Each field of ``Outcomes`` for a flat batch, whose markets ``start`` with these shares [B, S]
    or else with their long-run ones, which derivatives then hold fixed. Those come back as
    ``start``. The means include those ``of_states``, each [S].
    """
    layout, chain, ccp = found._rules.layout, found._rules.chain, internal(found.ccp)
    was_active = (layout.digits.repeat(layout.levels, 1).T > 0).to(ccp.dtype)
    active = ccp[:, 1:].sum(1)
    events = torch.stack([active, active * (1 - was_active), ccp[:, 0] * was_active], 1).sum(2)
    events = torch.cat([events, *(own.expand(len(ccp), 1, -1) for own in of_states.values())], 1)

    def tally(mass: Tensor, shares: str, means: str) -> dict[str, Tensor]:
        counts = torch.einsum("bms,b...s->mb...", events, mass)
        named = {
            f"{means} {name}": own for name, own in zip([*MEANS, *of_states], counts, strict=True)
        }
        return {shares: torch.einsum("bais,b...s->b...ia", ccp, mass), **named}

    settled = long_run(ccp, chain, start)
    mass = settled.detach() if start is None else start
    result = tally(settled, "shares", "means") | {
        "welfare": (found.value * mass.unsqueeze(1)).sum(2)
    }
    result["start"] = mass
    if by_state:
        result |= {"ccp": found.ccp, "value": found.value, "distribution": settled}
    if periods:
        chances, path = profile_chances(ccp), [mass]
        for _ in range(1, periods):
            path.append(pushed(chances, chain, path[-1]))
        result |= tally(whole := torch.stack(path, 1), "share_path", "mean_paths")
        result |= {"path": whole + 0 * settled.unsqueeze(1)} if by_state else {}
    return result

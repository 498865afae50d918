"""A fitted game against its data: scores, goodness of fit and figures. And what does not apply."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc import analysis, first_stage
from torchddc.analysis.fitted import Fitted
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY
from torchddc.errors import ModelError, OptionError, check_name
from torchddc.estimation.options import start_and_box
from torchddc.games import pseudo
from torchddc.games.counterfactual import played
from torchddc.games.declaration import internal
from torchddc.games.game import Game, rules_in
from torchddc.games.motion import profile_chances, pushed
from torchddc.games.records import at_records, encode_markets
from torchddc.games.rules import Rules
from torchddc.games.slopes import Stages
from torchddc.games.system import GameSystem
from torchddc.numerics.entry import variant
from torchddc.numerics.tensors import broadcast_batches, member_index
from torchddc.report.canvas import add_legend, label_x, line_style, literal, panels
from torchddc.report.plots import default_variable, plot_values
from torchddc.solution.closed_form.blocks import bellman, phi, policy_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ONE_PLAYER = "Apply it to one player's problem, game.best_response(player, ccp)."
REFUSED = {
    bellman: ONE_PLAYER,
    phi: ONE_PLAYER,
    policy_value: ONE_PLAYER,
    first_stage.transitions: "Tabulate each Markov variable's moves, and declare the matrix.",
    analysis.posterior_types: "A game has no latent types.",
    analysis.posterior_means: "A game has no latent types or random coefficients.",
    analysis.smoothed_states: "A game's states are all observed.",
    analysis.simulation_error: "A game's likelihood is exact.",
    analysis.grid_error: "A game's states are discrete.",
    analysis.moment_fit: "Simulated moments do not estimate games. Use goodness_of_fit.",
}


def _refuse(function: Any, reason: str) -> None:
    @variant(function, Game)
    def refusal(*_: Any, **__: Any) -> None:
        raise ModelError(f"{function.__name__} does not apply to a Game. {reason}")


for _function, _reason in REFUSED.items():
    _refuse(_function, _reason)


def _records(fitted: Fitted, panel: Panel) -> EncodedPanel:
    rules = rules_in(cast(Game, fitted.model))
    return encode_markets(rules, fitted.with_weight_kind(panel), FREQUENCY)


@variant(analysis.scores, Game)
@torch.no_grad()
def _scores(model: Any, theta: Any, panel: Panel) -> Tensor:
    fitted = Fitted(model, theta)
    found, records = played(fitted), _records(fitted, panel)
    rules, point, values = found._rules, found._theta, found._root.values
    stages = Stages(rules, start_and_box(rules.spec, None, None)[1], presumed=False)
    system = GameSystem.at(stages.stage(point), values)
    slopes = system.solve(system.beliefs.expect(stages.slopes(point, values)))
    table = pseudo.scores(rules.choosing, pseudo.Index(point, values, slopes))
    batch = broadcast_batches(theta=found._batch, panel=panel.batch_shape)
    records = records.select(member_index(panel.batch_shape, batch, rules.device))
    own = at_records(rules.layout, records, table[member_index(found._batch, batch, rules.device)])
    return records.by_agent(own).reshape(*batch, -1, own.shape[2])


def _whole_paths(
    rules: Rules, ccp: Tensor, records: EncodedPanel, weight: Tensor, group: Tensor
) -> Tensor:
    """The expected records [groups, S], had each market followed the game from its first one."""
    first = records.first_record[0][records.agent]
    lag, state = (records.period - records.period[first]).clamp(min=0), records.cell[0][first]
    total, chances, chain = (
        weight.new_zeros(int(group.max()) + 1, ccp.shape[3]),
        profile_chances(ccp),
        rules.chain,
    )
    for steps in range(int(lag.max()), -1, -1):  # Horner's rule for the sum over lags
        total = pushed(chances, chain, total).index_put(
            (group, state), weight * (lag == steps), True
        )
    return total


@variant(analysis.goodness_of_fit, Game)
@torch.no_grad()
def _goodness_of_fit(model: Any, theta: Any, panel: Panel, *, by: str = "period") -> pd.DataFrame:
    fitted = Fitted(model, theta).single()
    found, records = played(fitted), _records(fitted, panel)
    rules, ccp, cell = found._rules, internal(found.ccp), records.cell[0]
    layout, space = rules.layout, rules.spec.space
    check_name("grouping", by, ("period", "state", *space.names))
    if panel.batch_shape or found._batch:
        raise OptionError(
            "goodness_of_fit takes one sample and one equilibrium. Pick one, as in [0]."
        )
    weight = torch.ones_like(cell, dtype=ccp.dtype) if records.weight is None else records.weight[0]
    by_state = space.columns(slice(None)).get(by, space.numbers(slice(None)))
    values, group = (records.period if by == "period" else by_state[cell]).unique(
        return_inverse=True
    )
    visits = weight.new_zeros(len(values), layout.states).index_put((group, cell), weight, True)
    taken = weight.new_zeros(len(values), layout.profiles).index_put(
        (group, records.choice[0]), weight, True
    )
    if by == "period":
        paths = _whole_paths(rules, ccp, records, weight, group)
    else:
        paths = _whole_paths(rules, ccp, records, weight, 0 * group) * (
            values.unsqueeze(1) == by_state
        )
    chosen = torch.nn.functional.one_hot(layout.digits, layout.choices).to(weight)
    tables = {
        "observed": (taken, chosen),
        "one_step": (visits, found.ccp.transpose(0, 1)),
        "whole_path": (paths, found.ccp.transpose(0, 1)),
    }
    each = layout.players * layout.choices
    columns = {
        by: values.cpu().numpy().repeat(each),
        "player": np.tile(np.repeat(rules.players, layout.choices), len(values)),
        "choice": np.array(rules.choices * (layout.players * len(values))),
        "records": visits.sum(1).cpu().numpy().repeat(each),
    }
    for name, (mass, table) in tables.items():
        columns[name] = (
            (mass @ table.flatten(1) / mass.sum(1, keepdim=True)).flatten().cpu().numpy()
        )
    frame = pd.DataFrame(columns)
    return frame[frame["records"] > 0].reset_index(drop=True)


@variant(plot_values, Game)
def _plot_values(model: Any, theta: Any, *, by: str | None = "state") -> "Figure":
    by = default_variable(model) if by is None or by == "state" else by
    check_name("variable", by, model.state_frame().columns)
    frame = played(Fitted(model, theta).single()).to_frame()
    figure, (axes,) = panels(1)
    for i, (player, rows) in enumerate(frame.groupby("player", sort=False)):
        mean = rows.groupby(by)["value"].mean()
        axes.plot(mean.index, mean, label=literal(str(player)), **line_style(i))
    axes.set_ylabel("value")
    label_x(axes, by, frame[by])
    return add_legend(figure)

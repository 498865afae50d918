"""Check records against a model's ended states, grids, covariates and outcome equations."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.endings import with_endings_read
from torchddc.data.records import EncodedPanel, variables_at
from torchddc.errors import DataError, OffGridWarning, warn
from torchddc.model.compiled.points import Points, points_at
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.columns import any_true, is_equal, is_missing, looked_up
from torchddc.numerics.tensors import FLOAT

# A record is far outside an AR1's grid if it lies beyond an end by this share of the grid's width.
FAR = 0.25


def checked_endings(spec: Specification, records: EncodedPanel) -> EncodedPanel:
    """Refuse records after the end. The horizon's own end is no event, so its flags are dropped."""
    if spec.alive is None:
        return records
    records.refuse(
        looked_up(~spec.alive, records.cell),
        "state",
        lambda p, r: (
            "the agent has ended in this state, which has no record. Drop the row, and put a 1 "
            "on the agent's last record in a column read with outcomes={'ended': column}."
        ),
    )
    if "ended" not in records.outcomes:
        return with_endings_read(spec, records)
    flag = records.outcomes["ended"]
    records.refuse(
        ~(is_equal(flag, 0) | is_equal(flag, 1) | is_missing(flag)),
        "ended",
        lambda p, r: f"{flag[p, r].item():g} is not 0 or 1. Give 1 if the agent ended next period.",
    )
    records.refuse(
        records.ends & ~records.is_last,
        "ended",
        lambda p, r: "the agent ended here, and has later records. Put the 1 on the last only.",
    )
    if spec.space.horizon is not None:
        with_the_horizon = records.ends & is_equal(records.period, spec.space.horizon - 1)
        if any_true(with_the_horizon):
            flag = flag.masked_fill(with_the_horizon, 0)
            records = records.replace(outcomes={**records.outcomes, "ended": flag})
    return with_endings_read(spec, records)


def recorded_points(
    spec: Specification, records: EncodedPanel, values: Mapping[str, Tensor]
) -> Points:
    """The records' real-valued states. Those far outside a grid are reported."""
    space = spec.space
    assert spec.law is not None and isinstance(space, NamedSpace)
    # A record that is left out takes the values of a cell, which mean nothing but are valid.
    own = variables_at(space, records.cell)
    for name in space.real:
        given, grid = values[name].to(FLOAT), space.levels[name]
        own[name] = given if records.present is None else given.where(records.present, own[name])
        lowest, highest = given.detach().aminmax()
        if bool((lowest >= grid[0]) & (highest <= grid[-1])):
            continue
        records.refuse(~given.isfinite(), name, lambda p, r: "the value is not finite. Correct it.")
        beyond = (own[name] - own[name].clamp(grid[0], grid[-1])).abs() / (grid[-1] - grid[0])
        smooth = name in spec.law.states.markov
        # Beyond a grid that move uses, the future is held at the end, so a short way counts.
        if bool((far := beyond > (FAR if smooth else 0.01)).any()):
            sample, record = divmod(int(beyond.argmax()), beyond.shape[1])
            warn(
                f"{records.describe(sample, record, name)}: {float(given[sample, record]):g} lies "
                f"far outside the grid, {float(grid[0]):.4g} to {float(grid[-1]):.4g}, as "
                f"{int(far.sum()):,} records do in all. Their future is extrapolated. Correct "
                f"them, or widen {'the AR1 with limits=(low, high)' if smooth else 'the grid'}.",
                OffGridWarning,
            )
    period = own.get("period", torch.zeros_like(records.cell)).long()
    return points_at(spec.law, space, period, own)


def with_covariates(
    spec: Specification, records: EncodedPanel, variables: Mapping[str, Tensor]
) -> EncodedPanel:
    """The records with each agent's covariates, which need not be among the model's own rows."""
    if spec.covariates is None:
        return records
    given, found = {plain(name): name for name in variables}, {}
    first = records.first_record.index_select(1, records.agent)
    for name in spec.covariates.names:
        if plain(name) not in given:
            raise DataError(
                f"The panel lacks the covariate {name}. List its column in state=[...]."
            )
        value = variables[given[plain(name)]].to(FLOAT)
        found[name] = value.gather(1, first).nan_to_num()
        records.refuse(
            ~is_equal(value, found[name]),
            given[plain(name)],
            lambda p, r: (
                "a covariate must be known, and the same in all of an agent's records. Correct it, "
                "or make it a state variable."
            ),
        )
    return records.replace(covariates=found)


def check_outcomes(spec: Specification, records: EncodedPanel) -> None:
    """Refuse a value that its distribution cannot take."""
    if spec.outcomes is None:
        return
    for name in spec.outcomes.give.keys() & records.outcomes.keys():
        value = records.outcomes[name].to(FLOAT)
        records.refuse(
            ~spec.outcomes.possible(name, records.variables(spec.space), value, records.choice),
            name,
            lambda p, r: (
                "the outcome's distribution cannot take this value. Correct it, or leave it empty."
            ),
        )

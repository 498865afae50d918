"""Measure the error that grids and nodes leave in a prediction, and refine them until it is small.

A fit's rule suits its estimate and its data. A changed scenario can need a finer or a wider one, so
the prediction is made again, at the estimate alone, with each approximation finer in turn.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchddc.errors import ModelError, SizeError, silenced, warn
from torchddc.estimation.accuracy import MOST_REFINEMENTS, TOLERANCE, Error, too_large
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Approximation, Rule, approximations, with_settings

# The error that is left alone in a result that has no standard error, as a share of it.
RELATIVE_TOLERANCE = 0.01
# An entry that is near 0 is judged as if it had this share of the size of its array's largest.
LEAST_SHARE = 0.1
# Rules are not refined beyond both this ``_work``, over all draws, and so many times their own.
MOST_WORK = 1e8
MOST_GROWTH = 4

Result = TypeVar("Result")


class Quantity(NamedTuple):
    """An array of results, its standard errors or NaN, and an error that is surely negligible."""

    value: Tensor
    std_error: Tensor
    negligible: Tensor | float


class _Trial(NamedTuple):
    """An ``approximation``, and its finer settings in each model. They are empty if it has none."""

    approximation: Approximation
    rules: list[Rule]


def accurately(
    models: Sequence[Model],
    thetas: Sequence[Tensor],
    predict: Callable[[Sequence[Model], bool], Result],
    quantities: Callable[[Result], Mapping[str, Quantity]],
) -> tuple[Result, list[str]]:
    """A prediction on default rules that are fine enough, and remarks on any error that is left.

    Args:
        models: The model of each scenario.
        thetas: Each one's parameters [1 + D, ..., K]: an estimate, and then draws.
        predict: From the models, on any rule, to the result. With True it gives the whole of it,
            and with False only the ``quantities`` at the estimate.
        quantities: What is judged in a result, by its name in a message.
    """
    if not _trials(models, thetas):
        return predict(models, True), []
    with silenced() as withheld:
        result = predict(models, True)
    with silenced():
        finer, history = _refine(
            models, thetas, quantities(result), lambda models: quantities(predict(models, False))
        )
    if finer is not models:
        try:
            with silenced() as withheld_on_finer:
                result = predict(finer, True)
            withheld = withheld_on_finer
        except SizeError:
            history = history[:1]
    for message, category in dict.fromkeys((str(each), type(each)) for each in withheld):
        warn(message, category)
    remarks = []
    for error in too_large(history[-1]):
        remarks.append(_described(error))
        warn(remarks[-1], error.warning)
    return result, remarks


def _refine(
    models: Sequence[Model],
    thetas: Sequence[Tensor],
    first: Mapping[str, Quantity],
    evaluate: Callable[[Sequence[Model]], Mapping[str, Quantity]],
) -> tuple[Sequence[Model], list[list[Error]]]:
    """The models on the rule that is settled on, and the errors of each rule on the way there.

    ``first`` holds the quantities of the given models, whose standard errors serve throughout.
    """
    most_work = max(MOST_WORK, MOST_GROWTH * _work(models, thetas))
    present = first
    history: list[list[Error]] = []
    while True:
        trials = _trials(models, thetas)
        errors = [_measured(trial, models, present, evaluate) for trial in trials]
        history.append(errors)
        rules: list[Rule] = [{} for _ in models]
        for error in too_large([error for error in errors if not math.isnan(error.size)]):
            if not error.approximation.is_chosen:
                trial = trials[errors.index(error)]
                rules = [rule | more for rule, more in zip(rules, trial.rules, strict=True)]
        if not any(rules) or len(history) > MOST_REFINEMENTS:
            return models, history
        try:
            finer = _on_rules(models, rules)
            if _work(finer, thetas) > most_work:
                return models, history
            present = {
                name: quantity._replace(std_error=first[name].std_error)
                for name, quantity in evaluate(finer).items()
            }
        except (SizeError, ModelError):
            return models, history
        models = finer


def _trials(models: Sequence[Model], thetas: Sequence[Tensor]) -> list[_Trial]:
    """The grids and nodes of the models. One that they share is made finer in all of them at once,
    since much of its error cancels in a difference.
    """
    trials: dict[tuple[object, ...], _Trial] = {}
    for place, (model, theta) in enumerate(zip(models, thetas, strict=True)):
        for approximation in approximations(model, theta[0]):
            if approximation.is_grid or "nodes" in approximation.finer:
                key = (*approximation.finer, approximation.is_chosen)
                rules = trials[key].rules if key in trials else [{} for _ in models]
                rules[place] = approximation.finer
                trials[key] = _Trial(approximation, rules)
    return list(trials.values())


def _on_rules(models: Sequence[Model], rules: Sequence[Rule]) -> list[Model]:
    if all(model is models[0] for model in models) and all(rule == rules[0] for rule in rules):
        return [with_settings(models[0], rules[0])] * len(models)
    return [with_settings(model, rule) for model, rule in zip(models, rules, strict=True)]


def _work(models: Sequence[Model], thetas: Sequence[Tensor]) -> float:
    """The moves in one step of every programme. Each cell leads to every point of each grid."""
    work = 0.0
    for model, theta in zip(models, thetas, strict=True):
        spec = spec_of(model)
        points = sum(len(spec.law.levels[name]) for name in spec.space.real) if spec.law else 0
        programmes = math.prod(theta.shape[:-1]) * spec.population.count
        work += programmes * spec.space.cells * len(spec.choices) * max(points, 1)
    return work


def _size_of(array: Tensor) -> Tensor:
    """The absolute entries, with none far below the largest. NaN counts as 0."""
    size = array.abs().nan_to_num(0.0, 0.0, 0.0)
    return size.maximum(LEAST_SHARE * size.max())


def _allowed_error(quantity: Quantity) -> Tensor:
    std_error = _size_of(quantity.std_error)
    without_band = RELATIVE_TOLERANCE * _size_of(quantity.value)
    allowed = torch.where(std_error > 0, TOLERANCE * std_error, without_band)
    return allowed.clamp(min=quantity.negligible)


def _measured(
    trial: _Trial,
    models: Sequence[Model],
    present: Mapping[str, Quantity],
    evaluate: Callable[[Sequence[Model]], Mapping[str, Quantity]],
) -> Error:
    """The largest error of an approximation, in units in which ``TOLERANCE`` is allowed."""
    approximation = trial.approximation
    try:
        finer = evaluate(_on_rules(models, trial.rules))
    except SizeError:
        return Error(approximation, math.nan, "a finer rule does not fit in memory")
    except ModelError:
        return Error(approximation, math.nan, "the model cannot be solved on a finer or wider rule")
    largest = Error(approximation, 0.0, "")
    for name, quantity in present.items():
        gap = (finer[name].value - quantity.value).abs().nan_to_num().flatten()
        gap = gap / approximation.removed
        size, place = (TOLERANCE * gap / _allowed_error(quantity).flatten()).max(0)
        if float(size) > largest.size:
            value = float(quantity.value.flatten()[place])
            where = f"{float(gap[place]):.2g} in {name}, which is {value:.3g}"
            largest = Error(approximation, float(size), where)
    return largest


def _described(error: Error) -> str:
    label = error.approximation.label
    if math.isnan(error.size):
        return f"The error from {label} is unknown, since {error.parameter}."
    remedy = error.approximation.remedy
    return f"The numerical error from {label} is about {error.parameter}. {remedy}"

"""The compiled filter and its derivatives against the filter in torch."""

import dataclasses

import pytest
import torch

import torchddc as ddc
from experiments.population_models import hidden_stock
from tests.laws.workers import worker
from tests.people.test_hidden import observed
from torchddc.data.encoding import encode
from torchddc.estimation.likelihood import compiled_filter
from torchddc.estimation.likelihood.hidden import FilteredLikelihood
from torchddc.numerics import compiled

TYPES = ddc.Types({"rest": (-1.0, 2.0)})


def late_starts(panel):
    return observed(panel).hide(
        where=(panel.agent % 3 == 0) & (panel.period == 0) & (panel.outcomes.get("ended", 0) == 0)
    )


def some_states(panel):
    return panel.hide("state", where=(panel.agent + panel.period) % 3 > 0)


DESIGNS = {
    "infinite": (worker, observed),
    "mortal": (lambda: worker(mortal=True, discount="choice", bias="naive"), observed),
    "finite": (lambda: worker(horizon=4, mortal=True, types=TYPES), late_starts),
    "stationary": (lambda: hidden_stock(4), lambda panel: panel.hide("stock")),
    "listed": (
        lambda: ddc.models.bus_engine(states=9, replacement_cost=1, free_increments=True),
        some_states,
    ),
    "kronecker": (ddc.models.entry_exit, some_states),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_terms_scores_and_hessians_are_those_of_torch(name, monkeypatch, device):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(compiled_filter, "PIECE", 30)
    model, hide = DESIGNS[name][0](), DESIGNS[name][1]
    spec, theta = model._spec, model.defaults.repeat(3, 1)
    panel = hide(ddc.simulate(model, model.defaults, agents=20, periods=4, replications=3))
    weight = (1.0 + panel.agent % 3).double() * (1 if panel.weight is None else panel.weight)
    panel = dataclasses.replace(panel, weight=weight.expand(3, -1), weight_kind="frequency")
    records, likelihood = encode(spec, panel), FilteredLikelihood(spec)
    assert compiled_filter.covers(spec, records) == (device.type == "cpu")
    theta[1, 0], theta[2, 0] = 12 * theta[1, 0], torch.nan
    given = theta, spec.dynamics.mover(), records

    def evaluated():
        terms, scores, hessian = likelihood.differentiated(*given, True)
        assert terms[2].isnan().all() and terms[:2].isfinite().all()
        return likelihood.record_terms(*given), terms, scores[:2], hessian[:2]

    with compiled.torch_only():
        expected = evaluated()
    torch.testing.assert_close(evaluated(), expected, rtol=1e-8, atol=1e-8, equal_nan=True)


def test_records_that_a_huge_payoff_rules_out_are_impossible():
    model = worker(types=TYPES)
    panel = observed(ddc.simulate(model, model.defaults, agents=20, periods=4))
    theta = model.defaults * torch.tensor([[1.0], [1.0]], device=model.device)
    theta[1, model.names.index("pay")] = 1e9
    with compiled.torch_only():
        expected = ddc.log_likelihood(model, theta, panel, by_agent=True)
    assert expected.isneginf().any()
    torch.testing.assert_close(ddc.log_likelihood(model, theta, panel, by_agent=True), expected)

"""The first stage of named states, against the same model as a Kronecker product."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.plain import close, close_covariance

PRICES = [0.5, 1.0, 2.0]
PRICE = [[0.5, 0.5, 0.0], [0.2, 0.5, 0.3], [0.2, 0.5, 0.3]]
WEAR = [[[0.6, 0.4], [0.1, 0.9]], [[0.9, 0.1], [0.7, 0.3]]]


def twins(horizon, price=PRICE, **options):
    wear, cost = torch.cartesian_prod(torch.tensor([0.0, 1.0]), torch.tensor(PRICES)).double().T
    shared = {"parameters": {"a": 2.0, "b": 1.0}, "choices": ["wait", "mend"], "discount": 0.9}
    shared |= {"horizon": horizon, "terminal": horizon and 1.0, **options}
    markov = {"wear": ddc.Markov([0, 1], WEAR), "price": ddc.Markov(PRICES, price)}
    named = ddc.Model(
        states=ddc.States(initial={"wear": wear, "price": cost}, markov=markov),
        utility=lambda p, x: {"wait": -p["a"] * x["wear"], "mend": -p["b"] * x["price"]},
        **shared,
    )
    numbered = ddc.Model(
        transitions=ddc.transitions.Kronecker([WEAR, price]),
        utility=lambda p: {"wait": -p["a"] * wear, "mend": -p["b"] * cost},
        **shared,
    )
    return named, numbered


@pytest.mark.parametrize(("horizon", "options"), [(None, {}), (6, {}), (6, {"terminal": None})])
@pytest.mark.parametrize("estimator", [ddc.NFXP, ddc.NPL])
def test_estimates_errors_and_counterfactuals_match(tmp_path, horizon, options, estimator):
    models = twins(horizon, **options)
    panel = ddc.simulate(models[0], models[0].defaults, agents=150, periods=6, replications=2)
    named, numbered = (
        ddc.estimate(model, panel, estimator(transitions="frequencies"), covariance="cluster")
        for model in models
    )
    assert named.converged.all()
    close(named.params, numbered.params, 1e-6)
    close_covariance(named.covariance, numbered.covariance, 1e-6)
    close(named.transitions["wear"], numbered.transitions.factors[0])
    close(named.transitions["price"], numbered.transitions.factors[1][:, 0])
    named[1].save(tmp_path / "fit")
    values = [
        ddc.analysis.counterfactual(model, fit, changes={"horizon": 4}, draws=0)
        for model, fit in zip(models, [ddc.load(tmp_path / "fit"), numbered[1]], strict=True)
    ]
    close(*(found.baseline.value.estimate for found in values), 1e-6)
    close(*(found.changed.value.estimate for found in values), 1e-6)
    close(*(ddc.analysis.scores(f.model, f, panel) for f in (named, numbered)), 1e-6)
    close(ddc.log_likelihood(named.model, named.params, panel), named.log_likelihood)
    with pytest.raises(ddc.DDCError, match="Pick one member"):
        named.model.replace(horizon=3)


@pytest.mark.parametrize(
    ("estimator", "options", "types"),
    [
        (ddc.CCP, {"ccp": "frequencies"}, None),
        (ddc.MPEC, {}, None),
        (ddc.ForwardSimulation, {"ccp": "frequencies", "paths": 20}, None),
        (ddc.NFXP, {}, ddc.Types({"a": [0.5, 4]})),
        (ddc.EM, {}, ddc.Types({"a": [0.5, 4]})),
    ],
)
def test_other_estimators_and_types_match(estimator, options, types):
    models = twins(None, types=types)
    panel = ddc.simulate(models[0], models[0].defaults, agents=1000, periods=6)
    named, numbered = (
        ddc.estimate(
            model, panel, estimator(transitions="frequencies", **options), covariance="cluster"
        )
        for model in models
    )
    assert named.converged
    close(named.params, numbered.params, 1e-6)
    close_covariance(named.covariance, numbered.covariance, 1e-6)


def test_a_forbidden_move_and_increments_are_refused():
    named, free = twins(None)[0], twins(None, np.full((3, 3), 1 / 3))[0]
    panel = ddc.simulate(free, free.defaults, agents=50, periods=5)
    with pytest.raises(ddc.errors.DataError, match=r"column 'price'.*Markov matrix forbids"):
        ddc.first_stage.transitions(named, panel)
    with pytest.raises(ddc.errors.ModelError, match="no increments"):
        ddc.first_stage.transitions(free, panel, "increments")
    fit = ddc.estimate(free, panel, ddc.NFXP(transitions="frequencies"))
    with pytest.raises(ddc.errors.OptionError, match="moves of 'price'"):
        ddc.analysis.counterfactual(named, fit, draws=0)


def test_certain_moves_leave_nothing_to_estimate():
    model = ddc.models.work_or_study(horizon=4)
    model = model.replace(
        parameters={"taste": -0.2},
        utility=lambda p, x: {"work": 0.1 * x["school"], "study": p["taste"]},
        log_wages=None,
        shocks=ddc.Logit(),
    )
    panel = ddc.simulate(model, model.defaults, agents=100, replications=2)
    with pytest.warns(ddc.errors.FirstStageWarning, match="no Markov variable"):
        fit = ddc.estimate(model, panel, ddc.NFXP(transitions="frequencies"))
    close(fit.params, ddc.estimate(model, panel).params)
    assert fit.transitions == {}
    assert ddc.analysis.counterfactual(model, fit[0], draws=0).baseline.welfare.estimate > 0

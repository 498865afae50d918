"""An error's advice is followed, and works."""

import math
import warnings

import pytest
import torch

import torchddc as ddc
from torchddc.errors import DataWarning, FirstStageWarning, ModelError, OptionError

FULL = ddc.NFXP(likelihood="full")


def search(states, **parameters):
    return ddc.Model(
        parameters={"taste": 0.5} | parameters,
        choices=["stay", "go"],
        states=states,
        utility=lambda p, x: {"go": p["taste"] * x["offer"]},
        discount=0.9,
    )


def with_chances(chances, values=(0, 1), **parameters):
    states = ddc.States(initial={"offer": 0}, markov={"offer": ddc.Markov(values, chances)})
    return search(states, **parameters)


def sample(model, agents=100):
    return ddc.simulate(model, model.defaults, agents=agents, periods=6)


def quietly(model, panel, *estimator, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = ddc.estimate(model, panel, *estimator, **options)
    assert fit.converged
    return fit


def test_chances_that_sum_to_one_only_at_the_defaults():
    model = with_chances(lambda p, x, a: [p["low"], p["high"]], low=0.3, high=0.7)
    panel = sample(model)
    for estimator in (FULL, ddc.NFXP(), ddc.NFXP(transitions="parameters")):
        with pytest.raises(ModelError, match=r"chances of 'offer' sum to 1 at the def.* 1\.01"):
            ddc.estimate(model, panel, estimator)
    quietly(model, panel, fixed=["low", "high"])
    fit = quietly(with_chances(lambda p, x, a: [p["low"], 1 - p["low"]], low=0.3), panel, FULL)
    share = 1 - panel.state[panel.period > 0].double().mean().item()
    assert fit.params[1].item() == pytest.approx(share, abs=0.01)


def test_numbered_rows_that_sum_to_one_only_at_the_defaults():
    model = ddc.Model(
        parameters={"taste": 0.5, "low": 0.3},
        utility=lambda p: p["taste"] * torch.eye(2),
        transitions=lambda p: torch.stack([p["low"], 0 * p["low"] + 0.7]).expand(2, 2, 2),
        discount=0.9,
        horizon=6,
    )
    with pytest.raises(ModelError, match="transitions' rows sum to 1 at the defaults only"):
        ddc.estimate(model, sample(model), FULL)


def test_a_forbidden_move_names_its_variable():
    free = with_chances([[0.5, 0.5], [0.5, 0.5]])
    panel = ddc.Panel.from_frame(sample(free).to_frame(), state=["offer"])
    constant = search(ddc.States(initial={"offer": [0, 1]}))
    with pytest.warns(DataWarning, match="'offer' goes from 0 to 1 in the data, and to 0 in the"):
        ddc.estimate(constant, panel)
    with pytest.warns(DataWarning, match=r"chance above zero in the Markov variables \(offer\)"):
        ddc.estimate(with_chances([[0.5, 0.5], [0.0, 1.0]]), panel)
    quietly(free, panel, ddc.NFXP(transitions="frequencies"))


def test_a_first_stage_with_nothing_to_estimate():
    model = search(ddc.States(initial={"offer": [0, 1]}))
    with pytest.warns(FirstStageWarning, match="no Markov variable"):
        fit = ddc.estimate(model, sample(model), ddc.NFXP(transitions="frequencies"))
    assert "corrected" not in str(fit)
    assert torch.allclose(fit.params, quietly(model, sample(model)).params)


def test_a_likelihood_ratio_after_two_steps():
    model = with_chances(lambda p, x, a: [p["low"], 1 - p["low"]], low=0.3, cost=0.0)
    model = model.replace(utility=lambda p, x: {"go": p["taste"] * x["offer"] - p["cost"]})
    panel = sample(model)

    def ratio(estimator):
        fits = [ddc.estimate(model, panel, estimator, fixed=fixed) for fixed in (["taste"], None)]
        return ddc.analysis.likelihood_ratio_test(*fits)

    with pytest.raises(OptionError, match=r"Use NFXP\(likelihood='full'\) in place of"):
        ratio(ddc.NFXP(transitions="parameters"))
    assert ratio(FULL).statistic >= 0


def test_a_likelihood_ratio_in_a_game():
    game = ddc.models.duopoly(equilibrium="i")
    panel = sample(game)

    def ratio(estimator):
        fixed = [game.names[:1], None]
        fits = [ddc.estimate(game, panel, estimator, fixed=names) for names in fixed]
        return ddc.analysis.likelihood_ratio_test(*fits)

    with pytest.raises(OptionError, match=r"Use EPL\(\)"):
        ratio(ddc.CCP())
    assert ratio(ddc.EPL()).statistic >= 0


def test_a_hidden_autoregression_with_parameters():
    states = ddc.States(initial={"offer": 0.0}, markov={"offer": ddc.AR1(persistence="rho", sd=1)})
    model = search(states, rho=0.6)
    with pytest.raises(ModelError) as caught:
        ddc.estimate(model, sample(model).hide("offer"))
    formula = "(-((points - (0 + p['rho'] * (x['offer'][:, None] - 0))) / 1) ** 2 / 2).softmax(1)"
    assert formula in str(caught.value)
    points = torch.linspace(-4, 4, 9)

    def chances(p, x, a):
        return (-(((points - p["rho"] * x["offer"][:, None]) / 1) ** 2) / 2).softmax(1)

    discrete = with_chances(chances, points, rho=0.6)
    panel = sample(discrete, 500)
    fit = quietly(discrete, panel.hide("offer", where=panel.period % 2 == 1))
    assert ((fit.params - discrete.defaults).abs() < 3 * fit.std_errors).all()
    with pytest.raises(ModelError, match="take numbers, not parameters' names"):
        ddc.tauchen(5, "rho", 1.0)


def test_failures_of_moments_name_their_function():
    model = with_chances([[0.5, 0.5], [0.5, 0.5]])
    logs = ddc.SimulatedMoments(ddc.moments.Means("offer", of=math.log1p))
    with pytest.raises(ModelError, match=r"of= for 'offer' failed.* torch\.log"):
        ddc.estimate(model, sample(model), logs)
    with pytest.raises(ModelError, match=r"moments failed .* ZeroDivisionError"):
        ddc.estimate(model, sample(model), ddc.SimulatedMoments(lambda panel: 1 / 0))
    with pytest.warns(UserWarning, match="used only with targets"):
        ddc.SimulatedMoments(agents=5000)

"""A printout says which first stages its standard errors count."""

from pathlib import Path

import pytest

import torchddc as ddc
from tests import own, plain
from tests.games.plain_games import random_game
from torchddc.errors import FirstStageWarning

YES, NO = ", corrected for error in the ", ", not corrected for error in the "
CHOICES = "choice probabilities"


def label(fit):
    return str(fit).partition("Standard errors: ")[2].partition("\n")[0]


def sample(model):
    return ddc.simulate(model, model.defaults, agents=100, periods=20)


@pytest.mark.parametrize(
    ("estimator", "covariance", "expected"),
    [
        (ddc.NFXP(), "sandwich", "sandwich"),
        (ddc.NPL(), None, "Hessian"),
        (ddc.NFXP(transitions="increments"), None, f"Hessian{NO}transitions"),
        (ddc.CCP(), "hessian", f"Hessian{NO}{CHOICES}"),
        (ddc.CCP(transitions="increments"), None, f"sandwich{YES}transitions and {CHOICES}"),
        (ddc.FiniteDependence(), "cluster", f"clustered by agent{YES}{CHOICES}"),
        (own.TwoStep(), None, f"sandwich{YES}first stage"),
    ],
)
def test_each_estimator(estimator, covariance, expected, tmp_path):
    model = plain.small_bus()
    fit = ddc.estimate(model, sample(model), estimator, covariance=covariance)
    fit.save(tmp_path / "fit.npz")
    assert label(fit) == label(ddc.load(tmp_path / "fit.npz")) == expected
    assert f"parentheses: {expected}." in str(ddc.report.table([fit]))


def test_given_probabilities_and_old_files():
    model = plain.small_bus()
    given = ddc.CCP(ccp=ddc.solve(model, model.defaults).ccp, transitions="increments")
    fit = ddc.estimate(model, sample(model), given, covariance="sandwich")
    assert label(fit) == f"sandwich{YES}transitions{NO}{CHOICES}"
    stored = ddc.load(Path(__file__).parents[1] / "stored" / "fit_v1.npz")
    assert label(stored) == f"Hessian{NO}transitions"


class Detached(ddc.first_stage.FrequencyCCP):
    def fit(self, model, counts):
        return super().fit(model, counts).detach()


def test_a_smoother_without_a_derivative_counts_only_in_the_bootstrap():
    model, estimator = plain.small_bus(), ddc.CCP(ccp=Detached())
    with pytest.warns(FirstStageWarning, match="no derivative"):
        fit = ddc.analysis.bootstrap(model, sample(model), estimator, resamples=5).fit
    assert label(fit) == f"bootstrap over agents{YES}{CHOICES}"
    assert label(fit.with_covariance("sandwich")) == f"sandwich{NO}{CHOICES}"


def test_games():
    game = random_game(choices=2)
    panel = sample(game)
    fit = ddc.estimate(game, panel, ddc.CCP(), covariance="cluster")
    assert label(fit) == f"clustered by market{YES}{CHOICES}"
    assert label(ddc.estimate(game, panel, covariance="sandwich")) == "sandwich"
    given = ddc.CCP(ccp=ddc.solve(game, game.defaults).ccp)
    assert label(ddc.estimate(game, panel, given)) == f"sandwich{NO}{CHOICES}"
    with pytest.warns(FirstStageWarning, match="no derivative"):
        fit = ddc.estimate(game, panel, ddc.CCP(ccp=Detached()))
    assert label(fit) == f"sandwich{NO}{CHOICES}"

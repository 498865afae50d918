"""Forward simulation gives the same fits whether it keeps its paths' visits or walks them again."""

import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.estimation.estimators.forward import Visits

FEATURES = torch.tensor(plain.random_parts(0)[0])


def curved(p):
    features = FEATURES.to(p["b0"].device)
    return features[..., 0] * p["b0"] + features[..., 1] * p["b1"].sinh()


@pytest.mark.parametrize("options", [{}, {"horizon": 4}, {"utility": curved}])
def test_kept_visits_give_the_fits_of_walked_paths(options, monkeypatch):
    model = plain.random_model(**options)
    panel = ddc.simulate(model, model.defaults, agents=100, periods=4, replications=3)
    estimator, fits = ddc.ForwardSimulation(paths=23, periods=8), []
    start = [[[0.0, 0.0]], [[0.5, -0.5]]]
    for keeps in (True, False):
        monkeypatch.setattr(ddc.ForwardSimulation, "_keeps_visits", lambda *_, k=keeps: k)
        fits.append(ddc.estimate(model, panel, estimator, start=start, covariance="sandwich"))
    assert fits[0].converged.all()
    close(fits[0].params, fits[1].params)
    close(fits[0].covariance / fits[1].covariance, 1, 1e-7)


def test_an_undefined_value_spoils_only_the_origins_that_visit_it():
    visits = Visits(torch.tensor([[[1.0, 0.5, 0.0], [0.0, 1.0, 0.5]]]), torch.tensor([0, 1]))
    found = visits.solve(torch.tensor([1.0, 2.0, -torch.inf]).view(3, 1, 1))
    close(found.flatten(), [2.0, torch.nan, 0.0])

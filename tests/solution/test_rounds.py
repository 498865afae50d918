"""Large models with normal shocks are searched in rounds, on cheap likenesses."""

import dataclasses

import pytest
import torch

import torchddc as ddc
from tests.kernels.test_normal_shocks import linear_career
from tests.plain import close
from tests.solution.test_normal import career
from torchddc.data.encoding import encode
from torchddc.estimation.likelihood.simulated import rounds
from torchddc.estimation.likelihood.simulated.objective import mixed_terms
from torchddc.numerics.storage import read_archive
from torchddc.solution.simulated import rough


def test_matched_draws_keep_the_mean_and_the_covariance():
    draws = torch.randn(5, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    few = rough.matched_draws(draws, 16)
    assert few.shape == (5, 16)
    close(few.mean(1), draws.mean(1))
    close(few.cov(correction=0), draws.cov(correction=0))


@pytest.mark.parametrize(
    "make", [linear_career, lambda: career(types=ddc.Types({"taste": (0, 1)}))]
)
def test_a_likeness_has_the_likelihood_and_the_scores_of_the_model_at_its_anchor(make):
    model = make()
    spec, theta = model._spec, model.defaults[None]
    records = encode(spec, ddc.simulate(model, model.defaults, agents=10, periods=2))
    likenesses, anchor = rough.Likenesses(spec, records.cell, False), spec.probes
    values = likenesses.solve(anchor)
    likeness = likenesses.around(anchor, values, likenesses.slopes(anchor, values))
    found, expected = (mixed_terms(own, theta, records, False) for own in (likeness, spec))
    close(found.terms, expected.terms)
    close(found.scores, expected.scores)


def test_rounds_reach_the_exact_maximum_and_resume(tmp_path, monkeypatch):
    model, path = ddc.models.work_or_study(horizon=5), tmp_path / "search.npz"
    model = model.replace(shocks=dataclasses.replace(model.shocks, draws=500, likelihood_draws=200))
    panel = ddc.simulate(model, model.defaults, agents=100, periods=3)
    start = torch.stack([model.defaults * 1.2, model.defaults, model.defaults * torch.nan])
    direct = ddc.estimate(model, panel)
    monkeypatch.setattr("torchddc.estimation.monitor.SAVE_SECONDS", 0)
    for name in ("LARGE", "EARLY_SHARE", "PERIOD_WORK"):
        monkeypatch.setattr(rough, name, 1)

    def fit(steps, model=model):
        method = ddc.NFXP(optimizer=ddc.Optimizer(max_iterations=steps))
        return ddc.estimate(model, panel, method, start=start, checkpoint=path)

    assert not fit(1).converged.any()
    assert "rounds" in read_archive(path, "torchddc checkpoint", 1)[1]
    with pytest.raises(ddc.DDCError, match="belongs to another model"):
        fit(500, model.replace(discount=0.8))
    whole = fit(500)
    assert whole.status.tolist() == [ddc.Status.CONVERGED] * 2 + [ddc.Status.NOT_FINITE]
    close((whole.params[:2] - direct.params) / direct.std_errors, 0, 0.1)
    close(whole.log_likelihood[:2], ddc.log_likelihood(model, whole.params[:2], panel))
    assert "rounds" not in read_archive(path, "torchddc checkpoint", 1)[1]
    close(fit(500).params[:2], whole.params[:2], 1e-12)
    again = ddc.estimate(model, panel, start=whole.params[0])
    assert again.converged and again.iterations <= 1
    close((again.params - whole.params[0]) / direct.std_errors, 0, 0.04)


def test_the_learnt_curvature_fits_the_last_round_whatever_the_units():
    source = torch.Generator().manual_seed(0)
    bend, units = torch.zeros(1, 4, dtype=torch.float64), torch.tensor([1e-4, 1.0, 1.0, 1e4])
    for _ in range(40):
        move, turn = torch.randn(2, 1, 4, generator=source, dtype=torch.float64)
        bend = rounds._learnt(bend, move * units, turn / units)
        fitted = (move * units) @ bend.T @ bend * units
        close(fitted, turn if (move * turn).sum() > 0 else 0, 1e-6)

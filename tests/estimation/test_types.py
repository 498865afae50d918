import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_covariance

FEATURES, F, _ = plain.random_parts(0)


def two_types(**options):
    types = ddc.Types(
        {"b0": (1.5, -1.0)},
        logits={"constant": [0.3], "high": [-1.0]},
        covariates=lambda x: {"high": x["state"] > 2},
    )
    return plain.random_model(types=types, initial=np.full(6, 1 / 6), **options)


def test_the_mixture_likelihood_matches_a_plain_version():
    model = two_types()
    assert model.names == ("b0[0]", "b0[1]", "b1", "type[1]:constant", "type[1]:high")
    panel = ddc.simulate(model, model.defaults, agents=4000, periods=5)
    state, choice, kind = (
        array(t).reshape(-1, 5) for t in (panel.state, panel.choice, panel.outcomes["type"])
    )
    ccps = [plain.solve(FEATURES @ [b0, float(model.defaults[2])], F, 0.9)[2] for b0 in (1.5, -1.0)]
    second = 1 / (1 + np.exp(-0.3 + (state[:, 0] > 2)))
    joint = np.stack(
        [(1 - second) * ccps[0][state, choice].prod(1), second * ccps[1][state, choice].prod(1)], 1
    )
    close(ddc.solve(model, model.defaults).ccp, ccps)
    close(ddc.log_likelihood(model, model.defaults, panel), np.log(joint.sum(1)).sum())
    close(
        ddc.analysis.posterior_types(model, model.defaults, panel),
        joint / joint.sum(1, keepdims=True),
    )
    assert abs((kind[:, 0] - second)[state[:, 0] > 2].mean()) < 0.03
    expected = plain.finite_gradient(
        lambda t: ddc.log_likelihood(model, t, panel, by_agent=True), model.defaults
    )
    close(ddc.analysis.scores(model, model.defaults, panel), expected.T, 1e-7)


@pytest.mark.parametrize("horizon", [None, 12])
@pytest.mark.parametrize("transitions", [None, "frequencies"])
def test_nfxp_and_em_agree_in_a_stable_order_with_the_true_curvature(horizon, transitions):
    model = two_types(horizon=horizon)
    panel = ddc.simulate(model, model.defaults, agents=500, periods=12)
    starts = [[1.0, -0.5, 0, 0, 0], [-0.5, 1.0, 0, 0, 0]]
    fit = ddc.estimate(
        model, panel, ddc.NFXP(transitions=transitions), start=starts, covariance="cluster"
    )
    em = ddc.estimate(
        model, panel, ddc.EM(transitions=transitions), start=starts, covariance="cluster"
    )
    assert fit.converged.all() and em.converged.all() and fit.best().starts_at_best == 2
    close(fit.params[1], fit.params[0], 1e-6)
    close(em.params, fit.params, 1e-5)
    close_covariance(em.covariance, fit.covariance, 1e-5)
    plain.recovers(fit, model.defaults, plain.information_errors(model, panel), 3.5)
    if transitions is None:
        bread = np.linalg.inv(
            -plain.hessian_of(lambda t: ddc.log_likelihood(model, t, panel), fit.params[0])
        )
        scores = array(ddc.analysis.scores(model, fit[0], panel))
        close_covariance(fit.covariances["hessian"][0], bread, 1e-8)
        close_covariance(fit.covariances["bhhh"][0], np.linalg.inv(scores.T @ scores), 1e-8)
        close_covariance(fit.covariances["sandwich"][0], bread @ scores.T @ scores @ bread, 1e-7)


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.EM()])
def test_samples_are_one_batch_and_bad_starts_fail_alone(estimator):
    model = plain.small_bus(types={"RC": (3.0, 7.0)})
    panel = ddc.simulate(model, model.defaults, agents=150, periods=50, replications=2)
    starts = model.vector({"RC[0]": [[2.0], [5.0], [np.nan]], "RC[1]": 5.0})
    fit = ddc.estimate(model, panel, estimator, start=starts)
    assert fit.status[:, 0].tolist() == [
        ddc.Status.CONVERGED,
        ddc.Status.CONVERGED,
        ddc.Status.NOT_FINITE,
    ]
    close(fit.params[1], fit.params[0], 1e-4)  # equal types are a saddle, which the search leaves
    close(
        fit.params[0, 1], ddc.estimate(model, panel[1], estimator, start=starts[0, 0]).params, 1e-7
    )


def test_weights_count_whole_agents():
    model = two_types()
    frame = ddc.simulate(model, model.defaults, agents=20, periods=4).to_frame()
    terms = ddc.log_likelihood(model, model.defaults, ddc.Panel.from_frame(frame), by_agent=True)
    weighted = ddc.Panel.from_frame(
        frame.assign(w=frame["agent"] % 3), weight="w", weight_kind="frequency"
    )
    close(ddc.log_likelihood(model, model.defaults, weighted), array(terms) @ (np.arange(20) % 3))
    with pytest.raises(ddc.DDCError, match="weight changes within the agent"):
        ddc.log_likelihood(
            model,
            model.defaults,
            ddc.Panel.from_frame(
                frame.assign(w=1 + frame["period"]), weight="w", weight_kind="frequency"
            ),
        )


def test_moves_that_tell_types_apart_cannot_be_left_out():
    f = torch.tensor(F)
    model = two_types(transitions=lambda p: torch.lerp(f, f.flip(-1), p["b0"].sigmoid()))
    panel = ddc.simulate(model, model.defaults, agents=5, periods=4)
    assert ddc.log_likelihood(model, model.defaults, panel, likelihood="full").isfinite()
    with pytest.raises(ddc.DDCError, match="differ by type"):
        ddc.estimate(model, panel)

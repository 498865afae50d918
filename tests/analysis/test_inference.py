import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_covariance, close_relative
from torchddc import analysis
from torchddc.numerics.draws import RESAMPLING, generator


@pytest.fixture
def bus():
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=40, periods=40)
    return model, panel, ddc.estimate(model, panel)


TIGHT = ddc.Optimizer(tolerance=1e-20)


@pytest.mark.parametrize(
    "estimator",
    [
        ddc.NFXP(optimizer=TIGHT),
        ddc.NFXP(optimizer=TIGHT, transitions="increments"),
        ddc.CCP(optimizer=TIGHT, transitions="frequencies", ccp="frequencies"),
        ddc.CCP(optimizer=TIGHT, ccp="logit"),
        ddc.NPL(optimizer=TIGHT, transitions="increments", ccp="frequencies", steps=2),
        ddc.NFXP(optimizer=TIGHT, likelihood="full"),
    ],
)
def test_clustered_errors_match_reweighting_each_agent_through_all_stages(estimator):
    model = plain.small_bus(
        states=10,
        replacement_cost=2.0,
        maintenance_cost=200.0,
        free_increments=getattr(estimator, "likelihood", "") == "full",
    )
    frame = ddc.simulate(model, model.defaults, agents=12, periods=60).to_frame()
    fit = ddc.estimate(model, ddc.Panel.from_frame(frame), estimator, covariance="cluster")
    copies = [
        frame.assign(w=1 + step * (frame["agent"] == i), r=2 * i + (step > 0))
        for i in range(12)
        for step in (-1e-3, 1e-3)
    ]
    moved = ddc.estimate(
        model,
        ddc.Panel.from_frame(
            pd.concat(copies), weight="w", weight_kind="frequency", replication="r"
        ),
        estimator,
    ).params
    influence = array(moved[1::2] - moved[::2]) / 2e-3
    close(array(fit.covariance) / (influence.T @ influence * 12 / 11), 1, 1e-4)


def test_the_sandwich_of_a_likelihood_is_the_textbook_one(bus):
    model, panel, _ = bus
    fit = ddc.estimate(model, panel, covariance="sandwich")
    bread = fit.covariances["hessian"]
    close_covariance(
        fit.covariance, bread @ torch.linalg.inv(fit.covariances["bhhh"]) @ bread, 1e-7
    )
    with pytest.raises(ddc.DDCError, match="was not computed"):
        bus[2].with_covariance("cluster")


@pytest.mark.parametrize(
    "estimator", [ddc.NFXP(transitions="increments"), ddc.CCP(transitions="frequencies")]
)
def test_a_resample_equals_a_panel_of_copied_agents(bus, estimator):
    model, panel, _ = bus
    found, frame = (
        analysis.bootstrap(model, panel, estimator, resamples=99, seed=3),
        panel.to_frame(),
    )
    picks = generator(3, RESAMPLING, 0, 17).choice(40, 40)
    copied = pd.concat(
        frame[frame["agent"] == old].assign(agent=new) for new, old in enumerate(picks)
    )
    close(
        found.draws[17], ddc.estimate(model, ddc.Panel.from_frame(copied), estimator).params, 1e-5
    )
    close_covariance(found.fit.covariance, np.cov(array(found.draws).T))
    close(found.interval(0.9).lower, np.sort(array(found.draws), 0)[4])
    assert "bootstrap over agents" in str(found)


def test_failed_resamples_are_counted():
    panel = ddc.Panel.from_tensors(
        [[0, 1, 2, 3], [0, 1, 2, 3], [0, 1, 2, 0]], [[0] * 4, [0] * 4, [0, 0, 1, 0]]
    )
    with pytest.warns(ddc.errors.ConvergenceWarning, match="of 30 resamples failed"):
        found = analysis.bootstrap(plain.small_bus(), panel, resamples=30, fixed=["theta11"])
    assert torch.equal(found.draws[:, 0].isnan(), found.status != 0)


def test_wald_likelihood_ratio_and_information_criteria(bus):
    model, panel, fit = bus
    gap = array(fit.params) - [4, 50]
    test = analysis.wald_test(fit, {"RC": 4, "theta11": 50})
    close(test.statistic, gap @ np.linalg.solve(array(fit.covariance), gap))
    close_relative(test.p_value, scipy.stats.chi2.sf(float(test.statistic), 2))
    held = ddc.estimate(model, panel, fixed={"RC": 4.5})
    ratio = analysis.likelihood_ratio_test(held, fit)
    close_relative(
        ratio.p_value, scipy.stats.chi2.sf(2 * float(fit.log_likelihood - held.log_likelihood), 1)
    )
    close(held.aic, 2 - 2 * held.log_likelihood)
    close(fit.bic, 2 * np.log(1600) - 2 * fit.log_likelihood)
    for call, message in [
        (lambda: analysis.likelihood_ratio_test(fit, held), "comes first"),
        (
            lambda: analysis.likelihood_ratio_test(held, ddc.estimate(model, panel, ddc.CCP())),
            "pseudo",
        ),
        (lambda: analysis.wald_test(held, {"RC": 4}), "only fixed"),
        (lambda: analysis.wald_test(fit, {"rc": 4}), "Valid: RC, theta11"),
    ]:
        with pytest.raises(ddc.DDCError, match=message):
            call()


def test_the_delta_method_goes_through_the_solver_and_over_batches(bus):
    model, panel, fit = bus

    def hazard(theta):
        return ddc.solve(model, theta).ccp[10:12, 1]

    band, slope = analysis.delta_method(fit, hazard), plain.finite_gradient(hazard, fit.params)
    close_relative(band.std_error, np.sqrt(np.diag(slope.T @ array(fit.covariance) @ slope)), 1e-8)
    both = analysis.delta_method(
        ddc.estimate(model, panel, start=[[1, 1], [np.nan, 1]]), lambda p: 2 * p["RC"]
    )
    close(both.upper, [2 * fit.to_frame()["upper"][0], np.nan], 1e-6)


def test_profiles(bus):
    model, panel, fit = bus
    found = analysis.profile(model, panel, parameter="RC", values=np.linspace(6, 2.5, 50))
    for end in found.interval():
        close(
            2 * (fit.log_likelihood - ddc.estimate(model, panel, fixed={"RC": end}).log_likelihood),
            3.841459,
            0.005,
        )
    discount = analysis.profile(model, panel, parameter="discount", values=[0.0, 0.95, 0.999])
    close(
        discount.log_likelihood[:2],
        [
            array(ddc.estimate(model.replace(discount=0.0), panel).log_likelihood),
            array(fit.log_likelihood),
        ],
    )
    assert discount.interval()[1].isnan()

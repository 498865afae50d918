import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import array, close, close_relative
from torchddc import analysis

FEATURES, F, THETA = plain.random_parts(0)


def test_rusts_demand_curve():
    """The figures are ruspy's, for group 4."""
    model = ddc.models.bus_engine(
        states=90, increments=np.array([1682, 2555, 55]) / 4292, maintenance_cost=2.2930929774534246
    )
    demand = (
        12
        * analysis.counterfactual(
            model, model.defaults, parameters={"RC": [2, 5, 9, 13]}
        ).changed.shares.estimate[:, 1]
    )
    close(
        demand,
        [1.5339313658466334, 0.2959257315321196, 0.14528956794136308, 0.10492780714846409],
        1e-8,
    )


def test_changed_utility_transitions_and_availability_match_plain_solutions():
    available, f = np.ones((6, 3), bool), F[::-1].copy()
    available[:, 0] = False
    changes = {
        "utility": ddc.Linear(FEATURES, offset=FEATURES[..., 0] ** 2),
        "transitions": f,
        "available": available,
    }
    found = analysis.counterfactual(
        plain.random_model(),
        THETA,
        changes=changes,
        parameters=lambda p: {"b1": 2 * p["b1"]},
        periods=3,
        initial=2,
    )
    value, _, ccp = plain.solve(
        np.where(available, FEATURES @ (THETA * [1, 2]) + FEATURES[..., 0] ** 2, -np.inf), f, 0.9
    )
    path = np.array(
        [np.linalg.matrix_power(np.einsum("sa,ast->st", ccp, f), t)[2] for t in range(3)]
    )
    for name, expected in {
        "ccp": ccp,
        "value": value,
        "distribution": plain.stationary(f, ccp),
        "path": path,
        "share_path": path @ ccp,
    }.items():
        close(getattr(found.changed, name).estimate, expected)
    close(found.difference.welfare.estimate, value[2] - plain.solve(FEATURES @ THETA, F, 0.9)[0][2])
    direct = analysis.counterfactual(
        plain.random_model(), THETA * [1, 2], changes=plain.random_model(**changes)
    )
    close(direct.changed.value.estimate, value)
    assert found.changed.shares.lower.isnan().all() and len(found.to_frame()) == 4


def test_bands_agree_with_the_delta_method_and_use_the_first_stage():
    model = plain.small_bus()
    panel = ddc.simulate(model, model.defaults, agents=400, periods=50)
    fit = ddc.estimate(
        plain.small_bus(increments=(0.5, 0.3, 0.2)), panel, ddc.NFXP(transitions="increments")
    )
    band = analysis.counterfactual(
        fit.model, fit, parameters=lambda p: {"RC": p["RC"] / 2}
    ).difference.shares[1]
    own = model.replace(transitions=fit.transitions)

    def share(theta):
        return ddc.stationary_distribution(own, theta) @ ddc.solve(own, theta).ccp[:, 1]

    delta = analysis.delta_method(fit, lambda p: share({**p, "RC": p["RC"] / 2}) - share(p))
    close_relative(band.estimate, delta.estimate)
    close(
        torch.stack([band.lower - delta.lower, band.upper - delta.upper]) / delta.std_error, 0, 0.15
    )
    elasticity = analysis.elasticities(fit.model, fit, draws=20)
    close_relative(
        elasticity.estimate[1],
        plain.finite_gradient(share, fit.params) * array(fit.params / share(fit.params)),
        1e-6,
    )
    assert (elasticity.lower < elasticity.estimate).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ddc.models.work_or_study(horizon=4),
        lambda: plain.small_bus(types={"RC": (1, 6)}).replace(horizon=4),
    ],
)
def test_paths_match_simulation_with_normal_shocks_or_types(make):
    model = make()
    frame = ddc.simulate(model, model.defaults, agents=50_000).to_frame()
    close(
        analysis.counterfactual(model, model.defaults).baseline.share_path.estimate[:, 1],
        frame.groupby("period")["choice"].mean(),
        0.015,
    )


def test_a_failed_fit_and_unsolvable_draws_are_reported():
    model = plain.small_bus(free_discount=True)
    with pytest.warns(ddc.errors.ConvergenceWarning, match="1 of 3 parameter draws"):
        found = analysis.counterfactual(
            model, model.defaults, draws=model.vector(discount=[0.9, 0.99, 1.1])
        )
    assert found.baseline.shares.upper.isfinite().all()
    failed = ddc.estimate(model, ddc.Panel.from_tensors([[0, 1]], [[0, 0]]), fixed=["discount"])
    with pytest.raises(ddc.DDCError, match="The fit failed"):
        analysis.counterfactual(model, failed)


def test_goodness_of_fit_one_step_and_over_whole_paths():
    model, ccp = plain.random_model(), plain.solve(FEATURES @ THETA, F, 0.9)[2]
    frame = (
        ddc.simulate(model, THETA, agents=30, periods=6)
        .to_frame()
        .sample(frac=0.7, random_state=0)
        .sort_index()
    )
    first, chain = frame.groupby("agent").transform("first"), np.einsum("sa,ast->st", ccp, F)
    mass = np.array(
        [
            np.linalg.matrix_power(chain, lag)[s]
            for lag, s in zip(frame["period"] - first["period"], first["state"], strict=True)
        ]
    )
    expected = frame.assign(
        observed=frame["choice"] == 2, one_step=ccp[frame["state"], 2], whole_path=mass @ ccp[:, 2]
    )
    columns = ["observed", "one_step", "whole_path"]
    found = analysis.goodness_of_fit(model, THETA, ddc.Panel.from_frame(frame))
    close(found.loc[found["choice"] == "2", columns], expected.groupby("period")[columns].mean())


def test_one_step_predictions_learn_the_type_from_the_past():
    model = plain.small_bus(types={"RC": (-3, 6)})
    found = analysis.goodness_of_fit(
        model, model.defaults, ddc.Panel.from_tensors([[0, 0, 0]], [[1, 1, 1]])
    )
    chance = array(ddc.solve(model, model.defaults).ccp[:, 0, 1])
    close(
        found["one_step"][1::2], [(chance ** (t + 1)).sum() / (chance**t).sum() for t in range(3)]
    )

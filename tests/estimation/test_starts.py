"""Drawn starts find the maxima that one start misses, for every estimator."""

import pytest
import torch

import torchddc as ddc
from tests.plain import close, small_bus


def humped(unit=1.0):
    """The cost is the same at t and -t, but for one age. So a lower maximum lies near -1.8."""

    def utility(p, x):
        t = p["t"] / unit
        cost = t**2 + 0.25 * t * (x["age"] == 2)
        return {"keep": -p["wear"] * x["age"], "replace": -cost}

    return ddc.Model(
        parameters={"wear": 0.4, "t": 1.8 * unit},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"age": 0},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=7) * (a == "keep")},
        ),
        utility=utility,
        discount=0.9,
    )


class LeastSquares(ddc.Estimator):
    def criterion(self, model, theta, panel):
        return -panel.sum_by_agent((1 - panel.at_records(ddc.solve(model, theta).ccp)) ** 2)


def sample(model, **options):
    return ddc.simulate(model, model.defaults, agents=200, periods=12, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        ddc.NFXP(),
        ddc.CCP(),
        ddc.NPL(),
        ddc.MPEC(),
        ddc.FiniteDependence(choice="replace"),
        ddc.ForwardSimulation(paths=10, periods=15),
        ddc.SimulatedMoments([ddc.moments.Shares("age")]),
        LeastSquares(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_every_estimator_leaves_a_local_maximum(estimator):
    model, panel = humped(), sample(humped())
    right = ddc.estimate(model, panel, estimator)
    fit = ddc.estimate(model, panel, estimator, start={"t": -1.3}, starts=8)
    assert fit.maxima.t.gt(0).tolist() == [True, False]
    close(fit.params, right.params, 1e-4)
    close(fit.std_errors, right.std_errors, 1e-3)
    close(
        fit.maxima.iloc[0][["log_likelihood", "wear", "t"]],
        [right.log_likelihood, *right.params],
        1e-4,
    )
    assert "From one start" in str(right) and "From one start" not in str(fit)
    assert f"reached this maximum: {fit.maxima.starts[0]} of 8" in str(fit)


def mixture():
    return small_bus().replace(types=ddc.Types({"RC": (2.0, 6.0)}))


@pytest.mark.parametrize("estimator", [ddc.NFXP(), ddc.EM()], ids=["NFXP", "EM"])
def test_types_that_start_equal_are_told_apart(estimator):
    model = mixture()
    panel = ddc.simulate(model, model.defaults, agents=200, periods=40)
    fit = ddc.estimate(model, panel, estimator, start={"RC[0]": 3.0, "RC[1]": 3.0}, starts=4)
    close(fit.params, ddc.estimate(model, panel).params, 1e-4)
    assert len(fit.maxima) == 1  # relabelled types are the same maximum


def test_the_starts_do_not_depend_on_units_or_on_the_batch():
    panels = sample(humped(), replications=3)
    fits = ddc.estimate(humped(), panels, start={"t": -1.3}, starts=12)
    one = ddc.estimate(humped(), panels[2], start={"t": -1.3}, starts=12)
    scaled = ddc.estimate(humped(1e4), panels[2], start={"t": -1.3e4}, starts=12)
    assert fits.batch_shape == (3,) and list(fits.maxima.member.unique()) == [0, 1, 2]
    close(fits[2].maxima, one.maxima, 1e-6)
    close(scaled.maxima / [1, 1, 1, 1e4], one.maxima, 1e-5)


def test_maxima_of_given_starts_are_distinct_highest_first_and_saved(tmp_path):
    model = humped()
    fits = ddc.estimate(model, sample(model), start=model.vector(t=[-1.5, 2.0, -2.0, 1.5, 1.8]))
    best = fits.best()
    assert best.maxima.starts.tolist() == [3, 2] and "fit.maxima lists 2 maxima" in str(best)
    close(best.maxima.t, fits.params[[1, 0], 1], 1e-5)
    close(best.maxima.log_likelihood, fits.log_likelihood[[1, 0]])
    best.save(tmp_path / "fit.npz")
    assert ddc.load(tmp_path / "fit.npz").maxima.equals(best.maxima)
    assert len(fits.maxima) == 5 and len(fits[0].maxima) == 1


def test_fixed_values_and_bounds_hold_in_every_start():
    model = humped().replace(parameters=["wear", ddc.Parameter("t", -1.3, bounds=(-3, -0.5))])
    fit = ddc.estimate(model, sample(humped()), fixed={"wear": [0.3, 0.4]}, starts=8)
    close(fit.maxima[["member", "starts", "wear"]], [[0, 8, 0.3], [1, 8, 0.4]])
    assert fit.maxima.t.between(-3, -1).all()


def test_a_fit_that_fails_from_every_start_is_no_estimate():
    fit = ddc.estimate(small_bus(), ddc.Panel.from_tensors([[0, 1, 2]], [[0, 0, 0]]), starts=4)
    assert fit.status == ddc.Status.NO_FINITE_MAXIMUM and fit.maxima.empty
    assert "There is no estimate" in str(fit)


def test_a_failed_search_that_rose_higher_is_reported():
    estimator = ddc.NFXP(optimizer=ddc.Optimizer(max_iterations=0))
    model, panel = humped(), sample(humped())
    local = ddc.estimate(model, panel, start={"t": -1.3})
    fit = ddc.estimate(model, panel, estimator, start=torch.stack([local.params, model.defaults]))
    fit = fit.best()
    close(fit.params, local.params, 1e-5)
    assert "only local" in fit.remarks[0] and "iteration limit" in fit.remarks[0]


def test_only_kinds_with_several_maxima_say_so():
    bus = small_bus()
    panel = sample(bus)
    assert "From one start" not in str(ddc.estimate(bus, panel))
    linear = humped().replace(
        utility=lambda p, x: {"keep": -p["wear"] * x["age"], "replace": -p["t"]}
    )
    assert "From one start" not in str(ddc.estimate(linear, sample(linear)))
    assert "From one start" not in str(ddc.estimate(humped(), sample(humped()), fixed=["t"]))
    fit = ddc.estimate(
        mixture(), ddc.simulate(mixture(), mixture().defaults, agents=200, periods=40)
    )
    assert "latent types can have several maxima" in str(fit) and not fit.remarks


def test_a_study_keeps_every_start_and_summarises_the_best(tmp_path):
    model, size = humped(), {"agents": 200, "periods": 12, "replications": 3, "store": tmp_path}
    right = ddc.montecarlo.summarise(ddc.monte_carlo(model, ddc.NFXP(), **size))
    stuck = ddc.monte_carlo(model, ddc.NFXP(), start={"t": -1.3}, **size)
    rows = ddc.monte_carlo(model, ddc.NFXP(), start={"t": -1.3}, starts=12, chunk_size=2, **size)
    summary = ddc.montecarlo.summarise(rows)
    close(rows[rows.start == 0].estimate, stuck.estimate, 1e-6)
    close(summary[["mean", "rmse"]], right[["mean", "rmse"]], 1e-5)
    assert summary.several_maxima.tolist() == [1, 1] and rows.start.nunique() == 12


@pytest.mark.parametrize("starts", [0, 2.5, [1, 2], torch.zeros(3, 2), True])
def test_starts_is_a_count(starts):
    with pytest.raises(ddc.errors.OptionError, match="starts must be a whole number"):
        ddc.estimate(small_bus(), sample(small_bus()), starts=starts)


def test_a_checkpoint_is_refused_with_its_reason(tmp_path):
    with pytest.raises(ddc.errors.OptionError, match="checkpoint holds one search"):
        ddc.estimate(small_bus(), sample(small_bus()), starts=2, checkpoint=tmp_path / "a.npz")

"""The coverage of each kind of 95% interval, over 2,000 large samples of a bus model.

python -m experiments.coverage [device=cuda]

Transitions are estimated in a first stage. Samples have 400 buses over 50 months, on 30 states.
Those for counterfactual bands have 100 buses over 100 months, and a steeper cost.
"""

import torch

import torchddc as ddc
from experiments.common import options, show, verdict
from torchddc import analysis


def intervals(model, panel):
    """Each kind's lower and upper ends, and the truth."""
    truth, found = model.defaults, {}
    for estimator in (ddc.NFXP, ddc.CCP, ddc.NPL):
        fit = ddc.estimate(model, panel, estimator(transitions="increments"), covariance="cluster")
        for kind in ("hessian", "bhhh", "sandwich", "cluster"):
            width = 1.959964 * fit.with_covariance(kind).std_errors
            found[fit.estimator, kind] = (fit.params - width, fit.params + width, truth)
    nfxp = ddc.NFXP(transitions="increments")
    resampled = analysis.bootstrap(model, panel, nfxp, resamples=199)
    fit, band = resampled.fit, resampled.interval()
    found["NFXP", "bootstrap, percentile"] = (band.lower, band.upper, truth)
    found["NFXP", "bootstrap, normal"] = (
        fit.params - 1.959964 * fit.std_errors,
        fit.params + 1.959964 * fit.std_errors,
        truth,
    )
    grids = [value * torch.linspace(0.6, 1.4, 41).to(value) for value in truth]
    ends = [
        analysis.profile(model, panel, nfxp, parameter=name, values=grid).interval()
        for name, grid in zip(model.names, grids, strict=True)
    ]
    found["NFXP", "profile"] = (*(torch.stack(end, -1) for end in zip(*ends, strict=True)), truth)

    def functions(p):
        return torch.stack([p["RC"] / p["theta11"], p["RC"].exp()])

    band = analysis.delta_method(fit.with_covariance("hessian"), functions)
    found["NFXP", "delta: RC/theta11, exp RC"] = (
        band.lower,
        band.upper,
        functions(dict(zip(model.names, truth, strict=True))),
    )

    return found


def bands(model, panel, covariance):
    """The same for counterfactual bands, where the first stage is a large part of the error."""

    def change(theta, draws):
        found = analysis.counterfactual(
            model, theta, parameters=lambda p: {"RC": p["RC"] / 2}, by_state=False, draws=draws
        )
        return torch.stack(
            [
                torch.stack([getattr(own.shares, end)[1], getattr(own.welfare, end)])
                for own in (found.baseline, found.difference)
                for end in ("lower", "upper", "estimate")
            ]
        )

    estimator = ddc.CCP if covariance is None else ddc.NFXP
    fit = ddc.estimate(model, panel, estimator(transitions="increments"), covariance=covariance)
    ends = torch.stack([change(fit[i], 128) for i in range(len(fit.params))], 1)
    truth, label = change(model.defaults, 0), f"band, {fit.covariance_kind}"
    return {
        (fit.estimator, f"{label}: {part} share, welfare"): (ends[i], ends[i + 1], truth[i + 2])
        for part, i in (("baseline", 0), ("change in", 3))
    }


def main():
    given, covered = options(replications=2000), {}
    model = ddc.models.bus_engine(
        states=30,
        discount=0.95,
        increments=(0.3, 0.5, 0.2),
        replacement_cost=4,
        maintenance_cost=50,
    ).to(given.device)
    steep = ddc.models.bus_engine(
        states=30,
        discount=0.95,
        increments=(0.3, 0.5, 0.2),
        replacement_cost=8,
        maintenance_cost=150,
    ).to(given.device)
    for begin in range(0, given.replications, 200):
        numbers = range(begin, min(given.replications, begin + 200))
        panel = ddc.simulate(model, model.defaults, agents=400, periods=50, replications=numbers)
        found = intervals(model, panel)
        panel = ddc.simulate(steep, steep.defaults, agents=100, periods=100, replications=numbers)
        for covariance in ("hessian", "cluster", None):
            found |= bands(steep, panel, covariance)
        for key, (lower, upper, truth) in found.items():
            covered.setdefault(key, []).append((lower <= truth) & (truth <= upper))
    rows = [
        [*key, *(100 * torch.cat(parts).double().mean(0)).tolist()]
        for key, parts in covered.items()
    ]
    show(
        "Coverage, %", rows, ["estimator", "interval", "RC, or the first", "theta11, or the second"]
    )
    verdict(
        {
            f"{row[0]}, {row[1]}: 93% to 97%": 93 <= min(row[2:]) <= max(row[2:]) <= 97
            for row in rows
        }
    )


if __name__ == "__main__":
    main()

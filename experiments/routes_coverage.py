"""The coverage of NPL, MPEC and EM with outcomes, covariates, and chances that differ by type.

python -m experiments.routes_coverage [replications=1000] [device=cuda]

A sample has 400 machines over 15 periods. The intervals are the default ones, from the Hessian. A
fit that fails counts as a miss.
"""

from torch.distributions import Normal

import torchddc as ddc
from experiments.common import options, show, verdict

NORMAL_QUANTILE = 1.959964
PAIRS = [
    *((estimator, "outcomes") for estimator in (ddc.NPL, ddc.MPEC, ddc.EM)),
    *((estimator, "covariates") for estimator in (ddc.NPL, ddc.MPEC, ddc.EM)),
    (ddc.EM, "chances"),
]


def machine(*features, incomes=(-1.0, 0.0, 1.0), **settings):
    """A machine that ages, breaks down and is replaced, with some of these ``features``.

    - "outcomes": keeping it brings a bill, whose mean shares a parameter with utility.
    - "covariates": its owner has one of the ``incomes``.
    - "chances": the chance of a breakdown is a parameter, which differs by any types.
    - "types": there are two costs of replacement.
    """
    parameters = {"wear": 0.5, "cost": 2.0}
    by_type = {"cost": (1.0, 4.0)}
    breakdowns = [[0.7, 0.3], [0.4, 0.6]]
    covariates = {}

    def utility(p, x):
        ease = p["income"] * x["income"] if "covariates" in features else 0.0
        return {"keep": -p["wear"] * x["age"] - x["broken"], "replace": ease - p["cost"]}

    def bill(p, x):
        return {"keep": Normal(p["fee"] + p["wear"] * x["age"], p["sd"])}

    def chances(p, x, choice):
        chance = (p["risk"] + x["broken"]).sigmoid()
        return [1 - chance, chance]

    if "outcomes" in features:
        parameters |= {"fee": 1.0, "sd": 1.5}
        settings["outcomes"] = {"bill": bill}
    if "covariates" in features:
        parameters["income"] = 0.6
        covariates["covariates"] = {"income": list(incomes)}
    if "chances" in features:
        parameters["risk"] = -1.0
        by_type["risk"] = (-1.5, 0.0)
        breakdowns = chances
    if "types" in features:
        settings["types"] = ddc.Types(by_type)
    states = ddc.States(
        initial={"age": 0, "broken": 0},
        move=lambda x, choice: {"age": (x["age"] + 1).clamp(max=4) * (choice == "keep")},
        markov={"broken": ddc.Markov([0, 1], breakdowns)},
        **covariates,
    )
    return ddc.Model(
        parameters=parameters,
        choices=["keep", "replace"],
        states=states,
        utility=utility,
        discount=0.9,
        **settings,
    )


def coverage(fit, truth):
    """The percentage [K] of a batch's 95% intervals that hold the ``truth`` [K]."""
    covers = (fit.params - truth).abs() <= NORMAL_QUANTILE * fit.std_errors
    return 100 * covers.double().mean(0)


def main():
    given = options(replications=1000)
    checks = {}
    for estimator, feature in PAIRS:
        features = [feature, "types"] if estimator is ddc.EM else [feature]
        model = machine(*features).to(given.device)
        truth = model.defaults
        panel = ddc.simulate(model, truth, agents=400, periods=15, replications=given.replications)
        fit = ddc.estimate(model, panel, estimator(), start=0.8 * truth)
        covered = coverage(fit, truth).tolist()
        title = f"{fit.estimator} with {feature}"
        converged = f"{int(fit.converged.sum())} of {given.replications} fits converged"
        show(f"{title}: coverage, %. {converged}", [covered], list(fit.names))
        checks[f"{title}: 93% to 97%"] = 93 <= min(covered) <= max(covered) <= 97
    verdict(checks)


if __name__ == "__main__":
    main()

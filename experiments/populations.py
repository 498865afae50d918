"""The coverage of 95% intervals in small versions of ``population_models``.

python -m experiments.populations [replications=1000] [only=[random_cost]] [device=cuda]

``labour_supply`` is slow, and runs only if it is named.
"""

import torchddc as ddc
from experiments import population_models as models
from experiments.common import coverage_rows, options, report_coverage

BY_MARKET = ddc.SimulatedMoments(ddc.moments.Shares(["market", "period"]))
# The model's size, the estimator, the agents and the periods.
STUDIES = {
    "covariates": ({"people": 100, "states": 10}, ddc.NFXP(), 300, 15),
    "random_cost": ({"states": 10}, ddc.NFXP(), 300, 20),
    "wage_equation": ({"horizon": 8}, ddc.NFXP(), 500, None),
    "missing_state": ({"states": 8}, ddc.NFXP(), 150, 12),
    "latent_regime": ({"states": 4}, ddc.NFXP(), 500, 12),
    "hidden_stock": ({"states": 6}, ddc.NFXP(), 300, 10),
    "market_shares": ({"markets": 6, "horizon": 5}, BY_MARKET, 6000, None),
    "labour_supply": ({"horizon": 4, "people": 8}, ddc.NFXP(), 300, None),
}


def main():
    given, rows = options(replications=1000, only=list(STUDIES)[:-1]), []
    for name in given.only:
        size, estimator, agents, periods = STUDIES[name]
        results = ddc.monte_carlo(
            getattr(models, name)(**size),
            estimator,
            agents=agents,
            periods=periods,
            replications=given.replications,
            unobserved=models.OBSERVED.get(name),
            device=given.device,
        )
        rows += coverage_rows(name, results)
    report_coverage(rows)


if __name__ == "__main__":
    main()

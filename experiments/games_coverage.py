"""The coverage of EPL's 95% intervals in the duopoly's equilibria, from one and several starts.

python -m experiments.games_coverage [replications=500]

Each market is seen once. "Several" are the first stages that a single fit tries by default. A fit
that failed counts as one whose intervals missed.
"""

import torchddc as ddc
from experiments.common import options, show
from torchddc.games.driver import MOST_STAGES

DESIGNS = [("i", 1000), *((name, n) for name in ("ii", "iii") for n in (250, 1000, 10_000))]


def covered(fits, truth):
    """For each parameter, the percentage of the ``fits`` whose interval holds the ``truth``."""
    is_inside = (fits.params - truth).abs() <= 1.959964 * fits.std_errors
    return (100 * is_inside.double().mean(0)).tolist()


def rows_of(equilibrium, markets, replications):
    game = ddc.models.duopoly(equilibrium=equilibrium)
    panels = ddc.simulate(game, game.defaults, agents=markets, periods=1, replications=replications)
    one = ddc.estimate(game, panels, progress=False)
    several = ddc.estimate(game, panels, starts=MOST_STAGES, progress=False)
    is_higher = several.log_likelihood > one.log_likelihood + 0.01
    return [
        [
            equilibrium,
            markets,
            starts,
            *covered(fits, game.defaults),
            100 * float((~fits.converged).double().mean()),
            100 * float(is_higher.double().mean()) if starts == 1 else float("nan"),
        ]
        for starts, fits in ((1, one), (MOST_STAGES, several))
    ]


def main():
    replications = options(replications=500).replications
    rows = [row for design in DESIGNS for row in rows_of(*design, replications)]
    columns = ["equilibrium", "markets", "starts", "m", "c", "ec", "failed", "beaten by several"]
    show(f"Coverage in percent, of {replications} replications", rows, columns, digits=3)


if __name__ == "__main__":
    main()

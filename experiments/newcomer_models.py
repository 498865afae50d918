"""Three applied models, each from a data file to a table, a counterfactual and a figure.

python -m experiments.newcomer_models [folder=build/newcomer] [seed=0] [scale=1]
"""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchddc as ddc
from experiments.common import options, verdict
from torchddc import analysis, report


def through_a_file(frame, path):
    frame.to_csv(path, index=False)
    return pd.read_csv(path)


def learning(folder, seed, scale):
    """Workers learn their ability in sales from their successes. What if switching were free?"""
    years = 8

    def belief(p, x):
        return (p["prior"] * p["strength"] + x["wins"]) / (p["strength"] + x["tries"])

    def wins(p, x, choice):
        chance = belief(p, x) * (choice == "sales")
        return [
            chance * (x["wins"] + 1 == k) + (1 - chance) * (x["wins"] == k)
            for k in range(years + 1)
        ]

    def move(x, choice):  # the last job is 0 at first, then 1 for the office or 2 for sales
        return {"tries": x["tries"] + (choice == "sales"), "last": 1 + (choice == "sales")}

    model = ddc.Model(
        parameters={"prior": 0.4, "strength": 3.0, "bonus": 3.0, "office": 1.3, "switch": 0.6},
        choices=["office", "sales"],
        states=ddc.States(
            initial={"tries": 0, "wins": 0, "last": 0},
            move=move,
            markov={"wins": ddc.Markov(range(years + 1), wins)},
        ),
        utility=lambda p, x: {
            "office": p["office"] - p["switch"] * (x["last"] == 2),
            "sales": p["bonus"] * belief(p, x) - p["switch"] * (x["last"] == 1),
        },
        discount=0.95,
        horizon=years,
    )
    sample = ddc.simulate(model, model.defaults, agents=1500 * scale, seed=seed)
    frame = through_a_file(sample.to_frame(labels=True), folder / "careers.csv")
    panel = ddc.Panel.from_frame(frame, state=["tries", "wins", "last"])
    start = {"prior": 0.5, "strength": 2, "bonus": 1, "office": 0, "switch": 0}
    fits = {
        "Full": ddc.estimate(model, panel, ddc.NFXP(likelihood="full"), start=start),
        "Two-step": ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"), start=start),
    }
    free = analysis.counterfactual(
        model, fits["Full"], parameters={"switch": 0}, means=["tries"], draws=64
    )
    bands = {
        "baseline": 100 * free.baseline.share_path[:, "sales"],
        "free to switch": 100 * free.changed.share_path[:, "sales"],
    }
    ages = range(22, 22 + years)
    return model, fits, free, report.plot_band(bands, ages, xlabel="age", ylabel="% in sales")


def solar(folder, seed, scale):
    """Households wait for the price of solar panels to fall. What would a subsidy do?"""
    draw, count = np.random.default_rng(seed), 600 * scale
    homes = pd.DataFrame(
        {"income": draw.normal(size=count).round(1), "south": draw.random(count) < 0.5}
    )

    def utility(p, x, subsidy=0.0):
        slope = p["price"] - p["income"] * x["income"]
        return {"adopt": p["value"] + p["south"] * x["south"] - slope * (x["price"] - subsidy)}

    tastes = {"value": 5.0, "south": 0.7, "price": 1.2, "income": 0.15}
    price = ddc.AR1(mean="floor", persistence="rho", sd="sd", limits=(0.3, 3.3))
    model = ddc.Model(
        parameters=tastes | {"floor": 1.0, "rho": 0.85, "sd": 0.12},
        choices=["wait", "adopt"],
        states=ddc.States(
            initial={"owns": 0, "price": 3.0},
            move=lambda x, choice: {"owns": choice == "adopt"},
            markov={"price": price},
            covariates=homes,
        ),
        ended=lambda x: x["owns"] == 1,
        utility=utility,
        discount=0.9,
    )
    sample = ddc.simulate(model, model.defaults, initial=homes, periods=12, seed=seed)
    frame = through_a_file(sample.to_frame(labels=True), folder / "homes.csv")
    panel = ddc.Panel.from_frame(frame, state=["owns", "price", "income", "south"])
    fit = ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"), start={"value": 3.0})
    subsidy = analysis.counterfactual(
        model,
        fit,
        changes={"utility": lambda p, x: utility(p, x, subsidy=0.5)},
        periods=12,
        by_state=False,
        draws=32,
    )
    bands = {
        "baseline": 100 * (1 - subsidy.baseline.remaining),
        "subsidy": 100 * (1 - subsidy.changed.remaining),
    }
    figure = report.plot_band(bands, range(2008, 2020), xlabel="year", ylabel="% with panels")
    return model, {"Two-step": fit}, subsidy, figure


def chains(folder, seed, scale):
    """Two chains choose among three sizes of store. What would a tax on large ones do?"""
    sizes, area = ["small", "medium", "large"], torch.tensor([0, 1, 1.6, 2.4], dtype=torch.float64)
    players = ["north", "south"]

    def profit(p, x, taken, player):
        rival, last = sum(taken.values()) - taken[player], x["last_" + player]
        margin = p["demand"] * x["people"].log() - p["rival"] * area[rival.long()]
        return {
            size: area[k] * margin
            - p[size]
            - p["entry"] * (last == 0)
            - p["refit"] * ((last > 0) & (last != k))
            - 1000 * ((last == 3) & (k < 3))  # a large store may close, but cannot shrink
            for k, size in enumerate(sizes, 1)
        }

    def stores(k):
        return lambda x: sum(x["last_" + player] == k for player in players)

    costs = {"small": 0.6, "medium": 1.1, "large": 2.0, "entry": 2.5, "refit": 1.5}
    game = ddc.Game(
        players=players,
        choices=["none", *sizes],
        parameters={"demand": 0.8, "rival": 0.3} | costs,
        markov={"people": ddc.Markov([1, 2, 4], [[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])},
        utility=profit,
        discount=0.9,
    )
    sample = ddc.simulate(game, game.defaults, agents=500 * scale, periods=10, seed=seed)
    frame = sample.to_frame(labels=True)[["agent", "period", "people", *players]]
    frame = through_a_file(frame, folder / "towns.csv")
    panel = ddc.Panel.from_frame(frame, state="people", choice={name: name for name in players})
    fits = {"EPL": ddc.estimate(game, panel), "NPL": ddc.estimate(game, panel, ddc.NPL())}
    tax = analysis.counterfactual(
        game,
        fits["EPL"],
        parameters=lambda p: {"large": p["large"] + 1},
        means={f"{size} stores": stores(k) for k, size in enumerate(sizes, 1)},
        initial={"people": 2, "last_north": "none", "last_south": "none"},
        periods=10,
        draws=32,
    )
    bands = {size: 100 * tax.difference.share_path[:, "north", size] for size in sizes}
    figure = report.plot_band(bands, xlabel="years from an empty town", ylabel="change, in points")
    return game, fits, tax, figure


def main():
    given = options(folder="build/newcomer", seed=0, scale=1)
    folder, gaps = Path(given.folder), []
    folder.mkdir(parents=True, exist_ok=True)
    for study in (learning, solar, chains):
        model, fits, result, figure = study(folder, given.seed, given.scale)
        table = report.table(fits)
        table.save(folder / f"{study.__name__}.tex")
        figure.savefig(folder / f"{study.__name__}.png")
        own = torch.cat([(fit.params - model.defaults) / fit.std_errors for fit in fits.values()])
        gaps.append(own.abs().max())
        largest = f"Largest distance from the truth: {gaps[-1]:.2f} standard errors"
        print(study.__doc__, table, largest, result, sep="\n\n", end="\n\n")
    near = all(gap < 3.5 for gap in gaps)
    verdict({"Every estimate is within 3.5 standard errors of the truth": near})


if __name__ == "__main__":
    main()

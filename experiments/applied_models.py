"""Five kinds of published model, written in names. ``applied_plain`` has them in NumPy."""

import pandas as pd
import torch

import torchddc as ddc


def job_search(horizon=30):
    """After Wolpin (1987): offers depend on search and duration, and layoffs on experience."""
    rank = torch.arange(5.0)

    def offer(p, x, choice):
        if choice == "work":
            laid_off = (p["layoff"] + p["layoff_experience"] * x["experience"]).sigmoid()
            return [laid_off, *((1 - laid_off) * (x["offer"] == k) for k in range(1, 6))]
        index = p["arrival"] + p["arrival_duration"] * x["duration"]
        arrives = (index + p["arrival_search"] * (choice == "search")).sigmoid()
        return [1 - arrives, *(arrives * share for share in (p["tilt"] * rank).softmax(0))]

    def move(x, choice):
        if choice == "work":
            return {"experience": x["experience"] + 1, "duration": 0}
        return {"duration": (x["duration"] + 1).clamp(max=11)}

    return ddc.Model(
        parameters={"benefit": 0.6, "cost": 0.5, "wage": 1.0, "arrival": -0.3, "tilt": -0.3}
        | {"arrival_duration": -0.1, "arrival_search": 1.0}
        | {"layoff": -2.0, "layoff_experience": -0.1},
        choices=["wait", "search", "work"],
        states=ddc.States(
            initial={"experience": 0, "duration": 0, "offer": 0},
            move=move,
            markov={"offer": ddc.Markov(range(6), offer)},
        ),
        available=lambda x: {"work": x["offer"] > 0},
        utility=lambda p, x: {
            "wait": p["benefit"],
            "search": p["benefit"] - p["cost"],
            "work": p["wage"] * 0.3 * (1 + x["offer"]) * (1 + 0.02 * x["experience"]),
        },
        discount=0.95,
        horizon=horizon,
    )


def retirement(horizon=35):
    """After Rust and Phelan (1997): health is good (0), bad (1) or dead (2), and ages."""

    def health(p, x, choice):
        dies = (p["death"] + x["health"] + 0.08 * x["period"]).sigmoid()
        sick = torch.where(x["health"] == 0, (p["illness"] + 0.05 * x["period"]).sigmoid(), 0.8)
        return [(1 - dies) * (1 - sick), (1 - dies) * sick, dies]

    def utility(p, x):
        work = p["age"] * x["period"] - p["reentry"] * x["out"]
        return {
            "full": 1.5 * p["money"] + p["full"] + p["sick_full"] * x["health"] + work,
            "part": 0.9 * p["money"] + p["part"] + work,
            "retire": p["money"] * (x["period"] >= 4) * (0.3 + 0.04 * x["years"]),
        }

    return ddc.Model(
        parameters={"money": 1.0, "full": -0.8, "part": -0.6, "sick_full": -0.8, "age": -0.08}
        | {"reentry": 2.0, "illness": -2.2, "death": -4.5},
        choices=["full", "part", "retire"],
        states=ddc.States(
            initial={"years": 0, "out": 0, "health": 0},
            move=lambda x, choice: {
                "years": (x["years"] + (choice == "full")).clamp(max=14),
                "out": choice == "retire",
            },
            markov={"health": ddc.Markov([0, 1, 2], health)},
        ),
        ended=lambda x: x["health"] == 2,
        utility=utility,
        discount=0.95,
        horizon=horizon,
    )


def bus_routes(miles=201, routes=101, horizon=20):
    """Arcidiacono and Miller (2011): the miles added are exponential, at the route's own rate."""
    step, number = 25 / (miles - 1), torch.arange(1, miles + 1)

    def mileage(p, x, choice):
        rate = (0.25 + (x["route"] - 1) / (routes - 1)).unsqueeze(1) * step
        gap = number - (x["miles"].unsqueeze(1) if choice == "keep" else 1)
        reaches = torch.where(gap >= 0, (-rate * gap).exp(), 0.0)
        return reaches * torch.where(number < miles, 1 - (-rate).exp(), 1.0)

    first = torch.cartesian_prod(number, torch.arange(1, routes + 1), torch.arange(2)).T
    return ddc.Model(
        parameters={"constant": 2.0, "miles": -0.15, "brand": 1.0, "beta": 0.9},
        choices=["replace", "keep"],
        states=ddc.States(
            initial=dict(zip(["miles", "route", "brand"], first, strict=True)),
            markov={"miles": ddc.Markov(number, mileage)},
        ),
        utility=lambda p, x: {
            "keep": p["constant"] + p["miles"] * step * (x["miles"] - 1) + p["brand"] * x["brand"]
        },
        discount="beta",
        horizon=horizon,
    )


def bus_panel(folder):
    """Tyler Ransom's sample of that design, with one row for each bus."""
    return ddc.Panel.from_frame(
        pd.read_csv(folder / "arcidiacono_miller" / "busdata.csv"),
        agent=None,
        choice="Y",
        state={"miles": "Xst", "route": "Zst", "brand": "Branded"},
        wide=True,
    )


def land_use(points=11):
    """A field is forest or crop, clearing it is costly, and the crop's price is an AR(1)."""
    return ddc.Model(
        parameters={"constant": -0.2, "price": 1.0, "clearing": 3.0, "rho": 0.85, "sd": 0.3},
        choices=["forest", "crop"],
        states=ddc.States(
            initial={"cleared": 0, "price": [-0.6, 0.0, 0.6]},
            move=lambda x, choice: {"cleared": choice == "crop"},
            markov={"price": ddc.AR1(persistence="rho", sd="sd", points=points)},
        ),
        utility=lambda p, x: {
            "crop": p["constant"] + p["price"] * x["price"] - p["clearing"] * (1 - x["cleared"])
        },
        discount=0.9,
    )


HEADINGS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}


def route_choice(size=5):
    """Fosgerau, Frejinger and Karlstrom's (2013) recursive logit, across a grid of streets."""

    def after(x, choice):
        return {"east": x["east"] + HEADINGS[choice][0], "north": x["north"] + HEADINGS[choice][1]}

    def inside(x):
        return (x["east"].minimum(x["north"]) >= 0) & (x["east"].maximum(x["north"]) < size)

    def link(p, x, choice):
        to = after(x, choice)
        minutes, lights = 1.5 + (to["east"] + 2 * to["north"]).sin() / 2, to["east"] == to["north"]
        return p["minutes"] * minutes + p["lights"] * lights - 0.5772156649015329

    return ddc.Model(
        parameters={"minutes": -1.5, "lights": -0.6},
        choices=list(HEADINGS),
        states=ddc.States(initial={"east": 0, "north": [0, 2]}, move=after),
        available=lambda x: {choice: inside(after(x, choice)) for choice in HEADINGS},
        ended=lambda x: (x["east"] == size - 1) & (x["north"] == size - 1),
        utility=lambda p, x: {choice: link(p, x, choice) for choice in HEADINGS},
        discount=1.0,
    )

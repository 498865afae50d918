"""What one more feature costs in a mid-sized linear logit model.

python -m experiments.cliffs [kind=fit|study] [only=[CASE,...]] [scale=1]
                             [seconds=120] [gigabytes=3]

A fit has 30 periods, about 30,000 cells, 10 parameters and 2,000 agents, and includes its standard
errors. A study is a Monte Carlo of 200 fits, each of 8 periods and 300 agents. ``scale`` multiplies
the periods and agents of a fit, and the fits of a study.

Each case runs in a fresh process on one thread, after a tiny run that loads the compiled loops. Its
time is the least of up to three runs, in CPU seconds. It is stopped beyond so many ``seconds`` or
``gigabytes``. Probit needs two choices, so its ratio is to ``two_choices``. All others are to
``linear``.
"""

import json
import math
import os
import sys
import threading
import time
import warnings

import torch
from torch.distributions import LogNormal

import torchddc as ddc
from experiments.common import ONE_THREAD, in_process, options, peak_gigabytes, show, verdict
from torchddc import analysis
from torchddc.errors import unknown

FEATURES = ["crra", "discount", "transition", "nested", "probit", "outcome", "present_bias"]
# The most that each case may take, in times its yardstick. None stands for no target.
TARGETS = {
    "fit": dict.fromkeys(["linear", "two_choices"])
    | dict.fromkeys(FEATURES, 3)
    | {"ar1": 5, "types": 6, "hidden": 8, "bootstrap": None, "counterfactual": 20},
    "study": dict.fromkeys(["linear", "two_choices"])
    | dict.fromkeys(FEATURES, 5)
    | {"ar1": 10, "types": 25, "hidden": 20},
}
MOST_GIGABYTES = 1.2
# A case is not run again once it has taken so many seconds.
ENOUGH_SECONDS = 15


def _parameters(case, has_part_time):
    values = {"money": 0.8, "full": -1.2, "part": -0.7, "entry": 1.0, "switch": 0.5}
    values |= {"sick_full": -1.5, "sick_part": -0.7, "age": -0.6, "habit": 0.4, "boom": 0.3}
    if not has_part_time:
        for name in ("part", "switch", "sick_part"):
            del values[name]
    added = {
        "crra": {"gamma": 0.5},
        "discount": {"beta": 0.9},
        "transition": {"illness": -2.0},
        "nested": {"lam": 0.6},
        "outcome": {"level": 0.2, "noise": 0.3},
    }
    return values | added.get(case, {})


def _health(p, x, choice):
    ill = torch.where(x["sick"] == 1, 0.8, torch.sigmoid(p["illness"]))
    return [1 - ill, ill]


def _wage(p, x):
    return {"full": LogNormal(p["level"] + x["z"], p["noise"])}


def build(case, horizon, points):
    """Home, part or full time. The state is experience, the last choice, health, and a wage shock z
    with so many ``points``.
    """
    has_part_time = case not in ("two_choices", "probit")
    choices = ["home", "part", "full"] if has_part_time else ["home", "full"]

    def utility(p, x):
        def spend(income):
            if case == "crra":
                return p["money"] * (income ** (1 - p["gamma"]) / (1 - p["gamma"]))
            return p["money"] * income

        wage = torch.exp(x["z"] + 0.5 * x["exp"] / horizon)
        work = p["age"] * x["period"] / horizon + p["habit"] * x["exp"] / horizon
        work = work - p["entry"] * (x["last"] == 0)
        full = spend(0.3 + 2 * wage) + p["full"] + work + p["sick_full"] * x["sick"]
        flows = {"home": spend(0.3 + 0 * wage), "full": full + p["boom"] * (x["z"] > 0)}
        if has_part_time:
            flows["full"] = flows["full"] - p["switch"] * (x["last"] == 1)
            flows["part"] = spend(0.3 + wage) + p["part"] + work + p["sick_part"] * x["sick"]
        return flows

    if case == "ar1":
        shock = ddc.AR1(persistence=0.8, sd=0.25, points=points)
    else:
        shock = ddc.rouwenhorst(points, 0.8, 0.25)
    sick = ddc.Markov([0, 1], _health if case == "transition" else [[0.88, 0.12], [0.2, 0.8]])
    states = ddc.States(
        initial={"exp": 0, "last": 0, "sick": [0, 1], "z": 0.0},
        move=lambda x, choice: {
            "exp": x["exp"] + (choice == "full"),
            "last": choices.index(choice),
        },
        markov={"sick": sick, "z": shock},
    )
    features = {
        "discount": {"discount": "beta"},
        "nested": {"shocks": ddc.NestedLogit({"work": ["part", "full"]}, scales={"work": "lam"})},
        "probit": {"shocks": ddc.Probit(1.7)},
        "types": {"types": ddc.Types({"full": (-2.8, -1.2, 0.4)})},
        "present_bias": {"present_bias": ddc.PresentBias(0.7)},
        "outcome": {"outcomes": {"wage": _wage}},
    }
    return ddc.Model(
        parameters=_parameters(case, has_part_time),
        choices=choices,
        states=states,
        utility=utility,
        horizon=horizon,
        **{"discount": 0.9} | features.get(case, {}),
    )


def _estimator(case):
    return ddc.NFXP(likelihood="full") if case == "transition" else ddc.NFXP()


def _study(case, horizon, fits):
    """A function that runs a study, and returns whether it gave results, and a note."""
    model = build(case, horizon, 3)
    hidden = {"unobserved": ["sick"]} if case == "hidden" else {}

    def work():
        rows = ddc.monte_carlo(model, _estimator(case), agents=300, replications=fits, **hidden)
        rows = rows.drop_duplicates("replication")
        statuses = rows["status"].value_counts().to_dict()
        note = f"{statuses}, {rows['iterations'].mean():.1f} iterations"
        return statuses.get("converged", 0) > fits / 2, note

    return work


def _fit(case, horizon, points, agents, resamples):
    """A function that fits, or follows a fit up, and returns whether it did so, and a note."""
    model = build(case, horizon, points)
    panel = ddc.simulate(model, model.defaults, agents=agents)
    if case == "hidden":
        panel = panel.hide("sick")

    def estimate():
        return ddc.estimate(model, panel, _estimator(case), start=0.8 * model.defaults)

    def fit():
        result = estimate()
        note = f"{int(result.iterations)} iterations, {len(result.names)} parameters"
        return bool(result.converged), note

    def bootstrap():
        draws = analysis.bootstrap(model, panel, _estimator(case), resamples=resamples).draws
        return True, f"{len(draws)} draws"

    if case != "counterfactual":
        return bootstrap if case == "bootstrap" else fit
    fitted = estimate()

    def counterfactual():
        result = analysis.counterfactual(model, fitted, parameters={"entry": 0.5})
        return bool(result.difference.welfare.std_error.isfinite()), "default bands"

    return counterfactual


def _stop_beyond(seconds, gigabytes):
    """Watch this process, and end it with its result so far once it passes a limit."""
    begun = time.process_time()
    while time.process_time() - begun < seconds and peak_gigabytes() < gigabytes:
        time.sleep(0.2)
    spent = time.process_time() - begun
    print(json.dumps([spent, peak_gigabytes(), False, "stopped at the limit"]), flush=True)
    os._exit(0)


def measure(kind, case, scale, seconds, gigabytes):
    """A case's CPU seconds, its peak memory, whether it succeeded, and a note."""
    warnings.simplefilter("ignore")
    if kind == "study":
        _study(case, horizon=4, fits=2)()
        work = _study(case, horizon=8, fits=math.ceil(200 * scale))
    else:
        _fit(case, horizon=4, points=3, agents=300, resamples=20)()
        horizon = max(4, round(30 * scale))
        work = _fit(case, horizon, points=11, agents=math.ceil(2000 * scale), resamples=100)
    threading.Thread(target=_stop_beyond, args=(seconds, gigabytes), daemon=True).start()
    times = []
    while len(times) < 3 and sum(times) < ENOUGH_SECONDS:
        begun = time.process_time()
        try:
            succeeded, note = work()
        except ddc.DDCError as error:
            return time.process_time() - begun, peak_gigabytes(), False, f"refused: {error}"
        times.append(time.process_time() - begun)
    return min(times), peak_gigabytes(), succeeded, note


def _yardstick(case):
    return "two_choices" if case == "probit" else "linear"


def compare(kind, asked, *settings):
    """Show the table of one ``kind`` of work for the cases that are ``asked``, and return its
    targets, each with whether it is met. The ``settings`` go to ``measure``.
    """
    needed = {*asked, *map(_yardstick, asked)}
    seconds = {}
    rows = []
    checks = {}
    for case, target in TARGETS[kind].items():
        if case not in needed:
            continue
        seconds[case], peak, succeeded, note = in_process(
            "experiments.cliffs", "measure", kind, case, *settings, environment=ONE_THREAD
        )
        ratio = seconds[case] / seconds[_yardstick(case)]
        rows.append([case, seconds[case], ratio, peak, note])
        print(kind, case, f"{seconds[case]:.3f} s", file=sys.stderr, flush=True)
        if not succeeded:
            checks[f"{kind}, {case}: no result ({note})"] = False
        elif target is not None:
            checks[f"{kind}, {case}: {ratio:.1f} times, at most {target}"] = ratio <= target
    show(f"One {kind}", rows, ["case", "CPU s", "ratio", "GB", "note"], digits=3)
    peak = max(row[3] for row in rows)
    checks[f"{kind}: {peak:.2f} GB, at most {MOST_GIGABYTES}"] = peak <= MOST_GIGABYTES
    return checks


def main():
    given = options(kind=None, only=None, scale=1.0, seconds=120, gigabytes=3)
    if given.kind and given.kind not in TARGETS:
        sys.exit(unknown("kind", given.kind, TARGETS))
    kinds = [given.kind] if given.kind else list(TARGETS)
    known = TARGETS[kinds[0]]
    asked = [given.only] if isinstance(given.only, str) else list(given.only or known)
    for case in asked:
        if case not in known:
            sys.exit(unknown("case", case, known))
    checks = {}
    for kind in kinds:
        checks |= compare(kind, asked, given.scale, given.seconds, given.gigabytes)
    verdict(checks)


if __name__ == "__main__":
    main()

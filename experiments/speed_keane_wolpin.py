"""The Keane-Wolpin models beside respy, at 500 Emax draws and 200 likelihood draws.

python -m experiments.speed_keane_wolpin data=FOLDER [respy=PYTHON] [device=cuda]

PYTHON is an interpreter in which respy is installed. Its gradient is counted as 28 likelihoods.
"""

import tempfile
from pathlib import Path

import torchddc as ddc
from experiments.common import in_process, options, peak_gigabytes, peer, show, timed, verdict


def measure(name, fused, device, data):
    """Each step's first and warm seconds."""
    make = ddc.models.keane_wolpin_94 if name == "one" else ddc.models.keane_wolpin_97
    model, _, build = timed(lambda: make(name, fused=fused).to(device), 0)
    repeats = {"one": 15, "basic": 2, "extended": 0}[name]
    found = {
        "build": (build, build),
        "solve": timed(lambda: bool(ddc.solve(model, model.defaults).converged.all()), repeats)[1:],
    }
    if name == "one":
        panel = ddc.simulate(model, model.defaults, agents=1000)
    else:
        panel = ddc.datasets.keane_wolpin_97(Path(data) / "keane_wolpin")
    if name != "extended":
        found["gradient"] = timed(
            lambda: ddc.log_likelihood(model, model.defaults.requires_grad_(), panel).backward(),
            repeats,
        )[1:]
    return found, peak_gigabytes()


def main():
    given, rows, checks = options(data=None, respy=None), [], {}
    targets = {
        ("one", "solve"): (3, 15),
        ("one", "gradient"): (20, 60),
        ("basic", "solve"): (1, 5),
        ("basic", "build"): (10, 10),
    }
    for name, theirs, repeats in (
        ("one", "kw_94_one", 5),
        ("basic", "kw_97_basic", 1),
        ("extended", None, 0),
    ):
        respy = (theirs and peer(given.respy, "respy_times", theirs, repeats)) or {}
        if "likelihood" in respy:
            respy["gradient"] = 28 * respy["likelihood"]
        for fused in (False, True) if theirs else (True,):
            with (
                tempfile.TemporaryDirectory() as cache
            ):  # an empty cache, so that compiling is timed in full
                arguments = (
                    "experiments.speed_keane_wolpin",
                    "measure",
                    name,
                    fused,
                    given.device,
                    given.data,
                )
                found, gigabytes = in_process(
                    *arguments, environment={"TORCHINDUCTOR_CACHE_DIR": cache}
                )
            way = "fused" if fused else "eager"
            for step, (cold, seconds) in found.items():
                ratio = respy[step] / seconds if step in respy else None
                rows.append(
                    [
                        name,
                        way,
                        step,
                        seconds,
                        cold,
                        respy.get(step),
                        ratio,
                        gigabytes,
                        respy.get("gigabytes"),
                    ]
                )
                if ratio and (name, step) in targets:
                    least = targets[name, step][fused]
                    checks[
                        f"{name}, {way} {step}: {ratio:.1f} times respy's speed, at least {least}"
                    ] = ratio >= least
            if name == "basic":
                checks[f"basic, {way} gradient: {gigabytes:.1f} GB, within 3"] = gigabytes < 3
    show(
        "Seconds",
        rows,
        ["model", "path", "step", "warm", "first call", "respy", "ratio", "GB", "respy GB"],
    )
    verdict(checks)


if __name__ == "__main__":
    main()

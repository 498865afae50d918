"""A million-state entry and exit model, and the bus model on many states.

python -m experiments.large_states [econirl=PYTHON] [before=FOLDER] [device=cuda]

FOLDER is a checkout of an earlier release, whose NFXP is timed too.
"""

import numpy as np
import torch

import torchddc as ddc
from experiments.common import in_process, options, peak_gigabytes, peer, show, timed, verdict


def build(kind, size, device):
    model = (
        ddc.models.entry_exit(points=size, discount=0.99)
        if kind == "entry"
        else ddc.models.bus_engine(states=size)
    )
    return model.to(device)


def solve(kind, size, device):
    model = build(kind, size, device)
    solution, cold, seconds = timed(lambda: ddc.solve(model, model.defaults))
    assert solution.converged
    return [kind, solution.value.numel(), seconds, cold, int(solution.iterations), peak_gigabytes()]


def plain_contraction(size, device):
    """Seconds and steps of V <- T(V), by our own products, until it is as close as our solution's
    residual guarantees that to be.
    """
    from torchddc.solution.closed_form.primitives import primitives_at  # not in every release

    model = build("entry", size, device)
    solution, spec = ddc.solve(model, model.defaults), model._spec
    utility, discount, mover, *_ = primitives_at(spec, model.defaults[None], spec.dynamics.mover())
    wanted = max(float(solution.residual) / (1 - 0.99), 1e-12 * float(solution.value.abs().max()))

    def iterate():
        value, steps = torch.zeros_like(utility[0]), 0
        while steps % 20 or (value[:, 0] - solution.value).abs().max() > wanted:
            value = np.euler_gamma + torch.logaddexp(
                *torch.addcmul(utility, discount, mover.expect(value))
            )
            steps += 1
        return steps

    steps, seconds, _ = timed(iterate, 0)
    return seconds, steps


def estimate(name, size, device):
    model = build("entry", size, device)
    panel = ddc.simulate(model, model.defaults, agents=5000, periods=20)
    fit = ddc.estimate(model, panel, getattr(ddc, name)(), start=model.defaults / 2)
    worst = float(((fit.params - model.defaults) / fit.std_errors).abs().max())
    row = [name, bool(fit.converged), int(fit.iterations), fit.seconds, worst, peak_gigabytes()]
    return [*row, torch.cat([fit.params, fit.std_errors]).tolist()]


def main():
    given = options(econirl=None, before=None, points=14)

    def run(function, *arguments, release=None):
        return in_process(
            "experiments.large_states", function, *arguments, given.device, release=release
        )

    cases = [
        ("entry", round(given.points / 10**0.2)),
        ("entry", given.points),
        ("bus", 5000),
        ("bus", 10_000),
        ("bus", 100_000),
    ]
    rows = [run("solve", *case) for case in cases]
    show("One solve", rows, ["model", "states", "seconds", "first call", "steps", "GB"])
    seconds, steps = run("plain_contraction", given.points)
    print(f"\nPlain contraction took {seconds:.0f} s and {steps} steps.")
    ratio = seconds / rows[1][2]
    checks = {
        f"{ratio:.0f} times faster than plain contraction, at least 10": ratio >= 10,
        f"that solve takes {rows[1][5]:.2f} GB, within 2": rows[1][5] < 2,
    }
    for small, large in ((rows[0], rows[1]), (rows[3], rows[4])):
        time, memory = (
            (large[i] / small[i]) ** (1 / np.log10(large[1] / small[1])) for i in (2, 5)
        )
        checks[
            f"{small[0]}: ten times the states cost {time:.1f} times the time and {memory:.1f} the "
            "memory, at most 15"
        ] = max(time, memory) <= 15
    model = build("bus", 5000, "cpu")
    if found := peer(
        given.econirl,
        "econirl_solve",
        5000,
        0.9999,
        model.transitions.probabilities.tolist(),
        model.defaults.tolist(),
    ):
        gap, ratio = (
            np.abs(ddc.solve(model, model.defaults).ccp[:, 1].numpy() - found["replace"]).max(),
            found["seconds"] / rows[2][2],
        )
        checks[
            f"5,000 states: {ratio:.0f} times faster than econirl ({found['seconds']:.1f} s, gap "
            f"{gap:.0e}), at least 100"
        ] = ratio >= 100
    fits = [run("estimate", name, given.points) for name in ("NFXP", "NPL")]
    columns = ["estimator", "converged", "steps", "seconds", "largest |z|", "GB"]
    show("Estimation from 100,000 records", [row[:-1] for row in fits], columns)
    checks["NFXP and NPL converge within 4 GB"] = all(row[1] and row[5] < 4 for row in fits)
    if given.before:
        then = run("estimate", "NFXP", given.points, release=given.before)
        show("Before", [then[:-1]], columns)
        ratio, gap = then[3] / fits[0][3], np.abs(np.subtract(then[-1], fits[0][-1])).max()
        checks[f"NFXP is {ratio:.1f} times faster than before, at least 3"] = ratio >= 3
        checks[f"its estimates and standard errors differ by {gap:.0e}, under 1e-8"] = gap < 1e-8
    verdict(checks)


if __name__ == "__main__":
    main()

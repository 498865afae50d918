"""Keane-Wolpin 1994, set one, by simulated moments: one evaluation beside respy, and a whole fit.

python -m experiments.keane_wolpin_moments [respy=PYTHON] [fit=false] [bias=100] [device=cuda]

An evaluation solves the model at 500 Emax draws, simulates 1,000 agents for 40 periods, and takes
choice shares and the wage's mean and spread by period. The fit starts 10% from the truth, in
alternate directions, with the discount factor and the correlations known. ``bias`` is a number of
samples over which to find that estimator's bias, to first order.
"""

import torch

import torchddc as ddc
from experiments.common import options, peak_gigabytes, peer, show, timed, verdict
from torchddc.data.encoding import encode
from torchddc.estimation.estimators.simulated_moments import diagonal_root
from torchddc.estimation.moments.families import Means, Shares, Transitions, Variances
from torchddc.estimation.moments.search import Differences
from torchddc.model.model import spec_of
from torchddc.numerics.steps import Box


def evaluation(device):
    """The seconds to the end of the first evaluation, and those of a later one."""
    criterion, setup, _ = timed(lambda: criterion_of(device), 0)
    _, first, seconds = timed(criterion, 9)
    return setup + first, seconds


def criterion_of(device):
    model = ddc.models.keane_wolpin_94().to(device)
    families = [Shares("period"), Means("wage", "period"), Variances("wage", "period")]
    records = encode(spec_of(model), ddc.simulate(model, model.defaults, agents=1000))
    moments = ddc.SimulatedMoments(families, simulations=1)._moments(spec_of(model), records)

    def criterion():
        gap = moments.observed - moments.simulate(model.defaults[None], 0)
        return float((gap.square() / moments.variances).nansum())

    return criterion


def design(device):
    """The model, the families of moments, and the parameters that are fixed and free."""
    model = ddc.models.keane_wolpin_94().to(device)
    families = [Shares("period"), Transitions(), Shares(["schooling", "in_school"])]
    families += [Shares("exp_a"), Shares("exp_b"), Variances("wage", "choice", of=torch.log)]
    families += [
        Means("wage", ["choice", by], of=torch.log) for by in ("exp_a", "exp_b", "schooling")
    ]
    fixed = [name for name in model.names if name.startswith(("corr", "discount"))]
    free = torch.tensor([name not in fixed for name in model.names], device=device)
    return model, families, fixed, free


def first_order_bias(samples, device):
    """Each sample's Gauss-Newton step from the truth, under its own diagonal weights."""
    model, families, _, free = design(device)
    spec, truth = spec_of(model), model.defaults
    records = encode(spec, ddc.simulate(model, truth, agents=1000, replications=samples))
    few, many = (
        ddc.SimulatedMoments(families, simulations=n)._moments(spec, records) for n in (10, 200)
    )
    root, gap = diagonal_root(many), (many.observed - many.simulate(truth[None], 0)).nan_to_num()
    far, level = torch.full_like(truth, torch.inf), few.simulate(truth[None], 0)[0]
    differences = Differences(
        lambda theta: few.simulate(theta, 0), root[:1], Box(-far, far, free, False), truth
    )
    differences.forward(truth, level, differences.least_stride, tries=6)
    differences.along_axes(truth, level, differences.least_stride, central=True)
    slope = (differences.slope * differences.lengths)[:, free]
    errors = (torch.linalg.pinv(root.unsqueeze(2) * slope) @ (root * gap).unsqueeze(2)).squeeze(2)
    bias = (errors.mean(0) / errors.std(0)).cpu().numpy().round(2)
    print(f"{int((root > 0).sum(1).median())} moments. Bias in standard deviations: {bias}")


def whole_fit(device):
    model, families, fixed, free = design(device)
    panel = ddc.simulate(model, model.defaults, agents=1000)
    start = model.defaults * (1 - 0.1 * free * (-1) ** torch.arange(len(free), device=device))
    estimator = ddc.SimulatedMoments(families, simulations=3)
    fit, seconds, _ = timed(
        lambda: ddc.estimate(model, panel, estimator, start=start, fixed=fixed), 0
    )
    z = ((fit.params - model.defaults) / fit.std_errors)[free]
    print(
        fit,
        f"{seconds:.0f} s, {peak_gigabytes():.1f} GB; errors in s.e.: {z.cpu().numpy().round(1)}",
        sep="\n",
    )
    return {
        "the fit converges, within 4 s.e. of the truth": bool(fit.converged and z.abs().max() < 4)
    }


def main():
    given, checks = options(respy=None, fit=True, bias=0, timing=True), {}
    if given.timing:
        respy = peer(given.respy, "respy_moments", 3) or {}
        cold, seconds = evaluation(given.device)
        ratio = respy and respy["seconds"] / seconds
        row = [seconds, cold, respy.get("seconds"), respy.get("cold"), ratio or None]
        show(
            "One evaluation", [row], ["seconds", "cold, with set-up", "respy", "its cold", "ratio"]
        )
        checks |= {f"{ratio:.1f} times respy's speed, at least 20": ratio >= 20} if respy else {}
    if given.bias:
        first_order_bias(given.bias, given.device)
    verdict(checks | (whole_fit(given.device) if given.fit else {}))


if __name__ == "__main__":
    main()

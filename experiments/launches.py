"""What some fits and a Keane-Wolpin gradient would ask of a GPU, on a stand-in device.

python -m experiments.launches [only=NAME] [before=FOLDER] [sites=20]

The fits are a batch of bus fits, and five of the gallery's as their own files make them.
FOLDER is a checkout of an earlier release. ``sites`` lists the functions that launch the most.
Nothing here is a time: the stand-in computes on the CPU.
"""

import collections
import dataclasses
import sys

import numpy as np
import torch

import gallery.hidden_stock
import gallery.labour_supply
import gallery.land_use
import gallery.latent_regime
import gallery.retirement
import torchddc as ddc
from experiments.common import in_process, options, show, verdict
from torchddc.errors import unknown

STARTS = [(4, 1), (5, 2), (6, 3), (7, 4), (8, 5)]
KINDS = ["launches", "syncs", "copies"]


def bus_batch(device):
    """1,250 NFXP fits, with the first stage and standard errors."""
    model = ddc.models.bus_engine().to(device)
    panel = ddc.simulate(model, model.defaults, agents=50, periods=120, replications=250)
    estimator, start = ddc.NFXP(transitions="increments"), np.array(STARTS, float)[:, None]
    return lambda: ddc.estimate(model, panel[:], estimator, start=start, chunk_size=1250)


def keane_wolpin_gradient(device):
    """The likelihood of 1,000 people over 40 periods, and its gradient."""
    model = ddc.models.keane_wolpin_94().to(device)
    panel = ddc.simulate(model, model.defaults, agents=1000)
    return lambda: ddc.log_likelihood(model, model.defaults.requires_grad_(), panel).backward()


def labour_supply(device):
    """Covariates, types, wages and hidden offers."""
    model = gallery.labour_supply.labour_supply(horizon=4, people=8).to(device)
    panel = ddc.simulate(model, model.defaults, agents=300)
    panel = panel.hide("offer", where=panel.choice == 0)
    return lambda: ddc.estimate(model, dataclasses.replace(panel))


def retirement(device):
    """Parameters in the moves, and agents who end."""
    model = gallery.retirement.retirement(horizon=20).to(device)
    panel = ddc.simulate(model, model.defaults, agents=2000)
    return lambda: ddc.estimate(model, dataclasses.replace(panel), ddc.NFXP(likelihood="full"))


def latent_regime(device):
    """A hidden Markov chain."""
    model = gallery.latent_regime.latent_regime(states=4).to(device)
    panel = ddc.simulate(model, model.defaults, agents=500, periods=12).hide("bad")
    return lambda: ddc.estimate(model, dataclasses.replace(panel))


def land_use(device):
    """A real-valued state, whose law is estimated in a first step."""
    model = gallery.land_use.land_use().to(device)
    panel = ddc.simulate(model, model.defaults, agents=200, periods=10)
    return lambda: ddc.estimate(
        model, dataclasses.replace(panel), ddc.NFXP(transitions="parameters")
    )


def hidden_stock(device):
    """A hidden stock that starts in its long run."""
    model = gallery.hidden_stock.hidden_stock(states=6).to(device)
    panel = ddc.simulate(model, model.defaults, agents=300, periods=10).hide("stock")
    return lambda: ddc.estimate(model, dataclasses.replace(panel))


GALLERY = (labour_supply, retirement, latent_regime, land_use, hidden_stock)
WORK = {work.__name__: work for work in (bus_batch, keane_wolpin_gradient, *GALLERY)}


def _caller():
    """The innermost function of torchddc that is running."""
    frame = sys._getframe()
    while frame and not frame.f_globals["__name__"].startswith("torchddc"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" if frame else "autograd"


def count(name):
    """The counts of a second call, and its launches by function."""
    from tests import second_device

    sites, counts, tally = collections.Counter(), second_device.COUNTS, second_device._count

    def by_site(*arguments):
        before = counts["launches"]
        tally(*arguments)
        sites[_caller()] += counts["launches"] - before

    # Autograd's own thread for the stand-in can abort the process as it ends.
    with second_device.Active(), torch.autograd.set_multithreading_enabled(False):
        work = WORK[name](second_device.DEVICE)
        work()
        counts.clear()
        second_device._count = by_site
        work()
    return [counts[kind] for kind in KINDS], sites.most_common()


def _target(name, now, then):
    """A work's target, and whether its counts ``now`` meet it against those ``then``."""
    if WORK[name] in GALLERY:
        share = now[0] / then[0]
        return {f"{name}: {share:.0%} of the launches, at most a third": share <= 1 / 3}
    share = (now[0] + now[2]) / (then[0] + then[2])
    return {f"{name}: {share:.0%} of the launches and copies, at most half": share <= 0.5}


def main():
    given = options(before=None, sites=0, only=None)
    if given.only and given.only not in WORK:
        sys.exit(unknown("work", given.only, WORK))
    rows = []
    checks = {}
    for name in [given.only] if given.only else WORK:
        now, sites = in_process("experiments.launches", "count", name)
        rows.append([name, "this", *now])
        if given.sites:
            show(name, sites[: given.sites], ["function", "launches"])
        if given.before:
            then, _ = in_process("experiments.launches", "count", name, release=given.before)
            rows.append([name, "before", *then])
            checks |= _target(name, now, then)
    show("On the stand-in device", rows, ["work", "version", *KINDS])
    verdict(checks)


if __name__ == "__main__":
    main()

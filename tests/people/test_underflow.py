"""No hidden state is lost, however unlikely the records make it for a while."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchddc as ddc
from tests.plain import array, close
from torchddc import analysis
from torchddc.numerics import compiled


def breaking(**more):
    """A machine that breaks with the chance 0.1, and stays broken."""
    return ddc.Model(
        parameters={"taste": 12.0, "sd": 0.02},
        choices=["idle", "run"],
        states=ddc.States(
            initial={"broken": 0}, markov={"broken": ddc.Markov([0, 1], [[0.9, 0.1], [0, 1]])}
        ),
        utility=lambda p, x: {"run": p["taste"] * (1 - 2 * x["broken"])},
        discount=0.9,
        **more,
    )


def over_paths(theta, runs, gauge=None):
    """The log probability of the records with each period of breaking, and those paths."""
    length = len(runs)
    first = torch.arange(1, length + 1)
    paths = (torch.arange(length) >= first[:, None]).double()
    logs = (first - 1.0).double() * np.log(0.9) + (first < length).double() * np.log(0.1)
    signs = (1 - 2 * paths) * (2 * torch.tensor(runs) - 1)
    logs = logs + torch.nn.functional.logsigmoid(theta[0] * signs).sum(1)
    if gauge is not None:
        logs = logs + Normal(paths, theta[1]).log_prob(torch.tensor(gauge).double()).sum(1)
    return logs, paths


def panel_of(runs, **outcomes):
    frame = pd.DataFrame({"agent": 0, "period": range(len(runs)), "choice": runs, **outcomes})
    return ddc.Panel.from_frame(frame, state=[], outcomes=list(outcomes), unobserved=["broken"])


GAUGE = {"gauge": lambda p, x: Normal(x["broken"], p["sd"])}
RECORDS = {
    "one bad reading": ([1] * 7, [0, 0, 1, 0, 0, 0, 1]),
    "a long idle spell": ([1] + [0] * 70 + [1] * 80, None),
}


@pytest.mark.parametrize("route", [contextlib.nullcontext, compiled.torch_only])
@pytest.mark.parametrize("name", RECORDS)
def test_likelihood_scores_and_smoothed_states_are_sums_over_paths(name, route):
    runs, gauge = RECORDS[name]
    model = breaking(outcomes=GAUGE if gauge else None)
    panel = panel_of(runs, gauge=gauge) if gauge else panel_of(runs)
    theta = model.defaults.cpu().requires_grad_()
    logs, paths = over_paths(theta, runs, gauge)
    (score,) = torch.autograd.grad(logs.logsumexp(0), theta)
    with route():
        close(ddc.log_likelihood(model, model.defaults, panel), logs.logsumexp(0))
        close(analysis.scores(model, model.defaults, panel)[0], score, 1e-7)
        smoothed = analysis.smoothed_states(model, model.defaults, panel, "broken")
    close(smoothed[1], logs.softmax(0) @ paths)


def test_second_derivatives():
    runs, gauge = RECORDS["one bad reading"]
    model = breaking(outcomes=GAUGE)
    panel = panel_of(runs, gauge=gauge)
    hessian = torch.autograd.functional.hessian
    close(
        hessian(lambda theta: ddc.log_likelihood(model, theta, panel), model.defaults),
        hessian(lambda theta: over_paths(theta, runs, gauge)[0].logsumexp(0), model.defaults.cpu()),
        1e-6,
    )


def test_types_are_weighed_by_records_that_both_all_but_rule_out():
    runs, gauge = [1, 1], [5.0, 0.0]
    model = breaking(outcomes=GAUGE, types=ddc.Types({"sd": (0.02, 0.021), "taste": (-1.0, 1.0)}))
    panel = panel_of(runs, gauge=gauge)
    close(analysis.posterior_types(model, model.defaults, panel), [[0, 1]])
    table = analysis.goodness_of_fit(model, model.defaults, panel).set_index(["period", "choice"])
    runs_if_sound, runs_if_broken = array(torch.tensor([1.0, -1.0]).double().sigmoid())
    close(table["one_step"][1, "run"], 0.9 * runs_if_sound + 0.1 * runs_if_broken)

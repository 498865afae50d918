"""CUDA's limits, habits and costs, as the stand-in device plays them. Needs --device sim."""

import json

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.check import command
from torchddc.check.cases import cases
from torchddc.numerics import linalg, memory
from torchddc.numerics.steps import Box, ascent

aten = torch.ops.aten
ESTIMATORS = ["nfxp", "nfxp-types", "nfxp-normal", "ccp", "npl", "mpec", "em", "forward"]
ESTIMATORS += ["nfxp-nested", "ccp-probit", "own-criterion", "finite-dependence"]
ESTIMATORS += [
    "ending-first-step",
    "real-valued",
    "present-bias",
    "covariates",
    "filter",
    "moments",
    "game-epl",
]


def test_hidden_costs_are_counted(stand_in, device):
    def cost(work):
        stand_in.COUNTS.clear()
        work()
        return {name: n for name, n in stand_in.COUNTS.items() if n and name != "launches"}

    x, index = torch.ones(5, 3, 3, device=device), torch.zeros(7, dtype=torch.long, device=device)
    assert cost(lambda: x * 2) == {}
    assert cost(lambda: torch.tensor(2.0, device=device)) == {"copies": 1}
    assert cost(lambda: torch.ones(2).to(device)) == {"copies": 1}
    assert cost(lambda: x[torch.arange(2)]) == {"copies": 1}
    assert cost(x.cpu) == {"copies": 1, "syncs": 1}
    assert cost(index.bincount) == cost(lambda: torch.linalg.eigh(x)) == {"syncs": 1}
    assert cost(lambda: index.repeat_interleave(index)) == {"syncs": 1}
    assert cost(lambda: torch.linalg.qr(x)) == {"looped": 5}
    assert cost(lambda: x.index_put((index,), x[0], accumulate=True)) == {"serialised": 7}


@pytest.mark.parametrize("name", [*ESTIMATORS, "gmres-kronecker", "newton-banded"])
def test_costs_are_flat_in_the_batch_size(stand_in, device, name):
    work, counts = cases()[name].prepare(device), []
    # Both sizes are past the switches between solvers. The first run also fills a few caches.
    sizes = {"gmres-kronecker": (2, 16), "newton-banded": (2400, 4800), "nfxp-normal": (8, 256)}
    sizes["moments"] = (1024, 2048)
    for members in sizes.get(name, (512, 1024)):
        shifts = (torch.arange(members) % 2).double().to(device)
        stand_in.COUNTS.clear()
        converged = work(shifts)["converged"]
        counts.append(stand_in.COUNTS.copy())
        assert converged.all()
    assert counts[1] <= counts[0] and counts[1]["looped"] == 0


def symmetric(count, size):
    half = np.random.default_rng(0).normal(size=(count, size, size))
    return half + half.transpose(0, 2, 1)


def check_eigh(matrices, device):
    values, vectors = linalg.eigh(torch.tensor(matrices).to(device))
    assert values.device == vectors.device == device
    close(values, np.linalg.eigvalsh(matrices))
    close((vectors * values.unsqueeze(1)) @ vectors.mT, matrices)


def test_eigh_passes_cusolvers_limit(stand_in, device):
    matrices = symmetric(33_000, 2)
    with pytest.raises(torch.linalg.LinAlgError, match="INVALID_VALUE"):
        torch.linalg.eigh(torch.tensor(matrices).to(device))
    check_eigh(matrices, device)
    assert stand_in.COUNTS["copies"] <= 5  # the test's own: nothing was redone on the CPU


def test_eigh_neither_loops_nor_trusts_wrong_vectors(stand_in, device):
    check_eigh(symmetric(3, 40), device)
    assert stand_in.COUNTS["looped"] == 0
    stand_in.CARD.faults[aten._linalg_eigh] = lambda out: (out[0], out[1].roll(1, 0))
    check_eigh(symmetric(3, 4), device)


def test_a_batch_of_fits_passes_cusolvers_limit(stand_in, device):
    model = plain.random_model(states=2, choices=2)
    panel = ddc.simulate(model, model.defaults, agents=20, periods=10)
    fit = ddc.estimate(model, panel, start=model.defaults.expand(33_000, -1), chunk_size=33_000)
    assert fit.converged.all()
    close(fit.params[-1], ddc.estimate(model.to("cpu"), panel).params, 1e-7)


def test_a_hessian_of_nan_gives_way_to_the_fallback(stand_in, device):
    identity = torch.eye(2, dtype=torch.float64, device=device).unsqueeze(0)
    spoilt, slope = torch.where(identity > 0, identity, torch.nan), identity.sum(1)
    assert int(torch.linalg.cholesky_ex(spoilt).info) == 0
    box = Box(-torch.inf * slope[0], torch.inf * slope[0], slope[0] > 0, False)
    close(ascent(0 * slope, slope, spoilt, 2 * identity, box), [[0.5, 0.5]])


def test_every_wording_of_a_failed_allocation_halves_the_work(stand_in, device):
    def work(begin, end):
        return torch.ones(end - begin, 100, dtype=torch.float64, device=device).sum(1)

    stand_in.CARD.largest_array = 8 * 100 * 3
    for error in stand_in.FAILED_ALLOCATIONS:
        stand_in.CARD.failed_allocation = error
        assert [len(part) for part in memory.in_chunks(work, 8, 8)] == [2] * 4


def test_fits_finish_on_a_card_that_is_nearly_full(stand_in, device):
    model = plain.random_model()
    panel = ddc.simulate(model, model.defaults, agents=10, periods=10)
    expected = ddc.estimate(model.to("cpu"), panel).params
    stand_in.CARD.failed_allocation = stand_in.FAILED_ALLOCATIONS[2]
    stand_in.CARD.largest_array = 8 * 6 * 6 * 150  # less than the matrices of 200 members
    fit = ddc.estimate(model, panel, start=model.defaults.expand(200, -1))
    close(fit.params, expected.expand(200, -1), 1e-7)


def test_the_bus_model_writes_out_no_dense_block(stand_in, device):
    model = ddc.models.bus_engine()
    theta = model.defaults.expand(300, -1)
    stand_in.CARD.largest_array = 8 * 300 * 175**2 / 5
    close(ddc.solve(model, theta).ccp, ddc.solve(model.to("cpu"), theta.cpu()).ccp)


def spoil_late_members(factors):
    factors[0][256:] *= 1.001
    return factors


def refuse(_):
    raise RuntimeError("CUDA error: no kernel image is available")


@pytest.mark.parametrize(
    ("operation", "fault", "verdicts"),
    [
        (None, None, ["agrees", "agrees"]),
        (aten.maximum, lambda out: out.copy_(out.float()), ["DIFFERS", "agrees"]),
        (aten.linalg_lu_factor_ex, spoil_late_members, ["agrees", "DIFFERS"]),
        (aten.linalg_lu_solve, refuse, ["agrees", "FAILED"]),
    ],
)
def test_the_check_finds_a_faulty_device(stand_in, operation, fault, verdicts, tmp_path, capsys):
    stand_in.CARD.faults[operation] = fault
    path = tmp_path / "report.json"
    arguments = ["--device", "sim", "--members", "300", "--report", str(path)]
    status = command.main([*arguments, "--only", "emax", "autograd-dense"])
    report = json.loads(path.read_text())
    assert [case["verdict"] for case in report["cases"].values()] == verdicts
    assert status == (0 if fault is None else 1)
    assert ("Do not rely" in capsys.readouterr().out) == (fault is not None)


def career_with(**changes):
    declared = {
        "parameters": {"a": 0.5, "b": 1.0},
        "choices": ["stay", "go"],
        "discount": 0.9,
        "horizon": 2,
        "states": ddc.States(
            initial={"n": [0, 1]}, move=lambda x, c: {"n": (x["n"] + (c == "go")).clamp(max=2)}
        ),
        "utility": lambda p, x: {"go": p["a"] * x["n"] - p["b"]},
    }
    return ddc.Model(**declared | changes)


def reading(look_up):
    """For each function of a model, one that reads ``look_up(x)``."""
    types = {"constant": [0.0], "z": [0.5]}
    return {
        "utility": {"utility": lambda p, x: {"go": p["a"] * look_up(x) - p["b"]}},
        "terminal": {"terminal": lambda p, x: p["a"] * look_up(x)},
        "discount": {"discount": lambda p, x: (p["a"] * look_up(x)).sigmoid()},
        "outcome": {"outcomes": {"y": lambda p, x: Normal(p["a"] * look_up(x), 0.3)}},
        "covariates": {
            "types": ddc.Types(
                {"b": (0.5, 2.0)}, logits=types, covariates=lambda x: {"z": look_up(x)}
            )
        },
    }


def assert_same_likelihood(model, reference):
    theta = torch.stack([reference.defaults, 1.1 * reference.defaults]).cpu()
    panel = ddc.simulate(model, model.defaults, agents=8)
    close(
        ddc.log_likelihood(model, theta, panel).cpu(), ddc.log_likelihood(reference, theta, panel)
    )


@pytest.mark.parametrize(
    ("function", "held"), [("utility", "numpy"), *((name, "table") for name in reading(None))]
)
def test_a_function_that_needs_the_host_runs_there_and_says_so(stand_in, function, held):
    table = torch.arange(3, dtype=torch.float64).log1p()
    look_up = {
        "numpy": lambda x: torch.from_numpy(np.log1p(x["n"].numpy())),
        "table": lambda x: table[x["n"].long()],
    }[held]
    with pytest.warns(UserWarning, match=f"{function}.* runs on cpu and not on sim"):
        model = career_with(**reading(look_up)[function])
    assert_same_likelihood(
        model, career_with(**reading(lambda x: x["n"].log1p())[function]).to("cpu")
    )


def test_a_distribution_may_hold_a_number_on_the_host(stand_in):
    with pytest.warns(UserWarning, match="outcome.* runs on cpu"):
        model = career_with(
            outcomes={"y": lambda p, x: Normal(p["a"] * x["n"], torch.tensor(0.25))}
        )
    reference = career_with(outcomes={"y": lambda p, x: Normal(p["a"] * x["n"], 0.25)})
    assert_same_likelihood(model, reference.to("cpu"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", reading(None))
def test_a_function_may_hold_tensors_that_are_on_the_device_already(stand_in, function):
    table = torch.arange(3, dtype=torch.float64).log1p().to(stand_in.DEVICE)
    model = career_with(**reading(lambda x: table[x["n"].long()] + 0 * x["n"])[function])
    assert_same_likelihood(
        model, career_with(**reading(lambda x: x["n"].log1p())[function]).to("cpu")
    )


@pytest.mark.filterwarnings("error")
def test_a_model_of_numbered_states_may_hold_tensors_on_the_device(stand_in):
    def model_on(device):
        wear = torch.linspace(0, 1, 4, dtype=torch.float64).to(device)
        return ddc.Model(
            parameters={"slope": 1.0, "drift": 2.0},
            utility=lambda p: torch.stack([-p["slope"] * wear, wear - 1], 1),
            transitions=lambda p: (p["drift"] * wear).softmax(0).expand(2, 4, 4),
            discount=0.9,
            horizon=3,
        )

    with pytest.warns(UserWarning, match="runs on cpu"):
        reference = model_on("cpu").to("cpu")
    assert_same_likelihood(model_on(stand_in.DEVICE), reference)


def test_a_move_that_holds_tensors_on_the_device_is_told_where_they_belong(stand_in):
    step = torch.ones(1, dtype=torch.float64).to(stand_in.DEVICE)
    with pytest.raises(ddc.errors.ModelError, match=r"move failed.*listed on the CPU"):
        career_with(states=ddc.States(initial={"n": 0}, move=lambda x, c: {"n": x["n"] + step}))

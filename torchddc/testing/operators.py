"""The contract of an own operator."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import OptionError
from torchddc.numerics import derivatives
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import FLOAT, described, resolve_device
from torchddc.testing.compare import ROUNDING, agree, noise, require
from torchddc.transitions.operators import Operator

MOST_ROWS, DRAWS = 1000, 10_000


@public
def check_operator(operator: Operator, *, device: Any = "cpu") -> None:
    """Raise an ``AssertionError`` unless ``operator`` is a valid set of transitions.

    ``expect`` must be linear, treat the members of a batch separately, let autograd through, and
    have rows of probabilities that sum to 1. ``draw``, if there is one, must follow those rows.
    Single rows are tested for up to 1,000 pairs of state and choice, the first and last among them.

    Args:
        operator: An instance of your subclass of ``transitions.Operator``.
        device: Where to test it, after ``operator.to(device)``.
    """
    if not isinstance(operator, Operator):
        raise OptionError(
            f"operator must be an instance of a subclass of Operator, not {operator!r}."
        )
    name, device = type(operator).__name__, resolve_device(device)
    for count in ("states", "choices"):
        value: Any = getattr(operator, count, None)
        require(hasattr(value, "__index__") and value > 0, f"{name}.{count} must be a count.")
    operator = operator.to(device)
    require(isinstance(operator, Operator), f"{name}.to must return the operator.")
    with torch.enable_grad():
        _check_expect(operator, f"{name}.expect", device)
        _check_rows(operator, name, device)


def _check_expect(operator: Operator, name: str, device: torch.device) -> None:
    def expect(values: Tensor) -> Tensor:
        given, shape = values.clone(), (*values.shape, operator.choices)
        found = operator.expect(given)
        require(
            isinstance(found, Tensor) and found.shape == shape,
            f"{name} must map values [..., S] to [..., S, A]: expected {list(shape)}, received "
            f"{described(found)}.",
        )
        require(found.dtype == FLOAT, f"{name} gives {found.dtype}. Keep the values' float64.")
        require(torch.equal(given, values), f"{name} changes its argument. Work on a copy.")
        require(found.isfinite().all(), f"{name} gives numbers that are not finite.")
        return found

    values = noise((2, 3, operator.states), device)
    found = expect(values)
    require(agree(expect(values), found), f"{name} gives another result at each call.")
    alone = torch.cat([expect(row.view(1, 1, -1)) for row in values.flatten(0, 1)])
    require(
        agree(found.flatten(), alone.flatten()),
        f"{name} mixes the members of a batch. Work along the last axis only.",
    )
    mixed = expect(100 * values - 30 * values.flip(0))
    require(
        agree(mixed, 100 * found - 30 * found.flip(0)),
        f"{name} is not linear in the values. It must weight them by probabilities that do not "
        "depend on them, with nothing added.",
    )
    totals = expect(torch.ones_like(values))[0, 0].detach()
    state, choice = divmod(int((totals - 1).abs().argmax()), operator.choices)
    require(
        abs(totals[state, choice] - 1) <= ROUNDING,
        f"In {name}, the probabilities of state {state} and choice {choice} sum to "
        f"{float(totals[state, choice]):.12g}, not 1. Look at the ends of the grid, and keep "
        "probabilities in float64.",
    )
    weights, leaf = noise(found.shape, device, 1), values.clone().requires_grad_()
    pulled = derivatives.gradient(weights * operator.expect(leaf), leaf)
    require(
        ((pulled * values).sum() - (weights * found).sum()).abs()
        <= ROUNDING * (weights * found).abs().sum(),
        f"Autograd's derivative of {name} is wrong or partial, and solvers need it. Use torch "
        "operations on the values, without detach or NumPy.",
    )


def _check_rows(operator: Operator, name: str, device: torch.device) -> None:
    source, choices = np.random.default_rng(0), operator.choices
    rows = np.arange(operator.states * choices)
    if len(rows) > MOST_ROWS:
        end = MOST_ROWS // 4
        rows = np.r_[rows[:end], source.choice(rows[end:-end], 2 * end, False), rows[-end:]]
    leaf = torch.zeros(1, 1, operator.states, dtype=FLOAT, device=device, requires_grad=True)
    expected = operator.expect(leaf).flatten()
    uniform = torch.tensor((np.arange(DRAWS) + source.random(DRAWS)) / DRAWS).to(device)
    for row in rows.tolist():
        state, choice = divmod(row, choices)
        chances = derivatives.gradient(expected[row], leaf).flatten()
        require(
            chances.min() >= -ROUNDING,
            f"In {name}.expect, state {state} and choice {choice} lead to state "
            f"{int(chances.argmin())} with the negative probability {float(chances.min()):.3g}.",
        )
        if type(operator).draw is not Operator.draw:
            _check_draws(operator, state, choice, chances.clamp(0, 1), uniform.unsqueeze(1))


def _check_draws(
    operator: Operator, state: int, choice: int, chances: Tensor, uniform: Tensor
) -> None:
    name = f"From state {state} with choice {choice}, {type(operator).__name__}.draw"
    given = [torch.full_like(uniform, number, dtype=torch.long) for number in (state, choice)]
    drawn = operator.draw(given[0], given[1], uniform)
    require(
        isinstance(drawn, Tensor) and drawn.shape == uniform.shape and drawn.dtype == torch.long,
        f"{name} must return int64 state numbers of its arguments' shape, {list(uniform.shape)}; "
        f"received {described(drawn)} of {getattr(drawn, 'dtype', 'no dtype')}.",
    )
    require(
        drawn.min() >= 0 and drawn.max() < operator.states,
        f"{name} leaves the states 0 to {operator.states - 1}.",
    )
    require(
        torch.equal(drawn, operator.draw(given[0], given[1], uniform)),
        f"{name} has randomness of its own, which no seed controls. Use only its uniform draws.",
    )
    shares = drawn.flatten().bincount(minlength=operator.states).to(FLOAT) / DRAWS
    # Six standard errors of independent draws. These are spread evenly, so they do better.
    allowed = 6 * (chances * (1 - chances) / DRAWS).sqrt() + 10 / DRAWS * (chances > 0)
    excess = (shares - chances).abs() - allowed
    worst = int(excess.argmax())
    require(
        excess.max() <= ROUNDING and (shares - chances).cumsum(0).abs().max() < 3 / DRAWS**0.5,
        f"{name} disagrees with expect: it leads to state {worst} in a share of "
        f"{float(shares[worst]):.4f}, where expect has {float(chances[worst]):.4f}.",
    )

"""The bus-engine replacement model of Rust (1987)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch

import torchddc as ddc

# For each form of the maintenance cost, its scale and the powers of the mileage.
COSTS = {
    "linear": (1e-3, [1.0]),
    "sqrt": (1e-2, [0.5]),
    "quadratic": (1e-5, [1.0, 2.0]),
    "cubic": (1e-8, [1.0, 2.0, 3.0]),
}


def bus_engine(
    *,
    states: int = 175,
    discount: float = 0.9999,
    increments: Sequence[float] = (0.0937, 0.4475, 0.4459, 0.0127, 0.0002),
    replacement_cost: float = 11.7257,
    maintenance_cost: float = 2.4569,
    cost: str = "linear",
    free_discount: bool = False,
    free_increments: bool = False,
    types: Mapping[str, Sequence[float]] | None = None,
) -> ddc.Model:
    """Keep a bus's engine at a cost that rises with its mileage, or replace it.

    The defaults are Rust's estimates for groups 1-3 at 175 states (Table X).

    Args:
        states: The number of mileage bins.
        discount: The discount factor.
        increments: The probabilities that mileage rises by 0, 1, ... bins in a month.
        replacement_cost: The default of ``RC``.
        maintenance_cost: The default of ``theta11``.
        cost: ``"linear"`` is 0.001 theta11 s, ``"sqrt"`` 0.01 theta11 sqrt(s), ``"quadratic"``
            1e-5 (theta11 s + theta12 s^2), and ``"cubic"`` the like at 1e-8.
        free_discount: Whether the discount factor is a parameter, ``discount``.
        free_increments: Whether all increments but the last are parameters, ``theta30``, ...,
            for ``NFXP(likelihood="full")``.
        types: For latent types in equal shares, each type's value of the parameters that vary, as
            in ``{"RC": (8, 14)}``.
    """
    if not hasattr(states, "__index__") or states < 2:
        raise ddc.errors.OptionError(
            f"states must be a whole number of at least 2, not {states!r}."
        )
    if cost not in list(COSTS):
        raise ddc.errors.OptionError(f"Unknown cost {cost!r}. Valid: {', '.join(COSTS)}.")
    scale, powers = COSTS[cost]
    mileage = torch.arange(states)
    names = ["RC", *(f"theta1{i + 1}" for i in range(len(powers)))]
    features = torch.zeros(states, 2, len(names), dtype=torch.float64)
    features[:, 1, 0] = -1
    features[:, 0, 1:] = -scale * mileage.double()[:, None] ** torch.tensor(powers)
    defaults = [replacement_cost, maintenance_cost, 0.0, 0.0]
    parameters = [
        ddc.Parameter(name, default) for name, default in zip(names, defaults, strict=False)
    ]
    if free_discount:
        parameters.append(ddc.Parameter("discount", discount))

    origin = torch.stack([mileage, torch.zeros_like(mileage)])
    transitions: Any = ddc.transitions.Increments(increments, origin)
    if free_increments:
        if len(increments) < 2:
            raise ddc.errors.ModelError("free_increments needs at least two increments.")
        free = [f"theta3{j}" for j in range(len(increments) - 1)]
        parameters += [
            ddc.Parameter(n, p, bounds=(0, 1)) for n, p in zip(free, increments, strict=False)
        ]

        def transitions(p: Mapping[str, torch.Tensor]) -> ddc.transitions.Increments:
            given = torch.stack([p[name] for name in free])
            return ddc.transitions.Increments(
                torch.cat([given, 1 - given.sum(0, keepdim=True)]), origin
            )

    return ddc.Model(
        parameters=parameters,
        utility=ddc.Linear(features, parameters=names),
        transitions=transitions,
        discount="discount" if free_discount else discount,
        choices=["keep", "replace"],
        types=None if types is None else ddc.Types(types),
    )

"""Notice records or outcomes that go missing with the state or the choice.

The model's moments allow for any pattern that depends on the period and on how an agent starts. A
likelihood allows for more, since it is conditional on each record's past.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchddc.estimation.moments.design import PRESENT, Design, column
from torchddc.estimation.moments.families import Family, Means
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import FLOAT

# A correlation counts from so many standard errors.
STANDARD_ERRORS = 5.0
# The variance that is left of a variable which the period and the start decide.
ROUNDING = 1e-9


def _goes_with(spec: Specification, design: Design, among: Tensor, missing: Tensor) -> str | None:
    """What being ``missing`` [agents, T] goes with most, ``among`` the first sample's records
    of one period and one start: a variable's name, "the choice", or None.
    """
    if not bool((missing & among).any()):
        return None
    table = {name: values[0] for name, values in design.data.items()}
    agent, time = among.nonzero().unbind(1)
    stratum = (design.cohort[0, agent] * among.shape[1] + time).unique(return_inverse=True)[1]
    copies = design.copies[0, agent]

    def centred(values: Tensor) -> Tensor:
        values = values[among].to(FLOAT)
        zeros = copies.new_zeros(int(stratum.max()) + 1)
        means = zeros.index_add(0, stratum, copies * values) / zeros.index_add(0, stratum, copies)
        return values - means[stratum]

    suspects = [(repr(name), column(spec, table, name)) for name in spec.space.names or ("state",)]
    suspects += [("the choice", table["choice"] == a) for a in range(len(spec.choices))]
    surprise = centred(missing)
    strongest = None
    threshold = STANDARD_ERRORS
    for name, values in suspects:
        products = copies.new_zeros(len(among)).index_add(0, agent, surprise * centred(values))
        total = (design.copies[0] * products).sum()
        variance = (design.copies[0] * products.square()).sum()
        if (z := float(total.abs() / (variance + ROUNDING).sqrt())) > threshold:
            strongest = name
            threshold = z
    return strongest


def review_selection(spec: Specification, design: Design, families: Sequence[Family]) -> list[str]:
    """What goes missing in a way that biases the moments of these ``families``, as remarks."""
    present = design.data[PRESENT][0] > 0
    faults = []
    period = design.data["period"][0]
    followed = torch.nn.functional.pad(present[:, 1:], (0, 1))
    # Where agents may end unseen, that cannot be told from leaving.
    could_go_on = present & design.goes_on[0] & (period < period[present].max())
    if cause := _goes_with(spec, design, could_go_on, ~followed):
        faults.append(f"Whether an agent has a record in the next period goes with {cause}")
    names = {family.name for family in families if isinstance(family, Means)} - {"ended"}
    for name in sorted(names & design.outcomes):
        choices = design.sampling(Means(name)).choices
        assert choices is not None
        could_have = present & choices[design.data["choice"][0]]
        if cause := _goes_with(spec, design, could_have, design.data[name][0].isnan()):
            faults.append(f"Whether {name!r} is recorded goes with {cause}")
    return [
        f"{fault}. The model's moments take it to be a matter of chance, so the estimates are "
        "biased. Use NFXP, which allows for it."
        for fault in faults
    ]

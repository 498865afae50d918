"""The rows of ready-made moments, and their sums over records."""

from collections.abc import Callable, Collection, Sequence

import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import DataError, OptionError, check_name
from torchddc.estimation.moments.design import PRESENT, Design, Table, column
from torchddc.estimation.moments.families import Family, Means, Variances
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import nearest_code
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT, as_tensor

# The mean of fewer records than this is far from normal, so their group is left out.
FEWEST = 10


class Groups:
    """One family's G groups, whose ``values`` [G, keys] are given. Each has E moments: one for each
    choice but the first, or one mean.
    """

    def __init__(self, spec: Specification, family: Family, values: Tensor) -> None:
        self._spec, self.family, self.keys = spec, family, family._keys
        self._levels = [own.unique() for own in values.T]
        self._codes, order = self._code(list(values.T), len(values)).sort()
        self.values, self.count = values[order], len(values)
        self.entries = 1 if isinstance(family, Means) else len(spec.choices) - 1
        self.centre: Tensor | None = None  # for variances, each sample's mean [P, G]

    def _code(self, columns: Sequence[Tensor], count: int = 1) -> Tensor:
        code = torch.zeros(count, dtype=torch.long, device=self._spec.device)
        for own, levels in zip(columns, self._levels, strict=True):
            place, exact = nearest_code(own.to(FLOAT), levels)
            code = torch.where(exact & (code >= 0), code * len(levels) + place, -1)
        return code

    def locate(self, read: Callable[[str], Tensor]) -> Tensor:
        """The group of each record whose columns are ``read``, or G for none."""
        code = self._code([read(key) for key in self.keys])
        place = torch.searchsorted(self._codes, code.contiguous()).clamp(max=self.count - 1)
        return place.where(self._codes[place] == code, self.count)

    def _terms(self, table: Table, weight: Tensor, sample: int | None) -> tuple[Tensor, Tensor]:
        """Each record's group [..., agents, T], and its ``weight`` followed by its E terms."""
        spec, family = self._spec, self.family
        group = self.locate(lambda key: column(spec, table, key)).expand_as(weight)
        if not isinstance(family, Means):
            taken = table["choice"].unsqueeze(-1) == torch.arange(
                1 + self.entries, device=spec.device
            )
            taken[..., 0] = True
            return group, weight.unsqueeze(-1) * taken
        value = column(spec, table, family.name).to(FLOAT)
        value = family._transformed(value)
        if self.centre is not None:
            own = (
                self.centre
                if sample is None
                else self.centre[sample % len(self.centre)].expand(len(value), -1)
            )
            own = own[: len(value)].gather(1, group.flatten(1).clamp(max=self.count - 1))
            value = (value - own.view(value.shape)) ** 2
        weight = weight * value.isfinite()
        return group, torch.stack([weight, weight * value.nan_to_num(0.0, 0.0, 0.0)], -1)

    def _added(self, group: Tensor, terms: Tensor) -> Tensor:
        whole = terms.new_zeros(*terms.shape[:-2], self.count + 1, terms.shape[-1])
        return whole.scatter_add_(-2, group.unsqueeze(-1).expand_as(terms), terms)[..., :-1, :]

    def sums(self, table: Table, sample: int | None = None) -> Tensor:
        """Each agent's sums [..., agents, G, 1 + E]: of records, and of each moment's terms."""
        size = 24.0 * table[PRESENT][..., 0].numel() * self.count * (1 + self.entries)
        require(size, self._spec.device, "Each agent's part in each moment", "Use fewer groups.")
        return self._added(*self._terms(table, table[PRESENT], sample))

    def totals(self, table: Table, weight: Tensor, sample: int) -> Tensor:
        """The sums [B, G, 1 + E] over all records of each member, by their ``weight``."""
        group, terms = self._terms(table, weight, sample)
        return self._added(group.flatten(1), terms.flatten(1, -2))

    def frame(self) -> pd.DataFrame:
        """The columns that name each of the G E moments."""
        choices, values = self._spec.choices, self.values.repeat_interleave(self.entries, 0).cpu()
        columns: dict[str, object] = {"moment": [self.family._label] * len(values)}
        for key, own in zip(self.keys, values.T, strict=True):
            whole = own.long() if bool((own % 1 == 0).all()) else own
            columns[key] = (
                [choices[a] for a in whole.tolist()] if key in ("choice", "last") else whole.numpy()
            )
        if not isinstance(self.family, Means):
            columns["choice"] = list(choices[1:]) * self.count
        return pd.DataFrame(columns)


def check_family(spec: Specification, family: Family, outcomes: Collection[str] | None) -> None:
    """Refuse names that the model lacks, or that a panel lacks among its ``outcomes``."""
    covariates = spec.covariates.names if spec.covariates else ()
    whole = [name for name in spec.space.names if name not in spec.space.real]
    for key in family._keys[: len(family._keys) - (family._keys[-1:] == ("last",))]:
        check_name(
            "grouping",
            key,
            ("period", "state", *whole, *covariates, *["choice"] * isinstance(family, Means)),
        )
    if isinstance(family, Means):
        modelled = [
            *(spec.outcomes.give if spec.outcomes else ()),
            *["wage"] * bool(spec.payoffs.paid),
        ]
        modelled += ["ended"] * (spec.alive is not None)
        known = [name for name in modelled if outcomes is None or name in outcomes]
        check_name(
            "recorded outcome or variable", family.name, ("state", *spec.space.names, *known)
        )


def groups_in(spec: Specification, family: Family, design: Design) -> Groups:
    """The groups that have enough records in the data, each counted as often as its frequency."""
    data, weight = design.data, design.weight
    used = data[PRESENT] > 0
    used = used & (column(spec, data, "last") >= 0) if "last" in family._keys else used
    used = used & column(spec, data, family.name).isfinite() if isinstance(family, Means) else used
    columns = [column(spec, data, key).to(FLOAT)[used] for key in family._keys]
    values = weight.new_zeros(1, 0)
    if columns and len(columns[0]):
        number, first = (own.to(spec.device) for own in distinct_rows(columns))
        copies = (design.copies.unsqueeze(2) * used).sum_to_size(used.shape)[used]
        counts = copies.new_zeros(len(first)).index_add_(0, number, copies)
        values = torch.stack(columns, 1)[first[counts >= FEWEST]]
    if not bool(used.any()) or len(values) == 0:
        raise DataError(f"No group of the {family._label} has {FEWEST} records. Use wider groups.")
    groups = Groups(spec, family, values)
    if isinstance(family, Variances):
        total = (groups.sums(data) * weight[..., None, None]).sum(1)
        groups.centre = (total[..., 1] / total[..., 0]).nan_to_num()
    return groups


def groups_for(spec: Specification, family: Family, targets: pd.DataFrame) -> tuple[Groups, Tensor]:
    """The groups that ``targets`` lists, and the place of each of its rows among their moments."""
    shares = not isinstance(family, Means)
    if isinstance(family, Variances):
        raise OptionError(
            "Variances need the records. For a target, use Means(..., of=torch.square)."
        )
    if lacking := [key for key in (*family._keys, *["choice"] * shares) if key not in targets]:
        raise OptionError(f"targets lacks the columns {', '.join(lacking)}. Add them.")

    def read(key: str) -> Tensor:
        own = targets[key]
        if key in ("choice", "last"):
            for name in own.unique():
                check_name("choice", name, spec.choices[shares and key == "choice" :])
            own = own.map(spec.choices.index)
        return as_tensor(own, f"targets[{key!r}]", spec.device)

    columns = [read(key) for key in family._keys]
    values = torch.stack(columns, 1).unique(dim=0) if columns else spec.initial.new_zeros(1, 0)
    groups = Groups(spec, family, values)
    place = groups.locate(read).expand(len(targets)) * groups.entries
    return groups, place + read("choice").long() - 1 if shares else place

"""What tells one model from another, for fits, Monte Carlo stores and checkpoints.

A fingerprint has a checksum for each named part of a model. Functions cannot be compared, so they
count by what they return at some ``Probes``; ``model/contents.py`` lists what each part holds.

Saved fits hold fingerprints, and are compared in the parts whose names both sides have. So a
release that changes what a part holds must give that part a new name.
"""

import hashlib
import json
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.model.compiled.initial import is_paired
from torchddc.model.contents import EVERYONE, contents_of
from torchddc.model.model import Model, spec_of
from torchddc.model.probes import Probes, probes_near
from torchddc.numerics.checksum import Checksum, checksum

# These parts change no fit's meaning. They say where a search begins, which people the model lists,
# how finely it is integrated, and what a seed gives.
INCIDENTAL = ("defaults", "covariates", "nodes", "draws", "layout", "equilibrium")
# If one of these differs, the other parts' entries do not correspond.
OUTLINE = ("players", "choices", "states", "available choices")


class Fingerprint(NamedTuple):
    """The checksum of each of a model's ``parts``, and the ``probes`` at which they were taken."""

    probes: Probes
    parts: dict[str, Checksum]

    @classmethod
    def from_file(cls, saved: Any) -> "Fingerprint":
        """The fingerprint that a file holds as plain tuples."""
        probes, parts = saved
        return cls(Probes(*probes), {name: Checksum(*part) for name, part in parts.items()})

    def digest(self, without: Collection[str] = ()) -> str:
        """A short name for the model, which leaves out the parts ``without``."""
        parts = {name: part.rounded() for name, part in self.parts.items() if name not in without}
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


@torch.no_grad()
def fingerprint(model: Model, theta: Tensor) -> Fingerprint:
    """The fingerprint of a model or a game, at the parameters ``theta`` [K] and around them."""
    probes = probes_near(spec_of(model), theta)
    contents = contents_of(model, probes)
    return Fingerprint(probes, {name: checksum(part) for name, part in contents.items()})


def _lists_starts_by_person(model: Model) -> bool:
    """Whether the model's first states may be its people's own, as they may if it has only one."""
    people = spec_of(model).covariates
    if people is None or model.states is None:
        return False
    return len(people.person) == 1 or is_paired(model.states)


@torch.no_grad()
def differences(known: Fingerprint, model: Model, without: Collection[str] = ()) -> list[str]:
    """The parts in which ``model`` means something else than the ``known`` one does.

    The parts ``without`` are not compared. The model may list another sample of the same
    population: its functions are then compared on the known probes alone.
    """
    contents = contents_of(model, known.probes)

    def differs(name: str) -> bool:
        is_shared = name in contents and name in known.parts
        return is_shared and not known.parts[name].agrees_with(checksum(contents[name]))

    if outline := [name for name in OUTLINE if differs(name)]:
        return outline[:1]
    has_other_people = differs("covariates")
    has_other_programmes = has_other_people or differs("nodes")
    skipped = {*OUTLINE, *INCIDENTAL, *without}
    parts = []
    if has_other_people:
        if _lists_starts_by_person(model):
            skipped.add("start")
        if not known.probes.could_be_sample(spec_of(model)):
            parts.append("covariates")
    for name in contents:
        if name in skipped or name.endswith(EVERYONE):
            continue
        if differs(name) or (not has_other_programmes and differs(name + EVERYONE)):
            parts.append(name)
    return parts

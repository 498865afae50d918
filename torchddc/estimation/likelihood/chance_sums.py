"""Whether chances that depend on parameters still sum to 1 when those move."""

import weakref
from collections.abc import Collection

import torch

from torchddc.errors import ModelError
from torchddc.model.compiled.specification import Specification
from torchddc.transitions.checks import ROW_TOLERANCE

STEP = 0.01

# For each model, the parameters that have passed the check.
_PASSED: weakref.WeakKeyDictionary[Specification, set[str]] = weakref.WeakKeyDictionary()


def check_chance_sums(spec: Specification, free: Collection[str]) -> None:
    """Refuse to estimate a ``free`` parameter that can neither rise nor fall from its default
    without some row of the transitions ceasing to sum to 1.
    """
    names = spec.parameters.declared
    estimated = {*free, *(name.rpartition("[")[0] for name in free)}  # "a[0]" is one type's "a"
    # Transitions that hold a user's tensors can change between calls.
    passed = _PASSED.setdefault(spec, set()) if spec.dynamics.shared else set()
    for name in sorted((estimated & spec.dynamics.reads) - passed):
        points = spec.probes[:1].repeat(2, 1)
        points[0, names.index(name)] += STEP
        points[1, names.index(name)] -= STEP
        if any(bool(spec.dynamics.at(point)[1].any()) for point in points.split(1)):
            passed.add(name)
            continue
        mover = spec.dynamics.at(points)[0]
        sums = mover.expect(points.new_ones(mover.targets, 2))  # [A, N, 2]
        # After the end, or after the last period, there is no row at any parameters.
        has_row = spec.dynamics.template.expect(points.new_ones(mover.targets, 1)) > 0.5
        if spec.available is not None:
            has_row &= spec.available.unsqueeze(2)
        gaps = torch.where(has_row, sums - 1, 0.0).flatten(0, 1)
        if bool((gaps.abs().amax(0) > ROW_TOLERANCE).all()):
            tables = [] if spec.chains is None else spec.chains.tables
            variables = [table.name for table in tables if name in table.reads]
            subject = f"The chances of {variables[0]!r}" if variables else "The transitions' rows"
            total = 1 + float(gaps[gaps[:, 0].abs().argmax(), 0])
            raise ModelError(
                f"{subject} sum to 1 at the defaults only: with {name!r} higher by {STEP}, they "
                f"sum to {total:.6g}. To estimate it, write the last chance as 1 less the others, "
                "or take a softmax; otherwise hold it with fixed=."
            )

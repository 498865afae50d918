"""The engine that solves each family of shocks."""

from torchddc.model.compiled.specification import Specification
from torchddc.solution.closed_form.engine import ClosedFormEngine
from torchddc.solution.engine import Engine
from torchddc.solution.simulated.engine import SimulatedEngine

ENGINES: dict[str, type[Engine]] = {"closed form": ClosedFormEngine, "simulated": SimulatedEngine}


def engine_of(spec: Specification) -> Engine:
    """The engine of a model."""
    return ENGINES[spec.shocks._engine](spec)

"""The model that a user declares."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import DDCError, ModelError, OptionError, SizeError, check_name
from torchddc.model.compiled.build import (
    Placement,
    build,
    enumerate_model,
)
from torchddc.model.compiled.declaration import check_declaration, declared_parameters
from torchddc.model.compiled.initial import by_state
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import Parameter
from torchddc.model.present_bias import PresentBias
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.model.shocks.base import Shocks
from torchddc.model.shocks.logit import Logit
from torchddc.model.states import States
from torchddc.model.types import Types
from torchddc.model.utility import Linear
from torchddc.numerics.entry import public
from torchddc.numerics.held import Seal, hold, hold_each, tensors_in
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.notebook import display, frame_rows
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import CPU, FLOAT, resolve_device
from torchddc.numerics.user_functions import first_line
from torchddc.transitions.operators import held_transitions

# The arguments that decide which named states can be reached.
SPATIAL = frozenset({"states", "choices", "available", "horizon", "terminal", "ended"})


def _held(name: str, value: Any) -> Any:
    """An argument of ``Model``, followed or copied."""
    if name == "transitions":
        return held_transitions(value)
    if name == "initial" and isinstance(value, pd.Series):
        value = by_state(value, len(value))
    array = isinstance(value, list | tuple | Tensor | np.ndarray | pd.Series | pd.DataFrame)
    if array and name in ("available", "ended", "discount", "initial", "terminal"):
        return hold(value, name, None if name in ("available", "ended") else FLOAT)
    if name == "outcomes" and isinstance(value, Mapping):
        return dict(value)
    return hold_each(value) if name in ("choices", "initial", "discount") else value


@public
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model:
    """A dynamic discrete choice model, checked when it is built.

    A function of ``p`` is written for one parameter vector, with ``p[name]`` a scalar tensor; the
    library batches and differentiates it. With named ``states``, utility, log wages and the
    terminal value are functions of ``(p, x)``.

    A tensor that requires grad is followed: every call reads its present value. Every other array
    is copied when it is passed in.

    Give either ``states``, which names the state variables and says how they move, or
    ``transitions`` between numbered states. Then pass the model to ``solve``, ``simulate`` or
    ``estimate``.

    Attributes:
        parameters: Names or ``Parameter`` objects, or a dictionary of defaults by name.
        utility: ``Linear(features)``, or a function that returns [S, A], [T, S, A], or a dictionary
            by choice in which a choice that is left out gets 0.
        discount: A number or a parameter's name; a dictionary of those by choice; or a function of
            ``(p, x)`` that returns one for each state, or a dictionary of them by choice.
        transitions: [..., A, S, S], a sparse matrix for each choice, an operator from
            ``torchddc.transitions``, or a function of ``p`` that returns a tensor or an operator.
        horizon: The number of periods, or None for an infinite horizon.
        available: Bool [S, A] or [T, S, A]. With named states, a function of ``x`` that returns a
            condition for each choice that is not always available.
        states: Named state variables, in place of ``transitions`` and ``initial``.
        choices: The choices' names.
        shocks: ``Logit()``, ``NestedLogit(...)``, ``Probit()`` or ``Normal(...)``.
        log_wages: With normal shocks, a function that returns the mean log wage of each choice
            that pays one, by name. The wage adds to that choice's utility.
        terminal: The value after the last period: [S] or a function. By default 0.
        initial: Where simulated agents start: a state, or probabilities [S]. By default state 0.
            With ``"stationary"``, also for named states, they start in their long-run distribution.
        types: Latent ``Types``, or ``RandomCoefficients``.
        ended: The states that follow exit, death or arrival: a function of ``x`` that returns a
            condition, or bool [S]. They have no choice, shock or record, and a value of 0.
        present_bias: ``PresentBias(...)``, for quasi-hyperbolic discounting.
        outcomes: For each outcome that the data record, such as a wage, a function of ``(p, x)``
            that returns its ``torch.distributions`` object, or one for each choice that has it.
            It is drawn after the choice, independently of the shocks.

    Raises:
        ModelError: If the model is not well defined, as when a function fails, a shape is wrong or
            chances do not sum to 1. The message names the argument.
        SizeError: If the states are too many for the memory.

    Examples:
        >>> model = ddc.Model(
        ...     parameters={"wear": 0.4, "cost": 3.0},
        ...     choices=["keep", "replace"],
        ...     states=ddc.States(
        ...         initial={"age": 0},
        ...         move=lambda x, a: {"age": (x["age"] + 1).clamp(max=9) * (a == "keep")},
        ...     ),
        ...     utility=lambda p, x: {"keep": -p["wear"] * x["age"], "replace": -p["cost"]},
        ...     discount=0.9,
        ... )
        >>> model
        Model(10 states, 2 choices, infinite horizon, logit shocks, parameters: wear, cost)
        >>> model.replace(horizon=5).state_frame().shape
        (15, 3)
    """

    parameters: Sequence[str | Parameter] | Mapping[str, float]
    utility: Linear | Callable[..., Any]
    discount: Any
    transitions: Any = None
    horizon: int | None = None
    available: Any = None
    states: States | None = None
    choices: Sequence[str] | None = None
    shocks: Shocks = field(default_factory=Logit)
    log_wages: Callable[..., Any] | None = None
    terminal: Any = None
    initial: Any = None
    types: Types | RandomCoefficients | None = None
    ended: Any = None
    present_bias: PresentBias | None = None
    outcomes: Mapping[str, Callable[..., Any]] | None = None
    _placement: Placement = field(init=False)
    _spec: Specification = field(init=False)
    _seal: Seal = field(init=False)

    def __post_init__(self) -> None:
        self._hold({name: getattr(self, name) for name in self._options()})
        held: list[Any] = [*tensors_in([self.utility, self.transitions, self.available])]
        held += [getattr(self.transitions, name, None) for name in ("weight", "probabilities")]
        devices = [t.device for t in held if isinstance(t, Tensor) and t.device.type != "cpu"]
        device = devices[0] if devices else CPU
        self._build(Placement(device, None))

    def _options(self) -> list[str]:
        return [f.name for f in dataclasses.fields(self) if f.init]

    @public
    def _hold(self, arguments: Mapping[str, Any]) -> None:
        for name, value in arguments.items():
            check_name("Model option", name, self._options())
            object.__setattr__(self, name, _held(name, value))

    @public
    def _build(self, placement: Placement) -> None:
        object.__setattr__(self, "parameters", declared_parameters(self))
        check_declaration(self)
        try:
            if self.states is not None and placement.enumeration is None:
                placement = dataclasses.replace(placement, enumeration=enumerate_model(self))
            spec = build(self, placement)
        except (RuntimeError, IndexError, TypeError, MemoryError) as error:
            if isinstance(error, DDCError):
                raise
            raise_if_signal(error)
            if out_of_memory(error):
                raise SizeError(
                    "Memory ran out while the model was built. Use fewer states, periods or "
                    f"points of a grid. ({first_line(error)})"
                ) from error
            raise ModelError(
                f"What a function of the model returned cannot be used: {first_line(error)}. It "
                "must give one number, or one for each state."
            ) from error
        object.__setattr__(self, "_placement", placement)
        object.__setattr__(self, "_spec", spec)
        object.__setattr__(self, "_seal", Seal([getattr(self, name) for name in self._options()]))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the K parameters, in the order of a parameter vector."""
        return self._spec.parameters.names

    @property
    def defaults(self) -> Tensor:
        """The default parameters [K]."""
        return self._spec.parameters.defaults.clone()

    @property
    def device(self) -> torch.device:
        """Where the model is solved."""
        return self._spec.device

    def vector(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Tensor:
        """The defaults with some values changed by name; arrays give a batch [..., K].

        Examples:
            >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
            >>> model.vector(RC=[3.0, 5.0]).numpy().round(2)
            array([[  3., 200.],
                   [  5., 200.]])
        """
        return self._spec.parameters.vector({**(values or {}), **more})

    @public
    def state_frame(self) -> pd.DataFrame:
        """The reachable states: period (if finite), state number and any named variables."""
        return pd.DataFrame(state_columns(self._spec))

    def replace(self, **changes: Any) -> Self:
        """A model with some of the constructor's arguments changed."""
        changed = copy.copy(self)
        changed._hold(changes)
        placement = self._placement
        spatial = SPATIAL
        if self.states is not None and not self.states._only_matrices:
            spatial |= {"parameters", "types"}  # their defaults show which moves are possible
        if changes.keys() & spatial or not self._seal.intact:
            placement = dataclasses.replace(placement, enumeration=None)
        changed._build(placement)
        return changed

    def to(self, device: Any) -> Self:
        """This model on ``device``: ``"cpu"``, ``"cuda"`` or ``"auto"``.

        A function that uses NumPy, or holds tensors of its own, goes on running where they are. If
        that is not ``device``, a warning says so.
        """
        device = resolve_device(device)
        if device == self.device:
            return self
        spec_of(self)
        moved = copy.copy(self)
        moved._build(dataclasses.replace(self._placement, device=device))
        return moved

    def _summary(self) -> str:
        spec = self._spec
        types = spec.population.label and f", {spec.population.label}"
        horizon = "infinite horizon" if self.horizon is None else f"{self.horizon} periods"
        states = spec.space.cells if spec.space.names else spec.space.states
        return (
            f"{states:,} states, {len(spec.choices)} choices, {horizon}, "
            f"{self.shocks._label} shocks{types}"
        )

    def __repr__(self) -> str:
        return f"Model({self._summary()}, parameters: {', '.join(self.names)})"

    def _repr_html_(self) -> str:
        spec, own = self._spec, self._spec.parameters
        numbers = {"default": own.defaults, "lower bound": own.lower, "upper bound": own.upper}
        columns = {title: tensor.tolist() for title, tensor in numbers.items()}
        plain = isinstance(self.discount, str | int | float)
        return display(
            f"Model: {self._summary()}",
            f"Choices: {', '.join(spec.choices)}",
            f"State variables: {', '.join(spec.space.names)}" if spec.space.names else "",
            f"Discount factor: {self.discount}" if plain else "",
            frame_rows(pd.DataFrame({"parameter": own.names} | columns)) if own.names else "",
        )


class Composite:
    """The base of a declaration with several agents, such as a game.

    Its ``_spec`` has the parameters, states and choices, and no payoffs. The verbs reach the rest
    through the variants that it registers.
    """

    _spec: Specification
    _seal: Seal


def spec_of(model: Model | Composite) -> Specification:
    """The checked specification of a model."""
    if not isinstance(model, Model | Composite):
        raise OptionError(f"The first argument must be a Model, not {type(model).__name__}.")
    if not model._seal.intact:
        raise ModelError(
            "An array of this model was changed after the model was built. Build the model again; "
            "for a variant, edit a clone of the array and pass it to model.replace."
        )
    return model._spec


def describe_cell(spec: Specification, cell: int) -> str:
    """One cell in words, for a message."""
    columns = state_columns(spec, slice(cell, cell + 1))
    return ", ".join(f"{name}={column[0]}" for name, column in columns.items())


def state_columns(spec: Specification, cells: slice | Tensor = slice(None)) -> dict[str, Any]:
    """The columns that identify cells in a data frame."""
    space = spec.space
    columns = {} if space.horizon is None else {"period": space.period(cells)}
    columns |= {"state": space.state(cells), **space.columns(cells)}
    return {name: column.cpu().numpy() for name, column in columns.items()}

"""The distribution of the states in which a model's agents start, for each programme."""

import torch
from torch import Tensor

from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.initial import declared_starts, is_paired
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.parameters import COVARIATE, named_variables
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.engine import Solved
from torchddc.solution.stationary import settled

# Added to the chance of a state, so that one which no type reaches says nothing about them.
UNREACHED = 1e-100
# The same for the long run, which is not found more exactly.
UNREACHED_IN_THE_LONG_RUN = 1e-14


def has_paired_starts(spec: Specification) -> bool:
    """Whether each of the model's initial states goes with one row of covariates."""
    return spec.law is not None and is_paired(spec.law.states)


def declared_rows(spec: Specification, covariates: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """A number for the row of each of the model's people [n], and of the ``covariates`` [m]. Equal
    rows have equal numbers. Both are on the host.
    """
    assert spec.law is not None
    people = spec.law.states._covariates
    both = [torch.cat([people[name].cpu(), covariates[name].detach().cpu()]) for name in people]
    number = distinct_rows(both)[0]
    count = len(next(iter(people.values())))
    return number[:count], number[count:]


def _paired_starts(spec: Specification, programmes: Tensor) -> Tensor:
    """The initial states [S_0, M] of the people who have each programme's covariates. A row that
    the model lacks gets those of all people.
    """
    assert spec.law is not None and isinstance(spec.space, NamedSpace)
    states = spec.law.states
    places = {name: spec.parameters.declared.index(COVARIATE + name) for name in states._covariates}
    of_person, of_programme = declared_rows(
        spec, {name: programmes[:, place] for name, place in places.items()}
    )
    everyone = spec.initial.unsqueeze(1).expand(-1, len(programmes))
    who = torch.isin(of_person, of_programme).nonzero().squeeze(1)
    if len(who) == 0:
        return everyone
    rows, row = of_person[who].unique(return_inverse=True)
    joint = declared_starts(states, spec.space, row.to(spec.device), who)
    column = torch.searchsorted(rows, of_programme.contiguous()).clamp(max=len(rows) - 1)
    is_listed = (rows[column] == of_programme).to(spec.device)
    mass = joint[:, column.to(spec.device)]
    is_listed = is_listed & (mass.sum(0) > 0)
    return (mass / mass.sum(0).where(is_listed, 1.0)).where(is_listed, everyone)


def declared_distribution(spec: Specification, programmes: Tensor) -> Tensor:
    """The probabilities [S_0, M] of the initial states, given the covariates of the ``programmes``
    [M, K0].
    """
    if has_paired_starts(spec):
        return _paired_starts(spec, programmes)
    return spec.initial.unsqueeze(1).expand(-1, len(programmes))


def first_distribution(spec: Specification, programmes: Tensor, solved: Solved) -> Tensor:
    """Where the agents of each programme [S_0, M] start: as declared, or in their long run."""
    start = declared_distribution(spec, programmes)
    return settled(spec, solved, start) if spec.stationary else start


def types_move_apart(spec: Specification) -> bool:
    """Whether the states' paths can depend on the type: directly, or through the choices."""
    if spec.chances_by_type:
        return True
    mover = spec.dynamics.mover()
    if mover is None:  # a default of 0 may hide an effect of the choice
        defaults = spec.probes[:1]
        nudge = torch.linspace(1e-3, 2e-3, defaults.shape[1], dtype=FLOAT, device=spec.device)
        mover = spec.dynamics.at(defaults + nudge)[0]
    probe = torch.arange(spec.space.cells, dtype=FLOAT, device=spec.device).sin()
    expected = mover.expect(probe.unsqueeze(1)).detach()
    return not bool((spec.among_alive(expected - expected[0]).abs() <= 1e-12).all())


def shares_read(spec: Specification) -> set[str]:
    """The state variables on which the types' shares depend."""
    x = dict(spec.space.variables(spec.space.sample(1)).items())
    like = next(iter(x.values()))
    for place, name in enumerate(spec.parameters.names):
        if name.startswith(COVARIATE):  # the specification of one row has them as parameters
            x[name.removeprefix(COVARIATE)] = spec.parameters.defaults[place].expand_as(like)
    return spec.population.reads(named_variables(x)) & set(spec.space.names or ("state",))


def masses_by_type(spec: Specification, theta: Tensor, solved: Solved, periods: int) -> Tensor:
    """The joint probability [n, B, count] of each type and each cell of the first ``periods``
    periods, for agents who start as the model says. The ``spec`` has no rows of covariates.
    """
    mass = declared_by_type(spec, theta)
    floor = mass.sum(0) * (UNREACHED_IN_THE_LONG_RUN if spec.stationary else UNREACHED)
    if spec.stationary:
        mass = settled(spec, solved, mass / mass.sum(0)) * mass.sum(0)
    masses = [mass]
    ccp = solved.ccp()
    for t in range(periods - 1):
        masses.append(solved.mover.stage(t).push(ccp[:, spec.space.span(t)] * masses[-1]))
    return (torch.cat(masses) + floor).unflatten(1, (len(theta), -1))


def declared_by_type(spec: Specification, theta: Tensor) -> Tensor:
    """The joint probability [S_0, B count] of each initial state and type, given any covariates
    among the parameters ``theta`` [B, K].
    """
    x = spec.space.variables(spec.space.span(0))
    states = len(next(iter(x.values())))
    columns = {name: column.repeat(len(theta)) for name, column in x.items()}
    for place, name in enumerate(spec.parameters.names):
        if name.startswith(COVARIATE):
            columns[name.removeprefix(COVARIATE)] = theta[:, place].repeat_interleave(states)
    design = spec.population.design(named_variables(columns))
    shares = spec.population.log_shares(theta, design.unflatten(0, (len(theta), states))).exp()
    starts = declared_distribution(spec, spec.population.programmes(theta))
    return starts * shares.transpose(0, 1).flatten(1)

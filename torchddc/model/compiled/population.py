"""Which dynamic programmes one parameter vector stands for, and how they combine.

An agent follows one of the population's programmes, with probabilities that depend on the agent's
first state. The agent's likelihood is the mean of those under each programme, by these
probabilities. Solvers see only a flat batch of programmes.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.payoffs import on_device
from torchddc.model.parameters import Named, Parameter
from torchddc.model.types import Types
from torchddc.numerics.draws import pick_from
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.steps import Box
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import Shape, as_tensor
from torchddc.numerics.user_functions import guarded

FEW = 16


class Population:
    """Agents who are all alike: one programme for each parameter vector.

    Attributes:
        parameters: The K parameters of a vector.
        count: The number of programmes.
        axis: The batch axis that they add to a solution: none, or [count].
        mixture: Whether an agent's programme is unknown, so that the likelihood has one term for
            each agent, and not one for each record.
        continuous: Whether each simulated agent has a programme of their own.
        varies: The declared parameters that differ between the programmes.
    """

    count = 1
    axis: Shape = ()
    mixture = False
    label = ""
    continuous = False
    varies: tuple[str, ...] = ()

    def __init__(self, declared: Sequence[Parameter]) -> None:
        self.parameters = list(declared)

    def by_programme(self, theta: Tensor) -> Tensor:
        """From ``theta`` [..., K], each programme's declared parameters [..., *axis, K0]."""
        return theta

    def programmes(self, theta: Tensor) -> Tensor:
        """The same for ``theta`` [B, K], as one flat batch [B count, K0]."""
        return theta

    def first_programmes(self, theta: Tensor) -> Tensor:
        """The first programme [B, K0] of each vector in ``theta`` [B, K]."""
        return self.programmes(theta)[:: self.count]

    def some(self, theta: Tensor) -> Tensor:
        """The programmes of one vector [1, K]: all if they are few, or else the most extreme."""
        every = self.programmes(theta)
        if len(every) <= FEW:
            return every
        ends = torch.cat([every.argmin(0), every.argmax(0), every.argmin(0)[:1] * 0])
        return every[ends.unique()]

    @property
    def latent(self) -> "Population":
        """The population of agents who have the same covariates."""
        return self

    def embedding(self, theta: Tensor) -> Tensor:
        """The derivative [B or 1, count, K0, K] of each programme's parameters in ``theta``."""
        identity = torch.eye(theta.shape[-1], dtype=theta.dtype, device=theta.device)
        return self.programmes(identity).unflatten(0, (-1, self.count)).permute(1, 2, 0)[None]

    def bend(self, theta: Tensor, weight: Tensor) -> Tensor | float:
        """The Hessian [B, K, K] of the programmes' parameters times ``weight`` [B count, K0]."""
        return 0.0

    def metric_weights(self, like: Tensor) -> Tensor:
        """How much each programme [count] counts in the size of a step.

        Types count alike, so that a search notices one whose share dies out.
        """
        return like.new_ones(self.count)

    def columns(self) -> dict[str, Tensor]:
        """What tells the programmes apart in a data frame, [count]."""
        return {}

    def draw(self, theta: Tensor, x: Named, draws: Streams) -> tuple[Tensor, dict[str, Tensor]]:
        """The programmes [B, n, K0] of n agents in the first states ``x``, and what they drew."""
        return theta.unsqueeze(1).expand(-1, len(next(iter(x.values()))), -1), {}

    def design(self, x: Named) -> Tensor:
        """The covariates [n, C] of n first states, on which the programmes' shares depend."""
        like = next(iter(x.values()))
        return like.new_zeros(len(like), 0)

    def reads(self, x: Named) -> set[str]:
        """The variables on which the programmes' shares depend."""
        return set()

    def log_shares(self, theta: Tensor, design: Tensor) -> Tensor:
        """Each programme's log probability [..., n, count], given ``design`` [..., n, C]."""
        return (design @ theta[..., :0, None]).log_softmax(-1)

    def share_scores(self, design: Tensor, shares: Tensor) -> Tensor:
        """The derivatives [B, n, count, K] of ``log_shares``, where it gives these ``shares``."""
        return shares.new_zeros(()).expand(*shares.shape, len(self.parameters))

    def first_mass(self, theta: Tensor, initial: Tensor, x: Named) -> Tensor:
        """The share [n, B count] of agents in each first state ``x`` and programme."""
        if not self.mixture:
            return initial.unsqueeze(1).expand(-1, len(theta))
        shares = self.log_shares(theta, self.design(x)).exp().transpose(0, 1)
        return (initial.view(-1, 1, 1) * shares).flatten(1)

    def relabelled(self, theta: Tensor, box: Box) -> Tensor:
        """The one vector [B, K] to report among those that describe the same population."""
        return theta


class LatentTypes(Population):
    """Where each type's own parameters [K0] and its logit lie in the full vector [K]."""

    mixture = True

    def __init__(self, types: Types, declared: Sequence[Parameter], device: torch.device) -> None:
        self.count = types.count
        self._covariates = guarded(types.covariates, "The types' covariates", "x")
        self._covariates_device = device
        self.axis, self.label = (types.count,), f"{types.count} types"
        self.varies = tuple(types.varying)
        names = [parameter.name for parameter in declared]
        for name in types.varying:
            if name not in names:
                raise ModelError(unknown("varying parameter", name, names))
        self.parameters = []
        places = []
        for parameter in declared:
            first, values = len(self.parameters), types.varying.get(parameter.name)
            places.append([first + k * (values is not None) for k in range(self.count)])
            self.parameters += (
                [parameter]
                if values is None
                else [
                    dataclasses.replace(parameter, name=f"{parameter.name}[{k}]", default=v)
                    for k, v in enumerate(values)
                ]
            )
        self._places = torch.tensor(places).T.contiguous().to(device)
        self.varying = [places[names.index(name)] for name in types.varying]
        self.first_logit = len(self.parameters)
        logits = types.logits or {}
        self.regressors = list(logits)
        self.parameters += [
            Parameter(
                f"type[{k}]:{name}",
                logits[name][k - 1],
                bounds=(types.limit and -types.limit, types.limit),
            )
            for k in range(1, self.count)
            for name in self.regressors
        ]

    def programmes(self, theta: Tensor) -> Tensor:
        return self.by_programme(theta).flatten(0, 1)

    def by_programme(self, theta: Tensor) -> Tensor:
        return theta.index_select(-1, self._places.flatten()).unflatten(-1, self._places.shape)

    def _given(self, x: Named) -> Any:
        """What the user's function for the covariates returns."""
        if not self._covariates:
            return {}
        self._covariates_device, given = where_it_runs(
            lambda device: self._covariates(on_device(x, device).copied()),
            self._covariates_device,
            "The function for the types' covariates",
        )
        return given

    def design(self, x: Named) -> Tensor:
        like = next(iter(x.values()))
        given = self._given(x)
        if not hasattr(given, "keys"):
            raise ModelError(
                "The types' covariates must return a dictionary by name, as in "
                f'{{"old": x["age"] > 5}}, not {type(given).__name__}.'
            )
        found = {"constant": 1.0, **given}
        for name in self.regressors:
            if name not in found:
                raise ModelError(unknown("type covariate", name, found))
        columns = [as_tensor(found[name], "A covariate", like.device) for name in self.regressors]
        return torch.stack([column.expand_as(like) for column in columns], -1)

    def reads(self, x: Named) -> set[str]:
        fresh = x.copied()
        self._given(fresh)
        return fresh.seen

    def coefficients(self, theta: Tensor) -> Tensor:
        """The logit's coefficients [..., types, C], with zeros for type 0."""
        others = theta[..., self.first_logit :].unflatten(-1, (self.count - 1, -1))
        return torch.cat([torch.zeros_like(others[..., :1, :]), others], -2)

    def log_shares(self, theta: Tensor, design: Tensor) -> Tensor:
        return (design @ self.coefficients(theta).mT).log_softmax(-1)

    def share_scores(self, design: Tensor, shares: Tensor) -> Tensor:
        identity = torch.eye(self.count, dtype=shares.dtype, device=shares.device)
        surprise = identity - shares.unsqueeze(2)
        scores = (surprise[..., 1:, None] * design[:, :, None, None]).flatten(3)
        return torch.nn.functional.pad(scores, (self.first_logit, 0))

    def columns(self) -> dict[str, Tensor]:
        return {"type": torch.arange(self.count)}

    def draw(self, theta: Tensor, x: Named, draws: Streams) -> tuple[Tensor, dict[str, Tensor]]:
        kind = pick_from(self.log_shares(theta, self.design(x)).exp(), draws.uniform(1)[0])
        own = self.by_programme(theta)
        return own.gather(1, kind.unsqueeze(2).expand(-1, -1, own.shape[2])), {"type": kind}

    def relabelled(self, theta: Tensor, box: Box) -> Tensor:
        """Relabel the types so that the first varying parameter ranks them as its defaults do.

        Fixing a parameter of some type, or limiting the logits, gives the labels a meaning, and
        they are then left alone.
        """
        varying = torch.tensor(self.varying, device=theta.device)
        unlimited = (box.free & box.upper.isinf())[self.first_logit :]
        if not bool(box.free[varying].all() & unlimited.all()):
            return theta
        defaults = theta.new_tensor([self.parameters[k].default for k in self.varying[0]])
        rank = defaults.argsort(stable=True).argsort()
        order = theta[:, varying[0]].argsort(dim=1, stable=True)[:, rank]
        logits = self.coefficients(theta)
        logits = logits.gather(1, order.unsqueeze(2).expand_as(logits))
        own = theta[:, varying].gather(2, order.unsqueeze(1).expand(-1, len(varying), -1))
        own = theta.index_copy(1, varying.flatten(), own.flatten(1))[:, : self.first_logit]
        return torch.cat([own, (logits[:, 1:] - logits[:, :1]).flatten(1)], 1)

"""Solve, simulate and estimate dynamic discrete choice models, in batches, with PyTorch.

Declare a ``Model``, with its ``States`` by name or its transitions as a tensor. Then ``solve`` it,
``simulate`` it, or ``estimate`` it from a ``Panel`` of data. ``analysis`` has tests and
counterfactuals, ``report`` tables and figures, and ``monte_carlo`` compares estimators. ``models``
has the classic models ready made.

A ``Game`` among several players goes through the same functions.

In shapes, K counts parameters, S states, A choices and T periods, and ``...`` stands for leading
batch axes. Every example assumes ``import torch`` and ``import torchddc as ddc``.

Examples:
    >>> import torchddc as ddc
    >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
    >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
    >>> fit = ddc.estimate(model, panel)
    >>> fit.to_frame()[["parameter", "estimate", "std_error"]].round(2)
      parameter  estimate  std_error
    0        RC      3.95       0.21
    1   theta11    183.73      15.27
"""

from torchddc.numerics.startup import collector_paused

with collector_paused():
    from torchddc import (
        analysis,
        datasets,
        errors,
        first_stage,
        models,
        moments,
        montecarlo,
        report,
        testing,
        transitions,
    )
    from torchddc.data.files import bin_states, read_panel
    from torchddc.data.panel import Panel
    from torchddc.data.simulate import simulate
    from torchddc.errors import DDCError
    from torchddc.estimation.base import Estimator
    from torchddc.estimation.estimate import estimate
    from torchddc.estimation.estimators.ccp import CCP
    from torchddc.estimation.estimators.em import EM
    from torchddc.estimation.estimators.finite_dependence import FiniteDependence
    from torchddc.estimation.estimators.forward import ForwardSimulation
    from torchddc.estimation.estimators.mpec import MPEC
    from torchddc.estimation.estimators.nfxp import NFXP
    from torchddc.estimation.estimators.npl import NPL
    from torchddc.estimation.estimators.simulated_moments import SimulatedMoments
    from torchddc.estimation.likelihood.function import log_likelihood
    from torchddc.estimation.results.fit import Fit, load
    from torchddc.games.epl import EPL
    from torchddc.games.game import Game
    from torchddc.games.solution import Equilibrium
    from torchddc.model.autoregression import AR1, rouwenhorst, tauchen
    from torchddc.model.model import Model
    from torchddc.model.parameters import Parameter
    from torchddc.model.present_bias import PresentBias
    from torchddc.model.random_coefficients import RandomCoefficients
    from torchddc.model.shocks.logit import Logit
    from torchddc.model.shocks.nested_logit import NestedLogit
    from torchddc.model.shocks.normal import Normal
    from torchddc.model.shocks.probit import Probit
    from torchddc.model.states import Markov, States
    from torchddc.model.types import Types
    from torchddc.model.utility import Linear
    from torchddc.montecarlo.run import monte_carlo
    from torchddc.numerics.forking import make_forking_safe
    from torchddc.numerics.optimizer import Optimizer
    from torchddc.numerics.status import Status
    from torchddc.solution.closed_form.blocks import bellman, phi, policy_value
    from torchddc.solution.solve import solve
    from torchddc.solution.stationary import stationary_distribution
    from torchddc.version import __version__ as __version__
make_forking_safe()
del collector_paused, make_forking_safe

__all__ = [
    "AR1",
    "CCP",
    "EM",
    "EPL",
    "MPEC",
    "NFXP",
    "NPL",
    "DDCError",
    "Equilibrium",
    "Estimator",
    "FiniteDependence",
    "Fit",
    "ForwardSimulation",
    "Game",
    "Linear",
    "Logit",
    "Markov",
    "Model",
    "NestedLogit",
    "Normal",
    "Optimizer",
    "Panel",
    "Parameter",
    "PresentBias",
    "Probit",
    "RandomCoefficients",
    "SimulatedMoments",
    "States",
    "Status",
    "Types",
    "analysis",
    "bellman",
    "bin_states",
    "datasets",
    "errors",
    "estimate",
    "first_stage",
    "load",
    "log_likelihood",
    "models",
    "moments",
    "monte_carlo",
    "montecarlo",
    "phi",
    "policy_value",
    "read_panel",
    "report",
    "rouwenhorst",
    "simulate",
    "solve",
    "stationary_distribution",
    "tauchen",
    "testing",
    "transitions",
]

"""Estimators and a first stage as a user would write them."""

from dataclasses import dataclass

import torchddc as ddc


class Likelihood(ddc.Estimator):
    is_likelihood = True

    def criterion(self, model, theta, panel):
        return ddc.log_likelihood(model, theta, panel, by_agent=True)


class Scaled(ddc.Estimator):
    """Its constructor does not call the base's."""

    def __init__(self, unit=1.0):
        self.unit = unit

    def criterion(self, model, theta, panel):
        return self.unit * ddc.log_likelihood(model, theta, panel, by_agent=True)


@dataclass
class Squares(ddc.Estimator):
    unit: float = 1.0
    transitions: str | None = None

    def criterion(self, model, theta, panel):
        chance = panel.at_records(ddc.solve(model, theta).ccp, by_period=model.horizon is not None)
        return -self.unit * panel.sum_by_agent((1 - chance) ** 2)


class TwoStep(ddc.Estimator):
    def first_stage(self, model, panel):
        return ddc.first_stage.ccp(model, panel)

    def criterion(self, model, theta, panel, ccp):
        chance = panel.at_records(ddc.phi(model, theta, ccp), by_period=model.horizon is not None)
        return panel.sum_by_agent(chance.log())


@dataclass
class Shrunk(ddc.first_stage.Smoother):
    """The same as ``FrequencyCCP``."""

    prior: float = 1.0

    def fit(self, model, counts):
        cells = (-2,) if model.horizon is None else (-3, -2)
        pooled = counts.sum(cells, keepdim=True) + 0.5
        counts = counts + self.prior * pooled / pooled.sum(-1, keepdim=True)
        return counts / counts.sum(-1, keepdim=True)

"""The numbers of the grid's one small model, and the views that rewrite it."""

from typing import NamedTuple

import numpy as np
import torch

HORIZON, PERIODS, AGENTS = 4, 6, 400
CHOICES = np.array(["keep", "mend", "sell"])
_rng = np.random.default_rng(11)
FEATURES = torch.tensor(_rng.normal(size=(6, 3, 2)))
OFFSET = torch.tensor(_rng.normal(size=(6, 3)) / 4 + np.array([2, 2, 0, 0, -2, -2])[:, None])
TERMINAL = torch.tensor(_rng.normal(size=6))
WEAR_AFTER = np.array([[1, 2, 2], [0, 0, 1], [2, 1, 0]])
WEAR = 0.85 * np.eye(3)[WEAR_AFTER] + 0.15 * _rng.dirichlet([3, 3, 3], (3, 3))
PRICE = _rng.dirichlet([4, 4], (3, 2))
NOISE = _rng.dirichlet(np.full(6, 3), (3, 6))
MOVES = 0.8 * np.stack([np.kron(np.eye(3)[w], p) for w, p in zip(WEAR_AFTER, PRICE, strict=True)])
ORIGIN = np.array([[0, 1, 2, 3, 4, 5], [0, 0, 0, 0, 0, 0], [3, 3, 2, 2, 1, 1]])
AVAILABLE = np.ones((6, 3), bool)
AVAILABLE[1, 1] = False
INITIAL = np.array([0.3, 0.2, 0.1, 0.1, 0.2, 0.1])
EMAX_DRAWS, RECORD_DRAWS = _rng.normal(size=(HORIZON, 24, 3)), _rng.normal(size=(24, 3))
MOOD = torch.tensor([0.5, 0, 0], dtype=torch.float64)


class View(NamedTuple):
    """One way to write a design down. No result may depend on it.

    ``tilt`` is the exception: it moves the features and the transitions, for their derivatives.
    """

    reverse_states: bool = False
    choices: tuple = (0, 1, 2)
    units: tuple = (1.0, 1.0)
    weight_scale: float = 1.0
    shuffle_agents: bool = False
    shuffle_rows: bool = False
    tilt: tuple = (0.0, 0.0)

    @property
    def states(self):
        """The plain number of each state. Reversal also swaps the two components."""
        return np.array([5, 3, 1, 4, 2, 0]) if self.reverse_states else np.arange(6)

    def of_two_choices(self):
        """This view without the last choice."""
        return self._replace(choices=tuple(a for a in self.choices if a < 2))

    def table(self, array):
        """An array [S, A, ...] in this order."""
        return array[self.states][:, list(self.choices)]

    def chain(self, array):
        """Probabilities [A, n, n], of the states or of one component, in this order."""
        size = array.shape[-1]
        order = self.states if size == 6 else np.arange(size)[:: -1 if self.reverse_states else 1]
        array = torch.tensor(array[list(self.choices)][:, order][:, :, order])
        return array + self.tilt[1] * (array.square() / array.square().sum(-1, True) - array)


PLAIN = View()

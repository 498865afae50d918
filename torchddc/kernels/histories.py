"""A trellis of hidden states with its factors, as both forms of the smoother read it.

This file loads no compiler.
"""

from typing import NamedTuple

import numpy as np


class Links(NamedTuple):
    """``likelihood/closed_form/trellis.py`` explains the steps, supports and links.

    Attributes:
        link: The link [P, I, S] into each step of each agent, or -1.
        first_outcome: The factor [P, I, S] of the outcomes in the step's first node, or -1. Those
            of its other nodes follow.
        support: The support [L] to which each link leads.
        first_row: Where each link's rows begin [L]. It has one for each node that it leaves.
        row_begins: Where each row's edges begin [rows + 1].
        head: The node [E] to which each edge leads, counted within its support.
        edge_factor: The factor [E] of its move.
        node_begins: Where each support's nodes begin [supports + 1].
        node_factor: The factor of each node's choice.
    """

    link: np.ndarray
    first_outcome: np.ndarray
    support: np.ndarray
    first_row: np.ndarray
    row_begins: np.ndarray
    head: np.ndarray
    edge_factor: np.ndarray
    node_begins: np.ndarray
    node_factor: np.ndarray

"""The smoother's passes in torch, which take one step of all agents at a time.

``smoother.py`` has the method, and ``kernels/smoother.py`` the same passes for a CPU.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.kernels.histories import Links
from torchddc.numerics.memory import require
from torchddc.transitions.graph import ranges

LOWEST = -1e300


class Passes(NamedTuple):
    """For b members, I agents and C programmes each, and scores in K parameters.

    Attributes:
        levels: Each agent's log-likelihood [b, I, C].
        counts: The expected weighted number [factors, b C] of each factor.
        scores: [b, I, C, K], perhaps with more columns.
        variance: The weighted variance [b C, K, K] of the scores over the histories.
    """

    levels: Tensor
    counts: Tensor
    scores: Tensor
    variance: Tensor


def _listed(
    links: Links, sample: np.ndarray, nothing: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Every agent's own nodes and edges, step by step. The nodes of step 0 are the agents.

    Returns:
        For each step, its nodes [3, n]: their two factors, and whether the agent goes on. And the
        edges [4, E] into each later step: their tail, head, factor and member. A factor is a place
        in an array [B, factors].
    """
    link = links.link[sample].reshape(-1, links.link.shape[2])
    first_outcome = links.first_outcome[sample].reshape(link.shape)
    shift = np.arange(len(sample)).repeat(links.link.shape[1]) * (nothing + 1)
    agents = np.arange(len(link))
    sizes = np.ones(len(link), np.int64)
    nodes = [np.stack([shift + nothing, shift + nothing, link[:, 0] >= 0])]
    edges = []
    for step in range(link.shape[1]):
        goes_on = link[agents, step] >= 0
        if not goes_on.any():
            break
        tails = (sizes.cumsum() - sizes)[goes_on]
        agents = agents[goes_on]
        taken = link[agents, step]
        owner, row = ranges(links.first_row[taken], sizes[goes_on])
        tail = tails[owner] + row - links.first_row[taken][owner]
        leaving, edge = ranges(
            links.row_begins[row], links.row_begins[row + 1] - links.row_begins[row]
        )
        owner = owner[leaving]
        begins = links.node_begins[links.support[taken]]
        sizes = links.node_begins[links.support[taken] + 1] - begins
        head = (sizes.cumsum() - sizes)[owner] + links.head[edge]
        own_shift = shift[agents[owner]]
        member = own_shift // (nothing + 1)
        edges.append(np.stack([tail[leaving], head, own_shift + links.edge_factor[edge], member]))
        owner, node = ranges(begins, sizes)
        agent = agents[owner]
        outcome = first_outcome[agent, step]
        outcome = np.where(outcome < 0, nothing, outcome + node - begins[owner])
        has_next = link[agent, step + 1] >= 0 if step + 1 < link.shape[1] else 0 * agent
        nodes.append(
            np.stack([shift[agent] + links.node_factor[node], shift[agent] + outcome, has_next])
        )
    return nodes, edges


class Histories:
    """The histories of all B members, whose samples are ``sample`` [B], on that device."""

    def __init__(self, links: Links, sample: Tensor, nothing: int) -> None:
        host_sample = sample.cpu().numpy() % len(links.link)
        edges_of = np.append(np.diff(links.row_begins[np.append(links.first_row, -1)]), 0)
        total = edges_of[links.link].sum((1, 2))[host_sample].sum()
        remedy = "Use fewer agents or states, or the CPU."
        require(200.0 * total, sample.device, "Following every agent's hidden states", remedy)
        nodes, edges = _listed(links, host_sample, nothing)
        self._members = len(sample)
        self._node_counts = [part.shape[1] for part in nodes]
        self._edge_counts = [part.shape[1] for part in edges]
        self._nodes = torch.from_numpy(np.concatenate(nodes, 1)).to(sample.device)
        every_edge = np.concatenate(edges, 1)
        self._edges = torch.from_numpy(every_edge[:3]).to(sample.device)
        # Each member's edges [B, n], filled up with the one after the last.
        counts = np.bincount(every_edge[3], minlength=self._members)
        by_member = np.full((self._members, counts.max()), every_edge.shape[1])
        by_member[ranges(0 * counts, counts)] = np.argsort(every_edge[3], kind="stable")
        self._by_member = torch.from_numpy(by_member).to(sample.device)

    def _of_all(self, array: Tensor, members: Tensor) -> Tensor:
        """From the ``array`` [b, ...] of some ``members``, that of all, with zeros for the rest."""
        if len(members) == self._members:
            return array
        return array.new_zeros(self._members, *array.shape[1:]).index_copy_(0, members, array)

    def _looked_up(self, table: Tensor, members: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """From ``table`` [b, C, factors, ...], each step's nodes' and edges' [n, C, ...]."""
        rows = self._of_all(table, members).transpose(1, 2).flatten(0, 1)
        at_nodes = rows.index_select(0, self._nodes[0]) + rows.index_select(0, self._nodes[1])
        moves = rows.index_select(0, self._edges[2])
        return [*at_nodes.split(self._node_counts)], [*moves.split(self._edge_counts)]

    def _steps(self) -> list[tuple[int, tuple[Tensor, Tensor]]]:
        """The tails and the heads of the edges that leave each step."""
        tails, heads = (part.split(self._edge_counts) for part in self._edges[:2])
        return list(enumerate(zip(tails, heads, strict=True)))

    def _backward(self, logs: Tensor, members: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The agents' log-likelihoods [B I, C], and the shares [E, C] of each step's edges."""
        at_nodes, moves = self._looked_up(logs, members)
        goes_on = self._nodes[2].unsqueeze(1).expand(-1, logs.shape[1]).to(logs.dtype)
        floors = (goes_on * LOWEST).split(self._node_counts)
        endings = (1 - goes_on).split(self._node_counts)
        rest = at_nodes[-1]
        shares = []
        for step, (tail, head) in reversed(self._steps()):
            ahead = moves[step] + rest.index_select(0, head)
            top = floors[step].scatter_reduce(0, tail.unsqueeze(1).expand_as(ahead), ahead, "amax")
            odds = (ahead - top.index_select(0, tail)).exp_()
            total = endings[step].index_add(0, tail, odds)
            shares.append(odds / total.index_select(0, tail).clamp_(min=1))
            rest = at_nodes[step] + top + total.log()
        return rest, shares[::-1]

    def _forward(self, shares: list[Tensor], weights: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted posteriors of all nodes [n, C] and of all edges [E, C]."""
        nodes = [weights]
        edges = []
        for step, (tail, head) in self._steps():
            edges.append(nodes[-1].index_select(0, tail) * shares[step])
            empty = weights.new_zeros(self._node_counts[step + 1], weights.shape[1])
            nodes.append(empty.index_add_(0, head, edges[-1]))
        return torch.cat(nodes), torch.cat(edges)

    def _mean_scores(
        self, scores: Tensor, members: Tensor, shares: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The agents' scores [B I, C, K], and by how much each edge [E, C, K] changes the score
        that is expected at its tail.
        """
        at_nodes, moves = self._looked_up(scores, members)
        mean = at_nodes[-1]
        surprises = []
        for step, (tail, head) in reversed(self._steps()):
            ahead = moves[step] + mean.index_select(0, head)
            mean = torch.zeros_like(at_nodes[step]).index_add_(
                0, tail, shares[step].unsqueeze(2) * ahead
            )
            surprises.append(ahead - mean.index_select(0, tail))
            mean += at_nodes[step]
        return mean, surprises[::-1]

    def _variance(self, surprises: list[Tensor], posterior: Tensor) -> Tensor:
        """[B, C, K, K]."""
        scaled = torch.cat(surprises) * posterior.sqrt().unsqueeze(2)
        padded = torch.cat([scaled, torch.zeros_like(scaled[:1])])
        rows = padded[self._by_member].transpose(1, 2)
        return rows.mT @ rows

    def passes(
        self, logs: Tensor, scores: Tensor, members: Tensor, weights: Tensor | None, twice: bool
    ) -> Passes:
        """From the factors' ``logs`` [b, C, factors] and ``scores`` [b, C, factors, K].

        Without ``weights`` [b, I, C] it gives the levels alone. What is not asked for is empty.
        """

        def of_members(array: Tensor) -> Tensor:
            by_member = array.unflatten(0, (self._members, -1))
            return by_member if len(members) == self._members else by_member[members]

        levels, shares = self._backward(logs, members)
        passes = Passes(of_members(levels), *itertools.repeat(logs.new_empty(0), 3))
        if weights is None:
            return passes
        at_nodes, at_edges = self._forward(shares, self._of_all(weights, members).flatten(0, 1))
        counts = logs.new_zeros(self._members * logs.shape[2], logs.shape[1])
        counts.index_add_(0, self._nodes[0], at_nodes)
        counts.index_add_(0, self._nodes[1], at_nodes)
        counts.index_add_(0, self._edges[2], at_edges)
        passes = passes._replace(counts=of_members(counts).transpose(0, 1).flatten(1))
        if scores.shape[3] == 0:
            return passes
        mean, surprises = self._mean_scores(scores, members, shares)
        passes = passes._replace(scores=of_members(mean))
        if not twice:
            return passes
        variance = of_members(self._variance(surprises, at_edges).flatten(0, 1))
        return passes._replace(variance=variance.flatten(0, 1))

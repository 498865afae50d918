"""The kernels of games against torch."""

import pytest
import torch

from tests.games.plain_games import random_game
from tests.plain import close
from torchddc.games.pseudo import Index, PseudoLikelihood
from torchddc.games.system import GameSystem
from torchddc.numerics.compiled import torch_only

pytestmark = pytest.mark.real_device


@pytest.mark.parametrize(
    "sizes",
    [(1, 2, 1, "own"), (2, 3, 3, "own"), (3, 2, 2, "all"), (5, 2, 2, "own"), (3, 3, 1, "own")],
    ids=str,
)
def test_expectations_solves_and_the_logit(sizes):
    game = random_game(*sizes[:3], reads=sizes[3])
    rules, source = game._rules, torch.Generator().manual_seed(0)
    theta = game.vector(a=[0.8, torch.nan, -1.0, 300.0])
    shape = (4, sizes[1], sizes[0], rules.layout.states)

    def drawn(*axes):
        return torch.randn(*axes, generator=source, dtype=torch.float64)

    values = drawn(shape) * theta[:, 0].view(-1, 1, 1, 1)
    right, counts = drawn(4, 3, *shape[1:]), (3 * drawn(shape)).round().clamp(min=0)

    def results():
        stage = rules.stage(theta)
        system = GameSystem.at(stage, values)
        terms = PseudoLikelihood(rules.choosing, counts, Index(theta, values, right))
        found = terms.evaluate(theta[1:] + 0.1, torch.arange(1, 4))
        solved = system.solve(right), GameSystem(stage, system.ccp).solve(right, 0.5 * right)
        return system.response(), *solved, found.value, found.gradient, found.information

    with torch_only():
        expected = results()
    for found, own in zip(results(), expected, strict=True):
        assert own[-1].isfinite().all() and own.isnan().any()
        close(found, own, 1e-8)

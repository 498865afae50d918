"""A design that cannot work raises a DDCError, and following its advice leads to a fit."""

import functools
import re

import numpy as np
import pytest

import torchddc as ddc
from tests.invariance.designs import AXES, FREE, Design, fitted
from tests.invariance.grid import REFUSALS, grid, refusals, refused_by

REFUSED = grid(without=FREE, refused=True)


@functools.cache
def refusal_counts():
    return sum(refused_by(refusal).astype(np.int8) for refusal in REFUSALS)


def refusal_of(design):
    with pytest.raises(ddc.DDCError) as caught:
        fitted(design)
    known = [r for r in refusals(design) if re.search(r.words, str(caught.value))]
    assert known, f"{design}: {caught.value}"
    return known[0]


def destinations(design, been=()):
    """The designs that work at the end of each line of advice, which must not run in a circle."""
    assert design not in been
    if not refusals(design):
        return [design]
    advised = [design._replace(**change) for change in refusal_of(design).advice]
    return [end for step in advised for end in destinations(step, (*been, design))]


@pytest.mark.parametrize("design", REFUSED, ids=str)
def test_every_line_of_advice_ends_at_a_design_that_works(design):
    assert destinations(design)


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.words)
def test_following_the_advice_gives_a_fit(refusal):
    alone = refused_by(refusal) & (refusal_counts() == 1)
    first = np.unravel_index(alone.argmax(), alone.shape)
    design = Design(*(levels[i] for levels, i in zip(AXES.values(), first, strict=False)))
    assert refusals(design) == [refusal]
    assert refusal_of(design) is refusal
    for end in destinations(design):
        assert fitted(end)[2].converged, end


@pytest.mark.parametrize("operator", ["dense", "sparse", "rising", "kronecker", "by_period"])
def test_normal_shocks_take_a_first_stage_that_is_put_into_the_model(operator):
    design = Design(operator=operator, horizon="finite", shocks="normal")
    model, panel, fit = fitted(design)
    with pytest.raises(ddc.DDCError, match=r"put first_stage.transitions\(model, panel\) into"):
        design._replace(stage="frequencies").estimate(model, panel)
    staged = model.replace(transitions=ddc.first_stage.transitions(model, panel))
    other = design.estimate(staged, panel)
    assert other.converged and ((other.params - fit.params).abs() < 0.2).all()

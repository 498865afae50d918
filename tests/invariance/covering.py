"""A short list of combinations in which every pair of levels, and some triples, occur."""

import itertools

import numpy as np

CANDIDATES = 5000


class Unset(Exception):
    """The level of an axis that is still open. To look at it raises it."""

    def __eq__(self, other):
        raise self

    def __hash__(self):
        raise self


def where(axes, test):
    """Whether ``test(row)`` holds, with one dimension for each of the ``axes``.

    Only the axes that the test looks at are enumerated.
    """
    found = np.zeros([len(levels) for levels in axes.values()], bool)

    def fill(known):
        row = {name: axes[name][known[name]] if name in known else Unset(name) for name in axes}
        try:
            if test(row):
                found[tuple(known.get(name, slice(None)) for name in axes)] = True
        except Unset as unset:
            (name,) = unset.args
            for level in range(len(axes[name])):
                fill(known | {name: level})

    fill({})
    return found


def covering(axes, allowed, triples=(), free=()):
    """Rows, as dictionaries, that hold every pair and each of ``triples`` that is ``allowed``.

    ``allowed`` has a dimension for each axis but those in ``free``, which go with anything. Each
    row is the candidate that holds most of what is still missing.
    """
    rng, bound = np.random.default_rng(0), [name for name in axes if name not in free]
    places = dict(zip(bound, (own.astype(np.int8) for own in allowed.nonzero()), strict=True))
    missing = {}
    for group in [*itertools.combinations(axes, 2), *triples]:
        missing[group] = np.zeros([len(axes[name]) for name in group], bool)
        missing[group][tuple(places.get(name, slice(None)) for name in group)] = True
    chosen = []
    while any(table.any() for table in missing.values()):
        group = max(missing, key=lambda group: missing[group].sum())
        wanted = dict(zip(group, rng.choice(np.argwhere(missing[group])), strict=True))
        fits = np.ones(len(places[bound[0]]), bool)
        for name in wanted.keys() & places.keys():
            fits &= places[name] == wanted[name]
        picked = rng.choice(np.flatnonzero(fits), CANDIDATES)
        levels = {name: rng.integers(len(axes[name]), size=CANDIDATES) for name in axes}
        levels |= {name: own[picked] for name, own in places.items()}
        levels |= {name: np.full(CANDIDATES, level) for name, level in wanted.items()}
        gain = sum(table[tuple(levels[n] for n in group)] for group, table in missing.items())
        best = {name: levels[name][gain.argmax()] for name in axes}
        for group, table in missing.items():
            table[tuple(best[name] for name in group)] = False
        chosen.append({name: axes[name][level] for name, level in best.items()})
    return chosen

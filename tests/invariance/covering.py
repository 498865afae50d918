"""A short list of combinations in which every pair of levels, and some triples, occur."""

import itertools

import numpy as np


def covering(axes, allowed, triples=(), free=()):
    """Rows, as dictionaries, that hold every pair and each of ``triples`` that ``allowed`` permits.

    ``allowed`` is not shown the axes in ``free``, which go with anything and so need not be
    enumerated. Each row is the candidate that holds most of what is still missing.
    """
    rng, bound = np.random.default_rng(0), [name for name in axes if name not in free]
    rows = itertools.product(*(axes[name] for name in bound))
    keep = np.flatnonzero([allowed(dict(zip(bound, row, strict=True))) for row in rows])
    places = np.unravel_index(rng.permutation(keep), [len(axes[name]) for name in bound])
    levels = dict(zip(bound, places, strict=True))
    missing = {}
    for group in [*itertools.combinations(axes, 2), *triples]:
        missing[group] = np.zeros([len(axes[name]) for name in group], bool)
        missing[group][tuple(levels.get(name, slice(None)) for name in group)] = True
    chosen = []
    while any(table.any() for table in missing.values()):
        levels |= {n: rng.integers(len(axes[n]), size=len(keep)) for n in axes if n in free}
        gain = sum(table[tuple(levels[n] for n in group)] for group, table in missing.items())
        best = {name: levels[name][gain.argmax()] for name in axes}
        for group, table in missing.items():
            table[tuple(best[name] for name in group)] = False
        chosen.append({name: axes[name][level] for name, level in best.items()})
    return chosen

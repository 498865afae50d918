"""A short list of combinations in which every pair of levels, and some triples, occur."""

import itertools

import numpy as np


def covering(axes, allowed, triples=()):
    """Rows, as dictionaries, that hold every pair and each of ``triples`` that ``allowed`` permits.

    Each row is the one that holds most of what is still missing, so the result is deterministic.
    """
    names, sizes = list(axes), [len(levels) for levels in axes.values()]
    rows = [dict(zip(names, row, strict=True)) for row in itertools.product(*axes.values())]
    keep = np.flatnonzero([bool(allowed(row)) for row in rows])
    keep = np.random.default_rng(0).permutation(keep)
    levels = dict(zip(names, np.unravel_index(keep, sizes), strict=True))
    codes, count = [], 0
    for group in [*itertools.combinations(names, 2), *triples]:
        shape = [len(axes[name]) for name in group]
        codes.append(count + np.ravel_multi_index([levels[name] for name in group], shape))
        count += np.prod(shape)
    codes, missing, chosen = np.array(codes), np.ones(count, bool), []
    while (gain := missing[codes].sum(0)).any():
        missing[codes[:, gain.argmax()]] = False
        chosen.append(rows[keep[gain.argmax()]])
    return chosen

import itertools

from tests.invariance.covering import covering, where


def test_the_rows_hold_exactly_the_pairs_and_triples_that_are_allowed():
    axes = {"a": range(4), "b": range(3), "c": range(2), "d": range(3), "e": range(2)}
    groups = [*itertools.combinations(axes, 2), ("a", "c", "e")]

    def allowed(row):
        return row["a"] not in (0, row["b"]) or row["c"] == 1

    def held(rows):
        return {tuple((name, row[name]) for name in group) for row in rows for group in groups}

    every = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    bound = {name: axes[name] for name in "abc"}
    rows = covering(axes, where(bound, allowed), groups[-1:], free=("d", "e"))
    assert held(rows) == held(filter(allowed, every))
    assert all(map(allowed, rows)) and len(rows) < 25

"""Rough times of one linear solve in microseconds, which decide between solvers.

The constants are orders of magnitude for a 2-core CPU, and only their ratios matter.
"""

# The most states in one dense triangular block.
BLOCK = 192


def dense(states: int, members: int) -> float:
    """Form and factor full matrices."""
    return 40 + members * (3 + 8e-3 * states**2 + 2e-5 * states**3)


def blocked(states: int, members: int, rank: int) -> float:
    """Solve by triangular blocks, then apply the low-rank correction."""
    width = min(states, BLOCK)
    return 150 + 50 * states / width + members * states * width * (3e-3 + 4e-4 * rank)


def sweep(links: int, members: int, rank: int) -> float:
    """Substitute one entry at a time across the batch, then apply the low-rank correction."""
    return 150 + links * (3 + members * (2e-3 + 5e-4 * rank))

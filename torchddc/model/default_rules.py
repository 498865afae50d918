"""Marks for the settings of an approximation that the user left to the library.

A fit refines these, and keeps those that the user chose. They act as plain numbers otherwise.
"""


class DefaultCount(int):
    """A number of points, nodes or draws that the library chose."""


class DefaultLimits(tuple[float, float]):
    """The two ends of a grid that the library placed."""


def is_default(setting: object) -> bool:
    """Whether the user left this setting to the library."""
    return setting is None or isinstance(setting, DefaultCount | DefaultLimits)

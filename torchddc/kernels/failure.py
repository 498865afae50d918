"""The error of a kernel that does not compile. This file loads no compiler."""


class CompilerError(Exception):
    """Numba could not compile a kernel. ``numerics/compiled.py`` then hands the work to torch.

    It is no ``DDCError``, which a study or a search would take for the failure of one fit.
    """

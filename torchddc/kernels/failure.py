"""The error of a kernel that does not compile. This file loads no compiler."""

from torchddc.errors import DDCError


class CompilerError(DDCError):
    """Numba could not compile a kernel. ``numerics/compiled.py`` then hands the work to torch."""

"""How a fit ended."""

import enum

# The code of a member whose search has not ended.
RUNNING = -1


class Status(enum.IntEnum):
    """The codes in ``fit.status``. ``Status(code).advice`` says what to do about one.

    ``CONVERGED`` is a local maximum at which every parameter is identified. ``ITERATION_LIMIT``:
    the steps ran out. ``NOT_FINITE``: the likelihood is not finite at the start. ``STALLED``: no
    step gains, though the gradient is not zero. ``NO_FINITE_MAXIMUM``: the likelihood rises for
    ever, as when a choice is never taken. ``NOT_IDENTIFIED``: it is flat in some parameters; the
    others keep their estimates. ``NOT_A_MAXIMUM``: the search ended at a saddle point.

    Examples:
        >>> ddc.Status(4).label
        'no finite maximum'
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2
    STALLED = 3
    NO_FINITE_MAXIMUM = 4
    NOT_IDENTIFIED = 5
    NOT_A_MAXIMUM = 6

    @property
    def label(self) -> str:
        """The name in plain words."""
        return self.name.lower().replace("_", " ")

    @property
    def advice(self) -> str:
        """The cause, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The search reached a local maximum.",
    Status.ITERATION_LIMIT: (
        "Raise max_iterations (max_steps for NPL, EPL and EM), or start again from "
        "fit.last_params. If those are far from plausible, try other starts. In a game, "
        "NPL may never settle: use EPL."
    ),
    Status.NOT_FINITE: (
        "The likelihood or its gradient is not finite at the start. Start where utility is "
        "finite and the discount factor, transitions and shocks are valid."
    ),
    Status.STALLED: (
        "No step raises the likelihood, though its gradient is not zero. Try other starts, and "
        "bound the parameters away from values where the model is not defined. A simulated "
        "likelihood has kinks: keep its default tolerance, or use more draws."
    ),
    Status.NO_FINITE_MAXIMUM: (
        "The likelihood keeps rising as parameters grow without limit, as when a choice is never "
        "taken or is predicted perfectly. Use more data, or fix or bound those parameters. "
        "With latent types or nonlinear functions, a higher maximum may lie elsewhere: try other "
        "starts first."
    ),
    Status.NOT_IDENTIFIED: (
        "The likelihood is flat in some parameters. Drop them from the model, or fix them. If "
        "their features are nearly collinear, as powers of a calendar year are, centre them. "
        "If they are the types', the data may not tell so many types apart."
    ),
    Status.NOT_A_MAXIMUM: "The search stopped at a saddle point. Try other starts.",
}

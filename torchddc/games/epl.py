"""The efficient pseudo-likelihood estimator of Dearing and Blevins (2025)."""

from dataclasses import dataclass

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError, check_count
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.estimators.npl import check_tolerance
from torchddc.estimation.results.criteria import LIKELIHOOD
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.entry import public


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class EPL(FromCCPs):
    """Efficient pseudo-likelihood, the default estimator for a ``Game``.

    From the two-step estimate, each step takes one Newton step towards an equilibrium, as a
    function of the parameters, and maximises the likelihood of the result. Every step is
    asymptotically efficient, and the limit is a local maximum of the likelihood, also where the
    equilibrium is unstable and NPL fails. A fit that does not settle has the status
    ``ITERATION_LIMIT``, and no estimate.

    Which maximum it reaches depends on the first stage. So with ``ccp="auto"`` a single fit tries
    up to 17, and returns the highest; ``fit.maxima`` lists the others. A batch or a study tries
    one, unless it is given ``starts=``.

    Attributes:
        ccp: The first stage, as for ``CCP``. Probabilities [n, players, S, A] give a batch of
            starts, of which ``fit.best()`` keeps the highest likelihood.
        steps: K, the number of steps after the two-step estimate. By default, until convergence.
        max_steps: The most steps on the way to convergence.
        tolerance: The largest change in a difference of choice values, in units of the shocks'
            scale, that counts as convergence.

    Examples:
        >>> import torchddc as ddc
        >>> game = ddc.models.duopoly(equilibrium="i")
        >>> panel = ddc.simulate(game, game.defaults, agents=2000, periods=5)
        >>> fit = ddc.estimate(game, panel, ddc.EPL())
        >>> fit.params.round(decimals=1).tolist(), fit.equilibrium.shape
        ([1.2, -2.4, -0.2], torch.Size([2, 4, 2]))
    """

    steps: int | None = None
    max_steps: int = 200
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_steps", self.max_steps)
        check_tolerance(self.tolerance)
        if self.steps is not None:
            check_count("steps", self.steps)

    def _describe(self) -> tuple[str, str]:
        return (
            ("EPL", LIKELIHOOD) if self.steps is None else (f"EPL({self.steps})", self._criterion)
        )

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        raise ModelError(
            "EPL is for a Game. For a single agent, NFXP() and NPL() give the maximum likelihood "
            "estimate."
        )

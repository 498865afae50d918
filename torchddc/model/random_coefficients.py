"""Parameters that vary continuously between agents."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from torchddc.errors import ModelError, check_count, check_name
from torchddc.numerics.entry import public

# Each method's nodes for one coefficient, and for several.
DEFAULT_NODES = {"quadrature": (15, 9), "quantiles": (60, 24), "sobol": (256, 256)}


@public
@dataclass(frozen=True, eq=False)
class RandomCoefficients:
    """Parameters that each agent draws once, and that we do not see.

    The parameter ``"price"`` is then the mean, and ``"price:sd"`` the standard deviation. Functions
    go on reading ``p["price"]``. Simulated agents draw from the continuous distribution; the
    likelihood and counterfactuals integrate over nodes.

    Attributes:
        sd: For each parameter that varies, the default of its standard deviation.
        lognormal: Those among them that are log-normal, and keep their mean's sign. The others are
            normal.
        correlated: Whether each pair has a correlation, such as ``"price,wear:corr"``. It is that
            of the normal variables behind them.
        method: Gauss-Hermite ``"quadrature"``; ``"quantiles"``, which lie closer together and suit
            agents whose records say much; scrambled ``"sobol"`` draws; or ``"auto"``, which takes
            quadrature for one or two coefficients.
        nodes: The points for each coefficient, or the number of Sobol draws. By default 15 points
            for one coefficient and 9 for more (60 and 24 quantiles), or 256 draws; ``estimate``
            then refines the rule as far as the data need, unless ``method`` is ``"quadrature"``.
        seed: The seed of the Sobol draws.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> model.replace(types=ddc.RandomCoefficients({"RC": 1.0})).names
        ('RC', 'theta11', 'RC:sd')
    """

    sd: Mapping[str, float]
    _: KW_ONLY
    lognormal: Sequence[str] = ()
    correlated: bool = False
    method: str = "auto"
    nodes: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        try:
            sd = {name: float(value) for name, value in self.sd.items()}
        except (AttributeError, TypeError, ValueError):
            sd = {}
        if not sd or not all(0 < value < math.inf for value in sd.values()):
            raise ModelError(
                "RandomCoefficients needs a positive standard deviation for each parameter that "
                'varies, as in RandomCoefficients({"price": 0.5}).'
            )
        lognormal = (self.lognormal,) if isinstance(self.lognormal, str) else tuple(self.lognormal)
        for name in lognormal:
            check_name("random coefficient", name, list(sd))
        check_name("correlated", self.correlated, (False, True))
        check_name("method", self.method, ("auto", *DEFAULT_NODES))
        check_count("nodes", 2 if self.nodes is None else self.nodes, 2)
        check_count("seed", self.seed, 0)
        vars(self).update(sd=sd, lognormal=lognormal)

    @property
    def _method(self) -> str:
        if self.method != "auto":
            return self.method
        return "quadrature" if len(self.sd) < 3 else "sobol"

    @property
    def _nodes(self) -> int:
        return int(self.nodes or DEFAULT_NODES[self._method][len(self.sd) > 1])

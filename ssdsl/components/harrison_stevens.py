"""Harrison and Stevens' (1976) monitor: a ready-made switching model."""

from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.trend import LocalLinearTrend
from ssdsl.errors import ModelError
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching, spelling
from ssdsl.symbolic.symbols import MatrixLike, Param


class HarrisonStevens(Switching):
    """A linear trend plus noise of variance `noise.var` = v, and any further components.

    Each period is "steady", a "level_shift" (level variance 100 v), a "slope_change" (slope
    variance v) or an "outlier" (noise variance 100 v), with the probabilities in `transition`.

    Parameters
    ----------
    *extra_components : Component
        Terms that are the same in every regime.
    transition : sequence
        The probabilities of the four regimes, or a matrix of them.

    Returns
    -------
    Switching
    """

    def __init__(
        self, *extra_components: Model, transition: MatrixLike | None = (0.9, 0.01, 0.01, 0.08)
    ) -> None:
        model: Model = LocalLinearTrend(name="trend") + MeasurementNoise(name="noise")
        for extra in extra_components:
            if not isinstance(extra, Model):
                raise ModelError(
                    f"HarrisonStevens takes further components, as Seasonal(4), not {extra!r}. "
                    "Give probabilities as `transition=`."
                )
            model += extra
        v, steady = Param("noise.var"), {"trend.level_var": 0, "trend.slope_var": 0}
        regimes = {
            "steady": steady,
            "level_shift": steady | {"trend.level_var": 100 * v},
            "slope_change": steady | {"trend.slope_var": v},
            "outlier": steady | {"noise.var": 100 * v},
        }
        super().__init__(model, regimes, transition)

    def __repr__(self) -> str:
        extras = [repr(term) for term in self.model._sum.terms[2:]]
        return f"HarrisonStevens({', '.join([*extras, f'transition={spelling(self.transition)}'])})"

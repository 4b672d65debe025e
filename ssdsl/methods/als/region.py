"""Where ALS may put the parameters, and its least squares as an `Objective`."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from ssdsl.errors import Infeasible
from ssdsl.lowering.system_map import SystemMap
from ssdsl.optimize.constants import INSET
from ssdsl.optimize.driver import Settings, from_points, from_starts
from ssdsl.optimize.objective import Evaluation, Objective, Optimum
from ssdsl.optimize.pieces import Cholesky
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import on_bound
from ssdsl.symbolic.constraints import Covariance

# The weighted residuals at some parameters, and on demand the derivatives of what they are from.
Residuals = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]


@attrs.frozen(eq=False, slots=False)
class Region:
    """The space of `starts`, and their scales. `lowered` judges what a transform cannot."""

    starts: Starts
    lowered: SystemMap | None = None

    @cached_property
    def is_box(self) -> bool:
        """Whether the parameters' bounds are all that confines them."""
        return self.lowered is None and not self.starts.space.constraints

    def holds(self, theta: np.ndarray) -> bool:
        space = self.starts.space
        if not ((theta >= space.lower) & (theta <= space.upper)).all():
            return False
        try:
            if self.lowered is not None:
                self.lowered.at(theta)
        except Infeasible:
            return False
        return self.starts.transform(False).admits(theta)

    def is_free(self, theta: np.ndarray) -> np.ndarray:
        return ~on_bound(self.starts.space, theta)

    def signed(self) -> "Region":
        """The region in which variances may be negative, and covariance matrices indefinite."""
        space, lower = self.starts.space, self.starts.space.lower.copy()
        lower[[i for i in space.variances if lower[i] == 0]] = -np.inf
        constraints = tuple(x for x in space.constraints if not isinstance(x, Covariance))
        wider = attrs.evolve(space, lower=lower, constraints=constraints)
        return Region(attrs.evolve(self.starts, space=wider, ridges=()))

    def minimum(
        self, residuals: Residuals, theta: np.ndarray | None, settings: Settings
    ) -> Optimum | None:
        """Of the sum of squares, from `theta` or else from several starts, if there is one."""
        objective = _LeastSquares(self, residuals)
        if theta is None:
            found = from_starts(objective, self.starts, settings)
        else:
            has_factors = self.starts.transform(False).layout.of_kind(Cholesky)
            found = from_points(
                objective, self.starts, [theta], settings, INSET / 10 if has_factors else 0
            )
        return found[0] if found else None


class _LeastSquares(Objective):
    """Minus half the sum of squares, with the information of Gauss and Newton."""

    has_information = True

    def __init__(self, region: Region, residuals: Residuals) -> None:
        self.space, self._region, self._residuals = region.starts.space, region, residuals

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        if not self._region.holds(theta):
            raise Infeasible("The parameters lie outside the region.")
        misfit, derivatives = self._residuals(theta)
        if not np.isfinite(misfit).all():
            raise Infeasible("The model has no moments here.")
        K = derivatives()
        return Evaluation(-misfit @ misfit / 2, misfit @ K, K.T @ K if informed else None)


def among_all(cov: np.ndarray, flat: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The covariance of the `free` parameters, with NaN for the others and for the `flat` ones."""
    known, whole = free.copy(), np.full((len(free), len(free)), np.nan)
    known[free] = ~flat
    whole[known[:, None] & known] = cov[~(flat[:, None] | flat)]
    return whole

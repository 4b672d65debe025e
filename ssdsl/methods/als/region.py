"""The region where ALS may put the parameters, least squares within it, and the rounds in which
the weights follow the estimate."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property

import attrs
import numpy as np

from ssdsl.compiled import Array, Matrix, Vector, kernel, routine
from ssdsl.errors import Infeasible
from ssdsl.lowering.system_map import SystemMap
from ssdsl.methods.als.sampling import dot
from ssdsl.optimize.boundary import inequalities_at
from ssdsl.optimize.constants import INSET
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.newton import GOING, Optimiser, iterate, new_optimiser
from ssdsl.optimize.objective import Evaluation, Given, Objective, Optimum
from ssdsl.optimize.pieces import Cholesky
from ssdsl.optimize.search import from_points, from_starts, maximize
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.constraints import CovarianceMatrix
from ssdsl.workspace import Workspace

MOST_ROUNDS = 40
# In standard errors, between the moments of an estimate and those that gave its weights.
SETTLED, NEARLY_SETTLED = 1e-4, 0.05
_LEAST_RATIO, _MOST_RATIO = -3.0, 0.5  # of a move to the one before, as the next share sees it
_MOST_STEPS = 100  # one reaches the minimum, and each further one comes ten times nearer a bound
_CHOLESKY_INSET = INSET / 10  # keeps a start off a singular factor, where the gradient vanishes
_OPTIMISERS = Workspace[Optimiser](8)

# The weighted residuals at some parameters, and a function that gives minus their derivatives.
Residuals = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]


@attrs.frozen(eq=False, slots=False)
class Region:
    """The parameter space of `starts`; with `system_map`, only where that system is valid too."""

    starts: Starts
    system_map: SystemMap | None = None

    @cached_property
    def is_box(self) -> bool:
        """Whether the parameters' bounds are all that confines them."""
        return self.system_map is None and not self.starts.space.constraints

    def holds(self, theta: np.ndarray) -> bool:
        space = self.starts.space
        if not ((theta >= space.lower) & (theta <= space.upper)).all():
            return False
        try:
            if self.system_map is not None:
                self.system_map.at(theta)
        except Infeasible:
            return False
        return self.starts.transform(False).admits(theta)

    @contextlib.contextmanager
    def optimiser(self) -> Iterator[Optimiser]:
        """Lends an optimiser that has the parameters' bounds."""
        space, size = self.starts.space, len(self.starts.theta)
        with _OPTIMISERS.borrowed(lambda: new_optimiser(size), size) as optimiser:
            optimiser.lower[:], optimiser.upper[:] = space.lower, space.upper
            yield optimiser

    def with_negative_variances(self) -> "Region":
        """The region in which variances may be negative, and covariance matrices indefinite."""
        space, lower = self.starts.space, self.starts.space.lower.copy()
        lower[[i for i in space.variances if lower[i] == 0]] = -np.inf
        constraints = tuple(x for x in space.constraints if not isinstance(x, CovarianceMatrix))
        wider = attrs.evolve(space, lower=lower, constraints=constraints)
        return Region(attrs.evolve(self.starts, space=wider, ridges=()))

    def minimum(
        self, residuals: Residuals, theta: np.ndarray | None, settings: Settings
    ) -> Optimum | None:
        """The least sum of squares, searched from `theta` or else from several starts, if any."""
        objective = LeastSquares(self, residuals)
        if theta is None:
            minima = from_starts(objective, self.starts, settings)
        else:
            inset = _CHOLESKY_INSET if self.starts.transform(False).layout.of_kind(Cholesky) else 0
            minima = from_points(objective, self.starts, [theta], settings, inset)
        best = minima[0] if minima else None
        if best and not best.converged and inequalities_at(self.starts.space, best.theta):
            return maximize(objective, dict(enumerate(best.theta)), settings)  # along them
        return best


class LeastSquares(Objective):
    """Minus half the sum of squares, with the information of Gauss and Newton."""

    has_information = True

    def __init__(self, region: Region, residuals: Residuals) -> None:
        self.space, self._region, self._residuals = region.starts.space, region, residuals

    def starts(self, given: Given) -> Starts:
        starts = self._region.starts
        theta = [given.get(at, value) for at, value in enumerate(starts.theta)]
        return attrs.evolve(starts, theta=np.array(theta))

    def value(self, theta: np.ndarray) -> float:
        misfit = self._misfit(theta)[0]
        return -misfit @ misfit / 2

    def _misfit(self, theta: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        if not self._region.holds(theta):
            raise Infeasible("The parameters lie outside the region.")
        misfit, derivatives = self._residuals(theta)
        if not np.isfinite(misfit).all():
            raise Infeasible("The model has no moments here.")
        return misfit, derivatives

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        misfit, derivatives = self._misfit(theta)
        K = derivatives()
        return Evaluation(-misfit @ misfit / 2, misfit @ K, K.T @ K if informed else None)


@routine
def _evaluate(opt: Optimiser, columns: Array) -> None:
    """Sets |y − X θ|² / 2 and its gradient at the optimiser's trial point."""
    size = len(opt.x)
    opt.trial_value = 0.0
    for i in range(size):
        opt.trial_gradient[i] = 0.0
    for row in range(columns.shape[1]):
        misfit = columns[size, row]
        for i in range(size):
            misfit -= columns[i, row] * opt.trial[i]
        opt.trial_value += misfit * misfit / 2
        for i in range(size):
            opt.trial_gradient[i] -= columns[i, row] * misfit


@kernel
def bounded_least_squares(opt: Optimiser, columns: Matrix, theta: Vector) -> float:
    """Moves θ to the minimum of |y − X θ|² within the optimiser's bounds, and gives that minimum.
    `columns` has those of X, and then y, as its rows."""
    for i in range(len(theta)):
        opt.trial[i] = theta[i]
        for j in range(i + 1):
            opt.information[i, j] = opt.information[j, i] = dot(columns[i], columns[j])
    opt.iterations, opt.informed, opt.radius = 0, True, np.inf
    for _ in range(_MOST_STEPS):
        _evaluate(opt, columns)
        if iterate(opt) != GOING:
            break
    if not opt.iterations:
        return np.inf
    for i in range(len(theta)):
        theta[i] = opt.x[i]
    return 2 * opt.value


@kernel
def next_share(move: Vector, before: Vector, share: float) -> tuple[float, float]:
    """The length of a weighted move, and the share of it to take, given the last share.

    Weights that follow at once can swing the estimate between two values for ever. So the moments
    that give them move by a share, which shrinks whenever the estimate turns back.
    """
    earlier = dot(before, before)
    ratio = min(max(dot(move, before) / earlier, _LEAST_RATIO), _MOST_RATIO) if earlier else 0.0
    return np.sqrt(dot(move, move)), min(share / (1 - ratio), 1.0)

"""Minimises with the curvature that least squares supplies, within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.estimation import newton
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.covariance import curved_inverse
from ssdsl.lowering.lowered import Infeasible, Lowered
from ssdsl.symbolic.constraints import Covariance
from ssdsl.symbolic.space import Space

_NEAR = 0.5  # a fall in the objective below which secant updates take the curvature's place
_CLOSE_ENOUGH = 1e-4  # a promised fall that rounding may hide from a line search


class Local(NamedTuple):
    """An objective at a point. Its derivatives by the parameters are computed on demand."""

    value: float
    slope: Callable[[], np.ndarray]
    curvature: Callable[[], np.ndarray]


Objective = Callable[[np.ndarray], Local | None]


@attrs.frozen(eq=False)
class Region:
    """Where the parameters may lie. `lowered` judges what the chart's box cannot."""

    chart: Chart
    lowered: Lowered | None = None

    def holds(self, theta: np.ndarray) -> bool:
        space = self.chart.space
        if not ((theta >= space.lower) & (theta <= space.upper)).all():
            return False
        try:
            if self.lowered is not None:
                self.lowered.at(theta)
        except Infeasible:
            return False
        return self.chart.admits(theta)

    def minimum(
        self, objective: Objective, theta: np.ndarray, tol: float = 1e-11, steps: int = 400
    ) -> tuple[np.ndarray, float, bool]:
        """From `theta`: the parameters, their value (inf if there is none), and convergence."""
        chart = self.chart
        search = newton.new_search(chart.lower, chart.upper, chart.soft)
        numbers, n = search.numbers, len(theta)
        search.trial[:] = chart.coordinates(theta, inset=1e-4 if chart.matrices else 0.0)
        numbers[newton.RADIUS] = 1.0
        for _ in range(steps):
            trial = self._params(search.trial)
            local = objective(trial) if self.holds(trial) else None
            value, slope, curvature = (
                local.value if local else np.inf,
                np.zeros(n),
                np.zeros((0, 0)),
            )
            fall = numbers[newton.VALUE] - value if numbers[newton.ITERATIONS] else np.inf
            if local and np.isfinite(value) and fall >= 0:
                turn = chart.jacobian(search.trial)
                slope = local.slope() @ turn
                curvature = turn.T @ local.curvature() @ turn if fall > _NEAR else curvature
            status = newton.advise(search, float(value), slope, curvature, tol)
            if status == newton.INFEASIBLE:
                return theta, np.inf, False
            if status != newton.GOING:
                break
        value = numbers[newton.VALUE]
        return self._params(search.x), value, numbers[newton.PROMISE] < _CLOSE_ENOUGH

    def _params(self, x: np.ndarray) -> np.ndarray:
        space = self.chart.space
        x = np.where(np.abs(x - self.chart.lower) < 1e-15, self.chart.lower, x)  # against rounding
        return np.clip(self.chart.params(x), space.lower, space.upper)


def signed(space: Space) -> Space:
    """The space in which variances may be negative, and covariance matrices indefinite."""
    lower = space.lower.copy()
    lower[[i for i in space.variances if lower[i] == 0]] = -np.inf
    constraints = tuple(h for h in space.constraints if not isinstance(h, Covariance))
    return attrs.evolve(space, lower=lower, constraints=constraints)


def least_squares(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The solution whatever the columns' units; the shortest one if they are dependent."""
    sizes = np.linalg.norm(X, axis=0)
    sizes[sizes == 0] = 1
    return (np.linalg.lstsq(X / sizes, y, rcond=1e-11)[0].T / sizes).T


def covariance_of(
    information: np.ndarray, free: np.ndarray, meat: np.ndarray | None = None
) -> np.ndarray:
    """The inverse information, or a sandwich; NaN unless a parameter is `free` and identified."""
    inner, cov = np.ix_(free, free), np.full(information.shape, np.nan)
    inverse, flat = curved_inverse(information[inner])
    found = inverse if meat is None else inverse @ meat[inner] @ inverse
    found[flat], found[:, flat] = np.nan, np.nan
    cov[inner] = found
    return cov

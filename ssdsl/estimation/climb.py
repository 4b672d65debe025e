"""Maximises any likelihood that Python evaluates, from one start."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.backends.system import LOG_2PI
from ssdsl.estimation import newton
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Evaluation
from ssdsl.lowering.lowered import Infeasible
from ssdsl.optimize.progress import Progress

_NO_INFORMATION = np.zeros((0, 0))
_CLOSE_ENOUGH = 1e-4  # a promised gain that rounding may hide from a line search


class Summit(NamedTuple):
    """Where a climb ended."""

    theta: np.ndarray
    loglike: float
    converged: bool
    history: list[float]
    scale: float | None = None  # that was concentrated out, if it is known


@attrs.frozen(eq=False)
class Climber:
    """`evaluate(theta, keep)` may raise `Infeasible`. `powers` concentrate the scale out."""

    evaluate: Callable[[np.ndarray, bool], Evaluation]
    chart: Chart
    powers: np.ndarray | None
    max_iter: int
    tol: float
    progress: Progress

    def climb(
        self, x: np.ndarray, curvature: np.ndarray | None = None, to_beat: float = -np.inf
    ) -> Summit | None:
        """From the point x of the chart; None if that is infeasible.

        A climb ends early once it is plain that it will not beat `to_beat`.
        """
        search = newton.new_search(self.chart.lower, self.chart.upper, self.chart.soft)
        numbers, history = search.numbers, list[float]()
        search.trial[:] = x
        numbers[newton.RADIUS] = 0.5 if curvature is None else np.inf
        retried, scale = False, None
        for _ in range(4 * self.max_iter + 50):
            value, slope, count, scale_there = self._objective(search.trial)
            if not numbers[newton.ITERATIONS]:
                fresh = curvature is None or retried
                search.B[:] = (
                    np.eye(len(x)) * max(count, 1) / max(8, len(x) / 4) if fresh else curvature
                )
            if self.powers is not None and curvature is None and value < np.inf:
                scaled = search.trial * (self.powers != 0)
                search.ridge[:] = scaled * np.sqrt(100 * count) / max(scaled @ scaled, 1e-300)
            status = newton.advise(search, value, slope, _NO_INFORMATION, self.tol)
            if status == newton.INFEASIBLE:
                return None
            scale = scale_there if numbers[newton.VALUE] == value else scale
            if not history or -numbers[newton.VALUE] > history[-1]:
                history.append(-float(numbers[newton.VALUE]))
                self.progress.tick(history[-1])
            promise = numbers[newton.PROMISE]
            converged = status != newton.GOING and promise < max(_CLOSE_ENOUGH, self.tol)
            if status == newton.STALLED and not converged and not retried:
                search.trial[:], numbers[newton.ITERATIONS], retried = search.x, 0, True
            elif (
                status != newton.GOING
                or len(history) > self.max_iter
                or (promise < 1e-5 and history[-1] < to_beat + 1e-4)
            ):
                break
        return Summit(self.chart.params(search.x), history[-1], converged, history, scale)

    def _objective(self, x: np.ndarray) -> tuple[float, np.ndarray, int, float]:
        space = self.chart.space
        theta = np.clip(self.chart.params(x), space.lower, space.upper)  # against rounding
        loglike, scale, found = self._at(theta, True)
        if found is None:
            return np.inf, np.zeros(len(x)), 0, scale
        with np.errstate(all="ignore"):
            slope = -found.gradient(1 / scale) @ self.chart.jacobian(x)
        return -loglike, slope, found.count, scale

    def _at(self, theta: np.ndarray, keep: bool) -> tuple[float, float, Evaluation | None]:
        """The log-likelihood at the best scale, and that scale."""
        try:
            found = self.evaluate(theta, keep) if self.chart.admits(theta) else None
        except Infeasible:
            found = None
        if found is None or (self.powers is not None and not (found.quad > 0 and found.count > 0)):
            return -np.inf, 1.0, None
        if self.powers is None:
            return found.loglike, 1.0, found
        scale = found.quad / found.count
        return -(found.count * (LOG_2PI + 1 + np.log(scale)) + found.logdet) / 2, scale, found

    def finish(self, summit: Summit) -> Summit:
        """Puts variances that belong on their bound exactly there, and the scale back in."""
        theta, space, unit = summit.theta, self.chart.space, self.chart.unit
        theta = np.clip(theta, space.lower, space.upper)
        loglike, scale = summit.loglike, summit.scale
        if scale is None:
            loglike, scale, _ = self._at(theta, False)
        shares = {i: (theta[i] - space.lower[i]) / unit[i] for i in self.chart.roots}
        small = 1e-4 * max([*shares.values(), 1 / scale])
        for i in sorted((i for i in shares if 0 < shares[i] < small), key=shares.__getitem__):
            trial = theta.copy()
            trial[i] = space.lower[i]
            if (found := self._at(trial, False))[0] >= loglike - 1e-9 - 1e-14 * abs(loglike):
                theta, loglike, scale = trial, found[0], found[1]
        theta = theta if self.powers is None else theta * scale**self.powers
        return Summit(theta, float(loglike), summit.converged, [*summit.history[:-1], loglike])

    def diverges(self, summit: Summit) -> bool:
        """Whether the likelihood only goes on rising as the smallest variances shrink."""
        at = sorted(self.chart.space.variances)
        shares, shrunk = summit.theta[at] / self.chart.unit[at], summit.theta.copy()
        small = shares < 1e-6 * shares.max(initial=1 if self.powers is None else 0)
        shrunk[at] *= np.where(small, 0.1, 1)
        unchanged = abs(self._at(shrunk, False)[0] - summit.loglike) < 0.1
        return not (unchanged and (summit.converged or len(summit.history) > self.max_iter))

"""Importance sampling from the approximating model (Durbin and Koopman, 1997).

The likelihood is Laplace's times the mean of the weights p(y | θ) / g(ỹ | θ), each relative to its
value at the mode. Draws come in antithetic pairs, θ̂ ± d. Their seed is fixed, so the likelihood
is a smooth function of the parameters, and they are drawn again rather than kept.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy

from ssdsl.backends import ALL, Horizon, StatePosterior, backend_named
from ssdsl.backends.simulation import smoothed_draws
from ssdsl.backends.system import Normal, NumericSystem, entry_values
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.laplace.approximation import Approximation, copy_of
from ssdsl.likelihoods.laplace.densities import SeriesDensity
from ssdsl.likelihoods.laplace.mode import LOG, SLOPE

_SEED = 1997
_BATCH = 1 << 21  # values that are drawn at a time


class Weighted(StatePosterior):
    """The approximating model's posterior, whose smoothed moments the weights correct."""

    def __init__(self, approximation: Approximation, backend: str, draws: int) -> None:
        super().__init__(copy_of(approximation.system), backend_named(backend), False)
        self._pairs = (draws + 1) // 2
        parts = [self._log_weights(approximation, *place) for place in approximation.places()]
        logs = np.hstack([sum(part(batch) for part in parts) for batch in self._deviations()])
        if not np.isfinite(largest := logs.max()):
            raise Infeasible("No draw of the signal gives the data a density.")
        weights = np.exp(logs - largest)
        self.log_mean_weight = float(largest + np.log(weights.mean()))
        self.weights = weights / weights.sum()  # (2, pairs)

    @property
    def effective_draws(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def can_continue(self) -> bool:
        return False

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.smoothed.states.columns[..., -1].reshape(-1, 1)

    def _deviations(self) -> Iterator[np.ndarray]:
        """The draws of the extended states less their mode, as (periods · states, batch)."""
        rng, size = np.random.default_rng(_SEED), _BATCH // (len(self._centre) + 1) + 1
        for first in range(0, self._pairs, size):
            count = min(size, self._pairs - first)
            paths = smoothed_draws(self.system, self.smoothed, count, rng, continuous=True)
            yield paths.reshape(-1, count) - self._centre

    def _log_weights(
        self, approximation: Approximation, density: SeriesDensity, at: slice
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The function from a batch of deviations to one series' part in the log weights."""
        task, rows, Z = approximation.mode, density.seen, self.system.Z
        loadings = Z[Z["row"] == density.series]
        loadings["row"] = 0
        to_signal, theta = _as_matrix(self.system, loadings, 1, rows), approximation.evaluator.theta

        def part(deviations: np.ndarray) -> np.ndarray:
            moves = np.multiply.outer([1, -1], (to_signal @ deviations).T)
            true = density.varying(theta, density.y[rows], task.signal[at] + moves, rows)
            normal = (task.expansion[at, SLOPE] - task.weight[at] * moves / 2) * moves
            return (true - task.expansion[at, LOG] - normal).sum(axis=-1)

        return part

    def linear(self, M: np.ndarray, size: int, rows: np.ndarray, horizon: Horizon) -> Normal:
        """The weighted moments. The unweighted variance is known exactly, so its sampling error is
        divided out."""
        at_mode = super().linear(M, size, rows, horizon)
        if horizon is not ALL:
            return at_mode
        matrix, (ahead, behind), first = _as_matrix(self.system, M, size, rows), self.weights, 0
        shift, square, plain = np.zeros((3, matrix.shape[0]))
        for batch in self._deviations():
            moves, at = matrix @ batch, slice(first, first := first + batch.shape[1])
            shift += moves @ (ahead - behind)[at]
            square += moves**2 @ (ahead + behind)[at]
            plain += (moves**2).sum(axis=1) / self._pairs
        is_random = (plain > 0) & np.isfinite(at_mode.var.ravel())
        ratio = np.divide(np.maximum(square - shift**2, 0), plain, 1 + 0 * plain, where=is_random)
        return Normal(at_mode.mean + shift.reshape(-1, size), at_mode.var * ratio.reshape(-1, size))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Paths of the states, resampled from the weighted draws."""
        chosen = rng.choice(self.weights.size, count, p=self.weights.ravel())
        side, pair = np.divmod(chosen, self._pairs)
        paths, first = np.repeat(self._centre, count, axis=1), 0
        for batch in self._deviations():
            here = (first <= pair) & (pair < first + batch.shape[1])
            paths[:, here] += batch[:, pair[here] - first] * (1 - 2 * side[here])
            first += batch.shape[1]
        return paths.reshape(len(self.system.time), -1, count)


def _as_matrix(
    system: NumericSystem, M: np.ndarray, size: int, rows: np.ndarray
) -> "scipy.sparse.csr_array":
    """The sparse matrix that takes the extended states of all periods to M x in these rows."""
    M, width = M[M["col"] < system.n_extended], system.n_extended
    down = np.arange(len(rows))[:, None] * size + M["row"]
    across = system.period_of(rows)[:, None] * width + M["col"]
    entries = entry_values(system, M, rows).ravel(), (down.ravel(), across.ravel())
    return scipy.sparse.csr_array(entries, (len(rows) * size, len(system.time) * width))

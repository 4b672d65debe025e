"""Minimises (c − E c)′ Ω⁻¹ (c − E c) over the parameters, for sample moments c."""

import threading
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.methods.als.implied import Implied
from ssdsl.methods.als.region import Region
from ssdsl.methods.als.sampling import LONGEST_MEMORY, Sampling
from ssdsl.methods.als.weights import Weights, bounded_least_squares
from ssdsl.optimize import driver
from ssdsl.optimize.newton import Optimiser, new_optimiser
from ssdsl.optimize.progress import Progress

SETTLED = 1e-4  # standard errors between the estimate and the one that gave its weights
_memory = threading.local()  # each thread's last optimiser, which spares a batch its allocations


class MatchingSettings(NamedTuple):
    """The options of ALS from autocovariances."""

    lags: int | None
    weights: str
    window: int | None
    nonnegative: bool


class Match(NamedTuple):
    theta: np.ndarray
    distance: float  # the weighted sum of squares; inf if there is no estimate
    converged: bool


@attrs.frozen(eq=False, slots=False)
class Matcher:
    """Sample `products` against a model's moments, both divided by the series' `scales`."""

    implied: Implied
    sampling: Sampling
    products: np.ndarray
    scales: np.ndarray  # (series, series)
    region: Region
    window: int | None
    progress: Progress

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        if self.implied.is_linear:
            return self.regression[:, -1] - self.regression[:, :-1] @ theta
        return self._residuals(theta)

    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        gamma = self.implied.at(theta, self.sampling.lags) / self.scales
        return self.products[self.sampling.cells] - self.sampling.expected(gamma)

    def derivatives(self, theta: np.ndarray) -> np.ndarray:
        """K: the derivatives of the expected moments."""
        return self.regression[:, :-1] if self.implied.is_linear else self._derivatives(theta)

    def _derivatives(self, theta: np.ndarray) -> np.ndarray:
        derivatives = self.implied.derivatives(theta, self.sampling.lags)
        return self.sampling.expected(derivatives / self.scales[..., None])

    def memory(self, theta: np.ndarray) -> int:
        """The last lag that enters Ω."""
        memory = self.implied.memory(theta) if self.window is None else int(self.window)
        return min(memory, LONGEST_MEMORY, self.sampling.n)

    def sequence(self, theta: np.ndarray) -> np.ndarray:
        """The model's autocovariances up to there."""
        return self.implied.at(theta, self.memory(theta)) / self.scales

    def weights(self, gamma: np.ndarray) -> Weights:
        return Weights(self.sampling.covariance(gamma))

    @cached_property
    def regression(self) -> np.ndarray:
        """The columns of K and then what they are to explain, for a linear model."""
        zero = np.zeros(len(self.implied.involved))
        return np.concatenate([self._derivatives(zero), self._residuals(zero)[:, None]], axis=1)

    @cached_property
    def optimiser(self) -> Optimiser:
        space = self.region.starts.space
        optimiser = getattr(_memory, "optimiser", None)
        if optimiser is None or len(optimiser.x) != len(space.params):
            optimiser = _memory.optimiser = new_optimiser(len(space.params))
        optimiser.lower[:], optimiser.upper[:] = space.lower, space.upper
        return optimiser

    def solved(
        self, W: Weights, theta: np.ndarray, widely: bool = False, steps: int = 400
    ) -> Match:
        """The estimate with weights W′W: explicit if it can be, else by steps from `theta`, or
        `widely` from several starts."""
        if self.implied.is_linear:
            explicit = theta.copy()
            distance = bounded_least_squares(self.optimiser, (W @ self.regression).T, explicit)
            if self.region.is_box or self.region.holds(explicit):
                return Match(explicit, distance, True)
        found = self.region.minimum(
            lambda x: (W @ self.residuals(x), lambda: W @ self.derivatives(x)),
            None if widely and not self.implied.is_linear else theta,
            driver.Settings(steps, SETTLED**2 / 10),
        )
        if found is None:
            return Match(theta, np.inf, False)
        estimate = np.where(self.implied.involved, found.theta, theta)
        return Match(estimate, -2 * found.history[-1], found.converged)

"""Minimises (c − E c)′ Ω⁻¹ (c − E c) over the parameters, for sample moments c."""

from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.linalg import least_squares
from ssdsl.methods.als.implied import Implied, padded
from ssdsl.methods.als.region import Region
from ssdsl.methods.als.sampling import LONGEST_MEMORY, Sampling, whitener
from ssdsl.optimize import driver
from ssdsl.optimize.progress import Progress

_ROUNDS, _STEPS = 40, 25  # of new weights, and in each round
_SETTLED = 1e-4  # standard errors between the estimate and the one that gave its weights
_NEARLY_SETTLED = 0.05


class Settings(NamedTuple):
    """The options of ALS from autocovariances."""

    lags: int | None
    weights: str
    window: int | None
    nonnegative: bool


class Match(NamedTuple):
    theta: np.ndarray
    distance: float  # the weighted sum of squares; inf if there is no estimate
    converged: bool


@attrs.frozen(eq=False)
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
        gamma = self.implied.at(theta, self.sampling.lags) / self.scales
        return self.products[self.sampling.cells] - self.sampling.expected(gamma)

    def derivatives(self, theta: np.ndarray) -> np.ndarray:
        """K: the derivatives of the expected moments."""
        derivatives = self.implied.derivatives(theta, self.sampling.lags)
        return self.sampling.expected(derivatives / self.scales[..., None])

    def sequence(self, theta: np.ndarray) -> np.ndarray:
        """The model's autocovariances, as far as they enter Ω."""
        memory = self.implied.memory(theta) if self.window is None else self.window
        return self.implied.at(theta, min(memory, LONGEST_MEMORY, self.sampling.n)) / self.scales

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        return whitener(self.sampling.covariance(gamma))

    def solved(
        self, W: np.ndarray, theta: np.ndarray, widely: bool = False, steps: int = 400
    ) -> Match:
        """The estimate with weights W′W: explicit if it can be, else by steps from `theta`, or
        `widely` from several starts."""
        if self.implied.is_linear:
            explicit = theta + least_squares(W @ self.derivatives(theta), W @ self.residuals(theta))
            if self.region.holds(explicit):
                return Match(explicit, float(np.sum((W @ self.residuals(explicit)) ** 2)), True)
        found = self.region.minimum(
            lambda x: (W @ self.residuals(x), lambda: W @ self.derivatives(x)),
            None if widely and not self.implied.is_linear else theta,
            driver.Settings(steps, _SETTLED**2 / 10),
        )
        if found is None:
            return Match(theta, np.inf, False)
        estimate = np.where(self.implied.involved, found.theta, theta)
        return Match(estimate, -2 * found.history[-1], found.converged)

    def iterated(self, theta: np.ndarray) -> Match:
        """The estimate that its own weights reproduce.

        Weights that follow the estimate at once can swing it between two values for ever, so they
        follow by a share that shrinks whenever the estimate turns back.
        """
        gamma, share, previous = self.sequence(theta), 1.0, None
        for _ in range(_ROUNDS):
            W = self.weights(gamma)
            match = self.solved(W, theta, steps=_STEPS)
            if not np.isfinite(match.distance):
                return match
            self.progress.tick()
            theta, target = match.theta, self.sequence(match.theta)
            length = max(len(gamma), len(target), self.sampling.lags + 1)
            change = padded(target, length) - padded(gamma, length)
            moved = self.sampling.expected(change)
            if (size := np.linalg.norm(W @ moved)) < _SETTLED:
                break
            if previous is not None:
                along = (W @ moved) @ (W @ previous) / np.sum((W @ previous) ** 2)
                share = min(share / (1 - min(max(along, -3), 0.5)), 1.0)
            kept = len(target) if share == 1 else max(len(gamma), len(target))
            gamma, previous = (padded(gamma, length) + share * change)[:kept], moved
        return match._replace(converged=bool(match.converged and size < _NEARLY_SETTLED))

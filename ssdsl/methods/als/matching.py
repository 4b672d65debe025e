"""Minimises (c − E c)′ Ω⁻¹ (c − E c) over the parameters, for sample moments c."""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from ssdsl.methods.als.descent import Local, Region, least_squares
from ssdsl.methods.als.implied import Implied, padded
from ssdsl.methods.als.sampling import LONGEST_MEMORY, Sampling, toeplitz, whitener
from ssdsl.optimize.progress import Progress


class Effort(NamedTuple):
    """How hard to search."""

    rounds: int  # of new weights
    steps: int  # in each round
    settled: float  # standard errors between the estimate and the one that gave its weights


ROUGH, FULL, SINGLE = Effort(4, 10, 0.3), Effort(40, 25, 1e-4), Effort(1, 400, 1e-4)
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

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """K: the derivatives of the expected moments."""
        slopes = self.implied.slopes(theta, self.sampling.lags)
        return self.sampling.expected(slopes / self.scales[..., None])

    def sequence(self, theta: np.ndarray) -> np.ndarray:
        """The model's autocovariances, as far as they enter Ω."""
        memory = self.implied.memory(theta) if self.window is None else self.window
        return self.implied.at(theta, min(memory, LONGEST_MEMORY, self.sampling.n)) / self.scales

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        return whitener(self.sampling.covariance(gamma))

    def solved(self, W: np.ndarray, theta: np.ndarray, effort: Effort = SINGLE) -> Match:
        """The estimate with weights W′W: explicit if it can be, else by steps from `theta`."""
        if self.implied.is_linear:
            explicit = theta + least_squares(W @ self.slopes(theta), W @ self.residuals(theta))
            if self.region.holds(explicit):
                return Match(explicit, float(np.sum((W @ self.residuals(explicit)) ** 2)), True)

        def objective(x: np.ndarray) -> Local:
            misfit, K = W @ self.residuals(x), functools.cache(lambda: W @ self.slopes(x))
            return Local(misfit @ misfit / 2, lambda: -misfit @ K(), lambda: K().T @ K())

        tol = effort.settled**2 / 10
        with np.errstate(all="ignore"):
            theta, value, converged = self.region.minimum(objective, theta, tol, effort.steps)
        return Match(theta, 2 * value, converged)

    def iterated(self, theta: np.ndarray, effort: Effort = FULL) -> Match:
        """The estimate that its own weights reproduce.

        Weights that follow the estimate at once can swing it between two values for ever, so they
        follow by a share that shrinks whenever the estimate turns back.
        """
        gamma, share, previous = self.sequence(theta), 1.0, None
        for _ in range(effort.rounds):
            W = self.weights(gamma)
            match = self.solved(W, theta, effort)
            if not np.isfinite(match.distance):
                return match
            self.progress.tick()
            theta, target = match.theta, self.sequence(match.theta)
            length = max(len(gamma), len(target), self.sampling.lags + 1)
            change = padded(target, length) - padded(gamma, length)
            moved = self.sampling.expected(change)
            if (size := np.linalg.norm(W @ moved)) < effort.settled:
                break
            if previous is not None:
                along = (W @ moved) @ (W @ previous) / np.sum((W @ previous) ** 2)
                share = min(share / (1 - min(max(along, -3), 0.5)), 1.0)
            kept = len(target) if share == 1 else max(len(gamma), len(target))
            gamma, previous = (padded(gamma, length) + share * change)[:kept], moved
        return match._replace(converged=bool(match.converged and size < _NEARLY_SETTLED))

    def surprise(self, theta: np.ndarray) -> float:
        """Minus the log density of a value given the `lags` before it, averaged over the sample.

        It needs only the moments. Unlike the distance, it compares estimates that have different
        weights, since it charges for a large variance too.
        """
        sampling, p = self.sampling, self.sampling.n_series
        gamma = self.implied.at(theta, sampling.lags) / self.scales * sampling.shrinkage
        model = toeplitz(gamma)
        if not np.isfinite(model).all():
            return np.inf
        errors = whitener(model)[-p:]
        squares = np.sum(errors @ toeplitz(self.products) * errors)
        return float(sampling.n * (squares / 2 - np.log(errors[:, -p:].diagonal()).sum()))

"""The M-steps that have a closed form.

By Fisher's identity the score g is also the gradient of the expected complete-data
log-likelihood, so its maximum in each group, given the other groups, lies at

    v + 2 v² g / n        for a variance that scales n independent disturbances,
    Σ + 2 Σ G Σ / n       for a free covariance matrix with the score G,
    β + I⁻¹ g             for linear coefficients with the complete-data information I.
"""

import numpy as np

from ssdsl.backends.system import StateMoments, at_estimates
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.plan import DataShape
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.methods.em.groups import MEAN_OF, groups_of
from ssdsl.methods.em.information import CompleteDataRegression, inverse, occasions_in
from ssdsl.symbolic.functions import Function


class ClosedForms:
    """The M-steps of one likelihood."""

    def __init__(self, likelihood: Gaussian) -> None:
        structure, layout = likelihood.structure, shape_of(likelihood.data)
        self._likelihood, self._occasions = likelihood, occasions_in(likelihood.lowered)
        self.groups = groups_of(structure, layout)
        self._regressions = _regressions(structure, layout)
        self._counts = self._count_shocks(_loadings(structure, layout))

    def _count_shocks(self, loadings: Function) -> np.ndarray:
        """For each variance, the number of disturbances that it scales in these data."""
        groups, lowered = self.groups, self._likelihood.lowered
        counts = np.zeros(len(groups.generic))
        acts = np.ones(len(groups.shocks), bool)
        if lowered.columns:  # an input may switch a disturbance off in some rows
            acts = loadings(groups.generic, lowered.columns) != 0
        for shocks, by_row in zip(groups.shocks, acts, strict=True):
            rows, _, drawn = self._occasions[shocks.equation]
            active = np.broadcast_to(by_row, lowered.n_rows)[rows] & drawn[:, shocks.row]
            counts[shocks.param] += shocks.number * active.sum()
        return np.maximum(counts, 1)

    def move(self, theta: np.ndarray, score: np.ndarray) -> np.ndarray:
        """From `theta` to where the M-steps lead."""
        groups, move = self.groups, np.zeros(len(theta))
        at = groups.variances
        move[at] = 2 * theta[at] * (theta[at] * score[at]) / self._counts[at]
        for at in groups.blocks:
            move[at] = _covariance_move(theta[at], score[at], self._counts[at].max())
        if at := groups.coefficients:
            space = groups.space
            free = np.where(score > 0, theta < space.upper, theta > space.lower)[at]
            move[at] = inverse(self._information(theta) * np.outer(free, free)) @ score[at]
        return move

    def _information(self, theta: np.ndarray) -> np.ndarray:
        states, inputs = self._smoothed(theta), self._likelihood.lowered.columns
        shares = [
            each.information(theta, inputs, self._occasions[each.name], states)
            for each in self._regressions
        ]
        return np.sum(shares, axis=0)

    def _smoothed(self, theta: np.ndarray) -> StateMoments:
        likelihood = self._likelihood
        system = likelihood.lowered.at(theta)
        if likelihood.kind == "profile":
            system = at_estimates(system, likelihood.solved(system).solution)
        return likelihood.solved(system, True).smoothed.states


def _covariance_move(triangle: np.ndarray, score: np.ndarray, count: float) -> np.ndarray:
    size = int((2 * len(triangle)) ** 0.5)
    rows, columns = np.tril_indices(size)
    cov, half = np.zeros((2, size, size))
    cov[rows, columns] = cov[columns, rows] = triangle
    half[rows, columns] = score  # with its transpose, 2G: a covariance stands in two places
    return (cov @ (half + half.T) @ cov)[rows, columns] / count


@remembered
def _regressions(structure: Structure, layout: DataShape) -> list[CompleteDataRegression]:
    groups = groups_of(structure, layout)
    return [found for name in MEAN_OF.values() if (found := CompleteDataRegression(groups, name))]


@remembered
def _loadings(structure: Structure, layout: DataShape) -> Function:
    groups = groups_of(structure, layout)
    loadings = [shocks.loading for shocks in groups.shocks]
    return Function(loadings, structure.space.params, groups.program.inputs)

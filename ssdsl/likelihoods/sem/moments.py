"""The moments that an SEM implies for all its variables, in numbers."""

from typing import NamedTuple

import numpy as np

from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.numeric import COVARIANCE, EFFECT, PATH, VARIANCE


class ImpliedRegression(NamedTuple):
    """Variables that are `slopes` @ x, plus errors with the covariance `cov`."""

    slopes: np.ndarray
    cov: np.ndarray

    def joint(self, x_mean: np.ndarray, x_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the variables followed by x."""
        slopes = np.vstack([self.slopes, np.eye(len(x_mean))])
        cov = slopes @ x_cov @ slopes.T
        cov[: len(self.cov), : len(self.cov)] += self.cov
        return slopes @ x_mean, cov


def implied(group: GroupLikelihood, theta: np.ndarray) -> tuple[ImpliedRegression, np.ndarray]:
    """The moments of (η, y) given x, and Ω. What depends on an `Input` is NaN."""
    numeric, n = group.numeric, group.numeric.n_equations
    values = numeric.function(theta, [np.array(np.nan)] * len(group.form.inputs))
    kinds, rows, columns, places = numeric.entries.T
    dense = np.zeros((EFFECT + 1, n, max(n, q := group.x.shape[1])))
    dense[kinds, rows, columns] = values[places]
    paths, errors = dense[PATH, :, :n], (dense[VARIANCE] + dense[COVARIANCE])[:, :n]
    total = np.linalg.inv(np.eye(n) - paths) if np.isfinite(paths).all() else paths * np.nan
    slopes = total @ dense[EFFECT, :, :q]
    return ImpliedRegression(slopes, total @ errors @ total.T), errors


def exogenous_moments(group: GroupLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of x, in the rows that have all of it."""
    x = group.x[~np.isnan(group.x).any(axis=1)]
    mean = x.sum(axis=0) / max(len(x), 1)
    return mean, (x - mean).T @ (x - mean) / max(len(x), 1)

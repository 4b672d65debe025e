"""The priors of parameters that the user gave none. docs/bayes.md gives the reason for each."""

import numpy as np

from ssdsl import linalg
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods.bayes.priors import CORRELATION, Prior, covariances, reach
from ssdsl.optimize import hessian
from ssdsl.symbolic.constraints import Period

TAILS = 3.0  # degrees of freedom: the heaviest tails that leave a variance its mean
WIDE_SIZE = 2.5  # the scale of a standard deviation's prior, in the largest that the data suggest
WIDE = 10.0  # that of any other, in changes that would move the series by their own spread
USUAL_PERIOD = 20.0  # the median; 95% of the mass lies between 3 and 140 periods


def default_priors(likelihood: Likelihood, mode: np.ndarray, at: list[int]) -> dict[int, Prior]:
    """For the parameters `at` these positions. `mode` is the best fit, which no prior may fight."""
    space, starts = likelihood.space, likelihood.starts({})
    (lower, upper), tied = reach(space), covariances(space)
    periods = {x.values[0] for x in space.constraints if isinstance(x, Period)}
    is_free = np.isinf(lower) & np.isinf(upper)
    widths = WIDE * starts.scale
    if any(is_free[i] and i not in tied for i in at):
        widths = widths * np.where(is_free, np.sqrt(_inflations(likelihood, mode)), 1)

    def default(i: int) -> tuple[str, dict[str, float]]:
        size = max(starts.scale[i], abs(mode[i]))
        if starts.power[i] == 1 and lower[i] >= 0:  # the square of a half-t
            return "f", {"dfn": 1.0, "dfd": TAILS, "scale": WIDE_SIZE**2 * size}
        if starts.power[i]:
            return "t", {"df": TAILS, "scale": WIDE_SIZE * size}
        if i in tied:
            return CORRELATION, {}
        if np.isfinite(upper[i] - lower[i]):
            return "uniform", {"loc": lower[i], "scale": upper[i] - lower[i]}
        if space.params[i] in periods:
            return "lognorm", {"s": 1.0, "scale": max(USUAL_PERIOD, lower[i])}
        return "t", {"df": TAILS, "loc": starts.theta[i], "scale": widths[i]}

    return {i: Prior(*default(i), is_default=True) for i in at}


def _inflations(likelihood: Likelihood, mode: np.ndarray) -> np.ndarray:
    """How many times the other parameters' uncertainty multiplies each one's variance. A scale
    takes them as known, which is far too narrow for the intercept of a distant regressor."""
    found, matrix = np.ones(len(mode)), hessian.covariance(likelihood, mode, "hessian").matrix
    known = matrix.diagonal() > 0
    correlations = linalg.standardized(matrix[np.ix_(known, known)])[0]
    found[known] = np.linalg.pinv(correlations, hermitian=True).diagonal()
    return np.maximum(found, 1)

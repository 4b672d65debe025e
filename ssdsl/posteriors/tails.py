"""Warns of a forecast whose mean is decided by its far tail, as exp(μ + σ²/2) is for a large σ."""

from collections.abc import Callable

import numpy as np

from ssdsl.backends.system import Normal
from ssdsl.data import Observations
from ssdsl.errors import warn
from ssdsl.posteriors.marginals import Skewed, in_data_units

_HIGH = 0.9  # the quantile that such a mean exceeds; a log-normal's is then 27 times its median
_SKEWED = 2  # times the median, which rounding or a simulation's error cannot explain
_MILDER_TRANSFORM = (
    "A power nearer to 1, or a stationary model in place of a trend, gives a steadier mean."
)


def warn_of_far_tail(
    future: Observations, mean: np.ndarray, quantile: Callable[[float], np.ndarray], remedy: str
) -> None:
    """`quantile` gives those of what the `mean` is the mean of, by row and series."""
    median = quantile(0.5)
    if not (is_far := mean > _SKEWED * np.abs(median)).any():
        return
    if (is_far := is_far & (mean > quantile(_HIGH))).any():
        row, at = np.unravel_index(np.where(is_far, mean, 0).argmax(), mean.shape)
        warn(
            f"The mean forecast of {future.series[at]!r} is decided by its far tail: at "
            f"{future.label(int(row))} it is {mean[row, at]:.3g}, where {median[row, at]:.3g} is "
            f"typical. Report the median, `quantile(0.5)`, or change the model. {remedy}"
        )


def transformed_back(future: Observations, forecast: Normal) -> Normal:
    """A forecast in the data's units, with a warning if that makes its mean one of the far tail."""
    outcome = in_data_units(forecast, power := future.needs.power)
    if isinstance(outcome, Skewed) and power is not None and power <= 0:
        warn_of_far_tail(future, outcome.mean, outcome.quantile, _MILDER_TRANSFORM)
    return outcome

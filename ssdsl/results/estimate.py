"""`Estimate`: means with their variances and quantiles."""

import functools
from collections.abc import Callable, Hashable, Mapping
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl.errors import ModelError
from ssdsl.results import plots
from ssdsl.symbolic.symbols import finite_number


@attrs.frozen(eq=False, repr=False)
class Estimate:
    """A `mean` and a `var` of one shape. Where a variance is infinite, the mean is NaN."""

    mean: pd.Series | pd.DataFrame
    var: pd.Series | pd.DataFrame
    _title: str = ""
    _observed: pd.Series | pd.DataFrame | None = None  # the data, for a plot to show beside it
    _times: pd.Index | None = None  # where a plot puts rows whose labels are not their times
    _quantile: Callable[[float], Any] | None = None  # shaped as `mean`; None for a normal
    _is_ragged: bool = False  # whether the columns have only some of the rows each

    def quantile(self, q: float) -> Any:
        """The values below which the outcomes lie with a given probability.

        Parameters
        ----------
        q : float
            The probability, between 0 and 1.

        Returns
        -------
        Series or DataFrame
            Shaped as `mean`.
        """
        q = require_probability(q, "`q`")
        if self._quantile is not None:
            return self._quantile(q)
        mean, var = self.mean.to_numpy(), self.var.to_numpy()
        with np.errstate(invalid="ignore"):  # an infinite variance has no median
            values = np.where(var == np.inf, 0, mean) + NormalDist().inv_cdf(q) * np.sqrt(var)
        if isinstance(self.mean, pd.Series):
            return pd.Series(values, self.mean.index, name=self.mean.name, copy=False)
        return pd.DataFrame(values, self.mean.index, self.mean.columns, copy=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The interval that leaves the same probability in each tail.

        Parameters
        ----------
        level : float
            Its coverage, between 0 and 1.

        Returns
        -------
        lower, upper : Series or DataFrame
            Shaped as `mean`.
        """
        tail = (1 - require_probability(level, "`level`")) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The estimate as one table.

        Parameters
        ----------
        level : float
            The coverage of the interval.

        Returns
        -------
        DataFrame
            `mean`, `std`, `lower` and `upper`. An estimate of several columns becomes long, with
            the column as the last level of the index.
        """
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": np.sqrt(self.var), "lower": lower, "upper": upper}
        columns = {name: np.asarray(part).ravel() for name, part in parts.items()}
        table = pd.DataFrame(columns, _long_index(pd.DataFrame(self.mean)))
        return table[table["std"].notna()] if self._is_ragged else table

    def plot(self, ax: Any = None) -> Any:
        """Draws the means, with 95% bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw an estimate of one column into. By default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.estimate(self, ax)

    def __repr__(self) -> str:
        return f"{self._title or 'Estimate'}\n{self.to_frame()}"

    def _repr_html_(self) -> str | None:
        return self.to_frame()._repr_html_()


def side_by_side(estimates: Mapping[Hashable, Estimate], title: str) -> Estimate:
    """One estimate with the columns of all, under their labels."""
    mean = _joined({label: x.mean for label, x in estimates.items()})
    var = _joined({label: x.var for label, x in estimates.items()})
    if all(x._quantile is None for x in estimates.values()):
        return Estimate(mean, var, title, is_ragged=True)
    quantile = functools.partial(_joined_quantile, estimates)
    return Estimate(mean, var, title, quantile=quantile, is_ragged=True)


def _joined(parts: Mapping[Hashable, Any]) -> pd.DataFrame:
    return pd.concat(parts, axis=1, sort=True)


def _joined_quantile(estimates: Mapping[Hashable, Estimate], q: float) -> pd.DataFrame:
    return _joined({label: x.quantile(q) for label, x in estimates.items()})


def require_probability(value: Any, what: str) -> float:
    if not 0 < (number := finite_number(value, what)) < 1:
        raise ModelError(f"{what} is a probability between 0 and 1, as 0.95, not {value}.")
    return number


def _long_index(frame: pd.DataFrame) -> pd.Index:
    """A label for each cell, row by row. Unlike `stack`, it allows rows with the same label."""
    if frame.shape[1] == 1:
        return frame.index
    rows, columns = np.indices(frame.shape).reshape(2, -1)
    sides = frame.index[rows], frame.columns[columns]
    return pd.MultiIndex.from_arrays(
        [side.get_level_values(k) for side in sides for k in range(side.nlevels)]
    )

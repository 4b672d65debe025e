"""`Estimate`: means with their variances and quantiles."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.errors import ModelError
from ssdsl.posteriors import marginals
from ssdsl.posteriors.marginals import Skewed
from ssdsl.results import plots
from ssdsl.symbolic.symbols import finite_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


SeriesOrFrame: TypeAlias = pd.Series | pd.DataFrame
# The data that a plot shows beside an estimate, or a function that labels them once it does.
Shown: TypeAlias = SeriesOrFrame | Callable[[], SeriesOrFrame | None] | None


@attrs.frozen(eq=False, repr=False, slots=False)
class Estimate:
    """A `mean` and a `var` of one shape. Where a variance is infinite, the mean is NaN."""

    mean: SeriesOrFrame
    # An array takes the labels of `mean`, and a function is called, when `var` is first read.
    _var: SeriesOrFrame | np.ndarray | Callable[[], np.ndarray]
    _title: str = ""
    _observed: Shown = None
    _times: pd.Index | None = None  # where a plot puts rows whose labels are not their times
    _quantile: Callable[[float], np.ndarray] | None = None  # in the order of `mean`; None if normal
    _is_ragged: bool = False  # whether the columns have only some of the rows each

    @functools.cached_property
    def var(self) -> SeriesOrFrame:
        """The variances, shaped as `mean`."""
        var = self._var() if callable(self._var) else self._var
        return shaped_as(self.mean, var) if isinstance(var, np.ndarray) else var

    @property
    def _distribution(self) -> Normal:
        mean = self.mean.values
        var = self._var if isinstance(self._var, np.ndarray) else self.var.to_numpy()
        moments = Normal(mean, var.reshape(mean.shape))
        return moments if self._quantile is None else Skewed.of(moments, self._quantile)

    def quantile(self, q: float) -> SeriesOrFrame:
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
        return shaped_as(self.mean, marginals.quantile(self._distribution, None, q))

    def interval(self, level: float = 0.95) -> tuple[SeriesOrFrame, SeriesOrFrame]:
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

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draws the means, with 95% bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw an estimate of one column into. By default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        parts = [self._in_time(part) for part in (self.mean, *self.interval())]
        observed = self._observed() if callable(self._observed) else self._observed
        data = None if observed is None else self._in_time(observed)
        return plots.estimate(self._title, parts, data, ax)

    def _in_time(self, part: SeriesOrFrame) -> pd.DataFrame:
        """Repeated rows go by their times, not by their own labels."""
        frame = pd.DataFrame(part)
        if self._times is None:
            return frame
        return frame.set_axis(self._times).sort_index(kind="stable")

    def __repr__(self) -> str:
        return f"{self._title or 'Estimate'}\n{self.to_frame()}"

    def _repr_html_(self) -> str | None:
        return self.to_frame()._repr_html_()


@attrs.frozen(eq=False, repr=False, slots=False)
class Responses(Estimate):
    """An estimate with columns (shock, series), which plots as a grid of those."""

    def plot(self, ax: Axes | None = None) -> Figure:
        """A matplotlib Figure with a row for each series and a column for each shock."""
        if ax is not None:
            return Estimate.plot(self, ax)
        return plots.responses(self._title, self.mean, *self.interval())


@attrs.frozen(eq=False, repr=False, slots=False)
class ShockEstimate(Estimate):
    """An estimate with a column for each shock, which plots under their plain names."""

    def _in_time(self, part: SeriesOrFrame) -> pd.DataFrame:
        frame = pd.DataFrame(part)
        return frame.rename(columns=plots.shock_titles(frame.columns))


def shaped_as(like: SeriesOrFrame, values: np.ndarray) -> SeriesOrFrame:
    """The values under the labels of another Series or DataFrame."""
    values = np.array(values, float).reshape(like.shape)
    if isinstance(like, pd.Series):
        return pd.Series(values, like.index, name=like.name, copy=False)
    return type(like)(values, like.index, like.columns, copy=False)


def estimate_of(
    mean: SeriesOrFrame,
    distribution: Normal,
    title: str = "",
    observed: Shown = None,
    times: pd.Index | None = None,
) -> Estimate:
    """A distribution on arrays as an estimate, given its `mean` with labels."""
    quantile = distribution.quantile if isinstance(distribution, Skewed) else None
    return Estimate(mean, distribution.var, title, observed, times, quantile)


def side_by_side(estimates: Mapping[Hashable, Estimate], title: str) -> Estimate:
    """One estimate with the columns of all, under their labels."""
    mean = _joined({label: x.mean for label, x in estimates.items()})
    var = _joined({label: x.var for label, x in estimates.items()})
    is_normal = all(x._quantile is None for x in estimates.values())
    quantile = None if is_normal else functools.partial(_joined_quantile, estimates)
    return Estimate(mean, var, title, quantile=quantile, is_ragged=True)


def _joined(parts: Mapping[Hashable, SeriesOrFrame]) -> pd.DataFrame:
    return pd.concat(parts, axis=1, sort=True)


def _joined_quantile(estimates: Mapping[Hashable, Estimate], q: float) -> np.ndarray:
    return _joined({label: x.quantile(q) for label, x in estimates.items()}).to_numpy()


def require_probability(value: object, what: str) -> float:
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

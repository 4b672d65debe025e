"""`Estimate`: means with their variances."""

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

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the normal interval of this coverage."""
        if not 0 < finite_number(level, "`level`") < 1:
            raise ModelError(f"`level` is a probability between 0 and 1, as 0.95, not {level}.")
        reach = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(self.var)
        centre = self.mean.mask(np.isinf(self.var), 0)
        return centre - reach, centre + reach

    def plot(self) -> Any:
        """A matplotlib Figure of the means, with 95% bands."""
        return plots.estimate(self)

    def _table(self) -> pd.DataFrame:
        return pd.concat({"mean": self.mean, "var": self.var}, axis=1)

    def __repr__(self) -> str:
        return f"{self._title or 'Estimate'}\n{self._table()}"

    def _repr_html_(self) -> str | None:
        return self._table()._repr_html_()

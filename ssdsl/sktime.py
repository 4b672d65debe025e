"""An sktime forecaster for any of the library's models. It needs the extra `sktime`."""

from collections.abc import Callable
from typing import ClassVar, TypeVar, cast

import attrs
import numpy as np
import pandas as pd

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError("ssdsl.sktime needs sktime: pip install 'ssdsl[sktime]'.") from error

from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.regression import Regression
from ssdsl.components.trend import LocalLevel
from ssdsl.data import Data, Needs, read
from ssdsl.errors import ModelError
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching
from ssdsl.results.estimate import Estimate
from ssdsl.results.result import Result
from ssdsl.workflows.auto import Auto
from ssdsl.workflows.auto.fit import AutoFit
from ssdsl.workflows.batch import job_for

__all__ = ["Forecaster"]

Part = TypeVar("Part", pd.Series, pd.DataFrame)


class Forecaster(BaseForecaster):
    """Forecasts of a state space model, with intervals, in sktime's interface.

    Parameters
    ----------
    model : Model, Switching or Auto, optional
        By default `Auto()`. The columns of sktime's `X` are the inputs that the model names. If it
        has none, a sum of components or an `Auto` takes them all as regressors.

    Attributes
    ----------
    fit_ : Fit or AutoFit
        The model's own fit.

    Examples
    --------
    >>> import pandas as pd
    >>> from ssdsl.sktime import Forecaster
    >>> Forecaster().fit(pd.Series([1.0, 2, 3, 4])).predict([1, 2]).tolist()
    [5.0, 6.0]
    """

    _tags: ClassVar[dict[str, object]] = {
        "authors": "ssdsl",
        "maintainers": "ssdsl",
        "y_inner_mtype": "pd.Series",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:update": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
    }

    def __init__(self, model: Model | Switching | Auto | None = None) -> None:
        self.model = model
        super().__init__()

    def _fit(
        self, y: pd.Series, X: pd.DataFrame | None, fh: ForecastingHorizon | None
    ) -> "Forecaster":
        model = Auto() if self.model is None else self.model
        reader = job_for(model, {}).reader
        if X is not None and not reader._structure.needs.inputs:
            model = _with_regressors(model, [str(name) for name in X.columns])
        self._series = next(iter(reader._structure.needs.series), _unused_name(y, X))
        self._name, self._whole, self._table = y.name, model, self._joined(y, X)
        self.fit_: Result | AutoFit = model.fit(Data(self._table, self._series))
        return self

    def _joined(self, y: pd.Series, X: pd.DataFrame | None) -> pd.DataFrame:
        table = y.to_frame(self._series)
        return table if X is None else table.join(X.rename(columns=str))

    def _update(
        self, y: pd.Series, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> "Forecaster":
        """sktime may revise values, or move the cutoff back."""
        earlier = self._table[self._table.index <= y.index[-1]]
        self._table = self._joined(y, X).combine_first(earlier)
        data = Data(self._table, self._series)
        if update_params:
            self.fit_ = self._whole.fit(data)
        else:
            fitted = cast("Model | Switching | Auto", self.fit_.model)
            self.fit_ = self.fit_._on(job_for(fitted, {}).reading(data)[1])
        return self

    def _steps(self, fh: ForecastingHorizon) -> pd.Series:
        """How many periods ahead each time of the horizon lies.

        sktime adds a relative horizon to an integer cutoff whatever the index's step. Where that
        gives times that the data cannot have, the horizon counts periods.
        """
        past = read(self._table.index, Needs(), target_required=False)
        axis, last, times = past.axis, past.n_periods - 1, fh.to_absolute_index(self.cutoff)
        counts = fh.to_pandas()
        if fh.is_relative and counts.dtype.kind == "i" and np.isnan(axis.places(times)).any():
            return pd.Series(counts, axis.labels(last + counts.to_numpy()))
        return pd.Series(axis.admit(times)[1] - last, times)

    def _predicted(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, part: Callable[[Estimate], Part]
    ) -> Part:
        """A part of the forecast, such as its mean, at the times of the horizon."""
        steps, exog = self._steps(fh), None if X is None else X.rename(columns=str)
        forecast = self.fit_.forecast(int(steps.max()), exog)
        return part(forecast).iloc[steps.to_numpy() - 1].set_axis(steps.index)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.Series:
        return self._predicted(fh, X, lambda forecast: forecast.mean).rename(self._name)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        return self._predicted(fh, X, lambda forecast: forecast.var).to_frame(
            self._get_varnames()[0]
        )

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        name = self._get_varnames()[0]

        def quantiles(forecast: Estimate) -> pd.DataFrame:
            return pd.concat({(name, q): forecast.quantile(q) for q in alpha}, axis=1)

        return self._predicted(fh, X, quantiles)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Model]]:
        """The arguments with which sktime's `check_estimator` builds instances."""
        return [{}, {"model": LocalLevel(var=0.5) + MeasurementNoise(var=1)}]


def _with_regressors(model: Model | Switching | Auto, names: list[str]) -> Model | Auto:
    if isinstance(model, Auto):
        return attrs.evolve(model, X=names)
    if not isinstance(model, Model):
        raise ModelError("`X` was given, but the model has no inputs. Give it a Regression.")
    return model + Regression(names)


def _unused_name(y: pd.Series, X: pd.DataFrame | None) -> str:
    name = "y" if y.name is None else str(y.name)
    while X is not None and name in map(str, X.columns):
        name += "_"
    return name

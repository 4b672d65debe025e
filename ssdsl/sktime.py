"""An sktime forecaster for any of the library's models. It needs the extra `sktime`."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

try:
    from sktime.forecasting.base import BaseForecaster
except ImportError as error:
    raise ImportError("ssdsl.sktime needs sktime: pip install 'ssdsl[sktime]'.") from error

from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.regression import Regression
from ssdsl.components.trend import LocalLevel
from ssdsl.data import Data
from ssdsl.errors import ModelError
from ssdsl.models.model import Model
from ssdsl.results.estimate import Estimate
from ssdsl.workflows.auto import Auto
from ssdsl.workflows.batch import job_for

__all__ = ["Forecaster"]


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

    _tags: ClassVar[dict[str, Any]] = {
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

    def __init__(self, model: Any = None) -> None:
        self.model = model
        super().__init__()

    def _fit(self, y: pd.Series, X: pd.DataFrame | None, fh: Any) -> "Forecaster":
        model = Auto() if self.model is None else self.model
        reader = job_for(model, {}).reader
        if X is not None and not reader._structure.needs.inputs:
            model = _with_regressors(model, [str(name) for name in X.columns])
        self._series = next(iter(reader._structure.needs.series), _unused_name(y, X))
        self._name, self._whole, self._table = y.name, model, self._joined(y, X)
        self.fit_ = model.fit(Data(self._table, self._series))
        return self

    def _joined(self, y: pd.Series, X: pd.DataFrame | None) -> pd.DataFrame:
        table = y.to_frame(self._series)
        return table if X is None else table.join(X.rename(columns=str))

    def _update(self, y: pd.Series, X: Any = None, update_params: bool = True) -> "Forecaster":
        """sktime may revise values, or move the cutoff back."""
        earlier = self._table[self._table.index <= y.index[-1]]
        self._table = self._joined(y, X).combine_first(earlier)
        data = Data(self._table, self._series)
        if update_params:
            self.fit_ = self._whole.fit(data)
        else:
            self.fit_ = self.fit_._on(job_for(self.fit_.model, {}).reading(data)[1])
        return self

    def _forecast(self, fh: Any, X: pd.DataFrame | None) -> tuple[Estimate, np.ndarray]:
        """A forecast that covers the horizon, and the horizon's rows in it."""
        steps = np.asarray(fh.to_relative(self.cutoff).to_numpy(), int)
        exog = None if X is None else X.rename(columns=str)
        return self.fit_.forecast(int(steps.max()), exog), steps - 1

    def _at(self, values: pd.Series, rows: np.ndarray, fh: Any) -> pd.Series:
        return pd.Series(
            values.to_numpy()[rows], fh.to_absolute_index(self.cutoff), name=self._name
        )

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.Series:
        forecast, rows = self._forecast(fh, X)
        return self._at(forecast.mean, rows, fh)

    def _predict_var(self, fh: Any, X: Any = None, cov: bool = False) -> pd.DataFrame:
        forecast, rows = self._forecast(fh, X)
        return self._at(forecast.var, rows, fh).to_frame(self._get_varnames()[0])

    def _predict_quantiles(self, fh: Any, X: Any, alpha: list[float]) -> pd.DataFrame:
        (forecast, rows), name = self._forecast(fh, X), self._get_varnames()[0]
        return pd.concat(
            {(name, q): self._at(forecast.quantile(q), rows, fh) for q in alpha}, axis=1
        )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The arguments with which sktime's `check_estimator` builds instances."""
        return [{}, {"model": LocalLevel(var=0.5) + MeasurementNoise(var=1)}]


def _with_regressors(model: Any, names: list[str]) -> Any:
    if isinstance(model, Auto):
        return Auto(model.periods, names)
    if not isinstance(model, Model):
        raise ModelError("`X` was given, but the model has no inputs. Give it a Regression.")
    return model + Regression(names)


def _unused_name(y: pd.Series, X: pd.DataFrame | None) -> str:
    name = "y" if y.name is None else str(y.name)
    while X is not None and name in map(str, X.columns):
        name += "_"
    return name

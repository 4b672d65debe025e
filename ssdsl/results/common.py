"""What results have in common, whether one filter or a mixture of them is behind them."""

import math
import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.data import Observations
from ssdsl.errors import require_choice
from ssdsl.estimation.covariance import KINDS, Covariance
from ssdsl.methods.method import Optimum


class Conditioned:
    """A model with its data, in `_parts`: the first observations and then each update."""

    _model: Any
    _parts: tuple[Observations, ...]

    @property
    def model(self) -> Any:
        """The model."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of observed values."""
        return sum(int(np.count_nonzero(~np.isnan(part.y))) for part in self._parts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model, data and estimates as JSON, which `ssdsl.load` reads."""
        from ssdsl.storage import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r} on {self.nobs} observations>"


class Estimated(Conditioned):
    """The uncertainty and the criteria of estimated parameters."""

    _optimum: Optimum
    params: Any
    loglike: Any
    _n_estimated: Any  # the free parameters, and the diffuse states that the data identify

    def _new_covariance(self, kind: str) -> Covariance:
        raise NotImplementedError

    @cached_property
    def _covariances(self) -> dict[str, Covariance]:
        return {}

    def _covariance(self, kind: str) -> Covariance:
        if kind not in self._covariances:
            self._covariances[kind] = self._new_covariance(kind)
        return self._covariances[kind]

    @property
    def converged(self) -> bool:
        """Whether the method reached an optimum."""
        return bool(self._optimum.converged)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for an estimate on its bound, or one that is not identified."""
        cov = self.cov()
        return pd.Series(np.sqrt(np.diag(cov)), cov.index, float)

    def cov(self, kind: str = "hessian") -> pd.DataFrame:
        """The covariance of the estimates: "hessian", "opg" or "sandwich". In a panel the last
        two cluster by unit, if there are more units than parameters. After ALS the default is
        that estimator's own."""
        require_choice("kind of covariance", kind, KINDS)
        names, own = list(self.params.index), self._optimum.cov
        matrix = own if own is not None and kind == "hessian" else self._covariance(kind).matrix
        return pd.DataFrame(matrix.copy(), names, names)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting free parameters and diffuse states."""
        return 2 * self._n_estimated - 2 * self.loglike

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting free parameters and diffuse states."""
        return self._n_estimated * math.log(self.nobs) - 2 * self.loglike

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood and BIC by iteration, on the way to the estimate."""
        path = self._optimum.history if len(self._optimum.history) else np.array([self.loglike])
        columns = {"loglike": path, "bic": self._n_estimated * math.log(self.nobs) - 2 * path}
        return pd.DataFrame(columns).rename_axis("iteration")

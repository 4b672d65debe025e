"""`Fit`: a result at estimated parameters."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssdsl.errors import ModelError, require_choice
from ssdsl.estimation import covariance
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.method import Optimum, Overidentification
from ssdsl.estimation.starts import first_guess
from ssdsl.results.record import Record
from ssdsl.results.result import Result


class Fit(Result):
    """A `Result` at estimated parameters, with their uncertainty."""

    def __init__(self, model: Any, record: Record, optimum: Optimum, method: str) -> None:
        super().__init__(model, record)
        self._optimum, self._method = optimum, method

    @staticmethod
    def _at(model: Any, problem: Likelihood, optimum: Optimum, method: str) -> "Fit":
        return Fit(model, Record.of(problem, optimum.theta, optimum.loglike), optimum, method)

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
        require_choice("kind of covariance", kind, covariance.KINDS)
        names, own = list(self._record.structure.space.names), self._optimum.cov
        matrix = own if own is not None and kind == "hessian" else self._covariance(kind).matrix
        return pd.DataFrame(matrix.copy(), names, names)

    @cached_property
    def _covariances(self) -> dict[str, covariance.Covariance]:
        return {}

    def _covariance(self, kind: str) -> covariance.Covariance:
        if kind not in self._covariances:
            likelihood, theta = self._record.likelihood, self._record.theta
            chart = Chart(
                likelihood.structure.space, first_guess(likelihood, {}).unit, rooted=False
            )
            self._covariances[kind] = covariance.covariance(
                kind,
                theta,
                chart,
                lambda x: likelihood.at(x, keep=True).gradient(1.0),
                lambda x: covariance.contributions(likelihood, x),
            )
        return self._covariances[kind]

    @cached_property
    def _n_estimated(self) -> int:
        """The free parameters, and the diffuse states that the data identify."""
        record = self._record
        diffuse = record.likelihood
        if record.kind != "diffuse":
            diffuse = Likelihood(record.structure, record.data, record.backend, "diffuse")
        return len(record.theta) + self.nobs - diffuse.at(record.theta).count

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

    @property
    def overidentification(self) -> Overidentification:
        """After ALS, the χ² test of the model's moments: `statistic`, `df`, `p_value`."""
        if self._optimum.overidentification is None:
            raise NoTest("Only a fit by ALS from the autocovariances has this test.")
        return self._optimum.overidentification


class NoTest(ModelError, AttributeError):
    """The fit has no such test; `hasattr` sees that too."""

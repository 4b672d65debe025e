"""`Fit`: a result at estimated parameters."""

from functools import cached_property
from typing import Any

from ssdsl.errors import ModelError
from ssdsl.estimation import covariance
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.starts import first_guess
from ssdsl.methods.method import Optimum, Overidentification
from ssdsl.results.common import Estimated
from ssdsl.results.record import Record
from ssdsl.results.result import Result


class Fit(Result, Estimated):
    """A `Result` at estimated parameters, with their uncertainty."""

    def __init__(self, model: Any, record: Record, optimum: Optimum, method: str) -> None:
        super().__init__(model, record)
        self._optimum, self._method = optimum, method

    @staticmethod
    def _at(model: Any, problem: Likelihood, optimum: Optimum, method: str) -> "Fit":
        return Fit(model, Record.of(problem, optimum.theta, optimum.loglike), optimum, method)

    def _new_covariance(self, kind: str) -> covariance.Covariance:
        likelihood, theta = self._record.likelihood, self._record.theta
        chart = Chart(likelihood.structure.space, first_guess(likelihood, {}).unit, rooted=False)
        return covariance.covariance(
            kind,
            theta,
            chart,
            lambda x: likelihood.at(x, keep=True).gradient(1.0),
            lambda x: covariance.contributions(likelihood, x),
        )

    @cached_property
    def _n_estimated(self) -> int:
        """The free parameters, and the diffuse states that the data identify."""
        record = self._record
        diffuse = record.likelihood
        if record.kind != "diffuse":
            diffuse = Likelihood(record.structure, record.data, record.backend, "diffuse")
        return len(record.theta) + self.nobs - diffuse.at(record.theta).count

    @property
    def overidentification(self) -> Overidentification:
        """After ALS, the χ² test of the model's moments: `statistic`, `df`, `p_value`."""
        if self._optimum.overidentification is None:
            raise NoTest("Only a fit by ALS from the autocovariances has this test.")
        return self._optimum.overidentification


class NoTest(ModelError, AttributeError):
    """The fit has no such test; `hasattr` sees that too."""

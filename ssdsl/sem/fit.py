"""`SEMFit`: an SEM at its estimated parameters."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ssdsl.errors import require_choice
from ssdsl.estimation import covariance
from ssdsl.estimation.chart import Chart
from ssdsl.likelihoods.sem.likelihood import Likelihood
from ssdsl.likelihoods.sem.numeric import standardized
from ssdsl.likelihoods.sem.sample import Sample
from ssdsl.likelihoods.sem.saturated import chi_square
from ssdsl.likelihoods.sem.starts import Starts
from ssdsl.methods.method import Optimum, Overidentification
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import NoTest
from ssdsl.results.summary import Summary, bound_notes, estimates_table

if TYPE_CHECKING:
    from ssdsl.models.sem import SEM

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)


class SEMFit:
    """The estimates of an `SEM`, with their uncertainty."""

    def __init__(self, model: "SEM", sample: Sample, optimum: Optimum) -> None:
        self.model, self._sample, self._optimum = model, sample, optimum
        self._covariances: dict[str, covariance.Covariance] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return SEMFit, (self.model, self._sample, self._optimum)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.model._numeric, self._sample)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._optimum.theta.copy(), list(self.model.parameters), float)

    @property
    def loglike(self) -> float:
        """The log-likelihood at the estimates."""
        known = self._optimum.loglike
        return float(self._likelihood.at(self._optimum.theta).loglike if known is None else known)

    @property
    def nobs(self) -> int:
        """The number of observed cells."""
        return self._likelihood.nobs

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum."""
        return bool(self._optimum.converged)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * len(self._optimum.theta) - 2 * self.loglike

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with `nobs` as the sample's size."""
        return len(self._optimum.theta) * math.log(self.nobs) - 2 * self.loglike

    @property
    def history(self) -> pd.DataFrame:
        """The log-likelihood and BIC by iteration, on the way to the estimate."""
        path = self._optimum.history
        columns = {"loglike": path, "bic": self.bic + 2 * (self.loglike - path)}
        return pd.DataFrame(columns).rename_axis("iteration")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for an estimate on its bound, or one that is not identified."""
        cov = self.cov()
        return pd.Series(np.sqrt(np.diag(cov)), cov.index, float)

    def cov(self, kind: str = "hessian") -> pd.DataFrame:
        """The covariance of the estimates: "hessian", "opg" or "sandwich". The last two go by row,
        or, with no more rows than parameters, by each cell given those before it."""
        require_choice("kind of covariance", kind, covariance.KINDS)
        names = list(self.model.parameters)
        lost = self._is_flat | self._is_flat[:, None]
        return pd.DataFrame(np.where(lost, np.nan, self._covariance(kind).matrix), names, names)

    def _covariance(self, kind: str) -> covariance.Covariance:
        if kind not in self._covariances:
            likelihood, theta = self._likelihood, self._optimum.theta
            chart = Chart(likelihood.form.space, Starts(likelihood).units(theta), rooted=False)
            parts = likelihood.by_row if likelihood.n_rows > len(theta) else likelihood.by_cell
            found = covariance.covariance(kind, theta, chart, likelihood.score, parts)
            self._covariances[kind] = found
        return self._covariances[kind]

    @cached_property
    def _is_flat(self) -> np.ndarray:
        """The last of the gradient can lend a level ridge some curvature in the Hessian, but
        never in the outer products, which therefore decide the doubtful cases."""
        matrix, flat = self._covariance("hessian")
        known, doubtful = matrix.diagonal() > 0, np.zeros(len(flat), bool)
        roots, vectors = np.linalg.eigh(standardized(matrix[np.ix_(known, known)])[0])
        doubtful[known] = (vectors**2 / np.maximum(roots, 1e-16)).sum(axis=1) > 1e3
        return flat | self._covariance("opg").flat if doubtful.any() else flat

    @property
    def _unidentified(self) -> list[str]:
        return self.params.index[self._is_flat].tolist()

    @cached_property
    def _test(self) -> Overidentification | None:
        return chi_square(self._likelihood, self.loglike)

    @property
    def overidentification(self) -> Overidentification:
        """The χ² test against the saturated model: `statistic`, `df`, `p_value`."""
        if self._test is None:
            raise NoTest(_NO_TEST)
        return self._test

    def scores(self) -> Estimate:
        """The latent variables given each row's observed cells."""
        labels = self._sample.index, list(self.model.latent)
        mean, var = self._likelihood.latent(self._optimum.theta)
        return Estimate(pd.DataFrame(mean, *labels), pd.DataFrame(var, *labels), "Latent scores")

    def summary(self) -> Summary:
        """Estimates, errors, criteria and the χ² test; prints as text, and as HTML."""
        model, errors, lost = self.model, self.std_errors, self._unidentified
        facts = {
            "Variables": f"{len(model.observed)} observed, {len(model.latent)} latent",
            "Rows": self._likelihood.n_rows,
            "Observations": f"{self.nobs} cells",
            "Converged": "yes" if self.converged else "no",
            "Log-likelihood": self.loglike,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        tables = {"Parameters": estimates_table(self.params, errors)}
        notes = bound_notes(errors.index[errors.isna()].difference(lost, sort=False), lost)
        if self._test is None:
            notes.append(_NO_TEST)
        else:
            test = pd.DataFrame([self._test._asdict()], ["χ² (chi-square)"])
            tables["Against the saturated model"] = test
        return Summary("Structural equation model fitted by ML", facts, tables, notes)

    def save(self, path: Any) -> None:
        """Writes the fit as JSON, which `ssdsl.load` reads."""
        from ssdsl.storage import save

        save(self, path)

    def __repr__(self) -> str:
        title = f"SEM fitted to {self.nobs} observations, log-likelihood {self.loglike:.3f}"
        return f"{title}\n{self.params.to_string()}"

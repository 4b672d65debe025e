"""`Fit`: a result at estimated parameters, for every kind of model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property, singledispatch
from typing import TYPE_CHECKING, Literal, Self

import attrs
import numpy as np
import pandas as pd

from ssdsl.errors import DataError, EstimationError, ModelError, NotApplicable, require_choice
from ssdsl.methods import ALS, ML, Method
from ssdsl.methods.bayes.posterior import PosteriorOptimum, PosteriorSample, to_arviz
from ssdsl.optimize import hessian
from ssdsl.optimize.constants import SAME_LOGLIKE
from ssdsl.optimize.objective import ChiSquare, Optimum, chi_square
from ssdsl.optimize.progress import SILENT
from ssdsl.optimize.search import all_maxima
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.derived import Derived, ParameterCov, hypotheses
from ssdsl.posteriors.profile import by_profile
from ssdsl.posteriors.resampling import BootstrapSample, bootstrap, likelihood_draws
from ssdsl.posteriors.simulation import Seed, generator
from ssdsl.results import plots
from ssdsl.results.averaging import to_average_over
from ssdsl.results.estimate import Estimate, estimate_of
from ssdsl.results.labels import index_of
from ssdsl.results.result import ModelType, Result
from ssdsl.results.summary import (
    Sections,
    bound_notes,
    describe_bootstrap,
    describe_priors,
    describe_sample,
    estimates_table,
)
from ssdsl.symbolic.text.arithmetic import Expression

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure


_ONLY_SEM = "Only the fit of an SEM has `table`, `indices` and `modifications`."
_PLAUSIBLE_GAP = 2.0  # a maximum this near the best is as plausible, by Akaike's rule
_SAME_ESTIMATE = 1e-4  # the relative difference between two searches for one optimum
_ROUNDING = 1e-6  # in log|X′X|


class Fit(Result[ModelType]):
    """A `Result` at estimated parameters, with their uncertainty. Every model's `fit` gives one."""

    def __init__(
        self,
        model: ModelType,
        conditioned: Conditioned,
        optimum: Optimum,
        method: str,
        bootstrap: BootstrapSample | None = None,
    ) -> None:
        super().__init__(model, conditioned, bootstrap or getattr(optimum, "sample", None))
        self._optimum, self._method = optimum, method
        self._covariances: dict[str, hessian.EstimateCovariance] = {}

    @property
    def converged(self) -> bool:
        """Whether the method reached an optimum, or its draws pass their checks."""
        return bool(self._optimum.converged)

    def _covariance(self, kind: str) -> hessian.EstimateCovariance:
        if kind not in self._covariances:
            # A copy has its own warm starts, so other threads' work cannot move the last digits.
            likelihood = self._conditioned.likelihood.without_memory()
            self._covariances[kind] = hessian.covariance(likelihood, self._conditioned.theta, kind)
        return self._covariances[kind]

    def cov(self, kind: Literal["hessian", "opg", "sandwich"] = "hessian") -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        kind : {"hessian", "opg", "sandwich"}
            From the observed information, from outer products of scores, or from both. In a panel
            the last two cluster by unit, if there are more units than parameters. After ALS the
            default is that estimator's own. With priors there is only the posterior's.

        Returns
        -------
        DataFrame
            NaN for an estimate on its bound, or one that is not identified.
        """
        names = self._model.parameters
        return pd.DataFrame(self._cov(kind), index_of(names), index_of(names))

    def _cov(self, kind: str) -> np.ndarray:
        require_choice("kind of covariance", kind, hessian.KINDS)
        if kind != "hessian" and isinstance(self._optimum, PosteriorOptimum):
            raise NotApplicable(f"A fit with priors has only its posterior's `cov`, not {kind!r}.")
        if self._optimum.cov is not None:
            return (
                self._optimum.cov if kind == "hessian" else self._covariance(kind).matrix
            ).copy()
        flat = self._covariance("hessian").flat
        return np.where(flat | flat[:, None], np.nan, self._covariance(kind).matrix)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for an estimate on its bound, or one that is not identified."""
        return self._by_parameter(np.sqrt(self._cov("hessian").diagonal()))

    @cached_property
    def _unidentified(self) -> list[str]:
        """The parameters that are not identified. Mostly the search has shown that there are none,
        and otherwise a few more evaluations tell."""
        likelihood = self._conditioned.likelihood
        if self._optimum.identified or not len(self._optimum.theta):
            return []
        if likelihood.has_information:
            flat = likelihood.unidentified()
        elif (known := likelihood.flat_at(self._optimum.theta)) is not None:
            flat = known
        elif self.converged and self._optimum.cov is None and not likelihood.is_large:
            flat = self._covariance("hessian").flat
        else:
            return []
        return [name for name, is_flat in zip(likelihood.space.names, flat, strict=True) if is_flat]

    def _parameter_cov(self) -> ParameterCov:
        cov, lost = self._cov("hessian"), np.isin(self._model.parameters, self._unidentified)
        if self._optimum.cov is None:
            lost |= self._covariance("hessian").flat
        return ParameterCov(cov, lost)

    @cached_property
    def _n_estimated(self) -> int:
        conditioned = self._conditioned
        return len(conditioned.theta) + conditioned.likelihood.n_diffuse(conditioned.theta)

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
        path = self._optimum.history + self._conditioned.log_jacobian
        path = path if len(path) else np.array([self.loglike])
        columns = {"loglike": path, "bic": self._n_estimated * math.log(self.nobs) - 2 * path}
        return pd.DataFrame(columns).rename_axis("iteration")

    @cached_property
    def _maxima(self) -> list[tuple[float, np.ndarray]]:
        conditioned = self._conditioned
        maxima = all_maxima(conditioned.likelihood, self._optimum)
        return [(value + conditioned.log_jacobian, theta) for value, theta in maxima]

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima that the search found, best first: `loglike`, `interior`, and the
        parameters. An interior one has no stationary part with a root on the unit circle."""
        if not len(self._optimum.history):
            raise NotApplicable(f"{self._estimator} does not search the likelihood for its maxima.")
        values, places = zip(*self._maxima, strict=True)
        interior = list(map(self._conditioned.likelihood.is_interior, places))
        facts = pd.DataFrame({"loglike": values, "interior": interior})
        params = pd.DataFrame(np.array(places), columns=list(self._model.parameters))
        return pd.concat([facts, params], axis=1)

    @property
    def overidentification(self) -> ChiSquare:
        """`statistic`, `df` and `p_value` of the χ² test of the model's moments, after ALS; or of
        an SEM against the saturated model."""
        return self._optimum.overidentification or self._conditioned.overidentification()

    @property
    def table(self) -> pd.DataFrame:
        """An SEM's paths, fixed and defined ones too: `path`, `group`, `estimate`, `std_error`,
        `z`, `p_value` and `standardized`. After `Bayes` they are over the draws, with no test."""
        raise NotApplicable(_ONLY_SEM)

    @property
    def indices(self) -> pd.Series:
        """An SEM's `chi2`, `df`, `p_value`, `cfi`, `tli`, `rmsea` with its 90% interval, `srmr`,
        and `aic` and `bic` that count rows."""
        raise NotApplicable(_ONLY_SEM)

    def modifications(self) -> pd.DataFrame:
        """The paths that an SEM leaves out, by how much each would improve its fit.

        Returns
        -------
        DataFrame
            `path`, `group`, the score test's `statistic`, which is χ² with one degree of freedom,
            and the expected `change` in the path. The largest statistic comes first.
        """
        raise NotApplicable(_ONLY_SEM)

    def outliers(self, threshold: float | None = None) -> pd.DataFrame:
        """The pulses and level shifts that the model leaves unexplained.

        They are found one at a time, and the parameters are estimated again after each.

        Parameters
        ----------
        threshold : float, optional
            The least absolute t statistic. By default a clean series has a 5% chance of any.

        Returns
        -------
        DataFrame
            By time: `kind` ("pulse", or "level" at its first new period), `size` on the model's
            scale, and `statistic`. With several series a first column names the `series`.
        """
        return find_outliers(self._model, self, threshold)

    def derive(
        self,
        expression: Expression | Mapping[str, Expression],
        method: Literal["delta", "profile"] = "delta",
    ) -> Estimate:
        """A function of the parameters and constant coefficients, with its uncertainty.

        Parameters
        ----------
        expression : str, sympy expression, or a mapping of them by name
            Such as "level.var / noise.var". Coefficients are named as in `coefficients`, and a name
            with brackets or blanks stands in backticks. Text is never run as code.
        method : {"delta", "profile"}
            With "profile", `interval` and `quantile` invert the likelihood ratio, and so keep to
            the parameters' bounds. A fit with `draws` uses those instead.

        Returns
        -------
        Estimate
            A row for each expression.
        """
        require_choice("method", method, ("delta", "profile"))
        given = list(expression.values()) if isinstance(expression, Mapping) else [expression]
        derived = Derived(self._conditioned, given)
        if self._sample is not None:
            draws = self._sample.pooled  # coefficients take a run of the filter at each
            distribution = derived.over(to_average_over(draws) if derived.n_coefficients else draws)
        elif method == "delta":
            distribution = derived.by_delta_method(self._parameter_cov())
        else:
            self._require_maximum()
            distribution = by_profile(derived, self._parameter_cov())
        names = list(expression) if isinstance(expression, Mapping) else derived.texts
        return estimate_of(pd.Series(distribution.mean, names), distribution, "Derived quantities")

    def wald_test(self, *expressions: Expression) -> ChiSquare:
        """The test that some functions of the parameters and constant coefficients are all zero.

        Parameters
        ----------
        *expressions : str or sympy expression
            As in `derive`. A categorical regressor's name stands for all its coefficients.

        Returns
        -------
        statistic, df, p_value
            The χ² test, by the delta method from `cov()`.
        """
        derived = Derived(self._conditioned, hypotheses(self._conditioned, expressions))
        return derived.wald_test(self._parameter_cov())

    def bootstrap(self, draws: int = 500, seed: Seed = 0) -> Self:
        """This fit, with the uncertainty that fits to new data show.

        Data are simulated at the estimates, as by `simulate`; an SEM resamples its rows. The fits
        run on all cores, and a warning counts those that fail.

        Parameters
        ----------
        draws : int
            How many data sets.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeat.

        Returns
        -------
        Fit
            With the same `params`, and their estimates from each data set in `draws`. Its
            `std_errors` and `cov()` are those of the draws, and its states, forecasts and responses
            are averaged over them.
        """
        sample = bootstrap(self._conditioned, self._method_again(), draws, generator(seed))
        optimum = attrs.evolve(self._optimum, cov=np.atleast_2d(np.cov(sample.pooled.T)))
        return type(self)(self._model, self._conditioned, optimum, self._method, sample)

    def _method_again(self) -> Method:
        """A method that gives these estimates from these data. EM's are those of ML."""
        if isinstance(self._sample, PosteriorSample):
            raise NotApplicable("A fit by Bayes has its posterior's draws, and needs no bootstrap.")
        if isinstance(self._optimum, PosteriorOptimum):
            return ML(priors=self._optimum.priors)
        if self._method != ALS.label:
            return ML(interior=self._passed_over_a_maximum)
        again = ALS()._estimate(self._conditioned.likelihood, {}, SILENT).theta
        if not np.allclose(again, self._optimum.theta, rtol=_SAME_ESTIMATE, atol=0):
            raise NotApplicable(
                "A fit does not keep the options of its ALS, so a bootstrap cannot repeat it. Fit "
                "the data from `simulate` with those options instead."
            )
        return ALS()

    @property
    def _passed_over_a_maximum(self) -> bool:
        """Whether the search found a higher maximum, as only `ML(interior=True)` can have."""
        return bool(self._optimum.others) and self._maxima[0][0] > self.loglike + SAME_LOGLIKE

    def _uncertain(self) -> tuple[np.ndarray | None, str]:
        if self._sample is not None or not len(self._optimum.theta):
            return super()._uncertain()
        if isinstance(self._optimum, PosteriorOptimum):
            raise NotApplicable(
                "The mode of a posterior has no draws to average an effect over. Fit with "
                "Bayes(priors), or call `bootstrap` first."
            )
        return self._likelihood_draws, "averaged over the likelihood"

    @cached_property
    def _likelihood_draws(self) -> np.ndarray:
        return likelihood_draws(self._conditioned.likelihood.without_memory(), self._optimum.theta)

    def _require_maximum(self) -> None:
        if not len(self._optimum.history):
            raise ModelError(
                f"A fit by {self._estimator} is no maximum of the likelihood. Use ML or EM."
            )

    def lr_test(self, restricted_fit: Fit) -> ChiSquare:
        """The likelihood ratio test of a model that is this one with restrictions.

        Parameters
        ----------
        restricted_fit : Fit
            Its fit to the same data, by the same kind of likelihood. Except under the profile
            likelihood, it must have the same diffuse states.

        Returns
        -------
        statistic, df, p_value
            Twice the gain in log-likelihood, the parameters that it took, and the χ² tail. That
            is too large where a restriction puts a parameter on its bound, as a variance of 0.
        """
        if not isinstance(restricted_fit, Fit):
            raise ModelError(
                f"`lr_test` takes the fit of the restricted model, not {restricted_fit!r}."
            )
        _require_comparable(self, restricted_fit)
        if (df := self._n_estimated - restricted_fit._n_estimated) < 1:
            raise ModelError(
                f"The restricted model must have fewer free parameters than this one, but has "
                f"{-df} more. Call `lr_test` on the fit of the larger model."
            )
        if (gain := self.loglike - restricted_fit.loglike) < -SAME_LOGLIKE:
            raise EstimationError(
                f"The restricted fit is higher, by {-gain:.3f}. Either the models are not nested, "
                "or this fit missed its maximum; try the restricted estimates as its `start`."
            )
        return chi_square(2 * max(gain, 0.0), df)

    @property
    def _drawn(self) -> PosteriorSample:
        if not isinstance(self._sample, PosteriorSample):
            raise NotApplicable(
                f"A fit by {self._method} has no draws of a posterior. Use method='bayes'."
            )
        return self._sample

    @property
    def draws(self) -> pd.DataFrame:
        """After `Bayes`, the posterior's draws: a row for each (chain, draw). After `bootstrap`,
        the estimates from each data set."""
        if isinstance(self._sample, BootstrapSample):
            draws = pd.DataFrame(self._sample.pooled.copy(), columns=list(self._model.parameters))
            return draws.rename_axis("draw")
        levels = [range(size) for size in self._drawn.diverging.shape]
        index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
        return pd.DataFrame(self._drawn.pooled.copy(), index, list(self._model.parameters))

    @property
    def convergence(self) -> pd.DataFrame:
        """After `Bayes`, each parameter's `rhat` and its bulk effective sample size, `ess`."""
        columns = {"rhat": self._drawn.rhat, "ess": self._drawn.ess}
        return pd.DataFrame(columns, list(self._model.parameters))

    def plot_posterior(self) -> Figure:
        """After `Bayes`, a matplotlib Figure of each parameter's density and trace, by chain."""
        return plots.posterior(self._drawn, self._model.parameters)

    def to_arviz(self) -> InferenceData:
        """After `Bayes`, the draws and their divergences in ArviZ's container: an
        `InferenceData`, or from ArviZ 1 a `DataTree`."""
        return to_arviz(self._drawn, self._model.parameters)

    @property
    def _estimator(self) -> str:
        is_mode = isinstance(self._optimum, PosteriorOptimum) and self._optimum.sample is None
        return f"{self._method} with priors" if is_mode else self._method

    def _describe_parameters(self, sections: Sections) -> str:
        if isinstance(self._sample, PosteriorSample):
            describe_sample(self._sample, self.draws, sections)
        else:
            self._describe_optimum(sections)
        if defined := self._conditioned.defined:
            with sections.attempt("defined parameters"):
                values = self.derive(defined)
                errors = pd.Series(values.var**0.5).replace(0, np.nan)
                sections.tables["Defined"] = estimates_table(pd.Series(values.mean), errors)
        if isinstance(self._sample, BootstrapSample):
            describe_bootstrap(self._sample, sections)
        if isinstance(self._optimum, PosteriorOptimum):
            describe_priors(self._optimum.priors, sections)
        sections.facts["Converged"] = "yes" if self.converged else "no"
        sections.notes += self._optimum.notes
        if (test := self._optimum.overidentification) is not None:
            sections.tables["Moments"] = pd.DataFrame([test._asdict()], ["overidentification"])
        return f"{self._conditioned.title} fitted by {self._estimator}"

    def _describe_optimum(self, sections: Sections) -> None:
        sections.tables["Parameters"] = self.params.to_frame("estimate")
        with sections.attempt("standard errors"):
            errors = self.std_errors
            lost = self._parameter_cov().unidentified
            tested = self._conditioned.likelihood.space.has_zero_inside
            sections.tables["Parameters"] = estimates_table(self.params, errors.mask(lost), tested)
            sections.notes += bound_notes(errors.index[errors.isna() & ~lost], errors.index[lost])
            sections.notes += self._conditioned.edge_notes() + self._local_maxima_notes()
        if not self.converged:
            sections.notes.append(f"{self._method} stopped short of an optimum.")

    def _local_maxima_notes(self) -> list[str]:
        maxima = self._maxima if self._optimum.others else []
        others = (value for value, theta in maxima if theta is not self._optimum.theta)
        close = [f"{value:.3f}" for value in others if value > self.loglike - _PLAUSIBLE_GAP]
        if not close:
            return []
        return [f"The likelihood has another maximum at {', '.join(close)}; see `optima`."]

    def _describe_likelihood(self, sections: Sections) -> None:
        super()._describe_likelihood(sections)
        sections.facts.update(AIC=self.aic, BIC=self.bic)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@singledispatch
def find_outliers(model: object, fit: Fit, threshold: float | None) -> pd.DataFrame:
    """A fit's outliers. The search adds components to the model, so it lives in a higher layer,
    and registers itself here."""
    raise NotApplicable(
        f"Outliers are sought in a sum of components, not in a {type(model).__name__}."
    )


def _require_comparable(*fits: Fit) -> None:
    for fit in fits:
        fit._require_maximum()
    one, other = (fit._conditioned.likelihood for fit in fits)
    if one.family is not other.family:
        raise ModelError("The fits are of different kinds of model, whose ratio is not χ².")
    if one.kind != other.kind:
        raise ModelError(
            f"One fit has the {one.kind} likelihood and the other the {other.kind}, which do not "
            "compare. Give both the same `likelihood`."
        )
    ours, theirs = one.observed(), other.observed()
    if ours.keys() != theirs.keys() or not all(
        np.array_equal(ours[k], theirs[k], True) for k in ours
    ):
        raise DataError("The fits are of different data, so their likelihoods do not compare.")
    if not np.isclose(fits[0]._conditioned.log_jacobian, fits[1]._conditioned.log_jacobian):
        raise DataError(
            "One fit is of the data and the other of their transform, so their likelihoods do not "
            "compare. Give both models the same data and the same `transformed`."
        )
    (label, size), (other_label, other_size) = (
        fit._conditioned.likelihood.diffuse_part(fit._optimum.theta) for fit in fits
    )
    if label != other_label or not abs(size - other_size) < _ROUNDING:
        remedy = "`restrict`" if one.kind == "profile" else "likelihood='profile' for both"
        raise ModelError(
            f"The models differ in their diffuse states or regressors, so their {one.kind} "
            f"likelihoods do not compare. Use {remedy}, or `compare`."
        )

"""`Estimable`: the one `fit`, which every kind of model inherits."""

import threading
from collections.abc import Mapping
from typing import ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ssdsl.data import DataLike, Observations
from ssdsl.errors import ConvergenceWarning, HeldWarning, NotApplicable, listing, warn
from ssdsl.likelihoods.edges import singular_covariances, unit_root_warnings
from ssdsl.likelihoods.likelihood import Likelihood, LikelihoodKind
from ssdsl.methods import Method, MethodName, method_named
from ssdsl.methods.bayes.convergence import complaints
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.optimize.objective import Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.results.fit import Fit
from ssdsl.results.result import Result

Params: TypeAlias = Mapping[str, float] | pd.Series


ResultType = TypeVar("ResultType", bound=Result, covariant=True)
FitType = TypeVar("FitType", bound=Fit, covariant=True)


class Estimable(Generic[ResultType, FitType]):
    """A kind of model. A subclass gives its `parameters`, and its likelihood on some data."""

    # A kind of model with more to show names its subclasses of `Result` and `Fit`.
    _result_class: ClassVar[type] = Result
    _fit_class: ClassVar[type] = Fit

    @property
    def _conditioned(self) -> type[Conditioned]:
        """The class of its likelihood at fixed parameters, which its results read."""
        return Conditioned

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        raise NotImplementedError

    def _likelihood(
        self, data: DataLike, backend: str, kind: str | None
    ) -> tuple["Estimable[ResultType, FitType]", Likelihood]:
        """The model with what only the data can tell of it, and its likelihood on them."""
        raise NotImplementedError

    def _observations(self, data: DataLike) -> Observations:
        """The data as a model of series over time reads them."""
        raise NotApplicable(f"{type(self).__name__} does not describe series over time.")

    def _in_brief(self) -> str:
        return repr(self)

    def loglike(
        self,
        data: DataLike,
        params: Params,
        backend: str = "kalman",
        likelihood: LikelihoodKind | None = None,
        draws: int | None = None,
    ) -> float:
        """The log-likelihood at given parameters.

        Parameters
        ----------
        data, backend, likelihood
            As in `fit`.
        params : mapping
            The value of each free parameter, by name.

        Returns
        -------
        float
        """
        return Estimable.condition(self, data, params, backend, likelihood, draws).loglike

    def condition(
        self,
        data: DataLike,
        params: Params,
        backend: str = "kalman",
        likelihood: LikelihoodKind | None = None,
        draws: int | None = None,
    ) -> ResultType:
        """States, forecasts and residuals given the data, at given parameters.

        Parameters
        ----------
        data, backend, likelihood
            As in `fit`.
        params : mapping
            The value of each free parameter, by name.
        draws : int, optional
            For a model with a distribution: corrects Laplace's approximation by importance
            sampling, with a fixed seed. States are then posterior means.

        Returns
        -------
        Result
        """
        model, objective = self._likelihood(data, backend, likelihood)
        if draws is not None:
            objective = objective.sampled(draws)
        theta = objective.space.vector(params)
        conditioned = model._conditioned(objective, theta, float(objective.value(theta)))
        for message in conditioned.warnings() if draws else ():
            warn(message, UserWarning)
        return model._result_class(model, conditioned)

    def fit(
        self,
        data: DataLike,
        method: MethodName | Method = "ml",
        backend: str = "kalman",
        likelihood: LikelihoodKind | None = None,
        start: Params | None = None,
        progress: bool | None = None,
    ) -> FitType:
        """Estimates the parameters.

        Parameters
        ----------
        data : list, array, Series, DataFrame or Data
            The observations, and any inputs that the model reads from them.
        method : {"ml", "em", "als", "bayes"}, ML, EM, ALS or Bayes
            The method, by name or with options. EM and ALS need a sum of components.
        backend : {"kalman", "sem"}
            The Kalman filter, or the stacked structural equations. They give the same answers.
        likelihood : {"diffuse", "marginal", "profile"}, optional
            How diffuse states are treated. The default is "diffuse", or "marginal" where a free
            parameter enters their effect on the data.
        start : mapping, optional
            Start values for some or all parameters, by name. The search then begins only there.
        progress : bool, optional
            Turns the progress bar on or off. By default only slow fits show it.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If the method stopped short of an optimum, or its draws fail their checks.
        UserWarning
            If the model does not identify some parameters.
        """
        estimator = method_named(method)
        model, objective = self._likelihood(data, backend, likelihood)
        fit = model._fit_at(objective, estimate(objective, estimator, start, progress), estimator)
        for message, category in fit_warnings(fit, estimator._maximised(objective)):
            warn(message, category)
        return fit

    def _fit_at(self, likelihood: Likelihood, optimum: Optimum, method: Method) -> FitType:
        kept = method._maximised(likelihood).without_memory()
        conditioned = self._conditioned(kept, optimum.theta, optimum.loglike)
        return self._fit_class(self, conditioned, optimum, method.label)


def estimate(
    likelihood: Likelihood,
    method: Method,
    start: Params | None,
    progress: bool | None,
    stop: threading.Event | None = None,
) -> Optimum:
    likelihood, space = method._maximised(likelihood), likelihood.space
    given = {} if start is None else space.partial(start, "start")
    method._require_suitable(likelihood)
    if not space.params:
        value = likelihood.value(np.zeros(0))
        return Optimum(np.zeros(0), True, np.array([value]), value)
    with Progress(progress, method.label, stop=stop) as bar:
        return method._estimate(likelihood, given, bar)


def fit_warnings(fit: Fit, searched: Likelihood | None = None) -> list[HeldWarning]:
    """What the user should be warned of after a fit. The likelihood that was `searched` still has
    its working memory, which the fit's own copy would have to lay out again and then keep."""
    likelihood, warnings = searched or fit._conditioned.likelihood, list[HeldWarning]()
    if isinstance(fit._sample, PosteriorSample):
        if problems := complaints(fit._sample, likelihood.space.names):
            warnings.append((" ".join(problems), ConvergenceWarning))
    elif not fit.converged:
        advice = "Raise `max_iter`, give a `start`, or simplify the model."
        for variances in singular_covariances(likelihood.space, fit._optimum.theta)[:1]:
            advice = (
                f"The covariance matrix of {listing(variances)} has become singular. If an "
                "identity ties the series to each other or to the regressors, the likelihood has "
                f"no maximum: substitute one of them out. Otherwise: {advice}"
            )
        advice = likelihood.why_no_maximum(fit._optimum.theta) or advice
        warnings.append(
            (f"{fit._method} stopped short of an optimum. {advice}", ConvergenceWarning)
        )
    messages = identification_warnings(fit, likelihood) + estimate_warnings(fit, likelihood)
    return warnings + [(message, UserWarning) for message in messages]


def identification_warnings(fit: Fit, likelihood: Likelihood) -> list[str]:
    if fit._optimum.identified or not (names := likelihood.described(fit._unidentified)):
        return []
    message = f"The model does not identify {listing(names)}: other values fit exactly as well."
    return [f"{message} {likelihood.advice}"]


def estimate_warnings(fit: Fit, likelihood: Likelihood) -> list[str]:
    """Where the estimates themselves may mislead, as at a unit root."""
    theta = fit._optimum.theta
    at_roots = unit_root_warnings(likelihood.space, theta)
    return at_roots + likelihood.warnings(theta) + fit._conditioned.warnings()

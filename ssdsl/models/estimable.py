"""`Estimable`: the one `fit`, which every kind of model inherits."""

import threading
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ssdsl.errors import ConvergenceWarning, HeldWarning, listing, warn
from ssdsl.likelihoods.edges import singular_covariances
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.methods import Method, method_named
from ssdsl.methods.bayes.convergence import complaints
from ssdsl.optimize.objective import Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.results.conditioned import Conditioned
from ssdsl.results.fit import Fit
from ssdsl.results.result import Result

Params = Mapping[str, float]


class Estimable:
    """A kind of model. A subclass gives its `parameters`, and its likelihood on some data."""

    _conditioned: ClassVar[type[Conditioned]] = Conditioned  # what its results read

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        raise NotImplementedError

    def _likelihood(
        self, data: Any, backend: str, kind: str | None
    ) -> tuple["Estimable", Likelihood]:
        """The model with what only the data can tell of it, and its likelihood on them."""
        raise NotImplementedError

    def _in_brief(self) -> str:
        return repr(self)

    def loglike(
        self,
        data: Any,
        params: Params,
        backend: str = "kalman",
        likelihood: str | None = None,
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
        data: Any,
        params: Params,
        backend: str = "kalman",
        likelihood: str | None = None,
        draws: int | None = None,
    ) -> Result:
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
        model, own = self._likelihood(data, backend, likelihood)
        own, theta = own if draws is None else own.sampled(draws), own.space.vector(params)
        conditioned = model._conditioned(own, theta, float(own.value(theta)))
        for message in conditioned.doubts() if draws else ():
            warn(message, UserWarning)
        return Result(model, conditioned)

    def fit(
        self,
        data: Any,
        method: str | Method = "ml",
        backend: str = "kalman",
        likelihood: str | None = None,
        start: Params | None = None,
        progress: bool | None = None,
    ) -> Fit:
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
        return self._fitted(data, method, backend, likelihood, start, progress)

    def _fitted(
        self,
        data: Any,
        method: Any,
        backend: str,
        kind: str | None,
        start: Any,
        progress: bool | None,
    ) -> Fit:
        method = method_named(method)
        model, likelihood = self._likelihood(data, backend, kind)
        fit = model._fit_at(likelihood, estimate(likelihood, method, start, progress), method)
        for message, category in doubts(fit):
            warn(message, category)
        return fit

    def _fit_at(self, likelihood: Likelihood, optimum: Optimum, method: Method) -> Fit:
        kept = method._maximised(likelihood).without_memory()
        conditioned = self._conditioned(kept, optimum.theta, optimum.loglike)
        return Fit(self, conditioned, optimum, method.label)


def estimate(
    likelihood: Likelihood,
    method: Method,
    start: Any,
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


def doubts(fit: Fit) -> list[HeldWarning]:
    """What the user should be warned of."""
    likelihood, found = fit._conditioned.likelihood, list[HeldWarning]()
    if fit._sample is not None:
        if problems := complaints(fit._sample, likelihood.space.names):
            found.append((" ".join(problems), ConvergenceWarning))
    elif not fit.converged:
        advice = "Raise `max_iter`, give a `start`, or simplify the model."
        for variances in singular_covariances(likelihood.space, fit._optimum.theta)[:1]:
            advice = (
                f"The covariance matrix of {listing(variances)} has become singular. If an "
                "identity ties the series to each other or to the regressors, the likelihood has "
                f"no maximum: substitute one of them out. Otherwise: {advice}"
            )
        advice = likelihood.why_no_maximum(fit._optimum.theta) or advice
        found.append((f"{fit._method} stopped short of an optimum. {advice}", ConvergenceWarning))
    if names := likelihood.described(fit._unidentified):
        message = f"The model does not identify {listing(names)}: other values fit exactly as well."
        found.append((f"{message} {likelihood.advice}", UserWarning))
    return found + [(message, UserWarning) for message in fit._conditioned.doubts()]

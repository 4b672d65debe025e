"""Runs a method of estimation, and says what the user should know of its outcome."""

import warnings
from typing import Any

import numpy as np

from ssdsl.data import Observations
from ssdsl.errors import ConvergenceWarning, ModelError, listing, require_choice
from ssdsl.estimation import quick
from ssdsl.estimation.edges import singular_covariances
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.lowering.structure import Structure
from ssdsl.methods.als import ALS
from ssdsl.methods.em import EM
from ssdsl.methods.method import Method, Optimum
from ssdsl.methods.ml import ML
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.moments import identify

_DEFAULTS = {"ml": ML(), "em": EM(), "als": ALS()}
_SMALL = 60  # states, and a tenth as many series, up to which every fit checks identification


def method_named(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    require_choice("method", method, _DEFAULTS)
    return _DEFAULTS[method]


def estimate(likelihood: Likelihood, method: Method, start: Any, progress: bool | None) -> Optimum:
    space = likelihood.structure.space
    given = {} if start is None else space.partial(start, "start")
    if not space.params:
        value = quick.loglike(likelihood, np.zeros(0))
        return Optimum(np.zeros(0), True, np.array([value]), value)
    with Progress(progress, method.label) as bar:
        return method._estimate(likelihood, given, bar)


def warn_about(optimum: Optimum, structure: Structure, data: Observations, method: str) -> None:
    if not optimum.converged:
        advice = "Raise `max_iter`, give a `start`, or simplify the model."
        for variances in singular_covariances(structure, optimum.theta)[:1]:
            advice = (
                f"The covariance matrix of {listing(variances)} has become singular. If an "
                "identity ties the series to each other or to the regressors, the likelihood has "
                f"no maximum: substitute one of them out. Otherwise: {advice}"
            )
        warnings.warn(f"{method} stopped short of an optimum. {advice}", ConvergenceWarning, 3)
    if names := unidentified(structure, data):
        warnings.warn(
            f"The model does not identify {listing(names)}: other values fit exactly as well. "
            "See model.identification(), and fix or tie some with `restrict`.",
            stacklevel=3,
        )


def unidentified(structure: Structure, data: Observations) -> tuple[str, ...]:
    """The parameters that the moments leave open. Panels and repeated rows can tell more."""
    plain = data.units is None and not data.repeated
    return structure.derived(_unidentified) if plain else ()


def _unidentified(structure: Structure) -> tuple[str, ...]:
    block = structure.block
    if block.n_states > _SMALL or block.n_series > _SMALL // 10 or block.mean or block.cov:
        return ()
    try:
        return tuple(identify(block).unidentified)
    except ModelError:  # the model has no moments that are constant over time
        return ()

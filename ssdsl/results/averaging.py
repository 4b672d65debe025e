"""What all parts of a `Result` rest on: a conditioned model, and averages over any draws of its
parameters.

A method of a result is written once, for given parameters. `@averaged` runs it at each of
the result's draws, where it has any.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, cast

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.data import DataLike, Observations
from ssdsl.errors import NotApplicable, require_count
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.posteriors import simulation
from ssdsl.posteriors.conditioned import Conditioned, ConditionedStates
from ssdsl.posteriors.derived import ParameterCov
from ssdsl.posteriors.marginals import Skewed
from ssdsl.posteriors.mixtures import at_each, mixed, mixed_moments, pooled_paths, representatives
from ssdsl.posteriors.resampling import Sample
from ssdsl.posteriors.simulation import Seed
from ssdsl.results.estimate import Estimate, shaped_as

MOST_DRAWS = 512  # that a result is averaged over

Owner = TypeVar("Owner", bound="ResultBase")
Options = ParamSpec("Options")
Value = TypeVar("Value")


class ResultModel(Protocol):
    """What a result asks of its model."""

    @property
    def _result_class(self) -> type: ...
    @property
    def parameters(self) -> tuple[str, ...]: ...
    def _in_brief(self) -> str: ...
    def _observations(self, data: DataLike) -> Observations: ...
    def _likelihood(self, data: Any, backend: str, kind: str | None) -> tuple[Any, Likelihood]: ...


ModelType = TypeVar("ModelType", bound=ResultModel, covariant=True)


class ResultBase(Generic[ModelType]):
    """A model at fixed parameters, and the means to average over draws of those."""

    def __init__(
        self, model: ModelType, conditioned: Conditioned, sample: Sample | None = None
    ) -> None:
        self._model, self._conditioned, self._sample = model, conditioned, sample

    @cached_property
    def _draws(self) -> np.ndarray | None:
        """The parameters to average over."""
        return None if self._sample is None else to_average_over(self._sample.pooled)

    def _at(self, theta: np.ndarray) -> ResultBase[ModelType]:
        return self._model._result_class(self._model, self._conditioned.at(theta))

    @property
    def _with_states(self) -> ConditionedStates[StateSpaceLikelihood]:
        if (states := self._conditioned.over_time) is None:
            raise NotApplicable(f"A {self._conditioned.title.lower()} has no states over time.")
        return states

    def _uncertain(self) -> tuple[np.ndarray | None, str]:
        """The draws of the parameters that an effect is averaged over, if any, and the words in
        which its summary says so."""
        return self._draws, "taken as known" if self._draws is None else "averaged over their draws"

    def _parameter_cov(self) -> ParameterCov | None:
        """The uncertainty of the parameters, where they are estimates."""
        return None

    def _sampled(
        self,
        paths: Callable[[ConditionedStates, int, np.random.Generator], np.ndarray],
        count: int,
        seed: Seed,
    ) -> np.ndarray:
        """Paths at the parameters, or pooled over their draws."""
        count, rng = require_count("`draws`", count, 1), simulation.generator(seed)
        if self._draws is None:
            return paths(self._with_states, count, rng)

        def at(theta: np.ndarray, share: int) -> np.ndarray:
            return paths(self._with_states.at(theta), share, rng)

        return pooled_paths(self._draws, at, count, rng)


def to_average_over(draws: np.ndarray) -> np.ndarray:
    return representatives(draws, MOST_DRAWS)


def average(
    draws: np.ndarray, function: Callable[[np.ndarray], Estimate | pd.DataFrame]
) -> Estimate | pd.DataFrame:
    """The mixture of estimates, or of tables of `estimate` and `std_error`; or a table's mean."""
    parts = at_each(draws, function)
    first = next(parts)
    parts = itertools.chain([first], parts)
    if isinstance(first, Estimate):
        return mixture(parts, len(draws))
    tables = (np.asarray(part, float) for part in parts)
    if list(first.columns) != ["estimate", "std_error"]:
        return shaped_as(first, sum(tables, np.zeros(first.shape)) / len(draws))
    mean, var = mixed_moments(Normal(table[:, 0], table[:, 1] ** 2) for table in tables)
    return pd.DataFrame({"estimate": mean, "std_error": np.sqrt(var)}, first.index)


def mixture(parts: Iterator[Estimate], count: int) -> Estimate:
    """The mixture of `count` estimates of one shape."""
    first = next(parts)
    whole = mixed((x._distribution for x in itertools.chain([first], parts)), count)
    mean = shaped_as(first.mean, whole.mean)
    quantile = whole.quantile if isinstance(whole, Skewed) else None
    return attrs.evolve(first, mean=mean, var=whole.var, quantile=quantile)


def averaged(
    method: Callable[Concatenate[Owner, Options], Value],
) -> Callable[Concatenate[Owner, Options], Value]:
    """Averages a method that gives an estimate or a table."""

    @functools.wraps(method)
    def wrapper(self: Owner, /, *args: Options.args, **options: Options.kwargs) -> Value:
        if self._draws is None:
            return method(self, *args, **options)

        def at(theta: np.ndarray) -> Value:
            return method(cast(Owner, self._at(theta)), *args, **options)

        return cast(Value, average(self._draws, at))

    return wrapper

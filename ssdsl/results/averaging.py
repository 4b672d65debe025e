"""Estimates and tables, averaged over draws of the parameters.

A method of a result is written once, for given parameters. `@averaged` runs it at each of
the result's draws, where it has any.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import attrs
import numpy as np
import pandas as pd

from ssdsl.backends.system import Normal
from ssdsl.posteriors.marginals import Skewed
from ssdsl.posteriors.mixtures import at_each, mixed, mixed_moments, representatives
from ssdsl.results.estimate import Estimate, shaped_as

MOST_DRAWS = 512  # that a result is averaged over


class Averageable(Protocol):
    """A result that may have draws of its parameters (draws, parameters) to average over."""

    @property
    def _draws(self) -> np.ndarray | None: ...
    def _at(self, theta: np.ndarray) -> "Averageable": ...


Owner = TypeVar("Owner", bound=Averageable)
Options = ParamSpec("Options")
Value = TypeVar("Value")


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

"""Makes a result's methods average over a posterior's draws, where it has them.

A method is written once, for given parameters. These decorators run it at each of some draws.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from ssdsl.errors import held_warnings, require_count, warn
from ssdsl.optimize.progress import Progress
from ssdsl.results.estimate import Estimate
from ssdsl.results.mixtures import RunningMoments, mixture, shaped_as
from ssdsl.results.simulation import generator

Method = TypeVar("Method", bound=Callable[..., Any])
MOST_DRAWS = 512  # that a result is averaged over


def representatives(draws: np.ndarray) -> np.ndarray:
    """Some of the draws, which stand for all far better than every k-th would: one from each of
    equal strata, made by halving at the median of one parameter after another."""
    if len(draws) <= MOST_DRAWS:
        return draws
    strata = [np.arange(len(draws))]
    for depth in range(MOST_DRAWS.bit_length() - 1):
        column = draws[:, depth % draws.shape[1]]
        strata = [half for at in strata for half in np.array_split(at[column[at].argsort()], 2)]
    rng = np.random.default_rng(0)
    # A stratum one draw larger than the others stands for that much more.
    order = np.concatenate([rng.permutation(at) for at in strata])
    chosen = order[((np.arange(MOST_DRAWS) + 0.5) * len(draws) / MOST_DRAWS).astype(int)]
    return draws[rng.permutation(chosen)]


def at_each(result: Any, draws: np.ndarray, function: Callable[[Any], Any]) -> Iterator[Any]:
    """The function of the result at each of these parameters. It warns as the first does."""
    with Progress(None, "draws", len(draws)) as progress:
        for number, theta in enumerate(draws):
            with held_warnings() as held:
                found = function(result._at(theta))
            for doubt in held if number == 0 else ():
                warn(*doubt)
            progress.tick()
            yield found


def average(result: Any, function: Callable[[Any], Any]) -> Any:
    """A mixture of estimates, or of tables of `estimate` and `std_error`; or else a mean."""
    parts = at_each(result, result._draws, function)
    first = next(parts)
    parts = itertools.chain([first], parts)
    if isinstance(first, Estimate):
        return mixture(parts, len(result._draws))
    if list(first.columns) != ["estimate", "std_error"]:
        return shaped_as(first, sum(part.to_numpy() for part in parts) / len(result._draws))
    mean, var = mixed((part.estimate.to_numpy(), part.std_error.to_numpy() ** 2) for part in parts)
    return pd.DataFrame({"estimate": mean, "std_error": np.sqrt(var)}, first.index)


def mixed(parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> Any:
    moments = RunningMoments()
    for mean, var in parts:
        moments.add(mean, var)
    return moments.total


class _MixedSignals:
    """The moments that a plot of components reads."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def __getattr__(self, name: str) -> Any:
        result = self._result
        if name not in ("interpolated", "components", "without_noise"):
            return getattr(result._at(result._conditioned.theta)._conditioned.signals, name)
        return lambda *args: mixed(
            at_each(result, result._draws, lambda x: getattr(x._conditioned.signals, name)(*args))
        )


def averaged_plot(result: Any) -> Any:
    """The result's own plot, with any components in it averaged."""
    own = result._at(result._conditioned.theta)._conditioned
    own.signals = _MixedSignals(result)
    return own.plot()


def averaged(method: Method) -> Method:
    """For a method that gives an estimate or a table."""

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **options: Any) -> Any:
        if self._draws is None:
            return method(self, *args, **options)
        return average(self, lambda result: method(result, *args, **options))

    return cast(Method, wrapper)


def sampled(method: Method) -> Method:
    """For a method that gives paths, as many as its `draws`, from its `seed`."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **options: Any) -> Any:
        if self._draws is None:
            return method(self, *args, **options)
        _, *given = signature.bind(self, *args, **options).arguments.items()
        options = dict(given)
        total, rng = require_count("`draws`", options["draws"], 1), generator(options.get("seed"))
        draws = rng.permutation(self._draws)[:total]
        shares = iter(np.bincount(np.arange(total) % len(draws)).tolist())

        def paths(result: Any) -> np.ndarray:
            return method(result, **options | {"draws": next(shares), "seed": rng})

        return rng.permutation(np.concatenate(list(at_each(self, draws, paths))))

    return cast(Method, wrapper)

"""Start values: the parameters at which an SEM's entries are about what the data suggest."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ssdsl.likelihoods.sem.typical import (
    COVARIANCE,
    EFFECT,
    PATH,
    VARIANCE,
    typical_entries,
    typical_inputs,
)
from ssdsl.optimize.objective import Given
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared

if TYPE_CHECKING:
    from ssdsl.likelihoods.sem.likelihood import SEMLikelihood


class Typicals:
    """Start values and scales for the parameters of one likelihood."""

    def __init__(self, likelihood: "SEMLikelihood") -> None:
        self._numeric = likelihood.numeric
        self._space = likelihood.form.space
        self._typical, self._inputs = typical_entries(likelihood), list(typical_inputs(likelihood))

    @cached_property
    def _uses(self) -> list[np.ndarray]:
        """The entries in which each parameter stands."""
        symbols = [x.free_symbols for x in self._numeric.expressions]
        has = ([param in found for found in symbols] for param in self._space.params)
        return [np.flatnonzero(np.array(row)[self._typical.places]) for row in has]

    def starts(self, given: Given) -> Starts:
        space, typical = self._space, self._typical
        given = with_declared(space, given)
        theta, hidden = 0.3 + 0.1 * np.sin(np.arange(len(space.params))), []
        for i, (param, uses) in enumerate(zip(space.params, self._uses, strict=True)):
            alone = [k for k in uses if self._numeric.expressions[typical.places[k]] == param]
            if alone:
                theta[i] = np.median(typical.values[alone])
            elif i not in given:
                hidden.append(i)
        theta = inside(theta, space)
        theta[list(given)] = list(given.values())
        theta = self._matched(theta, hidden) if hidden else theta
        power = np.array([i in space.variances for i in range(len(theta))], float)
        return Starts(space, theta, self._scales(theta), power)

    def _matched(self, theta: np.ndarray, hidden: list[int]) -> np.ndarray:
        """Sets the parameters that stand only inside expressions, one at a time."""
        kinds, space = self._typical.kinds, self._space
        # Covariances come last, as they often hold the parameters of paths too. Among them, the
        # diagonal of a Cholesky factor has fewer uses than the rest of its row.
        role = {i: min(kinds[self._uses[i]].min(), VARIANCE) for i in hidden}
        order = sorted(hidden, key=lambda i: (role[i], len(self._uses[i])))
        order = [i for i in order if (kinds[self._uses[i]] != EFFECT).any()]
        # Terms of a sum cannot shrink one at a time, so they also get to grow from nothing.
        small = theta.copy()
        small[
            [i for i in order if role[i] == VARIANCE and space.lower[i] <= 0 < space.upper[i]]
        ] = 1e-25
        for trial in (theta, small):
            for i in order * 2:
                trial[i] = self._nearest(trial, i)
        misses = self._misses(np.array([theta, small]).T, np.flatnonzero(kinds != EFFECT))
        return small if misses[1] < misses[0] / 2 else theta

    def _misses(self, trials: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """For each column of parameters, the mean squared distance of entries from typical."""
        places, kinds, values, units = (x[entries, None] for x in self._typical)
        wanted = values / units + 0.05 * (kinds == COVARIANCE)
        with np.errstate(all="ignore"):
            found = self._numeric.function(trials, self._inputs)[places[:, 0]] / units
            misses = np.where(kinds == VARIANCE, np.log(found / wanted), np.arcsinh(found - wanted))
            misses = np.nan_to_num(misses**2, nan=1e6, posinf=1e6)
        return (misses * self._numeric.is_dependent[places]).mean(axis=0)

    def _nearest(self, theta: np.ndarray, i: int) -> float:
        """The value of one parameter that brings its entries closest to typical."""
        kinds = self._typical.kinds[self._uses[i]]
        first = kinds.min()
        uses = self._uses[i][kinds == PATH if first == PATH else kinds != EFFECT][:200]

        def misses(trials: np.ndarray) -> np.ndarray:
            # Of values that do about as well, those near 1 are least likely to lie on a plateau.
            oddness = np.abs(np.log(np.abs(trials[i]) + 1e-300)) * (1e-2 if first == PATH else 1e-5)
            return self._misses(trials, uses) + oddness + 1e-2 * (trials[i] < 0)

        value = nearest(self._space, theta, i, misses)
        untied = value * (1 + 0.05 * np.sin(i + 1))  # equal values may be a saddle
        return untied if self._space.lower[i] < untied < self._space.upper[i] else value

    def _scales(self, theta: np.ndarray) -> np.ndarray:
        """For each parameter, the change that moves its entries by about their units."""
        function, typical = self._numeric.function, self._typical
        units = np.where(theta == 0, 1, np.abs(theta))
        for i, uses in enumerate(self._uses):
            places, param = typical.places[uses], self._space.params[i]
            alone = [self._numeric.expressions[place] == param for place in places]
            if any(alone):
                units[i] = np.median(typical.units[uses][alone])
                continue
            steps = units[i] * 10 ** np.arange(-20, 20, 0.5)
            trials = np.tile(theta[:, None], 1 + len(steps))
            trials[i, 1:] += steps
            found = function(trials, self._inputs)[places] / typical.units[uses, None]
            with np.errstate(all="ignore"):
                changes = np.abs(found[:, 1:] - found[:, :1]).max(axis=0)
            if (felt := np.isfinite(changes) & (changes > 1e-3)).any():
                units[i] = steps[felt][0] / changes[felt][0]
        return np.minimum(units, self._space.upper - self._space.lower)

    def locations(self, given: Given) -> list[int]:
        """The parameters of Γ and τ alone, in which the likelihood is quadratic."""
        fixed, kinds = with_declared(self._space, given), self._typical.kinds
        return [
            i for i, u in enumerate(self._uses) if (kinds[u] == EFFECT).all() and i not in fixed
        ]

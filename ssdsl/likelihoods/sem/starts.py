"""Start values: the parameters at which an SEM's entries are about what the data suggest."""

from statistics import median
from typing import TYPE_CHECKING

import numpy as np

from ssdsl.likelihoods.sem.numeric import COVARIANCE, EFFECT, PATH, VARIANCE
from ssdsl.likelihoods.sem.typical import typical_entries, typical_inputs
from ssdsl.optimize.objective import Given
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared

if TYPE_CHECKING:
    from ssdsl.likelihoods.sem.group import GroupLikelihood
    from ssdsl.likelihoods.sem.likelihood import SEMLikelihood


def pooled_starts(likelihood: "SEMLikelihood", given: Given) -> Starts:
    """A parameter that groups share starts at the mean of what each of them suggests."""
    space = likelihood.space
    theta, scale, count = np.zeros((3, len(space.params)))
    for part, at in zip(likelihood.parts, likelihood.positions, strict=True):
        own = {i: given[k] for i, k in enumerate(at.tolist()) if k in given}
        values, units = part.typicals.starts(own)
        theta[at] += values
        scale[at] += units
        count[at] += 1
    return Starts.near(space, theta / count, scale / count, given)


class Typicals:
    """Start values and scales for the parameters of one likelihood."""

    def __init__(self, likelihood: "GroupLikelihood") -> None:
        self._numeric = likelihood.numeric
        self._space = likelihood.form.space
        self._inputs = list(typical_inputs(likelihood))
        self._typical = typical_entries(likelihood, self._inputs)

        self._uses: list[list[int]] = [[] for _ in self._space.params]  # each parameter's entries,
        self._alone: list[list[int]] = [[] for _ in self._space.params]  # and those that it is
        for entry, place in enumerate(self._typical.places.tolist()):
            for i in self._numeric.params_at[place]:
                self._uses[i].append(entry)
                if self._numeric.expressions[place].is_Symbol:
                    self._alone[i].append(entry)

    def _medians(self, by_entry: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """For each parameter, of the entries that are that parameter alone."""
        values, pairs = by_entry.tolist(), zip(self._alone, otherwise.tolist(), strict=True)
        return np.array([median([values[k] for k in at]) if at else x for at, x in pairs])

    def starts(self, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """The values and their scales."""
        space, given = self._space, with_declared(self._space, given)
        theta = self._medians(self._typical.values, 0.3 + 0.1 * np.sin(range(len(space.params))))
        hidden = [i for i, entries in enumerate(self._alone) if not entries and i not in given]
        theta = inside(theta, space)
        theta[list(given)] = list(given.values())
        theta = self._matched(theta, hidden) if hidden else theta
        return theta, self._scales(theta)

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
        uses = np.array(self._uses[i])[kinds == PATH if first == PATH else kinds != EFFECT][:200]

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
        units = self._medians(typical.units, np.where(theta == 0, 1, np.abs(theta)))
        for i in (i for i, entries in enumerate(self._alone) if not entries):
            uses = self._uses[i]
            places = typical.places[uses]
            steps = units[i] * 10 ** np.arange(-20, 20, 0.5)
            trials = np.tile(theta[:, None], 1 + len(steps))
            trials[i, 1:] += steps
            found = function(trials, self._inputs)[places] / typical.units[uses, None]
            with np.errstate(all="ignore"):
                changes = np.abs(found[:, 1:] - found[:, :1]).max(axis=0)
            if (felt := np.isfinite(changes) & (changes > 1e-3)).any():
                units[i] = steps[felt][0] / changes[felt][0]
        return np.minimum(units, self._space.upper - self._space.lower)

"""The moments that an SEM implies for its variables, in numbers, and their derivatives."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.errors import Infeasible
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.numeric import (
    COVARIANCE,
    EFFECT,
    PATH,
    VARIANCE,
    Numeric,
    ParameterTerms,
    PlainFunction,
)
from ssdsl.memo import remembered


class ImpliedRegression(NamedTuple):
    """Variables that are `slopes` @ x, plus errors with the covariance `cov`."""

    slopes: np.ndarray
    cov: np.ndarray

    def joint(self, x_mean: np.ndarray, x_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the variables followed by x."""
        slopes = np.vstack([self.slopes, np.eye(len(x_mean))])
        cov = slopes @ x_cov @ slopes.T
        cov[: len(self.cov), : len(self.cov)] += self.cov
        return slopes @ x_mean, cov


def implied(group: GroupLikelihood, theta: np.ndarray) -> tuple[ImpliedRegression, np.ndarray]:
    """The moments of (η, y) given x, and Ω. What depends on an `Input` is NaN."""
    numeric, inputs = group.numeric, [np.array(np.nan)] * len(group.form.inputs)
    return _reduced(numeric, numeric.function(theta, inputs) if inputs else numeric.plain(theta))[
        :2
    ]


def _reduced(
    numeric: Numeric, values: np.ndarray
) -> tuple[ImpliedRegression, np.ndarray, np.ndarray]:
    """The moments of (η, y) given x, Ω, and the total effects F = (I − A)⁻¹."""
    (kinds, rows, columns, places), n = numeric.entries.T, numeric.n_equations
    dense = np.zeros((EFFECT + 1, n, max(n, q := len(numeric.form.exogenous))))
    dense[kinds, rows, columns] = values[places]
    paths, errors = dense[PATH, :, :n], (dense[VARIANCE] + dense[COVARIANCE])[:, :n]
    try:
        total = np.linalg.inv(np.eye(n) - paths) if np.isfinite(paths).all() else paths * np.nan
    except np.linalg.LinAlgError:
        raise Infeasible("I − B is singular at these parameters.") from None
    return ImpliedRegression(total @ dense[EFFECT, :, :q], total @ errors @ total.T), errors, total


class MomentLayout(NamedTuple):
    """The moments of y given x as one vector: the thresholds, the slopes on x row by row, and the
    lower triangle of the covariance."""

    cut: np.ndarray  # the variable of each threshold
    slopes: np.ndarray  # the places of the slopes, as a matrix
    cov: np.ndarray  # the places of the covariances, as a matrix
    first: np.ndarray  # a variable of each moment
    second: np.ndarray  # its other variable, or −1
    ordered: np.ndarray  # the ordered variables
    entries: PlainFunction  # with 0 for ordered indicators' error variances, which move no moment
    terms: ParameterTerms

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two variables of each covariance."""
        return self.first[self.cov[0, 0] :], self.second[self.cov[0, 0] :]


@remembered
def layout_of(numeric: Numeric) -> MomentLayout:
    form = numeric.form
    p, q, (i, j) = len(form.observed), len(form.exogenous), np.tril_indices(len(form.observed))
    cut = np.array([k for k, cuts in form.thresholds.items() for _ in cuts], int)
    slopes, cov = len(cut) + np.arange(p * q).reshape(p, q), np.empty((p, p), int)
    cov[i, j] = cov[j, i] = len(cut) + p * q + np.arange(len(i))
    first = np.concatenate([cut, np.repeat(np.arange(p), q), i])
    second = np.append(np.full(len(cut) + p * q, -1), j)
    ordered = np.array(list(form.thresholds), int)
    terms = numeric.terms
    is_own = (terms.is_error == 1) & (terms.targets == terms.sources)
    is_used = ~(is_own & np.isin(terms.targets, numeric.m + ordered))
    needed = {
        *terms.places[is_used].tolist(),
        *numeric.thresholds.tolist(),
        *numeric.scales.tolist(),
    }
    values = enumerate(numeric.expressions)
    entries = [x if k in needed or not numeric.is_dependent[k] else sp.S.Zero for k, x in values]
    used = ParameterTerms(*(x[is_used] for x in terms))
    return MomentLayout(
        cut, slopes, cov, first, second, ordered, PlainFunction(entries, form.params), used
    )


class MomentVector:
    """The moments that a form implies, in its `MomentLayout`, and their derivatives. An ordered
    variable is centred and multiplied by its scale factor, which gives thresholds and
    correlations."""

    def __init__(self, numeric: Numeric, theta: np.ndarray, is_whole: bool = False) -> None:
        """`by_paths` needs the `is_whole` form, since a new path may start from any variable."""
        self._numeric, self._theta, m = numeric, theta, numeric.m
        self._layout = layout = layout_of(numeric)
        entries = numeric.plain(theta) if is_whole else layout.entries(theta)
        self._all, self.errors, self._total = _reduced(numeric, entries)
        self.of_y = ImpliedRegression(self._all.slopes[m:], self._all.cov[m:, m:])
        self._scales = np.ones(len(layout.cov) + 1)
        self._scales[layout.ordered] = entries[numeric.scales]
        self._factors = self._scales[layout.first] * self._scales[layout.second]
        cuts = entries[numeric.thresholds] - self.of_y.slopes[layout.cut, :1].ravel()
        parts = cuts, self.of_y.slopes.ravel(), self.of_y.cov[layout.pairs]
        self.values = np.concatenate(parts) * self._factors
        self.values[layout.cov.diagonal()[layout.ordered]] = 1

    def jacobian(self) -> np.ndarray:
        """The derivatives by the parameters, apart from those of ordered variables' variances."""
        numeric, layout, terms = self._numeric, self._layout, self._layout.terms
        by_entry = layout.entries.jacobian(self._theta)
        chain = np.zeros((len(terms.params), len(self._theta)))
        chain[np.arange(len(chain)), terms.params] = by_entry[terms.places, terms.params]
        raw = self._by_entries(*terms[:3]) @ chain
        raw[: len(layout.cut)] += by_entry[numeric.thresholds]
        raw *= self._factors[:, None]
        if numeric.is_dependent[numeric.scales].any():
            growth = np.zeros((len(self._scales), len(self._theta)))  # of each log δ
            growth[layout.ordered] = by_entry[numeric.scales] / self._scales[layout.ordered, None]
            raw += self.values[:, None] * (growth[layout.first] + growth[layout.second])
        return raw

    def by_paths(
        self, targets: np.ndarray, sources: np.ndarray, is_error: np.ndarray
    ) -> np.ndarray:
        """The derivatives by absent paths, as the ordered variables' errors make room for them."""
        raw, scaled = self._by_entries(targets, sources, is_error), self._numeric.form.scaled
        room = self._by_entries(*np.array([scaled, scaled, [1] * len(scaled)], int))
        variances = self._layout.cov.diagonal()[self._layout.ordered]
        raw -= room @ np.linalg.solve(room[variances], raw[variances])
        return raw * self._factors[:, None]

    def _by_entries(
        self, targets: np.ndarray, sources: np.ndarray, is_error: np.ndarray
    ) -> np.ndarray:
        """Before scaling, an entry moves Var y by a b′ + b a′ and the slopes by a d′, with the
        directions a, b and d that `compiled` describes."""
        layout, (n, q), m = self._layout, self._all.slopes.shape, self._numeric.m
        F, (i, j) = self._total[m:], layout.pairs
        directions = np.hstack([self._all.cov[m:], np.zeros((len(F), q)), F])
        means = np.hstack([self._all.slopes.T, np.eye(q), np.zeros((q, n))])
        at = sources + (n + q) * is_error
        a, b = F[:, targets], directions[:, at] / (1 + is_error * (targets == sources))
        slopes = a[:, None] * means[:, at]
        cuts = -slopes[layout.cut, :1].reshape(len(layout.cut), len(at))
        return np.vstack([cuts, slopes.reshape(len(F) * q, len(at)), a[i] * b[j] + a[j] * b[i]])


def exogenous_moments(group: GroupLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of x, in the rows that have all of it. As in lavaan, the divisor is
    n, or n − 1 beside ordered variables."""
    x = group.x[~np.isnan(group.x).any(axis=1)]
    mean = x.sum(axis=0) / max(len(x), 1)
    return mean, (x - mean).T @ (x - mean) / max(len(x) - bool(group.form.thresholds), 1)

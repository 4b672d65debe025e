"""The moments that an SEM implies for its variables, in numbers, and their derivatives."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.compiled import IndexMatrix, Matrix, Vector, kernel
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

    def whole_cov(self, x_cov: np.ndarray) -> np.ndarray:
        """The covariance of the variables where x varies too."""
        return self.cov + self.slopes @ x_cov @ self.slopes.T


class Implied(NamedTuple):
    """A form in numbers. What depends on an `Input` is NaN."""

    values: np.ndarray  # by place
    errors: np.ndarray  # Ω
    total: np.ndarray  # the total effects F = (I − A)⁻¹
    of_all: ImpliedRegression  # of (η, y) on x
    of_y: ImpliedRegression


def implied_by(numeric: Numeric, values: np.ndarray) -> Implied:
    from scipy.linalg.lapack import dgesv

    (kinds, rows, columns, places), n, m = numeric.entries.T, numeric.n_equations, numeric.m
    dense = np.zeros((EFFECT + 1, n, max(n, q := len(numeric.form.exogenous))))
    dense[kinds, rows, columns] = values[places]
    errors, identity = (dense[VARIANCE] + dense[COVARIANCE])[:, :n], np.eye(n)
    *_, total, is_singular = dgesv(identity - dense[PATH, :, :n], identity)
    if is_singular and np.isfinite(values).all():
        raise Infeasible("I − B is singular at these parameters.")
    total = total * np.nan if is_singular else total.copy()
    slopes, cov = total @ dense[EFFECT, :, :q], total @ errors @ total.T
    of_y = ImpliedRegression(slopes[m:], cov[m:, m:])
    return Implied(values, errors, total, ImpliedRegression(slopes, cov), of_y)


class MomentLayout:
    """The moments of y given x as one vector: the thresholds, the slopes on x row by row, and the
    lower triangle of the covariance."""

    def __init__(self, numeric: Numeric) -> None:
        form = numeric.form
        p, q = len(form.observed), len(form.exogenous)
        self.ordered = np.array(list(form.thresholds), int)
        # The variable of each threshold, and the two of each covariance.
        self.cut = np.array([k for k, cuts in form.thresholds.items() for _ in cuts], int)
        self.pairs = i, j = (np.arange(p)[:, None] >= np.arange(p)).nonzero()
        # The places of the slopes and of the covariances, as matrices.
        self.slopes = len(self.cut) + np.arange(p * q).reshape(p, q)
        self.cov = np.empty((p, p), int)
        self.cov[i, j] = self.cov[j, i] = len(self.cut) + p * q + np.arange(len(i))
        # A variable of each moment, and its other one or −1.
        self.first = np.concatenate([self.cut, np.arange(p).repeat(q), i])
        self.second = np.concatenate([np.full(len(self.cut) + p * q, -1), j])
        self.intercepts = self.slopes[self.cut, :1].ravel()  # which the thresholds are relative to
        self.unit_variances = self.cov.diagonal()[self.ordered]


layout_of = remembered(MomentLayout)


@remembered
def _moving(numeric: Numeric) -> tuple[PlainFunction, ParameterTerms]:
    """The values and terms, without the error variances of ordered indicators. Those move no
    moment, and their formulas would take most of the time."""
    terms, is_ordered = numeric.terms, np.zeros(numeric.n_equations, bool)
    is_ordered[numeric.m + layout_of(numeric).ordered] = True
    is_idle = (terms.is_error == 1) & (terms.targets == terms.sources) & is_ordered[terms.targets]
    terms = ParameterTerms(*np.array(terms)[:, ~is_idle])
    is_needed = ~numeric.is_dependent
    is_needed[np.concatenate([terms.places, numeric.thresholds, numeric.scales])] = True
    values = zip(numeric.expressions, is_needed.tolist(), strict=True)
    kept = [value if needed else sp.S.Zero for value, needed in values]
    return PlainFunction(kept, numeric.form.params), terms


class MomentVector:
    """The moments that a form implies, in its `MomentLayout`, and their derivatives. An ordered
    variable is centred and multiplied by its scale factor, which gives thresholds and
    correlations."""

    def __init__(self, numeric: Numeric, theta: np.ndarray, is_whole: bool = False) -> None:
        """`by_paths` needs the `is_whole` form, since a new path may start from any variable."""
        self._numeric, self._theta = numeric, theta
        self._layout = layout = layout_of(numeric)
        self._entries, self._terms = _moving(numeric)
        entries = numeric.plain(theta) if is_whole else self._entries(theta)
        self.implied = implied_by(numeric, entries)
        slopes, cov = self.implied.of_y
        self._scales = np.ones(len(cov) + 1)
        self._scales[layout.ordered] = entries[numeric.scales]
        self._factors = self._scales[layout.first] * self._scales[layout.second]
        values = np.concatenate([entries[numeric.thresholds], slopes.ravel(), cov[layout.pairs]])
        values[: len(layout.cut)] -= values[layout.intercepts]
        self.values = values * self._factors
        self.values[layout.unit_variances] = 1

    def jacobian(self) -> np.ndarray:
        """The derivatives by the parameters, apart from those of ordered variables' variances."""
        numeric, layout, terms = self._numeric, self._layout, self._terms
        by_entry = self._entries.jacobian(self._theta)
        raw = self._by_terms(terms, by_entry[terms.places, terms.params], len(self._theta))
        raw[: len(layout.cut)] += by_entry[numeric.thresholds]
        raw *= self._factors[:, None]
        if numeric.has_free_scales:
            growth = np.zeros((len(self._scales), len(self._theta)))  # of each log δ
            growth[layout.ordered] = by_entry[numeric.scales] / self._scales[layout.ordered, None]
            raw += self.values[:, None] * (growth[layout.first] + growth[layout.second])
        return raw

    def by_paths(self, paths: ParameterTerms) -> np.ndarray:
        """The derivatives by absent paths, as the ordered variables' errors make room for them."""
        scaled, variances = self._numeric.form.scaled, self._layout.unit_variances
        errors = ParameterTerms.one_each([(i, i, True) for i in scaled])
        raw, room = (
            self._by_terms(x, np.ones(len(x.params)), len(x.params)) for x in (paths, errors)
        )
        raw -= room @ np.linalg.solve(room[variances], raw[variances])
        return raw * self._factors[:, None]

    def _by_terms(self, terms: ParameterTerms, weights: np.ndarray, size: int) -> np.ndarray:
        """The derivatives before scaling, if each term's entry moves by its weight."""
        layout, implied, raw = self._layout, self.implied, np.zeros((len(self.values), size))
        _add_derivatives(
            implied.total, *implied.of_all, np.array(terms), weights, layout.slopes, layout.cov, raw
        )
        raw[: len(layout.cut)] = -raw[layout.intercepts]
        return raw


@kernel
def _add_derivatives(
    total: Matrix,
    slopes: Matrix,
    cov: Matrix,
    terms: IndexMatrix,
    weights: Vector,
    slope_places: IndexMatrix,
    cov_places: IndexMatrix,
    jacobian: Matrix,
) -> None:
    """An entry moves Var y by a b′ + b a′ and the slopes by a d′, with the directions a, b and d
    that `compiled` describes."""
    (n, q), p = slopes.shape, len(cov_places)
    for at in range(len(weights)):
        target, source, is_error, param = terms[0, at], terms[1, at], terms[2, at], terms[3, at]
        share = 0.5 if is_error and target == source else 1.0
        for i in range(p):
            a = weights[at] * share * total[n - p + i, target]
            if a == 0:
                continue
            if source >= n:
                jacobian[slope_places[i, source - n], param] += a
                continue
            for j in range(p):
                b = total[n - p + j, source] if is_error else cov[n - p + j, source]
                jacobian[cov_places[i, j], param] += 2 * a * b if i == j else a * b
            for k in range(0 if is_error else q):
                jacobian[slope_places[i, k], param] += a * slopes[source, k]


@remembered
def exogenous_moments(group: GroupLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of x, in the rows that have all of it. As in lavaan, the divisor is
    n, or n − 1 beside ordered variables."""
    x = group.x[(group.x == group.x).all(axis=1)]
    mean = x.sum(axis=0) / max(len(x), 1)
    x -= mean
    return mean, x.T @ x / max(len(x) - bool(group.form.thresholds), 1)

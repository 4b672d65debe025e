"""Start values for vector autoregressions and their loadings, by principal components and least
squares."""

import math
from collections import Counter
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.data import Observations
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.matrix_polynomial import PolynomialFactors
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.processes import Process, processes
from ssdsl.symbolic.symbols import Input

_MANY_SERIES = 8  # from which one principal component is a good stand-in for a single factor
_LARGEST_ROOT = 0.995  # of a start; least squares may find an explosive one
_LARGEST_MA_ROOT = 0.9
_LEAST_SHARE = 0.02  # of a series' variance that is left to its own terms
_RIDGE = 1e-6  # of a factor's variance, which keeps a covariance matrix regular
_COLLINEAR = 1e-12  # a ridge on the regressors' correlations, a little above their rounding
_MOST_PRODUCTS = 1 << 16  # regressors' values that are copied at a time

ScaledValues = dict[int, tuple[float, float]]  # values and scales by position


class _Entries(NamedTuple):
    """An array of a model's expressions, in numbers."""

    fixed: np.ndarray  # the entries that are numbers, and NaN for the others
    places: np.ndarray  # the positions of the entries that are parameters, and −1 for the others

    @property
    def params(self) -> list[int]:
        return sorted(set(self.places.ravel().tolist()) - {-1})


class PlacedProcess:
    """A process, with the entries of its matrices placed among a model's parameters."""

    def __init__(self, symbolic: Process, structure: Structure) -> None:
        position = {param: i for i, param in enumerate(structure.space.params)}

        def entries(array: np.ndarray) -> _Entries:
            fixed = [float(x) if x.is_number else np.nan for x in array.flat]
            places = np.array([position.get(x, -1) for x in array.flat], int)
            return _Entries(np.reshape(fixed, array.shape), places.reshape(array.shape))

        self.symbolic, self.states, rows = symbolic, symbolic.states, symbolic.loadings.tolist()
        self.series = np.flatnonzero([any(x is not sp.S.Zero for x in row) for row in rows])
        self.loadings = entries(symbolic.loadings[self.series])
        self.phi, self.theta, self.cov = map(entries, (symbolic.phi, symbolic.theta, symbolic.cov))
        # The parameters that multiply 1 or a column of the data in the process's constants.
        slopes: dict[sp.Expr, list[sp.Expr]] = {}
        inputs = {*structure.needs.inputs, *structure.timed}
        for row, state in enumerate(self.states):
            for term in sp.Add.make_args(structure.block.c.get((state, 0), sp.S.Zero)):
                slope, column = term.as_independent(Input, as_Add=False)
                if slope in position and (column == 1 or str(column) in inputs):
                    slopes.setdefault(column, [sp.S.Zero] * len(self.states))[row] = slope
        self.columns = list(slopes)
        self.slopes = entries(np.array([*slopes.values()], object).reshape(-1, len(self.states)).T)


@remembered
def _processes(structure: Structure) -> list[PlacedProcess]:
    return [PlacedProcess(process, structure) for process in processes(structure.block)]


@remembered
def joint_processes(structure: Structure) -> list[PlacedProcess]:
    """The vector autoregressions, and the single factors of many series."""
    return [
        process
        for process in _processes(structure)
        if len(process.states) > 1 or len(process.series) >= _MANY_SERIES
    ]


@remembered
def _factors(structure: Structure) -> tuple[PolynomialFactors, ...]:
    """The common factors of many series, each with the rows whose loadings are all free."""
    factors = []
    for process in joint_processes(structure):
        rows = [row for row in process.loadings.places if _are_params(row)]
        cov = process.cov.places[np.tril_indices(len(process.states))]
        lags = np.append(process.phi.places, process.theta.places)
        if len(rows) >= _MANY_SERIES and _are_params(cov) and _are_params(np.ravel(rows)):
            parts = cov, lags if _are_params(lags) else lags[:0], np.ravel(rows)
            factors.append(PolynomialFactors(*(tuple(x.tolist()) for x in parts)))
    return tuple(factors)


def _are_params(places: np.ndarray) -> bool:
    """Whether each entry is a parameter of its own."""
    return len(set(places.tolist()) - {-1}) == len(places)


def regression_starts(structure: Structure, data: Observations) -> ScaledValues:
    """Each joint process takes what it can of the series, and their own terms share the rest."""
    if not (joint := joint_processes(structure)):
        return {}
    estimator = _Estimator(structure, data)
    with np.errstate(all="ignore"):
        for process in sorted(joint, key=lambda x: -len(x.series)):
            estimator.fit_dynamics(process, estimator.extract(process))
        estimator.fit_own_terms()
    return {i: x for i, x in estimator.estimates.items() if math.isfinite(x[0] + x[1]) and x[1]}


@attrs.frozen(eq=False, slots=False)
class Regressed(Starts):
    """Values from regressions lie near the maximum, and random ones in so many dimensions do not.
    So further starts keep the `dynamics`, and there are none where the values are `consistent`."""

    dynamics: tuple[int, ...] = ()
    consistent: bool = False

    @staticmethod
    def of(starts: Starts, structure: Structure, estimates: ScaledValues) -> "Regressed":
        joint, space = joint_processes(structure), structure.space
        alternatives, moving = [], [i for x in joint for i in x.theta.params]
        if moving:  # a moving average may nearly cancel the autoregression in more ways than one
            alternatives.append(starts.theta.copy())
            alternatives[0][moving] = 0
        is_alone = len(space.variances) <= sum(len(x.states) for x in joint)
        is_seen = is_alone or all(len(x.series) >= _MANY_SERIES for x in joint)
        fields = {f.name: getattr(starts, f.name) for f in attrs.fields(Starts) if f.init}
        fields |= {"alternatives": alternatives, "factors": _factors(structure)}
        return Regressed(
            **fields,
            dynamics=(*(i for x in joint for i in x.phi.params), *moving),
            consistent=is_seen and len(estimates) == len(space.params),
        )

    def usual_count(self, roots: bool) -> int:
        return 1 + len(self.alternatives) if self.consistent else super().usual_count(roots)

    def may_have_one_peak(self, roots: bool) -> bool:
        return super().may_have_one_peak(roots) and not self.consistent

    def points(self, roots: bool, first: int, end: int) -> np.ndarray:
        points, n_given = super().points(roots, first, end).copy(), 1 + len(self.alternatives)
        if end > n_given:
            kept = list(self.dynamics)
            points[max(n_given - first, 0) :, kept] = super().points(roots, 0, n_given)[0, kept]
        return points


class _Estimator:
    """`left` is what is still unexplained of each series, with NaN for gaps."""

    def __init__(self, structure: Structure, data: Observations) -> None:
        self.structure, self.block, self.data = structure, structure.block, data
        self.estimates: ScaledValues = {}
        self.age = np.arange(len(data.y)) - data.bounds[data.row_units()]  # within its unit
        self.left = self._without_levels(data.y)
        self.sizes = linalg.root_mean_squares(self.left)
        self.explained = np.zeros(data.y.shape[1], bool)

    def _without_levels(self, y: np.ndarray) -> np.ndarray:
        """Series with a trend go by their changes, and those with any mean about theirs. Beside a
        conditional start their regressors go too, since a trend would pass for a unit root."""
        block, y = self.block, y.copy()
        constant = set(constant_coefficients(block))
        in_levels = {j for process in joint_processes(self.structure) for j in process.states}
        unsettled = [
            (s, j) for s, j in block.Z if block.starts[j] != Start.STATIONARY and j not in in_levels
        ]
        trending = {s for s, j in unsettled if j not in constant}
        for series in trending:
            seen = np.flatnonzero(~np.isnan(y[:, series]))
            y[seen, series] = np.diff(y[seen, series], prepend=np.nan)
        for series in {s for s, _ in (*unsettled, *block.d)}:
            y[:, series] -= np.nansum(y[:, series]) / max(np.isfinite(y[:, series]).sum(), 1)
        if self.structure.has_conditional_start:
            for series in {s for s, _ in unsettled} - trending:
                y[:, series] -= self._fitted_by_inputs(y[:, series], series, constant)
        return y

    def _fitted_by_inputs(self, y: np.ndarray, series: int, states: set[int]) -> np.ndarray:
        """The least squares fit on a constant and the inputs that these states multiply."""
        loadings = (x for (s, j), x in self.block.Z.items() if s == series and j in states)
        columns = [self.data.input(x.name) for x in loadings if type(x) is Input]
        X, seen = np.nan_to_num([np.ones(len(y)), *columns]).T, ~np.isnan(y)
        return X @ linalg.least_squares(X[seen], y[seen]) if seen.any() else np.zeros(len(y))

    def _keep(self, entries: _Entries, values: np.ndarray, scales: np.ndarray) -> None:
        scales = scales * np.ones(values.shape)
        pairs = zip(values.ravel().tolist(), scales.ravel().tolist(), strict=True)
        self.estimates.update(zip(entries.places.ravel().tolist(), pairs, strict=True))
        self.estimates.pop(-1, None)

    def extract(self, process: PlacedProcess) -> np.ndarray:
        """A stand-in for the path of the process. It sets the loadings and the residuals."""
        rows, size, data = process.series, len(process.states), self.data
        fixed, sizes, left = process.loadings.fixed, self.sizes[rows, None], self.left[:, rows]
        y, ones = left / sizes.T, np.ones(self.left.shape)
        if data.span is not None:  # the share of a single period
            y /= data.aggregated(ones)[:, rows]
        if not np.isnan(fixed).any():
            path = linalg.least_squares(fixed / sizes, _interpolated(y).T).T
            if len(rows) <= size:
                is_read = (fixed != 0).T
                return np.where(np.isnan(y) @ is_read.T, np.nan, path)
        else:
            y = _zero_filled(y)
            vectors = np.linalg.eigh(y.T @ y)[1][:, ::-1][:, np.arange(size) % len(rows)]
            loadings = _rotated(vectors, fixed / sizes)
            path = linalg.solve_semidefinite(loadings.T @ loadings, (y @ loadings).T).T
            path *= _wanted_sizes(process, path, self.age)
        X = path[None]
        if data.span is not None:
            X = np.array([data.aggregated(ones * column[:, None])[:, rows] for column in path.T]).T
        values, self.left[:, rows] = _regressions(X, left, fixed)
        scales = self._unexplained()[rows, None] / linalg.root_mean_squares(X.swapaxes(0, 1))
        self._keep(process.loadings, values, scales)
        self.explained[rows] = True
        return path

    def _unexplained(self) -> np.ndarray:
        return np.maximum(linalg.root_mean_squares(self.left), self.sizes * _LEAST_SHARE**0.5)

    def fit_dynamics(self, process: PlacedProcess, path: np.ndarray, share: float = 1.0) -> None:
        """A long autoregression first gives the shocks of a moving average (Hannan and Rissanen,
        1982). The process is taken to have this `share` of the path's variance."""
        (p, size, _), q = process.phi.fixed.shape, len(process.theta.fixed)
        filled, ones = _filled_for_lags(path), np.ones(len(path))
        X = self._lags(filled, p)
        if q:
            long = self._lags(filled, max(p + q, int(np.log(len(path)))))
            shocks = _regressions(long[None], path, np.full((size, long.shape[1]), np.nan))[1]
            X = np.hstack([X, self._lags(_zero_filled(shocks), q)])
        lags = np.concatenate([process.phi.fixed, process.theta.fixed])
        fixed = np.concatenate([lags.swapaxes(0, 1).reshape(size, -1), process.slopes.fixed], 1)
        columns = [ones if x == 1 else self.data.input(x.name) for x in process.columns]
        X = np.column_stack([X, *columns]) if columns else X
        values, errors = _regressions(X[None], path, fixed)
        width = (p + q) * size
        lags = values[:, :width].reshape(size, -1, size).swapaxes(0, 1)
        phi, theta = lags[:p], lags[p:]
        if self.block.starts[process.states[0]] == Start.STATIONARY:
            phi = linalg.damped(phi, _LARGEST_ROOT)
        sizes = np.maximum(
            linalg.root_mean_squares(errors), _RIDGE * linalg.root_mean_squares(path)
        )
        units, products = sizes[:, None] / sizes, share * sizes[:, None] * sizes
        self._keep(process.phi, phi, units)
        if columns:
            spreads = sizes[:, None] / linalg.root_mean_squares(X[:, width:])
            self._keep(process.slopes, values[:, width:], spreads)
        if q:
            self._keep(process.theta, -linalg.damped(-theta, _LARGEST_MA_ROOT), units)
        correlations = np.eye(size)
        # Beside fixed entries, the sample's correlations might not make a covariance matrix.
        if size > 1 and np.isnan(process.cov.fixed).all():
            errors = _zero_filled(errors) / sizes
            correlations = linalg.standardized(errors.T @ errors)[0] * (1 - _RIDGE)
            np.fill_diagonal(correlations, 1)
        self._keep(process.cov, products * correlations, products)

    def _lags(self, path: np.ndarray, count: int) -> np.ndarray:
        """Side by side, and NaN before a unit begins."""
        lags = np.full((len(path), count, path.shape[1]), np.nan)
        for lag in range(1, count + 1):
            rows = (self.age >= lag).nonzero()[0]
            lags[rows, lag - 1] = path[rows - lag]
        return lags.reshape(len(path), -1)

    def fit_own_terms(self) -> None:
        """The noise and the autoregressions of single series."""
        single = [
            (int(x.series[0]), x)
            for x in _processes(self.structure)
            if len(x.states) == len(x.series) == 1 and x.loadings.fixed[0, 0] == 1
        ]
        noise = {s: x for (s, other), x in self.block.H.items() if s == other}
        terms = Counter([*noise, *(series for series, _ in single)])
        sizes = self._unexplained()
        for series, process in single:
            if self.explained[series]:
                path = self.left[:, [series]]
                path = path * sizes[series] / linalg.root_mean_squares(path)
                self.fit_dynamics(process, path, 1 / terms[series])
        for series, entry in noise.items():
            if self.explained[series] and (at := self.structure.space.positions([entry])):
                self.estimates[at[0]] = (sizes.item(series) ** 2 / terms[series],) * 2


def _zero_filled(y: np.ndarray) -> np.ndarray:
    return np.where(y == y, y, 0)


def _interpolated(y: np.ndarray) -> np.ndarray:
    filled, rows, seen = _zero_filled(y), np.arange(len(y)), y == y
    for at in range(y.shape[1] if np.count_nonzero(seen) < seen.size else 0):
        if len(known := rows[seen[:, at]]):
            filled[:, at] = np.interp(rows, known, y[known, at])
    return filled


def _filled_for_lags(y: np.ndarray) -> np.ndarray:
    """Gaps interpolated; but where most values follow one, filled from the past alone. Interpolated
    lags hold the value that they explain, so two of them predict a slower series exactly."""
    if (seen := y == y).all():
        return y
    is_slower = 2 * (seen[1:] & seen[:-1]).sum(axis=0) < seen.sum(axis=0)
    latest = np.maximum.accumulate(seen * np.arange(len(y))[:, None], axis=0)
    carried = np.take_along_axis(y, np.maximum(latest, seen.argmax(axis=0)), 0)
    return np.where(is_slower, carried, _interpolated(y))


def _regressions(X: np.ndarray, y: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column of y on its own regressors in X (columns or 1, rows, regressors): a row of
    coefficients, of which those that are not NaN are `fixed`, and a column of residuals. Normal
    equations are accurate enough for a start."""

    def residuals() -> np.ndarray:
        return y.T - (X @ values[:, :, None])[:, :, 0]

    free, values = np.isnan(fixed), _zero_filled(fixed)
    targets, filled = residuals(), _zero_filled(X)
    whole, size = (targets == targets) * 1.0, fixed.shape[1]
    free &= (whole.sum(axis=1) > free.sum(axis=1))[:, None]
    moments = (_zero_filled(targets)[:, None] @ filled)[:, 0]
    grams, count = np.empty((len(fixed), size, size)), _MOST_PRODUCTS // max(X[0].size, 1) + 1
    for first in range(0, len(fixed), count):
        part = slice(first, first + count)
        own = filled[part] if len(X) > 1 else filled
        grams[part] = (own.swapaxes(1, 2) * whole[part, None]) @ own
    squares = grams.diagonal(axis1=1, axis2=2)
    units = np.where(free & (squares > 0), squares**-0.5, 0)
    grams = grams * units[:, :, None] * units[:, None, :] + _COLLINEAR * np.eye(size)
    values += np.linalg.solve(grams, (moments * units)[..., None])[..., 0] * units
    return values, residuals().T


def _rotated(vectors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """For each factor, the mix of principal components that comes nearest to its fixed loadings.
    One that has only zeros among those takes the leading direction that they allow."""
    mixes = np.eye(vectors.shape[1])
    for mix, column in zip(mixes, fixed.T, strict=True):
        known = column == column
        if np.count_nonzero(column[known]):
            mix[:] = np.linalg.lstsq(vectors[known], column[known], rcond=None)[0]
        elif np.count_nonzero(known):
            mix -= np.linalg.lstsq(vectors[known], vectors[known] @ mix, rcond=None)[0]
    return vectors @ mixes.T


def _wanted_sizes(process: PlacedProcess, path: np.ndarray, age: np.ndarray) -> np.ndarray | float:
    """The multiple of each factor that has the variance which the model fixes for its shocks, if
    no loading sets its scale."""
    variances = process.cov.fixed.diagonal()
    if not np.count_nonzero(variances > 0):
        return 1.0
    later = np.flatnonzero(age > 0)
    errors = path[later] - path[later - 1] @ linalg.least_squares(path[later - 1], path[later])
    wanted = np.sqrt(variances) / linalg.root_mean_squares(errors)
    return np.where(_zero_filled(process.loadings.fixed).any(axis=0) | ~(wanted > 0), 1, wanted)

"""Start values for vector autoregressions and their loadings, by principal components and least
squares."""

import math
from collections import Counter
from collections.abc import Iterable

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
from ssdsl.optimize.transform import Transform, layout_of
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.processes import Process, processes
from ssdsl.symbolic.symbols import Input

_MANY_SERIES = 8  # from which one principal component is a good stand-in for a single factor
_LARGEST_ROOT = 0.995  # of a start; least squares may find an explosive one
_LARGEST_MA_ROOT = 0.9
_LEAST_SHARE = 0.02  # of a series' variance that is left to its own terms
_RIDGE = 1e-6  # of a factor's variance, which keeps a covariance matrix regular
_COLLINEAR = 1e-12  # a ridge on the regressors' correlations, a little above their rounding

ScaledValues = dict[int, tuple[float, float]]  # values and scales by position


@remembered
def _processes(structure: Structure) -> list[Process]:
    return processes(structure.block)


@remembered
def joint_processes(structure: Structure) -> list[Process]:
    """The vector autoregressions, and the single factors of many series."""
    return [
        process
        for process in _processes(structure)
        if len(process.states) > 1 or len(_loaded(process)) >= _MANY_SERIES
    ]


def _loaded(process: Process) -> np.ndarray:
    return np.flatnonzero(
        [any(x is not sp.S.Zero for x in row) for row in process.loadings.tolist()]
    )


@remembered
def _factors(structure: Structure) -> tuple[PolynomialFactors, ...]:
    """The common factors of many series, each with the rows whose loadings are all free."""
    space, factors = structure.space, []
    for process in joint_processes(structure):
        rows = [row for row in process.loadings.tolist() if space.positions(row)]
        cov = space.positions(list(process.cov[np.tril_indices(len(process.states))]))
        loadings = space.positions([x for row in rows for x in row])
        if cov and loadings and len(rows) >= _MANY_SERIES:
            lags = space.positions([*process.phi.flat, *process.theta.flat]) or ()
            factors.append(PolynomialFactors(tuple(cov), tuple(lags), tuple(loadings)))
    return tuple(factors)


def regression_starts(structure: Structure, data: Observations) -> ScaledValues:
    """Each joint process takes what it can of the series, and their own terms share the rest."""
    if not (joint := joint_processes(structure)):
        return {}
    estimator = _Estimator(structure, data)
    with np.errstate(all="ignore"):
        for process in sorted(joint, key=lambda x: -len(_loaded(x))):
            estimator.fit_dynamics(process, estimator.extract(process))
        estimator.fit_own_terms()
    return {i: x for i, x in estimator.estimates.items() if math.isfinite(x[0] + x[1]) and x[1]}


@attrs.frozen(eq=False, slots=False)
class Regressed(Starts):
    """Values from regressions lie near the maximum, and random ones in so many dimensions do not.
    So further starts keep the `dynamics`, and there are none where the values are `consistent`."""

    dynamics: tuple[int, ...] = ()
    consistent: bool = False
    factors: tuple[PolynomialFactors, ...] = ()
    plain_lags: bool = False

    @staticmethod
    def of(starts: Starts, structure: Structure, estimates: ScaledValues) -> "Regressed":
        joint, space = joint_processes(structure), structure.space

        def places(matrices: Iterable[np.ndarray]) -> list[int]:
            entries = {x for matrix in matrices for x in matrix.flat}
            return [i for i, param in enumerate(space.params) if param in entries]

        alternatives, moving = [], places(x.theta for x in joint)
        if moving:  # a moving average may nearly cancel the autoregression in more ways than one
            alternatives.append(starts.theta.copy())
            alternatives[0][moving] = 0
        is_alone = len(space.variances) <= sum(len(x.states) for x in joint)
        is_seen = is_alone or all(len(_loaded(x)) >= _MANY_SERIES for x in joint)
        fields = {f.name: getattr(starts, f.name) for f in attrs.fields(Starts) if f.init}
        fields["alternatives"] = alternatives
        return Regressed(
            **fields,
            dynamics=(*places(x.phi for x in joint), *moving),
            consistent=is_seen and len(estimates) == len(space.params),
            factors=_factors(structure),
        )

    def transform(self, roots: bool) -> Transform:
        if roots not in self._kept:
            layout = layout_of(self.space, roots, self.ridges, self.factors, self.plain_lags)
            self._kept[roots] = Transform(layout, self.scale)
        return self._kept[roots]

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
        self.position = {param: i for i, param in enumerate(structure.space.params)}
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
        for series in {s for s, j in unsettled if j not in constant}:
            seen = np.flatnonzero(~np.isnan(y[:, series]))
            y[seen, series] = np.diff(y[seen, series], prepend=np.nan)
        for series in {s for s, _ in (*unsettled, *block.d)}:
            y[:, series] -= np.nansum(y[:, series]) / max(np.isfinite(y[:, series]).sum(), 1)
        if self.structure.has_conditional_start:
            for series in {s for s, _ in unsettled} - {
                s for s, j in unsettled if j not in constant
            }:
                y[:, series] -= self._fitted_by_inputs(y[:, series], series, constant)
        return y

    def _fitted_by_inputs(self, y: np.ndarray, series: int, states: set[int]) -> np.ndarray:
        """The least squares fit on a constant and the inputs that these states multiply."""
        loadings = (x for (s, j), x in self.block.Z.items() if s == series and j in states)
        columns = [self.data.input(x.name) for x in loadings if type(x) is Input]
        X, seen = np.nan_to_num([np.ones(len(y)), *columns]).T, ~np.isnan(y)
        return X @ linalg.least_squares(X[seen], y[seen]) if seen.any() else np.zeros(len(y))

    def _keep(self, entries: np.ndarray, values: np.ndarray, scales: np.ndarray) -> None:
        scales = np.broadcast_to(scales, values.shape)
        for entry, value, scale in zip(entries.flat, values.flat, scales.flat, strict=True):
            if entry in self.position:
                self.estimates[self.position[entry]] = value, scale

    def extract(self, process: Process) -> np.ndarray:
        """A stand-in for the path of the process. It sets the loadings and the residuals."""
        rows, size = _loaded(process), len(process.states)
        entries, sizes = process.loadings[rows], self.sizes[rows, None]
        ones = np.ones(self.left.shape)
        shares = self.left / self.data.aggregated(ones)  # of a single period
        fixed, y = _numbers(entries), shares[:, rows] / sizes.T
        if not np.isnan(fixed).any():
            path = linalg.least_squares(fixed / sizes, _interpolated(y).T).T
            if len(rows) <= size:
                is_read = (fixed != 0).T
                return np.where(np.isnan(y) @ is_read.T, np.nan, path)
        else:
            y = np.nan_to_num(y)
            vectors = np.linalg.eigh(y.T @ y)[1][:, ::-1][:, np.arange(size) % len(rows)]
            loadings = _rotated(vectors, fixed / sizes)
            path = linalg.least_squares(loadings, y.T).T
            path *= _wanted_sizes(process, fixed, path, self.age)
        X = np.array([self.data.aggregated(ones * column[:, None])[:, rows] for column in path.T]).T
        values, self.left[:, rows] = _regressions(X, self.left[:, rows], fixed)
        scales = self._unexplained()[rows, None] / linalg.root_mean_squares(X.swapaxes(0, 1))
        self._keep(entries, values, scales)
        self.explained[rows] = True
        return path

    def _unexplained(self) -> np.ndarray:
        return np.maximum(linalg.root_mean_squares(self.left), self.sizes * _LEAST_SHARE**0.5)

    def fit_dynamics(self, process: Process, path: np.ndarray, share: float = 1.0) -> None:
        """A long autoregression first gives the shocks of a moving average (Hannan and Rissanen,
        1982). The process is taken to have this `share` of the path's variance."""
        (p, size, _), q = process.phi.shape, len(process.theta)
        filled = _interpolated(path)
        X = self._lags(filled, p)
        if q:
            long = self._lags(filled, max(p + q, int(np.log(len(path)))))
            shocks = _regressions([long] * size, path, np.full((size, long.shape[1]), np.nan))[1]
            X = np.hstack([X, self._lags(np.nan_to_num(shocks), q)])
        entries = np.concatenate([process.phi, process.theta])
        rows = _numbers(entries).swapaxes(0, 1).reshape(size, -1)
        slopes, columns = self._inputs_of(process)
        X, rows = np.hstack([X, columns]), np.hstack([rows, _numbers(slopes)])
        values, errors = _regressions([X] * size, path, rows)
        values, on_inputs = np.split(values, [(p + q) * size], axis=1)
        phi, theta = np.split(values.reshape(size, -1, size).swapaxes(0, 1), [p])
        if self.block.starts[process.states[0]] == Start.STATIONARY:
            phi = linalg.damped(phi, _LARGEST_ROOT)
        sizes = np.maximum(
            linalg.root_mean_squares(errors), _RIDGE * linalg.root_mean_squares(path)
        )
        errors = np.nan_to_num(errors) / sizes
        correlations = linalg.standardized(errors.T @ errors)[0] * (1 - _RIDGE)
        np.fill_diagonal(correlations, 1)
        units, products = np.divide.outer(sizes, sizes), share * np.outer(sizes, sizes)
        self._keep(process.phi, phi, units)
        self._keep(slopes, on_inputs, np.divide.outer(sizes, linalg.root_mean_squares(columns)))
        self._keep(process.theta, -linalg.damped(-theta, _LARGEST_MA_ROOT), units)
        # Beside fixed entries, the sample's correlations might not make a covariance matrix.
        is_free = np.isnan(_numbers(process.cov)).all()
        self._keep(process.cov, products * (correlations if is_free else np.eye(size)), products)

    def _inputs_of(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        """The parameters (states, columns) that multiply 1 or a column of the data in the process's
        constants, and those columns."""
        slopes: dict[sp.Expr, dict[int, sp.Expr]] = {}
        for row, state in enumerate(process.states):
            for term in sp.Add.make_args(self.block.c.get((state, 0), sp.S.Zero)):
                slope, column = term.as_independent(Input, as_Add=False)
                if slope in self.position and (column == 1 or str(column) in self.data.inputs):
                    slopes.setdefault(column, {})[row] = slope
        size, ones = len(process.states), np.ones(len(self.data.y))
        entries = [[x.get(row, sp.S.Zero) for x in slopes.values()] for row in range(size)]
        columns = [ones if column == 1 else self.data.inputs[column.name] for column in slopes]
        return np.array(entries, object), np.reshape(columns, (-1, len(ones))).T

    def _lags(self, path: np.ndarray, count: int) -> np.ndarray:
        """Side by side, and NaN before a unit begins."""
        lags = [
            np.where(self.age[:, None] >= lag, np.roll(path, lag, axis=0), np.nan)
            for lag in range(1, count + 1)
        ]
        return np.hstack([path[:, :0], *lags])

    def fit_own_terms(self) -> None:
        """The noise and the autoregressions of single series."""
        single = [
            (int(_loaded(x)[0]), x)
            for x in _processes(self.structure)
            if len(x.states) == len(_loaded(x)) == 1 and x.loadings[_loaded(x)[0], 0] == 1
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
            if self.explained[series] and entry in self.position:
                self.estimates[self.position[entry]] = (sizes[series] ** 2 / terms[series],) * 2


def _numbers(entries: np.ndarray) -> np.ndarray:
    """NaN for an entry that is not fixed."""
    values = [float(x) if x.is_number else np.nan for x in entries.flat]
    return np.reshape(values, entries.shape)


def _interpolated(y: np.ndarray) -> np.ndarray:
    filled, rows = np.nan_to_num(y), np.arange(len(y))
    for column, seen in zip(filled.T, np.isfinite(y).T, strict=True):
        if seen.any() and not seen.all():
            column[:] = np.interp(rows, rows[seen], column[seen])
    return filled


def _regressions(
    regressors: np.ndarray | list[np.ndarray], y: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column of y on its own regressors: a row of coefficients, of which those that are not
    NaN are `fixed`, and a column of residuals. Normal equations are accurate enough for a start."""

    def residuals() -> np.ndarray:
        return y - np.array([X @ row for X, row in zip(regressors, values, strict=True)]).T

    free, values = np.isnan(fixed), np.nan_to_num(fixed)
    targets = residuals().T
    whole, size = np.isfinite(targets), fixed.shape[1]
    free &= (whole.sum(axis=1) > free.sum(axis=1))[:, None]
    grams, moments = np.zeros((len(fixed), size, size)), np.zeros(fixed.shape)
    for i, X in enumerate(regressors):
        X = X[whole[i]]
        grams[i], moments[i] = X.T @ X, targets[i, whole[i]] @ X
    squares = grams.diagonal(axis1=1, axis2=2)
    units = np.where(free & (squares > 0), squares**-0.5, 0)
    grams = grams * units[:, :, None] * units[:, None, :] + _COLLINEAR * np.eye(size)
    values += np.linalg.solve(grams, (moments * units)[..., None])[..., 0] * units
    return values, residuals()


def _rotated(vectors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """For each factor, the mix of principal components that comes nearest to its fixed loadings.
    One that has only zeros among those takes the leading direction that they allow."""
    mixes = np.eye(vectors.shape[1])
    for mix, column in zip(mixes, fixed.T, strict=True):
        known = ~np.isnan(column)
        inverse = np.linalg.pinv(vectors[known])
        if column[known].any():
            mix[:] = inverse @ column[known]
        else:
            mix -= inverse @ vectors[known] @ mix
    return vectors @ mixes.T


def _wanted_sizes(
    process: Process, fixed: np.ndarray, path: np.ndarray, age: np.ndarray
) -> np.ndarray:
    """The multiple of each factor that has the variance which the model fixes for its shocks, if
    no loading sets its scale."""
    later = np.flatnonzero(age > 0)
    errors = path[later] - path[later - 1] @ linalg.least_squares(path[later - 1], path[later])
    wanted = np.sqrt(_numbers(process.cov.diagonal())) / linalg.root_mean_squares(errors)
    return np.where(np.nan_to_num(fixed).any(axis=0) | ~(wanted > 0), 1, wanted)

"""The stationary series that ALS matches, differenced and with no mean: the autocovariances that
a model implies for it, and its values in the data."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.moments import arma_form, autocovariance_sequence
from ssdsl.symbolic.symbols import ELAPSED, inputs_in, params_in

_USE_STACKED = "Use `ALS(stacked=True)`."
_NEGLIGIBLE = 1e-9  # an autocorrelation, or a root's distance from the unit circle
_SAME_ROOT = 1e-6  # radians
_COMPLEX_STEP = 1e-40
_SAME_SPACING = 1e-6  # as a share of the longest
_ROUNDING = 1e-11  # what differencing leaves of a regressor that it removes, relative to its size
_COLLINEAR = 1e-9  # a singular value of the regressors, relative to the largest
_TINY = 1e-300  # the size of a series of zeros
_NO_VARIATION = 1e-14  # the residuals, relative to the series


class ImpliedMoments:
    """The autocovariances of operator(L) (y − mean) as a function of the parameters, for periods
    `spacing` apart. With ar(L) applied too, that series is a moving average."""

    def __init__(self, structure: Structure, spacing: float) -> None:
        block = structure.at_unit_spacing
        if spacing != 1:
            block = structure.block.substituted({ELAPSED: sp.Float(spacing)})
        form, params = arma_form(block), structure.space.params
        if moving := [p for x in form.operator for p in params_in(x)]:
            raise ModelError(
                f"The differencing that makes the series stationary depends on {listing(moving)}, "
                f"so the data have no sample autocovariances to match. {_USE_STACKED}"
            )
        self.block, self.effects = block, form.effects
        self.operator = np.array(form.operator, float)
        self.ar_order, self.ma_order = len(form.ar) - 1, len(form.ma_autocovariances) - 1
        self.order = self.ar_order + self.ma_order
        self._shape = (self.ma_order + 1, block.n_series, block.n_series)
        cells = {(k, *at): x for k, c in enumerate(form.ma_autocovariances) for at, x in c.items()}
        self._cells = tuple(np.array(list(cells), int).reshape(-1, 3).T)
        self._ar, self._ma = Function(form.ar, params), Function(list(cells.values()), params)
        in_ar = set().union(*(x.free_symbols for x in form.ar))
        present = in_ar.union(*(x.free_symbols for x in cells.values()))
        self.involved = np.array([p in present for p in params])
        self.n_involved = int(self.involved.sum())
        self.is_linear = not in_ar and all_affine(cells.values())
        if self.is_linear:
            zero = np.zeros(len(params))
            self._intercept = self._dense(self._ma(zero))
            self._slopes = self._dense(self._ma.jacobian(zero))

    def at(self, theta: np.ndarray, lags: int) -> np.ndarray:
        """γ[0] … γ[lags], each (series, series). NaN where the autoregression is not stable."""
        if self.is_linear and not self.ar_order:
            return resized(self._intercept + self._slopes.dot(theta), lags + 1)
        return self._recursion(self._ar(theta), self._dense(self._ma(theta)), lags)

    def derivatives(self, theta: np.ndarray, lags: int) -> np.ndarray:
        """The derivatives of `at`, with the parameters on a last axis."""
        if self.is_linear and not self.ar_order:
            return resized(self._slopes, lags + 1)
        ar = self._ar(theta)
        derivatives = self._recursion(ar, self._dense(self._ma.jacobian(theta)), lags)
        if self.ar_order:
            ma, moves = self._dense(self._ma(theta)), self._ar.jacobian(theta).T
            for i in np.flatnonzero(moves.any(axis=1)):
                moved = self._recursion(ar + 1j * _COMPLEX_STEP * moves[i], ma, lags)
                derivatives[..., i] += moved.imag / _COMPLEX_STEP
        return derivatives

    def memory(self, theta: np.ndarray) -> int:
        """The lag past which the autocovariances are negligible."""
        if not self.ar_order:
            return self.ma_order
        radius = np.abs(np.roots(self._ar(theta))).max(initial=0)
        decay = np.log(_NEGLIGIBLE) / np.log(min(radius, 1 - _NEGLIGIBLE)) if radius else 0
        return self.order + int(decay)

    @cached_property
    def shallowest_peak(self) -> float:
        """The operator's least squared gain midway between two of its roots, as a share of its
        greatest. Roots that crowd together leave almost nothing of the series between them."""
        distinct = self.operator
        if (distinct == distinct.round()).all():  # rounding would scatter a repeated root
            whole = sp.Poly([int(x) for x in distinct], sp.Dummy())
            distinct = np.array(whole.sqf_part().all_coeffs(), float)
        angles = np.sort(np.angle(np.roots(distinct)))
        gaps = np.diff(angles, append=angles[:1] + 2 * np.pi)
        peaks = np.exp(1j * (angles + gaps / 2)[gaps > _SAME_ROOT])
        gains = np.abs(np.polyval(self.operator, peaks)) ** 2
        return float(gains.min() / gains.max()) if len(gains) else 1.0

    def overdifferences(self, theta: np.ndarray) -> bool:
        """Whether some combination of several series needs less differencing than it gets, so
        that the spectrum of the differenced series is singular at a root of the operator."""
        if self.block.n_series == 1:
            return False
        ma = self._dense(self._ma(theta))
        sizes = np.sqrt(np.abs(ma[0].diagonal()))
        if not (np.isfinite(ma).all() and sizes.all()):
            return False
        ma = ma / np.outer(sizes, sizes)
        turns = np.exp(1j * np.outer(np.angle(np.roots(self.operator)), np.arange(len(ma))))
        half = np.tensordot(turns, ma, 1)
        spectra = half + half.conj().swapaxes(1, 2) - ma[0]
        return bool((np.linalg.eigvalsh(spectra) < _NEGLIGIBLE).any())

    def _dense(self, values: np.ndarray) -> np.ndarray:
        dense = np.zeros((*self._shape, *values.shape[1:]))
        dense[self._cells] = values
        return dense

    def _recursion(self, ar: np.ndarray, ma: np.ndarray, lags: int) -> np.ndarray:
        return autocovariance_sequence(ar, ma, lags) if self.ar_order else resized(ma, lags + 1)


_implied_of = remembered(ImpliedMoments)


def resized(sequence: np.ndarray, length: int) -> np.ndarray:
    """The sequence cut to `length`, or filled up with zeros."""
    if len(sequence) == length:
        return sequence
    result = np.zeros((length, *sequence.shape[1:]))
    result[: len(sequence)] = sequence[:length]
    return result


def all_affine(values: Iterable[sp.Expr]) -> bool:
    """Whether the expressions are jointly linear in the parameters, up to a constant."""
    return not any(params_in(x.diff(p)) for x in set(values) for p in params_in(x))


def _spacing_of(likelihood: Gaussian) -> float:
    """The time between periods, for data that have sample autocovariances."""
    data = likelihood.data
    timed = ELAPSED.name in likelihood.structure.inputs
    steps = data.elapsed()[1:] if timed and len(data.y) > 1 else None
    obstacles = {
        "form a panel": data.units is not None,
        "have repeated rows": data.repeated,
        "have spans": bool(shape_of(data).spans),
        "are unevenly spaced": steps is not None and np.ptp(steps) > _SAME_SPACING * steps.max(),
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise DataError(
                "ALS from autocovariances needs one observation of each evenly spaced period, but "
                f"these data {obstacle}. {_USE_STACKED}"
            )
    return 1.0 if steps is None else float(f"{steps.mean():.12g}")


class _Regressors:
    """Functions of the inputs that span the mean of y, whatever the parameters.

    A column is a coefficient state's loadings where those hold no parameter. Otherwise it is one
    term of one series' mean, and its coefficient is left unrestricted.
    """

    def __init__(self, implied: ImpliedMoments) -> None:
        block = implied.block
        if driving := [u for x in block.c.values() for u in inputs_in(x)]:
            raise ModelError(
                f"{listing(driving)} drives the states, so least squares cannot take it out of the "
                f"data. {_USE_STACKED}"
            )
        loadings = {j: {i: x for (i, k), x in block.Z.items() if k == j} for j in implied.effects}
        plain = {j: z for j, z in loadings.items() if not any(map(params_in, z.values()))}
        means = [(i, x) for j, z in loadings.items() if j not in plain for i, x in z.items()]
        means += [(i, x) for (i, _), x in block.d.items() if params_in(x)]
        terms = dict.fromkeys((i, term) for i, x in means for term in _terms(x))
        offset = {i: x for (i, _), x in block.d.items() if not params_in(x)}
        columns = [offset, *plain.values(), *({i: term} for i, term in terms)]
        self.states, self.drifts, self.count = list(plain), bool(block.c), len(columns) - 1
        self._cells = [(k, i) for k, column in enumerate(columns) for i in column]
        values = [x for column in columns for x in column.values()]
        self._inputs = list(dict.fromkeys(u for x in values for u in inputs_in(x)))
        self._values = Function(values, (), self._inputs)

    def on(self, likelihood: Gaussian) -> np.ndarray:
        """The known part of the mean and then each regressor, as (columns, rows, series)."""
        columns = np.zeros((self.count + 1, *likelihood.data.y.shape))
        if not self._cells:
            return columns
        inputs = [likelihood.system_map.stream.column(u) for u in self._inputs]
        for (k, i), values in zip(self._cells, self._values(np.zeros(0), inputs), strict=True):
            columns[k, :, i] = values
        return columns


_regressors_of = remembered(_Regressors)


def _terms(mean: sp.Expr) -> list[sp.Expr]:
    """The functions of the inputs of which `mean` is a combination."""
    if not (inputs := inputs_in(mean)):
        return [sp.S.One]
    terms = [x.as_independent(*inputs, as_Add=False)[1] for x in sp.Add.make_args(mean.expand())]
    if any(map(params_in, terms)):
        raise ModelError(f"The mean {mean} is not linear in functions of the data. {_USE_STACKED}")
    return terms


class DifferencedSeries:
    """w = operator(L) (y − mean), as (rows, series), NaN wherever a missing value enters."""

    def __init__(self, likelihood: Gaussian) -> None:
        self._likelihood = likelihood
        self.implied = _implied_of(likelihood.structure, _spacing_of(likelihood))
        regressors = _regressors_of(self.implied)
        self._states, y = regressors.states, likelihood.data.y
        offset, *raw = regressors.on(likelihood)
        w = self._differenced(y - offset)
        seen = (w == w).any(axis=1).nonzero()[0]
        rows = slice(seen[0], seen[-1] + 1) if len(seen) else slice(0)
        self._w, self._seen = w[rows], ~np.isnan(w[rows])
        self._X = [self._differenced(x)[rows] for x in raw]
        self._sizes = [np.abs(x).max() for x in raw]
        for unit in np.eye(y.shape[1]) if regressors.drifts else ():
            self._X.append(np.broadcast_to(unit, self._w.shape))
            self._sizes.append(1.0)
        self.ols_residuals, self.n_regressors = self._residuals(self._w, range(len(self._X)))
        self._require_variation(y)

    def gls_residuals(self, theta: np.ndarray) -> np.ndarray | None:
        """w with the coefficients that `theta` implies, or None if they would change nothing."""
        if not self._states:
            return None
        likelihood = self._likelihood
        constants = list(likelihood.system_map.program.plan.constants)
        known = [k for k, state in enumerate(self._states) if state in constants]
        if not known:
            return None
        try:
            common = likelihood.solved(likelihood.system_map.at(theta)).solution.estimates()[1]
        except Infeasible:
            return None
        w = self._w - sum(common[constants.index(self._states[k])] * self._X[k] for k in known)
        return self._residuals(w, [k for k in range(len(self._X)) if k not in known])[0]

    def _differenced(self, x: np.ndarray) -> np.ndarray:
        operator, degree = self.implied.operator, len(self.implied.operator) - 1
        w = x[degree:].copy()
        for lag in operator.nonzero()[0][1:].tolist():
            w += operator[lag] * x[degree - lag :][: len(w)]
        return w

    def _residuals(self, w: np.ndarray, columns: range | list[int]) -> tuple[np.ndarray, int]:
        """The residuals of w by least squares on some of the regressors, and their rank."""
        if not columns or not self._seen.any():
            return w, 0
        # Series may differ in their units, and share a coefficient.
        sizes = np.broadcast_to(_largest(w), w.shape)[self._seen]
        X = np.array([self._X[k][self._seen] for k in columns])
        X = X[np.abs(X).max(axis=1) > _ROUNDING * np.array(self._sizes)[columns]] / sizes
        X /= np.linalg.norm(X, axis=1)[:, None]
        slopes, _, rank, _ = np.linalg.lstsq(X.T, w[self._seen] / sizes, rcond=_COLLINEAR)
        if rank < len(columns) <= len(self._states):
            self._likelihood.starts({})  # names a collinear regressor
        residuals = w.copy()
        residuals[self._seen] -= slopes @ X * sizes
        return residuals, int(rank)

    def _require_variation(self, y: np.ndarray) -> None:
        counts, sizes = self._seen.sum(axis=0), np.abs(self.ols_residuals)
        scarce = counts < 2 + self.n_regressors / len(counts)
        flat = np.fmax.reduce(sizes, axis=0, initial=0) <= _NO_VARIATION * _largest(y)
        if (scarce | flat).any():
            self._likelihood.starts({})  # names a fault of the data themselves, if there is one
            at = int((scarce | flat).argmax())
            reason = f"only {counts[at]} values" if scarce[at] else "no variation"
            name = self._likelihood.data.series[at]
            raise DataError(f"Differencing leaves {reason} of series {name!r}. {_USE_STACKED}")


def _largest(x: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(np.abs(x), axis=0, initial=_TINY)

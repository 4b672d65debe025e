"""A model's autocovariances as a numeric function of its parameters."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.moments import arma_form, autocovariance_sequence
from ssdsl.symbolic.symbols import ELAPSED, params_in

USE_STACKED = "Use `ALS(stacked=True)`."
_NEGLIGIBLE = 1e-9  # an autocorrelation
_SAME_ROOT = 1e-6  # radians


class Implied:
    """ar(L) operator(L) (y − mean) is a moving average, for periods `spacing` apart."""

    def __init__(self, structure: Structure, spacing: float) -> None:
        self.block = block = (
            structure.at_unit_spacing
            if spacing == 1
            else structure.block.substituted({ELAPSED: sp.Float(spacing)})
        )
        form, params = arma_form(block), structure.space.params
        if moving := [p for x in form.operator for p in params_in(x)]:
            raise ModelError(
                f"The differencing that makes the series stationary depends on {listing(moving)}, "
                f"so the data have no sample autocovariances to match. {USE_STACKED}"
            )
        self.operator, self.effects = np.array(form.operator, float), form.effects
        self.ar_order, self.ma_order = len(form.ar) - 1, len(form.ma_autocovariances) - 1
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
            self._intercept = self._placed(self._ma(zero))
            self._slopes = self._placed(self._ma.jacobian(zero))

    def at(self, theta: np.ndarray, lags: int) -> np.ndarray:
        """γ[0] … γ[lags], each (series, series). NaN where the autoregression is not stable."""
        if self.is_linear and not self.ar_order:
            return padded(self._intercept + self._slopes.dot(theta), lags + 1)
        return self._sequence(self._ar(theta), self._placed(self._ma(theta)), lags)

    def derivatives(self, theta: np.ndarray, lags: int) -> np.ndarray:
        """The derivatives of `at`, with the parameters on a last axis."""
        if self.is_linear and not self.ar_order:
            return padded(self._slopes, lags + 1)
        ar = self._ar(theta)
        derivatives = self._sequence(ar, self._placed(self._ma.jacobian(theta)), lags)
        if self.ar_order:
            ma, moves = self._placed(self._ma(theta)), self._ar.jacobian(theta).T
            for i in np.flatnonzero(moves.any(axis=1)):  # by complex steps through the recursion
                derivatives[..., i] += self._sequence(ar + 1e-40j * moves[i], ma, lags).imag * 1e40
        return derivatives

    def memory(self, theta: np.ndarray) -> int:
        """The lag past which the autocovariances are negligible."""
        if not self.ar_order:
            return self.ma_order
        radius = np.abs(np.roots(self._ar(theta))).max(initial=0)
        decay = np.log(_NEGLIGIBLE) / np.log(min(radius, 1 - 1e-9)) if radius else 0
        return self.ma_order + self.ar_order + int(decay)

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
        ma = self._placed(self._ma(theta))
        sizes = np.sqrt(np.abs(ma[0].diagonal()))
        if not (np.isfinite(ma).all() and sizes.all()):
            return False
        ma = ma / np.outer(sizes, sizes)
        turns = np.exp(1j * np.outer(np.angle(np.roots(self.operator)), np.arange(len(ma))))
        half = np.tensordot(turns, ma, 1)
        spectra = half + half.conj().swapaxes(1, 2) - ma[0]
        return bool((np.linalg.eigvalsh(spectra) < _NEGLIGIBLE).any())

    def _placed(self, values: np.ndarray) -> np.ndarray:
        dense = np.zeros((*self._shape, *values.shape[1:]))
        dense[self._cells] = values
        return dense

    def _sequence(self, ar: np.ndarray, ma: np.ndarray, lags: int) -> np.ndarray:
        return autocovariance_sequence(ar, ma, lags) if self.ar_order else padded(ma, lags + 1)


implied_of = remembered(Implied)


def padded(sequence: np.ndarray, length: int) -> np.ndarray:
    """The sequence cut to `length`, or filled up with zeros."""
    if len(sequence) == length:
        return sequence
    result = np.zeros((length, *sequence.shape[1:]))
    result[: len(sequence)] = sequence[:length]
    return result


def all_affine(values: Iterable[sp.Expr]) -> bool:
    """Whether the expressions are jointly linear in the parameters, up to a constant."""
    return not any(params_in(x.diff(p)) for x in set(values) for p in params_in(x))

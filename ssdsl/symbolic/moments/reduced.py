"""The ARIMA process with the same autocovariances as a model at given parameter values."""

from collections import Counter
from collections.abc import Iterable, Mapping

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments import unit_roots
from ssdsl.symbolic.moments.arma import arma_form
from ssdsl.symbolic.moments.generating import generating_function
from ssdsl.symbolic.moments.unit_roots import Frequency
from ssdsl.symbolic.symbols import Param

_NEWTON_STEPS = 100
_LARGEST_MISFIT = 1e-8


@attrs.frozen(eq=False, repr=False)
class ReducedForm:
    """ar(L) (y − regression effects) = ma(L) e, where e is the innovation and Var e = `var`.

    Coefficients run from the lowest power up, and `ar` includes the unit roots. For several
    series `ar` is still scalar, `ma` has a matrix for each lag, and `var` is a matrix.
    """

    ar: np.ndarray
    ma: np.ndarray
    var: float | np.ndarray

    def __repr__(self) -> str:
        lines = ["ar(L) y = ma(L) e,  Var e = var"]
        for name in ("ar", "ma", "var"):
            values = np.asarray(getattr(self, name))
            lines.append(f"{name:<5}{np.array2string(values, precision=6, prefix=' ' * 5)}")
        return "\n".join(lines)


def reduced_form(block: Block, values: Mapping[Param, float]) -> ReducedForm:
    """The invertible ARIMA form. A variance of zero can leave MA roots on the unit circle."""
    form, size = arma_form(block), block.n_series
    ar = np.convolve(_numbers(form.operator, values), _numbers(form.ar, values))
    entries = (x for c in form.ma_autocovariances for x in sparse.dense(c, size, size))
    moments = _numbers(entries, values).reshape(-1, size, size)
    moments = moments[: max(np.flatnonzero(moments.any(axis=(1, 2))), default=0) + 1]
    if size > 1:
        return ReducedForm(ar, *_moving_average(moments))
    if not moments.any():
        return ReducedForm(ar, np.ones(1), 0.0)
    frequencies = {Frequency(0, 1), Frequency(1, 2), *generating_function(block).roots}
    on_circle, rest = _without_unit_roots(moments.ravel(), frequencies)
    ma, var = _moving_average(rest.reshape(-1, 1, 1))
    return ReducedForm(ar, np.convolve(on_circle, ma.ravel()), var.item())


def _numbers(expressions: Iterable[sp.Expr], values: Mapping[Param, float]) -> np.ndarray:
    floats = {param: sp.Float(value) for param, value in values.items()}
    results = [sp.S(x.xreplace(floats)) for x in expressions]
    if absent := set().union(*(x.free_symbols for x in results)):
        raise ModelError(f"The reduced form needs a value for {listing(sorted(absent, key=str))}.")
    numbers = np.array([complex(x) for x in results])
    if not np.isfinite(numbers).all() or numbers.imag.any():
        raise ModelError("The model's matrices are not finite and real at these parameter values.")
    return numbers.real


def _without_unit_roots(
    moments: np.ndarray, frequencies: Iterable[Frequency]
) -> tuple[np.ndarray, np.ndarray]:
    """The MA factor with roots at these frequencies, and the autocovariances of the other one.

    An iteration would find such roots to only half the digits, or fewer if they are repeated.
    """
    both_ways = np.concatenate([moments[:0:-1], moments])
    row, q = dict(enumerate(both_ways, 1 - len(moments))), len(moments) - 1
    twice = unit_roots.common_roots(Counter(dict.fromkeys(frequencies, 2 * q)), [row])
    roots = Counter({f: count // 2 for f, count in twice.items() if count > 1})
    with unit_roots.precision(q):
        factor = unit_roots.polynomial_of(roots).astype(float)
    if 1 < len(factor) <= len(moments):
        gain, length = np.convolve(factor, factor[::-1]), 2 * (len(moments) - len(factor)) + 1
        times_gain = np.array([np.convolve(gain, unit) for unit in np.eye(length)]).T
        rest = np.linalg.lstsq(times_gain, both_ways, rcond=None)[0]
        if np.abs(times_gain @ rest - both_ways).max() < 1e-12 * moments[0]:
            return factor, rest[length // 2 :]
    return np.ones(1), moments


def _moving_average(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The invertible coefficients, from the identity, and the covariance of the innovations."""
    variances = np.diagonal(moments[0])
    if (variances > 0).all():
        scale = np.sqrt(variances)
        try:
            factor, misfit = _spectral_factor(moments / np.outer(scale, scale))
        except np.linalg.LinAlgError:
            misfit = np.inf
        if misfit < _LARGEST_MISFIT and (len(scale) == 1 or np.linalg.cond(factor[0]) < 1e6):
            factor = scale[:, None] * factor
            ma = factor @ np.linalg.inv(factor[0])
            ma[0] = np.eye(len(scale))
            return ma, factor[0] @ factor[0].T
    raise ModelError(
        "There is no reduced form at these values: a covariance matrix is not positive "
        "semidefinite, or some combination of the series is predicted without error."
    )


def _spectral_factor(moments: np.ndarray) -> tuple[np.ndarray, float]:
    """Θ with Σ Θ[m+k] Θ[m]′ = moments[k], by Wilson's Newton iteration, and its largest misfit."""
    # Θ[0] is kept lower triangular, and the symmetric moments[0] has as many equations.
    free = np.ones(moments.shape, bool)
    free[0] = np.tril(free[0])
    factor = np.zeros_like(moments)
    factor[0] = np.linalg.cholesky(moments[0])
    best = (factor, np.inf)
    for _ in range(_NEWTON_STEPS):
        jacobian = _jacobian(factor)[free][:, free]
        residual = moments[free] - jacobian @ factor[free] / 2
        misfit = float(np.abs(residual).max())
        if misfit < best[1]:
            best = (factor.copy(), misfit)
        elif best[1] < 1e-14:
            break
        try:
            factor[free] += np.linalg.solve(jacobian, residual)
        except np.linalg.LinAlgError:  # a root has reached the unit circle
            break
    return best


def _jacobian(factor: np.ndarray) -> np.ndarray:
    """The derivative of moment [k, i, j] with respect to Θ[m, a, b]."""
    padded = np.concatenate([factor, np.zeros_like(factor)])
    k, m = np.ogrid[: len(factor), : len(factor)]
    identity = np.eye(factor.shape[1])
    earlier = np.einsum("ia,kmjb->kijmab", identity, padded[m - k])
    return earlier + np.einsum("ja,kmib->kijmab", identity, padded[m + k])

"""The exact likelihood of a regression with ARMA errors, from their autocovariances.

The errors w satisfy a(L) w = u, where u is a moving average with autocovariances c₀ … c_q. The
Schur recursion factors their Toeplitz covariance at a cost of O(max(p, q)) a period: it is the
Kalman filter in Chandrasekhar's form. Its generators are ratios U(z)/a(z) and V(z)/a(z), so it
works on the numerators alone. All numbers are dual, which gives the score and the information in
the same pass; each *bundle* carries the derivatives by seven parameters.
"""

import numpy as np

from ssdsl.compiled import (
    WIDTH,
    Array,
    Array4,
    Cube,
    Matrix,
    Struct,
    inlined,
    padded,
    routine,
    struct,
)
from ssdsl.compiled.duals import TANGENTS, applied, inverse, plus, times
from ssdsl.compiled.vectors import Lanes, first, load, muladd, splat, store, with_first

SCORE, WITH_INFORMATION, PROBE = range(3)  # tasks
_BLOCK = 32  # periods whose innovations are kept at a time
_SETTLED = 3e-9  # a V / F whose square is lost in rounding: the generators have stopped changing
_UNDERFLOW = 1e-290
_EPSILON = 2.0**-52


@struct
class Schur(Struct):
    """The working memory. Arrays from `moments` on have a first index for the bundle."""

    p: int
    q: int
    n_params: int
    levinson: Cube  # the autoregressions of each order up to p
    rho: Matrix  # the autocovariances of 1/a(L), and then room for those of w
    gains: Matrix
    moments: Cube  # a₁ … aₚ and c₀ … c_q, which the caller sets
    a: Cube
    U: Cube
    V: Cube
    ahead: Array4  # by column: what the past says of the next innovations
    e: Array4  # by column and period of the block: innovations
    scaled: Array4  # e / F
    log_F: Cube  # by period of the block: 1/F, and the derivatives of log F
    products: Array4  # Σ e e′ / F, between the columns
    logdet: Matrix
    information: Array4  # by parameter: Σ ∂e ∂e′/F, and Σ ∂log F ∂log F′
    standardized: Matrix  # by column and period: e / √F, if they are wanted


def new_schur(p: int, q: int, n_params: int, n_columns: int) -> Schur:
    r, bundles = max(p, q, 1), max(-(-n_params // TANGENTS), 1)
    shared = {"levinson": (p + 1, p + 1), "rho": (2 * r + q + 2,), "gains": (r + 1,)}
    by_bundle: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("a", "U", "V"), (r + 2,)),
        **dict.fromkeys(("e", "scaled"), (n_columns, _BLOCK)),
        "moments": (p + q + 1,),
        "ahead": (n_columns, r + 1),
        "log_F": (_BLOCK,),
        "products": (n_columns, n_columns),
        "logdet": (),
        "information": (bundles * TANGENTS, 2),
    }
    return Schur(
        p=p,
        q=q,
        n_params=n_params,
        **{name: padded(*shape, WIDTH) for name, shape in shared.items()},
        **{name: padded(bundles, *shape, WIDTH) for name, shape in by_bundle.items()},
    )


@routine
def _clear(array: Array) -> None:
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            for k in range(array.shape[2]):
                store(array, (i, j, k), 0.0)


@routine
def _autoregression_moments(a: Array, p: int, count: int, levinson: Array, rho: Array) -> bool:
    """ρ₀ … of 1/a(L), by Levinson's recursion run backwards. False where a is not stable."""
    for j in range(p + 1):
        store(levinson, (p, j), load(a, j))
    variance = load(a, 0)
    for order in range(p, 0, -1):
        k = load(levinson, (order, order))
        if not abs(first(k)) < 1:
            return False
        growth = inverse(plus(times(k, k) * -1.0, 1.0))
        variance = times(variance, growth)
        for j in range(order):
            lower = load(levinson, (order, j)) - times(k, load(levinson, (order, order - j)))
            store(levinson, (order - 1, j), times(lower, growth))
    store(rho, 0, variance)
    for lag in range(1, count):
        order, total = min(lag, p), splat(0.0)
        for j in range(1, order + 1):
            total = total - times(load(levinson, (order, j)), load(rho, lag - j))
        store(rho, lag, total)
    return True


@routine
def _generators(work: Schur, bundle: int) -> bool:
    """U = a(z) (γ₀ + γ₁z + …) and V = U − γ₀ a(z), with γₖ = Σ c|ⱼ| ρ|ₖ₋ⱼ|."""
    p, q, a = work.p, work.q, work.a[bundle]
    r = max(p, q)
    rho, gamma = work.rho[: r + q + 1], work.rho[r + q + 1 :]
    a[0, 0] = 1
    for j in range(p):
        store(a, j + 1, load(work.moments, (bundle, j)))
    if not _autoregression_moments(a, p, len(rho), work.levinson, rho):
        return False
    for k in range(r + 1):
        total = splat(0.0)
        lowest, highest = (-q, q) if p else (k, k)  # white noise has only ρ₀
        for j in range(lowest, highest + 1):
            c = load(work.moments, (bundle, p + abs(j)))
            total = total + times(c, load(rho, abs(k - j)))
        store(gamma, k, total)
    for k in range(r + 1):
        total = splat(0.0)
        for j in range(min(k, p) + 1):
            total = total + times(load(a, j), load(gamma, k - j))
        store(work.U, (bundle, k), total)
        store(work.V, (bundle, k), total - times(load(gamma, 0), load(a, k)))
    return True


@inlined
def _less_product(c: Lanes, value: float, tangent: Lanes, b: Lanes) -> Lanes:
    """c − k b, for the k with this value and with these derivatives."""
    return muladd(-first(b), tangent, muladd(-value, b, c))


@inlined
def _less_product_early(c: Lanes, value: float, tangent: Lanes, b: Lanes) -> tuple[float, Lanes]:
    """The value of c − k b, which need not wait for k's derivatives, and the whole of it."""
    early = muladd(-value, b, c)
    return first(early), muladd(-first(b), tangent, early)


@inlined
def _advance(
    j: int, w: float, value: float, tangent: Lanes, a: Array, gain: Lanes, ahead: Array
) -> None:
    """sⱼ₋₁ ← sⱼ + aⱼ w − Uⱼ e / F. The last term is the `gain` times the factor with this value and
    with these derivatives."""
    carried = muladd(w, load(a, j), load(ahead, j))
    store(ahead, j - 1, _less_product(carried, value, tangent, gain))


@inlined
def _innovate(
    w: float, s: Lanes, precision: float, dlog_F: Lanes, t: int, e: Array, scaled: Array
) -> tuple[float, Lanes]:
    """Keeps e = w + s₀ and e / F for period t. Gives e / F as a value and derivatives."""
    value = (first(s) + w) * precision
    tangent = muladd(-value, dlog_F, s * with_first(splat(precision), 0.0))
    store(e, t, with_first(s, first(s) + w))
    store(scaled, t, with_first(tangent, value))
    return value, tangent


@routine
def _is_moving(U: Array, V: Array) -> bool:
    moving = False
    for j in range(1, len(V)):
        moving |= abs(V[j, 0]) > _SETTLED * U[0, 0]
    return moving


@routine
def _run_block(data: Array, begin: int, count: int, work: Schur, bundle: int) -> bool:
    """The innovations of `count` periods, whose variance F is U₀. False if one is not positive.

        k = V₁ / F        Uⱼ ← Uⱼ − k Vⱼ₊₁        Vⱼ ← Vⱼ₊₁ − k Uⱼ

    Each period waits for the F and V₁ of the one before, so those stay in registers, with their
    values f and v apart. The last column advances in the same loop as U and V.
    """
    a, U, V = work.a[bundle], work.U[bundle], work.V[bundle]
    last, e, scaled = len(data) - 1, work.e[bundle], work.scaled[bundle]
    ahead = work.ahead[bundle, last]
    f, F, v, V1 = U[0, 0], load(U, 0), V[1, 0], load(V, 1)
    initial, shrinkage, slopes = 1 / f, 1.0, splat(0.0)
    for t in range(count):
        if not f > 0:
            return False
        k, precision = v / f, 1 / f
        by_F = with_first(splat(precision), 0.0)  # divides derivatives by F, and drops a value
        dk, dlog_F = muladd(-k, F, V1) * by_F, F * by_F
        store(work.log_F, (bundle, t), with_first(dlog_F, precision))
        shrinkage, slopes = shrinkage * (f * initial), slopes + dlog_F
        for column in range(last):
            w, own = data[column, begin + t], work.ahead[bundle, column]
            x, dx = _innovate(w, load(own, 0), precision, dlog_F, t, e[column], scaled[column])
            for j in range(1, len(ahead)):
                _advance(j, w, x, dx, a, load(U, j), own)
        w = data[last, begin + t]
        x, dx = _innovate(w, load(ahead, 0), precision, dlog_F, t, e[last], scaled[last])
        f, F = _less_product_early(F, k, dk, V1)
        v, V1 = _less_product_early(load(V, 2), k, dk, load(U, 1))
        for j in range(1, len(ahead)):
            upper, lower = load(U, j), load(V, j + 1)
            _advance(j, w, x, dx, a, upper, ahead)
            store(U, j, _less_product(upper, k, dk, lower))
            store(V, j, _less_product(lower, k, dk, upper))
    store(U, 0, F)
    logdet = with_first(slopes, np.log(shrinkage) - count * np.log(initial))
    store(work.logdet, bundle, load(work.logdet, bundle) + logdet)
    return shrinkage > _UNDERFLOW


@routine
def run_period(w: Array, work: Schur) -> bool:
    """One more period, for a column `w`. Its innovations are then the first in `e`."""
    return _run_block(w, 0, 1, work, 0)


@routine
def _add_steady_logdet(count: int, work: Schur, bundle: int) -> None:
    F = load(work.U, (bundle, 0))
    log_F = applied(F, np.log(first(F)), 1 / first(F))
    store(work.logdet, bundle, muladd(float(count), log_F, load(work.logdet, bundle)))


@routine
def _run_steady_block(data: Array, begin: int, count: int, work: Schur, bundle: int) -> bool:
    """The innovations of `count` periods once U has settled. The gains U/F are then known ahead,
    so that a period waits only for the s₀ of the one before, which stays in a register."""
    a, U, gains = work.a[bundle], work.U[bundle], work.gains
    precision = inverse(load(U, 0))
    relative = load(U, 0) * first(precision)
    for j in range(len(gains)):
        store(gains, j, times(load(U, j), precision))
    for t in range(count):
        store(work.log_F, (bundle, t), with_first(relative, first(precision)))
    for column in range(len(data)):
        ahead = work.ahead[bundle, column]
        s, S = ahead[0, 0], load(ahead, 0)
        for t in range(count):
            w = data[column, begin + t]
            e, de = s + w, with_first(S, 0.0)
            store(work.e, (bundle, column, t), with_first(de, e))
            store(work.scaled, (bundle, column, t), muladd(e, precision, de * first(precision)))
            carried = muladd(w, load(a, 1), load(ahead, 1))
            s, S = _less_product_early(carried, e, de, load(gains, 1))
            for j in range(2, len(ahead)):
                _advance(j, w, e, de, a, load(gains, j), ahead)
        store(ahead, 0, S)
    _add_steady_logdet(count, work, bundle)
    return U[0, 0] > 0


@routine
def _add_products(count: int, work: Schur, bundle: int) -> None:
    e, scaled = work.e[bundle], work.scaled[bundle]
    for i in range(len(e)):
        for j in range(i + 1):
            one, other = splat(0.0), splat(0.0)
            for t in range(count):
                one = muladd(scaled[i, t, 0], load(e, (j, t)), one)
                other = muladd(e[j, t, 0], load(scaled, (i, t)), other)
            total = load(work.products, (bundle, i, j)) + one + with_first(other, 0.0)
            store(work.products, (bundle, i, j), total)


@routine
def _add_information(count: int, work: Schur, bundle: int) -> None:
    last = work.e.shape[1] - 1
    for i in range(work.n_params):
        other, place = i // TANGENTS, 1 + i % TANGENTS
        of_e, of_F = load(work.information, (bundle, i, 0)), load(work.information, (bundle, i, 1))
        for t in range(count):
            weight = work.e[other, last, t, place] * work.log_F[other, t, 0]
            of_e = muladd(weight, load(work.e, (bundle, last, t)), of_e)
            of_F = muladd(work.log_F[other, t, place], load(work.log_F, (bundle, t)), of_F)
        store(work.information, (bundle, i, 0), of_e)
        store(work.information, (bundle, i, 1), of_F)


@routine
def _sweep_regressors(integrated: bool, work: Schur, bundle: int) -> bool:
    """Leaves the generalised sum of squares in the last product. If the coefficients are
    `integrated` out, adds log|X′V⁻¹X| to logdet."""
    S = work.products[bundle]
    for k in range(len(S) - 1):
        pivot = load(S, (k, k))
        if not S[k, k, 0] > 0:
            return False
        if integrated:
            logarithm = applied(pivot, np.log(S[k, k, 0]), 1 / S[k, k, 0])
            store(work.logdet, bundle, load(work.logdet, bundle) + logarithm)
        for i in range(k + 1, len(S)):
            factor = times(load(S, (i, k)), inverse(pivot))
            for j in range(k + 1, i + 1):
                store(S, (i, j), load(S, (i, j)) - times(factor, load(S, (j, k))))
    return True


@routine
def set_up(task: int, work: Schur) -> bool:
    """Sets the generators from the moments."""
    for array in (work.ahead, work.products, work.information):
        _clear(array)
    for bundle in range(len(work.U)):
        store(work.logdet, bundle, 0.0)
        variance = work.moments[bundle, work.p, 0]
        if task == PROBE:
            for j in range(work.moments.shape[1]):
                store(work.moments, (bundle, j), with_first(splat(0.0), work.moments[bundle, j, 0]))
            work.moments[bundle, work.p, 1] = variance
        if not _generators(work, bundle):
            return False
        if task == PROBE:
            for j in range(work.p + 1):
                work.U[bundle, j, 2] = work.a[bundle, j, 0] * variance
    return True


@routine
def run_schur(data: Array, integrated: bool, task: int, work: Schur) -> bool:
    """Fills in logdet and the products from the moments; False if there is no likelihood.

    The rows of `data` are the regressors and, last, the target. A PROBE differentiates by white
    noise of variance c₀, added to u and added to w, for `rounding_error`.
    """
    bundles, n, valid = len(work.U), data.shape[1], set_up(task, work)
    for begin in range(0, n, _BLOCK):
        count = min(_BLOCK, n - begin)
        for bundle in range(bundles):
            if not valid:
                return False
            if _is_moving(work.U[bundle], work.V[bundle]):
                valid = _run_block(data, begin, count, work, bundle)
            elif task == PROBE and len(data) == 1:  # the data themselves do not matter then
                _add_steady_logdet(n - begin, work, bundle)
                return work.U[bundle, 0, 0] > 0
            else:
                valid = _run_steady_block(data, begin, count, work, bundle)
            _add_products(count, work, bundle)
        for column in range(len(work.standardized)):
            for t in range(count):
                root = np.sqrt(work.log_F[0, t, 0])
                work.standardized[column, begin + t] = work.e[0, column, t, 0] * root
        if task == WITH_INFORMATION:
            for bundle in range(bundles):
                _add_information(count, work, bundle)
    for bundle in range(bundles):
        valid &= _sweep_regressors(integrated, work, bundle)
    return valid


@routine
def rounding_error(work: Schur) -> float:
    """After a probe: about how far rounding in the autocovariances moves the log-likelihood.

    Rounding acts like white noise of variance ε·c₀ in u, and ρ₀ times that in w. It matters where
    a spectrum nearly vanishes.
    """
    return _EPSILON * (abs(work.logdet[0, 1]) + work.rho[0, 0] * abs(work.logdet[0, 2]))

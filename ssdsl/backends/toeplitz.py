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
    Vector,
    inlined,
    padded,
    routine,
    struct,
)
from ssdsl.compiled.vectors import (
    TANGENTS,
    Index,
    Lanes,
    applied,
    first,
    inverse,
    load,
    muladd,
    plus,
    splat,
    store,
    times,
    with_first,
    without_first,
)

SCORE, WITH_INFORMATION, PROBE = range(3)  # tasks
_IN_U, _IN_W = WIDTH - 2, WIDTH - 1  # the lanes of a probe's two derivatives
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
    precision: Vector  # by period of the block: 1 / F
    moments: Cube  # a₁ … aₚ and c₀ … c_q, which the caller sets
    a: Cube
    U: Cube
    V: Cube
    gains: Cube  # U / F, once that has settled
    ahead: Array4  # by column: what the past says of the next innovations
    e: Array4  # by column and period of the block: innovations
    scaled: Array4  # e / F, of the regressors
    dlog_F: Cube  # by period of the block
    products: Array4  # Σ e e′ / F, between the columns
    logdet: Matrix
    information: Array4  # by each bundle's lanes: Σ ∂e ∂e′/F, and Σ ∂log F ∂log F′
    standardized: Matrix  # by column and period: e / √F, if they are wanted


def new_schur(p: int, q: int, n_params: int, n_columns: int) -> Schur:
    r, bundles = max(p, q, 1), max(-(-n_params // TANGENTS), 1)
    shared = {"levinson": (p + 1, p + 1), "rho": (2 * r + q + 2,)}
    by_bundle: dict[str, tuple[int, ...]] = {
        **dict.fromkeys(("a", "U", "V", "gains"), (r + 2,)),
        **dict.fromkeys(("e", "scaled"), (n_columns, _BLOCK)),
        "moments": (p + q + 1,),
        "ahead": (n_columns, r + 1),
        "dlog_F": (_BLOCK,),
        "products": (n_columns, n_columns),
        "logdet": (),
        "information": (bundles * WIDTH, 2),
    }
    return Schur(
        p=p,
        q=q,
        n_params=n_params,
        precision=np.zeros(_BLOCK),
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
def _less_value(c: float, k: float, b: float) -> float:
    """The value of `_less_product`, to the last bit, which need not wait for any derivative."""
    return first(muladd(-k, b, c))


@inlined
def _carried(j: int, w: float, p: int, a: Array, ahead: Array) -> Lanes:
    """sⱼ + aⱼ w"""
    if j > p:
        return load(ahead, j)
    return muladd(w, load(a, j), load(ahead, j))


@inlined
def _scaled(e: float, de: Lanes, precision: float, dlog_F: Lanes) -> tuple[float, Lanes]:
    """The value and the derivatives of e / F."""
    return e * precision, muladd(-e * precision, dlog_F, without_first(de) * precision)


@inlined
def _add_to(array: Array, index: Index, lanes: Lanes) -> None:
    store(array, index, load(array, index) + lanes)


@routine
def _is_moving(U: Array, V: Array) -> bool:
    moving = False
    for j in range(1, len(V)):
        moving |= abs(V[j, 0]) > _SETTLED * U[0, 0]
    return moving


@inlined
def _run_periods(
    data: Array, begin: int, count: int, work: Schur, bundle: int, p: int, last: int
) -> bool:
    """The innovations e = w + s₀ of `count` periods, of variance F = U₀. False if F ≤ 0.

        k = V₁ / F      Uⱼ ← Uⱼ − k Vⱼ₊₁      Vⱼ ← Vⱼ₊₁ − k Uⱼ      sⱼ₋₁ ← sⱼ + aⱼ w − Uⱼ e / F

    Each period waits for the F, V₁ and s₀ of the one before, so those stay in registers, with their
    values f, v and s apart. The `last` column advances in the same loop as U and V.
    """
    a, U, V = work.a[bundle], work.U[bundle], work.V[bundle]
    ahead = work.ahead[bundle, last]
    F, V1, S = load(U, 0), load(V, 1), load(ahead, 0)
    f, v, s = first(F), first(V1), first(S)
    initial, shrinkage, slopes, square = 1 / f, 1.0, splat(0.0), splat(0.0)
    for t in range(count):
        if not f > 0:
            return False
        k, precision = v / f, 1 / f
        dk, dlog_F = without_first(muladd(-k, F, V1)) * precision, without_first(F) * precision
        work.precision[t] = precision
        store(work.dlog_F, (bundle, t), dlog_F)
        shrinkage, slopes = shrinkage * (f * initial), slopes + dlog_F
        for column in range(last):
            w, own = data[column, begin + t], work.ahead[bundle, column]
            x, dx = _scaled(own[0, 0] + w, load(own, 0), precision, dlog_F)
            store(work.e, (bundle, column, t), plus(load(own, 0), w))
            store(work.scaled, (bundle, column, t), with_first(dx, x))
            for j in range(1, len(ahead)):
                store(own, j - 1, _less_product(_carried(j, w, p, a, own), x, dx, load(U, j)))
        w, upper, lower = data[last, begin + t], load(U, 1), load(V, 2)
        e, (x, dx) = with_first(S, s + w), _scaled(s + w, S, precision, dlog_F)
        store(work.e, (bundle, last, t), e)
        square = square + muladd(x, e, dx * (s + w))
        carried = _carried(1, w, p, a, ahead)
        s, S = _less_value(first(carried), x, first(upper)), _less_product(carried, x, dx, upper)
        f, F = _less_value(f, k, v), _less_product(F, k, dk, V1)
        v, V1 = _less_value(first(lower), k, first(upper)), _less_product(lower, k, dk, upper)
        store(U, 1, _less_product(upper, k, dk, lower))
        for j in range(2, len(ahead)):
            upper, lower = load(U, j), load(V, j + 1)
            store(ahead, j - 1, _less_product(_carried(j, w, p, a, ahead), x, dx, upper))
            store(U, j, _less_product(upper, k, dk, lower))
            store(V, j, _less_product(lower, k, dk, upper))
    store(V, 1, V1)
    store(ahead, 0, S)
    store(U, 0, F)
    logdet = with_first(slopes, np.log(shrinkage) - count * np.log(initial))
    _add_to(work.logdet, bundle, logdet)
    _add_to(work.products, (bundle, last, last), square)
    return shrinkage > _UNDERFLOW


@routine
def _run_block(data: Array, begin: int, count: int, work: Schur, bundle: int) -> bool:
    if work.p == 0 and len(data) == 1:  # this copy of the loops has registers to spare
        return _run_periods(data, begin, count, work, bundle, 0, 0)
    return _run_periods(data, begin, count, work, bundle, work.p, len(data) - 1)


@routine
def run_period(w: Array, work: Schur) -> bool:
    """One more period, for a column `w`. Its innovations are then the first in `e`."""
    return _run_block(w, 0, 1, work, 0)


@routine
def _settle(count: int, work: Schur, bundle: int) -> bool:
    """Once U has stopped changing: the gains U / F, and log F for the `count` periods left."""
    F = load(work.U, (bundle, 0))
    for j in range(work.gains.shape[1]):
        store(work.gains, (bundle, j), times(load(work.U, (bundle, j)), inverse(F)))
    log_F = applied(F, np.log(first(F)), 1 / first(F))
    _add_to(work.logdet, bundle, log_F * float(count))
    for t in range(len(work.precision)):
        work.precision[t] = 1 / first(F)
        store(work.dlog_F, (bundle, t), log_F)
    return first(F) > 0


@inlined
def _run_steady_column(w: Array, work: Schur, bundle: int, column: int) -> Lanes:
    """Keeps the innovations of one column, and gives their sum of squares. A period waits only for
    the s₀ and s₁ of the one before, which stay in registers."""
    p, a, gains, ahead = work.p, work.a[bundle], work.gains[bundle], work.ahead[bundle, column]
    s, S, S1, half = ahead[0, 0], load(ahead, 0), load(ahead, 1), splat(0.0)
    for t in range(len(w)):
        e, de = s + w[t], without_first(S)
        store(work.e, (bundle, column, t), with_first(S, e))
        half = muladd(e, with_first(S, e), half)
        carried = muladd(w[t], load(a, 1), S1)
        s = _less_value(first(carried), e, gains[1, 0])
        S = _less_product(carried, e, de, load(gains, 1))
        if len(ahead) > 2:
            S1 = _less_product(_carried(2, w[t], p, a, ahead), e, de, load(gains, 2))
        for j in range(3, len(ahead)):
            store(
                ahead, j - 1, _less_product(_carried(j, w[t], p, a, ahead), e, de, load(gains, j))
            )
    store(ahead, 0, S)
    store(ahead, 1, S1)
    return half + without_first(half)  # ∂(e²) = 2 e ∂e


@routine
def _run_steady_block(data: Array, begin: int, count: int, work: Schur, bundle: int) -> None:
    """The innovations of `count` periods, with the gains that `_settle` found."""
    last, precision = len(data) - 1, inverse(load(work.U, (bundle, 0)))
    for column in range(len(data)):
        square = _run_steady_column(data[column][begin : begin + count], work, bundle, column)
        if column == last:
            _add_to(work.products, (bundle, last, last), times(square, precision))
        for t in range(count if column < last else 0):
            e = load(work.e, (bundle, column, t))
            store(work.scaled, (bundle, column, t), times(e, precision))


@routine
def _add_products(count: int, work: Schur, bundle: int) -> None:
    """Adds the products that have a regressor. The recursion itself sums the target's squares."""
    e, scaled = work.e[bundle], work.scaled[bundle]
    for j in range(len(e) - 1):
        for i in range(j, len(e)):
            one, other = splat(0.0), splat(0.0)
            for t in range(count):
                one = muladd(scaled[j, t, 0], load(e, (i, t)), one)
                other = muladd(e[i, t, 0], load(scaled, (j, t)), other)
            _add_to(work.products, (bundle, i, j), one + without_first(other))


@routine
def _add_four_rows(count: int, lane: int, work: Schur, other: int, bundle: int) -> None:
    """Adds to the information of four lanes of the `other` bundle. Taking several at a time
    spares loads, and gives sums that do not wait for each other. Lane 0 stands in for lane 8, and
    nobody reads its row."""
    last, h, i, j, k = work.e.shape[1] - 1, lane, lane + 1, lane + 2, (lane + 3) % WIDTH
    eh = ei = ej = ek = Fh = Fi = Fj = Fk = splat(0.0)
    for t in range(count):
        x, de = work.e[other, last, t], load(work.e, (bundle, last, t)) * work.precision[t]
        eh, ei = muladd(x[h], de, eh), muladd(x[i], de, ei)
        ej, ek = muladd(x[j], de, ej), muladd(x[k], de, ek)
        x, dF = work.dlog_F[other, t], load(work.dlog_F, (bundle, t))
        Fh, Fi = muladd(x[h], dF, Fh), muladd(x[i], dF, Fi)
        Fj, Fk = muladd(x[j], dF, Fj), muladd(x[k], dF, Fk)
    for row, of_e, of_F in ((h, eh, Fh), (i, ei, Fi), (j, ej, Fj), (k, ek, Fk)):
        _add_to(work.information, (bundle, other * WIDTH + row, 0), of_e)
        _add_to(work.information, (bundle, other * WIDTH + row, 1), of_F)


@routine
def _add_information(count: int, work: Schur, bundle: int) -> None:
    for other in range(len(work.U)):
        for lane in range(1, 1 + min(work.n_params - other * TANGENTS, TANGENTS), 4):
            _add_four_rows(count, lane, work, other, bundle)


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
            _add_to(work.logdet, bundle, logarithm)
        for i in range(k + 1, len(S)):
            factor = times(load(S, (i, k)), inverse(pivot))
            for j in range(k + 1, i + 1):
                store(S, (i, j), load(S, (i, j)) - times(factor, load(S, (j, k))))
    return True


@inlined
def is_probing(task: int, work: Schur) -> bool:
    """Whether the run finds its `rounding_error`. Any does, if the parameters leave lanes free."""
    return task == PROBE or work.n_params < _IN_U


@routine
def set_up(task: int, work: Schur) -> bool:
    """Sets the generators from the moments."""
    for array in (work.ahead, work.products, work.information):
        _clear(array)
    variance = work.moments[0, work.p, 0]
    if is_probing(task, work):
        for j in range(work.moments.shape[1]):
            work.moments[0, j, _IN_U] = variance if j == work.p else 0.0
            work.moments[0, j, _IN_W] = 0.0
    for bundle in range(len(work.U)):
        store(work.logdet, bundle, 0.0)
        if not _generators(work, bundle):
            return False
    for j in range(work.p + 1 if is_probing(task, work) else 0):
        work.U[0, j, _IN_W] = work.a[0, j, 0] * variance
    return True


@routine
def run_schur(data: Array, integrated: bool, task: int, work: Schur) -> bool:
    """Fills in logdet and the products from the moments; False if there is no likelihood.

    The rows of `data` are the regressors and, last, the target. A PROBE differentiates by white
    noise of variance c₀, added to u and added to w, for `rounding_error`.
    """
    bundles, n, valid = len(work.U), data.shape[1], set_up(task, work)
    moving = True
    for begin in range(0, n, _BLOCK):
        count = min(_BLOCK, n - begin)
        if moving and not _is_moving(work.U[0], work.V[0]):
            moving = False
            for bundle in range(bundles):
                valid &= _settle(n - begin, work, bundle)
        if not valid or (task == PROBE and len(data) == 1 and not moving):
            return valid  # a probe needs only the variances
        for bundle in range(bundles):
            if moving:
                valid &= _run_block(data, begin, count, work, bundle)
            else:
                _run_steady_block(data, begin, count, work, bundle)
            _add_products(count, work, bundle)
        for column in range(len(work.standardized)):
            for t in range(count):
                root = np.sqrt(work.precision[t])
                work.standardized[column, begin + t] = work.e[0, column, t, 0] * root
        for bundle in range(bundles if task == WITH_INFORMATION else 0):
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
    return _EPSILON * (abs(work.logdet[0, _IN_U]) + work.rho[0, 0] * abs(work.logdet[0, _IN_W]))

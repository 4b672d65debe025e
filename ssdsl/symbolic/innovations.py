"""The innovations form of a time-invariant model: its ARIMA form and the filter's steady state."""

import contextlib
from decimal import Decimal
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.factoring import careful_factoring, ratio
from ssdsl.symbolic.moments.dynamics import StochasticPart, dynamics_of
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    can_be_stable_polynomial,
    coefficients_of,
    convolved,
    in_lags,
    lags_of,
    long_decimals,
)
from ssdsl.symbolic.moments.formulas import linear_parameters
from ssdsl.symbolic.moments.generating import GeneratingFunction, arma_form, generating_function
from ssdsl.symbolic.moments.polynomial import TooLarge
from ssdsl.symbolic.moments.values import Evaluated, Values
from ssdsl.symbolic.printing import aligned_latex
from ssdsl.symbolic.riccati import (
    FilterLimit,
    WhiteNoiseSystem,
    detectable_part,
    has_unstable_root,
    limit_of,
    linear_system,
    stabilizable_part,
)
from ssdsl.symbolic.shocks import shock_loadings
from ssdsl.symbolic.symbols import symbols_of

_CANCELLED = 1e-14  # a coefficient that is this small beside those of `ar` is zero
_MISFIT = 1e-13  # of the variance: an error in the autocovariances that is more than rounding
_POLISHING_STEPS, _MOST_STEPS = 6, 200

_SETTLED = 1e-15  # a step, as a share of the largest coefficient

_VARIES = "There is no steady state: {cause}."
_MOST_STATES = 3  # of a closed form that needs the inverse of the observability matrix

_HIGHEST_ORDER = 2  # of a moving average that square roots give from its autocovariances


class _ClosedForm(NamedTuple):
    """ar(L) y = ma(L) e, with Var e = var."""

    ar: Coefficients
    ma: Coefficients
    var: sp.Expr
    is_the_shock: bool = False  # whether e is the model's one shock, as soon as it happens


@attrs.frozen(eq=False, repr=False)
class ReducedForm:
    """ar(L) (y − regression effects) = ma(L) e, where e is the innovation and Var e = `var`.

    Coefficients run from the lowest power up, and `ar` includes the unit roots. They are arrays,
    or sympy column matrices in a closed form. For several series `ar` is still scalar, `ma` has a
    matrix for each lag, and `var` is a matrix.
    """

    ar: np.ndarray | sp.ImmutableMatrix
    ma: np.ndarray | sp.ImmutableMatrix
    var: float | np.ndarray | sp.Expr

    def __repr__(self) -> str:
        lines = ["ar(L) y = ma(L) e,  Var e = var"]
        for name, value in attrs.asdict(self, recurse=False).items():
            if isinstance(self.ar, np.ndarray):
                shown = np.array2string(np.asarray(value), precision=6, prefix=" " * 5)
            else:
                shown = str(value if name == "var" else list(value))
            lines.append(f"{name:<5}{shown}")
        return "\n".join(lines)

    def _repr_latex_(self) -> str | None:
        if isinstance(self.ar, np.ndarray):
            return None
        thetas = {rf"\theta_{{{k}}}": x for k, x in enumerate(self.ma) if k and x != 0}
        powers = [f"L^{{{k}}}" if k > 1 else "L" for k, x in enumerate(self.ma) if k and x != 0]
        ma = " + ".join(["1", *map("{} {}".format, thetas, powers)])
        ar = sp.latex(ratio(in_lags(list(self.ar))), order="rev-lex")
        lines = [rf"\left[{ar}\right] y_t &= \left[{ma}\right] e_t"]
        named = thetas | {r"\operatorname{Var} e_t": self.var}
        return aligned_latex(lines + [f"{name} &= {sp.latex(x)}" for name, x in named.items()])


def reduced_form(block: Block, values: Values | None) -> ReducedForm:
    """The invertible ARIMA form, in closed form if there are no `values`.

    The numbers come from the filter's limit. Autocovariances hardly feel a root near the unit
    circle, so they are factored only where the filter loses its digits, as under many differences.
    A variance of zero can leave roots on the circle.
    """
    if values is None:
        form = _closed_form(block, "reduced_form")
        return ReducedForm(sp.ImmutableMatrix(form.ar), sp.ImmutableMatrix(form.ma), form.var)
    whole = linear_system(dynamics_of(block), block.n_series, values)
    system = detectable_part(stabilizable_part(whole)[0]).system
    evaluated = Evaluated(block, values)
    ar = evaluated.ar()
    if block.n_series == 1:
        return ReducedForm(ar, *_of_one_series(ar, system, evaluated))
    limit = limit_of(system)
    if limit.is_singular:
        raise ModelError(
            "There is no reduced form at these values: some combination of the series is "
            "predicted without error."
        )
    ma = _moving_average(ar, system, limit, evaluated.function.ma_order)
    return ReducedForm(ar, ma, limit.innovation_var)


def _of_one_series(
    ar: np.ndarray, system: WhiteNoiseSystem, evaluated: Evaluated
) -> tuple[np.ndarray, float]:
    moments = evaluated.ma_autocovariances()
    variance, theta = float(moments[0]), np.zeros(len(moments))
    try:
        limit = limit_of(system)
    except ModelError:
        theta[0] = np.sqrt(variance)
        if (factor := _spectral_factor(moments, theta, _MOST_STEPS)) is None:
            raise
        return factor / factor[0], float(factor[0] ** 2)
    if limit.is_singular:
        return np.ones(1), 0.0
    ma = _moving_average(ar, system, limit, evaluated.function.ma_order).ravel()
    var = limit.innovation_var.item()
    theta[: len(ma)] = np.sqrt(var) * ma[: len(theta)]
    is_rough = np.abs(_misfit(theta, moments.astype(float))).max() > _MISFIT * variance
    factor = _spectral_factor(moments, theta, _POLISHING_STEPS) if is_rough else None
    return (ma, var) if factor is None else (factor / factor[0], float(factor[0] ** 2))


def _moving_average(
    ar: np.ndarray, system: WhiteNoiseSystem, limit: FilterLimit, order: int
) -> np.ndarray:
    """ar(L) (I + Σ Z Tᵏ K Lᵏ), by Horner's rule. A variance of zero can end it before `order`."""
    T, _, Z = system
    identity, sizes = np.eye(len(Z)), np.sqrt(limit.innovation_var.diagonal())
    padded = np.concatenate([ar, np.zeros(order)])
    ma, state = [identity], np.zeros_like(limit.gain)
    for lag in range(1, order + 1):
        state = T @ (state + padded[lag - 1] * limit.gain)
        ma.append(padded[lag] * identity + Z @ state)
    rounding = _CANCELLED * np.abs(ar).max() * np.outer(sizes, 1 / sizes)
    while len(ma) > 1 and (np.abs(ma[-1]) <= rounding).all():
        ma.pop()
    return np.array(ma)


def _misfit(theta: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """moments[k] − Σⱼ θ[j + k] θ[j]"""
    return (moments - np.convolve(theta, theta[::-1])[len(theta) - 1 :]).astype(float)


def _spectral_factor(moments: np.ndarray, first: np.ndarray, steps: int) -> np.ndarray | None:
    """The invertible moving average with these autocovariances, by Wilson's (1969) iteration.

    The iteration starts from the invertible `first`, and gives None if it does not settle.
    Residuals are taken in long decimals, so that roots near the unit circle keep their digits.
    """
    lags, theta = np.arange(len(moments)), _decimals(first)
    with long_decimals(len(moments)), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(steps):
            near = np.concatenate([theta.astype(float), np.zeros(len(lags))])
            jacobian = near[lags + lags[:, None]] + near[lags - lags[:, None]]
            step = np.linalg.solve(jacobian, _misfit(theta, moments))
            if not np.isfinite(step).all():
                break
            theta = theta + _decimals(step)
            if np.abs(step).max() <= _SETTLED * np.abs(near).max():
                return theta.astype(float)
    return None


def _decimals(values: np.ndarray) -> np.ndarray:
    return np.array([Decimal(x) for x in values.tolist()])


class SteadyState(NamedTuple):
    """The covariance of the predicted state, the gain that turns an innovation into the update of
    that state, and the innovation's covariance: arrays, or sympy matrices."""

    cov: np.ndarray | sp.ImmutableMatrix
    gain: np.ndarray | sp.ImmutableMatrix
    innovation_var: np.ndarray | sp.ImmutableMatrix

    def _repr_latex_(self) -> str | None:
        if isinstance(self.cov, np.ndarray):
            return None
        return aligned_latex(
            [f"{name} &= {sp.latex(x)}" for name, x in zip("PKF", self, strict=True)]
        )


def steady_state(block: Block, values: Values | None) -> SteadyState:
    """The limit of the filter's covariances, in closed form if there are no `values`.

    Constant coefficients are known exactly in the limit.
    """
    dynamics = dynamics_of(block, _VARIES)
    if values is None:
        return _in_closed_form(block, dynamics)
    system, embedding = stabilizable_part(linear_system(dynamics, block.n_series, values))
    if has_unstable_root(detectable_part(system).lost_roots):
        raise ModelError(
            _VARIES.format(cause="the variance of an unobserved state grows without bound")
        )
    limit, states = limit_of(system), embedding[: block.n_states]
    return SteadyState(states @ limit.cov @ states.T, states @ limit.gain, limit.innovation_var)


def _in_closed_form(block: Block, dynamics: StochasticPart) -> SteadyState:
    m, form = block.n_states, _closed_form(block, "steady_state")
    kept = [state for state in range(m) if state not in dynamics.effects]
    T, Q = (sparse.dense_part(matrix, kept, kept) for matrix in (block.T, block.Q))
    Z, S = sparse.dense_part(block.Z, [0], kept), sparse.dense_part(block.S, kept, [0])
    H = block.H.get((0, 0), 0)
    hidden = sparse.reachable({i for i, _ in block.Q}, block.T) - set(dynamics.seen_by(0))
    # States that only report on others, as an ARIMA's difference does, are known once those are.
    groups = sparse.strong_groups(sorted(hidden), block.T)
    only_report = all(len(x) == 1 and (x[0], x[0]) not in block.T for x in groups)
    if hidden and not (form.is_the_shock and only_report):
        raise _no_closed_form("steady_state", "shocks reach a state that the series never shows")
    if form.is_the_shock:
        cov, variance = Q, form.var
    elif len(kept) > _MOST_STATES:
        raise _no_closed_form("steady_state", f"it has more than {_MOST_STATES} states")
    else:
        cov, variance = _from_forecast_errors(T, Z, Q, S, H, form), form.var
    gain = (cov * Z.T + S).applyfunc(lambda x: _quotient(x, variance))
    return SteadyState(
        sparse.dense(sparse.placed(cov.todok(), kept, kept), m, m),
        sparse.dense(sparse.placed(gain.todok(), kept, [0]), m, 1),
        sp.ImmutableMatrix([[variance]]),
    )


def _quotient(above: sp.Expr, below: sp.Expr) -> sp.Expr:
    """A quotient of two fractions, written as a single fraction."""
    (a, b), (c, d) = above.as_numer_denom(), below.as_numer_denom()
    return a / c * (d / b)


def _from_forecast_errors(
    T: sp.Matrix, Z: sp.Matrix, Q: sp.Matrix, S: sp.Matrix, H: sp.Expr, form: _ClosedForm
) -> sp.Matrix:
    """The steady covariance of the predicted state, from the ARIMA form.

    The errors of the next m forecasts have one covariance by the innovations, and another by the
    state's error and the shocks to come. Equating the two gives the state's.
    """
    m = T.rows
    rows = [Z * T**k for k in range(m)]
    observability = sp.Matrix.vstack(*rows) if m else sp.zeros(0)
    if sp.cancel(determinant := observability.det()) == 0:
        raise _no_closed_form("steady_state", "the series does not tell its states apart")
    var, ma = sp.Dummy(), [sp.S.One, *(sp.Dummy() for _ in form.ma[1:])]
    psi: list[sp.Expr] = []
    for k in range(m):
        earlier = (x * psi[k - i] for i, x in enumerate(form.ar[: k + 1]) if i)
        psi.append((ma[k] if k < len(ma) else 0) - sp.Add(*earlier))

    def from_the_state(i: int, j: int) -> sp.Expr:
        i, j = max(i, j), min(i, j)
        whole = var * sum(psi[i - k] * psi[j - k] for k in range(j + 1))
        shocks = sum((rows[i - k] * Q * rows[j - k].T)[0] for k in range(1, j + 1))
        with_noise = (rows[i - j] * S)[0]
        return whole - shocks - (H + 2 * with_noise if i == j else with_noise)

    inverse = observability.adjugate() / determinant if m else observability
    cov = inverse * sp.Matrix(m, m, from_the_state) * inverse.T
    known = {var: form.var} | dict(zip(ma[1:], form.ma[1:], strict=True))
    with careful_factoring():
        return cov.applyfunc(lambda x: sp.factor(x).xreplace(known))


def _no_closed_form(call: str, cause: str) -> ModelError:
    return ModelError(
        f"The {call.replace('_', ' ')} of this model has no closed form: {cause}. Give values, as "
        f"model.{call}(params), for the numbers."
    )


def _closed_form(block: Block, call: str) -> _ClosedForm:
    """The invertible ARIMA form of one series in symbols. An error names the method `call`."""
    if block.n_series > 1:
        raise _no_closed_form(call, "it has several series")
    try:
        function = generating_function(block)
    except TooLarge:
        raise _no_closed_form(call, "it is too large") from None
    if (arima := _of_one_shock(block, function)) is not None:
        return arima
    if (order := function.ma_order) > _HIGHEST_ORDER:
        raise _no_closed_form(
            call, f"its moving average has order {order}, and roots give only {_HIGHEST_ORDER}"
        )
    form, linear = arma_form(block), linear_parameters(block)
    moments = [x.get((0, 0), sp.S.Zero).doit() for x in form.ma_autocovariances]
    c0, c1, c2 = [*moments, sp.S.Zero, sp.S.Zero][:3]
    ar = _ar(block)

    def tidied(value: sp.Expr) -> sp.Expr:
        parts = sp.collect(sp.expand(value), linear, evaluate=False)
        return sp.Add(*(key * ratio(x) for key, x in parts.items()))

    if order == 0:
        return _ClosedForm(ar, (sp.S.One,), tidied(c0))
    # σ θ(1) and σ θ(−1) are the square roots of the spectrum at the frequencies 0 and π.
    at_zero, at_pi = tidied(c0 + 2 * c1 + 2 * c2), tidied(c0 - 2 * c1 + 2 * c2)
    if order == 1:
        twice = tidied(c0) + sp.sqrt(at_zero * at_pi)
        return _ClosedForm(ar, (sp.S.One, 2 * tidied(c1) / twice), twice / 2)
    both = sp.sqrt(at_zero) + sp.sqrt(at_pi)
    scaled = both + sp.sqrt(2 * tidied(c0 - 6 * c2) + 2 * sp.sqrt(at_zero * at_pi))  # 4σ
    ma = (sp.S.One, 8 * tidied(c1) / (both * scaled), 16 * tidied(c2) / scaled**2)
    return _ClosedForm(ar, ma, scaled**2 / 16)


def _ar(block: Block) -> Coefficients:
    form = arma_form(block)
    return coefficients_of(convolved(lags_of(form.operator), lags_of(form.ar)))


def _of_one_shock(block: Block, function: GeneratingFunction) -> _ClosedForm | None:
    """An ARIMA is its own reduced form, if its moving average is known to be invertible."""
    loadings, algebra = shock_loadings(function.dynamics.cov), function.algebra.copy()
    if len({first for first, _ in loadings.values()}) != 1 or len(function.pieces) != 1:
        return None
    transfer, (first, _) = function.pieces[0].left, next(iter(loadings.values()))
    is_whole = transfer.roots == function.roots and transfer.factors == function.factors
    if transfer.cancelled or not is_whole:
        return None
    response = algebra.dot(
        [(x, algebra.polynomial(loadings[state][1])) for state, x in transfer.numerators.items()]
    )
    by_lag = {k: algebra.expression(x, function.rounded) for k, x in response.by_lag().items()}
    delay = min(by_lag)
    ma = coefficients_of({k - delay: ratio(x, by_lag[delay]) for k, x in by_lag.items()})
    parts = [x for x in block.constraints if isinstance(x, Stable) and x.sign > 0]
    kept_invertible = {value for part in parts for value in part.values if value.is_Symbol}
    if not symbols_of(ma) <= kept_invertible:
        return None
    if len(ma) > 1 and not can_be_stable_polynomial(ma[1:]):
        return None
    var = function.dynamics.cov[first, first] * by_lag[delay] ** 2
    return _ClosedForm(_ar(block), ma, var, is_the_shock=delay == 0)

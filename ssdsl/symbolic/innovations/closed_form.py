"""The invertible ARIMA form of one series in closed form, where it has one."""

from typing import NamedTuple

import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.lags.factors import (
    Coefficients,
    can_be_stable_polynomial,
    coefficients_of,
    convolved,
    lags_of,
)
from ssdsl.symbolic.lags.polynomial import TooLarge
from ssdsl.symbolic.lags.writing import ratio
from ssdsl.symbolic.moments.arma import arma_form
from ssdsl.symbolic.moments.formulas import linear_parameters
from ssdsl.symbolic.moments.generating import GeneratingFunction, generating_function
from ssdsl.symbolic.shocks import shock_loadings
from ssdsl.symbolic.symbols import symbols_in

_HIGHEST_ORDER = 2  # of a moving average that square roots give from its autocovariances


class Innovations(NamedTuple):
    """ar(L) y = ma(L) e, with Var e = var."""

    ar: Coefficients
    ma: Coefficients
    var: sp.Expr
    is_the_shock: bool = False  # whether e is the model's one shock, as soon as it happens


def no_closed_form(call: str, cause: str) -> ModelError:
    return ModelError(
        f"The {call.replace('_', ' ')} of this model has no closed form: {cause}. Give values, as "
        f"model.{call}(params), for the numbers."
    )


def innovations_of(block: Block, call: str) -> Innovations:
    """`call` is the method that an error points to."""
    if block.n_series > 1:
        raise no_closed_form(call, "it has several series")
    try:
        function = generating_function(block)
    except TooLarge:
        raise no_closed_form(call, "it is too large") from None
    if (found := _of_one_shock(block, function)) is not None:
        return found
    if (order := function.ma_order) > _HIGHEST_ORDER:
        raise no_closed_form(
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
        return Innovations(ar, (sp.S.One,), tidied(c0))
    # σ θ(1) and σ θ(−1) are the square roots of the spectrum at the frequencies 0 and π.
    at_zero, at_pi = tidied(c0 + 2 * c1 + 2 * c2), tidied(c0 - 2 * c1 + 2 * c2)
    if order == 1:
        twice = tidied(c0) + sp.sqrt(at_zero * at_pi)
        return Innovations(ar, (sp.S.One, 2 * tidied(c1) / twice), twice / 2)
    both = sp.sqrt(at_zero) + sp.sqrt(at_pi)
    scaled = both + sp.sqrt(2 * tidied(c0 - 6 * c2) + 2 * sp.sqrt(at_zero * at_pi))  # 4σ
    ma = (sp.S.One, 8 * tidied(c1) / (both * scaled), 16 * tidied(c2) / scaled**2)
    return Innovations(ar, ma, scaled**2 / 16)


def _ar(block: Block) -> Coefficients:
    form = arma_form(block)
    return coefficients_of(convolved(lags_of(form.operator), lags_of(form.ar)))


def _of_one_shock(block: Block, function: GeneratingFunction) -> Innovations | None:
    """An ARIMA is its own reduced form, if its moving average is known to be invertible."""
    loadings, algebra = shock_loadings(function.dynamics.cov), function.algebra
    if len({first for first, _ in loadings.values()}) != 1 or len(function.pieces) != 1:
        return None
    way, (first, _) = function.pieces[0].left, next(iter(loadings.values()))
    if way.cancelled or way.roots != function.roots or way.factors != function.factors:
        return None
    response = algebra.dot(
        [(x, algebra.polynomial(loadings[state][1])) for state, x in way.numerators.items()]
    )
    by_lag = {k: algebra.expression(x, function.rounded) for k, x in response.by_lag().items()}
    delay = min(by_lag)
    ma = coefficients_of({k - delay: ratio(x, by_lag[delay]) for k, x in by_lag.items()})
    parts = [x for x in block.constraints if isinstance(x, Stable) and x.sign > 0]
    kept_invertible = {value for part in parts for value in part.values if value.is_Symbol}
    if not set().union(*map(symbols_in, ma)) <= kept_invertible:
        return None
    if len(ma) > 1 and not can_be_stable_polynomial(ma[1:]):
        return None
    var = function.dynamics.cov[first, first] * by_lag[delay] ** 2
    return Innovations(_ar(block), ma, var, is_the_shock=delay == 0)

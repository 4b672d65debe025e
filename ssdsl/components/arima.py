"""Autoregressions, moving averages, and their integrated and seasonal forms."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

import itertools
from collections.abc import Sequence

import attrs
import sympy as sp

from ssdsl.components.arguments import Value, Values, by_name, copied, one_each, snapshot
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, require_count
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.system import System, annotated

Polynomial = dict[int, sp.Expr]  # coefficients by power of the lag operator


def _lag_part(owner: Component, field: str, order: int, sign: int) -> Stable:
    """The coefficients that the argument `field` gives to one lag polynomial."""
    given = getattr(owner, field)
    if isinstance(given, dict) and list(given) == list(range(order)):  # a Series without labels
        given = tuple(given.values())
    elif isinstance(given, dict):  # as "phi2", or in full as a fit's `params` have it
        by_label = {str(key).removeprefix(f"{owner.name}."): x for key, x in given.items()}
        given = by_name(by_label, [f"{field}{k + 1}" for k in range(order)], f"`{field}`")
    given = one_each(given, order, f"`{field}`")
    return Stable(tuple(owner._value(x, f"{field}{k}") for k, x in enumerate(given, 1)), sign)


def _polynomial(part: Stable, spacing: int = 1) -> Polynomial:
    return {0: sp.S.One} | {
        k * spacing: x if part.sign > 0 else -x for k, x in enumerate(part.values, 1)
    }


def _product(*factors: Polynomial) -> Polynomial:
    total: Polynomial = {0: sp.S.One}
    for factor in factors:
        terms = [(i + j, sp.Mul(a, b)) for i, a in total.items() for j, b in factor.items()]
        total = {}
        for power, value in terms:
            total[power] = total[power] + value if power in total else value
    return total


def _integrated_arma(delta: Polynomial, ar: Polynomial, ma: Polynomial, var: sp.Expr) -> System:
    """ar(L) delta(L) y = ma(L) η. The states are y and its lags, then Harvey's for the ARMA."""
    sparse.require_entries(len(ma) ** 2, "The covariance of the moving average")
    d, size = max(delta), max(max(ar), max(ma) + 1)
    T = {(d + k - 1, d): -x for k, x in ar.items() if k}
    T |= {(d + i, d + i + 1): sp.S.One for i in range(size - 1)}
    shock = {d + k: x for k, x in ma.items()}
    if d:
        T |= {(0, j): x for (i, j), x in T.items() if i == d}
        T |= {(0, k - 1): -x for k, x in delta.items() if k}
        T |= {(i, i - 1): sp.S.One for i in range(1, d)}
        shock[0] = sp.S.One
    Q = {}
    for (i, a), (j, b) in itertools.combinations_with_replacement(shock.items(), 2):
        Q[i, j] = Q[j, i] = sp.Mul(var, a, b)
    lags = [*(f"lag{k}" for k in range(1, d)), "difference"] if d else []
    states = ["value", *lags, *(f"ahead{k}" for k in range(1, size))]
    return System(T=T, Z={(0, 0): 1}, Q=Q, states=states)


@attrs.frozen(repr=False, eq=False)
class AR(Component):
    """An autoregression of order `p`; `AR(0)` is white noise.

    Parameters
    ----------
    p : int
        The order.
    phi : sequence, optional
        The autoregressive coefficients, by lag. None, or an entry of None, is estimated.
    var : number, Param or expression, optional
        The variance of the disturbance. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "ar"
    p: int
    phi: Values = copied(None)
    var: Value = None

    def _check(self) -> None:
        super()._check()
        require_size(require_count("The order `p`", self.p), "AR")

    def block(self) -> System:
        part, size = _lag_part(self, "phi", self.p, -1), max(self.p, 1)
        T = {(0, j): x for j, x in enumerate(part.values)} | {(i, i - 1): 1 for i in range(1, size)}
        Q = {(0, 0): self._variance(self.var, "var")}
        states = ["value", *(f"lag{k}" for k in range(1, size))]
        return annotated(System(T=T, Z={(0, 0): 1}, Q=Q, states=states), constraints=(part,))


@attrs.frozen(repr=False, eq=False)
class ARMA(Component):
    """x[t] = φ₁x[t-1] + … + η[t] + θ₁η[t-1] + …, with `p` and `q` terms.

    Parameters
    ----------
    p, q : int
        The orders.
    phi : sequence, optional
        The autoregressive coefficients, by lag. None, or an entry of None, is estimated.
    theta : sequence, optional
        The moving-average coefficients, in the form of `phi`.
    var : number, Param or expression, optional
        The variance of the disturbance. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "arma"
    p: int
    q: int
    phi: Values = copied(None)
    theta: Values = copied(None)
    var: Value = None

    def _check(self) -> None:
        super()._check()
        p, q = require_count("The order `p`", self.p), require_count("The order `q`", self.q)
        require_size(max(p, q + 1), "ARMA")

    def block(self) -> System:
        ar, ma = _lag_part(self, "phi", self.p, -1), _lag_part(self, "theta", self.q, 1)
        var = self._variance(self.var, "var")
        system = _integrated_arma(_product(), _polynomial(ar), _polynomial(ma), var)
        return annotated(system, constraints=(ar, ma))


def _order(given: Sequence[int]) -> object:
    return snapshot(given)


def _orders(given: object, letters: str, what: str) -> list[int]:
    if not isinstance(given, tuple) or len(given) != len(letters):
        raise ModelError(f"`{what}` must be ({', '.join(letters)}), not {given!r}.")
    return [require_count(f"`{x}` in `{what}`", k) for x, k in zip(letters, given, strict=True)]


@attrs.frozen(repr=False, eq=False)
class ARIMA(Component):
    """An ARIMA of `order` (p, d, q), times a `seasonal` one (P, D, Q, s) if that is given.

    Parameters
    ----------
    order : (int, int, int)
        The orders of the autoregression, the differences and the moving average.
    seasonal : (int, int, int, int), optional
        The three orders at the seasonal lag, and then that lag.
    phi : sequence, optional
        The autoregressive coefficients, by lag. None, or an entry of None, is estimated.
    theta : sequence, optional
        The moving-average coefficients, in the form of `phi`.
    seasonal_phi, seasonal_theta : sequence, optional
        The coefficients at the seasonal lags, in the form of `phi`.
    var : number, Param or expression, optional
        The variance of the disturbance. By default it is estimated.
    name, initial
        As in `Component`.
    """

    default_name = "arima"
    order: tuple[int, int, int] = attrs.field(converter=_order)
    seasonal: Sequence[int] | None = copied(None)
    phi: Values = copied(None)
    theta: Values = copied(None)
    seasonal_phi: Values = copied(None)
    seasonal_theta: Values = copied(None)
    var: Value = None

    def _check(self) -> None:
        super()._check()
        p, d, q, P, D, Q, s = self._all_orders
        if s < 2 and P + D + Q:
            raise ModelError(f"The seasonal period `s` must be at least 2, not {s}.")
        require_size(d + D * s + max(p + P * s, q + Q * s + 1), "ARIMA")

    @property
    def _all_orders(self) -> list[int]:
        seasonal = (0, 0, 0, 0) if self.seasonal is None else self.seasonal
        return _orders(self.order, "pdq", "order") + _orders(seasonal, "PDQs", "seasonal")

    @property
    def _is_conditional(self) -> bool:
        return self.initial is None

    def block(self) -> System:
        p, d, q, P, D, Q, s = self._all_orders
        ar, ma = _lag_part(self, "phi", p, -1), _lag_part(self, "theta", q, 1)
        seasonal_ar = _lag_part(self, "seasonal_phi", P, -1)
        seasonal_ma = _lag_part(self, "seasonal_theta", Q, 1)
        system = _integrated_arma(
            _product(*({0: sp.S.One, lag: -sp.S.One} for lag in [1] * d + [s] * D)),
            _product(_polynomial(ar), _polynomial(seasonal_ar, s)),
            _product(_polynomial(ma), _polynomial(seasonal_ma, s)),
            self._variance(self.var, "var"),
        )
        return annotated(system, constraints=(ar, ma, seasonal_ar, seasonal_ma))

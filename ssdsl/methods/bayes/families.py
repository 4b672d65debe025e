"""The usual scipy distributions as arithmetic that a tape can record, so that kernels run them.

Each is a log density up to a constant, of u = (θ − loc) / scale, with scipy's own shapes.
"""

from collections.abc import Callable
from typing import Any

from ssdsl.compiled.machine import ABS, EXP, LOG
from ssdsl.symbolic.tape import Traced


def log(u: Traced) -> Traced:
    return u.tape.apply(LOG, u)


def _exp(u: Traced) -> Traced:
    return u.tape.apply(EXP, u)


def _abs(u: Traced) -> Traced:
    return u.tape.apply(ABS, u)


def _log_power(u: Traced, power: float) -> Any:
    """log uᵖ, which for p = 0 has a value at u = 0 too."""
    return power * log(u) if power else 0.0


def _normal(u: Traced, **_: float) -> Any:
    return -0.5 * u * u


def _student(u: Traced, df: float = 1.0) -> Any:
    return -(df + 1) / 2 * log(1 + u * u / df)


def _snedecor(u: Traced, dfn: float, dfd: float) -> Any:
    return _log_power(u, dfn / 2 - 1) - (dfn + dfd) / 2 * log(dfd + dfn * u)


def _logistic(u: Traced) -> Any:
    return -_abs(u) - 2 * log(1 + _exp(-_abs(u)))


def _reciprocal(u: Traced, **_: float) -> Any:
    return -log(u)


LOG_DENSITIES: dict[str, Callable[..., Any]] = {
    "beta": lambda u, a, b: _log_power(u, a - 1) + _log_power(1 - u, b - 1),
    "betaprime": lambda u, a, b: _log_power(u, a - 1) - (a + b) * log(1 + u),
    "cauchy": _student,
    "chi2": lambda u, df: _log_power(u, df / 2 - 1) - u / 2,
    "expon": lambda u: -u,
    "f": _snedecor,
    "gamma": lambda u, a: _log_power(u, a - 1) - u,
    "halfcauchy": _student,
    "halfnorm": _normal,
    "invgamma": lambda u, a: -(a + 1) * log(u) - 1 / u,
    "laplace": lambda u: -_abs(u),
    "logistic": _logistic,
    "lognorm": lambda u, s: _normal(log(u) / s) - log(u),
    "loguniform": _reciprocal,
    "norm": _normal,
    "pareto": lambda u, b: -(b + 1) * log(u),
    "reciprocal": _reciprocal,
    "t": _student,
    "truncnorm": _normal,
    "uniform": lambda u: 0.0,
    "weibull_min": lambda u, c: _log_power(u, c - 1) - _exp(c * log(u)),
}

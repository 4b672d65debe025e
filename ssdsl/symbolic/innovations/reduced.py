"""The ARIMA process with the same autocovariances as a model."""

from typing import Any

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.innovations.closed_form import innovations_of
from ssdsl.symbolic.innovations.factoring import factored, misfit_of
from ssdsl.symbolic.innovations.linear import linear_system
from ssdsl.symbolic.innovations.riccati import Limit, Linear, limit_of, seen_part, shocked_part
from ssdsl.symbolic.lags.writing import in_lags, ratio
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.values import Evaluated, Values
from ssdsl.symbolic.printing import aligned_latex

_CANCELLED = 1e-14  # a coefficient that is this small beside those of `ar` is zero
_MISFIT = 1e-13  # of the variance: an error in the autocovariances that is more than rounding
_POLISHING_STEPS, _MOST_STEPS = 6, 200


@attrs.frozen(eq=False, repr=False)
class ReducedForm:
    """ar(L) (y − regression effects) = ma(L) e, where e is the innovation and Var e = `var`.

    Coefficients run from the lowest power up, and `ar` includes the unit roots. They are arrays,
    or sympy column matrices in a closed form. For several series `ar` is still scalar, `ma` has a
    matrix for each lag, and `var` is a matrix.
    """

    ar: Any
    ma: Any
    var: Any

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
        ma = " + ".join(
            ["1", *(f"{name} {power}" for name, power in zip(thetas, powers, strict=True))]
        )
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
        form = innovations_of(block, "reduced_form")
        return ReducedForm(sp.ImmutableMatrix(form.ar), sp.ImmutableMatrix(form.ma), form.var)
    whole = linear_system(dynamics_of(block), block.n_series, values)
    system, evaluated = seen_part(shocked_part(whole)[0]).system, Evaluated(block, values)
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
    ar: np.ndarray, system: Linear, evaluated: Evaluated
) -> tuple[np.ndarray, float]:
    moments = evaluated.ma_autocovariances()
    variance, theta = float(moments[0]), np.zeros(len(moments))
    try:
        limit = limit_of(system)
    except ModelError:
        theta[0] = np.sqrt(variance)
        if (found := factored(moments, theta, _MOST_STEPS)) is None:
            raise
        return found / found[0], float(found[0] ** 2)
    if limit.is_singular:
        return np.ones(1), 0.0
    ma = _moving_average(ar, system, limit, evaluated.function.ma_order).ravel()
    var = limit.innovation_var.item()
    theta[: len(ma)] = np.sqrt(var) * ma[: len(theta)]
    is_rough = np.abs(misfit_of(theta, moments.astype(float))).max() > _MISFIT * variance
    found = factored(moments, theta, _POLISHING_STEPS) if is_rough else None
    return (ma, var) if found is None else (found / found[0], float(found[0] ** 2))


def _moving_average(ar: np.ndarray, system: Linear, limit: Limit, order: int) -> np.ndarray:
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

"""A time-invariant system as an ARIMA process whose moving average is given by its moments."""

import attrs
import sympy as sp

from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    Lags,
    coefficients_of,
    convolved,
    of_kind,
    product_of,
    two_sided,
)
from ssdsl.symbolic.moments.generating import Piece, generating_function
from ssdsl.symbolic.sparse import Sparse


@attrs.frozen(eq=False)
class ArmaForm:
    """u = ar(L) operator(L) (y − effects) is a moving average.

    The roots of T decide what goes into `operator`, not the starts. So the differenced data carry
    the whole diffuse likelihood only where each diffuse state, effects apart, costs one of them.
    """

    operator: Coefficients
    ar: Coefficients
    ma_autocovariances: tuple[Sparse, ...]  # entry (i, j) at lag k is Cov(u[t, i], u[t−k, j])
    effects: tuple[int, ...]


@per_block
def arma_form(block: Block) -> ArmaForm:
    """The ARIMA form of a block, with one scalar `operator` and `ar` for all its series."""
    function = generating_function(block)
    by_lag: dict[int, list[Sparse]] = {0: []}
    for piece in function.pieces:
        others = two_sided(function.factors - piece.left, function.factors - piece.right)
        for lag, value in convolved(_numerator(piece), others).items():
            by_lag.setdefault(lag, []).append({piece.cell: value})
    moments = [sparse.add(*by_lag.get(lag, ())) for lag in range(max(by_lag) + 1)]
    while len(moments) > 1 and not moments[-1]:
        moments.pop()
    ar = coefficients_of(product_of(of_kind(function.factors, stable=True)))
    return ArmaForm(function.operator, ar, tuple(moments), function.dynamics.effects)


def _numerator(piece: Piece) -> Lags:
    terms: dict[int, list[sp.Expr]] = {}
    for monomial, lags in piece.weights.items():
        for lag, weight in lags.items():
            terms.setdefault(lag, []).append(weight * monomial)
    return {lag: sp.Add(*parts) for lag, parts in terms.items()}

"""A time-invariant system as an ARIMA process whose moving average is given by its moments."""

from collections.abc import Sequence

import attrs
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lags.factors import (
    Coefficients,
    Lags,
    coefficients_of,
    of_kind,
    product_of,
    two_sided,
)
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    GeneratingTerm,
    alike,
    generating_function,
)
from ssdsl.symbolic.sparse import Sparse


@attrs.frozen(eq=False)
class ArmaForm:
    """u = ar(L) operator(L) (y − effects) is a moving average.

    The roots of T decide what goes into `operator`, not the starts. So the differenced data carry
    the whole diffuse likelihood only where each diffuse state, effects apart, costs one of them.
    The autocovariances are for evaluation: their sums and products are as they were derived,
    since sympy takes longer to put them in order than a fit takes.
    """

    operator: Coefficients
    ar: Coefficients
    ma_autocovariances: tuple[Sparse, ...]  # entry (i, j) at lag k is Cov(u[t, i], u[t−k, j])
    effects: tuple[int, ...]


@per_block
def arma_form(block: Block) -> ArmaForm:
    """The ARIMA form of a block, with one scalar `operator` and `ar` for all its series."""
    function = generating_function(block)
    terms: dict[int, dict[tuple[int, int], list[sp.Expr]]] = {0: {}}
    for pieces in alike(function.pieces):
        cell, left, right = pieces[0].cell, pieces[0].left.factors, pieces[0].right.factors
        others = two_sided(function.factors - left, function.factors - right)
        for i, x in _numerator(function, pieces).items():
            for j, y in others.items():
                if i + j >= 0:
                    terms.setdefault(i + j, {}).setdefault(cell, []).append(_product([x, y]))
    moments = tuple(
        {cell: sp.Add(*parts, evaluate=False) for cell, parts in terms.get(lag, {}).items()}
        for lag in range(max(terms) + 1)
    )
    ar = coefficients_of(product_of(of_kind(function.factors, stable=True)))
    return ArmaForm(function.operator, ar, moments, function.dynamics.effects)


def _numerator(function: GeneratingFunction, pieces: Sequence[GeneratingTerm]) -> Lags:
    """By lag, with the leaves that all the monomials share, such as one variance, taken out."""
    weights = function.weights(pieces)
    shared = tuple(set.intersection(*map(set, weights))) if weights else ()
    terms: dict[int, list[sp.Expr]] = {}
    for monomial, lags in weights.items():
        rest = list(monomial)
        for leaf in shared:
            rest.remove(leaf)
        product = _product(function.algebra.factors(tuple(rest)))
        for lag, weight in lags.items():
            terms.setdefault(lag, []).append(_product([weight, product]))
    scale = function.algebra.factors(shared)
    return {lag: _product([*scale, sp.Add(*x, evaluate=False)]) for lag, x in terms.items()}


def _product(factors: Sequence[sp.Expr]) -> sp.Expr:
    kept = [x for x in factors if x is not sp.S.One]
    return kept[0] if len(kept) == 1 else sp.Mul(*kept, evaluate=False)

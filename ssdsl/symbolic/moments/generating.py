"""The autocovariance generating function Σ γ[k] Lᵏ of y, and the ARIMA form that it gives."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.memo import remembered
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.factoring import has_floats
from ssdsl.symbolic.moments.dynamics import (
    StochasticPart,
    common_denominator,
    dynamics_of,
    responses_of,
)
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    LagFactor,
    Lags,
    UnitRoots,
    as_array,
    coefficients_of,
    common_roots,
    convolved,
    degree_of,
    degree_of_factors,
    exact_quotient,
    lags_of,
    long_decimals,
    long_decimals_for,
    of_kind,
    polynomial_of,
    product_of,
    split,
    two_sided,
)
from ssdsl.symbolic.moments.polynomial import (
    Algebra,
    Monomial,
    Polynomial,
    TooLarge,
    dot,
    of_row,
    tidy,
)
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import symbols_in


@attrs.frozen(eq=False)
class LagFilter:
    """The transfer functions from one part's shocks to one series, over a common denominator."""

    numerators: dict[int, Polynomial]
    roots: UnitRoots
    factors: Counter[LagFactor]
    cancelled: UnitRoots  # roots that the denominator has lost, but the numerators still have


@attrs.frozen(eq=False)
class GeneratingTerm:
    """What one part adds to one entry: numerator(L) / (left(L) right(1/L)).

    `left` and `right` stand for the filters' denominators, with their cancelled roots.
    """

    cell: tuple[int, int]
    part: StochasticPart
    left: LagFilter
    right: LagFilter
    numerator: Polynomial


@attrs.frozen(eq=False)
class GeneratingFunction:
    """Σ γ[k] Lᵏ for y, as a sum of `pieces`.

    The function of the differenced series w is that sum times operator(L) operator(1/L).
    """

    dynamics: StochasticPart
    algebra: Algebra
    rounded: bool  # whether the model holds floats
    roots: UnitRoots
    factors: Counter[LagFactor]  # with the roots, the least common multiple of the denominators
    operator: Coefficients  # has the roots and the unstable factors
    pieces: tuple[GeneratingTerm, ...]

    @property
    def ma_order(self) -> int:
        """The order of the moving average that is left once every denominator is cleared."""
        orders = (
            piece.numerator.degree
            + degree_of(self.roots - piece.left.roots)
            - degree_of(piece.left.cancelled)
            + degree_of_factors(self.factors - piece.left.factors)
            for piece in self.pieces
        )
        return max(orders, default=0)

    def differenced(self, pieces: Sequence[GeneratingTerm], roots: UnitRoots) -> Polynomial:
        """The sum of the numerators once `roots` have been differenced away."""
        removed = (
            side.roots for piece in pieces for side in (piece.left, piece.right) if side.roots
        )
        with long_decimals_for(roots, *removed):
            gain, _ = _two_sided(roots, roots)
            return dot(_differenced(piece, gain) for piece in pieces)

    def weights(
        self, pieces: Sequence[GeneratingTerm], roots: UnitRoots | None = None
    ) -> dict[Monomial, Lags]:
        """The `differenced` numerator in sympy's numbers. By default all unit roots are removed."""
        weights = {}
        with long_decimals(0):
            total = self.differenced(pieces, self.roots if roots is None else roots)
            for monomial, row in total.rows.items():
                values = zip(row, tidy([*row.values()], self.rounded), strict=True)
                if lags := {lag: x for lag, x in values if x is not sp.S.Zero}:
                    weights[monomial] = lags
        return weights


def grouped_by_denominator(pieces: Iterable[GeneratingTerm]) -> Iterable[Sequence[GeneratingTerm]]:
    """The pieces in groups that have one cell, and the same denominators once differenced."""
    groups: dict[object, list[GeneratingTerm]] = {}
    for piece in pieces:
        sides = (frozenset(side.factors.items()) for side in (piece.left, piece.right))
        groups.setdefault((piece.cell, *sides), []).append(piece)
    return groups.values()


def generating_function(block: Block) -> GeneratingFunction:
    """A block's generating function, derived once. Raises `TooLarge` if that takes too long."""
    if isinstance(function := _function_or_refusal(block), str):
        raise TooLarge(function)
    return function


@remembered
def _function_or_refusal(block: Block) -> GeneratingFunction | str:
    """A refusal is remembered too, since it comes only after much of the work."""
    try:
        return _derived(block)
    except TooLarge as error:
        return error.args[0]


def _derived(block: Block) -> GeneratingFunction:
    dynamics, algebra = dynamics_of(block), Algebra()
    rounded = has_floats(dynamics.entries)
    roots: UnitRoots = Counter()
    factors: Counter[LagFactor] = Counter()
    pieces: list[GeneratingTerm] = []
    for part in dynamics.independent_parts():
        with long_decimals(len(part.owners)):
            series = sorted({i for i, _ in part.Z})
            filters = {i: _filter(algebra, part, i, rounded) for i in series}
            pieces += _pieces(algebra, part, filters)
        for transfer in filters.values():
            for root, count in transfer.roots.items():  # `|=` would go over all the roots each time
                roots[root] = max(roots[root], count)
            factors |= transfer.factors
    with long_decimals_for(roots):
        differences = lags_of(tidy(list(polynomial_of(roots)), rounded))
    if unstable := of_kind(factors, stable=False):
        differences = convolved(differences, product_of(unstable))
    operator = coefficients_of(differences)
    return GeneratingFunction(dynamics, algebra, rounded, roots, factors, operator, tuple(pieces))


def _filter(algebra: Algebra, part: StochasticPart, series: int, rounded: bool) -> LagFilter:
    loadings = {j: x for (i, j), x in part.Z.items() if i == series}
    shocked = {i for i, _ in part.cov}
    responses = responses_of(algebra, part.T, loadings)
    responses = {j: x for j, x in responses.items() if j in shocked or j in part.started}
    common = common_denominator(responses.values())
    numerators = {j: x.over(algebra, common) for j, x in responses.items()}
    roots: UnitRoots = Counter()
    factors: Counter[LagFactor] = Counter()
    for determinant in common.elements():
        unit_roots, other_factors = split(algebra, determinant, rounded)
        roots.update(unit_roots)
        factors.update(other_factors)
    rows = [row for x in numerators.values() for row in x.rows.values()]
    cancelled = common_roots(roots, rows)
    numerators, unstable = _lowest_terms(algebra, numerators, of_kind(factors, stable=False))
    # What a start adds through stable roots dies away, so only the shocks count for those.
    numerators = {j: x for j, x in numerators.items() if j in shocked}
    numerators, stable = _lowest_terms(algebra, numerators, of_kind(factors, stable=True))
    return LagFilter(numerators, roots - cancelled, unstable + stable, cancelled)


def _lowest_terms(
    algebra: Algebra, numerators: dict[int, Polynomial], factors: Counter[LagFactor]
) -> tuple[dict[int, Polynomial], Counter[LagFactor]]:
    kept: Counter[LagFactor] = Counter()
    for factor in factors.elements():
        quotients = {}
        for j in sorted(numerators, key=lambda j: len(numerators[j])):
            if (quotient := algebra.quotient(numerators[j], factor.polynomial)) is None:
                kept[factor] += 1
                break
            quotients[j] = quotient
        else:
            numerators = quotients
    return numerators, kept


def _pieces(
    algebra: Algebra, part: StochasticPart, filters: Mapping[int, LagFilter]
) -> Iterator[GeneratingTerm]:
    # Fractions are exact, which only the cancelling of monomials needs, and they grow long.
    is_numeric = not any(map(symbols_in, part.entries))

    def converted(polynomial: Polynomial) -> Polynomial:
        return polynomial.in_decimals() if is_numeric else polynomial

    columns: dict[int, list[tuple[int, Polynomial]]] = {}
    for (a, b), cov in part.cov.items():
        columns.setdefault(b, []).append((a, converted(algebra.polynomial(cov))))
    lags = {
        i: {a: converted(x) for a, x in transfer.numerators.items()}
        for i, transfer in filters.items()
    }
    weighted = {
        i: {
            b: algebra.dot([(numerators[a], cov) for a, cov in column if a in numerators])
            for b, column in columns.items()
        }
        for i, numerators in lags.items()
    }
    leads = {j: {b: x.reflected() for b, x in numerators.items()} for j, numerators in lags.items()}
    for i, j in itertools.product(filters, repeat=2):
        if numerator := algebra.dot([(weighted[i][b], x) for b, x in leads[j].items()]):
            yield GeneratingTerm((i, j), part, filters[i], filters[j], numerator)


def _differenced(piece: GeneratingTerm, gain: np.ndarray) -> tuple[Polynomial, Polynomial]:
    """The piece's numerator in lowest terms, and what its own roots leave of the gain."""
    left, right = piece.left, piece.right
    kept, kept_leads = _two_sided(left.roots, right.roots)
    cancelled, cancelled_leads = _two_sided(left.cancelled, right.cancelled)
    rows = piece.numerator.in_decimals().rows
    if len(cancelled) > 1:
        for monomial, row in rows.items():
            reduced = exact_quotient(as_array(row, min(row)), cancelled)
            rows[monomial] = dict(enumerate(reduced, min(row) + cancelled_leads))
    cofactor = dict(enumerate(exact_quotient(gain, kept), kept_leads - len(gain) // 2))
    return Polynomial(rows), of_row(cofactor)


def _two_sided(left: UnitRoots, right: UnitRoots) -> tuple[np.ndarray, int]:
    """left(L) right(1/L), and its number of leads."""
    leads = polynomial_of(right)[::-1]
    return np.convolve(polynomial_of(left), leads), len(leads) - 1


@attrs.frozen(eq=False)
class ArmaForm:
    """An ARIMA form: u = ar(L) operator(L) (y − effects) is a moving average.

    The roots of T decide what goes into `operator`, not the starts. So the differenced data carry
    the whole diffuse likelihood only if the operator's degree is the number of diffuse states that
    are not effects. The autocovariances are left as unevaluated sums and products, since sympy
    takes longer to put them in order than a fit takes.
    """

    operator: Coefficients
    ar: Coefficients
    ma_autocovariances: tuple[Sparse, ...]  # entry (i, j) at lag k is Cov(u[t, i], u[t−k, j])
    effects: tuple[int, ...]


@remembered
def arma_form(block: Block) -> ArmaForm:
    """The ARIMA form of a block, with one scalar `operator` and `ar` for all its series."""
    function = generating_function(block)
    terms: dict[int, dict[tuple[int, int], list[sp.Expr]]] = {0: {}}
    for pieces in grouped_by_denominator(function.pieces):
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
    """The pieces' numerator by lag, with common factors, such as one variance, taken out."""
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

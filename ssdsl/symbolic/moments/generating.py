"""The autocovariance generating function Σ γ[k] Lᵏ of y, as a sum over independent parts."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lags import unit_roots
from ssdsl.symbolic.lags.factors import (
    Coefficients,
    LagFactor,
    Lags,
    coefficients_of,
    convolved,
    lags_of,
    of_kind,
    product_of,
    split,
)
from ssdsl.symbolic.lags.numbers import has_floats, tidy, whole_or_decimal
from ssdsl.symbolic.lags.polynomial import Algebra, Monomial, Polynomial, Row, dot, of_row
from ssdsl.symbolic.lags.transfer import common_denominator, responses_of
from ssdsl.symbolic.lags.unit_roots import UnitRoots, polynomial_of, quotient
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.dynamics import Dynamics, dynamics_of
from ssdsl.symbolic.symbols import symbols_in


@attrs.frozen(eq=False)
class LagFilter:
    """The way from the shocks of one part to one series, over a common denominator."""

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
    part: Dynamics
    left: LagFilter
    right: LagFilter
    numerator: Polynomial


@attrs.frozen(eq=False)
class GeneratingFunction:
    """That of w is the sum of the pieces, times operator(L) operator(1/L)."""

    dynamics: Dynamics
    algebra: Algebra
    rounded: bool  # whether the model holds floats
    roots: UnitRoots
    factors: Counter[LagFactor]  # with the roots, the least common multiple of the denominators
    operator: Coefficients  # has the roots and the unstable factors
    pieces: tuple[GeneratingTerm, ...]

    @property
    def ma_order(self) -> int:
        """Of the moving average that is left once every denominator is cleared."""
        orders = (
            piece.numerator.degree
            + unit_roots.degree(self.roots - piece.left.roots)
            - unit_roots.degree(piece.left.cancelled)
            + sum(x.polynomial.degree for x in (self.factors - piece.left.factors).elements())
            for piece in self.pieces
        )
        return max(orders, default=0)

    def differenced(self, pieces: Sequence[GeneratingTerm], roots: UnitRoots) -> Polynomial:
        """The sum of the numerators once `roots` have been differenced away."""
        own = (side.roots for piece in pieces for side in (piece.left, piece.right) if side.roots)
        with unit_roots.precision_for(roots, *own):
            gain, _ = _two_sided(roots, roots)
            return dot(_differenced(piece, gain) for piece in pieces)

    def weights(
        self, pieces: Sequence[GeneratingTerm], roots: UnitRoots | None = None
    ) -> dict[Monomial, Lags]:
        """That sum in sympy's numbers; by default for all the roots."""
        weights = {}
        with unit_roots.precision(0):
            total = self.differenced(pieces, self.roots if roots is None else roots)
            for monomial, row in total.rows.items():
                values = zip(row, tidy([*row.values()], self.rounded), strict=True)
                if lags := {lag: x for lag, x in values if x is not sp.S.Zero}:
                    weights[monomial] = lags
        return weights


def alike(pieces: Iterable[GeneratingTerm]) -> Iterable[Sequence[GeneratingTerm]]:
    """The pieces in groups that have one cell, and the same denominators once differenced."""
    groups: dict[object, list[GeneratingTerm]] = {}
    for piece in pieces:
        sides = (frozenset(side.factors.items()) for side in (piece.left, piece.right))
        groups.setdefault((piece.cell, *sides), []).append(piece)
    return groups.values()


@per_block
def generating_function(block: Block) -> GeneratingFunction:
    dynamics, algebra = dynamics_of(block), Algebra()
    rounded = has_floats(dynamics.entries)
    roots: UnitRoots = Counter()
    factors: Counter[LagFactor] = Counter()
    pieces: list[GeneratingTerm] = []
    for part in dynamics.independent_parts():
        with unit_roots.precision(len(part.owners)):
            series = sorted({i for i, _ in part.Z})
            filters = {i: _filter(algebra, part, i, rounded) for i in series}
            pieces += _pieces(algebra, part, filters)
        for way in filters.values():
            for root, count in way.roots.items():  # `|=` would go over all the roots each time
                roots[root] = max(roots[root], count)
            factors |= way.factors
    with unit_roots.precision_for(roots):
        differences = lags_of(tidy(list(polynomial_of(roots)), rounded))
    if unstable := of_kind(factors, stable=False):
        differences = convolved(differences, product_of(unstable))
    operator = coefficients_of(differences)
    return GeneratingFunction(dynamics, algebra, rounded, roots, factors, operator, tuple(pieces))


def _filter(algebra: Algebra, part: Dynamics, series: int, rounded: bool) -> LagFilter:
    loadings = {j: x for (i, j), x in part.Z.items() if i == series}
    shocked = {i for i, _ in part.cov}
    responses = responses_of(algebra, part.T, loadings)
    responses = {j: x for j, x in responses.items() if j in shocked or j in part.started}
    common = common_denominator(responses.values())
    numerators = {j: x.over(algebra, common) for j, x in responses.items()}
    roots: UnitRoots = Counter()
    factors: Counter[LagFactor] = Counter()
    for determinant in common.elements():
        its_roots, its_factors = split(algebra, determinant, rounded)
        roots.update(its_roots)
        factors.update(its_factors)
    rows = [row for x in numerators.values() for row in x.rows.values()]
    cancelled = unit_roots.common_roots(roots, rows)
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
            if (found := algebra.quotient(numerators[j], factor.polynomial)) is None:
                kept[factor] += 1
                break
            quotients[j] = found
        else:
            numerators = quotients
    return numerators, kept


def _pieces(
    algebra: Algebra, part: Dynamics, filters: Mapping[int, LagFilter]
) -> Iterator[GeneratingTerm]:
    # Fractions are exact, which only the cancelling of monomials needs, and they grow long.
    is_numeric = not any(map(symbols_in, part.entries))

    def ready(polynomial: Polynomial) -> Polynomial:
        return polynomial.in_decimals() if is_numeric else polynomial

    columns: dict[int, list[tuple[int, Polynomial]]] = {}
    for (a, b), cov in part.cov.items():
        columns.setdefault(b, []).append((a, ready(algebra.polynomial(cov))))
    lags = {i: {a: ready(x) for a, x in way.numerators.items()} for i, way in filters.items()}
    weighted = {
        i: {
            b: algebra.dot([(own[a], cov) for a, cov in column if a in own])
            for b, column in columns.items()
        }
        for i, own in lags.items()
    }
    leads = {j: {b: x.reflected() for b, x in own.items()} for j, own in lags.items()}
    for i, j in itertools.product(filters, repeat=2):
        if numerator := algebra.dot([(weighted[i][b], x) for b, x in leads[j].items()]):
            yield GeneratingTerm((i, j), part, filters[i], filters[j], numerator)


def _differenced(piece: GeneratingTerm, gain: np.ndarray) -> tuple[Polynomial, Polynomial]:
    """The piece's numerator in lowest terms, and what its own roots leave of the gain."""
    left, right = piece.left, piece.right
    kept, kept_leads = _two_sided(left.roots, right.roots)
    cancelled, cancelled_leads = _two_sided(left.cancelled, right.cancelled)
    rows: dict[Monomial, Row] = {}
    for monomial, row in piece.numerator.rows.items():
        if len(cancelled) > 1:
            reduced = quotient(unit_roots.dense(row, min(row)), cancelled)
            row = dict(enumerate(reduced, min(row) + cancelled_leads))
        rows[monomial] = {lag: whole_or_decimal(x) for lag, x in row.items()}
    cofactor = dict(enumerate(quotient(gain, kept), kept_leads - len(gain) // 2))
    return Polynomial(rows), of_row(cofactor)


def _two_sided(left: UnitRoots, right: UnitRoots) -> tuple[np.ndarray, int]:
    """left(L) right(1/L), and its number of leads."""
    leads = polynomial_of(right)[::-1]
    return np.convolve(polynomial_of(left), leads), len(leads) - 1

"""The autocovariance generating function Σ γ[k] Lᵏ of w, as a sum over independent parts."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import attrs
import numpy as np
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments import unit_roots
from ssdsl.symbolic.moments.algebra import Algebra, Polynomial, by_monomial, has_floats, tidy
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.dynamics import Dynamics, dynamics_of
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    Factor,
    Lags,
    coefficients_of,
    convolved,
    lags_of,
    of_kind,
    product_of,
    split,
)
from ssdsl.symbolic.moments.transfer import common_denominator, responses_of
from ssdsl.symbolic.moments.unit_roots import UnitRoots, polynomial_of, quotient


@attrs.frozen(eq=False)
class Piece:
    """A term of one entry of the function: weights(L) / (left(L) right(1/L)).

    The unstable factors among `left` and `right` cancel against those of the operator.
    """

    cell: tuple[int, int]
    left: Counter[Factor]
    right: Counter[Factor]
    weights: dict[sp.Expr, Lags]  # numbers, by the product of parameters that they multiply


@attrs.frozen(eq=False)
class GeneratingFunction:
    """The function is the sum of the pieces, times unstable(L) unstable(1/L)."""

    dynamics: Dynamics
    roots: UnitRoots
    factors: Counter[Factor]  # the least common multiple of the pieces' denominators
    operator: Coefficients  # has the roots and the unstable factors
    pieces: tuple[Piece, ...]


@attrs.frozen(eq=False)
class _Filter:
    """The way from the shocks of one part to one series, over a common denominator."""

    numerators: dict[int, Polynomial]
    roots: UnitRoots
    factors: Counter[Factor]
    cancelled: UnitRoots  # roots that the denominator has lost, but the numerators still have


@attrs.frozen(eq=False)
class _Spectrum:
    """What one part adds to one entry, before differencing."""

    cell: tuple[int, int]
    left: _Filter
    right: _Filter
    numerator: list[tuple[sp.Expr, dict[int, Any]]]


@per_block
def generating_function(block: Block) -> GeneratingFunction:
    dynamics = dynamics_of(block)
    rounded = has_floats(dynamics.entries)
    roots: UnitRoots = Counter()
    factors: Counter[Factor] = Counter()
    spectra: list[_Spectrum] = []
    with unit_roots.precision(block.n_states):
        for part in dynamics.independent_parts():
            algebra = Algebra(part.entries)
            filters = {
                i: _filter(algebra, part, i, rounded) for i in sorted({i for i, _ in part.Z})
            }
            spectra += _spectra(algebra, part, filters)
            for way in filters.values():
                roots |= way.roots
                factors |= way.factors
        differences = polynomial_of(roots)
        pieces = tuple(_pieces(spectra, differences, rounded))
    whole = lags_of(tidy(list(differences), rounded))
    operator = coefficients_of(convolved(whole, product_of(of_kind(factors, stable=False))))
    return GeneratingFunction(dynamics, roots, factors, operator, pieces)


def _filter(algebra: Algebra, part: Dynamics, series: int, rounded: bool) -> _Filter:
    loadings = {j: x for (i, j), x in part.Z.items() if i == series}
    shocked = {i for i, _ in part.cov}
    responses = responses_of(algebra, part.T, loadings)
    responses = {j: x for j, x in responses.items() if j in shocked or j in part.started}
    common = common_denominator(responses.values())
    numerators = {j: algebra.simplified(x.over(common)) for j, x in responses.items()}
    roots: UnitRoots = Counter()
    factors: Counter[Factor] = Counter()
    for determinant in common.elements():
        its_roots, its_factors = split(algebra, determinant, rounded)
        roots.update(its_roots)
        factors.update(its_factors)
    rows = [row for x in numerators.values() for row in by_monomial(x).values()]
    cancelled = +Counter({f: unit_roots.multiplicity(f, rows, n) for f, n in roots.items()})
    numerators, unstable = _lowest_terms(numerators, of_kind(factors, stable=False))
    # What a start adds through stable roots dies away, so only the shocks count for those.
    numerators = {j: x for j, x in numerators.items() if j in shocked}
    numerators, stable = _lowest_terms(numerators, of_kind(factors, stable=True))
    return _Filter(numerators, roots - cancelled, unstable + stable, cancelled)


def _lowest_terms(
    numerators: dict[int, Polynomial], factors: Counter[Factor]
) -> tuple[dict[int, Polynomial], Counter[Factor]]:
    kept: Counter[Factor] = Counter()
    for factor in factors.elements():
        if any(x.rem(factor.polynomial) for x in numerators.values()):
            kept[factor] += 1
        else:
            numerators = {j: x.quo(factor.polynomial) for j, x in numerators.items()}
    return numerators, kept


def _spectra(
    algebra: Algebra, part: Dynamics, filters: Mapping[int, _Filter]
) -> Iterator[_Spectrum]:
    for (i, left), (j, right) in itertools.product(filters.items(), repeat=2):
        weighted = dict.fromkeys(right.numerators, algebra.ring.zero)
        for (a, b), cov in part.cov.items():
            if a in left.numerators and b in weighted:
                weighted[b] += left.numerators[a] * algebra.polynomial(cov)
        terms = (x * algebra.reflected(right.numerators[b]) for b, x in weighted.items())
        rows = by_monomial(algebra.simplified(sum(terms, algebra.ring.zero)))
        if rows:
            yield _Spectrum((i, j), left, right, [(algebra.monomial(p), rows[p]) for p in rows])


def _pieces(
    spectra: Iterable[_Spectrum], differences: np.ndarray, rounded: bool
) -> Iterator[Piece]:
    """The spectra after differencing, added up where they have the same denominators."""
    alike: dict[Any, list[_Spectrum]] = {}
    for spectrum in spectra:
        sides = (frozenset(side.factors.items()) for side in (spectrum.left, spectrum.right))
        alike.setdefault((spectrum.cell, *sides), []).append(spectrum)
    gain = np.convolve(differences, differences[::-1])
    for group in alike.values():
        if weights := _summed(group, gain, rounded):
            yield Piece(group[0].cell, group[0].left.factors, group[0].right.factors, weights)


def _summed(spectra: Sequence[_Spectrum], gain: np.ndarray, rounded: bool) -> dict[sp.Expr, Lags]:
    totals: dict[sp.Expr, dict[int, Decimal]] = {}
    for spectrum in spectra:
        for monomial, first, values in _differenced(spectrum, gain):
            total = totals.setdefault(monomial, {})
            for lag, value in enumerate(values, first):
                total[lag] = total.get(lag, 0) + value
    weights = {
        monomial: {k: x for k, x in zip(row, tidy([*row.values()], rounded), strict=True) if x}
        for monomial, row in totals.items()
    }
    return {monomial: lags for monomial, lags in weights.items() if lags}


def _differenced(
    spectrum: _Spectrum, gain: np.ndarray
) -> Iterator[tuple[sp.Expr, int, np.ndarray]]:
    """Each monomial of the numerator with its lowest lag and its coefficients from there up."""
    left, right = spectrum.left, spectrum.right
    kept, kept_leads = _two_sided(left.roots, right.roots)
    cancelled, cancelled_leads = _two_sided(left.cancelled, right.cancelled)
    cofactor = quotient(gain, kept)
    shift = kept_leads + cancelled_leads - len(gain) // 2
    for monomial, row in spectrum.numerator:
        reduced = quotient(unit_roots.decimals(row, min(row)), cancelled)
        yield monomial, min(row) + shift, np.convolve(reduced, cofactor)


def _two_sided(left: UnitRoots, right: UnitRoots) -> tuple[np.ndarray, int]:
    """left(L) right(1/L), and its number of leads."""
    leads = polynomial_of(right)[::-1]
    return np.convolve(polynomial_of(left), leads), len(leads) - 1

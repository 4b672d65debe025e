"""Spectra and filters' gains, with each unit root's gain as a factor of its own.

Multiplied out, those factors would lose their digits at the very frequencies that matter.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lags.factors import LagFactor, Lags, lags_of, of_kind, two_sided
from ssdsl.symbolic.lags.polynomial import require_short
from ssdsl.symbolic.lags.unit_roots import Frequency, UnitRoots
from ssdsl.symbolic.lags.writing import differences_in, omega, ratio, roots_of_difference
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.formulas import Cell, collected, linear_parameters, writable_function
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    GeneratingTerm,
    alike,
    generating_function,
)
from ssdsl.symbolic.symbols import Param

_LONGEST_SPELT_OUT = 4  # the longest sum 1 + L + … whose gain is written root by root
_LONGEST_MULTIPLIED_OUT = 3  # terms of an autoregression whose gain is a sum of cosines
_TREND = Counter([Frequency(0, 1)])


@per_block
def spectra_of(block: Block) -> dict[tuple[str, Cell], sp.Expr]:
    """2π times the spectral density of w, by term and entry."""
    function, linear = writable_function(block), linear_parameters(block)
    by_term: dict[tuple[str, Cell], list[GeneratingTerm]] = {}
    for piece in function.pieces:
        by_term.setdefault((piece.part.name, piece.cell), []).append(piece)
    return {
        key: sp.Add(*(x for group in alike(pieces) for x in _terms(function, group, linear)))
        for key, pieces in by_term.items()
    }


def frequency_response(block: Block, name: str) -> sp.Expr:
    """Wiener and Kolmogorov's filter: a component's share of the spectrum."""
    if block.n_series > 1:
        raise ModelError(
            f"A frequency response is for one series, but the model has {listing(block.series)}. "
            "See `result.weights` for several."
        )
    names = [term.name for term in block.terms]
    if name not in names:
        raise ModelError(f"The model has no component {name!r}. {hint(name, names)}")
    spectra = {term: x for (term, _), x in spectra_of(block).items()}
    for part in (piece.part for piece in generating_function(block).pieces):
        if name in part.owners.values() and name != part.name:
            raise ModelError(
                f"The shocks of {part.name} are correlated, so the filter for {name!r} shifts "
                "the phase and has no real gain. See `result.weights`."
            )
    if not spectra:
        raise ModelError("The model has no shocks, so there is no spectrum to share out.")
    return spectra.get(name, sp.S.Zero) / sp.Add(*spectra.values())


def _terms(
    function: GeneratingFunction, pieces: Sequence[GeneratingTerm], linear: Sequence[Param]
) -> Iterator[sp.Expr]:
    first = pieces[0]
    on_diagonal = first.cell[0] == first.cell[1]
    own = function.roots
    if on_diagonal:
        own = Counter()
        for piece in pieces:
            own |= piece.left.roots
    weights = function.weights(pieces, own)
    exact = all(x.is_Rational for row in weights.values() for x in row.values())
    if on_diagonal and len(pieces) > 1 and not exact:  # some harmonics of a season, one by one
        require_short(len(pieces) * len(function.roots))
        for piece in pieces:
            yield from _terms(function, [piece], linear)
        return
    left, right = first.left.factors, first.right.factors
    unstable = of_kind(function.factors, stable=False)
    above = _gain(unstable - left, unstable - right, on_diagonal)
    below = _gain(of_kind(left, stable=True), of_kind(right, stable=True), on_diagonal)
    differences = list(_gains_of_roots(function.roots - own))
    for key, row in collected(function.algebra, weights, linear).items():
        yield sp.Mul(key, _on_circle(row, on_diagonal), *differences, above, 1 / below)


def _gain(left: Counter[LagFactor], right: Counter[LagFactor], is_real: bool) -> sp.Expr:
    if not is_real:
        return _on_circle(two_sided(left, right), is_real)
    return sp.Mul(*map(_squared_modulus, left.elements()))


def _squared_modulus(factor: LagFactor) -> sp.Expr:
    lags = lags_of(factor.coefficients)
    if len(lags) <= _LONGEST_MULTIPLIED_OUT:
        return _on_circle(two_sided(Counter([factor]), Counter([factor])), is_real=True)
    parts = (sp.Add(*(x * wave(k * omega) for k, x in lags.items())) for wave in (sp.cos, sp.sin))
    return sp.Add(*(part**2 for part in parts))


def _on_circle(lags: Lags, is_real: bool) -> sp.Expr:
    """The polynomial at L = exp(−iω)."""
    if is_real:
        waves = {k: 2 * sp.cos(k * omega) if k else 1 for k in lags if k >= 0}
    else:
        waves = {k: sp.exp(-sp.I * k * omega) for k in lags}
    return sp.Add(*(ratio(lags[k]) * wave for k, wave in waves.items()))


def _gains_of_roots(roots: UnitRoots) -> Iterator[sp.Expr]:
    periods, roots = differences_in(roots)
    yield from (2 - 2 * sp.cos(period * omega) for period in periods)
    for period in sorted({f.period for f in roots if f.period > _LONGEST_SPELT_OUT}, reverse=True):
        while (
            period <= 2 * len(roots) + 1 and (full := roots_of_difference(period) - _TREND) <= roots
        ):
            roots = roots - full
            # This is sin(sω/2) / sin(ω/2), in a form that has a value at ω = 0.
            yield (period * sp.sinc(period * omega / 2) / sp.sinc(omega / 2)) ** 2
    for frequency in roots.elements():
        if frequency.period == 2:
            yield 2 + 2 * sp.cos(omega)
        else:
            yield (2 * sp.cos(omega) - 2 * sp.cos(2 * sp.pi * sp.Rational(*frequency))) ** 2

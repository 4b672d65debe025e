"""Each term's autocovariances and spectrum, as formulas.

The autocovariances are a weighted sum of those of a simple process. White noise, a first-order
autoregression and a cycle have theirs in elementary functions. A longer autoregression is written
out only at short lags: its polynomials grow with the lag, and lose their digits.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import attrs
import sympy as sp

from ssdsl.errors import ModelError, hint, listing
from ssdsl.limits import MAX_PRODUCTS
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.factoring import has_floats, is_algebraic, length_of, product, ratio
from ssdsl.symbolic.moments.autoregression import covariance, order_and_step, yule_walker
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    Frequency,
    LagFactor,
    Lags,
    UnitRoots,
    coefficients_of,
    convolved,
    differences_in,
    lags_of,
    of_kind,
    product_of,
    roots_of_difference,
    two_sided,
)
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    GeneratingTerm,
    generating_function,
    grouped_by_denominator,
)
from ssdsl.symbolic.moments.polynomial import Algebra, Monomial, TooLarge, require_short
from ssdsl.symbolic.processes import rotation_of
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Param, symbols_of

Cell = tuple[int, int]
Lag: TypeAlias = int | sp.Expr
Collected = dict[sp.Expr, sp.Expr]  # by linear parameter; 1 holds what is free of them

# An autoregression of more than the first order is written out within these sizes.
_HIGHEST_WRITTEN = 3
_FURTHEST_WRITTEN = 4  # lags

omega = sp.Symbol("omega", real=True)
"""The frequency, in radians per period."""

_LONGEST_SPELT_OUT = 4  # the longest sum 1 + L + … whose gain is written root by root
_LONGEST_MULTIPLIED_OUT = 3  # terms of an autoregression whose gain is a sum of cosines
_TREND = Counter([Frequency(0, 1)])


class Share(NamedTuple):
    """What a term adds to one entry: for each linear parameter, weights on a process's lags."""

    term: str
    cell: Cell
    weights: dict[sp.Expr, Lags]
    weighted: Callable[[Lags, Lag], sp.Expr]  # Σ weight[j] γ[lag − j] of the process

    def size(self, lag: Lag) -> int:
        """About how many terms the formula has at a lag."""
        rows = self.weights.values()
        if self.weighted is _white_noise and isinstance(lag, int):
            return sum(length_of(row[lag]) for row in rows if lag in row)
        return sum(length_of(x) for row in rows for x in row.values())

    def at(self, lag: Lag) -> Collected:
        return {key: self.weighted(row, lag) for key, row in self.weights.items()}


def _white_noise(weights: Lags, lag: Lag) -> sp.Expr:
    if isinstance(lag, int):
        return ratio(weights.get(lag, sp.S.Zero))
    deltas = {j: sp.KroneckerDelta(j, lag, evaluate=False) for j in weights if j >= 0}
    return sp.Add(*(ratio(weights[j]) * delta for j, delta in deltas.items()))


def _distance(lag: Lag, j: int) -> Lag:
    """|lag − j|, for a lag that is not negative."""
    return lag - j if j <= 0 else abs(lag - j)


@attrs.frozen
class _Cycle:
    """γ[k] = ρ^|k| (even cos λk + odd sin λk) / (1 − ρ²)."""

    modulus: sp.Expr
    angle: sp.Expr
    even: sp.Expr
    odd: sp.Expr

    def __call__(self, weights: Lags, lag: Lag) -> sp.Expr:
        terms = (
            x * self.modulus ** _distance(lag, j) * self._wave(self.angle * (lag - j))
            for j, x in weights.items()
        )
        return product([sp.factor_terms(sp.Add(*terms)), 1 / (1 - self.modulus**2)])

    def _wave(self, angle: sp.Expr) -> sp.Expr:
        even = self.even * sp.cos(angle)
        return even if self.odd == 0 else even + self.odd * sp.sin(angle)


@attrs.frozen
class _Autoregression:
    left: Coefficients
    right: Coefficients

    def __call__(self, weights: Lags, lag: Lag) -> sp.Expr:
        if isinstance(lag, int) and (written := self._written_out(weights, lag)) is not None:
            return written
        if max(len(self.left), len(self.right)) == 2:
            return self._first_order(weights, lag)
        grouped: dict[Lag, list[sp.Expr]] = {}
        for j, x in weights.items():
            distance = _distance(lag, j) if self.left == self.right else lag - j
            grouped.setdefault(distance, []).append(x)
        step = order_and_step(self.left, self.right)[1]
        nonzero = [k for k in grouped if not isinstance(k, int) or k % step == 0]
        terms = (ratio(sp.Add(*grouped[k])) * covariance(k, self.left, self.right) for k in nonzero)
        return sp.Add(*terms)

    def _written_out(self, weights: Lags, lag: int) -> sp.Expr | None:
        order, step = order_and_step(self.left, self.right)
        if max(len(self.left), len(self.right)) > step + 1:
            far = max(abs(lag - j) for j in weights) > _FURTHEST_WRITTEN * step
            if far or order > _HIGHEST_WRITTEN or has_floats(self.left + self.right):
                return None
        equations = yule_walker(self.left, self.right)
        assert equations is not None
        numerator = sp.Add(*(x * equations.numerator(lag - j) for j, x in weights.items()))
        if order > 1 and not (is_algebraic(numerator) and is_algebraic(equations.denominator)):
            return None
        return ratio(numerator, equations.denominator)

    def _first_order(self, weights: Lags, lag: Lag) -> sp.Expr:
        a, b = (-sum(side[1:], sp.S.Zero) for side in (self.left, self.right))

        def power(j: int) -> sp.Expr:
            if a == b or j <= 0:
                return a ** _distance(lag, j)
            return sp.Piecewise((a ** (lag - j), lag >= j), (b ** (j - lag), True))

        # What the weights have in common may cancel the denominator, as a diffusion's does.
        shared = set.intersection(*(set(sp.Mul.make_args(ratio(x))) for x in weights.values()))
        scale = sp.Mul(*(x for x in shared if not x.is_Number))
        total = sp.Add(*(ratio(x) / scale * power(j) for j, x in weights.items()))
        return product([ratio(scale, 1 - a * b), total])


def writable_function(block: Block) -> GeneratingFunction:
    """The generating function. Raises `TooLarge` if its formulas would be too long to write."""
    function = generating_function(block)
    require_short(sum(len(piece.numerator) for piece in function.pieces))
    require_few_parts(function)
    return function


def require_few_parts(function: GeneratingFunction) -> None:
    if len(function.pieces) * len(function.operator) > MAX_PRODUCTS:
        raise TooLarge(f"differencing its parts takes over {MAX_PRODUCTS:,} products")


@remembered
def shares_of(block: Block) -> tuple[Share, ...]:
    function, linear = writable_function(block), linear_parameters(block)
    cycles, others = [], []
    for piece in function.pieces:
        if (cycle := _cycle_share(function, piece, linear)) is not None:
            cycles.append(cycle)
        else:
            others.append(piece)
    return (*cycles, *(_share(function, group, linear) for group in _grouped_by_term(others)))


def _grouped_by_term(pieces: Sequence[GeneratingTerm]) -> list[Sequence[GeneratingTerm]]:
    """The pieces in groups that have one term, one cell and the same denominators."""
    by_term: dict[str, list[GeneratingTerm]] = {}
    for piece in pieces:
        by_term.setdefault(piece.part.name, []).append(piece)
    return [group for term in by_term.values() for group in grouped_by_denominator(term)]


def _share(
    function: GeneratingFunction, pieces: Sequence[GeneratingTerm], linear: Sequence[Param]
) -> Share:
    first = pieces[0]
    left, right = first.left.factors, first.right.factors
    unstable = of_kind(function.factors, stable=False)
    others = two_sided(unstable - left, unstable - right)
    rows = collected(function.algebra, function.weights(pieces), linear)
    weights = {key: convolved(row, others) for key, row in rows.items()}
    sides = [coefficients_of(product_of(of_kind(side, stable=True))) for side in (left, right)]
    process = _Autoregression(*sides) if max(map(len, sides)) > 1 else _white_noise
    return Share(first.part.name, first.cell, weights, process)


def _cycle_share(
    function: GeneratingFunction, piece: GeneratingTerm, linear: Sequence[Param]
) -> Share | None:
    """A share in sines and cosines, if both series read cycles with one rotation and variance."""
    part, (i, j) = piece.part, piece.cell
    if not (of_kind(piece.left.factors, stable=True) and len(piece.left.numerators) == 2):
        return None
    pair, other = part.seen_by(i), part.seen_by(j)
    if len(pair) != 2 or len(other) != 2 or (rotation := rotation_of(part.T, *pair)) is None:
        return None
    cov = [part.cov.get((a, b), sp.S.Zero) for a in pair for b in other]
    if rotation != rotation_of(part.T, *other) or cov != [cov[0], 0, 0, cov[0]]:
        return None
    (a, b), (c, d) = (
        [part.Z.get((series, state), sp.S.Zero) for state in states]
        for series, states in ((i, pair), (j, other))
    )
    operator = lags_of(function.operator)
    gain = convolved(operator, {-lag: x for lag, x in operator.items()})
    algebra = Algebra()
    variance = {m: {0: x} for m, x in algebra.numbers(algebra.polynomial(cov[0]), function.rounded)}
    weights = {key: convolved(x, gain) for key, x in collected(algebra, variance, linear).items()}
    return Share(part.name, piece.cell, weights, _Cycle(*rotation, a * c + b * d, a * d - b * c))


def collected(
    algebra: Algebra, weights: Mapping[Monomial, Lags], linear: Sequence[Param]
) -> dict[sp.Expr, Lags]:
    """The weights grouped by the linear parameter that multiplies them."""
    rows: dict[sp.Expr, dict[int, list[sp.Expr]]] = {}
    for monomial, lags in weights.items():
        factors = algebra.factors(monomial)
        key = next((x for x in factors if x in linear), sp.S.One)
        rest = sp.Mul(*(x for x in factors if x is not key))
        for lag, weight in lags.items():
            rows.setdefault(key, {}).setdefault(lag, []).append(weight * rest)
    return {key: {lag: sp.Add(*x) for lag, x in row.items()} for key, row in rows.items()}


def joined(parts: Sequence[Collected]) -> sp.Expr:
    return sp.Add(*(key * value for part in parts for key, value in part.items()))


@remembered
def linear_parameters(block: Block) -> tuple[Param, ...]:
    """The parameters in which the covariances are jointly linear, and that enter nothing else."""
    dynamics = dynamics_of(block)
    algebra, terms = Algebra(), dict[sp.Expr, list[list[sp.Expr]]]()
    for value in set(dynamics.cov.values()):
        for factors in map(algebra.factors, algebra.polynomial(value).rows):
            for leaf in set(factors):
                terms.setdefault(leaf, []).append(factors)
    elsewhere = [*dynamics.T.values(), *dynamics.Z.values()]
    elsewhere += [leaf for leaf in algebra.leaves if not leaf.is_Symbol]
    barred = symbols_of(elsewhere)
    space, chosen = space_of(block), set[Param]()
    # Where two parameters multiply each other, the variance is the one to take.
    for _, param in sorted(enumerate(space.params), key=lambda x: x[0] not in space.variances):
        scaled = terms.get(param, []) if param not in barred else []
        if scaled and all(term.count(param) == 1 and chosen.isdisjoint(term) for term in scaled):
            chosen.add(param)
    return tuple(param for param in space.params if param in chosen)


@remembered
def spectra_of(block: Block) -> dict[tuple[str, Cell], sp.Expr]:
    """2π times the spectral density of w, by term and entry."""
    function, linear = writable_function(block), linear_parameters(block)
    terms: dict[tuple[str, Cell], list[sp.Expr]] = {}
    for pieces in _grouped_by_term(function.pieces):
        key = pieces[0].part.name, pieces[0].cell
        terms.setdefault(key, []).extend(_spectral_terms(function, pieces, linear))
    return {key: sp.Add(*summands) for key, summands in terms.items()}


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


def _spectral_terms(
    function: GeneratingFunction, pieces: Sequence[GeneratingTerm], linear: Sequence[Param]
) -> Iterator[sp.Expr]:
    """The terms that some pieces add to the spectrum, with each unit root's gain as a factor.

    Multiplied out, those factors would lose their digits at the very frequencies that matter.
    """
    first = pieces[0]
    on_diagonal = first.cell[0] == first.cell[1]
    removed = function.roots
    if on_diagonal:
        removed = Counter()
        for piece in pieces:
            removed |= piece.left.roots
    weights = function.weights(pieces, removed)
    exact = all(x.is_Rational for row in weights.values() for x in row.values())
    if on_diagonal and len(pieces) > 1 and not exact:  # some harmonics of a season, one by one
        require_short(len(pieces) * len(function.roots))
        for piece in pieces:
            yield from _spectral_terms(function, [piece], linear)
        return
    left, right = first.left.factors, first.right.factors
    unstable = of_kind(function.factors, stable=False)
    above = _gain(unstable - left, unstable - right, on_diagonal)
    below = _gain(of_kind(left, stable=True), of_kind(right, stable=True), on_diagonal)
    differences = list(_gains_of_roots(function.roots - removed))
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
        while period <= 2 * len(roots) + 1:
            if not (seasonal := roots_of_difference(period) - _TREND) <= roots:
                break
            roots = roots - seasonal
            # This is sin(sω/2) / sin(ω/2), in a form that has a value at ω = 0.
            yield (period * sp.sinc(period * omega / 2) / sp.sinc(omega / 2)) ** 2
    for frequency in roots.elements():
        if frequency.period == 2:
            yield 2 + 2 * sp.cos(omega)
        else:
            yield (2 * sp.cos(omega) - 2 * sp.cos(2 * sp.pi * sp.Rational(*frequency))) ** 2

"""Each term's autocovariances as a weighted sum of those of a simple process.

White noise, a first-order autoregression and a cycle have theirs in elementary functions. A longer
autoregression is written out only while that is short: its polynomials grow with the lag, and
lose their digits.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import sympy as sp

from ssdsl.limits import MAX_PRODUCTS
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lags.factors import (
    Coefficients,
    Lags,
    coefficients_of,
    convolved,
    lags_of,
    of_kind,
    product_of,
    two_sided,
)
from ssdsl.symbolic.lags.numbers import has_floats
from ssdsl.symbolic.lags.polynomial import Algebra, Monomial, TooLarge, require_short
from ssdsl.symbolic.lags.writing import is_algebraic, length_of, product, ratio
from ssdsl.symbolic.moments.autoregression import covariance
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.explicit import explicit_covariances, order_and_step
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    GeneratingTerm,
    alike,
    generating_function,
)
from ssdsl.symbolic.processes import rotation_of
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Param, symbols_in

Cell = tuple[int, int]
Collected = dict[sp.Expr, sp.Expr]  # by linear parameter; 1 holds what is free of them

# An autoregression of more than the first order is written out within these sizes.
_HIGHEST_WRITTEN = 3
_FURTHEST_WRITTEN = 4  # lags


class Share(NamedTuple):
    """What a term adds to one entry: for each linear parameter, weights on a process's lags."""

    term: str
    cell: Cell
    weights: dict[sp.Expr, Lags]
    weighted: Callable[[Lags, Any], sp.Expr]  # Σ weight[j] γ[lag − j] of the process

    def size(self, lag: Any) -> int:
        """How many terms its formula has at a lag, about."""
        rows = self.weights.values()
        if self.weighted is _white_noise and isinstance(lag, int):
            return sum(length_of(row[lag]) for row in rows if lag in row)
        return sum(length_of(x) for row in rows for x in row.values())

    def at(self, lag: Any) -> Collected:
        return {key: self.weighted(row, lag) for key, row in self.weights.items()}


def _white_noise(weights: Lags, lag: Any) -> sp.Expr:
    if isinstance(lag, int):
        return ratio(weights.get(lag, sp.S.Zero))
    return sp.Add(
        *(
            ratio(x) * sp.KroneckerDelta(j, lag, evaluate=False)
            for j, x in weights.items()
            if j >= 0
        )
    )


def _distance(lag: Any, j: int) -> Any:
    """|lag − j|, for a lag that is not negative."""
    return lag - j if j <= 0 else abs(lag - j)


@attrs.frozen
class _Cycle:
    """γ[k] = ρ^|k| (even cos λk + odd sin λk) / (1 − ρ²)."""

    modulus: sp.Expr
    angle: sp.Expr
    even: sp.Expr
    odd: sp.Expr

    def __call__(self, weights: Lags, lag: Any) -> sp.Expr:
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

    def __call__(self, weights: Lags, lag: Any) -> sp.Expr:
        if isinstance(lag, int) and (written := self._written_out(weights, lag)) is not None:
            return written
        if max(len(self.left), len(self.right)) == 2:
            return self._first_order(weights, lag)
        grouped: dict[Any, list[sp.Expr]] = {}
        for j, x in weights.items():
            own_lag = _distance(lag, j) if self.left == self.right else lag - j
            grouped.setdefault(own_lag, []).append(x)
        step = order_and_step(self.left, self.right)[1]
        return sp.Add(
            *(
                ratio(sp.Add(*parts)) * covariance(k, self.left, self.right)
                for k, parts in grouped.items()
                if not isinstance(k, int) or k % step == 0
            )
        )

    def _written_out(self, weights: Lags, lag: int) -> sp.Expr | None:
        order, step = order_and_step(self.left, self.right)
        if max(len(self.left), len(self.right)) > step + 1:
            far = max(abs(lag - j) for j in weights) > _FURTHEST_WRITTEN * step
            if far or order > _HIGHEST_WRITTEN or has_floats(self.left + self.right):
                return None
        found = explicit_covariances(self.left, self.right)
        assert found is not None
        numerator = sp.Add(*(x * found.numerator(lag - j) for j, x in weights.items()))
        if order > 1 and not (is_algebraic(numerator) and is_algebraic(found.denominator)):
            return None
        return ratio(numerator, found.denominator)

    def _first_order(self, weights: Lags, lag: Any) -> sp.Expr:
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
    """The generating function, if its formulas are of a size to write."""
    function = generating_function(block)
    require_short(sum(len(piece.numerator) for piece in function.pieces))
    require_few_parts(function)
    return function


def require_few_parts(function: GeneratingFunction) -> None:
    if len(function.pieces) * len(function.operator) > MAX_PRODUCTS:
        raise TooLarge(f"differencing its parts takes over {MAX_PRODUCTS:,} products")


@per_block
def shares_of(block: Block) -> tuple[Share, ...]:
    function, linear = writable_function(block), linear_parameters(block)
    by_term: dict[str, list[GeneratingTerm]] = {}
    shares = []
    for piece in function.pieces:
        if (cycle := _cycle_share(function, piece, linear)) is not None:
            shares.append(cycle)
        else:
            by_term.setdefault(piece.part.name, []).append(piece)
    groups = [group for pieces in by_term.values() for group in alike(pieces)]
    return (*shares, *(_share(function, group, linear) for group in groups))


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
    """If both series read a pair of states that turn alike, under shocks with no direction."""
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
    """The weights by the linear parameter in their monomial, times the rest of it."""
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


@per_block
def linear_parameters(block: Block) -> tuple[Param, ...]:
    """The parameters that only scale terms of the covariances, no two of them the same term."""
    dynamics = dynamics_of(block)
    algebra, terms = Algebra(), dict[sp.Expr, list[list[sp.Expr]]]()
    for value in set(dynamics.cov.values()):
        for factors in map(algebra.factors, algebra.polynomial(value).rows):
            for leaf in set(factors):
                terms.setdefault(leaf, []).append(factors)
    elsewhere = [*dynamics.T.values(), *dynamics.Z.values()]
    elsewhere += [leaf for leaf in algebra.leaves if not leaf.is_Symbol]
    barred = set().union(*map(symbols_in, elsewhere))
    space, chosen = space_of(block), set[Param]()
    # Where two parameters multiply each other, the variance is the one to take.
    for _, param in sorted(enumerate(space.params), key=lambda x: x[0] not in space.variances):
        own = terms.get(param, []) if param not in barred else []
        if own and all(term.count(param) == 1 and chosen.isdisjoint(term) for term in own):
            chosen.add(param)
    return tuple(param for param in space.params if param in chosen)

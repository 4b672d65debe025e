"""Lag polynomials whose coefficients are polynomials in a model's parameters.

sympy's trees, and the setting up of its rings, take longer than all the arithmetic that a
usual model needs.
"""

from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.limits import MAX_FORMULA_TERMS, MAX_PRODUCTS
from ssdsl.symbolic.lags.numbers import Number, rational, tidy, whole_or_decimal

Monomial = tuple[int, ...]  # the numbers of its leaves, in order and with repeats
Row = dict[int, Number]  # the coefficients that are not zero, by lag; a lead is a negative lag


_HIGHEST_POWER = 16  # that is multiplied out; a higher one is a leaf


class TooLarge(ModelError):
    """A closed form would take too long to derive, and be of no use to read."""

    def __str__(self) -> str:
        return (
            f"The moments are too large for a closed form: {self.args[0]}. For the numbers use "
            "model.autocovariances().at(params, lags), and for estimates `ALS(stacked=True)`."
        )


def require_short(terms: int) -> None:
    if terms > MAX_FORMULA_TERMS:
        raise TooLarge(f"it would have over {MAX_FORMULA_TERMS:,} terms")


class Polynomial:
    """For each monomial in the leaves of an `Algebra`, its row of numbers. Immutable."""

    __slots__ = ("rows",)

    def __init__(self, rows: dict[Monomial, Row]) -> None:
        self.rows = rows

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __len__(self) -> int:
        return sum(map(len, self.rows.values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.rows == other.rows

    def __hash__(self) -> int:
        return hash(frozenset(self.rows))

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return dot([(self, ONE), (other, ONE)])

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return dot([(self, ONE), (other, _MINUS_ONE)])

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        return dot([(self, other)])

    @property
    def degree(self) -> int:
        """The highest lag."""
        return max(map(max, self.rows.values()), default=0)

    @property
    def leaves(self) -> set[int]:
        return {leaf for monomial in self.rows for leaf in monomial}

    def lagged(self, by: int) -> "Polynomial":
        return Polynomial({m: {k + by: x for k, x in row.items()} for m, row in self.rows.items()})

    def reflected(self) -> "Polynomial":
        """The polynomial with leads for its lags."""
        return Polynomial({m: {-k: x for k, x in row.items()} for m, row in self.rows.items()})

    def times(self, number: Number) -> "Polynomial":
        return self * of_row({0: number})

    def divided_by(self, whole: int) -> "Polynomial":
        def share(x: Number) -> Number:
            return x // whole if x % whole == 0 else Fraction(x, whole)

        return Polynomial({m: {k: share(x) for k, x in r.items()} for m, r in self.rows.items()})

    def in_decimals(self) -> "Polynomial":
        rows = self.rows.items()
        return Polynomial({m: {k: whole_or_decimal(x) for k, x in r.items()} for m, r in rows})

    def by_lag(self) -> dict[int, "Polynomial"]:
        """The coefficients that are not zero."""
        found: dict[int, dict[Monomial, Row]] = {}
        for monomial, row in self.rows.items():
            for lag, x in row.items():
                found.setdefault(lag, {})[monomial] = {0: x}
        return {lag: Polynomial(rows) for lag, rows in found.items()}


ZERO, ONE, _MINUS_ONE = Polynomial({}), Polynomial({(): {0: 1}}), Polynomial({(): {0: -1}})


def of_row(row: Mapping[int, Number], monomial: Monomial = ()) -> Polynomial:
    kept = {lag: x for lag, x in row.items() if x}
    return Polynomial({monomial: kept} if kept else {})


def dot(pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
    """The sum of the products of the pairs."""
    rows: dict[Monomial, Row] = {}
    for left, right in pairs:
        for a, first in left.rows.items():
            for b, second in right.rows.items():
                row = rows.setdefault(tuple(sorted(a + b)) if a and b else a or b, {})
                for i, x in first.items():
                    for j, y in second.items():
                        row[i + j] = row.get(i + j, 0) + x * y
    for monomial in [m for m, row in rows.items() if not all(row.values())]:
        if kept := {lag: x for lag, x in rows.pop(monomial).items() if x}:
            rows[monomial] = kept
    return Polynomial(rows)


class Algebra:
    """Turns expressions into polynomials and back.

    The leaves are the symbols, and the functions of symbols, that the expressions are
    polynomials in.
    """

    def __init__(self) -> None:
        self.leaves: list[sp.Expr] = []
        self._known: dict[sp.Expr, Polynomial] = {sp.S.One: ONE}
        self._cosines: dict[int, int] = {}  # the leaf that goes with each sine
        self._products = 0

    def polynomial(self, value: sp.Expr) -> Polynomial:
        if (found := self._known.get(value)) is None:
            found = self._known[value] = self._converted(value)
        return found

    def _converted(self, value: sp.Expr) -> Polynomial:
        if value.is_number:
            return of_row({0: rational(value)})
        if value.is_Add:
            return dot((self.polynomial(part), ONE) for part in value.args)
        if value.is_Mul:
            return self.product(map(self.polynomial, value.args))
        if value.is_Pow and value.exp.is_Integer and 0 < value.exp <= _HIGHEST_POWER:
            return self.product([self.polynomial(value.base)] * int(value.exp))
        leaf = len(self.leaves)
        self.leaves.append(value)
        if isinstance(value, sp.sin) and isinstance(cosine := sp.cos(value.args[0]), sp.cos):
            (self._cosines[leaf],) = self.polynomial(cosine).leaves
        return of_row({0: 1}, (leaf,))

    def dot(self, pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
        """The sum of the products of the pairs, with sin² + cos² = 1 applied."""
        pairs = list(pairs)
        if self.leaves:
            self._products += sum([len(left.rows) * len(right.rows) for left, right in pairs])
            if self._products > MAX_PRODUCTS:
                raise TooLarge(f"deriving it takes over {MAX_PRODUCTS:,} products of monomials")
        total = dot(pairs)
        for sine, cosine in self._cosines.items():
            while any(monomial.count(sine) > 1 for monomial in total.rows):
                total = dot(_without_a_square(total, sine, cosine))
        return total

    def product(self, factors: Iterable[Polynomial]) -> Polynomial:
        total = ONE
        for factor in factors:
            total = factor if total is ONE else self.dot([(total, factor)])
        return total

    def quotient(self, dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
        """The quotient by a lag polynomial that begins with 1, if it leaves no remainder."""
        if dividend and (dividend.degree < divisor.degree or divisor.leaves - dividend.leaves):
            return None
        given, weights = dividend.by_lag(), (ONE - divisor).by_lag()
        found: dict[int, Polynomial] = {}
        for lag in range(dividend.degree + 1):
            earlier = [(x, found[lag - k]) for k, x in weights.items() if lag - k in found]
            if value := self.dot([(given.get(lag, ZERO), ONE), *earlier]):
                if lag > dividend.degree - divisor.degree:
                    return None
                found[lag] = value
        return dot((x.lagged(lag), ONE) for lag, x in found.items())

    def factors(self, monomial: Monomial) -> list[sp.Expr]:
        return [self.leaves[leaf] for leaf in monomial]

    def numbers(self, polynomial: Polynomial, rounded: bool) -> Iterator[tuple[Monomial, sp.Expr]]:
        """The coefficient of each monomial in a polynomial without lags."""
        return ((m, tidy([row[0]], rounded)[0]) for m, row in polynomial.rows.items())

    def expression(self, polynomial: Polynomial, rounded: bool) -> sp.Expr:
        """A polynomial without lags as an expression."""
        terms = self.numbers(polynomial, rounded)
        return sp.Add(*(sp.Mul(x, *self.factors(monomial)) for monomial, x in terms))


def _without_a_square(
    polynomial: Polynomial, sine: int, cosine: int
) -> Iterator[tuple[Polynomial, Polynomial]]:
    identity = Polynomial({(): {0: 1}, (cosine, cosine): {0: -1}})
    for monomial, row in polynomial.rows.items():
        if monomial.count(sine) > 1:
            at = monomial.index(sine)
            yield Polynomial({monomial[:at] + monomial[at + 2 :]: row}), identity
        else:
            yield Polynomial({monomial: row}), ONE

"""Lag polynomials whose coefficients are polynomials in a model's parameters.

sympy's trees, and the setting up of its rings, take longer than all the arithmetic that a usual
model needs. Irrational numbers are carried to many digits, and exact results are recognised
afterwards: sympy cannot tell in good time that a sum over harmonics is a whole number.
"""

import functools
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.limits import MAX_FORMULA_TERMS, MAX_PRODUCTS
from ssdsl.symbolic.symbols import symbols_in

Number = int | Fraction | Decimal

DIGITS = 45
MPMATH_LOCK = threading.RLock()
"""sympy evaluates most functions by changing mpmath's precision, which all threads share."""

_ERROR_OF_FLOATS = Fraction("1e-14")
_ERROR_OF_DIGITS = Fraction("1e-32")
_LARGEST_DENOMINATOR = 10**9

Monomial = tuple[int, ...]  # the numbers of its leaves, in order and with repeats
# The `Number`s that are not zero, by lag; a lead is a negative lag. Whole numbers mix with either
# fractions or decimals, which no static type can say.
Row = dict[int, Any]


_HIGHEST_POWER = 16  # a higher power is kept as a leaf, not multiplied out


@functools.lru_cache(maxsize=1024, typed=True)
def rational(number: sp.Expr) -> int | Fraction:
    """A sympy number as a rational. A float counts as the decimal that it prints as."""
    if number.is_Rational:
        return number.p if number.q == 1 else Fraction(number.p, number.q)
    with MPMATH_LOCK:
        digits = repr(float(number)) if number.is_Float else str(sp.re(number.evalf(DIGITS)))
    return Fraction(Decimal(digits))


def whole_or_decimal(value: Number) -> int | Decimal:
    """The number in a type that mixes with decimals. Whole numbers stay exact and quick."""
    if isinstance(value, (int, Decimal)):
        return value
    above, below = value.as_integer_ratio()
    return above if below == 1 else Decimal(above) / below


def decimal_of(number: sp.Expr) -> Decimal:
    """A sympy number to many digits. A float counts as the binary number that it is."""
    with MPMATH_LOCK:
        value = sp.Float(number, DIGITS) if number.is_Float else number.evalf(DIGITS)
    if not (value.is_Number and value.is_finite):
        raise ModelError("The model's matrices are not finite and real at these parameter values.")
    return Decimal(str(value))


def tidy(values: Sequence[Number], rounded: bool) -> list[sp.Expr]:
    """The values as sympy numbers: whole or rational where they are that up to rounding.

    If `rounded`, the values come from floats, and only whole numbers are recognised.
    """
    if all(type(x) is int for x in values):
        return [sp.Integer(x) for x in values]
    exact = [Fraction(x) for x in values]
    error = max(map(abs, exact)) * (_ERROR_OF_FLOATS if rounded else _ERROR_OF_DIGITS)
    return [_recognised(x, error, rounded) for x in exact]


def _recognised(value: Fraction, error: Fraction, rounded: bool) -> sp.Expr:
    if abs(value) <= error:
        return sp.S.Zero
    if abs(value - round(value)) <= error < 1e-3:
        return sp.Integer(round(value))
    if not rounded:
        near = value.limit_denominator(_LARGEST_DENOMINATOR)
        if abs(value - near) <= error:
            return sp.Rational(near.numerator, near.denominator)
    return sp.Float(float(value))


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
    """An immutable lag polynomial: for each monomial in an `Algebra`'s leaves, numbers by lag."""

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
        def share(x: int | Fraction) -> int | Fraction:
            return x // whole if x % whole == 0 else Fraction(x, whole)

        return Polynomial({m: {k: share(x) for k, x in r.items()} for m, r in self.rows.items()})

    def in_decimals(self) -> "Polynomial":
        rows = self.rows.items()
        return Polynomial({m: {k: whole_or_decimal(x) for k, x in r.items()} for m, r in rows})

    def by_lag(self) -> dict[int, "Polynomial"]:
        """The non-zero coefficients by lag, each a polynomial in the leaves alone."""
        by_lag: dict[int, dict[Monomial, Row]] = {}
        for monomial, row in self.rows.items():
            for lag, x in row.items():
                by_lag.setdefault(lag, {})[monomial] = {0: x}
        return {lag: Polynomial(rows) for lag, rows in by_lag.items()}


ZERO, ONE, _MINUS_ONE = Polynomial({}), Polynomial({(): {0: 1}}), Polynomial({(): {0: -1}})
LAG = ONE.lagged(1)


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

    def copy(self) -> "Algebra":
        """An algebra with the same leaves, for work that must not change a shared one."""
        other = Algebra()
        other.leaves += self.leaves
        other._known |= self._known
        other._cosines |= self._cosines
        return other

    def polynomial(self, value: sp.Expr) -> Polynomial:
        if (converted := self._known.get(value)) is None:
            converted = self._known[value] = self._converted(value)
        return converted

    def _converted(self, value: sp.Expr) -> Polynomial:
        if not symbols_in(value):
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
        """The quotient by a lag polynomial that begins with 1, or None if there is a remainder."""
        if dividend and (dividend.degree < divisor.degree or divisor.leaves - dividend.leaves):
            return None
        given, weights = dividend.by_lag(), (ONE - divisor).by_lag()
        result: dict[int, Polynomial] = {}
        for lag in range(dividend.degree + 1):
            earlier = [(x, result[lag - k]) for k, x in weights.items() if lag - k in result]
            if value := self.dot([(given.get(lag, ZERO), ONE), *earlier]):
                if lag > dividend.degree - divisor.degree:
                    return None
                result[lag] = value
        return dot((x.lagged(lag), ONE) for lag, x in result.items())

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

"""The generating function at given parameter values, in long decimals."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.memo import remembered
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments.autoregression import autoregression
from ssdsl.symbolic.moments.factors import (
    LagFactor,
    as_array,
    degree_of,
    degree_of_factors,
    long_decimals_for,
    of_kind,
    polynomial_of,
)
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    GeneratingTerm,
    generating_function,
    grouped_by_denominator,
)
from ssdsl.symbolic.moments.polynomial import (
    DIGITS,
    MPMATH_LOCK,
    Polynomial,
    Row,
    TooLarge,
    decimal_of,
    of_row,
    whole_or_decimal,
)
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.stability import near_zero
from ssdsl.symbolic.symbols import Param, params_in

Values = Mapping[Param, float]

_DECIMALS = 5  # of a typical value; more would make long fractions


@remembered
def typical_function(block: Block) -> GeneratingFunction:
    """A block's generating function, or if that is too large, the function at generic values.

    Both have the same unit roots and degrees.
    """
    try:
        return generating_function(block)
    except TooLarge:
        space = space_of(block)
        free = Counter(i for (i, _), x in block.T.items() if params_in(x))
        # No row of T then sums to 1, so that an autoregression is stable.
        point = near_zero(space.lower, space.upper, 0.5 / max(free.values(), default=1))
        values = point.round(_DECIMALS).tolist()
        return _substituted(block, dict(zip(space.params, values, strict=True)))


def _substituted(block: Block, values: Values) -> GeneratingFunction:
    exact = {param: sp.Rational(repr(float(value))) for param, value in values.items()}
    return generating_function(block.substituted(exact))


class Evaluated:
    """A block's operator, autocovariances and spectra at given parameter values."""

    def __init__(self, block: Block, values: Values) -> None:
        self._n_series = block.n_series
        self.function = self._typical = typical_function(block)
        if values and not self._typical.algebra.leaves:
            numeric = _substituted(block, values)
            self.function = attrs.evolve(numeric, roots=self._typical.roots | numeric.roots)
        floats = {param: sp.Float(value, DIGITS) for param, value in values.items()}
        with MPMATH_LOCK:
            self._leaves = [decimal_of(x.xreplace(floats)) for x in self.function.algebra.leaves]

    def operator(self) -> np.ndarray:
        return self._differences_times(of_kind(self.function.factors, stable=False))

    def ar(self) -> np.ndarray:
        """The operator times the stable factors."""
        return self._differences_times(self.function.factors)

    def _differences_times(self, factors: Counter[LagFactor]) -> np.ndarray:
        with long_decimals_for(self.function.roots):
            differences = polynomial_of(self.function.roots)
            return np.convolve(differences, self._product(factors)).astype(float)

    def spectra(self, omega: np.ndarray) -> np.ndarray:
        """Each series' own spectral density, as (frequencies, series), to 1e-16 of its variance."""
        total = np.zeros((len(omega), self._n_series))
        with long_decimals_for(self.function.roots):
            own = (piece for piece in self.function.pieces if piece.cell[0] == piece.cell[1])
            for pieces in grouped_by_denominator(own):
                weights = self._weights(pieces)
                cosines = np.cos(np.outer(omega, list(weights)))
                above = cosines @ np.array([*weights.values()], float)
                ar = self._product(of_kind(pieces[0].left.factors, stable=True)).astype(float)
                total[:, pieces[0].cell[0]] += above / abs(np.polyval(ar, np.exp(1j * omega))) ** 2
        return total / (2 * np.pi)

    def autocovariances(self, lags: int, term: str | None = None) -> np.ndarray:
        """γ[0] … γ[lags], each (series, series), of one term or of all."""
        function = self.function
        if _needs_more_differences(function, self._typical):
            raise _not_stationary([])
        total = np.zeros((lags + 1, self._n_series, self._n_series))
        with long_decimals_for(function.roots):
            included = (piece for piece in function.pieces if term in (None, piece.part.name))
            for pieces in grouped_by_denominator(included):
                total[(slice(None), *pieces[0].cell)] += self._share(pieces, lags)
        return total

    def ma_autocovariances(self) -> np.ndarray:
        """The autocovariances of ar(L) y for one series, in decimals, up to the last non-zero
        one."""
        with long_decimals_for(self.function.roots):
            rows = [
                self._weights(x, self.function.factors)
                for x in grouped_by_denominator(self.function.pieces)
            ]
            lags = range(self.function.ma_order + 1)
            moments = [sum((row.get(lag, 0) for row in rows), Decimal(0)) for lag in lags]
        return np.array(moments[: 1 + max((lag for lag in lags if moments[lag]), default=0)])

    def _weights(
        self, pieces: Sequence[GeneratingTerm], cleared: Counter[LagFactor] | None = None
    ) -> Row:
        """The differenced numerator by lag, times the `cleared` factors (default: the unstable)."""
        function, sides = self.function, (pieces[0].left.factors, pieces[0].right.factors)
        cleared = of_kind(function.factors, stable=False) if cleared is None else cleared
        left, right = (of_row(dict(enumerate(self._product(cleared - x)))) for x in sides)
        numerator = of_row(self._row(function.differenced(pieces, function.roots)))
        return (numerator * left * right.reflected()).rows.get((), {})

    def _share(self, pieces: Sequence[GeneratingTerm], lags: int) -> np.ndarray:
        weights = self._weights(pieces)
        stable = [of_kind(x.factors, stable=True) for x in (pieces[0].left, pieces[0].right)]
        if not weights or not any(stable):
            return np.array([weights.get(lag, 0) for lag in range(lags + 1)], float)
        process = autoregression(*(tuple(self._product(side)) for side in stable))
        if not process.is_stable:
            raise _not_stationary(list(stable[0] + stable[1]))
        last = max(weights)
        gamma = np.array([process[k] for k in range(-last, lags + 1 - min(weights))])
        return np.array(sum(x * gamma[last - j :][: lags + 1] for j, x in weights.items()), float)

    def _row(self, polynomial: Polynomial) -> dict[int, Decimal]:
        total: dict[int, Decimal] = {}
        for monomial, row in polynomial.rows.items():
            value = math.prod((self._leaves[leaf] for leaf in monomial), start=Decimal(1))
            for lag, x in row.items():
                total[lag] = total.get(lag, 0) + value * whole_or_decimal(x)
        return total

    def _product(self, factors: Counter[LagFactor]) -> np.ndarray:
        product = np.array([Decimal(1)])
        for factor in factors.elements():
            product = np.convolve(product, as_array(self._row(factor.polynomial)))
        return product


def _needs_more_differences(function: GeneratingFunction, typical: GeneratingFunction) -> bool:
    new = of_kind(function.factors - typical.factors, stable=False)
    explodes = any(abs(factor.coefficients[-1]) > 1 for factor in new)
    return explodes or _operator_degree(function) > _operator_degree(typical)


def _operator_degree(function: GeneratingFunction) -> int:
    return degree_of(function.roots) + degree_of_factors(of_kind(function.factors, stable=False))


def _not_stationary(factors: list[LagFactor]) -> ModelError:
    params = dict.fromkeys(
        p for factor in factors for x in factor.coefficients for p in params_in(x)
    )
    return ModelError(
        f"The differenced series is not stationary at these values{' of ' if params else ''}"
        f"{listing(params)}: an autoregression or a cycle has a root on or inside the unit circle."
    )

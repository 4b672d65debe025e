"""The generating function at given parameter values, in long decimals."""

from collections import Counter
from collections.abc import Callable, Mapping
from decimal import Decimal

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments import unit_roots
from ssdsl.symbolic.moments.autoregression import Autoregression
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.factors import Factor, of_kind
from ssdsl.symbolic.moments.generating import GeneratingFunction, alike, generating_function
from ssdsl.symbolic.moments.numbers import DIGITS, decimal_of, whole_or_decimal
from ssdsl.symbolic.moments.polynomial import Polynomial, TooLarge
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.stability import near_zero
from ssdsl.symbolic.symbols import Param, params_in

Values = Mapping[Param, float]

_DIGITS_OF_A_TYPICAL_VALUE = 3


@per_block
def typical_function(block: Block) -> GeneratingFunction:
    """The block's own function. If that is too large, the one at values with nothing special
    about them, which has the same unit roots and degrees."""
    try:
        return generating_function(block)
    except TooLarge:
        space = space_of(block)
        point = near_zero(space.lower, space.upper, block.n_states)
        point = np.where((space.lower == 0) & (space.upper == np.inf), 1 + point, point)
        values = [float(f"{x:.{_DIGITS_OF_A_TYPICAL_VALUE}g}") for x in point]
        return _substituted(block, dict(zip(space.params, values, strict=True)))


def _substituted(block: Block, values: Values) -> GeneratingFunction:
    exact = {param: sp.Rational(repr(value)) for param, value in values.items()}
    return generating_function(block.substituted(exact))


class Evaluated:
    """A block's function, with its leaves as numbers."""

    def __init__(self, block: Block, values: Values) -> None:
        self._n_series = block.n_series
        self.function = typical = typical_function(block)
        if not typical.algebra.leaves and values:
            self.function = attrs.evolve(
                own := _substituted(block, values), roots=typical.roots | own.roots
            )
        self._is_as_typical = self.function.roots == typical.roots and _unstable_degree(
            self.function
        ) == _unstable_degree(typical)
        floats = {param: sp.Float(value, DIGITS) for param, value in values.items()}
        leaves = [leaf.xreplace(floats) for leaf in self.function.algebra.leaves]
        self._leaves = [decimal_of(leaf) for leaf in leaves]

    def ar(self) -> np.ndarray:
        """The operator times the stable factors."""
        function = self.function
        with unit_roots.precision_for(function.roots):
            differences = unit_roots.polynomial_of(function.roots)
            return np.convolve(differences, self._product(function.factors)).astype(float)

    def autocovariances(self, lags: int, is_wanted: Callable[[str], bool]) -> np.ndarray:
        """γ[0] … γ[lags], each (series, series), of the terms that are wanted."""
        function = self.function
        if not self._is_as_typical:
            raise _not_stationary([])
        total = np.zeros((lags + 1, self._n_series, self._n_series))
        unstable = of_kind(function.factors, stable=False)
        processes: dict[object, Autoregression] = {}
        with unit_roots.precision_for(function.roots):
            for pieces in alike(p for p in function.pieces if is_wanted(p.part.name)):
                left, right = pieces[0].left.factors, pieces[0].right.factors
                weights = self._row(function.differenced(pieces, function.roots))
                leads = self._product(unstable - right)[::-1]
                others = np.convolve(self._product(unstable - left), leads)
                first = min(weights, default=0)
                dense = np.convolve(unit_roots.dense(weights or {0: 0}, first), others)
                first += 1 - len(leads)
                stable = [of_kind(side, stable=True) for side in (left, right)]
                if (key := tuple(frozenset(side.items()) for side in stable)) not in processes:
                    processes[key] = Autoregression(*map(self._product, stable))
                if not processes[key].is_stable:
                    raise _not_stationary(list(stable[0] + stable[1]))
                # A moving average ends, however many lags are asked for.
                last = lags if any(stable) else min(lags, max(first + len(dense), 0))
                own = [processes[key][k] for k in range(1 - first - len(dense), last + 1 - first)]
                total[(slice(last + 1), *pieces[0].cell)] += _filtered(np.array(own), dense)
        return total

    def _row(self, polynomial: Polynomial) -> dict[int, Decimal]:
        total: dict[int, Decimal] = {}
        for monomial, row in polynomial.rows.items():
            value = Decimal(1)
            for leaf in monomial:
                value *= self._leaves[leaf]
            for lag, x in row.items():
                total[lag] = total.get(lag, 0) + value * whole_or_decimal(x)
        return total

    def _product(self, factors: Counter[Factor]) -> np.ndarray:
        product = np.array([Decimal(1)])
        for factor in factors.elements():
            product = np.convolve(product, unit_roots.dense(self._row(factor.polynomial)))
        return product


def _filtered(sequence: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The valid part of the convolution, over the values of the sparser that are not zero."""
    count = len(sequence) - len(weights) + 1
    total = np.zeros(count, object)
    if np.count_nonzero(sequence) == 1:
        (at,) = np.flatnonzero(sequence)
        padded = np.concatenate([np.zeros(at, object), weights, np.zeros(len(sequence), object)])
        total = sequence[at] * padded[len(weights) - 1 :][:count]
    else:
        for k in np.flatnonzero(weights):
            total += weights[k] * sequence[len(weights) - 1 - k :][:count]
    return total.astype(float)


def _unstable_degree(function: GeneratingFunction) -> int:
    return sum(len(x.coefficients) - 1 for x in of_kind(function.factors, stable=False).elements())


def _not_stationary(factors: list[Factor]) -> ModelError:
    params = dict.fromkeys(
        p for factor in factors for x in factor.coefficients for p in params_in(x)
    )
    return ModelError(
        f"The differenced series is not stationary at these values{' of ' if params else ''}"
        f"{listing(params)}: an autoregression or a cycle has a root on or inside the unit circle."
    )

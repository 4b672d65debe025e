"""`Moments`: the autocovariances and the spectrum as formulas in the parameters."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, require_count
from ssdsl.limits import MAX_ENTRIES, MAX_HORIZON
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lags import unit_roots
from ssdsl.symbolic.lags.factors import coefficients_of, of_kind, product_of
from ssdsl.symbolic.lags.numbers import tidy
from ssdsl.symbolic.lags.polynomial import TooLarge, require_short
from ssdsl.symbolic.lags.writing import L, differences_in, in_lags
from ssdsl.symbolic.moments import display
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.formulas import (
    Cell,
    Collected,
    Share,
    joined,
    linear_parameters,
    require_few_parts,
    shares_of,
)
from ssdsl.symbolic.moments.generating import GeneratingFunction, alike, generating_function
from ssdsl.symbolic.moments.spectrum import spectra_of
from ssdsl.symbolic.moments.values import Evaluated, typical_function
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Input, Param


class Moments:
    """The autocovariances of w = operator(L) (y − regression effects), in closed form.

    ``moments[k]`` is Cov(w[t], w[t−k]): an expression, or a matrix for several series. The lag is
    a whole number, or a sympy symbol that stands for any k ≥ 0. It is a sum with a part for each
    term. A longer autoregression enters through its own autocovariances, ``ARCov(lag,
    polynomial)``, which become numbers once its parameters do; ``doit()`` writes them out.
    """

    def __init__(self, block: Block, term: str | None = None) -> None:
        self._block, self._term = block, term
        self._dynamics = dynamics_of(block)
        self._derived: dict[tuple[Any, Cell], list[Collected]] = {}

    @functools.cached_property
    def operator(self) -> sp.Expr:
        """The lowest-degree polynomial in `L`, with constant term 1, that makes y stationary."""
        function = self._typical_function()
        unstable = of_kind(function.factors, stable=False)
        periods, roots = differences_in(function.roots)
        with unit_roots.precision_for(roots):
            rest = tidy(list(unit_roots.polynomial_of(roots)), function.rounded)
        others = in_lags(rest), in_lags(coefficients_of(product_of(unstable)))
        return sp.Mul(*others, *(1 - L**period for period in periods))

    @property
    def order(self) -> int | None:
        """The last lag that is not zero, or None if there is no last one."""
        function = self._typical_function()
        own = [piece for piece in function.pieces if self._has(piece.part.name)]
        if any(factor.stable for x in own for factor in x.left.factors + x.right.factors):
            return None
        require_few_parts(function)
        unstable, last = of_kind(function.factors, stable=False), 0
        for pieces in alike(own):
            others = sum(
                x.polynomial.degree for x in (unstable - pieces[0].left.factors).elements()
            )
            last = max([last, *(max(row) + others for row in function.weights(pieces).values())])
        return last

    @property
    def linear_parameters(self) -> tuple[str, ...]:
        """The names of the parameters θ in which the moments are jointly linear."""
        return tuple(param.name for param in linear_parameters(self._block))

    @functools.cached_property
    def parts(self) -> Mapping[str, "Moments"]:
        """Each term's share of the moments, under the same operator, by the term's name.

        Terms whose shocks are correlated have one share, under their names joined by " + ".
        """
        parts = list(self._dynamics.independent_parts())
        joint = {name for part in parts for name in part.owners.values() if name != part.name}
        names = [term.name for term in self._block.terms if term.name not in joint]
        names += [part.name for part in parts]
        return MappingProxyType({x: Moments(self._block, x) for x in names if self._has(x)})

    def __getitem__(self, lag: int | sp.Symbol) -> Any:
        if not isinstance(lag, sp.Symbol):
            lag = require_count("The lag of an autocovariance, unless it is a symbol,", lag)
        elif isinstance(lag, Param | Input) or lag.is_negative or lag.is_integer is False:
            raise ModelError(
                f"{lag.name!r} cannot stand for a lag. Use a symbol of its own, such as "
                "sympy.Symbol('k', integer=True, nonnegative=True)."
            )
        self._require_short([lag])
        return self._shaped(lambda cell: joined(self._at_lag(lag, cell)))

    # Python would otherwise iterate by index, without end.
    __iter__ = None

    def at(self, params: Mapping[str, float], lags: int) -> np.ndarray:
        """The autocovariances in numbers, for a model of any size.

        Parameters
        ----------
        params : mapping
            The value of each free parameter, by name.
        lags : int
            The last lag.

        Returns
        -------
        numpy.ndarray
            γ[0] … γ[lags]; for several series, of shape (lags + 1, series, series).
        """
        if require_count("`lags`", lags) > MAX_HORIZON:
            raise ModelError(f"`lags` must be at most {MAX_HORIZON:,}, not {lags:,}.")
        values = space_of(self._block).by_symbol(params)
        found = Evaluated(self._block, values).autocovariances(int(lags), self._term)
        return found[:, 0, 0] if self._block.n_series == 1 else found

    def design(self, lags: int) -> sp.ImmutableMatrix:
        """The K in (γ[0] … γ[lags])′ = K θ + offset. Several series give each γ row by row."""
        return self._columns(lags, linear_parameters(self._block))

    def offset(self, lags: int) -> sp.ImmutableMatrix:
        """The part of (γ[0] … γ[lags])′ that is free of θ, such as that of fixed variances."""
        return self._columns(lags, [sp.S.One])

    def spectrum(self) -> Any:
        """The spectral density Σ γ[k] exp(−ikω) / 2π of w, in `omega`."""
        found: dict[Cell, list[sp.Expr]] = {}
        for (term, cell), value in spectra_of(self._block).items():
            if self._has(term):
                found.setdefault(cell, []).append(value)
        return self._shaped(lambda cell: sp.Add(*found.get(cell, [])) / (2 * sp.pi))

    def _typical_function(self) -> GeneratingFunction:
        function = typical_function(self._block)
        # Unstable factors may hold parameters, and be stable at other values.
        return (
            generating_function(self._block)
            if of_kind(function.factors, stable=False)
            else function
        )

    def _has(self, term: str) -> bool:
        return self._term in (None, term)

    @functools.cached_property
    def _shares(self) -> dict[Cell, list[Share]]:
        found: dict[Cell, list[Share]] = {}
        for share in shares_of(self._block):
            if self._has(share.term):
                found.setdefault(share.cell, []).append(share)
        return found

    def _at_lag(self, lag: Any, cell: Cell) -> list[Collected]:
        if (lag, cell) not in self._derived:
            self._derived[lag, cell] = [share.at(lag) for share in self._shares.get(cell, [])]
        return self._derived[lag, cell]

    def _require_short(self, lags: Iterable[Any]) -> None:
        shares, total = [share for group in self._shares.values() for share in group], 0
        for lag in lags:
            total += max(sum(share.size(lag) for share in shares), self._block.n_series**2)
            require_short(total)

    def _cells(self) -> list[Cell]:
        series = range(self._block.n_series)
        return list(itertools.product(series, series))

    def _shaped(self, entry: Callable[[Cell], sp.Expr]) -> Any:
        size, entries = self._block.n_series, [entry(cell) for cell in self._cells()]
        return entries[0] if size == 1 else sp.ImmutableMatrix(size, size, entries)

    def _columns(self, lags: int, keys: Sequence[sp.Expr]) -> sp.ImmutableMatrix:
        count = require_count("`lags`", lags) + 1
        self._require_short(range(count))
        if count * len(self._cells()) * len(keys) > MAX_ENTRIES:
            raise TooLarge(f"the matrix would have over {MAX_ENTRIES:,} entries")
        rows = [self._at_lag(lag, cell) for lag in range(count) for cell in self._cells()]
        values = [sp.Add(*(x.get(key, 0) for x in row)) for row in rows for key in keys]
        return sp.ImmutableMatrix(len(rows), len(keys), values)

    def _shown(self) -> display.Shown:
        shares_of(self._block)  # refuses a large model before its operator is derived
        effects = bool(self._dynamics.effects)
        return display.Shown(
            self._block, self._term, effects, self.operator, self.order, self._at_lag
        )

    def __repr__(self) -> str:
        try:
            return self._shown().text()
        except TooLarge as error:
            return str(error)

    def _repr_latex_(self) -> str | None:
        try:
            return self._shown().latex()
        except TooLarge:
            return None

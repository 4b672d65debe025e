"""`Moments`: the autocovariances and the spectrum as formulas in the parameters."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import sympy as sp

from ssdsl.errors import require_count
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.moments.arma import arma_form
from ssdsl.symbolic.moments.autoregression import Autoregressions
from ssdsl.symbolic.moments.caching import per_block
from ssdsl.symbolic.moments.dynamics import Dynamics
from ssdsl.symbolic.moments.factors import (
    Lags,
    coefficients_of,
    convolved,
    of_kind,
    product_of,
    two_sided,
)
from ssdsl.symbolic.moments.generating import GeneratingFunction, Piece, alike, generating_function
from ssdsl.symbolic.moments.ring import Algebra
from ssdsl.symbolic.moments.writing import as_differences, omega, ratio
from ssdsl.symbolic.printing import aligned_latex
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Param, latex_text

Cell = tuple[int, int]
Collected = dict[sp.Expr, sp.Expr]  # by linear parameter; 1 holds what is free of them

_LAGS_SHOWN = 14
_LAGS_SHOWN_OF_ENDLESS = 3


class Moments:
    """The autocovariances of w = operator(L) (y − regression effects), in closed form.

    `moments[k]` is Cov(w[t], w[t−k]): an expression, or a matrix for several series. The part of
    a long autoregression stays an `ARCov`, which becomes a number once its parameters do.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self._formulas = _formulas(block)

    @functools.cached_property
    def operator(self) -> sp.Expr:
        """The lowest-degree polynomial in `L`, with constant term 1, that makes y stationary."""
        function = generating_function(self._block)
        return as_differences(function.operator, function.roots)

    @property
    def order(self) -> int | None:
        """The last lag that is not zero, or None if there is no last one."""
        if any(factor.stable for factor in generating_function(self._block).factors):
            return None
        return len(arma_form(self._block).ma_autocovariances) - 1

    @property
    def linear_parameters(self) -> tuple[str, ...]:
        """The names of the parameters θ in which the moments are jointly linear."""
        return tuple(param.name for param in self._formulas.linear)

    def __getitem__(self, lag: int) -> Any:
        lag = require_count("The lag of an autocovariance", lag)
        return self._shaped(lambda cell: _joined(self._formulas.at(lag, cell)))

    # Python would otherwise iterate by index, without end.
    __iter__ = None

    def design(self, lags: int) -> sp.ImmutableMatrix:
        """The K in (γ[0] … γ[lags])′ = K θ + offset. Several series give each γ row by row."""
        return self._columns(lags, self._formulas.linear)

    def offset(self, lags: int) -> sp.ImmutableMatrix:
        """The part of (γ[0] … γ[lags])′ that is free of θ, such as that of fixed variances."""
        return self._columns(lags, [sp.S.One])

    def spectrum(self) -> Any:
        """The spectral density Σ γ[k] exp(−ikω) / 2π of w, in `omega`."""
        return self._shaped(lambda cell: _joined(self._formulas.spectrum(cell)) / (2 * sp.pi))

    def _cells(self) -> list[Cell]:
        series = range(self._block.n_series)
        return list(itertools.product(series, series))

    def _shaped(self, entry: Callable[[Cell], sp.Expr]) -> Any:
        size, entries = self._block.n_series, [entry(cell) for cell in self._cells()]
        return entries[0] if size == 1 else sp.ImmutableMatrix(size, size, entries)

    def _columns(self, lags: int, keys: Sequence[sp.Expr]) -> sp.ImmutableMatrix:
        count = require_count("`lags`", lags) + 1
        rows = [self._formulas.at(lag, cell) for lag in range(count) for cell in self._cells()]
        entries = [row.get(key, sp.S.Zero) for row in rows for key in keys]
        return sp.ImmutableMatrix(len(rows), len(keys), entries)

    def _shown(self) -> Iterator[tuple[int, str, sp.Expr]]:
        """The first moments, each with its lag and, if there are several, its series."""
        order, names = self.order, self._block.series
        count = _LAGS_SHOWN_OF_ENDLESS if order is None else min(order + 1, _LAGS_SHOWN)
        for lag, (i, j) in itertools.product(range(count), self._cells()):
            if lag or i <= j:
                label = f"[{names[i]}, {names[j]}]" if len(names) > 1 else ""
                yield lag, label, _joined(self._formulas.at(lag, (i, j)))

    def __repr__(self) -> str:
        y = "(y − regression effects)" if self._formulas.has_effects else "y"
        operator = _text(self.operator)
        operator = f"({operator})" if self.operator.is_Add else operator
        lines = [f"w = {y}" if self.operator == 1 else f"w = {operator} {y}"]
        lines += [f"γ({lag}){label} = {_text(x)}" for lag, label, x in self._shown()]
        if self.order is None or self.order >= _LAGS_SHOWN:
            lines.append("…")
        if self.order is not None:
            lines.append(f"γ(k) = 0 for k > {self.order}")
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        y = r"(y_t - \text{regression effects})" if self._formulas.has_effects else "y_t"
        operator = "" if self.operator == 1 else sp.latex(self.operator, order="rev-lex")
        operator = rf"\left({operator}\right)" if self.operator.is_Add else operator
        lines = [f"w_t &= {operator} {y}"]
        for lag, label, x in self._shown():
            lines.append(rf"\gamma_{{{lag}}}{label and latex_text(label)} &= {sp.latex(x)}")
        if self.order is None or self.order >= _LAGS_SHOWN:
            lines.append(r"&\vdots")
        if self.order is not None:
            lines.append(rf"\gamma_k &= 0, \quad k > {self.order}")
        return aligned_latex(lines)


def _text(value: sp.Expr) -> str:
    return sp.sstr(value, full_prec=False, order="rev-lex")


def _joined(collected: Collected) -> sp.Expr:
    return sp.Add(*(param * coefficient for param, coefficient in collected.items()))


@attrs.frozen(eq=False)
class _Share:
    """A piece of the generating function, collected by linear parameter."""

    cell: Cell
    numerators: dict[sp.Expr, Lags]
    denominator: Lags
    autoregressions: Autoregressions

    def at(self, lag: int) -> Collected:
        ar = self.autoregressions
        return {
            key: ratio(sp.Add(*(x * ar.numerator(lag - k) for k, x in row.items())), ar.denominator)
            for key, row in self.numerators.items()
        }

    def spectrum(self) -> Collected:
        real = self.cell[0] == self.cell[1]
        below = _on_circle(self.denominator, real)
        return {key: _on_circle(row, real) / below for key, row in self.numerators.items()}


def _on_circle(lags: Lags, symmetric: bool) -> sp.Expr:
    """The polynomial at L = exp(−iω)."""
    if symmetric:
        waves = {k: 2 * sp.cos(k * omega) if k else 1 for k in lags if k >= 0}
    else:
        waves = {k: sp.exp(-sp.I * k * omega) for k in lags}
    return sp.Add(*(ratio(lags[k]) * wave for k, wave in waves.items()))


@attrs.frozen(eq=False)
class _Formulas:
    """What has been derived for a block so far."""

    linear: tuple[Param, ...]
    shares: tuple[_Share, ...]
    has_effects: bool
    _derived: dict[tuple[int | None, Cell], Collected] = attrs.field(factory=dict)

    def at(self, lag: int, cell: Cell) -> Collected:
        return self._summed(lag, cell, lambda share: share.at(lag))

    def spectrum(self, cell: Cell) -> Collected:
        return self._summed(None, cell, _Share.spectrum)

    def _summed(
        self, lag: int | None, cell: Cell, part: Callable[[_Share], Collected]
    ) -> Collected:
        if (lag, cell) not in self._derived:
            parts = [part(share) for share in self.shares if share.cell == cell]
            keys = dict.fromkeys(key for found in parts for key in found)
            self._derived[lag, cell] = {
                key: sp.Add(*(found[key] for found in parts if key in found)) for key in keys
            }
        return self._derived[lag, cell]


@per_block
def _formulas(block: Block) -> _Formulas:
    function = generating_function(block)
    linear = _linear_parameters(block, function.dynamics)
    autoregressions = functools.cache(Autoregressions)
    shares = []
    for pieces in alike(function.pieces):
        piece = pieces[0]
        left, right = (of_kind(side.factors, stable=True) for side in (piece.left, piece.right))
        ar = autoregressions(*(coefficients_of(product_of(side)) for side in (left, right)))
        numerators = _collected(function, pieces, linear)
        shares.append(_Share(piece.cell, numerators, two_sided(left, right), ar))
    return _Formulas(linear, tuple(shares), bool(function.dynamics.effects))


def _collected(
    function: GeneratingFunction, pieces: Sequence[Piece], linear: Sequence[Param]
) -> dict[sp.Expr, Lags]:
    rows: dict[sp.Expr, Lags] = {}
    for leaves, lags in function.weights(pieces).items():
        monomial = sp.Mul(*function.algebra.factors(leaves))
        key = next((x for x in sp.Mul.make_args(monomial) if x in linear), sp.S.One)
        row = rows.setdefault(key, {})
        for lag, weight in lags.items():
            row[lag] = row.get(lag, 0) + weight * (monomial / key)
    unstable = of_kind(function.factors, stable=False)
    others = two_sided(unstable - pieces[0].left.factors, unstable - pieces[0].right.factors)
    return {key: convolved(row, others) for key, row in rows.items()}


def _linear_parameters(block: Block, dynamics: Dynamics) -> tuple[Param, ...]:
    """The parameters that only scale terms of the covariances, no two of them the same term."""
    algebra = Algebra(dynamics.cov.values())
    terms = [
        {leaf: n for leaf, n in zip(algebra.leaves, at[2:], strict=True) if n}
        for value in set(dynamics.cov.values())
        for at in algebra.polynomial(value)
    ]
    elsewhere = [*dynamics.T.values(), *dynamics.Z.values()]
    elsewhere += [leaf for leaf in algebra.leaves if not leaf.is_Symbol]
    barred = set().union(*(value.free_symbols for value in elsewhere))
    space, chosen = space_of(block), set[Param]()
    # Where two parameters multiply each other, the variance is the one to take.
    for _, param in sorted(enumerate(space.params), key=lambda x: x[0] not in space.variances):
        own = [term for term in terms if param in term]
        if own and param not in barred and all(t[param] == 1 and not chosen & set(t) for t in own):
            chosen.add(param)
    return tuple(param for param in space.params if param in chosen)

"""`Moments`: the autocovariances and the spectrum as formulas in the parameters."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType

import attrs
import numpy as np
import sympy as sp

from ssdsl.errors import ModelError, require_count
from ssdsl.limits import MAX_ENTRIES, MAX_HORIZON
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.lettering import Letter, as_text, in_latex, key_in_latex, lettering_of
from ssdsl.symbolic.moments.autoregression import ARCov
from ssdsl.symbolic.moments.dynamics import dynamics_of
from ssdsl.symbolic.moments.factors import (
    Coefficients,
    L,
    coefficients_of,
    degree_of_factors,
    differences_in,
    in_lags,
    long_decimals_for,
    of_kind,
    polynomial_of,
    printed_in_lags,
    product_of,
    signed_sum,
)
from ssdsl.symbolic.moments.formulas import (
    Cell,
    Collected,
    Lag,
    Share,
    joined,
    linear_parameters,
    require_few_parts,
    shares_of,
    spectra_of,
)
from ssdsl.symbolic.moments.generating import (
    GeneratingFunction,
    generating_function,
    grouped_by_denominator,
)
from ssdsl.symbolic.moments.polynomial import TooLarge, require_short, tidy
from ssdsl.symbolic.moments.values import Evaluated, typical_function
from ssdsl.symbolic.printing import aligned_latex
from ssdsl.symbolic.recursions import recursions_of
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import Input, Param, latex_text, plain_text

_LAGS_SHOWN = 14
_LAGS_SHOWN_OF_ENDLESS = 3
_MOST_LINES = 42
_LONGEST_SHOWN = 200  # terms in the weights of one entry

_Line = tuple[int, Sequence[str], list[Collected] | None]  # the lag, the series, and the formula


class Moments:
    """The autocovariances of w = operator(L) (y − regression effects), in closed form.

    ``moments[k]`` is Cov(w[t], w[t−k]): an expression, or a matrix for several series. The lag is
    a whole number, or a sympy symbol that stands for any k ≥ 0. The formula has a part for each
    term. A longer autoregression enters through its own autocovariances, ``ARCov(lag,
    polynomial)``, which become numbers once its parameters do; ``doit()`` writes them out.
    """

    def __init__(self, block: Block, term: str | None = None) -> None:
        self._block, self._term = block, term
        self._dynamics = dynamics_of(block)
        self._derived: dict[tuple[Lag, Cell], list[Collected]] = {}

    @cached_property
    def operator(self) -> sp.Expr:
        """The lowest-degree polynomial in `L`, with constant term 1, that makes y stationary."""
        function = self._typical_function()
        unstable = of_kind(function.factors, stable=False)
        periods, roots = differences_in(function.roots)
        with long_decimals_for(roots):
            rest = tidy(list(polynomial_of(roots)), function.rounded)
        others = in_lags(rest), in_lags(coefficients_of(product_of(unstable)))
        return sp.Mul(*others, *(1 - L**period for period in periods))

    @property
    def order(self) -> int | None:
        """The last lag that is not zero, or None if there is no last one."""
        function = self._typical_function()
        included = [piece for piece in function.pieces if self._has(piece.part.name)]
        if any(factor.stable for x in included for factor in x.left.factors + x.right.factors):
            return None
        require_few_parts(function)
        unstable, last = of_kind(function.factors, stable=False), 0
        for pieces in grouped_by_denominator(included):
            others = degree_of_factors(unstable - pieces[0].left.factors)
            last = max([last, *(max(row) + others for row in function.weights(pieces).values())])
        return last

    @property
    def linear_parameters(self) -> tuple[str, ...]:
        """The names of the parameters θ in which the moments are jointly linear."""
        return tuple(param.name for param in linear_parameters(self._block))

    @cached_property
    def parts(self) -> Mapping[str, "Moments"]:
        """Each term's share of the moments, under the same operator, by the term's name.

        Terms whose shocks are correlated have one share, under their names joined by " + ".
        """
        parts = list(self._dynamics.independent_parts())
        joint = {name for part in parts for name in part.owners.values() if name != part.name}
        names = [term.name for term in self._block.terms if term.name not in joint]
        names += [part.name for part in parts]
        return MappingProxyType({x: Moments(self._block, x) for x in names if self._has(x)})

    def __getitem__(self, lag: int | sp.Symbol) -> sp.Expr | sp.ImmutableMatrix:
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
        gamma = Evaluated(self._block, values).autocovariances(int(lags), self._term)
        return gamma[:, 0, 0] if self._block.n_series == 1 else gamma

    def design(self, lags: int) -> sp.ImmutableMatrix:
        """The K in (γ[0] … γ[lags])′ = K θ + offset. Several series give each γ row by row."""
        return self._columns(lags, linear_parameters(self._block))

    def offset(self, lags: int) -> sp.ImmutableMatrix:
        """The part of (γ[0] … γ[lags])′ that is free of θ, such as that of fixed variances."""
        return self._columns(lags, [sp.S.One])

    def spectrum(self) -> sp.Expr | sp.ImmutableMatrix:
        """The spectral density Σ γ[k] exp(−ikω) / 2π of w, in `omega`."""
        terms: dict[Cell, list[sp.Expr]] = {}
        for (term, cell), value in spectra_of(self._block).items():
            if self._has(term):
                terms.setdefault(cell, []).append(value)
        return self._shaped(lambda cell: sp.Add(*terms.get(cell, [])) / (2 * sp.pi))

    def _typical_function(self) -> GeneratingFunction:
        function = typical_function(self._block)
        # Unstable factors may hold parameters, and be stable at other values.
        has_unstable = of_kind(function.factors, stable=False)
        return generating_function(self._block) if has_unstable else function

    def _has(self, term: str) -> bool:
        return self._term in (None, term)

    @cached_property
    def _shares(self) -> dict[Cell, list[Share]]:
        shares: dict[Cell, list[Share]] = {}
        for share in shares_of(self._block):
            if self._has(share.term):
                shares.setdefault(share.cell, []).append(share)
        return shares

    def _at_lag(self, lag: Lag, cell: Cell) -> list[Collected]:
        if (lag, cell) not in self._derived:
            self._derived[lag, cell] = [share.at(lag) for share in self._shares.get(cell, [])]
        return self._derived[lag, cell]

    def _require_short(self, lags: Iterable[Lag]) -> None:
        shares, total = [share for group in self._shares.values() for share in group], 0
        for lag in lags:
            total += max(sum(share.size(lag) for share in shares), self._block.n_series**2)
            require_short(total)

    def _cells(self) -> list[Cell]:
        series = range(self._block.n_series)
        return list(itertools.product(series, series))

    def _shaped(self, entry: Callable[[Cell], sp.Expr]) -> sp.Expr | sp.ImmutableMatrix:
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

    def _shown(self) -> "_Display":
        shares_of(self._block)  # refuses a large model before its operator is derived
        effects = bool(self._dynamics.effects)
        return _Display(self._block, self._term, effects, self.operator, self.order, self._at_lag)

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


@attrs.frozen(slots=False)
class _Display:
    """The first autocovariances as terminal text and as LaTeX.

    The autocovariances of each autoregression get a short name, g, and a line that defines it.
    """

    block: Block
    term: str | None
    has_effects: bool
    operator: sp.Expr
    order: int | None
    at_lag: Callable[[int, Cell], list[Collected]]

    @cached_property
    def _all_lags(self) -> list[tuple[int, int, int]]:
        count = _LAGS_SHOWN_OF_ENDLESS if self.order is None else min(self.order + 1, _LAGS_SHOWN)
        series = range(self.block.n_series)
        every = itertools.product(range(count), series, series)
        kept = ((lag, i, j) for lag, i, j in every if lag or i <= j)
        return list(itertools.islice(kept, _MOST_LINES + 1))

    @cached_property
    def _lines(self) -> list[_Line]:
        names, lines = self.block.series, list[_Line]()
        for lag, i, j in self._all_lags[:_MOST_LINES]:
            shares = (x for x in shares_of(self.block) if x.cell == (i, j))
            is_short = sum(share.size(lag) for share in shares) <= _LONGEST_SHOWN
            formula = self.at_lag(lag, (i, j)) if is_short else None
            lines.append((lag, (names[i], names[j]) if len(names) > 1 else (), formula))
        return lines

    @property
    def _is_cut_short(self) -> bool:
        return self.order is None or self.order >= _LAGS_SHOWN or len(self._all_lags) > _MOST_LINES

    @cached_property
    def _names(self) -> dict[tuple[Coefficients, Coefficients], Letter]:
        values = (x for _, _, parts in self._lines for part in parts or () for x in part.values())
        used = (g for value in values for g in sorted(value.atoms(ARCov), key=sp.default_sort_key))
        sides = dict.fromkeys(g.sides for g in used)
        g = Letter("g", "g")
        return {side: g.numbered(at) if len(sides) > 1 else g for at, side in enumerate(sides, 1)}

    def _abbreviated(self, value: sp.Expr) -> sp.Expr:
        names = {g: self._names[g.sides].of(g.args[0]) for g in value.atoms(ARCov)}
        return value.xreplace(names)

    def text(self) -> str:
        y = "(y − regression effects)" if self.has_effects else "y"
        y = y if self.term is None else plain_text(self.term)
        operator = f"({_text(self.operator)})" if self.operator.is_Add else _text(self.operator)
        lines = [f"w = {y}" if self.operator == 1 else f"w = {operator} {y}"]
        for lag, names, parts in self._lines:
            label = plain_text(f"[{', '.join(names)}]") if names else ""
            formula = _too_long(lag) if parts is None else _text(self._abbreviated(joined(parts)))
            lines.append(f"γ({lag}){label} = {formula}")
        if self._is_cut_short:
            lines.append("…")
        if self.order is not None:
            lines.append(f"γ(k) = 0 for k > {self.order}")
        for (left, right), g in self._names.items():
            u, v = (f"({printed_in_lags(side, _text)})" for side in (left, right))
            other, both = ("u", f"{u} u") if left == right else ("v", f"{u} u = {v} v")
            lines.append(f"{g}(k) = Cov(u[t], {other}[t-k]), where {both} is noise of variance 1")
        return "\n".join(lines)

    def latex(self) -> str:
        letters = lettering_of(self.block, recursions_of(self.block)).parameters
        y = r"(y_t - \text{regression effects})" if self.has_effects else "y_t"
        y = y if self.term is None else rf"{latex_text(self.term)}_t"
        operator = "" if self.operator == 1 else in_latex(self.operator, letters)
        operator = rf"\left({operator}\right)" if self.operator.is_Add else operator
        lines = [f"w_t &= {operator} {y}"]
        for lag, names, parts in self._lines:
            label = latex_text(f"[{', '.join(names)}]") if names else ""
            formula = latex_text(_too_long(lag)) if parts is None else self._sum(parts, letters)
            lines.append(rf"\gamma_{{{lag}}}{label} &= {formula}")
        if self._is_cut_short:
            lines.append(r"&\vdots")
        if self.order is not None:
            lines.append(rf"\gamma_k &= 0, \quad k > {self.order}")
        lines += self._definitions(letters)
        key = key_in_latex({p.name: x for p, x in letters.items() if x != as_text(p.name)})
        return aligned_latex([*lines, "", *key] if key else lines)

    def _sum(self, parts: list[Collected], letters: Mapping[sp.Symbol, Letter]) -> str:
        """A formula in LaTeX, with its terms in the model's order."""
        terms = (key * self._abbreviated(x) for part in parts for key, x in part.items() if x != 0)
        return signed_sum(in_latex(term, letters) for term in terms)

    def _definitions(self, letters: Mapping[sp.Symbol, Letter]) -> Iterator[str]:
        show = partial(in_latex, letters=letters)
        for (left, right), g in self._names.items():
            u, v = (rf"\left({printed_in_lags(side, show)}\right)" for side in (left, right))
            other, both = ("u", f"{u} u_t") if left == right else ("v", f"{u} u_t = {v} v_t")
            yield (
                rf"{g.latex}(k) &= \operatorname{{Cov}}(u_t, {other}_{{t-k}}), \quad {both}"
                r" \sim \mathrm{NID}(0, 1)"
            )


def _too_long(lag: int) -> str:
    return f"too long to show; see moments[{lag}] or moments.at(params, lags)"


def _text(value: sp.Expr) -> str:
    return plain_text(sp.sstr(value, full_prec=False, order="rev-lex"))

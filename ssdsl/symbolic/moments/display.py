"""The first autocovariances as terminal text and as LaTeX."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import sympy as sp

from ssdsl.symbolic.block import Block
from ssdsl.symbolic.description.lettering import lettering_of
from ssdsl.symbolic.description.notation import Letter, as_text, in_latex, key_in_latex
from ssdsl.symbolic.description.recursions import recursions_of
from ssdsl.symbolic.lags.writing import printed_in_lags, signed_sum
from ssdsl.symbolic.moments.autoregression import ARCov
from ssdsl.symbolic.moments.formulas import Cell, Collected, joined, shares_of
from ssdsl.symbolic.printing import aligned_latex
from ssdsl.symbolic.symbols import latex_text, plain_text

_LAGS_SHOWN = 14
_LAGS_SHOWN_OF_ENDLESS = 3
_MOST_LINES = 42
_LONGEST_SHOWN = 200  # terms in the weights of one entry

Line = tuple[int, Sequence[str], list[Collected] | None]  # the lag, the series, and the formula


@attrs.frozen(slots=False)
class Shown:
    """Each autoregression's own autocovariances get a short name, g, and a line that defines it."""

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
    def _lines(self) -> list[Line]:
        names, lines = self.block.series, list[Line]()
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
    def _covariances(self) -> list[ARCov]:
        values = (x for _, _, parts in self._lines for part in parts or () for x in part.values())
        return [g for value in values for g in sorted(value.atoms(ARCov), key=sp.default_sort_key)]

    @cached_property
    def _names(self) -> dict[Any, Letter]:
        sides = list(dict.fromkeys(g.sides for g in self._covariances))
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
        """Term by term, in the model's order."""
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

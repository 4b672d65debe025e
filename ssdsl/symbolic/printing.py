"""Systems and labelled matrices as terminal text and as LaTeX."""

from collections.abc import Callable, Iterator, Sequence

import attrs
import sympy as sp

from ssdsl.symbolic.block import AXES, Block, Start
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import latex_text, plain_text

_WIDTH = 100
_LARGEST_GRID = 16  # rows or columns; a larger matrix is listed by its entries
_LONGEST_LIST = 40
_MOST_NAMES = 8
START_WORDS = {
    Start.BEFORE: "known before the first period",
    Start.DIFFUSE_BEFORE: "diffuse before the first period",
}


@attrs.frozen
class Labelled:
    """A matrix with a name, and labels for its rows and columns."""

    name: str
    entries: Sparse
    rows: Sequence[str]
    columns: Sequence[str]

    def text(self) -> str:
        """A grid where that fits a terminal, else a list of the non-zero entries."""
        if self._is_small() and not self._is_diagonal():
            for header in (self.columns, [str(j + 1) for j in range(len(self.columns))]):
                grid = self._grid(header)
                if max(map(len, grid)) <= _WIDTH:
                    return "\n".join(grid)
        cells = self._cells(plain_text, _entry_text)
        width = max((len(label) for label, _ in cells), default=0)
        lines = [f"  {label:<{width}}  {value}" for label, value in cells[:_LONGEST_LIST]]
        if len(cells) > _LONGEST_LIST:
            lines.append(f"  … and {len(cells) - _LONGEST_LIST} more entries")
        return "\n".join([self.name + (" (diagonal)" if self._is_diagonal() else ""), *lines])

    def latex(self) -> str:
        if not self._is_small():
            cells = self._cells(latex_text, sp.latex)
            rows = [f"{label} & {value}" for label, value in cells[:_LONGEST_LIST]]
            if len(cells) > _LONGEST_LIST:
                rows.append(r"\vdots &")
            return _array("ll", rows)
        body = _array("c" * len(self.columns), [" & ".join(r) for r in self._body(sp.latex, "0")])
        return rf"\left[{body}\right]"

    def latex_table(self) -> str:
        """The matrix with its labels in the margins."""
        header = " & ".join(["", *map(latex_text, self.columns)])
        rows = [
            " & ".join([latex_text(label), *cells])
            for label, cells in zip(self.rows, self._body(sp.latex, "0"), strict=True)
        ]
        return _array("l|" + "c" * len(self.columns), [header, rf"\hline {rows[0]}", *rows[1:]])

    def _is_small(self) -> bool:
        return max(len(self.rows), len(self.columns)) <= _LARGEST_GRID

    def _is_diagonal(self) -> bool:
        square = self.rows == self.columns and len(self.rows) > 1
        return square and all(i == j for i, j in self.entries)

    def _body(self, show: Callable[[sp.Expr], str], zero: str) -> list[list[str]]:
        shown = {at: show(value) for at, value in self.entries.items()}
        columns = range(len(self.columns))
        return [[shown.get((i, j), zero) for j in columns] for i in range(len(self.rows))]

    def _grid(self, header: Sequence[str]) -> list[str]:
        body = self._body(_entry_text, "·")
        numbered = header is not self.columns and self.rows == self.columns
        table = [[self.name, *map(plain_text, header)]] + [
            [f"  {i + 1} {label}" if numbered else f"  {label}", *cells]
            for i, (label, cells) in enumerate(zip(map(plain_text, self.rows), body, strict=True))
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        ]

    def _cells(
        self, label: Callable[[str], str], show: Callable[[sp.Expr], str]
    ) -> list[tuple[str, str]]:
        by_row = self._is_diagonal() or len(self.columns) == 1
        return [
            (label(self.rows[i] if by_row else f"{self.rows[i]}, {self.columns[j]}"), show(value))
            for (i, j), value in sorted(self.entries.items())
        ]


def _entry_text(value: sp.Expr) -> str:
    return plain_text(sp.sstr(value, full_prec=False))


def _array(alignment: str, rows: Sequence[str]) -> str:
    return rf"\begin{{array}}{{{alignment}}}" + r" \\ ".join(rows) + r"\end{array}"


def _matrices(block: Block) -> Iterator[Labelled]:
    labels = {"m": block.states, "p": block.series or ("y",), "1": ("",)}
    for name in ("T", "c", "Q", "Z", "d", "H", "S", "mean", "cov"):
        if entries := getattr(block, name):
            title = name if len(name) == 1 else f"initial {name}"
            yield Labelled(title, entries, *(labels[axis] for axis in AXES[name]))


def _starts(block: Block) -> Iterator[tuple[str, str]]:
    for start in dict.fromkeys(block.starts):
        names = [block.states[i] for i in block.starting(start)]
        if len(names) > _MOST_NAMES:
            names = [*names[: _MOST_NAMES - 2], "…", names[-1]]
        yield START_WORDS.get(start, start.value), ", ".join(names)


def system_text(block: Block) -> str:
    equations = (
        "α[t] = T α[t-1] + c + η[t]      Var η = Q\n"
        "y[t] = Z α[t]   + d + ε[t]      Var ε = H,  Cov(η[t], ε[t]) = S"
    )
    starts = "\n".join(
        ["Start", *(f"  {kind}: {plain_text(names)}" for kind, names in _starts(block))]
    )
    parts = [equations, *(matrix.text() for matrix in _matrices(block))]
    return "\n\n".join([*parts, starts] if block.states else parts)


def aligned_latex(lines: Sequence[str]) -> str:
    """Display mathematics with the lines aligned at their `&`."""
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def system_latex(block: Block) -> str:
    lines = [
        r"\alpha_t &= T \alpha_{t-1} + c + \eta_t, \quad \operatorname{Var} \eta_t = Q",
        r"y_t &= Z \alpha_t + d + \varepsilon_t, \quad \operatorname{Var} \varepsilon_t = H,"
        r" \quad \operatorname{Cov}(\eta_t, \varepsilon_t) = S",
    ]
    if 0 < block.n_states <= _LARGEST_GRID:
        lines.append(rf"\alpha &= ({', '.join(map(latex_text, block.states))})'")
    for matrix in _matrices(block):
        name = matrix.name if len(matrix.name) == 1 else latex_text(matrix.name)
        lines.append(f"{name} &= {matrix.latex()}")
    lines += [rf"{latex_text(kind)} &: {latex_text(names)}" for kind, names in _starts(block)]
    return aligned_latex(lines)

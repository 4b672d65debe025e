"""Letters that stand for a model's long names, and expressions printed in them."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeVar

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from ssdsl.symbolic.symbols import ELAPSED, Input, latex_text, plain_text

Key = TypeVar("Key", bound=Hashable)

GREEK = dict(
    zip(
        [
            "alpha",
            "beta",
            "gamma",
            "delta",
            "varepsilon",
            "zeta",
            "eta",
            "theta",
            "kappa",
            "lambda",
            "mu",
            "nu",
            "xi",
            "rho",
            "sigma",
            "tau",
            "phi",
            "chi",
            "psi",
            "omega",
            "Theta",
            "Phi",
        ],
        "αβγδεζηθκλμνξρστφχψωΘΦ",
        strict=True,
    )
)
_SUBSCRIPTS = str.maketrans("0123456789j", "₀₁₂₃₄₅₆₇₈₉ⱼ")
_SHOWN_DIGITS = 6
_KEY_COLUMNS = 3
_LONGEST_KEY = 120


class Letter(sp.Symbol):
    """A symbol with a spelling in text, which is its name, and another in LaTeX."""

    __slots__ = ("base", "subscripts")
    base: str
    subscripts: tuple[str, ...]

    def __new__(cls, text: str, base: str, subscripts: tuple[str, ...] = ()) -> Any:
        self = sp.Symbol.__xnew__(cls, text, real=True)
        self.base, self.subscripts = base, subscripts
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.base, self.subscripts), {}

    @property
    def latex(self) -> str:
        return f"{self.base}_{{{','.join(self.subscripts)}}}" if self.subscripts else self.base

    def _latex(self, printer: Any) -> str:
        return f"{{{self.latex}}}" if "^" in self.base else self.latex

    def numbered(self, number: int | str) -> "Letter":
        separator = "," if self.name[-1] in "₀₁₂₃₄₅₆₇₈₉" else ""
        text = self.name + separator + str(number).translate(_SUBSCRIPTS)
        return Letter(text, self.base, (*self.subscripts, str(number)))

    def starred(self) -> "Letter":
        return Letter(f"{self.name}*", f"{self.base}^{{*}}", self.subscripts)

    def at(self, time: str) -> "Letter":
        return Letter(f"{self.name}[{time}]", self.base, (*self.subscripts, time))

    def of(self, argument: object) -> "Letter":
        return Letter(f"{self.name}({argument})", f"{self.latex}({argument})")


def letter(name: str) -> Letter:
    """The Greek letter of that name, or else the Latin one."""
    return Letter(GREEK[name], f"\\{name}") if name in GREEK else Letter(name, name)


def as_text(name: str) -> Letter:
    """A user's name, which stays text."""
    return Letter(plain_text(name), latex_text(name))


def covariance_of(first: Letter, second: Letter) -> Letter:
    return Letter(f"σ_{first.name}{second.name}", r"\sigma", (first.latex + second.latex,))


def variance_of(shock: Letter) -> Letter:
    return Letter(f"σ²_{shock.name}", r"\sigma^{2}", (shock.latex,))


def told_apart(wanted: Mapping[Key, Letter]) -> dict[Key, Letter]:
    """The letters, with numbers on those that several things want."""
    counts, taken = Counter(wanted.values()), set(wanted.values())
    latest, found = Counter[Letter](), {}
    for key, choice in wanted.items():
        found[key] = choice
        while counts[choice] > 1 and found[key] in taken:
            latest[choice] += 1
            found[key] = choice.numbered(latest[choice])
        taken.add(found[key])
    return found


def _in_letters(value: sp.Expr, letters: Mapping[sp.Symbol, Letter]) -> sp.Expr:
    def spelt(symbol: sp.Symbol) -> sp.Expr:
        if symbol == ELAPSED:
            return Letter("Δt", r"\Delta t")
        return (
            as_text(symbol.name).at("t")
            if isinstance(symbol, Input)
            else letters.get(symbol, symbol)
        )

    floats = {x: sp.Float(x, _SHOWN_DIGITS) for x in value.atoms(sp.Float)}
    return value.xreplace({symbol: spelt(symbol) for symbol in value.free_symbols} | floats)


class _Ordered:
    """Sums as textbooks order them: the constant first, then by rising degree."""

    def _as_ordered_terms(self, expr: sp.Expr, order: Any = None) -> list[sp.Expr]:
        def rank(term: sp.Expr) -> Any:
            powers = term.as_coeff_Mul()[1].as_powers_dict()
            lag = sum(
                n for x, n in powers.items() if getattr(x, "name", "") == "L" and n.is_Integer
            )
            degree = sum(n if n.is_Integer else 1 for x, n in powers.items() if x != 1)
            return lag, degree, sp.default_sort_key(term.as_coeff_Mul()[1])

        return sorted(expr.args, key=rank)


class _Text(_Ordered, StrPrinter):
    def _print_Pi(self, _: sp.Expr) -> str:
        return "π"

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return plain_text(symbol.name)

    def _print_Pow(self, power: sp.Expr, rational: bool = False) -> str:
        if power.exp == 2:
            return self.parenthesize(power.base, PRECEDENCE["Pow"]) + "²"
        return super()._print_Pow(power)

    def _print_Mul(self, product: sp.Expr) -> str:
        if product.as_coeff_Mul()[0].is_negative:
            return "-" + self.parenthesize(-product, PRECEDENCE["Add"])
        above, below = sp.fraction(product, exact=True)
        if below != 1:
            top = self.parenthesize(above, PRECEDENCE["Add"])
            return f"{top}/{self.parenthesize(below, PRECEDENCE['Mul'])}"
        factors = (self.parenthesize(x, PRECEDENCE["Add"]) for x in product.as_ordered_factors())
        first, *rest = factors
        joint = "" if first.isdigit() and rest[0] == "π" else " "
        return first + joint + " ".join(rest)


class _Latex(_Ordered, LatexPrinter):
    pass


def in_text(value: sp.Expr, letters: Mapping[sp.Symbol, Letter]) -> str:
    return _Text({"full_prec": False}).doprint(_in_letters(value, letters))


def in_latex(value: sp.Expr, letters: Mapping[sp.Symbol, Letter]) -> str:
    return _Latex().doprint(_in_letters(value, letters))


def _entries(key: Mapping[str, Letter]) -> Iterator[list[tuple[str, Letter]]]:
    shown = list(key.items())[:_LONGEST_KEY]
    if len(key) > len(shown):
        shown.append((f"and {len(key) - len(shown)} more", Letter("…", r"\dots")))
    return (shown[at : at + _KEY_COLUMNS] for at in range(0, len(shown), _KEY_COLUMNS))


def key_in_text(key: Mapping[str, Letter]) -> list[str]:
    """Lines that say which name each letter stands for."""
    rows = [[f"{x.name}: {plain_text(name)}" for name, x in row] for row in _entries(key)]
    width = max((len(cell) for row in rows for cell in row), default=0)
    return ["   ".join(cell.ljust(width) for cell in row).rstrip() for row in rows]


def key_in_latex(key: Mapping[str, Letter]) -> list[str]:
    rows = ([rf"{x.latex}\colon {latex_text(name)}" for name, x in row] for row in _entries(key))
    return [r"&\quad " + r" \qquad ".join(row) for row in rows]

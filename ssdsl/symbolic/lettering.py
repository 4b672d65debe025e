"""Letters for states, shocks and parameters, mostly Durbin and Koopman's, and printing in them.

A state's letter follows from how it moves, so that a user's own component gets the usual one.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

import attrs
import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.processes import rotation_of
from ssdsl.symbolic.recursions import SHOCK, STATE, Recursions, Variable
from ssdsl.symbolic.space import space_of
from ssdsl.symbolic.symbols import (
    ELAPSED,
    Input,
    Param,
    column_and_lag,
    inputs_in,
    latex_text,
    plain_text,
)

Key = TypeVar("Key", bound=Hashable)

_GREEK_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi "
    "psi omega Theta Phi"
)
GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθκλμνξρστφχψωΘΦ", strict=True))
_SUBSCRIPTS = str.maketrans("0123456789j", "₀₁₂₃₄₅₆₇₈₉ⱼ")
_SHOWN_DIGITS = 6
_KEY_COLUMNS = 3
_LONGEST_KEY = 120

# The letters of a state and of its shock.
_LEVEL, _SLOPE, _SEASON = ("mu", "eta"), ("nu", "zeta"), ("gamma", "omega")
_STATIONARY, _COEFFICIENT, _OTHER = ("psi", "kappa"), ("beta", "tau"), ("alpha", "xi")

_PARAMETERS = {name: name for name in GREEK} | {
    "seasonal_phi": "Phi",
    "seasonal_theta": "Theta",
    "damping": "rho",
    "period": "p",
    "loading": "lambda",
    "rate": "delta",
}
_WORD_AND_NUMBER = re.compile(
    r"(?:[^\[]*\.)?([A-Za-z_]+)(\d{0,4})(?:\[.*\])?", re.ASCII | re.DOTALL
)


class Letter(sp.Symbol):
    """A symbol with a spelling in text, which is its name, and another in LaTeX."""

    __slots__ = ("base", "subscripts")
    base: str
    subscripts: tuple[str, ...]

    def __new__(cls, text: str, base: str, subscripts: tuple[str, ...] = ()) -> "Letter":
        self = sp.Symbol.__xnew__(cls, text, real=True)
        self.base, self.subscripts = base, subscripts
        return self

    def __getnewargs_ex__(self) -> tuple[tuple[object, ...], dict[str, object]]:
        return (self.name, self.base, self.subscripts), {}

    @property
    def latex(self) -> str:
        return f"{self.base}_{{{','.join(self.subscripts)}}}" if self.subscripts else self.base

    def _latex(self, printer: Printer) -> str:
        return f"{{{self.latex}}}" if "^" in self.base else self.latex

    def numbered(self, number: int | str) -> "Letter":
        separator = "," if self.name[-1] in "₀₁₂₃₄₅₆₇₈₉" else ""
        text = self.name + separator + str(number).translate(_SUBSCRIPTS)
        return Letter(text, self.base, (*self.subscripts, str(number)))

    def starred(self) -> "Letter":
        return Letter(f"{self.name}*", f"{self.base}^{{*}}", self.subscripts)

    def at(self, time: str) -> "Letter":
        return Letter(f"{self.name}[{time}]", self.base, (*self.subscripts, time))

    def by(self, columns: tuple[str, ...]) -> "Letter":
        """The letter with a subscript for the level of each grouping column."""
        text = f"{self.name}[{','.join(map(plain_text, columns))}]"
        return Letter(text, self.base, (*self.subscripts, *map(latex_text, columns)))

    def named(self, name: str) -> "Letter":
        """The letter with a user's name as a subscript."""
        return Letter(
            f"{self.name}_{plain_text(name)}", self.base, (*self.subscripts, latex_text(name))
        )

    def expected(self) -> "Letter":
        return Letter(f"E {self.name}", rf"\mathrm{{E}}_t\,{self.latex}")

    def differentiated(self) -> "Letter":
        return Letter(
            f"d/dt {self.name}",
            rf"\tfrac{{\mathrm{{d}}}}{{\mathrm{{d}}t}}{self.base}",
            self.subscripts,
        )

    def of(self, argument: object) -> "Letter":
        return Letter(f"{self.name}({argument})", f"{self.latex}({argument})")


def letter(name: str) -> Letter:
    """The Greek letter of that name, or else the Latin one."""
    return Letter(GREEK[name], f"\\{name}") if name in GREEK else Letter(name, name)


def as_text(name: str) -> Letter:
    """A user's name as a `Letter`, escaped so that LaTeX shows it as text."""
    return Letter(plain_text(name), latex_text(name))


def covariance_of(first: Letter, second: Letter) -> Letter:
    return Letter(f"σ_{first.name}{second.name}", r"\sigma", (first.latex + second.latex,))


def variance_of(shock: Letter) -> Letter:
    return Letter(f"σ²_{shock.name}", r"\sigma^{2}", (shock.latex,))


def numbered_if_equal(wanted: Mapping[Key, Letter]) -> dict[Key, Letter]:
    """The letter wanted for each key, numbered where several keys want the same one."""
    counts, taken = Counter(wanted.values()), set(wanted.values())
    latest, letters = Counter[Letter](), {}
    for key, choice in wanted.items():
        letters[key] = choice
        while counts[choice] > 1 and letters[key] in taken:
            latest[choice] += 1
            letters[key] = choice.numbered(latest[choice])
        taken.add(letters[key])
    return letters


def _in_letters(value: sp.Expr, letters: Mapping[sp.Symbol, Letter]) -> sp.Expr:
    def spelt(symbol: sp.Symbol) -> sp.Expr:
        if symbol == ELAPSED:
            return Letter("Δt", r"\Delta t")
        if isinstance(symbol, Input):
            column, lag = column_and_lag(symbol)
            return as_text(column).at(f"t-{lag}" if lag else "t")
        return letters.get(symbol, symbol)

    floats = {x: sp.Float(x, _SHOWN_DIGITS) for x in value.atoms(sp.Float)}
    return value.xreplace({symbol: spelt(symbol) for symbol in value.free_symbols} | floats)


class _Ordered:
    """Sums as textbooks order them: the constant first, then by rising degree."""

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        def rank(term: sp.Expr) -> tuple[object, ...]:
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


@attrs.frozen(eq=False)
class Lettering:
    states: dict[int, Letter]
    shocks: dict[int, Letter]  # by the first state that each enters
    noises: dict[tuple[str, int], Letter]  # by term and series
    signals: dict[int, Letter]  # by series that has a distribution
    parameters: dict[sp.Symbol, Letter]


def lettering_of(block: Block, recursions: Recursions) -> Lettering:
    # All the harmonics of a season share the letters of its first pair.
    hidden = {state for x in recursions.harmonics.values() for state in x.states[2:]}
    kept = [state for state in recursions.states if state not in hidden]
    seconds = {
        i + 1: i for i in kept if i + 1 in recursions.states and rotation_of(block.T, i, i + 1)
    }
    loadings: dict[int, list[sp.Expr]] = {}
    for (_, state), x in block.Z.items():
        loadings.setdefault(state, []).append(x)
    roles = {i: _role(block, recursions, i, loadings.get(i, [])) for i in kept if i not in seconds}
    states = numbered_if_equal({i: letter(role[0]) for i, role in roles.items()})
    entered: dict[int, int] = {}
    for state in kept:
        for variable in recursions.states[state]:
            if variable.kind == SHOCK:
                entered.setdefault(variable.number, state)
    paired = {i: seconds[i] for i in entered if seconds.get(i) in entered}
    shocks = numbered_if_equal(
        {i: letter(roles.get(x, _OTHER)[1]) for i, x in entered.items() if i not in paired}
    )
    states |= {i: states[first].starred() for i, first in seconds.items() if first in states}
    states |= {i: as_text(block.states[i]) for i in kept if i not in states}
    shocks |= {i: shocks[first].starred() for i, first in paired.items() if first in shocks}
    shocks |= {i: as_text(f"{block.states[i]} shock") for i in entered if i not in shocks}
    noisy = [(t.name, i) for t in block.terms for i in sorted({at[1] for at in (*t.H, *t.S)})]
    noises = numbered_if_equal(dict.fromkeys(noisy, letter("varepsilon")))
    noise_of = {term.name: term.H for term in block.terms}
    variances = [(block.Q.get((i, i)), x) for i, x in shocks.items()]
    variances += [(noise_of[name].get((i, i)), x) for (name, i), x in noises.items()]
    variances += [(block.cov.get((i, i)), x) for i, x in states.items()]
    scales = {value: variance_of(x) for value, x in reversed(variances) if isinstance(value, Param)}
    crossed = [
        (x, shocks[i], shocks[j])
        for (i, j), x in block.Q.items()
        if i < j and {i, j} <= shocks.keys()
    ]
    for term in block.terms:
        crossed += [
            (x, noises[term.name, i], noises[term.name, j]) for (i, j), x in term.H.items() if i < j
        ]
    scales = {x: covariance_of(a, b) for x, a, b in crossed if isinstance(x, Param)} | scales
    signals = numbered_if_equal({x.series: letter("theta") for x in block.densities})
    taken = {*states.values(), *shocks.values(), *noises.values(), *signals.values()}
    return Lettering(states, shocks, noises, signals, _parameters(block, scales, taken))


def _role(
    block: Block, recursions: Recursions, state: int, loadings: list[sp.Expr]
) -> tuple[str, str]:
    """The letters of a state and its shock, from how it moves and how the series load on it."""
    lags = {v.lag: x for v, x in recursions.states[state].items() if v[:2] == (STATE, state)}
    is_declared = any(j == state for _, j in block.coefficient_map)
    if is_declared or any(map(inputs_in, loadings)):
        return _COEFFICIENT
    rotation = rotation_of(block.T, state, state + 1)
    if block.starts[state] == Start.STATIONARY:
        feeds_a_level = any(
            side.get(Variable(STATE, i, 1)) == 1 and Variable(STATE, state, 1) in side
            for i, side in recursions.states.items()
        )
        return _SLOPE if feeds_a_level and not loadings else _STATIONARY
    if rotation is not None:
        return _SEASON if rotation.modulus == 1 and rotation.angle.is_number else _STATIONARY
    if lags and set(lags.values()) == {-1}:
        return _SEASON
    if sp.Add(*lags.values()) == 1 and not recursions.is_constant(state):
        return _LEVEL if loadings else _SLOPE
    if lags == {1: 1} and block.starts[state] == Start.DIFFUSE:
        return _LEVEL if loadings else _SLOPE
    return _OTHER


def _parameters(
    block: Block, scales: Mapping[sp.Expr, Letter], taken: set[Letter]
) -> dict[sp.Symbol, Letter]:
    """Each parameter's letter, or its full name if that suggests no letter or a taken one."""
    space, wanted = space_of(block), {}
    for at, param in enumerate(space.params):
        match = _WORD_AND_NUMBER.fullmatch(param.name)
        word, number = match.groups() if match else ("", "")
        choice = as_text(param.name)
        if param in scales:
            choice = scales[param]
        elif word in _PARAMETERS:
            choice = letter(_PARAMETERS[word])
            choice = choice.numbered(number) if number else choice
        elif word.endswith("cov"):
            choice = letter("sigma")
        elif word.endswith("var") and at in space.variances:
            choice = Letter("σ²", r"\sigma^{2}")
        wanted[param] = as_text(param.name) if choice in taken else choice
    return numbered_if_equal(wanted)

"""`Description`: the lines of a model's equations, in text, LaTeX and sympy."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.density import SIGNAL, Density, Y
from ssdsl.symbolic.equation_system import EquationSystem
from ssdsl.symbolic.lettering import (
    Letter,
    as_text,
    in_latex,
    in_text,
    key_in_latex,
    key_in_text,
    letter,
    lettering_of,
)
from ssdsl.symbolic.levels import groupings_of, without_indicators
from ssdsl.symbolic.printing import START_WORDS, aligned_latex
from ssdsl.symbolic.recursions import CONSTANT, SHOCK, STATE, Harmonics, Side, recursions_of
from ssdsl.symbolic.symbols import Input, column_and_lag, latex_text

_T, _J = sp.symbols("t j", integer=True)
_DT = Letter("dt", r"\mathrm{d}t")  # white noise is the rate of a Wiener process, so is large
_SHORTEST_SUM = 4  # lags with one coefficient that are written with a Σ
_MOST_LINES = 40
_MOST_TERMS = 30
_MOST_NAMES = 12
_WIDEST_ALIGNED = 70  # characters


class Summand(NamedTuple):
    """A coefficient times a variable, which is summed over j if there are limits."""

    coefficient: sp.Expr
    variable: Letter | None = None
    time: sp.Expr | None = None  # None for a constant
    is_harmonic: bool = False
    limits: tuple[int, int] | None = None

    @property
    def letter(self) -> Letter | None:
        if self.variable is None:
            return None
        variable = self.variable.numbered("j") if self.is_harmonic else self.variable
        if self.time is None:
            return variable
        if (self.time - _T).is_positive:
            return variable.at(f"t+{self.time - _T}").expected()
        return variable.at("t" if self.time == _T else f"t-{_T - self.time}")

    @property
    def expression(self) -> sp.Expr:
        value = sp.S.One if self.variable is None else self.variable
        if self.time is not None:
            indices = (_J, self.time) if self.is_harmonic else (self.time,)
            value = sp.IndexedBase(value)[indices]
        return self.coefficient * (sp.Sum(value, (_J, *self.limits)) if self.limits else value)


class Line(NamedTuple):
    left: Summand
    right: list[Summand]
    variances: list[tuple[Letter, sp.Expr]]  # of the shocks that first appear in it
    harmonics: int = 0  # how many the line stands for


class Style(NamedTuple):
    """How text or LaTeX spells the parts of a line."""

    formula: Callable[[sp.Expr, Mapping[sp.Symbol, Letter]], str]
    words: Callable[[str], str]
    equals: str
    bracketed: str
    summed: str
    normal: str
    times: str
    colon: str
    gap: str
    dots: str
    follows: str


_TEXT = Style(
    in_text, str, "=", "({})", "Σ(j={}…{})", "{} ~ N(0, {})", " ", ": ", "      ", "…", "~"
)
_LATEX = Style(
    in_latex,
    latex_text,
    "&=",
    r"\left({}\right)",
    r"\sum_{{j={}}}^{{{}}}",
    r"{} \sim N\left(0, {}\right)",
    r"\, ",
    r"\colon ",
    r", \qquad ",
    r"\dots",
    r"&\sim",
)


class Description:
    """A model's equations in Greek letters, with a key to the names that they stand for.

    A description prints as text, and as LaTeX in a notebook. States that only carry lags are
    written as lags.
    """

    def __init__(self, block: Block, varying: Sequence[sp.Symbol] = ()) -> None:
        self._groupings, self._varying = groupings_of(block), varying
        self._systems = [system for system in block.equations if system.observed]
        self._block = block = _without(self._systems, without_indicators(block))
        self._recursions = recursions_of(block)
        for state in (i for system in self._systems for i in system.states):
            del self._recursions.states[state]
        self._lettering = lettering_of(block, self._recursions)
        for state, level in self._groupings.items():
            self._lettering.states[state] = self._lettering.states[state].by(level.columns)
        names = (name for x in self._systems if x.as_written for name in x.as_written.defined)
        self._letters = self._lettering.parameters | {sp.Symbol(x): as_text(x) for x in names}

    @cached_property
    def equations(self) -> tuple[sp.Eq, ...]:
        """The equations in sympy, in the model's own `symbols`: one for each series and state.

        A series with a distribution has one for its log density, and one for its signal.
        """
        return tuple(map(self._log_density, self._block.densities)) + tuple(
            sp.Eq(line.left.expression, sp.Add(*(x.expression for x in line.right)), evaluate=False)
            for line in self._lines(with_names=False)
        )

    def _observed(self, density: Density) -> tuple[Letter, Letter]:
        """The letters of a series and of its signal."""
        return _series_letter(self._block, density.series), self._lettering.signals[density.series]

    def _log_density(self, density: Density) -> sp.Eq:
        y, signal = (sp.IndexedBase(x)[_T] for x in self._observed(density))
        left = sp.log(sp.Function("p")(y, signal))
        return sp.Eq(left, density.at(density.formula, y, signal), evaluate=False)

    def _distribution(self, density: Density, style: Style) -> str:
        """A distribution written by its usual name, or else by its log density."""

        def show(formula: sp.Expr) -> str:
            return style.formula(density.at(formula, y, signal), self._letters)

        y, signal = (x.at("t") for x in self._observed(density))
        slots = {slot.name: slot for slot in density.slots}
        if (usual := density.source._in_words(SIGNAL, **slots)) is None:
            given = style.bracketed.format(f"{show(Y)} | {show(SIGNAL)}")
            return f"{style.words('log p')}{given} {style.equals} {show(density.formula)}"
        parts = (f"{style.words(label)}{style.colon}{show(x)}" for label, x in usual[1].items())
        law = style.words(usual[0]) + style.bracketed.format(", ".join(parts))
        return f"{show(Y)} {style.follows} {law}"

    def _lines(self, with_names: bool) -> list[Line]:
        """`with_names` leaves the names that a text defines in place of their values."""
        block, recursions, lettering = self._block, self._recursions, self._lettering
        lines, noise_of = [], {term.name: term.H for term in block.terms}
        for i, side in enumerate(recursions.series):
            name = lettering.signals.get(i, _series_letter(block, i))
            noises = [
                (x, noise_of[term].get((i, i), sp.S.Zero))
                for (term, series), x in lettering.noises.items()
                if series == i
            ]
            right = [*self._summands(side), *(Summand(sp.S.One, x, _T) for x, _ in noises)]
            parts = [Summand(sp.S.One, x, _T) for x in self._parts_of_series.get(i, ())]
            if right or len(parts) != 1 or i in lettering.signals:
                lines.append(Line(Summand(sp.S.One, name, _T), parts + right, noises))
        for system in self._systems:
            form = system.as_written if with_names else None
            lines += self._stated_lines(system, form or system)
        unseen = dict(lettering.shocks)
        in_families = {state for x in recursions.harmonics.values() for state in x.states}
        for state, side in recursions.states.items():
            if state in recursions.harmonics:
                lines += self._pair(recursions.harmonics[state])
            elif state not in in_families and not recursions.is_constant(state):
                new = dict.fromkeys(
                    v.number for v in side if v.kind == SHOCK and v.number in unseen
                )
                shocks = [(unseen.pop(i), block.Q.get((i, i), sp.S.Zero)) for i in new]
                left = Summand(sp.S.One, lettering.states[state], _T)
                lines.append(Line(left, list(self._summands(side)), shocks))
        return lines

    @cached_property
    def _variables(self) -> dict[EquationSystem, list[Letter]]:
        """The letters of each system's variables. One that is only a part of a series, and has that
        series' name, gets a star."""
        block, letters = self._block, {}
        observed = [series for system in self._systems for series in system.observed.values()]
        shared = {i for i, _ in (*block.Z, *block.d, *block.H)}
        shared |= {x.series for x in block.densities}
        shared |= {series for series in observed if observed.count(series) > 1}
        for system in self._systems:
            letters[system] = list(map(as_text, system.variables))
            for i, series in system.observed.items():
                if series in shared and system.variables[i] == _series_letter(block, series).name:
                    letters[system][i] = letters[system][i].starred()
        return letters

    @cached_property
    def _parts_of_series(self) -> dict[int, list[Letter]]:
        parts: dict[int, list[Letter]] = {}
        for system, letters in self._variables.items():
            for i, series in system.observed.items():
                parts.setdefault(series, []).append(letters[i])
        return parts

    def _stated_lines(self, system: EquationSystem, form: EquationSystem) -> Iterator[Line]:
        """The equations of a text, with the coefficients that this `form` of it has."""
        letters = self._variables[system]
        for i, variable in enumerate(letters):
            links = ((at, x) for at, x in form.coefficients.items() if at.equation == i)
            right = [Summand(x, letters[at.variable], _T + at.shift) for at, x in links]
            if (i, 0) in form.constants:
                right += map(_on_input, sp.Add.make_args(form.constants[i, 0]))
            shocks = []
            if (i, 0) in form.weights:
                shock = _shock_letter(system, i)
                right.append(Summand(form.weights[i, 0], shock, _T))
                variance = form.cov.get((i, i), sp.S.Zero)
                shocks.append((shock, variance / _DT if i in system.rates else variance))
            left = variable.differentiated() if i in system.rates else variable
            yield Line(Summand(sp.S.One, left, _T), right, shocks)

    def _stated_moments(self) -> Iterator[tuple[str, list[Letter], sp.Expr]]:
        for system, letters in self._variables.items():
            written = system.as_written or system
            for (i, j), x in sorted(written.cov.items()):
                if i < j:
                    shocks = [_shock_letter(system, k).at("t") for k in (i, j)]
                    yield "Cov", shocks, x / _DT if i in system.rates else x
            for i, x in written.first_mean.items():
                yield "E", [letters[i].at("1")], x
                yield "Var", [letters[i].at("1")], written.first_var.get((i, 0), sp.S.Zero)

    def _summands(self, side: Side) -> Iterator[Summand]:
        recursions, lettering = self._recursions, self._lettering
        for (kind, number), group in itertools.groupby(sorted(side), key=lambda v: v[:2]):
            lags = [(variable.lag, side[variable]) for variable in group]
            if kind == CONSTANT:
                yield Summand(lags[0][1])
            elif kind == STATE and number in recursions.harmonics:
                limits = 1, recursions.harmonics[number].count
                yield Summand(sp.S.One, lettering.states[number], _T, True, limits)
            elif kind == STATE and recursions.is_constant(number):
                yield Summand(sp.Add(*(x for _, x in lags)), lettering.states[number])
            elif number in (letters := lettering.states if kind == STATE else lettering.shocks):
                yield from _over_lags(letters[number], lags)

    def _pair(self, family: Harmonics) -> Iterator[Line]:
        cos, sin = sp.cos(family.angle * _J), sp.sin(family.angle * _J)
        pair = [self._lettering.states[state] for state in family.states[:2]]
        for state, variable, weights in zip(
            family.states, pair, ((cos, sin), (-sin, cos)), strict=False
        ):
            right = [Summand(x, of, _T - 1, True) for x, of in zip(weights, pair, strict=True)]
            shocks = []
            if (shock := self._lettering.shocks.get(state)) is not None:
                right.append(Summand(sp.S.One, shock, _T, True))
                shocks.append((shock.numbered("j"), self._block.Q[state, state]))
            yield Line(Summand(sp.S.One, variable, _T, True), right, shocks, family.count)

    def _moments(self) -> Iterator[tuple[str, list[Letter], sp.Expr]]:
        """The covariances between shocks, and what is known of the start."""
        block, lettering = self._block, self._lettering
        shocks = {i: x.at("t") for i, x in lettering.shocks.items()}
        noises = {key: x.at("t") for key, x in lettering.noises.items()}
        yield from self._stated_moments()
        for (i, j), x in sorted(block.Q.items()):
            if i < j and i in shocks and j in shocks:
                yield "Cov", [shocks[i], shocks[j]], x
        for term in block.terms:
            for (i, j), x in sorted(term.H.items()):
                if i < j:
                    yield "Cov", [noises[term.name, i], noises[term.name, j]], x
            for (i, j), x in sorted(term.S.items()):
                if i in shocks:
                    yield "Cov", [shocks[i], noises[term.name, j]], x
        for (i, _), x in sorted(block.mean.items()):
            yield "E", [self._at_start(i)], x
        for (i, j), x in sorted(block.cov.items()):
            if i <= j:
                yield "Var" if i == j else "Cov", [self._at_start(k) for k in sorted({i, j})], x

    def _at_start(self, state: int) -> Letter:
        in_family = any(state in x.states for x in self._recursions.harmonics.values())
        variable = None if in_family else self._lettering.states.get(state)
        if variable is not None and self._recursions.is_constant(state):
            return variable
        time = "0" if self._block.starts[state] == Start.BEFORE else "1"
        return (as_text(self._block.states[state]) if variable is None else variable).at(time)

    def _groups(self) -> Iterator[tuple[str, list[Letter]]]:
        """The states by how they start, and those that a panel's units have in common."""
        block, states = self._block, dict(sorted(self._lettering.states.items()))
        for level in dict.fromkeys(self._groupings.values()):
            drawn = [states.pop(i) for i, other in self._groupings.items() if other == level]
            yield f"drawn for each {level.label}", drawn
        by_start: dict[Start, list[Letter]] = {}
        for system in self._systems:
            for i in (i for i in system.states if block.starts[i] == Start.DIFFUSE):
                name = block.states[i].removeprefix(f"{system.term}.")
                name = re.sub(r"^first\((.*)\)", r"\1", name)
                by_start.setdefault(Start.DIFFUSE, []).append(as_text(name))
        for i, state in states.items():
            by_start.setdefault(block.starts[i], []).append(state)
        for start, letters in by_start.items():
            yield START_WORDS.get(start, f"{start.value} start"), letters
        for system, letters in self._variables.items():
            if any(term.shared and term.name == system.term for term in block.terms):
                yield "common to all units", letters
        shared = [states[i] for t in block.terms if t.shared for i in t.states if i in states]
        common = {term.name for term in block.terms if term.shared}
        shared += [x for (term, _), x in self._lettering.noises.items() if term in common]
        if shared:
            yield "common to all units", shared
        if self._varying:
            yield "varying by unit", [self._letters.get(x, as_text(x.name)) for x in self._varying]

    def _keys(self) -> list[dict[str, Letter]]:
        block, lettering = self._block, self._lettering
        names = {i: block.states[i] for i in sorted(lettering.states)}
        for family in self._recursions.harmonics.values():
            names[family.states[0]] += " and the other harmonics"
            del names[family.states[1]]
        states = {name: lettering.states[i] for i, name in names.items()}
        for (term, i), x in lettering.noises.items():
            states[f"{term}[{block.series[i]}]" if block.n_series > 1 else term] = x
        parameters = {param.name: x for param, x in self._letters.items()}
        return [
            {name: x for name, x in key.items() if x != as_text(name)}
            for key in (states, parameters)
        ]

    def _written(self, style: Style) -> tuple[list[tuple[str, str]], list[str], list[str]]:
        """The equations with notes on their shocks; further moments and definitions; the starts."""

        def show(value: sp.Expr) -> str:
            return style.formula(value, self._letters)

        equations = [
            (self._distribution(x, style), "") for x in self._block.densities[:_MOST_LINES]
        ]
        lines = self._lines(with_names=True)
        for line in lines[:_MOST_LINES]:
            notes = [style.normal.format(show(x.at("t")), show(var)) for x, var in line.variances]
            if line.harmonics:
                notes.append(f"j = 1, {style.dots}, {line.harmonics}")
            left, right = (_sum(x, style, show) for x in ([line.left], line.right))
            equations.append((f"{left} {style.equals} {right}", f",{style.times}".join(notes)))
        if len(lines) > _MOST_LINES:
            equations.append((style.words(f"and {len(lines) - _MOST_LINES} more equations"), ""))
        moments = [
            f"{style.words(name)}({', '.join(map(show, of))}) {style.equals} {show(value)}"
            for name, of, value in itertools.islice(self._moments(), _MOST_LINES + 1)
        ]
        if len(moments) > _MOST_LINES:
            moments[-1] = style.dots
        defined = (x.as_written.defined.items() for x in self._systems if x.as_written)
        moments += dict.fromkeys(
            f"{show(sp.Symbol(name))} {style.equals} {show(value)}"
            for name, value in itertools.islice(itertools.chain(*defined), _MOST_LINES)
        )
        groups = []
        for words, letters in self._groups():
            listed = [show(x) for x in letters[:_MOST_NAMES]]
            more = [style.dots] if len(letters) > _MOST_NAMES else []
            groups.append(style.words(words) + style.colon + ", ".join(listed + more))
        return equations, moments, groups

    def __repr__(self) -> str:
        equations, moments, groups = self._written(_TEXT)
        width = min(max(len(equation) for equation, _ in equations), _WIDEST_ALIGNED)
        lines = [f"{equation:<{width}}{_TEXT.gap}{note}".rstrip() for equation, note in equations]
        parts = [lines + moments, groups, *map(key_in_text, self._keys())]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def _repr_latex_(self) -> str:
        equations, moments, groups = self._written(_LATEX)
        lines = [
            f"{equation}{_LATEX.gap}{note}" if note else equation for equation, note in equations
        ]
        key = [line for key in self._keys() for line in key_in_latex(key)]
        starts = [r"&\quad " + r" \qquad ".join(groups)] if groups else []
        return aligned_latex([*lines, *moments, "", *starts, *key])


def _without(systems: list[EquationSystem], block: Block) -> Block:
    """The block without the entries that these systems gave it."""
    states, names = {i for x in systems for i in x.states}, {x.term for x in systems}
    if not systems:
        return block
    terms = [attrs.evolve(t, d={}, H={}, S={}) if t.name in names else t for t in block.terms]
    return attrs.evolve(
        block,
        terms=tuple(terms),
        Z={at: x for at, x in block.Z.items() if at[1] not in states},
        constraints=tuple(x for x in block.constraints if not isinstance(x, Bound)),
        equations=(),
        **{name: sparse.add(*(getattr(term, name) for term in terms)) for name in "dHS"},  # type: ignore[arg-type]
        **{
            name: {at: x for at, x in getattr(block, name).items() if at[0] not in states}  # type: ignore[arg-type]
            for name in ("T", "c", "Q", "mean", "cov")
        },
    )


def _on_input(term: sp.Expr) -> Summand:
    """A term of a constant, with its coefficient first if it multiplies a column of the data."""
    coefficient, rest = term.as_independent(Input, as_Add=False)
    if not isinstance(rest, Input):
        return Summand(term)
    column, lag = column_and_lag(rest)
    return Summand(coefficient, as_text(column), _T - lag)


def _shock_letter(system: EquationSystem, variable: int) -> Letter:
    return letter("varepsilon" if variable in system.noisy else "eta").named(
        system.variables[variable]
    )


def _series_letter(block: Block, series: int) -> Letter:
    return as_text(block.series[series]) if block.series else letter("y")


def _over_lags(variable: Letter, lags: list[tuple[int, sp.Expr]]) -> Iterator[Summand]:
    runs = itertools.groupby(enumerate(lags), key=lambda x: (x[1][0] - x[0], x[1][1]))
    for (_, coefficient), members in runs:
        run = [lag for _, (lag, _) in members]
        if len(run) >= _SHORTEST_SUM:
            yield Summand(coefficient, variable, _T - _J, limits=(run[0], run[-1]))
        else:
            yield from (Summand(coefficient, variable, _T - lag) for lag in run)


def _sum(summands: list[Summand], style: Style, show: Callable[[sp.Expr], str]) -> str:
    """The summands printed in the given order, which sympy would not keep."""
    written = [_signed(summand, style, show) for summand in summands[:_MOST_TERMS]]
    if len(summands) > _MOST_TERMS:
        written[-1:] = [f"+ {style.dots}", _signed(summands[-1], style, show)]
    whole = " ".join(written) or "0"
    return whole.removeprefix("+ ") if whole[0] != "-" else f"-{whole[2:]}"


def _signed(summand: Summand, style: Style, show: Callable[[sp.Expr], str]) -> str:
    weight, variable = summand.coefficient, summand.letter
    is_negative = not weight.is_Add and weight.could_extract_minus_sign()
    weight = -weight if is_negative else weight
    factors = [style.summed.format(*summand.limits)] if summand.limits else []
    if variable is not None:
        factors.append(show(variable))
    if weight != 1 or variable is None:
        shown = style.bracketed.format(show(weight)) if weight.is_Add else show(weight)
        # A coefficient that does not vary is written before its regressor.
        factors.insert(len(factors) if summand.time is None else 0, shown)
    return f"{'-' if is_negative else '+'} {style.times.join(factors)}"

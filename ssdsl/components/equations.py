"""Simultaneous equations B y = C x + u, whose reduced form's free coefficients are states.

Π = B⁻¹C has a column for each exogenous variable. Every equation that leaves the variable out
ties one entry of that column to the others, so each column is solved on its own.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

import attrs
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl.components.arguments import Frozen
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, hint, listing, require_choice
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.constraints import Slopes
from ssdsl.symbolic.printing import Labelled
from ssdsl.symbolic.sparse import Sparse, identity
from ssdsl.symbolic.symbols import Input, Param
from ssdsl.symbolic.system import System, annotated

INTERCEPT = "intercept"
Cell = tuple[str, str]  # (endogenous, exogenous): one coefficient of the reduced form
Dynamics = Literal["constant", "random_walk", "var"]


class _Structural(NamedTuple):
    """One equation, with its right-hand side split by kind of variable."""

    name: str
    target: str
    endogenous: tuple[str, ...]
    exogenous: tuple[str, ...]

    @property
    def slopes(self) -> tuple[Param, ...]:
        return tuple(Param(f"{self.name}.{variable}") for variable in self.endogenous)

    @property
    def row(self) -> dict[str, sp.Expr]:
        """The equation's row of B, by endogenous variable."""
        moved = zip(self.endogenous, self.slopes, strict=True)
        return {self.target: sp.S.One} | {variable: -slope for variable, slope in moved}

    @property
    def variables(self) -> set[str]:
        return {self.target, *self.endogenous, *self.exogenous}


@attrs.frozen(repr=False)
class Restrictions:
    """vec Π = `theta` · state, with (endogenous, exogenous) pairs as `rows` and `columns`."""

    theta: sp.ImmutableMatrix
    rows: list[Cell]
    columns: list[Cell]

    def _labelled(self) -> Labelled:
        rows, columns = ([_label(cell) for cell in cells] for cells in (self.rows, self.columns))
        return Labelled("Θ", self.theta.todok(), rows, columns)

    def __repr__(self) -> str:
        matrix = self._labelled()
        lines = matrix.text().split("\n")
        if lines[0][-1].isdigit():  # the grid was too wide for its labels, so it has numbers
            lines += ["Columns", *(f"  {j} {name}" for j, name in enumerate(matrix.columns, 1))]
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        return rf"$$\Theta = {self._labelled().latex_table()}$$"


@attrs.frozen(eq=False)
class _ReducedForm:
    """The free coefficients of Π as states, and their links to the rest of Π and to C."""

    exogenous: tuple[str, ...]
    rows: tuple[Cell, ...]
    columns: tuple[Cell, ...]
    coefficients: tuple[str, ...]  # the entries of C that are not zero
    theta: Sparse
    to_structural: Sparse  # the coefficients are this times the states


def _columns(given: Iterable[str], what: str) -> tuple[str, ...]:
    """Distinct names of data columns, in a fixed order; one may come alone."""
    listed = isinstance(given, Iterable) and not isinstance(given, str)
    if isinstance(given, set | frozenset):
        raise ModelError(f"{what} must be a list, because a set has no order.")
    names = tuple(given) if listed else (given,)
    for name in names:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{what} must name columns of the data, but has {name!r}.")
        if name == INTERCEPT:
            raise ModelError(
                f"{what} cannot name {INTERCEPT!r}, which stands for the constant that "
                "`intercept=True` adds. Leave it out, or rename the column."
            )
        if names.count(name) > 1:
            raise ModelError(f"{what} names {name!r} twice.")
    return tuple(map(str, names))


def _regressors(given: Iterable[str]) -> tuple[str, ...]:
    return _columns(given, "An equation's list of regressors")


@attrs.frozen
class Equation:
    """A structural equation: `target` is linear in the `regressors`, endogenous or exogenous.

    Parameters
    ----------
    target : str
        The endogenous series on its left.
    regressors : sequence of str
        The series and inputs on its right.
    intercept : bool
        Whether the equation has an intercept.
    """

    target: str
    regressors: Sequence[str] = attrs.field(default=(), converter=_regressors)
    intercept: bool = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.target, str):
            raise ModelError(f"An equation's target is one column's name, not {self.target!r}.")
        if self.target in self.regressors:
            raise ModelError(f"{self.target!r} is on both sides of its equation. Drop one.")
        if self.intercept not in (True, False):
            raise ModelError(f"`intercept` must be True or False, not {self.intercept!r}.")


def _equations(given: Mapping[str, Equation]) -> dict[str, Equation]:
    items = dict(given) if isinstance(given, Mapping) else {}
    if not items or not all(
        isinstance(name, str) and name and isinstance(equation, Equation)
        for name, equation in items.items()
    ):
        raise ModelError(
            "`equations` must map names to equations, as "
            f"{{'demand': Equation('quantity', ['price', 'income']), ...}}, not {given!r}."
        )
    return Frozen(items)


def _endogenous(given: Iterable[str]) -> tuple[str, ...]:
    return _columns(given, "`endogenous`")


def _free(given: Iterable[Sequence[str]] | None) -> tuple[Cell, ...] | None:
    if given is None:
        return None
    cells = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(cell, list | tuple) and len(cell) == 2 for cell in cells):
        raise ModelError(f"`free` must list (endogenous, exogenous) pairs, not {given!r}.")
    return tuple((str(y), str(x)) for y, x in cells)


@attrs.frozen(repr=False, eq=False)
class SimultaneousEquations(Component):
    """The reduced form Π[t] x[t] of named `equations` in the `endogenous` series.

    Slopes on endogenous variables are parameters, such as `demand.price`.

    Parameters
    ----------
    equations : mapping
        An `Equation` for each name.
    endogenous : sequence of str
        The series that the equations determine.
    dynamics : {"constant", "random_walk", "var"}
        How the coefficients move: not at all, each structural one by a random walk, or the states
        by an unconstrained autoregression.
    free : sequence of (str, str), optional
        The entries of Π that are the states, as (endogenous, exogenous) pairs.
    name, initial
        As in `Component`.
    """

    default_name = "equations"
    equations: Mapping[str, Equation] = attrs.field(converter=_equations)
    endogenous: tuple[str, ...] = attrs.field(converter=_endogenous)
    dynamics: Dynamics = "constant"
    free: tuple[Cell, ...] | None = attrs.field(default=None, converter=_free)

    def _validate_block(self) -> None:
        """Does nothing: `_check` finds every error, and deriving the block is slow."""

    def _check(self) -> None:
        super()._check()
        require_choice("dynamics", self.dynamics, get_args(Dynamics))
        for name, equation in self.equations.items():
            if equation.target not in self.endogenous:
                raise ModelError(
                    f"The target of equation {name!r}, {equation.target!r}, is not in "
                    f"`endogenous`. {hint(equation.target, self.endogenous)}"
                )
        structural = self._structural
        require_size(sum(len(eq.exogenous) for eq in structural), "SimultaneousEquations")
        _require_identified(structural, self.endogenous)
        if self.free is not None:
            _require_free(structural, self.endogenous, self.free)
        self._require_distinct_names()

    @property
    def restrictions(self) -> Restrictions:
        """The derived `theta` in vec Π = Θ·state, with its `rows` and `columns`."""
        form = self._form
        theta = sparse.dense(form.theta, len(form.rows), len(form.columns))
        return Restrictions(theta, list(form.rows), list(form.columns))

    def block(self) -> System:
        form = self._form
        T, Q = self._transition(form)
        system = System(
            T=T,
            Z=sparse.product(self._design(form), form.theta),
            Q=Q,
            initial="diffuse",
            states=[_label(cell) for cell in form.columns],
            series=self.endogenous,
        )
        return annotated(
            system,
            coefficients=form.coefficients,
            coefficient_map=dict(form.to_structural),
            constraints=tuple(_slopes(eq, form.exogenous) for eq in self._structural),
        )

    @property
    def _structural(self) -> tuple[_Structural, ...]:
        return tuple(_split(name, eq, self.endogenous) for name, eq in self.equations.items())

    @property
    def _form(self) -> _ReducedForm:
        return _reduced_form(self._structural, self.endogenous, self.free)

    def _require_distinct_names(self) -> None:
        """Refuses two parameters with one name, which would silently be tied."""
        names = [slope.name for eq in self._structural for slope in eq.slopes]
        coefficients = [f"{eq.name}.{x}" for eq in self._structural for x in eq.exogenous]
        names += coefficients
        if self.dynamics == "random_walk":
            names += [f"{name}_var" for name in coefficients if f"{name}_var" not in coefficients]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ModelError(f"{listing(twice)} would name two things. Rename a column.")

    def _design(self, form: _ReducedForm) -> Sparse:
        """The matrix that takes vec Π to the series."""
        return {
            (self.endogenous.index(y), row): sp.S.One if x == INTERCEPT else Input(x)
            for row, (y, x) in enumerate(form.rows)
        }

    def _transition(self, form: _ReducedForm) -> tuple[Sparse, Sparse]:
        size = len(form.columns)
        if self.dynamics == "var":
            cells = [(i, j) for i in range(size) for j in range(size)]
            phi = {(i, j): self._value(None, f"phi[{i + 1},{j + 1}]") for i, j in cells}
            labels = {i: str(i + 1) for i in range(size)}
            return phi, self._covariances([[None] * size] * size, labels)
        return identity(size), self._drift(form) if self.dynamics == "random_walk" else {}

    def _drift(self, form: _ReducedForm) -> Sparse:
        """The covariance of the states' steps when the structural steps are independent."""
        effect = _from_structural(self._structural, self.endogenous, form)
        steps = {(k, k): Param(f"{name}_var", lower=0) for k, name in enumerate(form.coefficients)}
        return sparse.sandwich(effect, steps)


def _split(name: str, equation: Equation, endogenous: Sequence[str]) -> _Structural:
    slopes = tuple(column for column in equation.regressors if column in endogenous)
    exogenous = tuple(column for column in equation.regressors if column not in endogenous)
    constant = (INTERCEPT,) if equation.intercept else ()
    return _Structural(name, equation.target, slopes, constant + exogenous)


def _slopes(eq: _Structural, exogenous: Sequence[str]) -> Slopes:
    included, instruments = (
        tuple(None if x == INTERCEPT else x for x in names) for names in (eq.exogenous, exogenous)
    )
    return Slopes(eq.slopes, eq.target, eq.endogenous, included, instruments)


def _label(cell: Cell) -> str:
    return f"{cell[0]}[{cell[1]}]"


@lru_cache(maxsize=64)
def _reduced_form(
    equations: tuple[_Structural, ...], endogenous: tuple[str, ...], free: tuple[Cell, ...] | None
) -> _ReducedForm:
    """Solves identified equations in terms of the `free` coefficients, or of a default choice."""
    exogenous = _exogenous(equations)
    columns = _default_free(equations, endogenous) if free is None else free
    rows = tuple((y, x) for y in endogenous for x in exogenous)
    coefficients = tuple(f"{eq.name}.{x}" for eq in equations for x in eq.exogenous)
    theta: Sparse = {}
    to_structural: Sparse = {}
    for x in exogenous:
        chosen = tuple(y for y in endogenous if (y, x) in columns)
        tied = tuple(y for y in endogenous if y not in chosen)
        solved = _eliminated(_without(equations, x), tied, chosen)
        for y, effects in solved.items():
            state = columns.index((y, x))
            theta |= {(rows.index((other, x)), state): value for other, value in effects.items()}
            for eq in (eq for eq in equations if x in eq.exogenous):
                terms = (weight * effects.get(other, 0) for other, weight in eq.row.items())
                to_structural[coefficients.index(f"{eq.name}.{x}"), state] = sp.Add(*terms)
    return _ReducedForm(
        exogenous, rows, columns, coefficients, theta, sparse.nonzero(to_structural)
    )


def _from_structural(
    equations: tuple[_Structural, ...], endogenous: tuple[str, ...], form: _ReducedForm
) -> Sparse:
    """The matrix that gives the states from the structural coefficients: entries of B⁻¹."""
    inverse = _solved(_matrix(equations, endogenous), sp.eye(len(equations)).as_immutable())
    return {
        (state, form.coefficients.index(f"{eq.name}.{x}")): inverse[endogenous.index(y), i]
        for state, (y, x) in enumerate(form.columns)
        for i, eq in enumerate(equations)
        if x in eq.exogenous and (endogenous.index(y), i) in inverse
    }


def _require_identified(equations: Sequence[_Structural], endogenous: Sequence[str]) -> None:
    """Refuses a system with no reduced form, or one that fails the order or rank condition."""
    if len(equations) != len(endogenous):
        raise ModelError(
            f"There must be one equation for each endogenous variable, but there are "
            f"{len(equations)} for {listing(endogenous)}."
        )
    if lost := [y for y in endogenous if y not in _independent(equations, endogenous)]:
        raise ModelError(
            f"The equations cannot be solved for {listing(lost)}: too few of them involve it. "
            "Check the spelling of the endogenous variables in each equation."
        )
    exogenous = _exogenous(equations)
    if not exogenous:
        raise ModelError("The equations have no exogenous variable and no intercept. Add one.")
    for eq in equations:
        excluded = [name for name in (*endogenous, *exogenous) if name not in eq.variables]
        _require_order(eq, [name for name in excluded if name in exogenous])
        _require_rank(eq, [other for other in equations if other is not eq], excluded)


def _require_free(
    equations: Sequence[_Structural], endogenous: Sequence[str], free: Sequence[Cell]
) -> None:
    """Refuses a choice of free coefficients from which the others do not follow."""
    exogenous = _exogenous(equations)
    for cell in free:
        for name, kind, known in zip(
            cell, ("endogenous", "exogenous"), (endogenous, exogenous), strict=True
        ):
            if name not in known:
                raise ModelError(f"`free` names no {kind} variable {name!r}. {hint(name, known)}")
        if free.count(cell) > 1:
            raise ModelError(f"`free` lists {cell} twice.")
    for x in exogenous:
        ties, tied = _without(equations, x), [y for y in endogenous if (y, x) not in free]
        if len(tied) != len(ties) or len(_independent(ties, tied)) < len(ties):
            valid = [cell for cell in _default_free(equations, endogenous) if cell[1] == x]
            raise ModelError(
                f"`free` must have {len(valid)} of the coefficients on {x!r}, from which the "
                f"others follow, such as {valid}; it has {[c for c in free if c[1] == x]}."
            )


def _require_order(eq: _Structural, instruments: Collection[str]) -> None:
    if len(instruments) < len(eq.endogenous):
        raise ModelError(
            f"Equation {eq.name!r} is not identified: it fails the order condition. For its "
            f"slopes on {listing(eq.endogenous)} it must leave out {len(eq.endogenous)} of the "
            f"system's exogenous variables, and it leaves out {len(instruments)}. Drop a "
            "regressor from it, or add an exogenous variable to another equation."
        )


def _require_rank(eq: _Structural, others: Sequence[_Structural], excluded: Sequence[str]) -> None:
    if (rank := len(_independent(others, excluded))) < len(others):
        raise ModelError(
            f"Equation {eq.name!r} is not identified: it fails the rank condition. The variables "
            f"that it leaves out, {listing(excluded)}, shift only {rank} of the other "
            f"{len(others)} equations independently. Drop a regressor from it, or give another "
            "equation an exogenous variable of its own."
        )


def _independent(equations: Sequence[_Structural], variables: Iterable[str]) -> set[str]:
    """A largest set of the variables, early ones first, whose columns in [B C] are independent.

    The coefficients are unrelated unknowns, so columns are independent just when each can be
    matched to an equation of its own.
    """
    matched: dict[int, str] = {}

    def place(variable: str, tried: set[int]) -> bool:
        for i, eq in enumerate(equations):
            if i not in tried and variable in eq.variables:
                tried.add(i)
                if i not in matched or place(matched[i], tried):
                    matched[i] = variable
                    return True
        return False

    return {variable for variable in variables if place(variable, set())}


def _exogenous(equations: Sequence[_Structural]) -> tuple[str, ...]:
    named = dict.fromkeys(x for eq in equations for x in eq.exogenous)
    return tuple(sorted(named, key=lambda x: x == INTERCEPT))


def _without(equations: Sequence[_Structural], x: str) -> tuple[_Structural, ...]:
    return tuple(eq for eq in equations if x not in eq.exogenous)


def _default_free(equations: Sequence[_Structural], endogenous: Sequence[str]) -> tuple[Cell, ...]:
    free: list[Cell] = []
    for x in _exogenous(equations):
        ties = _without(equations, x)
        # A target has the coefficient 1, so solving for it divides by no slope.
        tied = _independent(ties, dict.fromkeys([*(eq.target for eq in ties), *endogenous]))
        free += [(y, x) for y in endogenous if y not in tied]
    return tuple(free)


def _eliminated(
    ties: Sequence[_Structural], tied: Sequence[str], chosen: Sequence[str]
) -> Mapping[str, Mapping[str, sp.Expr]]:
    """For each chosen variable, how far all of them move when it moves by 1 and the ties hold."""
    solution = _solved(_matrix(ties, tied), -_matrix(ties, chosen)) if ties else {}
    return {
        y: {y: sp.S.One} | {tied[i]: value for (i, k), value in solution.items() if k == j}
        for j, y in enumerate(chosen)
    }


def _matrix(equations: Sequence[_Structural], variables: Sequence[str]) -> sp.ImmutableMatrix:
    rows = [eq.row for eq in equations]
    return sp.ImmutableMatrix([[row.get(y, 0) for y in variables] for row in rows])


@lru_cache(maxsize=256)
def _solved(matrix: sp.ImmutableMatrix, right: sp.ImmutableMatrix) -> Sparse:
    """matrix⁻¹ · right in lowest terms, by polynomial arithmetic: `Matrix.inv` is far slower."""
    both = DomainMatrix.from_Matrix(matrix.row_join(right))
    ring, size = both.domain, matrix.cols
    adjugate, determinant = both[:, :size].adj_det()
    solution = {}
    for at, numerator in (adjugate * both[:, size:]).to_dok().items():
        _, above, below = ring.cofactors(numerator, determinant)
        above, below = ring.to_sympy(above), ring.to_sympy(below)
        solution[at] = -above / -below if below.as_coeff_Add()[0] < 0 else above / below
    return sparse.nonzero(solution)

"""The reduced form of simultaneous equations B y = C x + u, and the restrictions on it.

Π = B⁻¹C has a column for each exogenous variable. Every equation that leaves the variable out
ties one entry of that column to the others, so each column is solved on its own.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import attrs
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from ssdsl.errors import ModelError, hint, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.printing import Labelled
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param

INTERCEPT = "intercept"
Cell = tuple[str, str]  # (endogenous, exogenous): one coefficient of the reduced form


class Structural(NamedTuple):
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
        rows, columns = ([label(cell) for cell in cells] for cells in (self.rows, self.columns))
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
class EquationsReducedForm:
    """The free coefficients of Π as states, and their links to the rest of Π and to C."""

    exogenous: tuple[str, ...]
    rows: tuple[Cell, ...]
    columns: tuple[Cell, ...]
    coefficients: tuple[str, ...]  # the entries of C that are not zero
    theta: Sparse
    to_structural: Sparse  # the coefficients are this times the states


def label(cell: Cell) -> str:
    return f"{cell[0]}[{cell[1]}]"


@lru_cache(maxsize=64)
def reduced_form(
    equations: tuple[Structural, ...], endogenous: tuple[str, ...], free: tuple[Cell, ...] | None
) -> EquationsReducedForm:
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
    return EquationsReducedForm(
        exogenous, rows, columns, coefficients, theta, sparse.nonzero(to_structural)
    )


def from_structural(
    equations: tuple[Structural, ...], endogenous: tuple[str, ...], form: EquationsReducedForm
) -> Sparse:
    """The matrix that gives the states from the structural coefficients: entries of B⁻¹."""
    inverse = _solved(_matrix(equations, endogenous), sp.eye(len(equations)).as_immutable())
    return {
        (state, form.coefficients.index(f"{eq.name}.{x}")): inverse[endogenous.index(y), i]
        for state, (y, x) in enumerate(form.columns)
        for i, eq in enumerate(equations)
        if x in eq.exogenous and (endogenous.index(y), i) in inverse
    }


def require_identified(equations: Sequence[Structural], endogenous: Sequence[str]) -> None:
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


def require_free(
    equations: Sequence[Structural], endogenous: Sequence[str], free: Sequence[Cell]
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


def _require_order(eq: Structural, instruments: Collection[str]) -> None:
    if len(instruments) < len(eq.endogenous):
        raise ModelError(
            f"Equation {eq.name!r} is not identified: it fails the order condition. For its "
            f"slopes on {listing(eq.endogenous)} it must leave out {len(eq.endogenous)} of the "
            f"system's exogenous variables, and it leaves out {len(instruments)}. Drop a "
            "regressor from it, or add an exogenous variable to another equation."
        )


def _require_rank(eq: Structural, others: Sequence[Structural], excluded: Sequence[str]) -> None:
    if (rank := len(_independent(others, excluded))) < len(others):
        raise ModelError(
            f"Equation {eq.name!r} is not identified: it fails the rank condition. The variables "
            f"that it leaves out, {listing(excluded)}, shift only {rank} of the other "
            f"{len(others)} equations independently. Drop a regressor from it, or give another "
            "equation an exogenous variable of its own."
        )


def _independent(equations: Sequence[Structural], variables: Iterable[str]) -> set[str]:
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


def _exogenous(equations: Sequence[Structural]) -> tuple[str, ...]:
    named = dict.fromkeys(x for eq in equations for x in eq.exogenous)
    return tuple(sorted(named, key=lambda x: x == INTERCEPT))


def _without(equations: Sequence[Structural], x: str) -> tuple[Structural, ...]:
    return tuple(eq for eq in equations if x not in eq.exogenous)


def _default_free(equations: Sequence[Structural], endogenous: Sequence[str]) -> tuple[Cell, ...]:
    free: list[Cell] = []
    for x in _exogenous(equations):
        ties = _without(equations, x)
        # A target has the coefficient 1, so solving for it divides by no slope.
        tied = _independent(ties, dict.fromkeys([*(eq.target for eq in ties), *endogenous]))
        free += [(y, x) for y in endogenous if y not in tied]
    return tuple(free)


def _eliminated(
    ties: Sequence[Structural], tied: Sequence[str], chosen: Sequence[str]
) -> Mapping[str, Mapping[str, sp.Expr]]:
    """For each chosen variable, how far all of them move when it moves by 1 and the ties hold."""
    solution = _solved(_matrix(ties, tied), -_matrix(ties, chosen)) if ties else {}
    return {
        y: {y: sp.S.One} | {tied[i]: value for (i, k), value in solution.items() if k == j}
        for j, y in enumerate(chosen)
    }


def _matrix(equations: Sequence[Structural], variables: Sequence[str]) -> sp.ImmutableMatrix:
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

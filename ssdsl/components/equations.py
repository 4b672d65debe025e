"""Structural equations, whose reduced form's free coefficients are states."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, get_args

import attrs
import sympy as sp

from ssdsl.components.arguments import Frozen
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, hint, listing, require_choice
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.constraints import Slopes
from ssdsl.symbolic.equations import (
    INTERCEPT,
    Cell,
    EquationsReducedForm,
    Restrictions,
    Structural,
    from_structural,
    label,
    reduced_form,
    require_free,
    require_identified,
)
from ssdsl.symbolic.sparse import Sparse, identity
from ssdsl.symbolic.symbols import Input, Param
from ssdsl.symbolic.system import System, annotated

Dynamics = Literal["constant", "random_walk", "var"]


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
        require_identified(structural, self.endogenous)
        if self.free is not None:
            require_free(structural, self.endogenous, self.free)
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
            states=[label(cell) for cell in form.columns],
            series=self.endogenous,
        )
        return annotated(
            system,
            coefficients=form.coefficients,
            coefficient_map=dict(form.to_structural),
            constraints=tuple(_slopes(eq, form.exogenous) for eq in self._structural),
        )

    @property
    def _structural(self) -> tuple[Structural, ...]:
        return tuple(_split(name, eq, self.endogenous) for name, eq in self.equations.items())

    @property
    def _form(self) -> EquationsReducedForm:
        return reduced_form(self._structural, self.endogenous, self.free)

    def _require_distinct_names(self) -> None:
        """Refuses two parameters with one name, which would silently be tied."""
        names = [slope.name for eq in self._structural for slope in eq.slopes]
        coefficients = [f"{eq.name}.{x}" for eq in self._structural for x in eq.exogenous]
        names += coefficients
        if self.dynamics == "random_walk":
            names += [f"{name}_var" for name in coefficients if f"{name}_var" not in coefficients]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ModelError(f"{listing(twice)} would name two things. Rename a column.")

    def _design(self, form: EquationsReducedForm) -> Sparse:
        """The matrix that takes vec Π to the series."""
        return {
            (self.endogenous.index(y), row): sp.S.One if x == INTERCEPT else Input(x)
            for row, (y, x) in enumerate(form.rows)
        }

    def _transition(self, form: EquationsReducedForm) -> tuple[Sparse, Sparse]:
        size = len(form.columns)
        if self.dynamics == "var":
            cells = [(i, j) for i in range(size) for j in range(size)]
            phi = {(i, j): self._value(None, f"phi[{i + 1},{j + 1}]") for i, j in cells}
            labels = {i: str(i + 1) for i in range(size)}
            return phi, self._covariances([[None] * size] * size, labels)
        return identity(size), self._drift(form) if self.dynamics == "random_walk" else {}

    def _drift(self, form: EquationsReducedForm) -> Sparse:
        """The covariance of the states' steps when the structural steps are independent."""
        effect = from_structural(self._structural, self.endogenous, form)
        steps = {(k, k): Param(f"{name}_var", lower=0) for k, name in enumerate(form.coefficients)}
        return sparse.sandwich(effect, steps)


def _split(name: str, equation: Equation, endogenous: Sequence[str]) -> Structural:
    slopes = tuple(column for column in equation.regressors if column in endogenous)
    exogenous = tuple(column for column in equation.regressors if column not in endogenous)
    constant = (INTERCEPT,) if equation.intercept else ()
    return Structural(name, equation.target, slopes, constant + exogenous)


def _slopes(eq: Structural, exogenous: Sequence[str]) -> Slopes:
    included, instruments = (
        tuple(None if x == INTERCEPT else x for x in names) for names in (eq.exogenous, exogenous)
    )
    return Slopes(eq.slopes, eq.target, eq.endogenous, included, instruments)

"""Intercepts and regressors, whose coefficients are states."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

from collections import Counter
from collections.abc import Sequence
from typing import Literal, Self, get_args

import attrs
import numpy as np
import pandas as pd
import sympy as sp
from numpy.typing import ArrayLike

from ssdsl.components.arguments import (
    ValueMatrix,
    Values,
    by_name,
    copied,
    matrix_snapshot,
    one_each,
    snapshot,
)
from ssdsl.components.base import Component
from ssdsl.data import Recipe, Source
from ssdsl.errors import ModelError, hint, listing, require_choice, require_count, require_flag
from ssdsl.limits import MAX_PERIODS
from ssdsl.models.composition import Scope
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.sparse import Sparse, identity
from ssdsl.symbolic.symbols import Input
from ssdsl.symbolic.system import System, annotated

OnCollinear = Literal["refuse", "drop"]


@attrs.frozen(repr=False, eq=False)
class Intercept(Component):
    """A constant, reported among the coefficients as `intercept`.

    Parameters
    ----------
    name, initial
        As in `Component`.
    """

    default_name = "intercept"

    def block(self) -> System:
        return annotated(
            System(T=[[1]], Z=[[1]], states=["value"]),
            coefficients=(self.name or self.default_name,),
            coefficient_map={(0, 0): sp.S.One},
        )


def _regressors(
    X: str | Sequence[str] | pd.DataFrame | pd.Series | ArrayLike | Source,
) -> Source | tuple[str, ...]:
    if isinstance(X, str):
        return (X,)
    if isinstance(X, list | tuple) or (isinstance(X, pd.Index) and X.inferred_type == "string"):
        if len(X) == 0:
            raise ModelError("Regression needs at least one column.")
        if len(names := tuple(name for name in X if isinstance(name, str))) == len(X):
            return names
    if X is None or isinstance(X, set | frozenset | int | float):
        raise ModelError(f"`X` must be a table of regressors or a list of names, not {X!r}.")
    return X if isinstance(X, Source) else Source.of(X)


def _variances(var: Values | ValueMatrix) -> object:
    return matrix_snapshot(var)


@attrs.frozen(repr=False, eq=False)
class Regression(Component):
    """The effect of regressors, whose coefficients are diffuse states.

    Parameters
    ----------
    X : DataFrame, Series, array, or names of data columns
        A categorical column becomes a dummy `x[level]` for each level but the first observed.
    varying : bool or list of str
        The columns whose coefficients follow random walks.
    lags : list of int, optional
        `[0, 1]` gives the columns `x` and `x_lag1`.
    var : optional
        The variances of the varying coefficients' steps, or their covariance matrix.
    collinear : {"refuse", "drop"}
        What to do with a column that is zero, or repeats other terms, on the observed rows. "drop"
        leaves it out with a warning, and its coefficient is NaN.
    """

    default_name = "regression"
    X: Source | tuple[str, ...] = attrs.field(converter=_regressors)
    varying: bool | Sequence[str] = copied(False)
    lags: Sequence[int] | np.ndarray | None = copied(None)
    var: Values | ValueMatrix = attrs.field(default=None, converter=_variances)
    collinear: OnCollinear = "refuse"
    _columns: tuple[tuple[str, Recipe], ...] = attrs.field(default=(), init=False, repr=False)

    def _check(self) -> None:
        super()._check()
        require_choice("value of `collinear`", self.collinear, get_args(OnCollinear))
        if max(self._lags) > MAX_PERIODS:
            raise ModelError(f"A lag must be at most {MAX_PERIODS:,}, not {max(self._lags):,}.")
        names = self.X.names if isinstance(self.X, Source) else self.X
        require_size(len(names) * len(self._lags), "Regression")
        if not isinstance(self.varying, str | tuple):
            require_flag("`varying`, unless it lists columns,", self.varying)

    def _validate_block(self) -> None:
        # The columns of an array get their names only in the sum.
        unnamed = isinstance(self.X, Source) and None in self.X.names
        if not unnamed or (isinstance(self.varying, bool) and not isinstance(self.var, dict)):
            super()._validate_block()

    def _tables(self) -> Sequence[Source]:
        return (self.X,) if isinstance(self.X, Source) else ()

    def _resolved(self, scope: Scope) -> Self:
        if isinstance(self.X, Source):
            names = scope.columns_of(self.X)
        else:
            names = self.X
            scope.open_columns += [name for name in names if name not in scope.levels]
        columns = tuple(
            (_label(recipe), recipe)
            for name in names
            for level in (scope.levels[name][1:] if name in scope.levels else [None])
            for recipe in (Recipe(name, lag, level) for lag in self._lags)
        )
        if not columns:
            raise ModelError(f"The categorical regressor {listing(names)} has only one level.")
        require_size(len(columns), "Regression")
        scope.recipes |= dict(columns)
        if self.collinear == "drop":
            scope.droppable |= {name for name, _ in columns}
        return super()._resolved(scope)._with(_columns=columns)

    @property
    def _lags(self) -> list[int]:
        lags = (0,) if self.lags is None else self.lags
        if not isinstance(lags, tuple) or not lags:
            raise ModelError(f"`lags` must list the lags to include, as [0, 1], not {lags!r}.")
        return [require_count("A lag", lag) for lag in lags]

    def block(self) -> System:
        if not self._columns:
            return self._resolved(Scope((), {})).block()
        names = [name for name, _ in self._columns]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ModelError(f"The regression has two columns named {listing(twice)}.")
        T = identity(len(names))
        Z = {(0, j): Input(name) for j, name in enumerate(names)}
        system = System(T=T, Z=Z, Q=self._drift(names), states=names)
        return annotated(system, coefficients=tuple(names), coefficient_map=T)

    def _drift(self, names: Sequence[str]) -> Sparse:
        """The covariance of the steps that the varying coefficients take."""
        moving = self._moving()
        var: object = self.var
        if var is not None and not moving:
            raise ModelError("`var` is for varying coefficients. Set `varying` too.")
        if isinstance(var, dict):
            varying = [names[i] for i in moving]
            given = by_name(var, varying, "`var`, which is for varying columns,")
            var = tuple(by_name(x, varying, "`var`") if isinstance(x, dict) else x for x in given)
        rows = snapshot(var.tolist()) if isinstance(var, sp.MatrixBase) and var.is_square else var
        if isinstance(rows, tuple) and rows and isinstance(rows[0], tuple):
            rows = one_each(rows, len(moving), "`var`")
            matrix = [one_each(row, len(moving), "A row of `var`") for row in rows]
            return self._covariances(matrix, {i: names[i] for i in moving}, "{}_var")
        listed = isinstance(var, tuple | sp.MatrixBase)
        each = one_each(var, len(moving), "`var`") if listed else (var,) * len(moving)
        return {
            (i, i): self._variance(value, f"{names[i]}_var")
            for i, value in zip(moving, each, strict=True)
        }

    def _moving(self) -> list[int]:
        """The positions of the varying coefficients, in the order that the user named them."""
        if not isinstance(self.varying, str | tuple):
            return list(range(len(self._columns))) if self.varying else []
        moving = []
        for wanted in (self.varying,) if isinstance(self.varying, str) else self.varying:
            matching = [
                i for i, (name, r) in enumerate(self._columns) if wanted in (name, r.column)
            ]
            if not matching:
                known = (name for name, _ in self._columns)
                raise ModelError(f"`varying` names no regressor {wanted!r}. {hint(wanted, known)}")
            moving += matching
        return list(dict.fromkeys(moving))


def _label(recipe: Recipe) -> str:
    level = "" if recipe.level is None else f"[{recipe.level}]"
    return f"{recipe.column}{level}" + (f"_lag{recipe.lag}" if recipe.lag else "")

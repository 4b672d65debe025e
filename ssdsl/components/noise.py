"""Measurement noise and random effects."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

from collections.abc import Sequence
from typing import Self

import attrs
import sympy as sp

from ssdsl.components.arguments import (
    Value,
    ValueMatrix,
    Values,
    column_input,
    copied,
    one_each,
)
from ssdsl.components.base import Component
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError
from ssdsl.models.composition import Scope
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.levels import Level
from ssdsl.symbolic.sparse import Sparse, identity
from ssdsl.symbolic.system import System


@attrs.frozen(repr=False, eq=False)
class MeasurementNoise(Component):
    """White noise on the observations. With a column of `weights`, H = var / weight.

    Parameters
    ----------
    var : number, Param or expression, optional
        Its variance. By default it is estimated.
    weights : str, optional
        A column that divides the variance, row by row.
    name, initial
        As in `Component`.
    """

    default_name = "noise"
    var: Value = None
    weights: str | None = None

    def block(self) -> System:
        weight = column_input(self.weights, "weights")
        return System(H=[[self._variance(self.var, "var") / weight]])


@attrs.frozen(repr=False, eq=False)
class RandomEffect(Component):
    """A constant drawn once for each unit of a panel, or for each level of the columns `by`.

    Parameters
    ----------
    column : str or list, optional
        The input that it multiplies, for a random slope. A list gives correlated effects, in which
        1 stands for the intercept.
    var : number, Param or expression, optional
        Its variance; for a list, their variances or their covariance matrix. By default all are
        estimated.
    by : str or list of str, optional
        The grouping column, or several, whose combinations are the levels. The term is named after
        them, as "batch:cask".
    name, initial
        As in `Component`.
    """

    default_name = "effect"
    column: str | sp.Expr | Sequence[str | int | sp.Expr] | None = copied(None)
    var: Values | ValueMatrix = copied(None)
    by: str | Sequence[str] | None = copied(None)

    @property
    def _by(self) -> tuple[str, ...]:
        if self.by is None:
            return ()
        names = self.by if isinstance(self.by, tuple) else (self.by,)
        are_names = names and all(isinstance(x, str) and x for x in names)
        if not are_names or len({*names}) < len(names):
            raise ModelError(f"`by` takes a column's name, or distinct names, not {self.by!r}.")
        return names

    def _check(self) -> None:
        super()._check()
        if self._by and self.initial is not None:
            raise ModelError(
                "An effect with `by` takes no `initial`. For a fixed effect of each level, use "
                "Regression on a categorical column."
            )

    def _resolved(self, scope: Scope) -> Self:
        name = self.name or scope.numbered(":".join(self._by) or self.default_name)
        return self._with(name=name)

    def _check_data(self, data: Observations) -> None:
        if self._by and all(len(data.levels.get(column, ())) == 1 for column in self._by):
            raise DataError(
                f"The grouping {':'.join(self._by)!r} has only one level, so its effect cannot be "
                "told from a constant. It needs two levels or more."
            )

    def block(self) -> System:
        level = Level(*self._by) if self._by else 1
        if not isinstance(self.column, tuple):
            drawn = Known([0], [[self._variance(self.var, "var")]])
            loading = _loading(self.column) * level
            return System(T=[[1]], Z=[[loading]], initial=drawn, states=["value"])
        labels = [str(column) for column in self.column]
        if not labels or len({*labels}) < len(labels):
            raise ModelError(f"`column` must list distinct columns, as [1, 'days'], not {labels}.")
        return System(
            T=identity(len(labels)),
            Z=[[_loading(column) * level for column in self.column]],
            initial=Known([0] * len(labels), self._covariance(labels)),
            states=[f"value[{label}]" for label in labels],
        )

    def _covariance(self, labels: Sequence[str]) -> Sparse:
        """From a matrix, or from the variances alone, which leave the covariances free."""
        size, var = len(labels), self.var
        if isinstance(var, sp.MatrixBase) and var.is_square:
            var = tuple(map(tuple, var.tolist()))
        given = one_each(var, size, "`var`")
        if any(isinstance(row, tuple) for row in given):
            rows = [one_each(row, size, "A row of `var`") for row in given]
        else:
            rows = [tuple(x if i == j else None for j in range(size)) for i, x in enumerate(given)]
        return self._covariances(rows, dict(enumerate(labels)))


def _loading(column: object) -> sp.Expr:
    return column_input(None if type(column) is int and column == 1 else column, "column")

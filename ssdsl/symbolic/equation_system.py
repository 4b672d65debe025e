"""`EquationSystem`: the equations that a block was derived from, as their author wrote them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import generic_values
from ssdsl.symbolic.sparse import Sparse, mapped, shifted
from ssdsl.symbolic.symbols import Param, params_in

_NO_ROOT = 1e-10  # an eigenvalue of I − B that is only rounding


class Link(NamedTuple):
    """The place of a coefficient: `variable` enters `equation`, `shift` periods later."""

    equation: int
    variable: int
    shift: int = 0


@attrs.frozen(eq=False)
class EquationSystem:
    """x[t] = Σ coefficient · x[t + shift] + constant + weight · shock, for each variable x.

    For the variables in `rates`, the right side is dx / dt. Once the system has a block, the
    variables are `loadings` times the states, plus `offsets`, plus the noise of `noisy` series.
    """

    variables: tuple[str, ...]
    observed: Mapping[int, int]  # the series of each observed variable
    coefficients: Mapping[Link, sp.Expr]
    constants: Sparse  # a column
    weights: Sparse  # a column, with an entry for each equation that has a shock
    cov: Sparse  # of the shocks
    rates: frozenset[int] = frozenset()
    first_mean: Mapping[int, sp.Expr] = attrs.field(factory=dict)  # of variables with a given start
    first_var: Sparse = attrs.field(factory=dict)  # a column
    defined: Mapping[str, sp.Expr] = attrs.field(factory=dict)  # functions of the parameters
    # Where a text has definitions: its equations with those as plain symbols, and their values.
    as_written: "EquationSystem | None" = None

    term: str = ""
    states: tuple[int, ...] = ()
    loadings: Sparse = attrs.field(factory=dict)
    offsets: Sparse = attrs.field(factory=dict)  # a column
    noisy: frozenset[int] = frozenset()  # the variables whose shock is measurement noise
    columns: Mapping[int, str] = attrs.field(factory=dict)  # the name of each in `states()`

    def mapped(self, function: Callable[[sp.Expr], sp.Expr]) -> "EquationSystem":
        coefficients = {at: function(x) for at, x in self.coefficients.items()}
        return attrs.evolve(
            self,
            coefficients={at: x for at, x in coefficients.items() if x != 0},
            constants=mapped(self.constants, function),
            weights=mapped(self.weights, function),
            cov=mapped(self.cov, function),
            first_mean={i: function(x) for i, x in self.first_mean.items()},
            first_var=mapped(self.first_var, function),
            defined={name: function(x) for name, x in self.defined.items()},
            as_written=self.as_written and self.as_written.mapped(function),
            loadings=mapped(self.loadings, function),
            offsets=mapped(self.offsets, function),
        )

    def placed(self, state: int, rows: Sequence[int]) -> "EquationSystem":
        """The system in a sum, where its states begin at `state` and its series are `rows`."""
        return attrs.evolve(
            self,
            states=tuple(i + state for i in self.states),
            loadings=shifted(self.loadings, 0, state),
            observed={i: rows[series] for i, series in self.observed.items()},
        )

    def copied_for(self, series: str) -> "EquationSystem":
        """The system as one of several copies, each for a series."""
        return attrs.evolve(
            self,
            variables=tuple(f"{name}[{series}]" for name in self.variables),
            columns={i: f"{name}[{series}]" for i, name in self.columns.items()},
            defined={f"{name}[{series}]": x for name, x in self.defined.items()},
        )

    def expressions(self) -> Iterator[sp.Expr]:
        """Equation by equation its coefficients, and then the shocks and the given starts."""
        by_equation = [*self.coefficients.items(), *self.constants.items(), *self.weights.items()]
        yield from (x for _, x in sorted(by_equation, key=lambda item: item[0][0]))
        yield from (self.cov[at] for at in sorted(self.cov, key=lambda at: (at[0] != at[1], at)))
        yield from (*self.first_mean.values(), *self.first_var.values())

    def loops(self) -> list[list[int]]:
        """The groups of variables that feed back on one another, each after those that it reads."""
        links = [link[:2] for link in self.coefficients]
        return sparse.strong_groups(range(len(self.variables)), links)

    def free_lags(self, variable: int) -> tuple[sp.Expr, ...]:
        """A variable's coefficients on itself, if they are unbounded parameters on lags 1, 2, …"""
        own = {
            -at.shift: x for at, x in self.coefficients.items() if at[:2] == (variable, variable)
        }
        values = tuple(own.get(lag, sp.S.Zero) for lag in range(1, len(own) + 1))
        is_free = all(isinstance(x, Param) and x.bounds == (-np.inf, np.inf) for x in values)
        return values if is_free else ()

    def latent_entries(self) -> Iterator[sp.Expr]:
        """What no matrix need hold: the expressions in the variables that are not series, and the
        parameters, some of which may have no effect."""
        yield from dict.fromkeys(param for x in self.expressions() for param in params_in(x))
        for matrix in (self.loadings, self.offsets):
            yield from (x for (i, _), x in matrix.items() if i not in self.observed)

    def key(self) -> Hashable:
        parts = (self.coefficients, self.constants, self.loadings, self.offsets, self.defined)
        return self.variables, tuple(frozenset(part.items()) for part in parts)


def undetermined_variables(system: EquationSystem) -> list[int]:
    """A loop of simultaneous equations that is singular whatever the parameters, if there is one.
    Only their solution can tell that of equations with leads."""
    exempt = system.rates | {link.equation for link in system.coefficients if link.shift > 0}
    B = {at[:2]: x for at, x in system.coefficients.items() if not at.shift}
    loops = sparse.strong_groups(
        [i for i in range(len(system.variables)) if i not in system.rates], B
    )
    for loop, part in zip(loops, sparse.diagonal_blocks(B, loops), strict=True):
        if not part or not exempt.isdisjoint(loop):
            continue
        matrix = generic_values(part, len(loop))
        if np.isfinite(matrix).all() and np.abs(1 - np.linalg.eigvals(matrix)).min() < _NO_ROOT:
            return loop
    return []

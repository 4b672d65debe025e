"""`EquationSystem`: the equations that a block was derived from, as their author wrote them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import sympy as sp

from ssdsl.symbolic.sparse import Sparse, mapped, shifted


class Link(NamedTuple):
    """The place of a coefficient: `variable` enters `equation`, `shift` periods later."""

    equation: int
    variable: int
    shift: int = 0


@attrs.frozen(eq=False)
class EquationSystem:
    """x[t] = Σ coefficient · x[t + shift] + constant + shock, with an equation for each variable.

    For the variables in `rates`, the right side is dx / dt. Once the system has a block, the
    variables are `loadings` times the states, plus `offsets`, plus the noise of `noisy` series.
    """

    variables: tuple[str, ...]
    observed: Mapping[int, int]  # the series of each observed variable
    coefficients: Mapping[Link, sp.Expr]
    constants: Sparse  # a column
    cov: Sparse  # of the shocks
    rates: frozenset[int] = frozenset()
    first_mean: Mapping[int, sp.Expr] = attrs.field(factory=dict)  # of variables with a given start
    first_var: Sparse = attrs.field(factory=dict)  # a column
    defined: Mapping[str, sp.Expr] = attrs.field(factory=dict)  # functions of the parameters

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
            cov=mapped(self.cov, function),
            first_mean={i: function(x) for i, x in self.first_mean.items()},
            first_var=mapped(self.first_var, function),
            defined={name: function(x) for name, x in self.defined.items()},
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

    def latent_entries(self) -> Iterator[sp.Expr]:
        """The expressions in the variables that are not series, which no matrix need hold."""
        for matrix in (self.loadings, self.offsets):
            yield from (x for (i, _), x in matrix.items() if i not in self.observed)

    def key(self) -> Hashable:
        parts = (self.coefficients, self.constants, self.loadings, self.offsets, self.defined)
        return self.variables, *(frozenset(part.items()) for part in parts)

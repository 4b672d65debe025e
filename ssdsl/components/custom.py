"""Components that users write themselves: as matrices, or as equations."""

# ruff: noqa: RUF009  (`copied` makes an attrs field)

from collections.abc import Iterable, Sequence

import attrs

from ssdsl.components.arguments import copied, distinct_names, input_names
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, listing
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.equation_system import EquationSystem
from ssdsl.symbolic.realisation import realised
from ssdsl.symbolic.symbols import Input, MatrixLike, column_and_lag
from ssdsl.symbolic.system import System, system_of
from ssdsl.symbolic.text.equations import equations_of


@attrs.frozen(repr=False, eq=False)
class StateSpace(Component):
    """Any system, by its matrices. Entries are numbers, or expressions in `Param`s and `Input`s.

        α[t] = T α[t-1] + c + η[t]      Var η = Q
        y[t] = Z α[t]   + d + ε[t]      Var ε = H,  Cov(η[t], ε[t]) = S

    A matrix left out is zero.

    Parameters
    ----------
    T, Z, Q, H, c, d, S : matrix, optional
        Nested lists, arrays, sympy matrices, or dicts from (row, column) to entry.
    states, series : sequence of str, optional
        Their names.
    name, initial
        As in `Component`.
    """

    T: MatrixLike | None = copied(None)
    Z: MatrixLike | None = copied(None)
    Q: MatrixLike | None = copied(None)
    H: MatrixLike | None = copied(None)
    c: MatrixLike | None = copied(None)
    d: MatrixLike | None = copied(None)
    S: MatrixLike | None = copied(None)
    states: Sequence[str] | None = copied(None)
    series: Sequence[str] | None = copied(None)

    def block(self) -> System:
        matrices = (self.T, self.Z, self.Q, self.H, self.c, self.d, self.S)
        return System(*matrices, states=self.states, series=self.series)


def _observed(names: str | Iterable[str]) -> tuple[str, ...]:
    return distinct_names([names] if isinstance(names, str) else names, "`observed` takes", 1)


@attrs.frozen(repr=False, eq=False)
class Dynamics(Component):
    """A linear model written as equations, with lags, expectations or continuous time.

        y = level + gap
        level = level[-1] + shock(level_var)
        gap = a*gap[-1] - b*rate[-1] + shock(gap_var)

    Each variable stands on the left of one equation, and any other name is an input or a
    parameter. `x[-1]` is a lag, `x[+1]` an expectation, and `d(x) = …` a rate of change. The text
    is never run as code.

    Parameters
    ----------
    text : str
        The equations, with any covariances (`x ~~ y`), starts (`initial x = m`), definitions
        (`k := a/b`), bounds (`0 < a < 1`) and start values (`start a = 0.9`).
    observed : list of str
        The variables that are series. With one, the component takes any one series.
    inputs : list of str
        The columns of the data that the equations read.
    name, initial
        As in `Component`. By default the start is derived: diffuse along unit roots, and
        stationary in the other directions.
    """

    default_name = "dynamics"
    text: str
    observed: Sequence[str] = attrs.field(converter=_observed)
    inputs: Sequence[str] = attrs.field(default=(), converter=input_names)

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.text, str):
            raise ModelError(f"`text` must be the equations as text, not {self.text!r:.60}.")
        if odd := [x for x in self.inputs if column_and_lag(Input(x))[1]]:
            raise ModelError(f"`inputs` lists columns, without lags as in {listing(odd)}.")

    def block(self) -> System:
        return system_of(self._realised(*equations_of(self.text, self.observed, self.inputs)))

    def _realised(self, system: EquationSystem, bounds: Sequence[Bound]) -> Block:
        block, name = realised(system), self.name or self.default_name
        (solved,) = block.equations
        columns = {i: f"{name}.{variable}" for i, variable in solved.columns.items()}
        equations = (attrs.evolve(solved, term=name, columns=columns),)
        return attrs.evolve(block, constraints=(*block.constraints, *bounds), equations=equations)

    def _rederived(self, block: Block) -> Block:
        """A restriction may make a unit root, or cut a link between variables."""
        if block is self._named_block() or self.initial is not None:
            return block
        bounds = [x for x in block.constraints if isinstance(x, Bound)]
        return self._with_full_names(self._realised(block.equations[0], bounds))

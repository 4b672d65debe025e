"""`SystemMap`: the numeric system at any parameters, and gradients pulled back through it."""

from functools import cached_property

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import (
    ONE,
    Gradient,
    NumericSystem,
    new_tangents,
    with_shared_units,
)
from ssdsl.compiled import padded, square
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, listing
from ssdsl.lowering import evaluation
from ssdsl.lowering.evaluation import FIRST_SCALAR, Lowering
from ssdsl.lowering.program import program_of
from ssdsl.lowering.start import StartNode
from ssdsl.lowering.stream import RowStream, draws_of, shape_of
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic.exponential import NOT_STABLE, spans_a_long_gap
from ssdsl.symbolic.functions import why_not_finite
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import symbols_of


class SystemMap:
    """A structure joined to data. `resumed` data follow others, whose filter supplies the start.

    Its `template` is the system with zeros for all that depends on parameters.
    """

    def __init__(self, structure: Structure, data: Observations, resumed: bool = False) -> None:
        self.structure, self.data, self._resumed = structure, data, resumed
        self.program = program = program_of(structure, shape_of(data))
        self.stream = RowStream(data, program.plan)
        self.n_rows = len(self.stream.y)
        self.columns = [self.stream.column(symbol) for symbol in program.inputs]
        self._offsets, self._entries = program.placed(self.n_rows)
        self.n_scalar = FIRST_SCALAR + len(program.scalars.expressions)
        self.n_dependent = self.n_scalar + len(program.varying.expressions) * self.n_rows
        given = program.given(np.zeros(0), self.columns).ravel()
        values = np.concatenate([np.zeros(self.n_dependent), program.numbers, given])
        values[ONE] = 1
        if np.count_nonzero(finite := np.isfinite(values)) < len(values):
            raise DataError(self._not_finite(int(finite.argmin()), np.zeros(len(program.params))))
        self.template = self._template(values)

    def entries(self, name: str) -> np.ndarray:
        """The non-zero entries of one of the program's matrices."""
        return self._entries[name]

    def _template(self, values: np.ndarray) -> NumericSystem:
        program, plan, stream = self.program, self.program.plan, self.stream
        T, Q, Z, H = map(self.entries, "TQZH")
        diffuse, n_units = program.diffuse[None], len(stream.units) - 1
        if plan.shared:
            is_shared = np.array([plan.states[i] in plan.shared for i in program.diffuse], bool)
            diffuse = np.where(
                is_shared == (np.arange(n_units) == n_units - 1)[:, None], diffuse, -1
            )
        m, n_common = program.n_states, len(plan.constants) + len(plan.drifting) * stream.n_shared
        draws, self._drawn = np.zeros((len(stream.time), 0), int), list[int]()
        if plan.grouped:
            draws, self._drawn = draws_of(self.data, plan.grouped)
            draws = n_common + draws.take(stream.periods[:-1], axis=0, mode="clip")
        starts = 0 if self._resumed else n_units if program.start_varies else 1
        system = NumericSystem(
            y=np.ascontiguousarray(stream.y, float),
            periods=stream.periods,
            units=stream.units,
            time=stream.time,
            values=values,
            n_dependent=self.n_dependent,
            T=T,
            Q=Q,
            Z=Z,
            Z_starts=program.Z_starts,
            H=H,
            mean=np.zeros((starts, m)),
            cov=np.zeros((starts, m, m)),
            diffuse=np.ascontiguousarray(diffuse),
            n_constant=len(plan.constants),
            n_drifting=len(plan.drifting),
            n_draws=len(self._drawn),
            draws=draws,
            G=self.entries("G"),
            known=np.full(n_common + len(self._drawn), np.nan),
            loading_scale=program.loading_scale(self.input_sizes),
            difference_var=stream.difference_var.copy(),
        )
        return with_shared_units(system)

    @cached_property
    def input_sizes(self) -> np.ndarray:
        """The root mean square of each input."""
        return np.sqrt([column @ column / len(column) for column in self.columns])

    @property
    def is_compiled(self) -> bool:
        """Whether kernels have every function that the model uses."""
        return self.program.scalars.tape.is_compiled and self.program.varying.tape.is_compiled

    def lowering(self, template: NumericSystem) -> Lowering:
        """New memory in which kernels fill a copy of the template."""
        program, size = self.program, len(self.program.stationary)
        system = template.replace(
            values=template.values.copy(), mean=template.mean.copy(), cov=template.cov.copy()
        )
        start = StartNode(
            **{name: self.entries(name) for name in ("mean", "cov")},
            **{name: self.entries(f"stationary {name}") for name in "TcQ"},
            system=system,
            stationary=program.stationary,
            solver=linalg.new_lyapunov(size),
            vector=padded(1, size),
            matrix=square(size),
            product=square(size),
        )
        largest = max((len(block.states) for block in program.joint_blocks), default=0)
        return Lowering(
            system=system,
            start=start,
            bounded=self.entries("bounds"),
            least=program.limits[0],
            most=program.limits[1],
            blocks=self.entries("blocks"),
            block_starts=program.block_starts,
            block=padded(largest, largest),
        )

    def compiled_lowering(self, template: NumericSystem, n_tangents: int) -> Lowering:
        """A `lowering` whose kernels also run the tapes, with tangents by the first parameters."""
        program, lowering = self.program, self.lowering(template)
        return lowering.replace(
            runs_tapes=True,
            theta=np.zeros(len(program.params)),
            gradient=np.zeros(len(program.params)),
            scalars=program.scalars.tape.machine(n_tangents),
            varying=program.varying.tape.machine(n_tangents),
            inputs=self._varying_inputs,
            first_alike=self._first_alike,
            tangents=new_tangents(lowering.system, n_tangents),
        )

    @cached_property
    def _varying_inputs(self) -> np.ndarray:
        return np.array(self.columns) if self.program.varying.expressions else np.zeros((0, 0))

    @cached_property
    def _first_alike(self) -> np.ndarray:
        """For each row, the first with the same inputs. Only a matrix node is worth the search."""
        if not self.program.varying.tape.has_operations:
            return np.zeros(0, np.int64)
        read = symbols_of(self.program.varying.expressions)
        inputs = self._varying_inputs[[symbol in read for symbol in self.program.inputs]]
        _, firsts, kinds = np.unique(inputs.T, True, True, axis=0)
        return firsts[kinds.ravel()]

    def refill(self, lowering: Lowering, template: NumericSystem) -> None:
        """Makes memory that served other data of the same pattern serve these."""
        system = lowering.system
        system.y, system.values[:] = template.y, template.values
        system.loading_scale = template.loading_scale
        system.difference_var = template.difference_var
        lowering.inputs, lowering.first_alike = self._varying_inputs, self._first_alike

    def point(self, theta: np.ndarray) -> "SystemPoint":
        """The system at `theta` with what its derivatives need, or `Infeasible` with the reason."""
        point = SystemPoint(self, self.lowering(self.template))
        point.move_to(theta)
        return point

    def at(self, theta: np.ndarray) -> NumericSystem:
        """The system at `theta`, or `Infeasible` with the reason."""
        return self.point(theta).system

    def why_invalid(self, point: Lowering, theta: np.ndarray) -> str:
        """The message for the status with which the kernel refused a point."""
        program = self.program
        if point.status == evaluation.NOT_FINITE:
            return self._not_finite(point.at, theta)
        if point.status == evaluation.OUT_OF_BOUNDS:
            bound, entry = program.bounds[point.at], point.bounded[point.at]
            value = point.system.values[entry["at"] + point.row]
            return (
                f"{bound.name} must lie in [{bound.lower:g}, {bound.upper:g}], but is "
                f"{value:g}{self._at(point.row) if entry['stride'] else ''}."
            )
        if point.status == evaluation.INDEFINITE:
            label = program.joint_blocks[point.at].label
            return f"The covariance matrix of {label} is not positive semidefinite."
        if any(map(spans_a_long_gap, program.matrices["stationary T"].values())):
            return NOT_STABLE
        roots, vectors = np.linalg.eig(point.start.solver.T[:, : len(program.stationary)])
        state = program.stationary[np.abs(vectors[:, np.abs(roots).argmax()]).argmax()]
        return (
            f"{listing(program.terms_of([state]))} starts from its stationary distribution, "
            f"but has a root of modulus {np.abs(roots).max():.6g} at these values. Keep it below "
            "1, or give initial='diffuse' or a Known start."
        )

    def _not_finite(self, at: int, theta: np.ndarray) -> str:
        program, place = self.program, int(self._offsets.searchsorted(at, "right")) - 1
        value, row = program.values[place], at - self._offsets[place]
        if spans_a_long_gap(value):
            return NOT_STABLE
        varies = self._offsets[place + 1] - self._offsets[place] > 1
        numbers = [*theta, *(column[row] for column in self.columns)]
        point = dict(zip([*program.params, *program.inputs], numbers, strict=True))
        return why_not_finite(value, point, self._at(row) if varies else " at these parameters")

    def cancellation(self, theta: np.ndarray) -> str | None:
        """The message for an entry whose formula has lost its digits, which kernels do not see."""
        return self.program.cancellations.complaint(theta, self.columns)

    def _at(self, row: int) -> str:
        return f" at {self.data.label(int(row))}" if row < self.stream.n_given else ""

    def effect_names(self) -> list[str]:
        """The state that each diffuse effect stands for."""
        plan = self.program.plan
        own = [plan.states[i] for i in self.program.diffuse]
        numbers = [*own, *plan.constants, *plan.carried * self.stream.n_shared, *self._drawn]
        return [plan.block.states[number] for number in numbers]


class SystemPoint:
    """A `SystemMap`'s system at the parameters that it was last moved to. It has one owner."""

    def __init__(self, system_map: SystemMap, lowering: Lowering) -> None:
        self._map, self.lowering, self.system = system_map, lowering, lowering.system
        self._is_compiled = lowering.runs_tapes

    def move_to(self, theta: np.ndarray) -> None:
        """Raises `Infeasible` with the reason if the model is not valid at `theta`."""
        lowering, self._theta = self.lowering, theta
        require_within_bounds(self._map.structure.space, theta)
        lowering.with_tangents, lowering.runs_tapes = False, self._is_compiled
        if self._is_compiled:
            lowering.theta[:] = theta
            evaluation.lower(lowering)
        # Python also has the functions that kernels lack, and complex roots on the way to a value.
        if not self._is_compiled or lowering.status == evaluation.NOT_FINITE:
            self._set_values(theta)
            evaluation.lower(lowering)
        if lowering.status != evaluation.VALID:
            raise Infeasible(self._map.why_invalid(lowering, theta))
        if complaint := self._map.cancellation(theta):
            raise Infeasible(complaint)

    def _set_values(self, theta: np.ndarray) -> None:
        program, values, n_scalar = self._map.program, self.system.values, self._map.n_scalar
        self.lowering.runs_tapes = False
        values[FIRST_SCALAR:n_scalar] = program.scalars(theta)
        if program.varying.expressions:
            by_row = program.varying(theta, self._map.columns)
            values[n_scalar : self.system.n_dependent] = by_row.ravel()

    def pull_back(self, gradient: Gradient) -> np.ndarray:
        """The derivatives by the parameters, from those by the system."""
        terms, program, n_scalar = self.lowering.terms, self._map.program, self._map.n_scalar
        terms.by_values, terms.by_mean, terms.by_cov = (np.array(x, order="C") for x in gradient)
        evaluation.pull_back(self.lowering)
        if self.lowering.runs_tapes:
            return self.lowering.gradient.copy()
        by_params = program.scalars.pull_back(terms.by_values[FIRST_SCALAR:n_scalar], self._theta)
        if program.varying.expressions:
            by_row = terms.by_values[n_scalar:].reshape(-1, self._map.n_rows)
            by_params = by_params + program.varying.pull_back(
                by_row, self._theta, self._map.columns
            )
        return by_params

    def set_tangents(self) -> None:
        """Fills the derivatives of the system by the parameters, in a compiled lowering."""
        self.lowering.with_tangents = True
        evaluation.lower(self.lowering)

    @property
    def largest_root(self) -> float:
        """The modulus of the largest root of T among the states that begin stationary."""
        T = self.lowering.start.solver.T
        return linalg.spectral_radius(T[:, : len(T)])


def require_within_bounds(space: Space, theta: np.ndarray) -> None:
    if np.count_nonzero(outside := (theta < space.lower) | (theta > space.upper)):
        raise Infeasible(f"The model is not valid: {space.complaint(int(outside.argmax()), theta)}")

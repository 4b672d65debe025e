"""`Lowered`: a structure joined to data, as a function from parameters to a numeric system."""

from functools import cached_property

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import (
    Gradient,
    NumericSystem,
    Tangents,
    Terms,
    new_tangents,
    with_shared_units,
)
from ssdsl.compiled import padded, square
from ssdsl.compiled.machine import Machine
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, listing
from ssdsl.lowering import evaluation
from ssdsl.lowering.evaluation import FIRST_SCALAR, Lowering, StartNode
from ssdsl.lowering.program import program_of
from ssdsl.lowering.stream import Stream, shape_of
from ssdsl.lowering.structure import Structure


class Lowered:
    """`resumed` data follow others, whose filter supplies the start."""

    def __init__(self, structure: Structure, data: Observations, resumed: bool = False) -> None:
        self.structure, self.data, self._resumed = structure, data, resumed
        self.program = program = program_of(structure, shape_of(data))
        self.stream = Stream(data, program.plan)
        self.n_rows = len(self.stream.y)
        self.columns = [self.stream.column(symbol) for symbol in program.inputs]
        self._offsets, self._entries = program.placed(self.n_rows)
        self._n_scalar = FIRST_SCALAR + len(program.scalars.expressions)
        self._n_dependent = self._n_scalar + len(program.varying.expressions) * self.n_rows
        given = program.given(np.zeros(0), self.columns).ravel()
        values = np.concatenate([np.zeros(self._n_dependent), program.numbers, given])
        values[1] = 1
        if not (finite := np.isfinite(values)).all():
            raise DataError(self._not_finite(int(finite.argmin())))
        self.blank = self._blank_system(values)

    def entries(self, name: str) -> np.ndarray:
        """Those of one of the program's matrices."""
        return self._entries[self.program.slices[name]]

    def _blank_system(self, values: np.ndarray) -> NumericSystem:
        """The system with zeros for all that depends on parameters."""
        program, plan, stream = self.program, self.program.plan, self.stream
        T, Q, Z, H = map(self.entries, "TQZH")
        diffuse, n_units = program.diffuse[None], len(stream.units) - 1
        if plan.shared:
            is_shared = np.array([plan.states[i] in plan.shared for i in program.diffuse], bool)
            diffuse = np.where(
                is_shared == (np.arange(n_units) == n_units - 1)[:, None], diffuse, -1
            )
        m, n_common = program.n_states, len(plan.constants) + len(plan.drifting) * stream.n_shared
        starts = 0 if self._resumed else n_units if program.start_varies else 1
        system = NumericSystem(
            y=np.ascontiguousarray(stream.y, float),
            periods=stream.periods,
            units=stream.units,
            time=stream.time,
            values=values,
            n_dependent=self._n_dependent,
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
            known=np.full(n_common, np.nan),
            loading_scale=program.loading_scale(self.input_sizes),
            difference_var=stream.difference_var.copy(),
        )
        return with_shared_units(system)

    @cached_property
    def input_sizes(self) -> np.ndarray:
        """The root mean square of each input."""
        return np.array([np.sqrt(column @ column / len(column)) for column in self.columns])

    @property
    def is_compiled(self) -> bool:
        """Whether kernels have every function that the model uses."""
        return self.program.scalars.tape.is_compiled and self.program.varying.tape.is_compiled

    def lowering(self, blank: NumericSystem, n_tangents: int | None = None) -> Lowering:
        """Memory in which a kernel fills a copy of the blank system: from its parameters if a
        number of tangents is given, and else from its values."""
        program, size = self.program, len(self.program.stationary)
        system = blank.replace(
            values=blank.values.copy(), mean=blank.mean.copy(), cov=blank.cov.copy()
        )
        start = StartNode(
            **{name: self.entries(name) for name in ("mean", "cov")},
            **{name: self.entries(f"stationary {name}") for name in "TcQ"},
            stationary=program.stationary,
            solver=linalg.new_lyapunov(size),
            vector=padded(1, size),
            matrix=square(size),
            product=square(size),
        )
        compiled: dict = {"scalars": Machine(), "varying": Machine(), "tangents": Tangents()}
        if n_tangents is not None:
            compiled = {
                "theta": np.zeros(len(program.params)),
                "gradient": np.zeros(len(program.params)),
                "scalars": program.scalars.tape.machine(n_tangents),
                "varying": program.varying.tape.machine(n_tangents),
                "tangents": new_tangents(system, n_tangents),
            }
            if program.varying.expressions:
                compiled["inputs"] = np.array(self.columns)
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
            terms=Terms(),
            **compiled,
        )

    def refill(self, lowering: Lowering, blank: NumericSystem) -> None:
        """Makes memory that served other data of the same pattern serve these."""
        system = lowering.system
        system.y, system.values[:] = blank.y, blank.values
        system.loading_scale, system.difference_var = blank.loading_scale, blank.difference_var
        if self.program.varying.expressions:
            lowering.inputs = np.array(self.columns)

    def point(self, theta: np.ndarray) -> Lowering:
        """The system at `theta` with what its derivatives need, or `Infeasible` with the reason."""
        program, space = self.program, self.structure.space
        if (outside := (theta < space.lower) | (theta > space.upper)).any():
            raise Infeasible(f"The model is not valid: {space.complaint(outside.argmax(), theta)}")
        point = self.lowering(self.blank)
        values = point.system.values
        values[FIRST_SCALAR : self._n_scalar] = program.scalars(theta)
        if program.varying.expressions:
            values[self._n_scalar : self._n_dependent] = program.varying(
                theta, self.columns
            ).ravel()
        evaluation.lower(point)
        if point.status != evaluation.VALID:
            raise Infeasible(self._complaint(point))
        return point

    def at(self, theta: np.ndarray) -> NumericSystem:
        return self.point(theta).system

    def pull_back(self, theta: np.ndarray, point: Lowering, gradient: Gradient) -> np.ndarray:
        """The derivatives by the parameters, from those by the numeric system."""
        terms, program = point.terms, self.program
        terms.by_values, terms.by_mean, terms.by_cov = (np.array(x, order="C") for x in gradient)
        evaluation.pull_back(point)
        found = program.scalars.pull_back(terms.by_values[FIRST_SCALAR : self._n_scalar], theta)
        if program.varying.expressions:
            by_row = terms.by_values[self._n_scalar :].reshape(-1, self.n_rows)
            found = found + program.varying.pull_back(by_row, theta, self.columns)
        return found

    def _complaint(self, point: Lowering) -> str:
        program = self.program
        if point.status == evaluation.NOT_FINITE:
            return self._not_finite(point.at)
        if point.status == evaluation.OUT_OF_BOUNDS:
            bound, entry = program.bounds[point.at], point.bounded[point.at]
            found = point.system.values[entry["at"] + point.row]
            return (
                f"{bound.name} must lie in [{bound.lower:g}, {bound.upper:g}], but is "
                f"{found:g}{self._at(point.row) if entry['stride'] else ''}."
            )
        if point.status == evaluation.INDEFINITE:
            label = program.joint_blocks[point.at].label
            return f"The covariance matrix of {label} is not positive semidefinite."
        roots, vectors = np.linalg.eig(point.start.solver.T[:, : len(program.stationary)])
        state = program.stationary[np.abs(vectors[:, np.abs(roots).argmax()]).argmax()]
        return (
            f"{listing(program.terms_of([state]))} starts from its stationary distribution, "
            f"but has a root of modulus {np.abs(roots).max():.6g} at these values. Keep it below "
            "1, or give initial='diffuse' or a Known start."
        )

    def _not_finite(self, at: int) -> str:
        place = int(self._offsets.searchsorted(at, "right")) - 1
        varies = self._offsets[place + 1] - self._offsets[place] > 1
        where = self._at(at - self._offsets[place]) if varies else " at these parameters"
        return f"The entry {self.program.values[place]} is not a finite number{where}."

    def _at(self, row: int) -> str:
        return f" at {self.data.label(int(row))}" if row < self.stream.n_given else ""

    def effect_names(self) -> list[str]:
        """The state that each diffuse effect stands for."""
        plan = self.program.plan
        own = [plan.states[i] for i in self.program.diffuse]
        numbers = [*own, *plan.constants, *plan.carried * self.stream.n_shared]
        return [plan.block.states[number] for number in numbers]

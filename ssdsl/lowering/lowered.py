"""`Lowered`: a structure joined to data, as a function from parameters to a numeric system."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import Gradient, NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, listing
from ssdsl.lowering import stationary
from ssdsl.lowering.program import Program
from ssdsl.lowering.stream import Stream, layout_of
from ssdsl.lowering.structure import Structure


class Infeasible(ModelError):
    """The parameters do not describe a valid model."""


class Gather(NamedTuple):
    """Entries of the values, at some rows of the data, as dense matrices (rows, ·, ·)."""

    shape: tuple[int, ...]
    where: tuple[slice, np.ndarray, np.ndarray]
    places: np.ndarray

    @staticmethod
    def of(entries: np.ndarray, down: np.ndarray, across: np.ndarray, rows: np.ndarray) -> "Gather":
        """The submatrix with the sorted rows `down` and columns `across`."""
        kept = entries[np.isin(entries["row"], down) & np.isin(entries["col"], across)]
        where = slice(None), down.searchsorted(kept["row"]), across.searchsorted(kept["col"])
        places = kept["at"] + kept["stride"] * rows[:, None]
        return Gather((len(rows), len(down), len(across)), where, places)

    def read(self, values: np.ndarray) -> np.ndarray:
        matrices = np.zeros(self.shape)
        matrices[self.where] = values[self.places]
        return matrices

    def add_back(self, derivatives: np.ndarray, total: np.ndarray) -> None:
        live = self.places < len(total)
        np.add.at(total, self.places[live], derivatives[self.where][live])


class Point(NamedTuple):
    """The numeric system at some parameters, with what its derivatives need."""

    theta: np.ndarray
    system: NumericSystem
    settled: stationary.Stationary | None


class Lowered:
    """`resumed` data follow others, whose filter supplies the start."""

    def __init__(self, structure: Structure, data: Observations, resumed: bool = False) -> None:
        self.structure, self.data, self._resumed = structure, data, resumed
        self.program = program = structure.derived(Program, layout_of(data))
        self.stream = Stream(data, program.plan)
        self.n_rows = len(self.stream.y)
        self.columns = [self.stream.column(symbol) for symbol in program.inputs]
        self.offsets = program.offsets(self.n_rows)
        self._n_scalar = 2 + len(program.scalars.expressions)
        self._n_live = self._n_scalar + len(program.varying.expressions) * self.n_rows
        given = program.given(np.zeros(0), self.columns).ravel()
        self._fixed = np.concatenate([program.numbers, given])
        self._require_finite(self._fixed, self._n_live, DataError)
        self.blank = self._blank_system()

    def entries(self, name: str) -> np.ndarray:
        return self.program.entries(name, self.offsets)

    def replaced(self, blank: NumericSystem, fixed: np.ndarray) -> "Lowered":
        """The same function of the parameters into a system with other rows."""
        other = copy.copy(self)
        other.blank, other._fixed = blank, fixed
        return other

    def _blank_system(self) -> NumericSystem:
        """The system without what depends on parameters; its values are the rest."""
        program, plan, stream = self.program, self.program.plan, self.stream
        T, Q, Z, H = map(self.entries, "TQZH")
        diffuse = program.diffuse[None]
        if plan.shared:
            is_shared = np.array([plan.states[i] in plan.shared for i in program.diffuse], bool)
            holds_shared = np.arange(len(stream.chains) - 1) == len(stream.chains) - 2
            diffuse = np.where(is_shared == holds_shared[:, None], diffuse, -1)
        m, n_common = program.n_states, len(plan.constants) + len(plan.drifting) * stream.n_shared
        return NumericSystem(
            y=np.require(stream.y, float, ["C", "W"]),
            steps=stream.steps,
            chains=stream.chains,
            period=stream.period,
            values=self._fixed,
            n_live=self._n_live,
            T=T,
            Q=Q,
            Z=Z,
            Z_starts=Z["row"].searchsorted(np.arange(program.n_series + 1)),
            H=H,
            mean=np.zeros((1, m)),
            cov=np.zeros((1, m, m)),
            diffuse=np.ascontiguousarray(diffuse),
            n_constant=len(plan.constants),
            n_drifting=len(plan.drifting),
            known=np.full(n_common, np.nan),
            reach=program.reach(self.input_sizes),
            spread=stream.spread,
        )

    @cached_property
    def input_sizes(self) -> np.ndarray:
        """The root mean square of each input."""
        return np.array([np.sqrt(column @ column / len(column)) for column in self.columns])

    def values(self, theta: np.ndarray) -> np.ndarray:
        program = self.program
        varying = program.varying(theta, self.columns) if self._n_live > self._n_scalar else ()
        return np.concatenate([(0.0, 1.0), program.scalars(theta), np.ravel(varying), self._fixed])

    def at(self, theta: np.ndarray) -> Point:
        """The system at `theta`, or `Infeasible` with the reason that there is none."""
        space = self.structure.space
        if (outside := (theta < space.lower) | (theta > space.upper)).any():
            raise Infeasible(f"The model is not valid: {space.complaint(outside.argmax(), theta)}")
        values = self.values(theta)
        self._require_finite(values[: self._n_live], 0, Infeasible)
        self._require_bounds(values)
        for label, block in self._joint_blocks:
            if not _is_semidefinite(block.read(values)):
                raise Infeasible(f"The covariance matrix of {label} is not positive semidefinite.")
        if self._resumed:
            return Point(theta, self.blank._replace(values=values), None)
        mean, cov = self._start["mean"].read(values)[..., 0], self._start["cov"].read(values)
        settled = self._settle(values) if len(inner := self.program.stationary) else None
        if settled:
            mean[:, inner], cov[:, inner[:, None], inner] = settled.mean[..., 0], settled.cov
        system = self.blank._replace(values=values, mean=np.ascontiguousarray(mean), cov=cov)
        return Point(theta, system, settled)

    def _settle(self, values: np.ndarray) -> stationary.Stationary:
        T, c, Q = (self._start[name].read(values) for name in "TcQ")
        if settled := stationary.stationary(T, c, Q):
            return settled
        roots, vectors = np.linalg.eig(T)
        worst = np.unravel_index(np.abs(roots).argmax(), roots.shape)
        state = self.program.stationary[np.abs(vectors[worst[0], :, worst[1]]).argmax()]
        raise Infeasible(
            f"{listing(self.program.terms_of([state]))} starts from its stationary distribution, "
            f"but has a root of modulus {np.abs(roots).max():.6g} at these values. Keep it below "
            "1, or give initial='diffuse' or a Known start."
        )

    def pull_back(self, point: Point, gradient: Gradient) -> np.ndarray:
        """The derivatives by the parameters, from those by the numeric system."""
        total, start, program = gradient.values.copy(), self._start, self.program
        by_mean, by_cov = gradient.mean[..., None], gradient.cov
        if len(by_mean) != start["mean"].shape[0]:
            by_mean = by_mean.sum(axis=0, keepdims=True)
        if point.settled:
            inner = program.stationary
            parts = by_mean[:, inner], by_cov[:, inner[:, None], inner]
            for name, part in zip("TcQ", stationary.pull_back(point.settled, *parts), strict=True):
                start[name].add_back(part, total)
        start["mean"].add_back(by_mean, total)
        start["cov"].add_back(by_cov, total)
        return self.pull_back_values(point.theta, total)

    def pull_back_values(self, theta: np.ndarray, total: np.ndarray) -> np.ndarray:
        """The derivatives by the parameters, from those by the live values."""
        program = self.program
        slopes = program.scalars.pull_back(total[2 : self._n_scalar], theta)
        if self._n_live > self._n_scalar:
            by_row = total[self._n_scalar :].reshape(-1, self.n_rows)
            slopes = slopes + program.varying.pull_back(by_row, theta, self.columns)
        return slopes

    @cached_property
    def _start(self) -> dict[str, Gather]:
        """What the first state's moments are made of, at each chain's first row if that matters."""
        blank, inner = self.blank, self.program.stationary
        mean, cov, every = self.entries("mean"), self.entries("cov"), np.arange(blank.n_states)
        read = [mean, cov, *(e[np.isin(e["row"], inner)] for e in (blank.T, blank.Q))]
        rows = blank.steps[blank.chains[: -1 if any(e["stride"].any() for e in read) else 1]]
        return {
            "mean": Gather.of(mean, every, np.zeros(1, int), rows),
            "cov": Gather.of(cov, every, every, rows),
            "T": Gather.of(blank.T, inner, inner, rows),
            "c": Gather.of(blank.T, inner, np.array([blank.n_extended]), rows),
            "Q": Gather.of(blank.Q, inner, inner, rows),
        }

    @cached_property
    def _joint_blocks(self) -> list[tuple[str, Gather]]:
        blocks = []
        for name, states, label in self.program.joint_blocks:
            entries = self.entries(name)
            varies = entries["stride"][np.isin(entries["row"], states)].any()
            rows = self.blank.steps[: -1 if varies else 1]
            blocks.append((label, Gather.of(entries, states, states, rows)))
        return blocks

    @cached_property
    def _bounded(self) -> list[tuple[int, int]]:
        entries = self.entries("bounds")
        return [(at, at + 1 + stride * (self.n_rows - 1)) for _, _, at, stride in entries.tolist()]

    def _require_bounds(self, values: np.ndarray) -> None:
        for bound, (first, last) in zip(self.program.bounds, self._bounded, strict=True):
            found = values[first:last]
            if found.min() < bound.lower or found.max() > bound.upper:
                row = int(((found < bound.lower) | (found > bound.upper)).argmax())
                raise Infeasible(
                    f"{bound.name} must lie in [{bound.lower:g}, {bound.upper:g}], but is "
                    f"{found[row]:g}{self._at(row) if len(found) > 1 else ''}."
                )

    def _require_finite(self, values: np.ndarray, first: int, error: type[Exception]) -> None:
        if not (finite := np.isfinite(values)).all():
            at = first + int(finite.argmin())
            place = int(self.offsets.searchsorted(at, "right")) - 1
            varies = self.offsets[place + 1] - self.offsets[place] > 1
            where = self._at(at - self.offsets[place]) if varies else " at these parameters"
            raise error(f"The entry {self.program.values[place]} is not a finite number{where}.")

    def _at(self, row: int) -> str:
        return f" at {self.data.label(int(row))}" if row < self.stream.n_given else ""

    def unknown_names(self) -> list[str]:
        """The state that each diffuse unknown stands for."""
        plan = self.program.plan
        own = [plan.states[i] for i in self.program.diffuse]
        numbers = [*own, *plan.constants, *plan.carried * self.stream.n_shared]
        return [plan.block.states[number] for number in numbers]


def _is_semidefinite(matrices: np.ndarray) -> bool:
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    if (matrices[sizes == 0] != 0).any():
        return False
    sizes = np.where(sizes > 0, sizes, 1)
    return bool(np.linalg.eigvalsh(matrices / sizes[:, :, None] / sizes[:, None]).min() > -1e-9)

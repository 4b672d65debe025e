"""Each unit's own log-likelihood and score, at its own parameters and the common coefficients."""

import contextlib
from collections.abc import Iterable

import attrs
import numpy as np

from ssdsl.compiled import Indices, Matrix, Struct, Vector, kernel, struct
from ssdsl.compiled.kernels import Calls, calls_of, invoke_at
from ssdsl.data import Observations
from ssdsl.data.reading.windows import of_unit
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.filter import on_all_states
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.objective import Evaluator, new_evaluator
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import AXES, Block, Start, Term
from ssdsl.symbolic.space import space_for
from ssdsl.symbolic.symbols import Param


def common_coefficients(block: Block) -> list[int]:
    """The states that are coefficients of all the units."""
    return [i for i in constant_coefficients(block) if block.starts[i] == Start.DIFFUSE]


@remembered
def _of_one_unit(structure: Structure) -> Structure:
    """The structure without variation, in which the common coefficients are the last parameters."""
    block, common = structure.block, common_coefficients(structure.block)
    values = {(i, 0): Param(f"coefficient of {block.states[i]}") for i in common}
    kept = [i for i in range(block.n_states) if i not in common]
    axes: dict[str, Iterable[int]] = {"m": kept, "p": range(block.n_series), "1": [0]}
    d = sparse.add(block.d, sparse.product(block.Z, values))
    whole = attrs.evolve(block, d=d, c=sparse.add(block.c, sparse.product(block.T, values)))
    parts = {
        name: sparse.submatrix(getattr(whole, name), axes[x[0]], axes[x[1]])
        for name, x in AXES.items()
    }
    states, starts = (tuple(each[i] for i in kept) for each in (block.states, block.starts))
    reduced = Block(states, block.series, starts, **parts, constraints=block.constraints)  # type: ignore[arg-type]
    median, free = structure.of_median_unit.space, space_for(list(values.values()))
    space = attrs.evolve(
        median,
        params=median.params + free.params,
        names=median.names + free.names,
        lower=np.append(median.lower, free.lower),
        upper=np.append(median.upper, free.upper),
    )
    reduced = attrs.evolve(reduced, terms=_terms_of(reduced, block, kept))
    return Structure(reduced, timed=structure.timed).with_space(space)


def _terms_of(reduced: Block, block: Block, kept: list[int]) -> tuple[Term, ...]:
    """The terms whose starts stand for the first observations, and one for all the rest."""
    conditional = [
        Term(term.name, tuple(map(kept.index, term.states)), {}, {}, {}, conditional=True)
        for term in block.terms
        if term.conditional
    ]
    rest = tuple(at for at, i in enumerate(kept) if not block.term_of(i).conditional)
    return *conditional, Term("the unit", rest, reduced.d, reduced.H, reduced.S)


def kind_of_units(structure: Structure) -> str:
    """The likelihood that removes a unit's own diffuse states. Where a conditional start may repeat
    another of them, only the marginal one stays finite."""
    own = _of_one_unit(structure)
    return "marginal" if own.start_can_repeat_a_term else own.default_likelihood


@struct
class _Batch(Struct):
    evaluator: Evaluator  # which all the units' calls fill
    calls: Calls
    units: Indices  # by point
    points: Matrix
    values: Vector
    gradients: Matrix


@kernel
def _evaluate(batch: _Batch) -> None:
    evaluator = batch.evaluator
    for at in range(len(batch.units)):
        for i in range(len(evaluator.theta)):
            evaluator.theta[i] = batch.points[at, i]
        invoke_at(batch.calls, batch.units[at])
        if np.isfinite(evaluator.value):
            batch.values[at] = evaluator.value
            for i in range(len(evaluator.theta)):
                batch.gradients[at, i] = evaluator.gradient[i]


class Units:
    """The likelihoods of the units that have observations, with memory for one caller. A unit's
    own diffuse states are integrated out."""

    def __init__(self, structure: Structure, data: Observations) -> None:
        own, kind = _of_one_unit(structure), kind_of_units(structure)
        counts = np.bincount(data.row_units(), (data.y == data.y).any(axis=1))
        self.numbers = np.flatnonzero(counts)
        self._each = [
            Gaussian(own, of_unit(data, unit), "kalman", kind) for unit in self.numbers.tolist()
        ]
        self.are_corrected = any(unit.correction for unit in self._each)
        self._batch: _Batch | None = None
        filters = [x for x in map(on_all_states, self._each) if x is not None]
        if len(filters) == len(self._each):
            evaluator = new_evaluator(len(own.space.params))
            calls = calls_of([x.call_that_fills(evaluator) for x in filters])
            self._batch = _Batch(evaluator=evaluator, calls=calls)

    def evaluate(self, units: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient of one unit at each point; −inf and 0 where there are none."""
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        if batch := self._batch:
            batch.units, batch.points = np.ascontiguousarray(units), np.ascontiguousarray(points)
            batch.values, batch.gradients = values, gradients
            _evaluate(batch)
        else:
            for at, (unit, point) in enumerate(zip(units, points, strict=True)):
                with contextlib.suppress(Infeasible):
                    values[at], gradients[at], _ = self._each[unit].evaluate(point)
        is_lost = ~np.isfinite(gradients).all(axis=1)
        values[is_lost], gradients[is_lost] = -np.inf, 0
        return values, gradients

    def require_valid(self, unit: int, point: np.ndarray) -> None:
        """Raises the error that says why a unit has no likelihood at a point."""
        self._each[unit].value(point)
        raise Infeasible("A unit has no likelihood at these parameters.")

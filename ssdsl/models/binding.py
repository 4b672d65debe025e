"""What only the data can tell of a model: its series, levels, collinear columns and first rows."""

from collections.abc import Collection

import attrs
import numpy as np

from ssdsl import data as reading
from ssdsl.backends import StatePosterior
from ssdsl.backends.system import ZERO, NumericSystem, Solution, whitened
from ssdsl.data import Observations
from ssdsl.data.reading.windows import take
from ssdsl.likelihoods.gaussian.starts import start_values
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.symbols import inputs_in


def named_targets(structure: Structure, data: object) -> tuple[str, ...]:
    """The series that the data name, where they are several and the model names none."""
    target = data.target if isinstance(data, reading.Data) else None
    named = tuple(map(str, target)) if isinstance(target, list | tuple) else ()
    return named if len(named) > 1 and not structure.block.series else ()


def observed_references(data: Observations) -> dict[str, tuple[str, ...]]:
    """New orders for the levels of columns whose first level no observation has. Effects that were
    measured from it would all be undetermined."""
    recipes, orders = data.needs.inputs, {}
    seen = ~np.isnan(data.y).all(axis=1)
    for column, levels in data.needs.levels.items():
        own = ((name, r) for name, r in recipes.items() if r.column == column and not r.is_grouping)
        dummies = [(r, data.inputs[name][seen]) for name, r in own]
        lags = {recipe.lag for recipe, _ in dummies}
        present = {recipe.level for recipe, values in dummies if values.any()}
        if present and np.all(sum(values for _, values in dummies) == len(lags)):
            first = next(level for level in levels if level in present)
            orders[column] = (first, *(level for level in levels if level != first))
    return orders


def redundant_coefficients(structure: Structure, data: Observations) -> tuple[str, ...]:
    """The droppable coefficients without which the diffuse states' design matrix keeps its rank.
    Of columns that repeat each other, the first stays."""
    if np.isnan(data.y).all():
        return ()
    block, system_map = structure.block, SystemMap(structure, data)
    system = whitened(system_map.at(start_values(structure, data, {}).theta))
    whole = _solved(system)
    lost = {
        name for name, x in zip(system_map.effect_names(), whole.undetermined(), strict=True) if x
    }
    candidates = _droppable(structure)
    # An effect is lost if it repeats earlier ones. Where that one must stay, one of those goes.
    spare = {i for i in candidates if block.states[i] in lost}
    for i in sorted(candidates.keys() - spare, reverse=True):
        if len(spare) >= len(lost):
            break
        if _solved(_unloaded(system_map, system, spare | {i})).count == whole.count:
            spare.add(i)
    return tuple(candidates[i] for i in sorted(spare))


def without_coefficients(structure: Structure, names: tuple[str, ...]) -> Structure:
    """The structure in which these coefficients load on no series, so are undetermined, and take
    no steps, whose variances would be too."""
    block = structure.block
    states = {i for i, name in _droppable(structure).items() if name in names}
    Z = {at: x for at, x in block.Z.items() if at[1] not in states}
    Q = {at: x for at, x in block.Q.items() if states.isdisjoint(at)}
    block = attrs.evolve(block, Z=Z, Q=Q)
    spare = set(structure.space.params) - block.free_symbols()
    # What is left of a free covariance matrix is found again from Q.
    kept = [h for h in block.constraints if not any(x.free_symbols & spare for x in h.values)]
    block = attrs.evolve(block, constraints=tuple(kept))
    return attrs.evolve(structure, block=block, dropped=names, spare=frozenset(map(str, spare)))


def _droppable(structure: Structure) -> dict[int, str]:
    """The name of each coefficient that may go, by its state."""
    block = structure.block
    loaded = {
        i
        for (_, i), x in block.Z.items()
        if any(u.name in structure.droppable for u in inputs_in(x))
    }
    states = loaded.intersection(block.starting(Start.DIFFUSE))
    return {i: block.coefficients[at] for at, i in block.coefficient_map if i in states}


def _solved(system: NumericSystem) -> Solution:
    return StatePosterior(system, history=False).solution


def _unloaded(
    system_map: SystemMap, system: NumericSystem, states: Collection[int]
) -> NumericSystem:
    plan, Z = system_map.program.plan, system.Z.copy()
    through = dict(zip(plan.carried, plan.drifting, strict=True))
    gone = np.isin(Z["col"], [plan.column[through.get(i, i)] for i in states])
    gone &= Z["row"] < plan.block.n_series
    Z["at"][gone], Z["stride"][gone] = ZERO, 0
    return system.replace(Z=Z)


def from_first_values(rows: Observations) -> Observations:
    """The rows without those that come before a unit's first observation."""
    units, numbers = rows.row_units(), np.arange(len(rows.y))[:, None]
    begins = numbers if rows.span is None else numbers + 1 - rows.span
    begins = np.where(np.isnan(rows.y), len(rows.y), begins).min(axis=1)
    firsts = np.minimum(np.minimum.reduceat(begins, rows.bounds[:-1]), rows.bounds[1:] - 1)
    is_kept = rows.period >= rows.period[firsts][units]
    if is_kept.all():
        return rows
    kept = take(rows, is_kept, slice(None), np.append(0, np.cumsum(is_kept))[rows.bounds])
    is_given = is_kept[rows.given_rows]
    kept.given, kept.store = np.cumsum(is_kept)[rows.given_rows[is_given]] - 1, rows.store
    kept.given_labels = None if rows.given_labels is None else rows.given_labels[is_given]
    return kept

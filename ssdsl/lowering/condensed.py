"""Many rows that see one state, reduced to a few that have the same likelihood.

Within a period the rows of a series are a regression on the loadings, with equal noise. So are all
the rows of a unit whose state never moves, as in a mixed model. An orthogonal transformation leaves
a triangle of rows for each such group, one row with all the residuals, and others that are zero.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, is_dependent
from ssdsl.compiled import (
    WIDTH,
    Array,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    Vector,
    kernel,
    padded,
    routine,
    rows,
    struct,
)
from ssdsl.compiled.products import sparse_rows
from ssdsl.compiled.vectors import load, muladd, store
from ssdsl.lowering.system_map import SystemMap

_LEAST_SAVING = 2  # times fewer rows
_BLOCK = 32  # rows that are taken in together


class Condensed(NamedTuple):
    template: NumericSystem
    dropped: np.ndarray  # by series: the rows of zeros, which each add log H to logdet


@struct
class _Series(Struct):
    """The rows of one series: its distinct loadings, and then y."""

    system: NumericSystem
    series: int
    places: IndexMatrix  # by distinct loading: its `at` and `stride`
    bounds: Indices  # the first row of each group, and the number of rows
    new_bounds: Indices  # likewise, among the condensed rows
    table: Matrix  # by column and condensed row
    R: Matrix
    pending: Matrix
    column: Vector


def condensed(system_map: SystemMap) -> Condensed | None:
    """None where few rows would be dropped, or where matrices other than Z differ by row."""
    system = system_map.template
    is_static = system.n_units > 1 and _is_static(system)
    bounds = system.periods[system.units] if is_static else system.periods
    if len(system.y) < _LEAST_SAVING * len(bounds):
        return None
    others = (system_map.entries(name) for name in ("T", "Q", "H", "mean", "cov", "bounds"))
    varies = system_map.program.varying.expressions or any(e["stride"].any() for e in others)
    if varies or is_dependent(system, system.Z):
        return None
    loadings = [(series, (at, stride)) for series, _, at, stride in system.Z.tolist()]
    places = [[*dict.fromkeys(x for s, x in loadings if s == i)] for i in range(len(system.H))]
    sizes = np.minimum(bounds[1:] - bounds[:-1], max(1, *map(len, places)))
    sizes[-1] += 1  # for the residuals
    new_bounds = np.append(0, sizes.cumsum())
    if len(system.y) < _LEAST_SAVING * (n := int(new_bounds[-1])):
        return None
    tables = [_table(system, *each, bounds, new_bounds) for each in enumerate(places)]
    kept, Z = system.values[: system.n_dependent + len(system_map.program.numbers)], system.Z.copy()
    Z["at"], Z["stride"] = len(kept) + n * np.arange(len(Z)), 1
    values = np.concatenate([kept, *(tables[s][places[s].index(x)] for s, x in loadings)])
    y = np.column_stack([table[-1] for table in tables])
    changes = {
        "y": y,
        "periods": new_bounds,
        "Z": Z,
        "values": np.where(values == values, values, 0),
    }
    if is_static:
        firsts = system.units[:-1]
        changes |= {"units": np.arange(len(bounds)), "time": system.time[firsts]}
        changes["draws"] = system.draws[firsts]
    seen, left = (np.count_nonzero(x == x, axis=0) for x in (system.y, y))
    return Condensed(system.replace(**changes), (seen - left).astype(float))


def _is_static(system: NumericSystem) -> bool:
    """Whether the extended state stays as it begins in every unit."""
    if len(system.Q) or system.n_drifting or system.n_draws:
        return False
    return sparse_rows(system.T, system.n_states, system.n_extended + 1).is_identity


def _table(
    system: NumericSystem,
    series: int,
    places: list[tuple[int, int]],
    bounds: Array,
    new_bounds: Array,
) -> Array:
    """A series' condensed loadings and y, each in a row. They are NaN where it has no row."""
    width = len(places) + 1
    task = _Series(
        system=system,
        series=series,
        places=np.array(places, np.int64).reshape(-1, 2),
        bounds=bounds,
        new_bounds=new_bounds,
        table=np.full((width, new_bounds[-1]), np.nan),
        R=padded(width, width),
        pending=padded(max(_BLOCK, width), width),
        column=np.zeros(max(_BLOCK, width)),
    )
    _condense(task)
    return task.table


@routine
def _reflect(task: _Series, count: int) -> None:
    """Takes the pending rows X into R by one reflection for each column. With x = X[:, j],

    r = √(R[j, j]² + x′x)      v = R[j, j] + r      p = (v R[j] + x′X) / (r v)
    R[j] ← v p − R[j]          X ← X − x p
    """
    R, X, x = task.R, task.pending, task.column
    for j in range(len(R)):
        square = 0.0
        for i in range(count):
            x[i] = X[i, j]
            square += x[i] * x[i]
        if square == 0:
            continue
        r = np.sqrt(R[j, j] ** 2 + square)
        v = R[j, j] + r
        for at in range(j - j % WIDTH, R.shape[1], WIDTH):
            p = load(R, (j, at)) * v
            for i in range(count):
                p = muladd(x[i], load(X, (i, at)), p)
            p = p * (1 / r / v)
            store(R, (j, at), p * v - load(R, (j, at)))
            for i in range(count):
                store(X, (i, at), muladd(-x[i], p, load(X, (i, at))))


@routine
def _take_group(task: _Series, group: int) -> int:
    """Takes a group's rows into R, unless they are too few to gain by that and so stay pending.
    Gives the number that were seen."""
    system, X, k, count, seen = task.system, task.pending, len(task.places), 0, 0
    for row in range(task.bounds[group], task.bounds[group + 1]):
        if np.isnan(system.y[row, task.series]):
            continue
        for j in range(k):
            X[count, j] = system.values[task.places[j, 0] + task.places[j, 1] * row]
        X[count, k], count, seen = system.y[row, task.series], count + 1, seen + 1
        if count == len(X):
            _reflect(task, count)
            count = 0
    if seen > k:
        _reflect(task, count)
    return seen


@kernel
def _condense(task: _Series) -> None:
    """The last entry of R runs on from group to group, and so gathers all the residuals."""
    R, k, has_residuals = task.R, len(task.places), False
    for group in range(len(task.bounds) - 1):
        rows.clear(R[:k])
        seen, first = _take_group(task, group), task.new_bounds[group]
        has_residuals |= seen > k
        for i in range(min(seen, k)):
            for j in range(k + 1):
                task.table[j, first + i] = task.pending[i, j] if seen <= k else R[i, j] * (j >= i)
    for j in range(k + 1 if has_residuals else 0):
        task.table[j, task.table.shape[1] - 1] = R[k, k] * (j == k)

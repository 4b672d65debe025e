"""Clusters: the parts of the data that are independent given the effects, and V⁻¹ applied to each.

A cluster is a unit or, where the units have no states, a run of rows with the same levels. It reads
few of the effects, so it numbers them by *slots*: 0 holds the one of the extended state, and its
effects follow. For each column of values W in the slots, three passes with the filter's gains give
the smoothed disturbances and states (Koopman, 1993):

    forward     e = y − Z a      a ← a + K e      a ← T a
    backward    u = e/F − K′r    r ← r + Z′u      r ← T′r
    states      x ← T x + Q r

What the backward pass adds to the effects' own r is X′V⁻¹(y − X W), for their design matrix X.
"""

import numpy as np

from ssdsl.backends.sem.cholesky import MAX_DENSE
from ssdsl.backends.system import Gains, NumericSystem
from ssdsl.compiled import (
    WIDTH,
    Array,
    Cube,
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    inlined,
    padded,
    routine,
    struct,
)
from ssdsl.compiled.vectors import load, muladd, splat, store, total
from ssdsl.errors import ModelError


@struct
class Clusters(Struct):
    """The clusters of a system. Effects are numbered by their *place* in the elimination."""

    system: NumericSystem
    gains: Gains
    periods: Indices  # the first of each cluster, and their number
    unit: Indices
    starts: Indices  # of each cluster's effects in `members`
    members: Indices  # in ascending order
    slots: IndexMatrix  # (periods, entries of (b, 1)): the slot that each is made from
    places: Indices  # of all the units' own effects, and then of the common ones
    root: Matrix  # (b, 1) = root · (the values in their slots)
    blocks: IndexMatrix  # by row of `root`: where its entries begin and end
    most_rows: int
    most_periods: int
    most_slots: int


@struct
class Columns(Struct):
    """The passes through one cluster. Rows are padded, and used up to `width`."""

    width: int
    W: Matrix  # by slot
    u: Matrix  # by observation; e after the forward pass
    r: Cube  # by period
    x: Cube  # by period; the filtered a after the forward pass
    gram: Matrix  # by slot: X′u
    with_gram: bool  # whether the backward pass fills that


def new_columns(clusters: Clusters, width: int) -> Columns:
    system = clusters.system
    n_obs, by_period = clusters.most_rows * len(system.H), (clusters.most_periods, system.n_states)
    if (n_obs + 2 * np.prod(by_period)) * width > MAX_DENSE**2 * 2:
        raise ModelError(
            f"A process in time links {clusters.most_rows:,} rows and {width - 1:,} levels, "
            "which is past the limit of the sparse solve. Drop or coarsen the largest grouping."
        )
    return Columns(
        width=width,
        W=padded(clusters.most_slots, width),
        u=padded(n_obs, width),
        r=padded(*by_period, width),
        x=padded(*by_period, width),
        gram=padded(clusters.most_slots, width),
    )


def _effects_read(system: NumericSystem) -> Array:
    """The common effect of each grouped and drifting entry of b, by period."""
    drifting = system.n_constant + system.time[:, None] * system.n_drifting
    grouped = system.draws if system.n_draws else np.zeros((len(drifting), 0), int)
    return np.hstack([grouped, drifting + np.arange(system.n_drifting)])


def _has_own_states(system: NumericSystem) -> bool:
    """Whether some state feeds no shared process. Even if no series reads it, a result may."""
    of_shared = system.Z[system.Z_starts[len(system.H) - system.n_drifting] :]
    feeds, reached = np.zeros(system.n_extended + 1, bool), of_shared["col"]
    while not feeds[reached].all():
        feeds[reached] = True
        reached = system.T["col"][feeds[system.T["row"]]]
    return not feeds[: system.n_states].all()


def _first_periods(system: NumericSystem, read: Array) -> Array:
    """Units are cut where their effects change, if nothing else ties their rows together."""
    n_units = system.n_units - bool(system.n_drifting)
    if _has_own_states(system) or (system.diffuse[:n_units] >= 0).any():
        return system.units
    end = system.units[n_units]
    opens = np.zeros(len(read) + 1, bool)
    opens[1:end] = (read[1:end] != read[: end - 1]).any(axis=1)
    opens[system.units] = True
    return np.flatnonzero(opens)


def _common_order(system: NumericSystem, read: Array, blocks: Array) -> Array:
    """The common effects in the order of elimination: groupings from the one with the most levels,
    each from its rarest level, and last the constants. Nested levels then fill nothing in."""
    size = len(system.known)
    rank = np.full(size, read.shape[1])
    n_levels = [np.count_nonzero(np.bincount(column)) for column in read.T]
    for k, j in enumerate(np.lexsort([blocks, np.negative(n_levels)])):
        rank[read[:, j]] = k
    return np.lexsort([np.bincount(read.ravel(), minlength=size) * (rank < read.shape[1]), rank])


def _blocks(system: NumericSystem) -> Array:
    """For each entry of (b, 1), the range of those that G links it to."""
    last = np.arange(system.n_extended - system.n_states + 1)
    np.maximum.at(last, system.n_constant + system.G["row"], system.n_constant + system.G["col"])
    ends = np.flatnonzero(np.maximum.accumulate(last) == np.arange(len(last))) + 1
    bounds = np.column_stack([np.append(0, ends[:-1]), ends])
    return np.repeat(bounds, bounds[:, 1] - bounds[:, 0], axis=0)


def new_clusters(system: NumericSystem, gains: Gains) -> Clusters:
    read, blocks, n_constant = _effects_read(system), _blocks(system), system.n_constant
    periods, n_own = _first_periods(system, read), system.diffuse.shape[1]
    first_common, n_clusters = system.n_units * n_own, len(periods) - 1
    places = np.arange(size := first_common + len(system.known))
    order = _common_order(system, read, blocks[n_constant:-1, 0])
    places[first_common + order] = np.arange(first_common, size)

    # The key of a member is its cluster times `size`, plus its place.
    unit, origins = system.unit_of(periods[:-1]), np.arange(n_clusters)[:, None] * size
    cluster = np.repeat(np.arange(n_clusters), np.diff(periods))
    read_keys = origins[cluster] + places[first_common + read]
    own_keys = origins + unit[:, None] * n_own + np.arange(n_own)
    own_keys = own_keys[system.diffuse[unit % len(system.diffuse)] >= 0]
    constant_keys = origins + np.arange(size - n_constant, size)
    keys = np.sort(np.concatenate([read_keys.ravel(), own_keys, constant_keys.ravel()]))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    starts = keys.searchsorted(np.arange(n_clusters + 1) * size)

    slots = np.zeros((len(read), len(blocks)), int)
    slots[:, :n_constant] = np.diff(starts)[cluster, None] + np.arange(1 - n_constant, 1)
    slots[:, n_constant:-1] = keys.searchsorted(read_keys) - starts[cluster, None] + 1
    return Clusters(
        system=system,
        gains=gains,
        periods=periods,
        unit=unit,
        starts=starts,
        members=keys % max(size, 1),
        slots=slots,
        places=places,
        root=np.eye(len(blocks)),
        blocks=blocks,
        most_rows=np.diff(system.periods[periods]).max(),
        most_periods=np.diff(periods).max(),
        most_slots=np.diff(starts).max() + 1,
    )


@inlined
def add(width: int, target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] += factor · source[j], up to `width`."""
    at = 0
    while at < width:
        store(target, (i, at), muladd(factor, load(source, (j, at)), load(target, (i, at))))
        at += WIDTH


@inlined
def assign(width: int, target: Array, i: int, factor: float, source: Array, j: int) -> None:
    """target[i] = factor · source[j], up to `width`."""
    at = 0
    while at < width:
        store(target, (i, at), load(source, (j, at)) * factor)
        at += WIDTH


@inlined
def clear(width: int, target: Array, first: int, end: int) -> None:
    for i in range(first, end):
        at = 0
        while at < width:
            store(target, (i, at), 0.0)
            at += WIDTH


@inlined
def dot(width: int, left: Array, i: int, right: Array, j: int) -> float:
    products, at = splat(0.0), 0
    while at < width:
        products = muladd(load(left, (i, at)), load(right, (j, at)), products)
        at += WIDTH
    return total(products)


@inlined
def add_entry(
    clusters: Clusters,
    columns: Columns,
    target: Array,
    i: int,
    factor: float,
    x: Array,
    period: int,
    col: int,
) -> None:
    """target[i] += factor · (an entry of the extended state in a period whose states are x)"""
    j = col - len(x)
    if j < 0:
        add(columns.width, target, i, factor, x, col)
        return
    for k in range(clusters.blocks[j, 0], clusters.blocks[j, 1]):
        weight = factor * clusters.root[j, k]
        if weight != 0:
            add(columns.width, target, i, weight, columns.W, clusters.slots[period, k])


@inlined
def _add_to_entry(
    clusters: Clusters,
    columns: Columns,
    source: Array,
    i: int,
    factor: float,
    r: Array,
    period: int,
    col: int,
) -> None:
    """The transpose of `add_entry`."""
    j = col - len(r)
    if j < 0:
        add(columns.width, r, col, factor, source, i)
    if j < 0 or not columns.with_gram:
        return
    for k in range(clusters.blocks[j, 0], clusters.blocks[j, 1]):
        weight = factor * clusters.root[j, k]
        if weight != 0:
            add(columns.width, columns.gram, clusters.slots[period, k], weight, source, i)


@routine
def _begin(clusters: Clusters, columns: Columns, cluster: int) -> None:
    """The first state, from its mean and the unit's own effects."""
    system, x, unit, slot = clusters.system, columns.x[0], clusters.unit[cluster], 1
    for i in range(len(x)):
        assign(columns.width, x, i, system.mean[unit % len(system.mean), i], columns.W, 0)
    for j in range(system.diffuse.shape[1]):
        state = system.diffuse[unit % len(system.diffuse), j]
        if state >= 0:
            add(columns.width, x, state, 1.0, columns.W, slot)
            slot += 1


@inlined
def _move(clusters: Clusters, columns: Columns, period: int, t: int) -> None:
    """x[t] = T x[t − 1]"""
    system, x, before = clusters.system, columns.x[t], columns.x[t - 1]
    clear(columns.width, x, 0, len(x))
    for index in range(len(system.T)):
        e = system.T[index]
        value = system.values[e.at + e.stride * system.periods[period]]
        add_entry(clusters, columns, x, e.row, value, before, period - 1, e.col)


@routine
def forward(clusters: Clusters, columns: Columns, cluster: int, of_y: bool) -> None:
    """The innovations of y, or else of the data that `u` holds."""
    system, gains, u, width = clusters.system, clusters.gains, columns.u, columns.width
    first, p, m = clusters.periods[cluster], len(system.H), columns.x.shape[1]
    origin = system.periods[first] * p
    for period in range(first, clusters.periods[cluster + 1]):
        if m and period == first:
            _begin(clusters, columns, cluster)
        elif m:
            _move(clusters, columns, period, period - first)
        a = columns.x[period - first]
        for row in range(system.periods[period], system.periods[period + 1]):
            for series in range(p):
                at = row * p + series
                if not gains.F[at]:
                    continue
                if of_y:
                    assign(width, u, at - origin, system.y[row, series], columns.W, 0)
                for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                    z = system.Z[index]
                    value = -system.values[z.at + z.stride * row]
                    add_entry(clusters, columns, u, at - origin, value, a, period, z.col)
                for i in range(m):
                    add(width, a, i, gains.K[at, i], u, at - origin)


@inlined
def _move_back(clusters: Clusters, columns: Columns, period: int, t: int) -> None:
    """r[t] += T′r[t + 1]"""
    system, r, later = clusters.system, columns.r[t], columns.r[t + 1]
    for index in range(len(system.T)):
        e = system.T[index]
        value = system.values[e.at + e.stride * system.periods[period + 1]]
        _add_to_entry(clusters, columns, later, e.row, value, r, period, e.col)


@routine
def backward(clusters: Clusters, columns: Columns, cluster: int) -> None:
    system, gains, u, width = clusters.system, clusters.gains, columns.u, columns.width
    first, last = clusters.periods[cluster], clusters.periods[cluster + 1] - 1
    p, m, unit, slot = len(system.H), columns.r.shape[1], clusters.unit[cluster], 1
    origin = system.periods[first] * p
    if columns.with_gram:
        clear(width, columns.gram, 0, clusters.starts[cluster + 1] - clusters.starts[cluster] + 1)
    for period in range(last, first - 1, -1):
        r = columns.r[period - first]
        clear(width, r, 0, m)
        if m and period < last:
            _move_back(clusters, columns, period, period - first)
        for row in range(system.periods[period + 1] - 1, system.periods[period] - 1, -1):
            for series in range(p - 1, -1, -1):
                at = row * p + series
                if not gains.F[at]:
                    continue
                assign(width, u, at - origin, 1 / gains.F[at], u, at - origin)
                for i in range(m):
                    add(width, u, at - origin, -gains.K[at, i], r, i)
                for index in range(system.Z_starts[series], system.Z_starts[series + 1]):
                    z = system.Z[index]
                    if z.col >= m and not columns.with_gram:
                        break
                    value = system.values[z.at + z.stride * row]
                    _add_to_entry(clusters, columns, u, at - origin, value, r, period, z.col)
    for j in range(system.diffuse.shape[1]):
        state = system.diffuse[unit % len(system.diffuse), j]
        if state >= 0 and columns.with_gram:
            add(width, columns.gram, slot, 1.0, columns.r[0], state)
            slot += 1


@routine
def add_shocks(clusters: Clusters, columns: Columns, cluster: int, period: int) -> None:
    """x += Q r in a period; in the cluster's first, the start's covariance stands for Q."""
    system, t = clusters.gains.system, period - clusters.periods[cluster]
    x, r, cov = columns.x[t], columns.r[t], system.cov[clusters.unit[cluster] % len(system.cov)]
    for i in range(0 if t else len(x)):
        for j in range(len(x)):
            add(columns.width, x, i, cov[i, j], r, j)
    for index in range(len(system.Q) if t else 0):
        e = system.Q[index]
        value = system.values[e.at + e.stride * system.periods[period]]
        add(columns.width, x, e.row, value, r, e.col)


@routine
def smooth(clusters: Clusters, columns: Columns, cluster: int, with_states: bool) -> None:
    """The passes in turn, for the columns W."""
    forward(clusters, columns, cluster, True)
    backward(clusters, columns, cluster)
    first = clusters.periods[cluster]
    for period in range(first, clusters.periods[cluster + 1] if with_states else first):
        if period == first:
            _begin(clusters, columns, cluster)
        else:
            _move(clusters, columns, period, period - first)
        add_shocks(clusters, columns, cluster, period)

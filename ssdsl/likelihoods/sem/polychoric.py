"""The second step: each pair's correlation, given its two margins (Olsson 1979; Muthén 1984).

It is polychoric between ordered columns, polyserial beside a continuous one, and otherwise
Pearson's. It maximises the pair's likelihood. For the scores r, a row's influence on it is r less
what the errors of the two margins explain, over Σ r².
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ssdsl.compiled import Indices, Matrix, Struct, Vector, kernel, routine, struct
from ssdsl.errors import DataError
from ssdsl.likelihoods.sem.margins import FAR, Margin

_STRONGEST = 0.999  # correlation that is told from 1
_WIDEST = 4.0  # atanh ρ, a little past that
_LEAST_INFORMATION = 1e-2  # of a correlation whose likelihood still falls towards ±1
_LEAST_VARIANCE = 1e-16  # of a correlation; less is rounding
_SETTLED = 1e-7  # a step in atanh ρ
_MOST_STEPS = 60
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 0.5  # a range of atanh ρ over which those nodes integrate to about 13 digits
_CANCELLED = 1e-5  # a share of its probability at ρ = 0, below which a rectangle has lost digits
_TAIL = 0.01 * (2.0 ** np.arange(8) - 1)  # the ends of panels, over which such a one vanishes
FEWEST_TOGETHER = 3  # rows that give a pair its covariance


@struct
class _Cells(Struct):
    """The kinds of row in a pair of columns, of which a continuous one comes first."""

    n_ordered: int
    count: int
    width: int  # of the table whose cells these are, or else 0
    of_row: Indices
    first: Indices  # the kind in the first column
    second: Indices
    features: Matrix  # a row for each cell, with the first column's two and then the second's
    counts: Vector  # 0 unless both columns are seen
    weights: Vector  # the counts in the likelihood
    independent: Vector  # a rectangle's probability at ρ = 0
    probabilities: Vector
    corners: Vector  # in a table, a term at each cell's lowest corner
    scores: Vector  # by ρ
    by_features: Matrix  # the scores by those
    influence: Vector  # times the sum of the squared scores
    shared: Vector  # the products of the scores by ρ with those by a margin's moments


@routine
def _density(z: float) -> float:
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@routine
def _between(lower: float, upper: float) -> float:
    """The normal probability between two bounds, from the tail in which it keeps its digits."""
    side = math.sqrt(0.5) if lower > 0 else -math.sqrt(0.5)
    return abs(math.erfc(side * lower) - math.erfc(side * upper)) / 2


@routine
def _tabulate(cells: _Cells, a: Margin, b: Margin) -> None:
    is_table, width = a.is_tabled and b.is_tabled, len(b.seen)
    cells.count = len(a.seen) * width if is_table else len(a.kinds)
    cells.width = width if is_table else 0
    cells.n_ordered = int(a.is_ordered) + int(b.is_ordered)
    for c in range(cells.count):
        i, j = divmod(c, width) if is_table else (a.kinds[c], b.kinds[c])
        cells.first[c], cells.second[c], cells.counts[c], cells.weights[c] = i, j, 0.0, 0.0
        for f in range(2):
            cells.features[c, f], cells.features[c, 2 + f] = a.features[f, i], b.features[f, j]
        h0, h1, k0, k1 = cells.features[c]
        cells.independent[c] = _between(h0, h1) * _between(k0, k1) if a.is_ordered else 0.0
    for row in range(len(a.kinds)):
        c = cells.of_row[row] = a.kinds[row] * width + b.kinds[row] if is_table else row
        cells.counts[c] += a.seen[a.kinds[row]] and b.seen[b.kinds[row]]
        cells.weights[c] = cells.counts[c]
    if is_table and len(a.seen) == width == 3:
        _fill_a_zero(cells)


@routine
def _fill_a_zero(cells: _Cells) -> None:
    """One empty cell in a table of 2 × 2 would give ρ = ±1. So half a row moves into it and the
    margins stay, as in lavaan and Mplus."""
    alike, unlike, shift, n_empty = (0, 4), (1, 3), 0.0, 0
    for c in alike + unlike:
        if cells.counts[c] == 0:
            shift, n_empty = 0.5 if c in alike else -0.5, n_empty + 1
    if n_empty == 1:
        for c in alike + unlike:
            cells.weights[c] += shift if c in alike else -shift


@routine
def _at_corner(h: float, k: float, rho: float) -> float:
    """The bivariate normal density, times 2π √(1 − ρ²)."""
    if max(abs(h), abs(k)) >= FAR:
        return 0.0
    return math.exp((rho * h * k - (h * h + k * k) / 2) / (1 - rho * rho))


@routine
def _add_growth(cells: _Cells, first: int, end: int, rho: float, weight: float, to: Vector) -> None:
    """Adds `weight` times the derivatives of some rectangles' probabilities by ρ. Each is the
    signed sum of the normal density at the corners (Plackett 1954), which a table's cells share."""
    corners, bounds, width = cells.corners, cells.features, cells.width
    weight /= 2 * math.pi * math.sqrt(1 - rho * rho)
    for c in range(first, min(end + width + 1, cells.count) if width else first):
        corners[c] = _at_corner(bounds[c, 0], bounds[c, 2], rho)
    for c in range(first, end):
        if cells.weights[c] and width:
            to[c] += weight * (
                corners[c] - corners[c + 1] - corners[c + width] + corners[c + width + 1]
            )
        elif cells.weights[c]:
            h0, h1, k0, k1 = bounds[c]
            lower = _at_corner(h0, k0, rho) - _at_corner(h0, k1, rho)
            to[c] += weight * (lower - _at_corner(h1, k0, rho) + _at_corner(h1, k1, rho))


@routine
def _integrate(cells: _Cells, first: int, end: int, start: float, stop: float) -> None:
    """Adds what some cells' probabilities gain as atanh ρ goes from `start` to `stop`."""
    for node in range(len(_NODES)):
        rho = math.tanh((start + stop + _NODES[node] * (stop - start)) / 2)
        weight = _WEIGHTS[node] * (stop - start) / 2 * (1 - rho * rho)
        _add_growth(cells, first, end, rho, weight, cells.probabilities)


@routine
def _set_probabilities(cells: _Cells, z: float) -> None:
    """Integrates the rectangles' growth from ρ = 0 to tanh z. One that has all but vanished by then
    keeps its digits from the other end, where it is 0."""
    for c in range(cells.count):
        cells.probabilities[c] = cells.independent[c]
    panels, side = math.ceil(abs(z) / _PANEL), np.sign(z)
    for panel in range(panels):
        _integrate(cells, 0, cells.count, z * panel / panels, z * (panel + 1) / panels)
    for c in range(cells.count):
        if cells.probabilities[c] < _CANCELLED * cells.independent[c]:
            cells.probabilities[c] = 0.0
            for panel in range(len(_TAIL) - 1):
                _integrate(cells, c, c + 1, z + side * _TAIL[panel + 1], z + side * _TAIL[panel])


@routine
def _set_polychoric_features(cells: _Cells, c: int, rho: float) -> None:
    spread = math.sqrt(1 - rho * rho)
    for f in range(4):
        bound, other = cells.features[c, f], 2 if f < 2 else 0
        lower, upper = cells.features[c, other], cells.features[c, other + 1]
        edge = _density(bound) * _between(
            (lower - rho * bound) / spread, (upper - rho * bound) / spread
        )
        cells.by_features[c, f] = (edge if f % 2 else -edge) / cells.probabilities[c]


@routine
def _polyserial_score(cells: _Cells, c: int, rho: float) -> float:
    """The likelihood is the first column's density, times the second's probability given it."""
    (e, _, lower, upper), by, spread = (
        cells.features[c],
        cells.by_features[c],
        math.sqrt(1 - rho**2),
    )
    low, high = (lower - rho * e) / spread, (upper - rho * e) / spread
    size = spread * _between(low, high)
    by[2], by[3] = -_density(low) / size, _density(high) / size
    by[0], by[1] = -e - rho * (by[2] + by[3]), -1.0
    return (by[2] * (rho * lower - e) + by[3] * (rho * upper - e)) / (1 - rho * rho)


@routine
def _pearson_score(cells: _Cells, c: int, rho: float) -> float:
    (e, _, other, _), by, precision = cells.features[c], cells.by_features[c], 1 / (1 - rho * rho)
    by[0], by[2] = (rho * other - e) * precision, (rho * e - other) * precision
    by[1] = by[3] = -1.0
    return by[0] * by[2] + rho * precision


@routine
def _set_scores(cells: _Cells, z: float) -> tuple[float, float]:
    """Gives the sum of the scores by z = atanh ρ, and that of their squares."""
    rho, total, squares = math.tanh(z), 0.0, 0.0
    if cells.n_ordered == 2:
        _set_probabilities(cells, z)
        for c in range(cells.count):
            cells.scores[c] = 0.0
        _add_growth(cells, 0, cells.count, rho, 1.0, cells.scores)
    for c in range(cells.count):
        if not cells.weights[c]:
            score = 0.0
        elif cells.n_ordered == 2:
            score = cells.scores[c] / cells.probabilities[c]
        elif cells.n_ordered == 1:
            score = _polyserial_score(cells, c, rho)
        else:
            score = _pearson_score(cells, c, rho)
        cells.scores[c] = score
        total += cells.weights[c] * score * (1 - rho * rho)
        squares += cells.weights[c] * (score * (1 - rho * rho)) ** 2
    return total, squares


@routine
def _maximum(cells: _Cells) -> float:
    """The correlation at which the scores sum to zero. Secants are taken in atanh ρ, in which that
    sum is nearly straight, and are kept within a bracket."""
    z = before = earlier = 0.0
    low, high = -_WIDEST, _WIDEST
    for _ in range(_MOST_STEPS):
        total, squares = _set_scores(cells, z)
        if not np.isfinite(total):  # a row has no probability left, so ρ is too strong
            total = -np.sign(z) * np.inf
        low, high = (z, high) if total > 0 else (low, z)
        secant = (earlier - total) / (z - before)
        trial = z + total / (secant if 0 < secant < np.inf else squares)
        if not low <= trial <= high:
            trial = (low + high) / 2
        if abs(trial - z) < _SETTLED:
            break
        z, before, earlier = trial, z, total
    return math.tanh(z)


@routine
def _subtract_margin(cells: _Cells, margin: Margin, side: int) -> None:
    """Takes from the cells' influences what the errors of the pair's first or second margin add."""
    kinds, shared, size = cells.second if side else cells.first, cells.shared, len(margin.estimate)
    for m in range(size):
        shared[m] = 0.0
    for c in range(cells.count):
        for f in range(2 if cells.counts[c] else 0):
            product = cells.counts[c] * cells.scores[c] * cells.by_features[c, 2 * side + f]
            for m in range(size):
                shared[m] += product * margin.derivatives[f, kinds[c], m]
    for c in range(cells.count):
        for m in range(size):
            cells.influence[c] -= margin.influence[kinds[c], m] * shared[m]


@kernel
def _correlation(cells: _Cells, a: Margin, b: Margin, influence: Vector) -> tuple[float, bool]:
    """A pair's correlation, and whether it can be told from ±1. Sets each row's `influence`."""
    _tabulate(cells, a, b)
    rho, information = _maximum(cells), 0.0
    for c in range(cells.count):
        information += cells.counts[c] * cells.scores[c] ** 2
        if cells.n_ordered == 2 and cells.counts[c]:
            _set_polychoric_features(cells, c, rho)
        cells.influence[c] = cells.scores[c]
    _subtract_margin(cells, a, 0)
    _subtract_margin(cells, b, 1)
    for row in range(len(influence)):
        influence[row] = cells.influence[cells.of_row[row]] / information
    return rho, abs(rho) <= _STRONGEST and information > _LEAST_INFORMATION


def _new_cells(margins: Sequence[Margin]) -> _Cells:
    n_rows = len(margins[0].kinds)
    size = max(len(x.seen) ** 2 if x.is_tabled else 0 for x in margins) + n_rows
    vectors = (
        "counts",
        "weights",
        "independent",
        "probabilities",
        "corners",
        "scores",
        "influence",
    )
    return _Cells(
        of_row=np.zeros(n_rows, np.int64),
        **{name: np.zeros(size, np.int64) for name in ("first", "second")},
        **{name: np.zeros((size, 4)) for name in ("features", "by_features")},
        **{name: np.zeros(size) for name in vectors},
        shared=np.zeros(max(len(x.estimate) for x in margins)),
    )


def covariances(
    margins: Sequence[Margin], names: Sequence[str], together: np.ndarray
) -> Iterator[tuple[int, int, float, np.ndarray]]:
    """Each pair of columns with enough rows `together`, their covariance, and its influence by row,
    which holds until the next pair."""
    cells, influence = _new_cells(margins), np.zeros(len(margins[0].kinds))
    order = sorted(range(len(margins)), key=lambda i: margins[i].is_ordered)
    for i, j in itertools.combinations(order, 2):
        if together[i, j] < FEWEST_TOGETHER:
            continue
        value, is_clear = _correlation(cells, margins[i], margins[j], influence)
        if not is_clear:
            raise DataError(
                f"The correlation of {names[i]!r} and {names[j]!r} is {np.sign(value):.0f}, or "
                "cannot be told from it: no rows order them differently. Drop one, or combine them."
            )
        if influence @ influence < _LEAST_VARIANCE:
            raise DataError(
                f"The table of {names[i]!r} and {names[j]!r} is too sparse to give their "
                "correlation a standard error. Merge categories."
            )
        for margin in (margins[i], margins[j]):
            if not margin.is_ordered:
                variance = margin.estimate[-1]
                influence += value * margin.influence[:, -1] / variance / 2
                influence *= variance**0.5
                value *= variance**0.5
        yield i, j, value, influence

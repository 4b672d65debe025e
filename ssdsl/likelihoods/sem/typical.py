"""What the data suggest for each entry of an SEM: a rough value, and a unit to move it by."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssdsl.compiled import (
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
from ssdsl.likelihoods.sem.numeric import EFFECT, PATH, VARIANCE
from ssdsl.linalg import root_mean_squares
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse

if TYPE_CHECKING:
    from ssdsl.likelihoods.sem.group import GroupLikelihood

_FEW_ROWS = 4  # below this, a column's own values say too little of its spread
_MOST_ROWS = 5000
_EXACT = 1e-14  # the size of residuals, as a share of the values, that is only rounding
_RELIABILITY = 0.8  # a factor's size, as a share of its marker's
_EXPLAINED, _UNEXPLAINED = 0.4, 0.8  # an error's share of a variance, with parents and without
_WEAKEST, _STRONGEST = 0.2, 0.9  # standardised paths; one at zero can hide those behind it
_UNKNOWN = 0.5  # a standardised path of which the data say nothing
_POWER_STEPS = 3  # towards a principal component


class Typical(NamedTuple):
    """By entry."""

    places: np.ndarray
    kinds: np.ndarray
    values: np.ndarray
    units: np.ndarray


@struct
class _Proxies(Struct):
    """For each equation's variable, a size, and a column of length 1 that moves with it."""

    entries: IndexMatrix  # as in `Numeric`
    fixed: Vector  # by place: the values that no parameter moves, and otherwise 0
    x_sizes: Vector
    sizes: Vector
    columns: Matrix
    own: Vector  # the size of an error that is fixed
    parents: Vector  # their number
    leads: Indices  # the entry by which a variable is about to get its size, or else -1
    scratch: Matrix
    values: Vector  # by entry, the results
    units: Vector


@routine
def _choose_leads(proxies: _Proxies) -> bool:
    """For the variables without a size that drive one that has it: the fixed path that implies the
    least size, or else the first path. Those that have a fixed one go first."""
    entries, sizes, leads = proxies.entries, proxies.sizes, proxies.leads
    for j in range(len(leads)):
        leads[j] = -1
    for is_fixed in (True, False):
        is_found = False
        for at in range(len(entries)):
            i, j, slope = entries[at, 1], entries[at, 2], proxies.fixed[entries[at, 3]]
            is_open = entries[at, 0] == PATH and sizes[i] > 0 and sizes[j] == 0
            if is_open and (slope != 0) == is_fixed:
                best, is_found = leads[j], True
                if best < 0 or _implied_size(proxies, at) < _implied_size(proxies, best):
                    leads[j] = at
        if is_found:
            return True
    return False


@routine
def _implied_size(proxies: _Proxies, at: int) -> float:
    """Of a path's source; infinite for a path that is not fixed."""
    entries = proxies.entries
    return _RELIABILITY * proxies.sizes[entries[at, 1]] / abs(proxies.fixed[entries[at, 3]])


@routine
def _set_common_part(proxies: _Proxies, j: int, lead: int) -> None:
    """Nearly the first principal component of what a variable drives, with the lead's sign."""
    entries, columns, total = proxies.entries, proxies.columns, proxies.scratch
    sign = -1.0 if proxies.fixed[entries[lead, 3]] < 0 else 1.0
    rows.set_row(columns, j, sign, columns, entries[lead, 1])
    for _ in range(_POWER_STEPS):
        rows.clear(total)
        for at in range(len(entries)):
            i = entries[at, 1]
            if entries[at, 2] == j and entries[at, 0] == PATH and proxies.sizes[i] > 0:
                rows.add_row(total, 0, rows.dot_rows(columns, i, columns, j), columns, i)
        length = np.sqrt(rows.dot_rows(total, 0, total, 0))
        rows.set_row(columns, j, 1 / length if length > 0 else 0.0, total, 0)


@routine
def _spread(proxies: _Proxies) -> None:
    """Latent variables take after those that they drive, best through a fixed path."""
    sizes, own, leads = proxies.sizes, proxies.own, proxies.leads
    while _choose_leads(proxies):
        for j in range(len(leads)):
            if leads[j] >= 0:
                _set_common_part(proxies, j, leads[j])
        for j in range(len(leads)):
            if leads[j] >= 0:
                sizes[j] = _implied_size(proxies, leads[j])
                if not 0 < sizes[j] < np.inf:
                    sizes[j] = own[j] if own[j] else sizes[proxies.entries[leads[j], 1]]
    for j in range(len(sizes)):
        if sizes[j] == 0:
            sizes[j] = own[j] if own[j] else 1.0


@routine
def _strength(correlation: float) -> float:
    if correlation == 0:
        return _UNKNOWN
    return np.sign(correlation) * min(max(abs(correlation), _WEAKEST), _STRONGEST)


@kernel
def _suggest(proxies: _Proxies) -> None:
    entries, sizes, columns = proxies.entries, proxies.sizes, proxies.columns
    for at in range(len(entries)):
        proxies.parents[entries[at, 1]] += entries[at, 0] == PATH
        if entries[at, 0] == VARIANCE:
            proxies.own[entries[at, 1]] = np.sqrt(abs(proxies.fixed[entries[at, 3]]))
    _spread(proxies)
    for at in range(len(entries)):
        kind, i, j, standard = entries[at, 0], entries[at, 1], entries[at, 2], 0.0
        if kind == PATH:
            unit = sizes[i] / sizes[j]
            standard = _strength(rows.dot_rows(columns, i, columns, j)) / proxies.parents[i]
        elif kind == EFFECT:
            unit = sizes[i] / proxies.x_sizes[j]
        else:
            unit = sizes[i] * sizes[j]
        if kind == VARIANCE:
            standard = _EXPLAINED if proxies.parents[i] else _UNEXPLAINED
        proxies.values[at], proxies.units[at] = standard * unit, unit


def typical_inputs(likelihood: "GroupLikelihood") -> np.ndarray:
    return root_mean_squares(likelihood.inputs)


def typical_entries(likelihood: "GroupLikelihood", inputs: list[np.ndarray]) -> Typical:
    numeric, x_sizes = likelihood.numeric, root_mean_squares(likelihood.x)
    residuals, observed = _residuals(likelihood, x_sizes)
    m, n, count = numeric.m, numeric.n_equations, len(residuals)
    values = numeric.function(np.ones(len(numeric.form.params)), inputs)
    proxies = _Proxies(
        entries=numeric.entries,
        fixed=np.where(numeric.is_dependent | ~np.isfinite(values), 0, values),
        x_sizes=x_sizes,
        columns=padded(n, count),
        scratch=padded(1, count),
        **{name: np.zeros(n) for name in ("sizes", "own", "parents")},
        leads=np.zeros(n, np.int64),
        **{name: np.zeros(len(numeric.entries)) for name in ("values", "units")},
    )
    proxies.sizes[m:], proxies.columns[m:, :count] = observed, residuals.T / count**0.5
    _suggest(proxies)
    return Typical(numeric.entries[:, 3], numeric.entries[:, 0], proxies.values, proxies.units)


def _some_rows(seen: np.ndarray) -> np.ndarray | slice:
    """Evenly spread ones, and more for a column that those would hardly show."""
    if (step := -(-len(seen) // _MOST_ROWS)) == 1:
        return slice(None)
    scarce = np.flatnonzero(seen[::step].sum(axis=0) < _MOST_ROWS / 10)
    more = (np.flatnonzero(seen[:, k])[: _MOST_ROWS // 10] for k in scarce)
    return np.unique(np.concatenate([np.arange(0, len(seen), step), *more]))


def _residuals(likelihood: "GroupLikelihood", x_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standardised residuals of each observed column on x, and their sizes."""
    some = _some_rows(likelihood.seen)
    x, y, seen = (part[some] for part in (likelihood.x, likelihood.y, likelihood.seen))
    x = np.where(x == x, x, 0) / x_sizes
    if likelihood.is_complete:
        residuals, sizes = _regressed(x, y)
    else:
        residuals, sizes, is_whole = np.zeros(y.shape), np.zeros(y.shape[1]), seen.all(axis=0)
        for alike in filter(len, (np.flatnonzero(is_whole), *np.flatnonzero(~is_whole)[:, None])):
            cells = np.ix_(at := seen[:, alike[0]], alike)
            residuals[cells], sizes[alike] = _regressed(x[at], y[cells])
    return residuals, sizes if sizes.all() else np.where(sizes > 0, sizes, _pooled(likelihood))


def _regressed(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise for columns without gaps. Both are zero where the data show no spread."""
    if len(y) < _FEW_ROWS:
        return np.zeros(y.shape), np.zeros(y.shape[1])
    x = x if len(x) > 2 * x.shape[1] else np.ones((len(x), 1))
    left = y - x @ (curved_inverse(x.T @ x, NO_INFORMATION)[0] @ (x.T @ y))
    sizes = np.sqrt((left * left).sum(axis=0) / len(y))
    sizes *= sizes > _EXACT * np.abs(y).max(axis=0)
    return left / np.where(sizes > 0, sizes, np.inf), sizes


def _pooled(likelihood: "GroupLikelihood") -> np.ndarray:
    """Sizes from the changes along columns that differ only in their number, as y1, y2, …"""
    stems = np.array([name.rstrip("0123456789") for name in likelihood.form.observed])
    sizes = np.empty(len(stems))
    for stem in np.unique(stems):
        cells = likelihood.y[:, stems == stem].ravel()
        cells = cells[cells == cells]
        changes = np.diff(cells) if len(np.unique(cells)) > 1 else cells
        sizes[stems == stem] = root_mean_squares(changes[:, None])[0]
    return sizes

"""Start values: the parameters at which an SEM's entries are about what the data suggest."""

from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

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
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.numeric import COVARIANCE, EFFECT, PATH, VARIANCE, Numeric
from ssdsl.likelihoods.sem.saturated import regression
from ssdsl.linalg import root_mean_squares
from ssdsl.optimize.objective import Given, Objective
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.starts import Starts, inside, nearest, with_declared
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space

_FEW_ROWS = 4  # below this, a column's own values say too little of its spread
_MOST_ROWS = 5000
_EXACT = 1e-14  # the size of residuals, as a share of the values, that is only rounding
_RELIABILITY = 0.8  # a factor's size, as a share of its marker's
_EXPLAINED, _UNEXPLAINED = 0.4, 0.8  # an error's share of a variance, with parents and without
_WEAKEST, _STRONGEST = 0.2, 0.9  # standardised paths; one at zero can hide those behind it
_UNKNOWN = 0.5  # a standardised path of which the data say nothing
_POWER_STEPS = 3  # towards a principal component


class Typical(NamedTuple):
    """What the data suggest for each entry: a rough value, and a unit to move it by."""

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
    error_sizes: Vector  # the size of an error that is fixed
    parents: Vector  # the number of paths into each variable
    leads: Indices  # the entry by which a variable is about to get its size, or else -1
    scratch: Matrix
    values: Vector  # by entry, the results
    units: Vector


@routine
def _choose_leads(proxies: _Proxies) -> bool:
    """Chooses the path by which each variable without a size gets one from a variable that it
    drives: the fixed path that implies the least size or, if none is fixed, the first path."""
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
    """The size that a path implies for its source; infinite if the path is not fixed."""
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
def _size_latent(proxies: _Proxies) -> None:
    """Gives each latent variable a size and a proxy from the variables that it drives."""
    sizes, error_sizes, leads = proxies.sizes, proxies.error_sizes, proxies.leads
    while _choose_leads(proxies):
        for j in range(len(leads)):
            if leads[j] >= 0:
                _set_common_part(proxies, j, leads[j])
        for j in range(len(leads)):
            if leads[j] >= 0:
                sizes[j] = _implied_size(proxies, leads[j])
                if not 0 < sizes[j] < np.inf:
                    driven = proxies.entries[leads[j], 1]
                    sizes[j] = error_sizes[j] if error_sizes[j] else sizes[driven]
    for j in range(len(sizes)):
        if sizes[j] == 0:
            sizes[j] = error_sizes[j] if error_sizes[j] else 1.0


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
            proxies.error_sizes[entries[at, 1]] = np.sqrt(abs(proxies.fixed[entries[at, 3]]))
    _size_latent(proxies)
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


def typical_entries(likelihood: GroupLikelihood, inputs: list[np.ndarray]) -> Typical:
    numeric, (residuals, observed) = likelihood.numeric, _residuals(likelihood)
    m, n, count = numeric.m, numeric.n_equations, residuals.shape[1]
    if likelihood.form.thresholds:
        observed[list(likelihood.form.thresholds)] = 1
    columns, (sizes, error_sizes, parents) = padded(n + 1, count), np.zeros((3, n))
    sizes[m:], columns[m:n, :count] = observed, residuals
    proxies = _Proxies(
        entries=numeric.entries,
        fixed=_fixed_values(numeric, inputs),
        x_sizes=root_mean_squares(likelihood.x),
        sizes=sizes,
        columns=columns[:n],
        error_sizes=error_sizes,
        parents=parents,
        leads=np.zeros(n, np.int64),
        scratch=columns[n:],
        values=np.zeros(len(numeric.entries)),
        units=np.zeros(len(numeric.entries)),
    )
    _suggest(proxies)
    typical = Typical(numeric.entries[:, 3], numeric.entries[:, 0], proxies.values, proxies.units)
    return _with_thresholds(likelihood, typical) if likelihood.form.thresholds else typical


def _fixed_values(numeric: Numeric, inputs: list[np.ndarray]) -> np.ndarray:
    """By place, the values that no parameter moves, and otherwise 0."""
    values = numeric.plain.numbers.copy()
    if fixed := {at: x for at, x in numeric.plain.formulas.items() if not numeric.params_at[at]}:
        values[[*fixed]] = Function([*fixed.values()], (), numeric.form.inputs)(np.zeros(0), inputs)
        values[~np.isfinite(values)] = 0
    return values


def _with_thresholds(likelihood: GroupLikelihood, typical: Typical) -> Typical:
    """Adds scale factors of 1, and the thresholds of a standard normal variable."""
    from scipy.special import ndtri

    numeric, values = likelihood.numeric, [1.0] * len(likelihood.numeric.scales)
    for i, cuts in likelihood.form.thresholds.items():
        codes = likelihood.y[likelihood.seen[:, i], i].astype(int)
        counts = np.bincount(codes, minlength=len(cuts) + 1).cumsum()
        values += ndtri(counts[:-1] / counts[-1]).tolist()
    places = np.append(numeric.scales, numeric.thresholds)
    more = places, np.full(len(places), PATH), np.array(values), np.ones(len(places))
    return Typical(*map(np.concatenate, zip(typical, more, strict=True)))


def _some_rows(seen: np.ndarray) -> np.ndarray | slice:
    """An evenly spread sample of the rows, and more rows for a column that is mostly missing."""
    if (step := -(-len(seen) // _MOST_ROWS)) == 1:
        return slice(None)
    scarce = np.flatnonzero(seen[::step].sum(axis=0) < _MOST_ROWS / 10)
    more = (np.flatnonzero(seen[:, k])[: _MOST_ROWS // 10] for k in scarce)
    return np.unique(np.concatenate([np.arange(0, len(seen), step), *more]))


def _residuals(likelihood: GroupLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """A row of length about 1 for the residuals of each observed column on x, and their sizes."""
    some = _some_rows(likelihood.seen)
    x, y, seen = likelihood.known_x[some], likelihood.y[some], likelihood.seen[some]
    if likelihood.is_complete:
        residuals, sizes = _regressed(x, y)
    else:
        residuals, sizes, is_whole = np.zeros(y.T.shape), np.zeros(y.shape[1]), seen.all(axis=0)
        for alike in filter(len, (np.flatnonzero(is_whole), *np.flatnonzero(~is_whole)[:, None])):
            at = seen[:, alike[0]]
            residuals[np.ix_(alike, at)], sizes[alike] = _regressed(x[at], y[np.ix_(at, alike)])
    if sizes.all():
        return residuals / (sizes * len(y) ** 0.5)[:, None], sizes
    lengths = np.where(sizes > 0, sizes * len(y) ** 0.5, np.inf)
    return residuals / lengths[:, None], np.where(sizes > 0, sizes, _pooled(likelihood))


def _regressed(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of residuals for each column without gaps, and their sizes; 0 without spread."""
    if len(y) < _FEW_ROWS:
        return np.zeros(y.T.shape), np.zeros(y.shape[1])
    fit = regression(x if len(x) > 2 * x.shape[1] else np.ones((len(x), 1)), y)
    whole, left = fit.squares
    return fit.residuals, np.sqrt(left / len(y)) * (left > _EXACT**2 * whole)


def _pooled(likelihood: GroupLikelihood) -> np.ndarray:
    """Sizes from the changes along columns that differ only in their number, as y1, y2, …"""
    stems = np.array([name.rstrip("0123456789") for name in likelihood.form.observed])
    sizes = np.empty(len(stems))
    for stem in np.unique(stems):
        cells = likelihood.y[:, stems == stem].ravel()
        cells = cells[cells == cells]
        changes = np.diff(cells) if len(np.unique(cells)) > 1 else cells
        sizes[stems == stem] = root_mean_squares(changes[:, None])[0]
    return sizes


class GroupStarts:
    """Start values and scales for the parameters of one group."""

    def __init__(self, likelihood: GroupLikelihood) -> None:
        self._numeric = likelihood.numeric
        self._space = likelihood.form.space
        self._inputs = list(root_mean_squares(likelihood.inputs)) if likelihood.form.inputs else []
        self._typical = typical_entries(likelihood, self._inputs)

        # For each parameter, the entries that contain it, and those that consist of it alone.
        self._uses: list[list[int]] = [[] for _ in self._space.params]
        self._alone: list[list[int]] = [[] for _ in self._space.params]
        formulas = self._numeric.plain.formulas
        for entry, place in enumerate(self._typical.places.tolist()):
            for i in self._numeric.params_at[place]:
                self._uses[i].append(entry)
                if place not in formulas:
                    self._alone[i].append(entry)
        self._hidden = [i for i, entries in enumerate(self._alone) if not entries]

    def _medians(self, by_entry: np.ndarray) -> np.ndarray:
        """For each parameter, the median over the entries that consist of it alone, or else 0."""
        values = by_entry.tolist()
        return np.array(
            [
                values[at[0]] if len(at) == 1 else median([values[k] for k in at] or [0.0])
                for at in self._alone
            ]
        )

    def starts(self, given: Given) -> tuple[np.ndarray, np.ndarray]:
        """The start values and their scales. `Starts.near` puts in those `given` and keeps the
        bounds, but a parameter that stands only inside expressions needs that done first."""
        space, hidden = self._space, self._hidden
        theta, units = self._medians(self._typical.values), self._medians(self._typical.units)
        if hidden:
            theta[hidden] = 0.3 + 0.1 * np.sin(hidden)
            theta, given = inside(theta, space), with_declared(space, given)
            theta[list(given)] = list(given.values())
            if sought := [i for i in hidden if i not in given]:
                theta = self._matched(theta, sought)
            units[hidden] = [self._scale(theta, i) for i in hidden]
        return theta, np.minimum(units, space.upper - space.lower)

    def _matched(self, theta: np.ndarray, hidden: list[int]) -> np.ndarray:
        """Sets the parameters that stand only inside expressions, one at a time."""
        kinds, space = self._typical.kinds, self._space
        # Covariances come last, as they often hold the parameters of paths too. Among them, the
        # diagonal of a Cholesky factor has fewer uses than the rest of its row.
        role = {i: min(kinds[self._uses[i]].min(), VARIANCE) for i in hidden}
        order = sorted(hidden, key=lambda i: (role[i], len(self._uses[i])))
        order = [i for i in order if (kinds[self._uses[i]] != EFFECT).any()]
        # Terms of a sum cannot shrink one at a time, so they also get to grow from nothing.
        small = theta.copy()
        terms = [i for i in order if role[i] == VARIANCE and space.lower[i] <= 0 < space.upper[i]]
        small[terms] = 1e-25
        for trial in (theta, small):
            for i in order * 2:
                trial[i] = self._nearest(trial, i)
        misses = self._misses(np.array([theta, small]).T, np.flatnonzero(kinds != EFFECT))
        return small if misses[1] < misses[0] / 2 else theta

    def _misses(self, trials: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """For each column of parameters, the mean squared distance of entries from typical."""
        places, kinds, values, units = (x[entries, None] for x in self._typical)
        wanted = values / units + 0.05 * (kinds == COVARIANCE)
        with np.errstate(all="ignore"):
            standardized = self._numeric.function(trials, self._inputs)[places[:, 0]] / units
            misses = np.where(
                kinds == VARIANCE, np.log(standardized / wanted), np.arcsinh(standardized - wanted)
            )
            misses = np.nan_to_num(misses**2, nan=1e6, posinf=1e6)
        return (misses * self._numeric.is_dependent[places]).mean(axis=0)

    def _nearest(self, theta: np.ndarray, i: int) -> float:
        """The value of one parameter that brings its entries closest to typical."""
        kinds = self._typical.kinds[self._uses[i]]
        first = kinds.min()
        uses = np.array(self._uses[i])[kinds == PATH if first == PATH else kinds != EFFECT][:200]

        def misses(trials: np.ndarray) -> np.ndarray:
            # Of values that do about as well, those near 1 are least likely to lie on a plateau.
            oddness = np.abs(np.log(np.abs(trials[i]) + 1e-300)) * (1e-2 if first == PATH else 1e-5)
            return self._misses(trials, uses) + oddness + 1e-2 * (trials[i] < 0)

        value = nearest(self._space, theta, i, misses)
        untied = value * (1 + 0.05 * np.sin(i + 1))  # equal values may be a saddle
        return untied if self._space.lower[i] < untied < self._space.upper[i] else value

    def _scale(self, theta: np.ndarray, i: int) -> float:
        """The change in a hidden parameter that moves its entries by about their units."""
        typical, uses, size = self._typical, self._uses[i], abs(theta[i]) or 1.0
        steps = size * 10 ** np.arange(-20, 20, 0.5)
        trials = np.tile(theta[:, None], 1 + len(steps))
        trials[i, 1:] += steps
        values = self._numeric.function(trials, self._inputs)[typical.places[uses]]
        standardized = values / typical.units[uses, None]
        with np.errstate(all="ignore"):
            changes = np.abs(standardized[:, 1:] - standardized[:, :1]).max(axis=0)
        felt = np.isfinite(changes) & (changes > 1e-3)
        return steps[felt][0] / changes[felt][0] if felt.any() else size


class PooledStarts:
    """Starts for all groups. A shared parameter starts at the mean of what each group suggests."""

    def __init__(
        self, space: Space, parts: Sequence[GroupLikelihood], positions: Sequence[np.ndarray]
    ) -> None:
        self._space, self._parts, self._positions = space, parts, positions
        self._groups = [GroupStarts(part) for part in parts]
        self._usual: Starts | None = None

    def suggested(self, given: Given) -> Starts:
        """From the data alone, and the values that the user has `given`."""
        if len(self._groups) == 1:
            return Starts.near(self._space, *self._groups[0].starts(given), given)
        theta, scale, count = np.zeros((3, len(self._space.params)))
        for group, at in zip(self._groups, self._positions, strict=True):
            own = {i: given[k] for i, k in enumerate(at.tolist()) if k in given}
            values, units = group.starts(own)
            theta[at] += values
            scale[at] += units
            count[at] += 1
        return Starts.near(self._space, theta / count, scale / count, given)

    def improved(self, likelihood: Objective, given: Given) -> Starts:
        """Starts that have a likelihood, with its best values for the parameters of Γ and τ."""
        if given:
            return self._improved(likelihood, given)
        self._usual = self._usual or self._improved(likelihood, {})
        return self._usual

    def _improved(self, likelihood: Objective, given: Given) -> Starts:
        starts, settled = self.suggested(given), {*with_declared(self._space, given)}
        if len(given) < len(starts.theta):
            starts = feasible(likelihood, starts)
        for part, at in zip(self._parts, self._positions, strict=True):
            settled.update(at[part.numeric.covariance_params].tolist())
        locations = [i for i in range(len(starts.theta)) if i not in settled]
        return with_best_locations(likelihood, starts, locations) if locations else starts

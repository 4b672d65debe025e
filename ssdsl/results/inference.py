"""Means and variances of states and of what they imply, as arrays."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ssdsl.backends.kalman import Filtered, segments
from ssdsl.backends.system import Moments, NumericSystem, Smoothed, Solution, entry_values
from ssdsl.errors import require_choice
from ssdsl.lowering.lowered import Lowered

KINDS = ("smoothed", "filtered", "predicted")
ALL, PAST = None, -1  # horizons: all the data, or those before a state's own period
_SMALL_MATRICES = ("Z", "signal", "effects", "others", "coefficients")


class Normal(NamedTuple):
    mean: np.ndarray
    var: np.ndarray


def horizon_of(kind: str) -> int | None:
    """How many periods past its own an estimate of this kind sees."""
    require_choice("kind", kind, KINDS)
    return {"smoothed": ALL, "filtered": 0, "predicted": PAST}[kind]


class Inference:
    """One solved system. What is sequential by nature comes from the filter, on any backend."""

    def __init__(
        self,
        lowered: Lowered,
        system: NumericSystem,
        solution: Solution | None,
        after: Filtered | None = None,
    ) -> None:
        """Without a `solution` only the filter answers, which goes on from `after`."""
        self.lowered, self.system, self._solution, self._after = lowered, system, solution, after
        self.stream, self.data, self.plan = lowered.stream, lowered.data, lowered.program.plan
        self.rows = np.arange(self.stream.n_given)
        self._passes: dict[str, Normal] = {}
        self.step_of = system.step_of(np.arange(lowered.n_rows))

    @cached_property
    def smoothed(self) -> Smoothed:
        assert self._solution is not None
        return self._solution.smooth()

    @cached_property
    def filter(self) -> Filtered | segments.Segmented:
        if self._in_segments:
            return segments.Segmented(self.system, self._after)
        if isinstance(self._solution, Filtered):
            return self._solution
        return Filtered(self.system, True, self._after)

    @cached_property
    def _in_segments(self) -> bool:
        return segments.is_large(self.system)

    @cached_property
    def period_rows(self) -> np.ndarray:
        """The first row of each period of each unit."""
        return np.flatnonzero(self.stream.opens_period[: self.stream.n_given])

    def moments(
        self, rows: np.ndarray, horizon: int | np.ndarray | None
    ) -> tuple[Moments, np.ndarray]:
        """Distributions of the state in these rows, and which one belongs to each row."""
        steps, system = self.step_of[rows], self.system
        if horizon is ALL:
            return self.smoothed.states, steps
        at = np.arange(len(steps))
        if np.ndim(horizon) == 0:
            steps, at = np.unique(steps, return_inverse=True)
        chain = system.chains.searchsorted(np.arange(len(system.period)), "right") - 1
        size = system.period.max() + 2
        until = np.minimum(system.period[steps] + horizon, size - 2)
        through = (chain * size + system.period).searchsorted(
            chain[steps] * size + until, "right"
        ) - 1
        ahead = until < system.period[steps]
        about = np.where(ahead, through + 1, steps)
        return self.filter.as_of(self.stream.times, about, through, 2 * until + 1 + ahead), at

    def linear(
        self, name: str, size: int, rows: np.ndarray, horizon: int | np.ndarray | None
    ) -> Normal:
        """One of the program's matrices, of `size` rows, times the extended state in these rows."""
        entries = self.lowered.entries(name)
        entries = entries[entries["row"] < size]
        found = Normal(np.zeros((len(rows), size)), np.zeros((len(rows), size)))
        if not len(entries):
            return found
        if horizon is ALL and self._in_segments and isinstance(self._solution, Filtered):
            found = Normal(*(part[rows, :size] for part in self._smoothed_in_segments(name)))
            return self._without_unknown_inputs(found, name, rows)
        for batch in self._batches(rows, horizon):
            moments, at = self.moments(rows[batch], horizon)
            for i in np.unique(entries["row"]):
                own = entries[entries["row"] == i]
                weights = entry_values(self.system, own, rows[batch])
                mean, var = combination(moments, at, own["col"], weights)
                found.mean[batch, i], found.var[batch, i] = mean, var
        return self._without_unknown_inputs(found, name, rows)

    def _batches(self, rows: np.ndarray, horizon: int | np.ndarray | None) -> list[slice]:
        """Runs of the rows whose moments fit in memory together."""
        if not self._in_segments or horizon is ALL or np.ndim(horizon):
            return [slice(None)]
        segment = (self.step_of[rows] - (horizon == PAST)) // segments.LENGTH
        cuts = [0, *(np.flatnonzero(np.diff(segment)) + 1), len(rows)]
        return [slice(first, end) for first, end in pairwise(cuts)]

    def _smoothed_in_segments(self, name: str) -> Normal:
        """The small matrices share one backward pass."""
        if name not in self._passes:
            names = (name,) if name == "states" else _SMALL_MATRICES
            parts = [self.lowered.entries(each) for each in names]
            block = self.plan.block
            least = max(len(block.terms) * block.n_series, len(block.coefficients))
            size = max(least, *(part["row"].max(initial=0) + 1 for part in parts))
            for at, part in enumerate(parts):
                part["row"] += at * size
            assert isinstance(self.filter, segments.Segmented)
            found = self.filter.smoothed(np.concatenate(parts), len(parts) * size)
            means, variances = (np.hsplit(part, len(parts)) for part in found)
            self._passes |= zip(names, map(Normal, means, variances), strict=True)
        return self._passes[name]

    def _without_unknown_inputs(self, found: Normal, name: str, rows: np.ndarray) -> Normal:
        for symbol, absent in self.stream.unknown.items():
            for (i, _), value in self.lowered.program.matrices[name].items():
                if i < found.mean.shape[1] and value.has(symbol):
                    found.mean[absent[rows], i], found.var[absent[rows], i] = np.nan, np.inf
        return found

    def states(self, rows: np.ndarray, horizon: int | np.ndarray | None) -> Normal:
        """The model's own states. Those that units share are read from their own chain."""
        size = self.lowered.structure.block.n_states
        found = self.linear("states", size, rows, horizon)
        if shared := [i for i in self.plan.shared if i < size]:
            twins = self.stream.n_given + self.data.period[rows]
            for own, common in zip(found, self.linear("states", size, twins, horizon), strict=True):
                own[:, shared] = common[:, shared]
        return found

    def noise(self, name: str, size: int, rows: np.ndarray) -> np.ndarray:
        """The variances in "H", by series, or in "noise", by term and series."""
        entries = self.lowered.entries(name)
        entries = entries[entries["row"] < size]
        found = Normal(np.zeros((len(rows), size)), np.zeros((len(rows), size)))
        found.var[:, entries["row"]] = entry_values(self.system, entries, rows)
        return self._without_unknown_inputs(found, name, rows).var

    def series(self, name: str, rows: np.ndarray, horizon: int | None) -> Normal:
        """The series with fresh noise: as they are observed ("Z"), or unaggregated ("signal")."""
        p = self.data.y.shape[1]
        mean, var = self.linear(name, p, rows, horizon)
        var = var + self.noise("H", p, rows)
        return Normal(np.where(var == np.inf, np.nan, mean), var)

    def interpolated(self) -> Normal:
        y, span = self.data.y, self.data.span
        known = ~np.isnan(y) & (True if span is None else span == 1)
        mean, var = self.series("signal", self.rows, ALL)
        return Normal(np.where(known, y, mean), np.where(known, 0, var))

    def effects(self, horizon: int | None) -> Normal:
        """What each term adds to each series, as (rows, terms, series).

        The noise of an observed cell is what the signal z leaves, and terms share it by their
        variances. One with the effect e, the noise variance h and the share s then has the variance

            (1 − s)(Var e + h) + s Var(z − e) − s (1 − s) Var z
        """
        (n, p), rows = self.data.y.shape, self.rows
        size = len(self.plan.block.terms) * p
        mean, var = (x.reshape(n, -1, p) for x in self.linear("effects", size, rows, horizon))
        own = self.noise("noise", size, rows).reshape(n, -1, p)
        total = var + own
        if horizon != PAST and own.any():
            signal = self.linear("Z", p, rows, horizon)
            left, z = (self.data.y - signal.mean)[:, None], signal.var[:, None]
            seen = np.isfinite(left) & (own > 0) & (var < np.inf)
            mixed = np.isin(np.arange(size), self.lowered.entries("effects")["row"]).reshape(-1, p)
            others = self.linear("others", size, rows, horizon).var.reshape(n, -1, p)
            with np.errstate(invalid="ignore"):
                s = own / own.sum(axis=1, keepdims=True)
                given = (1 - s) * (total - s * z) + s * np.where(mixed, others, z)
            mean = mean + np.where(seen, s * left, 0)
            total = np.where(seen, np.maximum(given, 0), total)
        return Normal(np.where(total == np.inf, np.nan, mean), total)


def combination(
    moments: Moments, at: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> Normal:
    """The distribution of Σ weights·x[places], where the place after the last stands for 1."""
    extended, m = moments.columns.shape[1], moments.cov.shape[1]
    columns = np.zeros((len(at), moments.columns.shape[2]))
    for place, weight in zip(places, weights.T, strict=True):
        if place < extended:
            columns += weight[:, None] * moments.columns[at, place]
        else:
            columns[:, -1] += weight
    states, loadings = places[places < m], weights[:, places < m]
    cov = moments.cov[:, states[:, None], states][at]
    vague, spread = moments.vague[at], columns[:, :-1]
    var = np.einsum("ni,nij,nj->n", loadings, cov, loadings) + (spread**2 * ~vague).sum(axis=1)
    mean, var = columns[:, -1], np.maximum(var, 0)
    if len(open_rows := np.flatnonzero(vague.any(axis=1))):
        sizes, inner = np.abs(moments.columns[at[open_rows], :, :-1]), places < extended
        gross, used = np.abs(weights[open_rows][:, inner]), sizes[:, places[inner]]
        doubt = 1e-8 * used + 1e-13 * sizes.max(axis=1, keepdims=True) * (used > 0)
        rounding = np.einsum("ni,nij->nj", gross, doubt)
        unknown = open_rows[(vague[open_rows] & (np.abs(spread[open_rows]) > rounding)).any(axis=1)]
        mean[unknown], var[unknown] = np.nan, np.inf
    return Normal(mean, var)

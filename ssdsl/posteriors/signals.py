"""Signal extraction: the means and variances of a model's states and terms, as arrays."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from ssdsl.backends import ALL, PAST, Horizon, StatePosterior
from ssdsl.backends.system import Normal, StateMoments, entry_values
from ssdsl.errors import require_choice
from ssdsl.lowering.system_map import SystemMap

_HORIZONS = {"smoothed": ALL, "filtered": 0, "predicted": PAST}
_SMALL = ("Z", "signal", "components", "others")  # matrices with a few rows

EstimateKind: TypeAlias = Literal["smoothed", "filtered", "predicted"]


def horizon_of(kind: str) -> int | None:
    """How many periods past its own an estimate of this kind sees."""
    require_choice("kind", kind, _HORIZONS)
    return _HORIZONS[kind]


def shared_outputs(system_map: SystemMap) -> list[int]:
    """The places among the block's outputs of those that a panel's units have in common."""
    shared, outputs = system_map.program.plan.shared, system_map.structure.block.outputs
    return [at for at, output in enumerate(outputs) if shared.intersection(output.loadings)]


class Signals:
    """A posterior in the model's own terms. Arrays have a row for each one asked for."""

    def __init__(self, system_map: SystemMap, posterior: StatePosterior) -> None:
        self.system_map, self.posterior, self.system = system_map, posterior, posterior.system
        self.stream, self.data = system_map.stream, system_map.data
        self.plan = system_map.program.plan
        self.rows = np.arange(self.stream.n_given)

    @cached_property
    def period_rows(self) -> np.ndarray:
        """The first row of each period of each unit."""
        return np.flatnonzero(self.stream.opens_period[: self.stream.n_given])

    @property
    def last_row(self) -> np.ndarray:
        """One row of the data's last period."""
        return self.data.period.argmax(0, keepdims=True)

    def predicted(self, rows: np.ndarray) -> StateMoments:
        """The whole distribution of the state in these rows, given earlier periods."""
        return self.posterior.moments(self.system.period_of(rows), PAST)

    def innovations(self) -> Normal:
        """Each observation's error given all those before it, and that error's variance."""
        n, p = self.data.y.shape
        return Normal(*(part[:n, :p] for part in self.posterior.innovations))

    def raw_errors(self) -> np.ndarray:
        """The errors given earlier periods or, where that is too little, all earlier values."""
        errors = self.data.y - self.series("Z", self.rows, PAST).mean
        return np.where(np.isnan(errors), self.innovations().mean, errors)

    def linear(self, name: str, size: int, rows: np.ndarray, horizon: Horizon) -> Normal:
        """One of the program's matrices, of `size` rows, times the extended state in these rows."""
        if horizon is ALL and rows is self.rows and name in _SMALL:
            mean, var = self._smoothed[name]
            moments = Normal(mean[:, :size].copy(), var[:, :size].copy())
        elif len(entries := self._entries(name, size)):
            moments = self.posterior.linear(entries, size, rows, horizon)
        else:
            moments = Normal(np.zeros((len(rows), size)), np.zeros((len(rows), size)))
        return self._without_unknown_inputs(moments, name, rows)

    def mixture_of(
        self, rows: np.ndarray, horizon: Horizon, ask: Callable[["Signals"], Normal]
    ) -> Normal:
        """The moments that `ask` gives for one linear system, mixed over any regimes."""
        return ask(self)

    def weighted(
        self, entries: np.ndarray, values: np.ndarray, size: int, rows: np.ndarray, horizon: Horizon
    ) -> Normal:
        """Any matrix of `size` rows times the extended state. Its `entries` read these `values`."""
        if not len(entries):
            return Normal(np.zeros((len(rows), size)), np.zeros((len(rows), size)))
        reader, entries = copy.copy(self.posterior), entries.copy()
        reader.system = self.system.replace(values=np.concatenate([self.system.values, values]))
        entries["at"] += len(self.system.values)
        return reader.linear(entries, size, rows, horizon)

    def _entries(self, name: str, size: int) -> np.ndarray:
        entries = self.system_map.entries(name)
        return entries.compress(entries["row"] < size)

    @cached_property
    def _smoothed(self) -> dict[str, Normal]:
        """The small matrices share one backward pass."""
        p, n_terms = self.data.y.shape[1], len(self.plan.block.terms)
        parts, columns, end = [], {}, 0
        for name in _SMALL:
            first, end = end, end + (p if name in ("Z", "signal") else p * n_terms)
            parts.append(self._entries(name, end - first))
            parts[-1]["row"] += first
            columns[name] = slice(first, end)
        # Joined as bytes, since numpy is slow to find the common type of records.
        entries = np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)
        mean, var = self.posterior.linear(entries, end, self.rows, ALL)
        return {name: Normal(mean[:, at], var[:, at]) for name, at in columns.items()}

    def _without_unknown_inputs(self, moments: Normal, name: str, rows: np.ndarray) -> Normal:
        for symbol, absent in self.stream.unknown.items():
            for (i, _), value in self.system_map.program.matrices[name].items():
                if i < moments.mean.shape[1] and value.has(symbol):
                    moments.mean[absent[rows], i], moments.var[absent[rows], i] = np.nan, np.inf
        return moments

    def states(self, rows: np.ndarray, horizon: Horizon) -> Normal:
        """The model's own states. Those that units share are read from the shared unit."""
        outputs, terms = self.system_map.structure.block.outputs, self.plan.block.terms
        moments = self.linear("states", len(outputs), rows, horizon)
        if shared := shared_outputs(self.system_map):
            twins = self.stream.n_given + self.data.period[rows]
            common = self.linear("states", len(outputs), twins, horizon)
            for part, of_twins in zip(moments, common, strict=True):
                part[:, shared] = of_twins[:, shared]
        if noisy := [(at, x) for at, x in enumerate(outputs) if x.noise is not None]:
            effects, names = self._components(rows, horizon), [term.name for term in terms]
            for at, output in noisy:
                for part, effect in zip(moments, effects, strict=True):
                    part[:, at] = effect[:, names.index(output.term), output.noise]
        return moments

    def revisions(self, period: int) -> tuple[np.ndarray, Normal]:
        """The rows from `period` on, and each unit's state in that period as of each of them."""
        data, rows = self.data, self.period_rows
        unit, fixed = data.row_units(), np.full(len(data.bounds) - 1, -1)
        then = rows[data.period[rows] == period]
        fixed[unit[then]] = then
        rows = rows[(data.period[rows] >= period) & (fixed[unit[rows]] >= 0)]
        return rows, self.states(fixed[unit[rows]], data.period[rows] - period)

    def noise(self, name: str, size: int, rows: np.ndarray) -> np.ndarray:
        """The variances in "H", by series, or in "noise", by term and series."""
        entries = self._entries(name, size)
        moments = Normal(np.zeros((len(rows), size)), np.zeros((len(rows), size)))
        moments.var[:, entries["row"]] = entry_values(self.system, entries, rows)
        return self._without_unknown_inputs(moments, name, rows).var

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

    def without_noise(self) -> Normal:
        """What each term's own states add to each series, smoothed, as (rows, terms, series)."""
        plan, (n, p) = self.plan, self.data.y.shape
        noise = set(range(self.system_map.structure.block.n_states, plan.block.n_states))
        noise |= {at for at, i in zip(plan.drifting, plan.carried, strict=True) if i in noise}
        size = len(plan.block.terms) * p
        entries = self._entries("components", size)
        entries = entries[~np.isin(entries["col"], [plan.column[i] for i in noise])]
        moments = self.posterior.linear(entries, size, self.rows, ALL)
        moments = self._without_unknown_inputs(moments, "components", self.rows)
        return Normal(*(part.reshape(n, -1, p) for part in moments))

    def components(self, horizon: int | None) -> Normal:
        """What each term adds to each series, as (rows, terms, series)."""
        return self._components(self.rows, horizon)

    def _components(self, rows: np.ndarray, horizon: Horizon) -> Normal:
        """The terms' effects in these rows, with their noise.

        The noise of an observation is what the signal z leaves, and terms share it by their
        variances. One with the effect e, the noise variance h and the share s then has the variance
            (1 − s)(Var e + h) + s Var(z − e) − s (1 − s) Var z
        """
        n, p = len(rows), self.data.y.shape[1]
        size = len(self.plan.block.terms) * p
        mean, var = (x.reshape(n, -1, p) for x in self.linear("components", size, rows, horizon))
        noise = self.noise("noise", size, rows).reshape(n, -1, p)
        total = var + noise
        if np.count_nonzero(horizon != PAST) and np.count_nonzero(noise):
            signal, mixed = self.linear("Z", p, rows, horizon), np.zeros(size, bool)
            left, z = (self.data.y[rows] - signal.mean)[:, None], signal.var[:, None]
            seen = np.isfinite(left) & (noise > 0) & (var < np.inf)
            mixed[self.system_map.entries("components")["row"]] = True
            others = self.linear("others", size, rows, horizon).var.reshape(n, -1, p)
            with np.errstate(invalid="ignore"):
                s = noise / noise.sum(axis=1, keepdims=True)
                given = (1 - s) * (total - s * z) + s * np.where(mixed.reshape(-1, p), others, z)
            mean = mean + np.where(seen, s * left, 0)
            total = np.where(seen, np.maximum(given, 0), total)
        return Normal(np.where(total == np.inf, np.nan, mean), total)

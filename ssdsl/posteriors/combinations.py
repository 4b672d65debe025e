"""Linear combinations of a model's series, components and states, with their lags.

Each is, row by row, loadings on the extended state, a known part and independent noise. Lags add
states that carry their part forward, a[j, t] = a[j + 1, t − 1] + w[j, t − 1]′ x[t − 1], so one
pass of the smoother gives the whole, with all its covariances.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl.backends import PAST, Horizon, StatePosterior, backend_named
from ssdsl.backends.system import ONE, Normal, NumericSystem, effect_sizes, entry_values
from ssdsl.compiled import ENTRY
from ssdsl.errors import ModelError, listing
from ssdsl.likelihoods.laplace.profile import Profiled
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.posteriors.signals import Signals
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.text.arithmetic import Expression, read_quantity

Loadings = dict[int, np.ndarray]  # by column of the extended state, a weight for each row


class _Weights(NamedTuple):
    """The weight of everything that a combination can name, in one period."""

    series: np.ndarray
    components: np.ndarray  # (terms, series)
    states: np.ndarray  # the columns of `states()`


def _places(signals: Signals) -> dict[str, tuple[int, tuple[int | list[int], ...]]]:
    """For each name, the field of `_Weights` that holds it, and its place there."""
    block, series = signals.system_map.structure.block, signals.data.series
    places: dict[str, tuple[int, tuple[int | list[int], ...]]] = {series[0]: (0, (0,))}
    places |= {name: (2, (i,)) for i, name in enumerate(block.output_names)}
    for term in block.terms:
        namesakes = [at for at, other in enumerate(block.terms) if other.name == term.name]
        for s in block.series_of(term):
            places[f"{term.name}[{series[s]}]" if series[1:] else term.name] = 1, (namesakes, s)
    return places | {name: (0, (s,)) for s, name in enumerate(series if series[1:] else ["y"])}


class Combination:
    """An expression that is linear in the series, components and states of some signals."""

    def __init__(self, signals: Signals, expression: Expression) -> None:
        places, block = _places(signals), signals.system_map.structure.block
        self.text, value, references = read_quantity(
            expression, places, "series, component or state"
        )
        slopes = {symbol: value.diff(symbol) for symbol in references}
        if curved := [references[x].name for x, slope in slopes.items() if not slope.is_number]:
            raise ModelError(
                f"A signal must be linear, but {self.text!r} is not so in {listing(curved)}. For "
                "other functions, apply them to the paths of `sample_states`."
            )
        self._constant = float(value.xreplace(dict.fromkeys(references, sp.S.Zero)))
        shapes = [(block.n_series,), (len(block.terms), block.n_series), (len(block.outputs),)]
        self._by_lag = {
            lag: _Weights(*(np.zeros(shape) for shape in shapes))
            for lag in {0, *(x.lag for x in references.values())}
        }
        for symbol, (name, lag) in references.items():
            field, place = places[name]
            self._by_lag[lag][field][place] += float(slopes[symbol])
        for weights, (at, output) in itertools.product(
            self._by_lag.values(), enumerate(block.outputs)
        ):
            if output.noise is not None:  # such a variable is its term's whole part of a series
                term = [x.name for x in block.terms].index(output.term)
                weights.components[term, output.noise] += weights.states[at]
                weights.states[at] = 0
        self._depth = max(self._by_lag)
        for density in block.densities:
            if any(weights.series[density.series] for weights in self._by_lag.values()):
                raise ModelError(
                    f"A series with the distribution {density.term!r} is not linear in its "
                    "components, so a signal can name only those and the states."
                )

    def moments(
        self, signals: Signals, likelihood: StateSpaceLikelihood, horizon: Horizon
    ) -> Normal:
        """The combination in each row of the data, as one column."""
        if not self._depth:
            ask = partial(self._of_one, horizon=horizon, backend=None)
            return signals.mixture_of(signals.rows, horizon, ask)
        if signals.data.repeated:
            raise ModelError("A signal has no lags in repeated data, with several rows a period.")
        if signals.posterior.regimes or likelihood.draws:
            raise ModelError(
                "A signal with lags needs the covariances between periods, which a model with "
                "regimes, `vary` or importance sampling does not give."
            )
        require_size(signals.system.n_states + self._depth, "A signal with such a long lag")
        return self._of_one(signals, horizon, likelihood.backend)

    def _of_one(self, signals: Signals, horizon: Horizon, backend: str | None) -> Normal:
        data, rows = signals.data, self._rows(signals)
        rest, loadings = Normal(np.full(len(rows), self._constant), np.zeros(len(rows))), {}
        for lag, weights in self._by_lag.items():
            part = _Part(signals, rows, is_observed=lag > 0 or horizon != PAST)
            part.add(weights)
            loadings[lag] = part.loadings
            for whole, of_lag in zip(rest, (part.known, part.noise), strict=True):
                whole += np.roll(of_lag, lag)
        if backend is None:
            entries, values = _as_entries({0: loadings[0]})
            mean, var = signals.weighted(entries, values, 1, rows, horizon)
        else:
            system, entries = _with_lags(signals.system, loadings)
            posterior = StatePosterior(system, solver := backend_named(backend))
            if isinstance(signals.posterior, Profiled):
                given = _with_lags(signals.posterior.given.system, loadings)[0]
                posterior = Profiled(system, solver, StatePosterior(given, solver))
            mean, var = posterior.linear(entries, 1, rows, horizon)
        mean, var = mean[:, 0] + rest.mean, var[:, 0] + rest.var
        var[np.isnan(mean)] = np.inf
        is_early = signals.rows - self._depth < data.bounds[data.row_units()]
        return Normal(*(np.where(is_early, np.nan, part)[:, None] for part in (mean, var)))

    def _rows(self, signals: Signals) -> np.ndarray:
        """The data's rows, or for a combination of shared states the shared unit's rows."""
        plan, by_lag = signals.plan, self._by_lag.values()
        outputs = signals.system_map.structure.block.outputs
        used = (outputs[at] for weights in by_lag for at in np.flatnonzero(weights.states))
        states = {i for output in used for i in output.loadings}
        if not (unread := states & plan.shared - set(plan.carried)):
            return signals.rows
        if states - plan.shared or any(x.series.any() or x.components.any() for x in by_lag):
            raise ModelError(
                f"The units share {listing(plan.block.states[i] for i in sorted(unread))} without "
                "reading it, so a signal can combine it only with other shared states."
            )
        return signals.stream.n_given + signals.data.period


class _Part:
    """What one period adds to a combination that is read at `rows`.

    Where a series is observed its noise ε is y − Z x. Terms share that by their variances h, so
    Σ wᵢ εᵢ is s ε with s = Σ wᵢ hᵢ / Σ hᵢ, and an independent rest of variance Σ (wᵢ − s)² hᵢ.
    """

    def __init__(self, signals: Signals, rows: np.ndarray, is_observed: bool) -> None:
        self._signals, data, plan = signals, signals.data, signals.plan
        pairs = zip(plan.carried, plan.drifting, strict=True) if rows is signals.rows else ()
        self._read_at = {plan.column[state]: plan.column[effect] for state, effect in pairs}
        self._seen = ~np.isnan(data.y) & (data.span is None or data.span == 1) & is_observed
        self.loadings: Loadings = {}
        self.known, self.noise = np.zeros((2, len(rows)))

    def add(self, weights: _Weights) -> None:
        signals, p = self._signals, len(weights.series)
        for output in np.flatnonzero(weights.states).tolist():
            self._add_row("states", output, weights.states[output])
        for term, series in np.argwhere(weights.components):
            self._add_row("components", term * p + series, weights.components[term, series])
        variances = signals.noise("noise", weights.components.size, signals.rows)
        for series in np.flatnonzero(
            weights.components.any(axis=0) | (weights.series != 0)
        ).tolist():
            h, seen = variances[:, series::p], self._seen[:, series]
            of_y, of_terms = weights.series[series], weights.components[:, series]
            with np.errstate(invalid="ignore"):
                share = np.nan_to_num(h @ of_terms / h.sum(axis=1))
                apart = of_terms - np.where(seen, share, -of_y)[:, None]
                self.noise += np.where(apart != 0, apart**2 * h, 0).sum(axis=1)
            self.known += np.where(seen, (of_y + share) * signals.data.y[:, series], 0)
            self._add_row("signal", series, np.where(seen, -share, of_y))

    def _add_row(self, name: str, row: int, factor: float | np.ndarray) -> None:
        """Adds a multiple of one row of a matrix of the program."""
        signals, is_used = self._signals, np.broadcast_to(factor != 0, self.known.shape)
        entries, rows = signals.system_map.entries(name), np.arange(len(signals.system.y))
        factors = np.resize(factor, len(rows))  # the shared unit's rows read only constant ones
        for at in np.flatnonzero(entries["row"] == row) if is_used.any() else ():
            values = factors * entry_values(signals.system, entries[at : at + 1], rows)[:, 0]
            column = self._read_at.get(column := int(entries["col"][at]), column)
            self.loadings[column] = self.loadings.get(column, 0) + values
        for symbol, absent in signals.stream.unknown.items():
            matrix = signals.system_map.program.matrices[name]
            if any(i == row and x.has(symbol) for (i, _), x in matrix.items()):
                self.known[absent & is_used] = np.nan


def _as_entries(by_row: dict[int, Loadings], first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's entries in order, and their values, which are to be placed from `first` on."""
    entries, values = [], [np.zeros(0)]
    for row, loadings in sorted(by_row.items()):
        for column, weights in sorted(loadings.items()):
            varies = bool((weights != weights[0]).any())
            entries.append((row, column, first, varies))
            values.append(weights if varies else weights[:1])
            first += len(values[-1])
    return np.array(entries, ENTRY), np.concatenate(values)


def _with_lags(
    system: NumericSystem, by_lag: dict[int, Loadings]
) -> tuple[NumericSystem, np.ndarray]:
    """The system with a state for each lag, and the entries that read the combination in it."""
    m, depth, sizes = system.n_states, max(by_lag), effect_sizes(system)

    def moved(entries: np.ndarray) -> np.ndarray:
        entries = entries.copy()
        entries["col"] += depth * (entries["col"] >= m)
        return entries

    # A period's transition is read at its own row, and takes the weights of the row before.
    rows = {
        m + lag - 1: {j: np.roll(w, min(lag, 1)) for j, w in x.items()} for lag, x in by_lag.items()
    }
    entries, values = _as_entries(rows, len(system.values))
    chain = np.array([(i, i + 1, ONE, 0) for i in range(m - 1, m + depth - 1)], ENTRY)
    entries = np.sort(np.concatenate([moved(entries), chain]), order=["row", "col"])
    wanted, added = np.split(entries, [np.count_nonzero(entries["row"] < m)])
    wanted["row"] = 0
    typical = [
        np.abs(w).max() / sizes[j] for x in by_lag.values() for j, w in x.items() if sizes[j]
    ]
    scale = np.sqrt(system.difference_var)[:, None] / (max(typical, default=0) or 1)
    longer = system.replace(
        values=np.concatenate([system.values, values]),
        T=np.concatenate([moved(system.T), added]),
        Z=moved(system.Z),
        mean=np.pad(system.mean, [(0, 0), (0, depth)]),
        cov=np.pad(system.cov, [(0, 0), (0, depth), (0, depth)]),
        loading_scale=np.hstack([system.loading_scale, scale.repeat(depth, axis=1)]),
    )
    return longer, wanted

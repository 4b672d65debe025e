"""Forecasts: sample paths, running totals, and predictions from a fixed horizon in the data."""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import PAST
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.simulation import backward_regressions
from ssdsl.backends.system import Normal, NumericSystem, StateMoments, dense, entry_values
from ssdsl.compiled import ENTRY
from ssdsl.data import Observations
from ssdsl.errors import ModelError
from ssdsl.posteriors.marginals import Covariances, Skewed
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import generator, require_room

_DRAWS = 20_000  # which put a 95% bound within about 2% of a standard deviation
_SEED = 0

# Draws (rows, series, draws) of the future, in the data's units.
Sampler = Callable[[int, np.random.Generator], np.ndarray]


def signal_loadings(signals: Signals, system: NumericSystem, rows: np.ndarray) -> np.ndarray:
    """Z as (rows, series, extended state and a one), without aggregation."""
    shape = signals.data.y.shape[1], system.n_extended + 1
    return dense(system, signals.lowered.entries("signal"), rows, shape)


def paths(signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (rows, series, draws) of the series in rows that have no data."""
    system, Z = signals.system, signal_loadings(signals, signals.system, rows)
    require_room(system, draws)
    states = signals.posterior.draws(draws, rng)[system.period_of(rows)]
    noise = np.sqrt(signals.noise("H", Z.shape[1], rows))[..., None]
    return Z[..., :-1] @ states + Z[..., -1:] + noise * rng.standard_normal((*Z.shape[:2], draws))


def totals(signals: Signals, rows: np.ndarray, future: Observations, each: Normal) -> Normal:
    """Each unit's running totals, from the forecasts `each` of the `future`, which is in `rows`.

    With y = B ξ + Z ν + ε and the gain G of ν on its previous value, C[s] = Cov(y[s], ν) moves on
    as C[s] ← C[s] G′, and Cov(y[s], y) = B[s] B′ + C[s] Z′.
    """
    system, smoothed, power = signals.system, signals.posterior.smoothed, future.needs.power
    periods, counted, states = system.period_of(rows), future.is_given(), smoothed.states
    Z = signal_loadings(signals, system, rows)[..., :-1]
    B = Z @ states.columns[periods, :, :-1] * ~states.undetermined[periods, None]
    Z, gains = Z[..., : system.n_states], backward_regressions(smoothed)[0][periods]
    loadings = np.concatenate([B, Z], axis=2)
    with_own = np.concatenate([B, Z @ states.cov[periods]], axis=2) * counted[:, None, None]
    with np.errstate(invalid="ignore"):
        covariances = Covariances(each, power)
        added = covariances.moments.var.copy()
        for first, end in zip(future.bounds, future.bounds[1:], strict=False):
            C = with_own[first : first + 1].copy()
            for row in range(first + 1, end):
                C[..., B.shape[2] :] = C[..., B.shape[2] :] @ gains[row].T
                cov = covariances.between(slice(first, row), row, (C * loadings[row]).sum(axis=2))
                added[row] += 2 * cov.sum(axis=0)
                # Covariances that only add up need not be kept apart.
                C = C + with_own[row] if power is None else np.vstack([C, with_own[row, None]])
    mean, var = running(future, covariances.moments.mean), running(future, added)
    return Normal(mean, np.where(np.isnan(mean), np.inf, np.maximum(var, 0)))


def running(future: Observations, values: np.ndarray) -> np.ndarray:
    """Each unit's cumulative sums, over the rows that were asked for."""
    values = values.copy()
    values[~future.is_given()] = 0
    return np.concatenate([part.cumsum(axis=0) for part in np.split(values, future.bounds[1:-1])])


def require_one_row_a_period(future: Observations) -> None:
    if future.repeated:
        raise ModelError(
            "Running totals need one row a period, but these data are repeated. Sum the items of "
            "`sample_forecasts` instead."
        )


@attrs.frozen(slots=False)
class SimulatedTotals:
    """Running totals that are not normal, by simulation with a fixed seed."""

    future: Observations
    sampler: Sampler

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.sampler(_DRAWS, generator(_SEED))

    def quantile(self, q: float) -> np.ndarray:
        values = np.quantile(running(self.future, self._draws), q, axis=2, method="inverted_cdf")
        return np.where(np.isnan(values), np.inf if q > 0.5 else -np.inf, values)

    def distribution(self, each: Normal) -> Skewed:
        """The totals, given the exact moments of `each` period. For the variance the draws give
        only the correlations, since they miss most of a long tail."""
        with np.errstate(all="ignore"):
            scaled = self._draws * np.sqrt(each.var / self._draws.var(axis=2))[..., None]
            scaled[~np.isfinite(scaled)] = 0
            missed = running(self.future, each.var - scaled.var(axis=2))
            var = running(self.future, scaled).var(axis=2) + missed
        mean = running(self.future, each.mean)
        return Skewed.of(Normal(mean, np.where(np.isnan(mean + var), np.inf, var)), self.quantile)


def predictions_at_horizon(signals: Signals, horizon: int) -> Normal:
    """Each observation given the data up to `horizon` periods before it; NaN if there are none.

    An observation's loading w on the extended state is carried back a period at a time,

        var += w Q w′,    w ← w T,

    until it applies to a one-period prediction of the state, which the filter has.
    """
    data, firsts = signals.data, signals.period_rows
    if horizon == 1:
        return signals.series("Z", signals.rows, PAST)
    period = firsts.searchsorted(signals.rows, "right") - 1  # counted through the units in turn
    origin = period - (horizon - 1)
    rows = np.flatnonzero(origin >= period[data.bounds[data.row_units()]])
    predicted = Normal(np.full(data.y.shape, np.nan), np.full(data.y.shape, np.inf))
    if not len(rows):
        return predicted
    moments, noise = _predicted_states(signals), signals.noise("H", data.y.shape[1], rows)
    for series in range(data.y.shape[1]):
        weights, added = _loadings(signals, series, rows), noise[:, series]
        for lag in range(horizon - 1):
            opening = firsts[period[rows] - lag]
            added = added + _shock_variance(signals, weights, opening, rows)
            weights = _carried_back(signals, weights, opening)
        mean, var = _combination(signals, moments, origin[rows], weights)
        predicted.mean[rows, series], predicted.var[rows, series] = mean, var + added
    return predicted


def _predicted_states(signals: Signals) -> StateMoments:
    """The state of each unit in each period given the past, with the shared processes put in."""
    firsts, system = signals.period_rows, signals.system
    of_units = signals.predicted(firsts)
    if not signals.plan.shared:
        return of_units
    common = signals.predicted(signals.stream.n_given + signals.data.period[firsts])
    shared = np.isin(signals.plan.states, list(signals.plan.shared))
    at, n_own = np.flatnonzero(shared), system.diffuse.shape[1]
    # The shared unit's own diffuse effects go first; the units agree on the common ones.
    columns = np.pad(of_units.columns, [(0, 0), (0, 0), (n_own, 0)])
    columns[:, at] = np.insert(common.columns[:, at], [n_own] * n_own, 0, axis=2)
    cov = np.where(np.outer(shared, shared), common.cov, of_units.cov)
    return StateMoments(
        columns, cov, np.hstack([common.undetermined[:, :n_own], of_units.undetermined])
    )


def _combination(
    signals: Signals, moments: StateMoments, at: np.ndarray, weights: np.ndarray
) -> Normal:
    """The distribution of each row of weights times the extended state."""
    n, places = len(at), np.flatnonzero(weights.any(axis=0))
    entries = np.array([(0, place, k * n, 1) for k, place in enumerate(places)], ENTRY)
    task = new_projection(signals.system, entries, 1, np.arange(n))
    mean, var = project_moments(task.replace(values=weights[:, places].T.ravel()), moments, at)
    return Normal(mean[:, 0], var[:, 0])


def _places(signals: Signals) -> np.ndarray:
    """Where each entry of the extended state is read: a shared process, in its own state."""
    plan, places = signals.plan, np.arange(signals.system.n_extended + 1)
    for unknown, state in zip(plan.drifting, plan.carried, strict=True):
        places[plan.column[unknown]] = plan.column[state]
    return places


def _loadings(signals: Signals, series: int, rows: np.ndarray) -> np.ndarray:
    system, places = signals.system, _places(signals)
    entries, weights = system.Z[system.Z["row"] == series], np.zeros((len(rows), len(places)))
    weights[:, places[entries["col"]]] = entry_values(system, entries, rows)
    return weights


def _shock_variance(
    signals: Signals, weights: np.ndarray, opening: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """w Q w′, for the period that opens at these rows. Noise that each row draws anew is read
    at the observation's own row."""
    system, Q = signals.system, signals.system.Q
    values = entry_values(system, Q, opening)
    if signals.plan.period_per_row:
        fresh = np.isin(Q["row"], signals.plan.fresh)
        values[:, fresh] = entry_values(system, Q[fresh], rows)
    return (weights[:, Q["row"]] * values * weights[:, Q["col"]]).sum(axis=1)


def _carried_back(signals: Signals, weights: np.ndarray, opening: np.ndarray) -> np.ndarray:
    system, T = signals.system, signals.system.T
    before = weights.copy()
    before[:, : system.n_states] = 0
    parts = weights[:, T["row"]] * entry_values(system, T, opening)
    for place, part in zip(_places(signals)[T["col"]], parts.T, strict=True):
        before[:, place] += part
    return before

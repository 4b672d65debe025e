"""Predictions of every observation from a fixed number of periods before it."""

import numpy as np

from ssdsl.backends import PAST
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.system import Normal, StateMoments, entry_values
from ssdsl.compiled import ENTRY
from ssdsl.results.signals import Signals


def predictions(signals: Signals, horizon: int) -> Normal:
    """Each observation given the data up to `horizon` periods before it; NaN if there are none.

    A observation's loading w on the extended state is carried back a period at a time,

        var += w Q w′,    w ← w T,

    until it applies to a one-period prediction of the state, which the filter has.
    """
    data, firsts = signals.data, signals.period_rows
    if horizon == 1:
        return signals.series("Z", signals.rows, PAST)
    period = firsts.searchsorted(signals.rows, "right") - 1  # counted through the units in turn
    origin = period - (horizon - 1)
    rows = np.flatnonzero(origin >= period[data.bounds[data.row_units()]])
    found = Normal(np.full(data.y.shape, np.nan), np.full(data.y.shape, np.inf))
    if not len(rows):
        return found
    moments, noise = _predicted_states(signals), signals.noise("H", data.y.shape[1], rows)
    for series in range(data.y.shape[1]):
        weights, added = _loadings(signals, series, rows), noise[:, series]
        for lag in range(horizon - 1):
            opening = firsts[period[rows] - lag]
            added = added + _shock_variance(signals, weights, opening, rows)
            weights = _carried_back(signals, weights, opening)
        mean, var = _combination(signals, moments, origin[rows], weights)
        found.mean[rows, series], found.var[rows, series] = mean, var + added
    return found


def _predicted_states(signals: Signals) -> StateMoments:
    """The state of each unit in each period given the past, with the shared processes put in."""
    firsts, system = signals.period_rows, signals.system
    own = signals.predicted(firsts)
    if not signals.plan.shared:
        return own
    common = signals.predicted(signals.stream.n_given + signals.data.period[firsts])
    shared = np.isin(signals.plan.states, list(signals.plan.shared))
    at, n_own = np.flatnonzero(shared), system.diffuse.shape[1]
    # The shared unit's own diffuse effects go first; the units agree on the common ones.
    columns = np.pad(own.columns, [(0, 0), (0, 0), (n_own, 0)])
    columns[:, at] = np.insert(common.columns[:, at], [n_own] * n_own, 0, axis=2)
    cov = np.where(np.outer(shared, shared), common.cov, own.cov)
    return StateMoments(columns, cov, np.hstack([common.undetermined[:, :n_own], own.undetermined]))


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

"""Predictions of every observation from a fixed number of periods before it."""

import numpy as np

from ssdsl.backends.system import Moments, entry_values
from ssdsl.results.inference import PAST, Inference, Normal, combination


def predictions(inference: Inference, horizon: int) -> Normal:
    """Each cell given the data up to `horizon` periods before its own; NaN if there is no origin.

    A cell's loading w on the extended state is carried back a period at a time,

        var += w Q w′,    w ← w T,

    until it applies to a one-step prediction of the state, which the filter has.
    """
    data, firsts = inference.data, inference.period_rows
    if horizon == 1:
        return inference.series("Z", inference.rows, PAST)
    period = firsts.searchsorted(inference.rows, "right") - 1  # counted through the units in turn
    origin = period - (horizon - 1)
    rows = np.flatnonzero(origin >= period[data.bounds[data.row_units()]])
    found = Normal(np.full(data.y.shape, np.nan), np.full(data.y.shape, np.inf))
    if not len(rows):
        return found
    moments, noise = _predicted_states(inference), inference.noise("H", data.y.shape[1], rows)
    for series in range(data.y.shape[1]):
        weights, added = _loadings(inference, series, rows), noise[:, series]
        for lag in range(horizon - 1):
            opening = firsts[period[rows] - lag]
            added = added + _shock_variance(inference, weights, opening, rows)
            weights = _carried_back(inference, weights, opening)
        places = np.flatnonzero(weights.any(axis=0))
        mean, var = combination(moments, origin[rows], places, weights[:, places])
        found.mean[rows, series], found.var[rows, series] = mean, var + added
    return found


def _predicted_states(inference: Inference) -> Moments:
    """The state of each unit in each period given the past, with the shared processes put in."""
    firsts, system = inference.period_rows, inference.system
    own = _predicted(inference, firsts)
    if not inference.plan.shared:
        return own
    common = _predicted(inference, inference.stream.n_given + inference.data.period[firsts])
    shared = np.isin(inference.plan.states, list(inference.plan.shared))
    at, n_own = np.flatnonzero(shared), system.diffuse.shape[1]
    # The shared chain's own unknowns go first; the chains agree on the common ones.
    columns = np.pad(own.columns, [(0, 0), (0, 0), (n_own, 0)])
    columns[:, at] = np.insert(common.columns[:, at], [n_own] * n_own, 0, axis=2)
    cov = np.where(np.outer(shared, shared), common.cov, own.cov)
    return Moments(columns, cov, np.hstack([common.vague[:, :n_own], own.vague]))


def _predicted(inference: Inference, rows: np.ndarray) -> Moments:
    moments, at = inference.moments(rows, PAST)
    return Moments(*(part[at] for part in moments))


def _places(inference: Inference) -> np.ndarray:
    """Where each entry of the extended state is read: a shared process, in its own state."""
    plan, places = inference.plan, np.arange(inference.system.n_extended + 1)
    for unknown, state in zip(plan.drifting, plan.carried, strict=True):
        places[plan.column[unknown]] = plan.column[state]
    return places


def _loadings(inference: Inference, series: int, rows: np.ndarray) -> np.ndarray:
    system, places = inference.system, _places(inference)
    entries, weights = system.Z[system.Z["row"] == series], np.zeros((len(rows), len(places)))
    weights[:, places[entries["col"]]] = entry_values(system, entries, rows)
    return weights


def _shock_variance(
    inference: Inference, weights: np.ndarray, opening: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """w Q w′, for the period that opens at these rows. Noise that each row draws anew is read
    at the cell's own row."""
    system, Q = inference.system, inference.system.Q
    values = entry_values(system, Q, opening)
    if inference.plan.step_per_row:
        fresh = np.isin(Q["row"], inference.plan.fresh)
        values[:, fresh] = entry_values(system, Q[fresh], rows)
    return (weights[:, Q["row"]] * values * weights[:, Q["col"]]).sum(axis=1)


def _carried_back(inference: Inference, weights: np.ndarray, opening: np.ndarray) -> np.ndarray:
    system, T = inference.system, inference.system.T
    before = weights.copy()
    before[:, : system.n_states] = 0
    parts = weights[:, T["row"]] * entry_values(system, T, opening)
    for place, part in zip(_places(inference)[T["col"]], parts.T, strict=True):
        before[:, place] += part
    return before

"""The joint distribution of future observations: sample paths, and the moments of their totals."""

import numpy as np

from ssdsl import linalg
from ssdsl.backends import PAST
from ssdsl.backends.simulation import backward_regressions
from ssdsl.backends.system import Normal, NumericSystem, dense, entry_values
from ssdsl.data import Observations
from ssdsl.results.original import Covariances
from ssdsl.results.signals import Signals
from ssdsl.results.simulation import require_room


def _loadings(signals: Signals, system: NumericSystem, rows: np.ndarray) -> np.ndarray:
    """Z as (rows, series, extended state and a one), without aggregation."""
    shape = signals.data.y.shape[1], system.n_extended + 1
    return dense(system, signals.lowered.entries("signal"), rows, shape)


def paths(signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (rows, series, draws) of the series in rows that have no data."""
    system, Z = signals.system, _loadings(signals, signals.system, rows)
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
    Z = _loadings(signals, system, rows)[..., :-1]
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


def switching_paths(
    signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """As `paths`, for a mixture. A unit's first regime and state are drawn from the filter's
    prediction, and later ones from the chain and from that regime's state equation."""
    regimes, chances = signals.posterior.regimes, signals.posterior.probabilities(PAST)
    transitions = signals.posterior.transitions  # type: ignore[attr-defined]
    system, p = regimes[0].system, signals.data.y.shape[1]
    periods, m = system.period_of(rows), system.n_states
    require_room(system, draws)
    found, state = np.empty((len(rows), p, draws)), np.ones((m + 1, draws))
    regime, last_unit = np.zeros(draws, int), -1
    for at, (period, unit) in enumerate(zip(periods, system.unit_of(periods), strict=True)):
        row, moves = rows[at : at + 1], at == 0 or period != periods[at - 1]
        if moves:
            odds = transitions[unit, regime] if unit == last_unit else chances[period, None]
            regime = (rng.random((draws, 1)) > odds.cumsum(axis=1)[:, :-1]).sum(axis=1)
        for j, posterior in enumerate(regimes):
            own, chosen = posterior.system, np.flatnonzero(regime == j)
            if unit != last_unit:
                first = posterior.moments(periods[at : at + 1], PAST)
                mean, cov = first.columns[0, :, -1:], first.cov[0]
            else:
                mean = dense(own, own.T, row, (m, m + 1))[0] @ state[:, chosen]
                cov = dense(own, own.Q, row, (m, m))[0]
            if moves and m:
                state[:m, chosen] = mean + linalg.root(cov) @ rng.standard_normal((m, len(chosen)))
            noise = np.sqrt(entry_values(own, own.H[:p], row)).T
            found[at][:, chosen] = _loadings(signals, own, row)[0] @ state[:, chosen]
            found[at][:, chosen] += noise * rng.standard_normal((p, len(chosen)))
        last_unit = unit
    return found

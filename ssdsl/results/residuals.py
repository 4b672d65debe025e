"""Residuals of each kind, as arrays by row."""

import numpy as np

from ssdsl import linalg
from ssdsl.backends import PAST
from ssdsl.backends.system import dense, entry_values
from ssdsl.results.signals import Signals
from ssdsl.symbolic.block import Start

KINDS = ("standardized", "raw", "symmetric", "auxiliary")
_LARGEST_DENSE = 300  # observations in a period, up to which their covariance is formed


def standardized(signals: Signals) -> np.ndarray:
    errors, variances = signals.innovations()
    return errors / np.sqrt(variances)


def raw(signals: Signals) -> np.ndarray:
    """The errors given earlier periods, or where those leave one unknown, all earlier values."""
    errors = signals.data.y - signals.series("Z", signals.rows, PAST).mean
    if signals.plan.block.densities:  # their innovations are not in the data's units
        return errors
    return np.where(np.isnan(errors), signals.innovations()[0], errors)


def symmetric(signals: Signals) -> np.ndarray:
    """A period's errors times the symmetric root F^-½ of their covariance.

    A period in the diffuse phase has no such F, and stays standardized.
    """
    signals.plan.block.require_gaussian("A symmetric residual")
    y, (mean, var) = signals.data.y, signals.series("Z", signals.rows, PAST)
    errors, found, seen = y - mean, standardized(signals), ~np.isnan(y)
    firsts = signals.period_rows
    counts = np.add.reduceat(seen.sum(axis=1), firsts)
    whole = np.add.reduceat((seen & np.isnan(errors)).sum(axis=1), firsts) == 0
    alone = np.repeat(whole & (counts == 1), np.diff(firsts, append=len(y)))
    found[alone] = errors[alone] / np.sqrt(var[alone])
    ends, crowded = np.append(firsts[1:], len(y)), np.flatnonzero(whole & (counts > 1))
    if not len(crowded):
        return found
    moments = signals.predicted(firsts[crowded])
    noise = signals.noise("H", y.shape[1], signals.rows)
    for place, period in enumerate(crowded):
        rows = np.arange(firsts[period], ends[period])
        columns, cov, undetermined = (part[place] for part in moments)
        loadings = _loadings(signals, rows, columns[:, :-1] * ~undetermined, cov)[seen[rows]]
        observations = found[rows[0] : rows[-1] + 1]
        observations[seen[rows]] = _whitened(
            errors[rows][seen[rows]], noise[rows][seen[rows]], loadings
        )
    return found


def _loadings(
    signals: Signals, rows: np.ndarray, spread: np.ndarray, cov: np.ndarray
) -> np.ndarray:
    """L, by row and series, such that the signals of a period have the covariance L L′."""
    system, p, m = signals.system, signals.data.y.shape[1], len(cov)
    Z = dense(system, system.Z, rows, (p, len(spread)))
    through_state = Z[..., :m] @ linalg.root(cov)
    if signals.plan.period_per_row:  # the noise states are drawn anew in each row
        fresh = np.isin(np.arange(m), signals.plan.fresh)
        lasting = Z[..., :m] @ linalg.root(cov * np.outer(~fresh, ~fresh))
        own = Z[..., :m] @ linalg.root(cov * np.outer(fresh, fresh))
        apart = np.einsum("rs,rpm->rpsm", np.eye(len(rows)), own).reshape(len(rows), p, -1)
        through_state = np.concatenate([lasting, apart], axis=2)
    return np.concatenate([Z @ spread, through_state], axis=2)


def _whitened(errors: np.ndarray, noise: np.ndarray, L: np.ndarray) -> np.ndarray:
    """(diag(noise) + L L′)^-½ errors"""
    if len(errors) <= _LARGEST_DENSE or noise.min() <= 0:
        values, vectors = np.linalg.eigh(np.diag(noise) + L @ L.T)
        return vectors @ (errors @ vectors / np.sqrt(values))
    # F^-½ = (2/π) ∫ (F + t²)⁻¹ dt, by the trapezoid rule in log t, and Woodbury's identity.
    total, low, high = np.zeros(len(errors)), noise.min(), noise.max() + (L * L).sum()
    for t in np.exp(np.arange(np.log(low) / 2 - 20, np.log(high) / 2 + 20, 0.5)):
        scaled = L / (noise + t * t)[:, None]
        inner = np.linalg.solve(np.eye(L.shape[1]) + L.T @ scaled, errors @ scaled)
        total += t * (errors / (noise + t * t) - scaled @ inner)
    return total / np.pi


def auxiliary(signals: Signals) -> dict[str, np.ndarray]:
    """Each smoothed disturbance over its own standard deviation, by the disturbance's name."""
    plan, smoothed, (n, p) = signals.plan, signals.posterior.smoothed, signals.data.y.shape
    found = {}
    for state in _shocked_states(signals):
        shared = plan.states[state] in plan.shared
        rows = n + signals.data.period if shared else signals.rows
        found[plan.block.states[plan.states[state]]] = _state_shock(signals, state, rows)
    for series in range(p):
        if terms := [term.name for term in plan.block.terms if (series, series) in term.H]:
            label = "+".join(terms) + (f"[{signals.data.series[series]}]" if p > 1 else "")
            found[label] = _ratio(smoothed.u[:n, series], smoothed.D[:n, series])
    return found


def _shocked_states(signals: Signals) -> list[int]:
    """The states with a disturbance that is not just a mix of those before it."""
    system, m = signals.system, signals.system.n_states
    Q = dense(system, system.Q, system.periods[:1], (m, m))[0]
    variances, kept = Q.diagonal().copy(), []
    for i in sorted({i for i, _ in signals.plan.Q}):
        if Q[i, i] > 1e-10 * variances[i]:
            kept.append(i)
            Q = Q - np.outer(Q[i], Q[i]) / Q[i, i]
        elif variances[i] == 0:
            kept.append(i)
    return kept


def _state_shock(signals: Signals, state: int, rows: np.ndarray) -> np.ndarray:
    system, smoothed, plan = signals.system, signals.posterior.smoothed, signals.plan
    if state not in plan.fresh:  # it moves as a period opens
        openings = np.flatnonzero(signals.stream.opens_period)
        rows = openings[openings.searchsorted(rows, "right") - 1]
    entries, periods = system.Q[system.Q["row"] == state], system.period_of(rows)
    places, is_first = entries["col"], np.isin(periods, system.units)
    weights = entry_values(system, entries, system.periods[periods])
    # A variance of zero still has the limit, which shows where a break would fit.
    weights[~weights.any(axis=1)] = places == state
    # A first state that is stated, or diffuse, holds no disturbance.
    declared = signals.lowered.structure.block.starting(Start.KNOWN, Start.DIFFUSE)
    stated = np.isin(plan.states, declared)
    weights[is_first] *= ~stated[places] & ~stated[state]
    N = smoothed.N[:, places[:, None], places][periods]
    mean = (weights * smoothed.r[:, places][periods]).sum(axis=1)
    return _ratio(mean, np.einsum("ni,nij,nj->n", weights, N, weights))


def _ratio(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """NaN where the data say nothing of the disturbance."""
    informed = var > 1e-9 * var.max(initial=0)
    return np.where(informed, mean / np.sqrt(np.where(informed, var, 1)), np.nan)

"""Residuals of each kind, as arrays by row."""

import numpy as np

from ssdsl.backends.system import entry_values
from ssdsl.lowering.lowered import Gather
from ssdsl.results.inference import PAST, Inference
from ssdsl.symbolic.block import Start

KINDS = ("standardized", "raw", "symmetric", "auxiliary")
_LARGEST_DENSE = 300  # cells in a period, up to which their covariance is formed


def _sequential(inference: Inference) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's error given all the cells before it, and its variance."""
    n, p = inference.data.y.shape
    errors, variances = inference.filter.innovations(inference.stream.times)
    return errors[:n, :p], variances[:n, :p]


def standardized(inference: Inference) -> np.ndarray:
    errors, variances = _sequential(inference)
    return errors / np.sqrt(variances)


def raw(inference: Inference) -> np.ndarray:
    """The errors given earlier periods; where those leave a cell unknown, given earlier cells."""
    errors = inference.data.y - inference.series("Z", inference.rows, PAST).mean
    return np.where(np.isnan(errors), _sequential(inference)[0], errors)


def symmetric(inference: Inference) -> np.ndarray:
    """A period's errors times the symmetric root F^-½ of their covariance.

    A period that spends a cell on a diffuse state has no such F, and stays standardized.
    """
    y, (mean, var) = inference.data.y, inference.series("Z", inference.rows, PAST)
    errors, found, seen = y - mean, standardized(inference), ~np.isnan(y)
    firsts = inference.period_rows
    counts = np.add.reduceat(seen.sum(axis=1), firsts)
    whole = np.add.reduceat((seen & np.isnan(errors)).sum(axis=1), firsts) == 0
    alone = np.repeat(whole & (counts == 1), np.diff(firsts, append=len(y)))
    found[alone] = errors[alone] / np.sqrt(var[alone])
    ends, crowded = np.append(firsts[1:], len(y)), np.flatnonzero(whole & (counts > 1))
    if not len(crowded):
        return found
    moments, at = inference.moments(firsts[crowded], PAST)
    noise = inference.noise("H", y.shape[1], inference.rows)
    for period, place in zip(crowded, at, strict=True):
        rows = np.arange(firsts[period], ends[period])
        columns, cov, vague = (part[place] for part in moments)
        loadings = _loadings(inference, rows, columns[:, :-1] * ~vague, cov)[seen[rows]]
        cells = found[rows[0] : rows[-1] + 1]
        cells[seen[rows]] = _whitened(errors[rows][seen[rows]], noise[rows][seen[rows]], loadings)
    return found


def _loadings(
    inference: Inference, rows: np.ndarray, spread: np.ndarray, cov: np.ndarray
) -> np.ndarray:
    """L, by row and series, such that the signals of a period have the covariance L L′."""
    system, p, m = inference.system, inference.data.y.shape[1], len(cov)
    Z = Gather.of(system.Z, np.arange(p), np.arange(len(spread)), rows).read(system.values)
    through_state = Z[..., :m] @ _root(cov)
    if inference.plan.step_per_row:  # the noise states are drawn anew in each row
        fresh = np.isin(np.arange(m), inference.plan.fresh)
        lasting = Z[..., :m] @ _root(cov * np.outer(~fresh, ~fresh))
        own = Z[..., :m] @ _root(cov * np.outer(fresh, fresh))
        apart = np.einsum("rs,rpm->rpsm", np.eye(len(rows)), own).reshape(len(rows), p, -1)
        through_state = np.concatenate([lasting, apart], axis=2)
    return np.concatenate([Z @ spread, through_state], axis=2)


def _root(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0))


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


def auxiliary(inference: Inference) -> dict[str, np.ndarray]:
    """Each smoothed disturbance over its own standard deviation, by the disturbance's name."""
    plan, smoothed, (n, p) = inference.plan, inference.smoothed, inference.data.y.shape
    found = {}
    for state in _shocked_states(inference):
        shared = plan.states[state] in plan.shared
        rows = n + inference.data.period if shared else inference.rows
        found[plan.block.states[plan.states[state]]] = _state_shock(inference, state, rows)
    for series in range(p):
        if terms := [term.name for term in plan.block.terms if (series, series) in term.H]:
            label = "+".join(terms) + (f"[{inference.data.series[series]}]" if p > 1 else "")
            found[label] = _ratio(smoothed.u[:n, series], smoothed.D[:n, series])
    return found


def _shocked_states(inference: Inference) -> list[int]:
    """The states with a disturbance that is not just a mix of those before it."""
    system, m = inference.system, inference.system.n_states
    Q = Gather.of(system.Q, np.arange(m), np.arange(m), system.steps[:1]).read(system.values)[0]
    variances, kept = Q.diagonal().copy(), []
    for i in sorted({i for i, _ in inference.plan.Q}):
        if Q[i, i] > 1e-10 * variances[i]:
            kept.append(i)
            Q = Q - np.outer(Q[i], Q[i]) / Q[i, i]
        elif variances[i] == 0:
            kept.append(i)
    return kept


def _state_shock(inference: Inference, state: int, rows: np.ndarray) -> np.ndarray:
    system, smoothed, plan = inference.system, inference.smoothed, inference.plan
    if state not in plan.fresh:  # it moves as a period opens
        openings = np.flatnonzero(inference.stream.opens_period)
        rows = openings[openings.searchsorted(rows, "right") - 1]
    entries, steps = system.Q[system.Q["row"] == state], inference.step_of[rows]
    places, is_first = entries["col"], np.isin(steps, system.chains)
    weights = entry_values(system, entries, system.steps[steps])
    # A variance of zero still has the limit, which shows where a break would fit.
    weights[~weights.any(axis=1)] = places == state
    # A first state that is stated, or diffuse, holds no disturbance.
    declared = inference.lowered.structure.block.starting(Start.KNOWN, Start.DIFFUSE)
    stated = np.isin(plan.states, declared)
    weights[is_first] *= ~stated[places] & ~stated[state]
    N = smoothed.N[:, places[:, None], places][steps]
    mean = (weights * smoothed.r[:, places][steps]).sum(axis=1)
    return _ratio(mean, np.einsum("ni,nij,nj->n", weights, N, weights))


def _ratio(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """NaN where the data say nothing of the disturbance."""
    informed = var > 1e-9 * var.max(initial=0)
    return np.where(informed, mean / np.sqrt(np.where(informed, var, 1)), np.nan)

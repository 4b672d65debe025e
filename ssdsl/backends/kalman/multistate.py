"""The multi-state filter (Harrison and Stevens, 1976), with an exact diffuse start.

Given its regime, the extended state is x = A (ξ, 1) + ν, with Var ν = P and a flat prior on ξ.
Each step takes every regime i of the step before through every regime j:

    q(i, j) ∝ p(i) R(i, j) N(y; i, j)        p(j) = Σᵢ q(i, j)

and collapses the K Gaussians that end in j to one with their mean and covariance. Probabilities
are kept in logs. A cell that an unknown in ξ enters is spent on it, which clears its column of A.
"""

from collections.abc import Sequence

import numpy as np

from ssdsl.backends.kalman.beliefs import (
    Belief,
    Gaussians,
    History,
    Run,
    Work,
    new_history,
    new_work,
)
from ssdsl.backends.system import ENTRY, LOG_2PI, ONE, NumericSystem
from ssdsl.compiled import rows
from ssdsl.compiled.vectors import Array, inlined, kernel, routine

_NEGLIGIBLE = 1e-9  # of the typical effect of an unknown; less than this is rounding
_ROUNDING = 1e-14  # of the terms that a variance or an innovation is the sum of

NOTHING, PREDICTED, FILTERED = range(3)  # which moments a run keeps
FINE, SINGULAR, UNALIGNED = range(3)  # how a run ends


def run(
    systems: Sequence[NumericSystem], start: Belief, resumed: bool, adaptive: bool, keep: int
) -> Run:
    """Filters systems that differ only in their values. A `resumed` start is an earlier ending."""
    system, k, belief = systems[0], len(systems), start.copied()
    held = np.array([(i, i, ONE, 0) for i in range(system.n_states, system.n_extended + 1)], ENTRY)
    history, work = new_history(system, k, keep != NOTHING), new_work(system, k)
    values = np.array([regime.values for regime in systems])
    system = system._replace(T=np.concatenate([system.T, held]))
    status, row = _run(system, values, belief, history, work, resumed, adaptive, keep)
    return Run(belief, history, status, row)


@routine
def _log_sum(logs: Array) -> float:
    largest, total = -np.inf, 0.0
    for i in range(len(logs)):
        largest = max(largest, logs[i])
    if largest == -np.inf:
        return largest
    for i in range(len(logs)):
        total += np.exp(logs[i] - largest)
    return largest + np.log(total)


@inlined
def _copy(target: Gaussians, i: int, source: Gaussians, j: int) -> None:
    rows.copy_rows(target.A[i], source.A[j], source.A.shape[1])
    rows.copy_rows(target.P[i], source.P[j], source.P.shape[1])


@inlined
def _advance(
    system: NumericSystem, values: Array, row: int, source: Gaussians, at: int, work: Work, i: int
) -> None:
    """Branch i gets A = T A and P = T P T′ + Q."""
    P, half = work.branches.P[i], work.half
    rows.multiply(work.branches.A[i], system.T, values, row, source.A[at])
    rows.multiply(half, system.T[:-1], values, row, source.P[at])
    rows.transpose(half)
    rows.multiply(P, system.T[:-1], values, row, half)
    for index in range(len(system.Q)):
        e = system.Q[index]
        P[e.row, e.col] += values[e.at + e.stride * row]


@inlined
def _pivot(Z: Array, values: Array, row: int, A: Array, e: Array, count: int) -> int:
    """The unknown that enters the innovation e most, or -1 if none does."""
    best, largest = -1, _NEGLIGIBLE
    for j in range(count):
        if abs(e[0, j]) > largest * (1 + _NEGLIGIBLE):
            gross = 0.0
            for index in range(len(Z)):
                z = Z[index]
                gross += abs(values[z.at + z.stride * row] * A[z.col, j])
            if abs(e[0, j]) > _NEGLIGIBLE * gross:
                best, largest = j, abs(e[0, j])
    return best


@inlined
def _update_cov(Z: Array, values: Array, row: int, noise: float, P: Array, vectors: Array) -> None:
    """P ← (I − K z) P (I − K z)′ + K h K′, where `vectors` holds P z′ and K.

    This form holds for any gain, and keeps its accuracy where a cell takes most of a variance.
    """
    rows.add_outer(P, -1.0, vectors, 1, vectors, 0, len(P))
    rows.set_row(vectors, 2, noise, vectors, 1)
    for index in range(len(Z)):
        z = Z[index]
        if z.col < len(P):
            for i in range(len(P)):
                vectors[2, i] -= values[z.at + z.stride * row] * P[i, z.col]
    rows.add_outer(P, 1.0, vectors, 2, vectors, 1, len(P))
    rows.mirror(P)


@inlined
def _observe(
    system: NumericSystem,
    values: Array,
    row: int,
    series: int,
    scale: Array,
    work: Work,
    i: int,
) -> tuple[float, bool]:
    """Takes one cell into branch i. Gives its log density, and whether it was spent.

    e = (0, y) − z A,  F = z P z′ + h,  A ← A + K e,  K = P z′ / F or else −A[:, j] / e[j]
    """
    A, P, e, vectors = work.branches.A[i], work.branches.P[i], work.innovation, work.vectors
    Z, last = system.Z[system.Z_starts[series] : system.Z_starts[series + 1]], len(scale)
    noise = values[system.H[series].at + system.H[series].stride * row]
    rows.clear(vectors)
    rows.set_row(e, 0, system.y[row, series], A, len(P))
    for index in range(len(Z)):
        z = Z[index]
        rows.add_row(e, 0, -values[z.at + z.stride * row], A, z.col)
        if z.col < len(P):
            rows.add_row(vectors, 0, values[z.at + z.stride * row], P, z.col)
    j = _pivot(Z, values, row, A, e, last)
    if j >= 0:
        for state in range(len(P)):
            vectors[1, state] = -A[state, j] / e[0, j]
        density = -np.log(abs(e[0, j]) / scale[j])
    else:
        signal, gross = 0.0, 0.0
        for index in range(len(Z)):
            z = Z[index]
            if z.col < len(P):
                signal += values[z.at + z.stride * row] * vectors[0, z.col]
                gross += values[z.at + z.stride * row] ** 2 * P[z.col, z.col]
        F = noise if signal <= _ROUNDING * gross else noise + signal
        if F == 0:  # an exact prediction rules the branch out, or else has no density
            missed = abs(e[0, last]) > _ROUNDING * abs(system.y[row, series])
            return -np.inf if missed else np.nan, False
        rows.set_row(vectors, 1, 1 / F, vectors, 0)
        density = -(LOG_2PI + np.log(F) + e[0, last] ** 2 / F) / 2
    rows.add_outer(A, 1.0, vectors, 1, e, 0, len(P))
    for state in range(len(P) if j >= 0 else 0):
        A[state, j] = 0.0
    _update_cov(Z, values, row, noise, P, vectors)
    return density, j >= 0


@routine
def _collapse(target: Gaussians, at: int, log_q: Array, last: int, work: Work) -> float:
    """A = Σ wᵢ Aᵢ,  P = Σ wᵢ (Pᵢ + (aᵢ − a)(aᵢ − a)′), for means a. Gives log Σ q."""
    A, P, branches, log_total = target.A[at], target.P[at], work.branches, _log_sum(log_q)
    rows.clear(A)
    rows.clear(P)
    total = 0.0
    for i in range(len(log_q)):
        work.weights[i] = np.exp(log_q[i] - log_total) if log_q[i] > -np.inf else 0.0
        total += work.weights[i]
    for i in range(len(log_q)):
        if work.weights[i] > 0:
            work.weights[i] /= total  # logs far from 0 are coarse
            for state in range(len(P)):
                rows.add_row(A, state, work.weights[i], branches.A[i], state)
                rows.add_row(P, state, work.weights[i], branches.P[i], state)
    A[len(P), last] = 1
    for i in range(len(log_q)):
        if work.weights[i] > 0:
            for state in range(len(P)):
                work.vectors[0, state] = branches.A[i, state, last] - A[state, last]
            rows.add_outer(P, work.weights[i], work.vectors, 0, work.vectors, 0, len(P))
    return log_total


@routine
def _is_aligned(A: Array, count: int, work: Work) -> bool:
    """Whether the branches just collapsed to A agree in the effect of the open unknowns.
    If they do not, their means differ by an infinite amount, and no Gaussian stands for them."""
    for j in range(count):
        size = 0.0
        for state in range(len(A)):
            size = max(size, abs(A[state, j]))
        for i in range(len(work.weights)):
            for state in range(len(A) if work.weights[i] > 0 else 0):
                if abs(work.branches.A[i, state, j] - A[state, j]) > _NEGLIGIBLE * size:
                    return False
    return True


@routine
def _learn(log_R: Array, work: Work) -> None:
    """Lawson's scheme: R(i, j) ← (R(i, j) + Σₖ q(j, k)) / 2, as both terms sum to 1 over j."""
    for j in range(len(log_R)):
        for k in range(len(log_R)):
            work.weights[k] = work.log_q[k, j]
        log_seen = _log_sum(work.weights)
        for i in range(len(log_R)):
            log_R[i, j] = np.logaddexp(log_R[i, j], log_seen) - np.log(2.0)


@routine
def _branch_out(
    system: NumericSystem,
    values: Array,
    step: int,
    belief: Belief,
    chain: int,
    j: int,
    opening: bool,
    work: Work,
) -> None:
    """The branches that lead to regime j, and their log probabilities, before the step's data."""
    k = len(work.weights)
    for i in range(k):
        if opening:
            work.log_q[j, i] = belief.log_p[chain, j] if i == j else -np.inf
            _copy(work.branches, i, belief.states, chain * k + i)
        else:
            work.log_q[j, i] = belief.log_p[chain, i] + belief.log_R[chain, i, j]
            _advance(system, values, system.steps[step], belief.states, chain * k + i, work, i)


@routine
def _weigh(
    system: NumericSystem, values: Array, step: int, scale: Array, j: int, i: int, work: Work
) -> tuple[int, int]:
    """Takes a step's cells into the branch from i to j. Gives how many it saw, and spent."""
    seen, spent = 0, 0
    for row in range(system.steps[step], system.steps[step + 1]):
        for series in range(system.y.shape[1]):
            if work.log_q[j, i] > -np.inf and not np.isnan(system.y[row, series]):
                density, is_spent = _observe(system, values, row, series, scale, work, i)
                work.log_q[j, i] += density
                seen, spent = seen + 1, spent + is_spent
    return seen, spent


@routine
def _conclude(belief: Belief, chain: int, step: int, history: History, work: Work) -> None:
    """Normalises the step's probabilities, and makes the collapsed states the current ones."""
    k, log_total = len(work.weights), _log_sum(history.filtered[step])
    history.loglike[step] = log_total
    for j in range(k):
        _copy(belief.states, chain * k + j, work.collapsed, j)
        belief.log_p[chain, j] = history.filtered[step, j] - log_total
        history.filtered[step, j] = np.exp(belief.log_p[chain, j])
        for i in range(k):
            work.log_q[j, i] -= log_total
            history.previous[step, i] += np.exp(work.log_q[j, i])


@kernel
def _run(
    system: NumericSystem,
    values: Array,
    belief: Belief,
    history: History,
    work: Work,
    resumed: bool,
    adaptive: bool,
    keep: int,
) -> tuple[int, int]:
    """Moves `belief` to the end of every chain. Gives a status, and the row at fault."""
    k, last = len(values), len(belief.scale)
    for chain in range(len(system.chains) - 1):
        for step in range(system.chains[chain], system.chains[chain + 1]):
            opening, row = step == system.chains[chain] and not resumed, system.steps[step]
            seen, spent = 0, -1
            for j in range(k):
                _branch_out(system, values[j], step, belief, chain, j, opening, work)
                if keep == PREDICTED:
                    log_prior = _collapse(history.states, step * k + j, work.log_q[j], last, work)
                    history.predicted[step, j] = np.exp(log_prior)
                for i in range(k):
                    counts = _weigh(system, values[j], step, belief.scale, j, i, work)
                    if np.isnan(work.log_q[j, i]):
                        return SINGULAR, row
                    if work.log_q[j, i] > -np.inf:
                        if 0 <= spent != counts[1]:
                            return UNALIGNED, row
                        seen, spent = counts
                history.filtered[step, j] = _collapse(work.collapsed, j, work.log_q[j], last, work)
                if not _is_aligned(work.collapsed.A[j], last, work):
                    return UNALIGNED, row
                if keep == FILTERED:
                    _copy(history.states, step * k + j, work.collapsed, j)
            if spent < 0:
                return SINGULAR, row
            history.spent[step] = spent
            _conclude(belief, chain, step, history, work)
            if adaptive and seen > spent and not opening:
                _learn(belief.log_R[chain], work)
    return FINE, 0

"""Residuals of each kind by row, and tests of their independence, normality and variance."""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from ssdsl import linalg
from ssdsl.backends import PAST, StatePosterior, backend_named
from ssdsl.backends.system import Normal, Smoothed, dense, entry_values
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, require_choice
from ssdsl.optimize.objective import chi_square
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.signals import Signals
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.shocks import independent_rows

KINDS = ("standardized", "raw", "symmetric", "auxiliary")
_LARGEST_DENSE = 300  # observations in a period, up to which their covariance is formed
_MOST_STACKED = 1 << 23  # periods times squared states that are worth stacking
TESTS = ("ljung_box", "normality", "heteroskedasticity")
FEWEST = 5  # residuals that a series needs to be tested

TestedResidual: TypeAlias = Literal["standardized", "raw", "symmetric"]
ResidualKind: TypeAlias = TestedResidual | Literal["auxiliary"]


class Correlogram(NamedTuple):
    """Autocorrelations, and their standard errors if the residuals are independent."""

    lags: np.ndarray  # in periods
    values: np.ndarray
    errors: np.ndarray


def of_observations(states: ConditionedStates, kind: TestedResidual) -> np.ndarray:
    """The one-step errors (rows, series), raw or scaled."""
    require_choice("kind of residual", kind, KINDS)
    if kind == "raw":
        return states.signals.raw_errors()
    return symmetric(states.signals) if kind == "symmetric" else standardized(states.innovations())


def standardized(innovations: Normal) -> np.ndarray:
    return innovations.mean / np.sqrt(innovations.var)


def symmetric(signals: Signals) -> np.ndarray:
    """A period's errors times the symmetric root F^-½ of their covariance.

    A period in the diffuse phase has no such F, and stays standardized.
    """
    signals.plan.block.require_gaussian("A symmetric residual")
    y, (mean, var) = signals.data.y, signals.series("Z", signals.rows, PAST)
    errors, scaled, seen = y - mean, standardized(signals.innovations()), ~np.isnan(y)
    firsts = signals.period_rows
    counts = np.add.reduceat(seen.sum(axis=1), firsts)
    whole = np.add.reduceat((seen & np.isnan(errors)).sum(axis=1), firsts) == 0
    alone = np.repeat(whole & (counts == 1), np.diff(firsts, append=len(y)))
    scaled[alone] = errors[alone] / np.sqrt(var[alone])
    ends, crowded = np.append(firsts[1:], len(y)), np.flatnonzero(whole & (counts > 1))
    if not len(crowded):
        return scaled
    moments = signals.predicted(firsts[crowded])
    noise = signals.noise("H", y.shape[1], signals.rows)
    for place, period in enumerate(crowded):
        rows = np.arange(firsts[period], ends[period])
        columns, cov, undetermined = (part[place] for part in moments)
        loadings = _loadings(signals, rows, columns[:, :-1] * ~undetermined, cov)[seen[rows]]
        observations = scaled[rows[0] : rows[-1] + 1]
        observations[seen[rows]] = _whitened(
            errors[rows][seen[rows]], noise[rows][seen[rows]], loadings
        )
    return scaled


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
        of_row = Z[..., :m] @ linalg.root(cov * np.outer(fresh, fresh))
        apart = np.einsum("rs,rpm->rpsm", np.eye(len(rows)), of_row).reshape(len(rows), p, -1)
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
    plan, smoothed, (n, p) = signals.plan, _smoothed_disturbances(signals), signals.data.y.shape
    by_name = {}
    for state in _shocked_states(signals):
        shared = plan.states[state] in plan.shared
        rows = n + signals.data.period if shared else signals.rows
        by_name[plan.block.shock_name(plan.states[state])] = _state_shock(
            signals, smoothed, state, rows
        )
    for series in range(p):
        if terms := [term.name for term in plan.block.terms if (series, series) in term.H]:
            label = "+".join(terms) + (f"[{signals.data.series[series]}]" if p > 1 else "")
            by_name[label] = _ratio(smoothed.u[:n, series], smoothed.D[:n, series])
    return by_name


def _smoothed_disturbances(signals: Signals) -> Smoothed:
    """Where noiseless observations fix diffuse effects, the filter's rounding would pass for
    information on a disturbance that the data say nothing of. The stacked solution has none."""
    system, smoothed = signals.system, signals.posterior.smoothed
    is_noiseless = not system.values[system.H["at"]].all()
    size = len(system.time) * system.n_extended * (system.n_states + system.n_effects)
    if is_noiseless and system.n_effects and size <= _MOST_STACKED:
        return StatePosterior(system, backend_named("sem")).smoothed
    return smoothed


def _shocked_states(signals: Signals) -> list[int]:
    """The states with a disturbance that is not just a mix of those before it."""
    system, m = signals.system, signals.system.n_states
    Q = dense(system, system.Q, system.periods[:1], (m, m))[0]
    kept = {*independent_rows(Q), *np.flatnonzero(Q.diagonal() == 0)}
    return sorted({i for i, _ in signals.plan.Q if i in kept})


def _state_shock(signals: Signals, smoothed: Smoothed, state: int, rows: np.ndarray) -> np.ndarray:
    system, plan = signals.system, signals.plan
    if state not in plan.fresh:  # it moves as a period opens
        openings = np.flatnonzero(signals.stream.opens_period)
        rows = openings[openings.searchsorted(rows, "right") - 1]
    entries, periods = system.Q[system.Q["row"] == state], system.period_of(rows)
    places, is_first = entries["col"], np.isin(periods, system.units)
    weights = entry_values(system, entries, system.periods[periods])
    # A variance of zero still has the limit, which shows where a break would fit.
    weights[~weights.any(axis=1)] = places == state
    # A first state that is stated, or diffuse, holds no disturbance.
    declared = signals.system_map.structure.block.starting(Start.KNOWN, Start.DIFFUSE)
    stated = np.isin(plan.states, declared)
    weights[is_first] *= ~stated[places] & ~stated[state]
    N = smoothed.N[:, places[:, None], places][periods]
    mean = (weights * smoothed.r[:, places][periods]).sum(axis=1)
    return _ratio(mean, np.einsum("ni,nij,nj->n", weights, N, weights))


def _ratio(mean: np.ndarray, var: np.ndarray) -> np.ndarray:
    """NaN where the data say nothing of the disturbance."""
    informed = var > 1e-9 * var.max(initial=0)
    return np.where(informed, mean / np.sqrt(np.where(informed, var, 1)), np.nan)


def diagnostics(states: ConditionedStates, kind: ResidualKind) -> list[tuple[float, float]]:
    """The statistic and p value of the `TESTS`, series by series; NaN with too few residuals."""
    if kind == "auxiliary":
        raise ModelError(
            "Auxiliary residuals are serially correlated even when the model is right, so these "
            "tests do not apply to them. Use kind='standardized' or 'symmetric'."
        )
    columns = of_observations(states, kind).T
    require_testable(columns)
    return [row for column in columns for row in _tests(states.data, column)]


def is_testable(column: np.ndarray) -> bool:
    """Whether there are enough residuals, and they vary."""
    seen = column[np.isfinite(column)]
    return len(seen) >= FEWEST and bool(np.ptp(seen) > 0)


def require_testable(columns: np.ndarray) -> None:
    """Refuses residuals (series, rows) of which no series can be tested."""
    if not any(map(is_testable, columns)):
        raise DataError(
            f"Residual checks need at least {FEWEST} residuals that are not all equal, and there "
            f"are {np.isfinite(columns).sum(axis=1).max()}. Each diffuse state takes one."
        )


def _tests(data: Observations, column: np.ndarray) -> list[tuple[float, float]]:
    if not is_testable(column):
        return [(math.nan, math.nan)] * len(TESTS)
    in_time = column[np.argsort(data.period, kind="stable")]
    in_time = in_time[np.isfinite(in_time)]
    in_time = in_time / np.abs(in_time).max()
    return [ljung_box(correlogram(data, column)), normality(in_time), heteroskedasticity(in_time)]


def correlogram(data: Observations, column: np.ndarray) -> Correlogram:
    """Correlations between periods of one unit, from the pairs that were both observed.

    With n residuals and m pairs the variance is m / (n (n + 2)), as in Stoffer and Toloi (1992).
    Lags go up in the data's own spacing, so yearly totals of quarters give 4, 8, ….
    """
    values, places, units = _by_period(data, column)
    n, apart = len(values), np.diff(places)[np.diff(units) == 0]
    if not len(apart) or not np.ptp(values):
        return Correlogram(np.zeros(0, int), np.zeros(0), np.zeros(0))
    most = max(1, min(int(10 * math.log10(n)), n // 4))
    lags = np.gcd.reduce(apart) * np.arange(1, most + 1)
    places = places + units * lags[-1]  # so that no lag reaches into another unit
    centred, present = np.zeros((2, places[-1] + lags[-1] + 1))
    centred[places], present[places] = values - values.mean(), 1
    products, pairs = (np.array([x[k:] @ x[:-k] for k in lags]) for x in (centred, present))
    kept = pairs > 0
    errors = np.sqrt(pairs[kept] / (n * (n + 2)))
    return Correlogram(lags[kept], products[kept] / (centred @ centred), errors)


def _by_period(data: Observations, column: np.ndarray) -> tuple[np.ndarray, ...]:
    """One residual for each observed period of each unit, its place in time, and its unit.

    Repeated rows give their sum over the root of their number, which keeps their variance.
    """
    firsts, seen = np.flatnonzero(data.opens_period()), np.isfinite(column)
    counts = np.add.reduceat(seen.astype(int), firsts)
    sums, places = np.add.reduceat(np.where(seen, column, 0), firsts), np.flatnonzero(counts)
    return sums[places] / np.sqrt(counts[places]), places, data.row_units()[firsts[places]]


def ljung_box(correlations: Correlogram) -> tuple[float, float]:
    """The sum of the squared, standardized autocorrelations: χ², with a degree for each lag."""
    if not len(correlations.lags):
        return math.nan, math.nan
    statistic = float(((correlations.values / correlations.errors) ** 2).sum())
    return statistic, chi_square(statistic, len(correlations.lags)).p_value


def normality(values: np.ndarray) -> tuple[float, float]:
    """n (skewness² / 6 + (kurtosis − 3)² / 24), which is χ² with two degrees of freedom."""
    z = (values - values.mean()) / values.std()
    statistic = float(len(z) * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24))
    return statistic, math.exp(-statistic / 2)


def heteroskedasticity(values: np.ndarray) -> tuple[float, float]:
    """The last third's sum of squares over the first's, against both tails of F(h, h)."""
    h = round(len(values) / 3)
    first, last = float(values[:h] @ values[:h]), float(values[-h:] @ values[-h:])
    if first == last:
        return 1.0, 1.0
    p_value = 2 * scipy.special.fdtr(h, h, min(first, last) / max(first, last))
    return last / first if first else math.inf, float(p_value)

"""Forecasts: sample paths, running totals, far tails, and predictions from a fixed horizon."""

from collections.abc import Callable, Iterator
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import PAST
from ssdsl.backends.projection import new_projection, project_moments
from ssdsl.backends.simulation import backward_regressions
from ssdsl.backends.system import Normal, NumericSystem, StateMoments, dense, entry_values
from ssdsl.compiled import ENTRY
from ssdsl.data import Observations
from ssdsl.data.own_lags import own_lags
from ssdsl.errors import ModelError, listing, warn
from ssdsl.posteriors.marginals import Covariances, Skewed, in_data_units, unless_unknown
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import generator, states_in
from ssdsl.symbolic.levels import require_no_levels

_DRAWS = 20_000  # which put a 95% bound within about 2% of a standard deviation
_SEED = 0
_MOST_CELLS = 25_000  # rows times series, whose draws then take 2 GB
_PIECE = 1 << 19  # values that are drawn at a time,
_MOST_PIECES = 32  # unless that would take more calls than this

# Draws (rows, series, draws) of the future, in the data's units.
Sampler = Callable[[int, np.random.Generator], np.ndarray]
_HIGH = 0.9  # the quantile that such a mean exceeds; a log-normal's is then 27 times its median
_SKEWED = 2  # times the median, which rounding or a simulation's error cannot explain
_MILDER_TRANSFORM = (
    "A power nearer to 1, or a stationary model in place of a trend, gives a steadier mean."
)


def signal_loadings(signals: Signals, system: NumericSystem, rows: np.ndarray) -> np.ndarray:
    """Z as (rows, series, extended state and a one), without aggregation."""
    shape = signals.data.y.shape[1], system.n_extended + 1
    return dense(system, signals.system_map.entries("signal"), rows, shape)


def paths(signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (rows, series, draws) of the series in rows that have no data."""
    system, Z = signals.system, signal_loadings(signals, signals.system, rows)
    states = states_in(signals, system.period_of(rows), draws, rng)
    noise = np.sqrt(signals.noise("H", Z.shape[1], rows))[..., None]
    return Z[..., :-1] @ states + Z[..., -1:] + noise * rng.standard_normal((*Z.shape[:2], draws))


def totals(
    signals: Signals, rows: np.ndarray, future: Observations, each: Normal, counted: np.ndarray
) -> Normal:
    """Each unit's running totals over the `counted` cells, from the forecasts `each` of the
    `future`, which is in `rows`.

    With y = B ξ + Z ν + ε and the gain G of ν on its previous value, C[s] = Cov(y[s], ν) moves on
    as C[s] ← C[s] G′, and Cov(y[s], y) = B[s] B′ + C[s] Z′.
    """
    system, smoothed, power = signals.system, signals.posterior.smoothed, future.needs.power
    periods, states = system.period_of(rows), smoothed.states
    Z = signal_loadings(signals, system, rows)[..., :-1]
    B = Z @ states.columns[periods, :, :-1] * ~states.undetermined[periods, None]
    Z, gains = Z[..., : system.n_states], backward_regressions(smoothed)[0][periods]
    loadings = np.concatenate([B, Z], axis=2)
    with_own = np.concatenate([B, Z @ states.cov[periods]], axis=2) * counted[..., None]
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
    return with_totals(future, covariances.moments.mean, running(future, added, counted), counted)


def with_totals(
    future: Observations, means: np.ndarray, total_var: np.ndarray, counted: np.ndarray
) -> Normal:
    """The running totals of these means, beside their variances."""
    mean = running(future, means, counted)
    return Normal(mean, np.where(np.isnan(mean + total_var), np.inf, np.maximum(total_var, 0)))


def asked_for(future: Observations) -> np.ndarray:
    """The cells of the rows that the user asked for, and not those that fill gaps between them."""
    return np.broadcast_to(future.is_given()[:, None], future.y.shape)


def running(future: Observations, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each unit's cumulative sums of values (rows, series), over the `counted` cells."""
    values = np.where(counted, values, 0)
    return np.concatenate([part.cumsum(axis=0) for part in np.split(values, future.bounds[1:-1])])


def require_one_row_a_period(future: Observations) -> None:
    if future.repeated:
        raise ModelError(
            "Running totals need one row a period, but these data are repeated. Sum the items of "
            "`sample_forecasts` instead."
        )


@attrs.frozen(slots=False)
class SimulatedForecasts:
    """Forecasts that have no closed form, by simulation with a fixed seed."""

    future: Observations
    sampler: Sampler

    @cached_property
    def _stored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The draws as origin + unit × offsets. Offsets need only single precision, and with a
        power of two for the unit, counts stay whole."""
        if (cells := self.future.y.size) > _MOST_CELLS:
            raise ModelError(
                f"These forecasts are simulated, with {_DRAWS:,} draws of each of {cells:,} "
                f"values, and the limit is {_MOST_CELLS:,} values. Ask for fewer steps, or sum "
                "fewer paths from `sample_forecasts`."
            )
        rng, size = generator(_SEED), max(_PIECE // cells, _DRAWS // _MOST_PIECES)
        offsets = np.empty((*self.future.y.shape, _DRAWS), np.float32)
        with np.errstate(all="ignore"):
            for first in range(0, _DRAWS, size):
                piece = self.sampler(min(size, _DRAWS - first), rng)
                if first == 0:
                    origin = np.nan_to_num(piece.min(axis=2, keepdims=True), posinf=0, neginf=0)
                    unit = np.ldexp(1.0, np.frexp(np.median(piece - origin, 2, keepdims=True))[1])
                offsets[..., first : first + size] = (piece - origin) / unit
        return origin, unit, offsets

    def _outcomes(self) -> Iterator[np.ndarray]:
        """The draws (series, draws) of one row after another."""
        return (
            origin + unit * offsets for origin, unit, offsets in zip(*self._stored, strict=True)
        )

    def quantile(self, q: float) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = np.array(
                [np.quantile(x, q, 1, method="inverted_cdf") for x in self._outcomes()]
            )
        return np.where(np.isnan(values), np.inf if q > 0.5 else -np.inf, values)

    def tails(self, values: np.ndarray) -> np.ndarray:
        """The probability of the nearer tail beyond each value. A value counts as one more draw."""
        pairs = zip(self._outcomes(), values[..., None], strict=True)
        counts = np.array([np.minimum((x <= at).sum(1), (x >= at).sum(1)) for x, at in pairs])
        return (counts + 1) / (_DRAWS + 1)

    def moments(self) -> Skewed:
        """The distribution, with the mean and variance of the draws."""
        with np.errstate(all="ignore"):
            mean, var = np.stack([(x.mean(1), x.var(1)) for x in self._outcomes()], axis=1)
        return Skewed.of(unless_unknown(mean, var), self.quantile)


@attrs.frozen(slots=False)
class SimulatedTotals(SimulatedForecasts):
    """Running totals that are not normal, over the `counted` cells."""

    counted: np.ndarray = attrs.Factory(lambda self: asked_for(self.future), takes_self=True)

    def _running(self, by_row: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        firsts, total = set(self.future.bounds.tolist()), np.zeros(())
        for row, draws in enumerate(by_row):
            added = np.where(self.counted[row, :, None], draws, 0)
            total = added if row in firsts else total + added
            yield total

    def _outcomes(self) -> Iterator[np.ndarray]:
        return self._running(super()._outcomes())

    def distribution(self, each: Normal) -> Skewed:
        """The totals, given the exact moments of `each` period. For the variance the draws give
        only the correlations, since they miss most of a long tail."""
        missed, by_row = each.var.copy(), super()._outcomes()

        def rescaled() -> Iterator[np.ndarray]:
            for row, draws in enumerate(by_row):
                scaled = draws * np.sqrt(each.var[row] / draws.var(axis=1))[:, None]
                scaled[~np.isfinite(scaled)] = 0
                missed[row] -= scaled.var(axis=1)
                yield scaled

        with np.errstate(all="ignore"):
            var = np.array([total.var(axis=1) for total in self._running(rescaled())])
            var += running(self.future, missed, self.counted)
        return Skewed.of(with_totals(self.future, each.mean, var, self.counted), self.quantile)


def predictions_at_horizon(signals: Signals, horizon: int) -> Normal:
    """Each observation given the data up to `horizon` periods before it; NaN if there are none.

    An observation's loading w on the extended state is carried back a period at a time,

        var += w Q w′,    w ← w T,

    until it applies to a one-period prediction of the state, which the filter has.
    """
    data, firsts = signals.data, signals.period_rows
    if horizon == 1:
        return signals.series("Z", signals.rows, PAST)
    require_no_levels(signals.system_map.structure.block, "A score beyond one step")
    if names := [lag.name for lag in own_lags(data) if lag.lag < horizon]:
        raise ModelError(
            f"{listing(names)} is not known {horizon} periods ahead, since it is a lag of the "
            "model's own series. Score this model's forecasts by `backtest`."
        )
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


def warn_of_far_tail(
    future: Observations, mean: np.ndarray, quantile: Callable[[float], np.ndarray], remedy: str
) -> None:
    """Warns of a mean that its far tail decides, as exp(μ + σ²/2) is for a large σ. `quantile`
    gives the outcome's quantiles by row and series."""
    median = quantile(0.5)
    if not (is_far := mean > _SKEWED * np.abs(median)).any():
        return
    if (is_far := is_far & (mean > quantile(_HIGH))).any():
        row, at = np.unravel_index(np.where(is_far, mean, 0).argmax(), mean.shape)
        warn(
            f"The mean forecast of {future.series[at]!r} is decided by its far tail: at "
            f"{future.label(int(row))} it is {mean[row, at]:.3g}, where {median[row, at]:.3g} is "
            f"typical. Report the median, `quantile(0.5)`, or change the model. {remedy}"
        )


def transformed_back(future: Observations, forecast: Normal) -> Normal:
    """A forecast in the data's units, with a warning if that makes its mean one of the far tail."""
    outcome = in_data_units(forecast, power := future.needs.power)
    if isinstance(outcome, Skewed) and power is not None and power <= 0:
        warn_of_far_tail(future, outcome.mean, outcome.quantile, _MILDER_TRANSFORM)
    return outcome

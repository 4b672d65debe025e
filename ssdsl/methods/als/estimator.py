"""ALS from autocovariances, from the data to the estimate with its errors and its test."""

import attrs
import numpy as np

from ssdsl.errors import DataError, EstimationError, ModelError, listing
from ssdsl.estimation import starts
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.estimation.roles import scale_powers
from ssdsl.estimation.starts import Guess
from ssdsl.methods.als import stacked
from ssdsl.methods.als.descent import Region, covariance_of, least_squares, signed
from ssdsl.methods.als.guard import reason_to_distrust
from ssdsl.methods.als.implied import Implied
from ssdsl.methods.als.matching import ROUGH, Match, Matcher, Settings
from ssdsl.methods.als.remainder import with_the_rest
from ssdsl.methods.als.sampling import Sampling, whitener
from ssdsl.methods.als.series import Stationary, spacing_of
from ssdsl.methods.method import Optimum, Overidentification
from ssdsl.optimize.progress import Progress

_MOST_MOMENTS = 3000
_USUAL_MOMENTS = 400
_GLS_ROUNDS = 3
_DEFAULTS = Settings(None, "model", None, True)


def from_autocovariances(
    likelihood: Likelihood, settings: Settings, start: dict[int, float], progress: Progress
) -> Optimum:
    spacing = spacing_of(likelihood)
    implied = likelihood.structure.derived(Implied, spacing)
    stationary = Stationary(likelihood, spacing)
    w = stationary.by_least_squares
    sampling = _sampling(implied, w, settings)
    sizes = np.sqrt(np.nanmean(w * w, axis=0))
    guess = _scaled_guess(likelihood, implied, start, sizes)
    region = _region(likelihood, guess, settings.nonnegative)
    # Each coefficient takes one observation's worth out of the residuals.
    count = np.count_nonzero(w == w)
    restored = count / (count - stationary.n_regressors) if settings.weights == "model" else 1
    match = None
    for remaining in reversed(range(_GLS_ROUNDS)):
        products = sampling.products(w / sizes, sampling.lags) * restored
        scales, window = np.outer(sizes, sizes), settings.window
        matcher = Matcher(implied, sampling, products, scales, region, window, progress)
        W = _fixed_weights(matcher, w / sizes, settings)
        points = [match.theta] if match else _starts(matcher, guess, bool(start), w)
        match = _best(matcher, W, points)
        better = stationary.by_generalised_least_squares(match.theta) if remaining else None
        if better is None:
            break
        w = better
    assert match is not None
    found = _inference(matcher, match, W, settings)
    is_guarded = settings == _DEFAULTS
    if is_guarded and (reason := reason_to_distrust(matcher, found, w / sizes, guess.theta)):
        whole = stacked.weighted(likelihood, start, True, progress, near=match.theta)
        note = f"{reason}, so the estimates are from stacked ALS."
        return attrs.evolve(whole, overidentification=found.overidentification, notes=(note,))
    return found if implied.involved.all() else with_the_rest(likelihood, found, implied, guess)


def _sampling(implied: Implied, w: np.ndarray, settings: Settings) -> Sampling:
    n, p = w.shape
    lags = _default_lags(implied, w, settings) if settings.lags is None else int(settings.lags)
    if lags >= n:
        raise DataError(f"`lags` is {lags}, but differencing leaves only {n} periods. Lower it.")
    if (count := lags * p * p + p * (p + 1) // 2) > _MOST_MOMENTS:
        raise ModelError(
            f"{lags} lags of {p} series give {count:,} moments; the limit is {_MOST_MOMENTS:,}. "
            f"Lower `lags`, or use `ALS(stacked=True)`."
        )
    reach = implied.ma_order + (2 * lags + 20) * bool(implied.ar_order)
    sampling = Sampling(w == w, lags, settings.weights == "model", max(reach, settings.window or 0))
    if (count := len(sampling.cells[0])) < (needed := int(implied.involved.sum())):
        if settings.lags is None:
            raise DataError(f"Too few observations: {count} moments for {needed} parameters.")
        raise ModelError(f"`lags={lags}` gives {count} moments for {needed} parameters. Raise it.")
    return sampling


def _default_lags(implied: Implied, w: np.ndarray, settings: Settings) -> int:
    """Enough to resolve the spectrum near its unit roots, where the small variances show."""
    n, p = w.shape
    order = implied.ma_order + implied.ar_order
    least = max(order, -(-int(implied.involved.sum()) // p**2) - 1)
    if settings.weights != "model":  # noisy weights, or none, make little of distant lags
        wanted = order + min(20, n // 30)
    else:
        wanted = min(40 + 8 * order, n // 2, max(_USUAL_MOMENTS // p**2, 2 * order))
    return min(max(wanted, least), n - 1)


def _scaled_guess(
    likelihood: Likelihood, implied: Implied, start: dict[int, float], sizes: np.ndarray
) -> Guess:
    """The usual start values, brought to the variance of the differenced data."""
    guess, space = starts.first_guess(likelihood, start), likelihood.structure.space
    powers = likelihood.structure.derived(scale_powers)
    with np.errstate(all="ignore"):
        ratio = np.exp(np.log(sizes**2 / implied.at(guess.theta, 0)[0].diagonal()).mean())
    if powers is None or not 0 < ratio < np.inf or starts.with_declared(space, start):
        return guess
    return guess._replace(theta=guess.theta * ratio**powers, unit=guess.unit * ratio**powers)


def _region(likelihood: Likelihood, guess: Guess, nonnegative: bool) -> Region:
    space, lowered = likelihood.structure.space, likelihood.lowered
    if not nonnegative:
        return Region(Chart(signed(space), guess.unit, rooted=False))
    box_suffices = not (lowered.program.bounds or lowered.program.joint_blocks)
    return Region(Chart(space, guess.unit, rooted=False), None if box_suffices else lowered)


def _fixed_weights(matcher: Matcher, w: np.ndarray, settings: Settings) -> np.ndarray | None:
    """None for the weights that the model gives."""
    sampling, implied = matcher.sampling, matcher.implied
    if settings.weights == "model":
        return None
    if settings.weights == "identity":
        return np.eye(len(sampling.cells[0])) * np.sqrt(sampling.n)
    usual = sampling.lags if implied.ar_order else implied.ma_order
    window = usual if settings.window is None else settings.window
    return matcher.weights(sampling.autocovariances(w, window))


def _starts(matcher: Matcher, guess: Guess, is_given: bool, w: np.ndarray) -> list[np.ndarray]:
    chart, implied = matcher.region.chart, matcher.implied
    if is_given or implied.is_linear:
        return [guess.theta]
    points = starts.scattered(chart, guess, min(starts.default_count(chart, guess), 12))
    if chart.periods:
        starts.aim_at_peaks(points, chart, w[:, 0])
    return [np.where(implied.involved, chart.params(x), guess.theta) for x in points]


def _best(matcher: Matcher, W: np.ndarray | None, points: list[np.ndarray]) -> Match:
    """The best estimate from these starts, with weights W or else the model's."""
    points = [x for x in points if np.isfinite(matcher.residuals(x)).all()]
    if W is not None:
        matches = [matcher.solved(W, x) for x in points]
        best = min(matches, key=lambda match: match.distance, default=None)
    else:
        if len(points) > 1:
            rough = [matcher.iterated(x, ROUGH) for x in points]
            points = sorted((m.theta for m in rough if m.distance < np.inf), key=matcher.surprise)
        best = matcher.iterated(points[0]) if points else None
    if best is None or not np.isfinite(best.distance):
        raise EstimationError(
            "No start has finite autocovariances: the model is not valid there, or not stationary "
            "after differencing. Give another `start`, or use `ALS(stacked=True)`."
        )
    return best


def _inference(matcher: Matcher, match: Match, W: np.ndarray | None, settings: Settings) -> Optimum:
    """Var θ = (K′Ω⁻¹K)⁻¹, or a sandwich without weights, and the χ² of what K cannot explain."""
    from scipy.special import chdtrc

    theta, sampling, chart = match.theta, matcher.sampling, matcher.region.chart
    free = matcher.implied.involved & ~chart.on_bound(theta)
    K, omega = matcher.slopes(theta), sampling.covariance(matcher.sequence(theta))
    W = W if W is not None and settings.weights == "sample" else whitener(omega)
    weighted, misfit = W @ K, W @ matcher.residuals(theta)
    if settings.weights == "identity":
        cov = covariance_of(K.T @ K, free, K.T @ omega @ K)
    else:
        cov = covariance_of(weighted.T @ weighted, free)
    inner = weighted[:, free]
    misfit = misfit - inner @ least_squares(inner, misfit)
    df = len(misfit) - round(np.trace(least_squares(inner, inner)))
    statistic = float(misfit @ misfit) if df else 0.0
    test = Overidentification(statistic, df, float(chdtrc(df, statistic)) if df else 1.0)
    notes = [
        f"ALS matched autocovariances to lag {sampling.lags}, with {settings.weights} weights."
    ]
    if negative := [chart.space.names[i] for i in sorted(chart.space.variances) if theta[i] < 0]:
        notes.append(f"The estimate of {listing(negative)} is negative, so the model is not valid.")
    return Optimum(theta, match.converged, np.zeros(0), None, cov, test, tuple(notes))

"""ALS from autocovariances, from the data to the estimate with its errors and its test."""

import contextlib
from typing import Any

import attrs
import numpy as np

from ssdsl.errors import DataError, EstimationError, ModelError, SSDSLError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.roles import scale_powers
from ssdsl.likelihoods.gaussian.starts import start_values
from ssdsl.linalg import least_squares
from ssdsl.lowering.plan import Layout
from ssdsl.lowering.program import Program
from ssdsl.methods.als import stacked
from ssdsl.methods.als.guard import reason_to_distrust
from ssdsl.methods.als.implied import Implied
from ssdsl.methods.als.matching import Match, Matcher, Settings
from ssdsl.methods.als.region import Region, covariance_of
from ssdsl.methods.als.remainder import with_the_rest
from ssdsl.methods.als.sampling import Sampling, whitener
from ssdsl.methods.als.series import Stationary, spacing_of
from ssdsl.optimize import driver
from ssdsl.optimize.objective import Given, Optimum, chi_square
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, with_declared

_MOST_MOMENTS = 3000
_USUAL_MOMENTS = 400
_GLS_ROUNDS = 3
_SHORT_STRETCH = 1000  # periods
_DEFAULTS = Settings(None, "model", None, True)


def from_autocovariances(
    likelihood: Gaussian, settings: Settings, start: Given, progress: Progress
) -> Optimum:
    spacing = spacing_of(likelihood)
    implied = likelihood.structure.derived(Implied, spacing)
    stationary = Stationary(likelihood, spacing)
    w = stationary.by_least_squares
    sampling = _sampling(implied, w, settings)
    sizes = np.sqrt(np.nanmean(w * w, axis=0))
    starts = _scaled_starts(likelihood, implied, start, sizes)
    region = _region(likelihood, starts, settings.nonnegative)
    # Each coefficient takes one observation's worth out of the residuals.
    count = np.count_nonzero(w == w)
    restored = count / (count - stationary.n_regressors) if settings.weights == "model" else 1
    match, theta = None, starts.theta
    if settings.weights == "model" and not (start or implied.is_linear):
        theta = _preliminary(likelihood, starts, implied)
    for remaining in reversed(range(_GLS_ROUNDS)):
        products = sampling.products(w / sizes, sampling.lags) * restored
        scales, window = np.outer(sizes, sizes), settings.window
        matcher = Matcher(implied, sampling, products, scales, region, window, progress)
        W = _fixed_weights(matcher, w / sizes, settings)
        match = _best(matcher, W, match.theta if match else theta, not (match or start))
        better = stationary.by_generalised_least_squares(match.theta) if remaining else None
        if better is None:
            break
        w = better
    assert match is not None
    found = _inference(matcher, match, W, settings)
    is_guarded = settings == _DEFAULTS
    if is_guarded and (reason := reason_to_distrust(matcher, found, w / sizes, starts.theta)):
        whole = stacked.weighted(likelihood, start, True, progress)
        note = f"{reason}, so the estimates are from stacked ALS."
        return attrs.evolve(whole, overidentification=found.overidentification, notes=(note,))
    if implied.involved.all():
        return found
    return with_the_rest(likelihood, found, implied.involved, likelihood.starts(start))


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


def _scaled_starts(
    likelihood: Gaussian, implied: Implied, start: Given, sizes: np.ndarray
) -> Starts:
    """The usual start values, brought to the variance of the differenced data."""
    structure = likelihood.structure
    starts, powers = (
        start_values(structure, likelihood.data, start),
        structure.derived(scale_powers),
    )
    with np.errstate(all="ignore"):
        ratio = np.exp(np.log(sizes**2 / implied.at(starts.theta, 0)[0].diagonal()).mean())
    if powers is None or not 0 < ratio < np.inf or with_declared(structure.space, start):
        return starts
    return attrs.evolve(
        starts, theta=starts.theta * ratio**powers, scale=starts.scale * ratio**powers
    )


def _region(likelihood: Gaussian, starts: Starts, nonnegative: bool) -> Region:
    if not nonnegative:
        return Region(starts).signed()
    program = likelihood.structure.derived(Program, Layout())
    return Region(starts, likelihood.lowered if program.bounds or program.joint_blocks else None)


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


def _preliminary(likelihood: Gaussian, starts: Starts, implied: Implied) -> np.ndarray:
    """Distances under different weights do not compare, so they cannot choose among the minima of
    a nonlinear model. The likelihood of a short stretch of the data does, at a fixed cost."""
    data, n = likelihood.data, max(_SHORT_STRETCH, 10 * (implied.ma_order + implied.ar_order))
    n += int(np.argmax((data.y == data.y).any(axis=1)))
    if n < len(data.y):
        cut: dict[str, Any] = {
            "y": data.y[:n],
            "period": data.period[:n],
            "bounds": np.array([0, n]),
        }
        inputs = {name: column[:n] for name, column in data.inputs.items()}
        data = attrs.evolve(data, n_periods=n, inputs=inputs, given=None, **cut)
    with contextlib.suppress(SSDSLError):
        return maximize(likelihood.on(data), {}, driver.Settings()).theta
    return starts.theta


def _best(matcher: Matcher, W: np.ndarray | None, theta: np.ndarray, widely: bool) -> Match:
    """The estimate with weights W, or else with the model's."""
    best = None
    if W is not None:
        best = matcher.solved(W, theta, widely)
    elif np.isfinite(matcher.residuals(theta)).all():
        best = matcher.iterated(theta)
    if best is None or not np.isfinite(best.distance):
        raise EstimationError(
            "No start has finite autocovariances: the model is not valid there, or not stationary "
            "after differencing. Give another `start`, or use `ALS(stacked=True)`."
        )
    return best


def _inference(matcher: Matcher, match: Match, W: np.ndarray | None, settings: Settings) -> Optimum:
    """Var θ = (K′Ω⁻¹K)⁻¹, or a sandwich without weights, and the χ² of what K cannot explain."""
    theta, sampling, space = match.theta, matcher.sampling, matcher.region.starts.space
    free = matcher.implied.involved & matcher.region.is_free(theta)
    K, omega = matcher.derivatives(theta), sampling.covariance(matcher.sequence(theta))
    W = W if W is not None and settings.weights == "sample" else whitener(omega)
    weighted, misfit = W @ K, W @ matcher.residuals(theta)
    if settings.weights == "identity":
        cov = covariance_of(K.T @ K, free, K.T @ omega @ K)
    else:
        cov = covariance_of(weighted.T @ weighted, free)
    inner = weighted[:, free]
    misfit = misfit - inner @ least_squares(inner, misfit)
    df = len(misfit) - round(np.trace(least_squares(inner, inner)))
    test = chi_square(float(misfit @ misfit) if df else 0.0, df)
    notes = [
        f"ALS matched autocovariances to lag {sampling.lags}, with {settings.weights} weights."
    ]
    if negative := [space.names[i] for i in sorted(space.variances) if theta[i] < 0]:
        notes.append(f"The estimate of {listing(negative)} is negative, so the model is not valid.")
    identified = bool(np.isfinite(cov.diagonal()[free]).all())
    return Optimum(
        theta, match.converged, np.zeros(0), None, cov, test, tuple(notes), (), identified
    )

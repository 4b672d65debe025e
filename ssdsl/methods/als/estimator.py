"""ALS from autocovariances, from the data to the estimate with its errors and its test."""

import contextlib
import math
from typing import Any

import attrs
import numpy as np

from ssdsl.errors import DataError, EstimationError, ModelError, SSDSLError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.roles import roles_of, scale_powers
from ssdsl.likelihoods.gaussian.starts import neutral_values, start_values
from ssdsl.lowering.plan import DataShape
from ssdsl.lowering.program import program_of
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.methods.als import stacked
from ssdsl.methods.als.guard import reason_to_distrust
from ssdsl.methods.als.implied import Implied, implied_of
from ssdsl.methods.als.matching import Match, Matcher, MatchingSettings
from ssdsl.methods.als.region import Region, among_all
from ssdsl.methods.als.remainder import with_the_rest
from ssdsl.methods.als.rounds import iterated
from ssdsl.methods.als.sampling import Sampling, without_gaps
from ssdsl.methods.als.series import Stationary, spacing_of
from ssdsl.methods.als.weights import Weights, matrix_of
from ssdsl.optimize import driver
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import Given, Optimum, chi_square
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, with_declared

_MOST_MOMENTS = 3000
_USUAL_MOMENTS = 400
_GLS_ROUNDS = 3
_SHORT_STRETCH = 1000  # periods
_DEFAULTS = MatchingSettings(None, "model", None, True)


def from_autocovariances(
    likelihood: Gaussian, settings: MatchingSettings, start: Given, progress: Progress
) -> Optimum:
    spacing = spacing_of(likelihood)
    implied = implied_of(likelihood.structure, spacing)
    stationary = Stationary(likelihood, spacing)
    w = stationary.by_least_squares
    sampling = _sampling(implied, w, settings)
    sizes = np.sqrt(np.nanmean(w * w, axis=0) if sampling.has_gaps else (w * w).sum(0) / len(w))
    starts = _scaled_starts(likelihood, implied, start, sizes)
    region = _region(likelihood, starts, settings.nonnegative)
    # Each coefficient takes one observation's worth out of the residuals.
    count = sampling.count
    restored = count / (count - stationary.n_regressors) if settings.weights == "model" else 1
    match, theta = None, starts.theta
    if settings.weights == "model" and not (start or implied.is_linear):
        theta = _preliminary(likelihood, starts, implied)
    for remaining in reversed(range(_GLS_ROUNDS)):
        standard = w / sizes
        products = sampling.products(standard, sampling.lags) * restored
        scales, window = sizes[:, None] * sizes, settings.window
        matcher = Matcher(implied, sampling, products, scales, region, window, progress)
        W = _fixed_weights(matcher, standard, settings)
        match = _best(matcher, W, match.theta if match else theta, not (match or start))
        better = stationary.by_generalised_least_squares(match.theta) if remaining else None
        if better is None:
            break
        w = better
    assert match is not None
    found = _inference(matcher, match, W, settings)
    is_guarded = settings == _DEFAULTS
    if is_guarded and (reason := reason_to_distrust(matcher, found, standard, starts.theta)):
        whole = stacked.weighted(likelihood, start, True, progress)
        note = f"{reason}, so the estimates are from stacked ALS."
        return attrs.evolve(whole, overidentification=found.overidentification, notes=(note,))
    if implied.n_involved == len(found.theta):
        return found
    return with_the_rest(likelihood, found, implied.involved, likelihood.starts(start))


def _sampling(implied: Implied, w: np.ndarray, settings: MatchingSettings) -> Sampling:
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
    seen, tapered = w == w, settings.weights == "model"
    if seen.all():
        sampling = without_gaps(n, p, lags, tapered)
    else:
        sampling = Sampling(seen, lags, tapered, max(reach, settings.window or 0))
    if (count := len(sampling.cells[0])) < (needed := implied.n_involved):
        if settings.lags is None:
            raise DataError(f"Too few observations: {count} moments for {needed} parameters.")
        raise ModelError(f"`lags={lags}` gives {count} moments for {needed} parameters. Raise it.")
    return sampling


def _default_lags(implied: Implied, w: np.ndarray, settings: MatchingSettings) -> int:
    """Enough to resolve the spectrum near its unit roots, where the small variances show."""
    n, p = w.shape
    order = implied.ma_order + implied.ar_order
    least = max(order, -(-implied.n_involved // p**2) - 1)
    if settings.weights != "model":  # noisy weights, or none, make little of distant lags
        wanted = order + min(20, n // 30)
    else:
        wanted = min(40 + 8 * order, n // 2, max(_USUAL_MOMENTS // p**2, 2 * order))
    return min(max(wanted, least), n - 1)


def _scaled_starts(
    likelihood: Gaussian, implied: Implied, start: Given, sizes: np.ndarray
) -> Starts:
    """The usual start values, brought to the variance of the differenced data."""
    structure, powers = likelihood.structure, scale_powers(likelihood.structure)
    if powers is None or with_declared(structure.space, start):
        return start_values(structure, likelihood.data, start)
    if len(sizes) == 1 and implied.is_linear:
        starts = _starts_in_any_units(structure)
    else:
        starts = start_values(structure, likelihood.data, start)
    with np.errstate(all="ignore"):
        ratios = sizes**2 / implied.at(starts.theta, 0)[0].diagonal()
        ratio = math.prod(ratios ** (1 / len(ratios)))
    factors = (ratio if 0 < ratio < np.inf else 1.0) ** powers
    return attrs.evolve(starts, theta=starts.theta * factors, scale=starts.scale * factors)


@remembered
def _starts_in_any_units(structure: Structure) -> Starts:
    return neutral_values(structure, np.ones(len(roles_of(structure).inputs)), np.ones(1), {})


def _region(likelihood: Gaussian, starts: Starts, nonnegative: bool) -> Region:
    if not nonnegative:
        return Region(starts).signed()
    program = program_of(likelihood.structure, DataShape())
    return Region(starts, likelihood.lowered if program.bounds or program.joint_blocks else None)


def _fixed_weights(matcher: Matcher, w: np.ndarray, settings: MatchingSettings) -> Weights | None:
    """None for the weights that the model gives."""
    sampling, implied = matcher.sampling, matcher.implied
    if settings.weights == "model":
        return None
    if settings.weights == "identity":
        return Weights(np.full((len(sampling.cells[0]), 1), 1 / sampling.n))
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


def _best(matcher: Matcher, W: Weights | None, theta: np.ndarray, widely: bool) -> Match:
    """The estimate with weights W, or else with the model's."""
    best = None
    if W is not None:
        best = matcher.solved(W, theta, widely)
    elif matcher.implied.is_linear or np.isfinite(matcher.residuals(theta)).all():
        best = iterated(matcher, theta)
    if best is None or not best.distance < np.inf:
        raise EstimationError(
            "No start has finite autocovariances: the model is not valid there, or not stationary "
            "after differencing. Give another `start`, or use `ALS(stacked=True)`."
        )
    return best


def _inference(
    matcher: Matcher, match: Match, W: Weights | None, settings: MatchingSettings
) -> Optimum:
    """Var θ = (K′Ω⁻¹K)⁻¹, or a sandwich without weights, and the χ² of what K cannot explain."""
    theta, sampling, space = match.theta, matcher.sampling, matcher.region.starts.space
    free = matcher.implied.involved & matcher.region.is_free(theta)
    K, omega = matcher.derivatives(theta), sampling.covariance(matcher.sequence(theta))
    W = W if W is not None and settings.weights == "sample" else Weights(omega)
    K = K[:, free]
    weighted, misfit = W @ K, W @ matcher.residuals(theta)
    information = weighted.T @ weighted
    inverse, flat = curved_inverse(information)
    misfit = misfit - weighted @ (inverse @ (misfit @ weighted))
    df = len(misfit) - round(np.vdot(inverse, information))
    if settings.weights == "identity":
        bread, flat = curved_inverse(K.T @ K)
        inverse = bread @ K.T @ matrix_of(omega) @ K @ bread
    cov = among_all(inverse, flat, free)
    test = chi_square(float(misfit @ misfit) if df else 0.0, df)
    notes = [
        f"ALS matched autocovariances to lag {sampling.lags}, with {settings.weights} weights."
    ]
    if negative := [space.names[i] for i in sorted(space.variances) if theta[i] < 0]:
        notes.append(f"The estimate of {listing(negative)} is negative, so the model is not valid.")
    return Optimum(
        theta, match.converged, np.zeros(0), None, cov, test, tuple(notes), (), not flat.any()
    )

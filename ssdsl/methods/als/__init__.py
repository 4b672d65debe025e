"""`ALS`, asymptotic least squares (Steyn, 1989): estimates that match a model's second moments."""

import contextlib
import math
from typing import ClassVar, get_args

import attrs
import numpy as np
from attrs.validators import optional

from ssdsl.data.reading.windows import split_at
from ssdsl.errors import DataError, ModelError, SSDSLError, listing, require_choice
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.roles import roles_of, scale_powers
from ssdsl.likelihoods.gaussian.starts import neutral_values, start_values
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.lowering.plan import DataShape
from ssdsl.lowering.program import program_of
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.methods.als import stacked
from ssdsl.methods.als.guard import reason_to_distrust
from ssdsl.methods.als.matching import Match, Matcher
from ssdsl.methods.als.region import Region
from ssdsl.methods.als.sampling import SampleMoments, Weighting, Weights, matrix_of, without_gaps
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.methods.als.series import DifferencedSeries, ImpliedMoments
from ssdsl.methods.method import Method, check_flag, check_whole_number
from ssdsl.optimize.boundary import Directions
from ssdsl.optimize.hessian import covariance, curved_inverse
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Conditional, Given, Optimum, chi_square
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, with_declared

_MOST_MOMENTS, _USUAL_MOMENTS = 3000, 400
_BASE_LAGS, _LAGS_PER_ORDER = 40, 8  # matched with the model's weights
_MOST_EXTRA_LAGS, _PERIODS_PER_EXTRA_LAG = 20, 30  # matched past the order with other weights
_EXTRA_REACH = 20  # periods, past twice the lags, over which an autoregression ties gaps together
_GLS_ROUNDS = 3  # of estimating regression coefficients and parameters in turn
_PILOT_PERIODS, _PILOT_PERIODS_PER_ORDER = 1000, 10


@attrs.frozen
class ALS(Method):
    """Asymptotic least squares: fits the model's autocovariances to those of the data.

    For an `SEM` the moments are means and covariances, or thresholds and polychoric correlations.
    Only `weights` applies there, and with ordered indicators "model" means diagonal weights.

    Parameters
    ----------
    lags : int, optional
        The last lag to match. By default it follows from the model and the length of the data.
    weights : {"model", "sample", "identity"}
        The model's weights, iterated, on lightly tapered data; Steyn's, from the sample; or none.
    window : int, optional
        How many autocovariances go into the weights.
    nonnegative : bool
        False lets variances be negative.
    stacked : bool
        Whether to match the covariance matrix of all the observations instead, which suits any
        model and any layout of the data.
    """

    label: ClassVar[str] = "ALS"
    lags: int | None = attrs.field(default=None, validator=optional(check_whole_number))
    weights: Weighting = "model"
    window: int | None = attrs.field(default=None, validator=optional(check_whole_number))
    nonnegative: bool = attrs.field(default=True, validator=check_flag)
    stacked: bool = attrs.field(default=False, validator=check_flag)

    def __attrs_post_init__(self) -> None:
        require_choice("weights", self.weights, get_args(Weighting))
        if self.stacked and self.weights == "sample":
            raise ModelError(
                "Stacked ALS has no weights='sample': the sample covariance yy′ of one stacked "
                "observation is singular. Use 'model' or 'identity'."
            )
        if self.stacked and (self.lags, self.window) != (None, None):
            raise ModelError("Stacked ALS uses every lag, so it takes no `lags` or `window`.")

    def _maximised(self, likelihood: Likelihood) -> Likelihood:
        if not isinstance(likelihood, SEMLikelihood):
            return likelihood
        if self != ALS(weights=self.weights):
            raise ModelError("For an SEM, the only option of ALS is `weights`.")
        return MatchedSEM.of(likelihood, self.weights)

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        if isinstance(likelihood, MatchedSEM):
            return likelihood.estimate(start, progress)
        if self.stacked:
            estimator = stacked.weighted if self.weights == "model" else stacked.unweighted
            return estimator(self._gaussian(likelihood), start, self.nonnegative, progress)
        return _from_autocovariances(self._gaussian(likelihood), self, start, progress)


_DEFAULTS = ALS()


def _from_autocovariances(
    likelihood: Gaussian, options: ALS, start: Given, progress: Progress
) -> Optimum:
    if likelihood.structure.has_conditional_start:
        raise ModelError(
            "ALS matches autocovariances, which a VAR in levels does not have. With "
            'initial="conditional", method="ml" gives the estimates of least squares.'
        )
    series = DifferencedSeries(likelihood)
    implied, w = series.implied, series.ols_residuals
    sample = _sample_moments(implied, w, options)
    sizes = np.sqrt(np.nanmean(w * w, axis=0) if sample.has_gaps else (w * w).sum(0) / len(w))
    starts = _scaled_starts(likelihood, implied, start, sizes)
    region = _region(likelihood, starts, options.nonnegative)
    theta, scales, correction = starts.theta, sizes[:, None] * sizes, 1.0
    if options.weights == "model":
        correction = sample.count / (sample.count - series.n_regressors)  # degrees of freedom
        if not (start or implied.is_linear):
            theta = _pilot_estimate(likelihood, starts, implied.order)
    for attempt in range(1, _GLS_ROUNDS + 1):
        standardised = w / sizes
        products = sample.products(standardised, sample.lags) * correction
        matcher = Matcher(implied, sample, products, scales, region, options.window, progress)
        W = _fixed_weights(matcher, standardised, options)
        match = matcher.estimate(W, theta, multistart=attempt == 1 and not start)
        if attempt == _GLS_ROUNDS or (residuals := series.gls_residuals(match.theta)) is None:
            break
        theta, w = match.theta, residuals
    optimum = _inference(matcher, match, W, options.weights)
    if options == _DEFAULTS and (
        reason := reason_to_distrust(matcher, optimum, standardised, starts.theta)
    ):
        fallback = stacked.weighted(likelihood, start, True, progress)
        note = f"{reason}, so the estimates are from stacked ALS."
        return attrs.evolve(fallback, overidentification=optimum.overidentification, notes=(note,))
    if implied.n_involved == len(optimum.theta):
        return optimum
    return _with_mean_and_start(likelihood, optimum, implied.involved, likelihood.starts(start))


def _sample_moments(implied: ImpliedMoments, w: np.ndarray, options: ALS) -> SampleMoments:
    (n, p), tapered = w.shape, options.weights == "model"
    lags = _default_lags(implied, n, p, tapered) if options.lags is None else int(options.lags)
    if lags >= n:
        raise DataError(f"`lags` is {lags}, but differencing leaves only {n} periods. Lower it.")
    if (count := lags * p * p + p * (p + 1) // 2) > _MOST_MOMENTS:
        raise ModelError(
            f"{lags} lags of {p} series give {count:,} moments; the limit is {_MOST_MOMENTS:,}. "
            f"Lower `lags`, or use `ALS(stacked=True)`."
        )
    if (seen := w == w).all():
        sample = without_gaps(n, p, lags, tapered)
    else:
        reach = implied.ma_order + (2 * lags + _EXTRA_REACH if implied.ar_order else 0)
        sample = SampleMoments(seen, lags, tapered, max(reach, options.window or 0))
    if (count := sample.size) < (needed := implied.n_involved):
        if options.lags is None:
            raise DataError(f"Too few observations: {count} moments for {needed} parameters.")
        raise ModelError(f"`lags={lags}` gives {count} moments for {needed} parameters. Raise it.")
    return sample


def _default_lags(implied: ImpliedMoments, n: int, p: int, has_model_weights: bool) -> int:
    """Enough lags to resolve the spectrum near its unit roots, where the small variances show."""
    order = implied.order
    if has_model_weights:
        affordable = max(_USUAL_MOMENTS // p**2, 2 * order)
        wanted = min(_BASE_LAGS + _LAGS_PER_ORDER * order, n // 2, affordable)
    else:  # noisy weights, or none, make little of distant lags
        wanted = order + min(_MOST_EXTRA_LAGS, n // _PERIODS_PER_EXTRA_LAG)
    return min(max(wanted, order, math.ceil(implied.n_involved / p**2) - 1), n - 1)


def _scaled_starts(
    likelihood: Gaussian, implied: ImpliedMoments, start: Given, sizes: np.ndarray
) -> Starts:
    """The usual start values, brought to the variance of the differenced data."""
    structure, powers = likelihood.structure, scale_powers(likelihood.structure)
    if powers is None or with_declared(structure.space, start):
        return start_values(structure, likelihood.data, start)
    if len(sizes) == 1 and implied.is_linear:
        starts = _unit_starts(structure)
    else:
        starts = start_values(structure, likelihood.data, start)
    with np.errstate(all="ignore"):
        ratios = sizes**2 / implied.at(starts.theta, 0)[0].diagonal()
        ratio = math.prod(ratios ** (1 / len(ratios)))
    factors = (ratio if 0 < ratio < np.inf else 1.0) ** powers
    return attrs.evolve(starts, theta=starts.theta * factors, scale=starts.scale * factors)


@remembered
def _unit_starts(structure: Structure) -> Starts:
    return neutral_values(structure, np.ones(len(roles_of(structure).inputs)), np.ones(1), {})


def _region(likelihood: Gaussian, starts: Starts, nonnegative: bool) -> Region:
    if not nonnegative:
        return Region(starts).with_negative_variances()
    program = program_of(likelihood.structure, DataShape())
    return Region(starts, likelihood.system_map if program.bounds or program.joint_blocks else None)


def _fixed_weights(matcher: Matcher, w: np.ndarray, options: ALS) -> Weights | None:
    """The weights that do not depend on the parameters, or None where the model gives them."""
    sample, implied = matcher.sample, matcher.implied
    if options.weights == "model":
        return None
    if options.weights == "identity":
        return Weights(np.full((sample.size, 1), 1 / sample.n))
    usual = sample.lags if implied.ar_order else implied.ma_order
    window = usual if options.window is None else options.window
    return sample.weights(sample.autocovariances(w, window))


def _pilot_estimate(likelihood: Gaussian, starts: Starts, order: int) -> np.ndarray:
    """Maximum likelihood on a short stretch of the data, which chooses among the minima of a
    nonlinear model at a fixed cost. Distances cannot, since each has its own weights."""
    data, n = likelihood.data, max(_PILOT_PERIODS, _PILOT_PERIODS_PER_ORDER * order)
    n += int(np.argmax((data.y == data.y).any(axis=1)))
    if n < len(data.y):
        data = split_at(data, data.period[n - 1], 0)[0]
    with contextlib.suppress(SSDSLError):
        return maximize(likelihood.on(data), {}, Settings()).theta
    return starts.theta


def _inference(matcher: Matcher, match: Match, W: Weights | None, weighting: Weighting) -> Optimum:
    """Var θ = (K′Ω⁻¹K)⁻¹, or a sandwich without weights, and the χ² of what K cannot explain."""
    theta, sample, space = match.theta, matcher.sample, matcher.region.starts.space
    directions = Directions.at(matcher.region.starts, theta, matcher.implied.involved)
    K = directions.slopes(matcher.derivatives(theta))
    omega = sample.covariance(matcher.gamma(theta))
    W = W if W is not None and weighting == "sample" else Weights(omega)
    weighted, misfit = W @ K, W @ matcher.residuals(theta)
    information = weighted.T @ weighted
    inverse, flat = curved_inverse(information)
    misfit = misfit - weighted @ (inverse @ (misfit @ weighted))
    df = len(misfit) - round(np.vdot(inverse, information))
    if weighting == "identity":
        bread, flat = curved_inverse(K.T @ K)
        inverse = bread @ K.T @ matrix_of(omega) @ K @ bread
    cov = directions.covariance(inverse, flat)
    test = chi_square(float(misfit @ misfit) if df else 0.0, df)
    notes = [f"ALS matched autocovariances to lag {sample.lags}, with {weighting} weights."]
    if negative := [space.names[i] for i in sorted(space.variances) if theta[i] < 0]:
        notes.append(f"The estimate of {listing(negative)} is negative, so the model is not valid.")
    return Optimum(
        theta, match.converged, np.zeros(0), None, cov, test, tuple(notes), (), not flat.any()
    )


def _with_mean_and_start(
    likelihood: Gaussian, optimum: Optimum, matched: np.ndarray, starts: Starts
) -> Optimum:
    """Adds the parameters of the mean and the start, of which autocovariances say nothing. Given
    the `matched` ones they come from generalised least squares: the likelihood's maximum."""
    likelihood.value(optimum.theta)  # says why, if the model is not valid
    at = np.flatnonzero(~matched).tolist()
    rest = Conditional(likelihood, at, attrs.evolve(starts, theta=optimum.theta))
    best, cov = maximize(rest, {}, Settings(starts=1)), np.array(optimum.cov)
    cov[at], cov[:, at] = 0, 0
    cov[np.ix_(at, at)] = covariance(rest, best.theta, "hessian").matrix
    unknown = np.isnan(cov.diagonal())
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    note = f"Only in the mean or the start, and fitted given the rest: {listing(rest.space.names)}."
    theta, notes = rest.whole(best.theta), (*optimum.notes, note)
    converged = optimum.converged and best.converged
    return attrs.evolve(optimum, theta=theta, cov=cov, converged=converged, notes=notes)

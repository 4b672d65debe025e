"""Recognises the series on which a taper and a limited number of lags go badly wrong.

A break in the first few periods, or a variance that explodes in the last, leaves the tapered
moments calm, and the variances come out far too small. And where the model is far from the data,
the moments may spread the misfit over the variances quite unlike the likelihood. Gaps
blur the spectrum, and with it the unit roots near which the small variances show. Differences of
cointegrated series have lost the relation between their levels. The unit roots of a long season, or
of a few harmonics, are so close that the taper's leakage drowns what is left between them.
"""

import attrs
import numpy as np

from ssdsl.compiled import Cube, Indices, Matrix, kernel
from ssdsl.linalg import least_squares
from ssdsl.methods.als.matching import Matcher
from ssdsl.methods.als.sampling import Weights, taper_length, without_gaps
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import Optimum

_MOST_CELLS = 150  # values that are checked at each end, and as many to predict them from
_LEAST_FACTOR = 1e-3  # by which the ends may lower the variance of the series
_TOLERATED_LOSS = 2.0  # in the log-likelihood
_REJECTED = 1e-6  # a p-value
_LONG_SEASON = 30  # the degree of an operator
_CROWDED = 5e-3  # a trend with a whole season of 12 has a shallowest peak of 0.017
_PERIODS_PER_LAG = 4  # a sample with no more periods than this shows little that the lags miss
_FREQUENCIES = 16  # for each lag
_NO_POWER = 1e-12  # of the spectrum's peak
_SHORT = 5000  # observations; past that, only unusual ends are worth a second estimate


def reason_to_distrust(
    matcher: Matcher, optimum: Optimum, w: np.ndarray, typical: np.ndarray
) -> str | None:
    """Why an estimate from the standardised series w may be far from the best, if it may.

    The model's structure is read at the `typical` parameters, since an estimate may hide it.
    """
    test, implied = optimum.overidentification, matcher.implied
    if len(implied.operator) - 1 > _LONG_SEASON or implied.shallowest_peak < _CROWDED:
        return "The unit roots lie too close together for the autocovariances to tell apart"
    if _loss_to_taper(matcher, optimum.theta, w) > _TOLERATED_LOSS:
        return "The ends of the sample are unlike the rest, and a taper would hide that"
    if _loss_to_lags(matcher, optimum.theta) > _TOLERATED_LOSS:
        return "The data show a small variance much more precisely than the autocovariances do"
    if w.size > _SHORT:
        return None
    if test and test.p_value < _REJECTED:
        return "The autocovariances reject the model"
    if not optimum.converged:
        return "The weights of the autocovariances did not settle"
    if matcher.sample.has_gaps and _loss_to_gaps(matcher, optimum.theta) > _TOLERATED_LOSS:
        return "The gaps take much of the information out of the autocovariances"
    if implied.overdifferences(typical):
        return "Differencing hides that a combination of the series has fewer unit roots"
    return None


def _loss_to_lags(matcher: Matcher, theta: np.ndarray) -> float:
    """The expected log-likelihood that is lost where the spectrum has a dip, at a unit root, that
    is too narrow for the lags: (tr(I Var θ) − k)/2, with I the whole spectrum's information."""
    implied, sample = matcher.implied, matcher.sample
    if len(implied.operator) == 1 or sample.n <= _PERIODS_PER_LAG * sample.lags:
        return 0.0
    involved = implied.involved
    weighted = sample.weights(matcher.gamma(theta)) @ matcher.derivatives(theta)[:, involved]
    cov, flat = curved_inverse(weighted.T @ weighted)
    # At a variance of 0 the information has no bound. The truth may be a standard error away.
    errors, variances = np.zeros(len(theta)), list(matcher.region.starts.space.variances)
    errors[involved] = np.sqrt(np.abs(cov.diagonal()))
    likely = theta.copy()
    likely[variances] = np.maximum(theta, errors)[variances]
    information = _whittle_information(matcher, likely)[np.ix_(involved, involved)]
    return float(np.vdot(information, cov) - np.count_nonzero(~flat)) / 2


def _whittle_information(matcher: Matcher, theta: np.ndarray) -> np.ndarray:
    """n/2 times the mean over frequencies of tr(f⁻¹ ∂ᵢf f⁻¹ ∂ⱼf)."""
    implied, sample, lags = matcher.implied, matcher.sample, matcher.memory(theta)
    count = max(min(sample.n, _FREQUENCIES * sample.lags), lags + 1)
    derivatives = np.moveaxis(implied.derivatives(theta, lags), -1, 0)
    terms = np.concatenate([implied.at(theta, lags)[None], derivatives]) / matcher.scales
    terms[:, 0] /= 2
    half = np.fft.rfft(terms, count, axis=1)
    spectra = half + half.conj().swapaxes(2, 3)
    # A fixed season or slope leaves f, and its derivatives, only rounding at its unit roots.
    floor = _NO_POWER * (np.abs(spectra[0]).max() or 1.0)
    if sample.n_series == 1:
        ratios = spectra[1:] / (spectra[0] + floor)
    else:
        ratios = np.linalg.solve(spectra[0] + floor * np.eye(sample.n_series), spectra[1:])
    mean = np.einsum("iwab,jwba->ij", ratios, ratios).real / half.shape[1]
    return mean * sample.count / sample.n_series / 2


def _loss_to_gaps(matcher: Matcher, theta: np.ndarray) -> float:
    """The expected log-likelihood that is lost to the variance which gaps add to an estimate."""
    sample, gamma = matcher.sample, matcher.gamma(theta)
    complete = without_gaps(sample.n, sample.n_series, sample.lags, True)
    with_gaps = sample.weights(gamma) @ matcher.derivatives(theta)
    without = complete.weights(gamma) @ attrs.evolve(matcher, sample=complete).derivatives(theta)
    # A row of the pseudo-inverse says how one estimate responds to the whitened moments.
    errors = least_squares(with_gaps, np.eye(len(with_gaps)))
    return float(np.sum((without @ errors) ** 2) - np.sum((with_gaps @ errors) ** 2)) / 2


def _loss_to_taper(matcher: Matcher, theta: np.ndarray, w: np.ndarray) -> float:
    """Roughly the log-likelihood that `theta` loses by ignoring the ends of the standardised w.

    The values there are predicted one by one, going outwards. Their squared standardised errors
    raise the variance of the whole series by a factor s, and ignoring it costs n(s − 1 − log s)/2.
    """
    n, p = w.shape
    most = max(_MOST_CELLS // p, 1)
    outer = min(taper_length(n), most)
    if not outer:
        return 0.0
    length = min(outer + most, n - outer)
    lags = min(matcher.implied.memory(theta), length - 1)
    gamma = matcher.implied.at(theta, lags) / matcher.scales
    excess = _excess_squares(gamma, w[-length:], outer)
    excess += _excess_squares(gamma.swapaxes(1, 2).copy(), w[:length][::-1], outer)
    count = matcher.sample.count
    factor = max(1 + excess / count, _LEAST_FACTOR)
    return float(count * (factor - 1 - np.log(factor)) / 2)


def _excess_squares(gamma: np.ndarray, w: np.ndarray, outer: int) -> float:
    """Σ (e² − 1) over the innovations e of the last `outer` periods."""
    values, p = w.ravel(), w.shape[1]
    (seen,) = (values == values).nonzero()
    band = np.zeros((len(seen), min(len(gamma) * p, len(seen))))
    _covariances(gamma, seen, band)
    errors = (Weights(band) @ values[seen])[seen.searchsorted(w.size - outer * p) :]
    return float(errors @ errors - len(errors))


@kernel
def _covariances(gamma: Cube, seen: Indices, band: Matrix) -> None:
    """The band of the covariance matrix of the cells `seen`, which count period by period."""
    p = gamma.shape[1]
    for c in range(len(band)):
        for d in range(min(band.shape[1], len(band) - c)):
            lag = seen[c + d] // p - seen[c] // p
            if lag < len(gamma):
                band[c, d] = gamma[lag, seen[c + d] % p, seen[c] % p]

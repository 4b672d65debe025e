"""An SEM's test against the saturated model, and lavaan's indices of fit, after ML or ALS."""

import math
from collections.abc import Sequence
from statistics import fmean

import numpy as np

from ssdsl.errors import EstimationError
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import Implied, ImpliedRegression, exogenous_moments, layout_of
from ssdsl.likelihoods.sem.saturated import Rival, baseline, has_constant
from ssdsl.methods.als.sampling import Weights
from ssdsl.methods.als.sem import MatchedSEM, ScaledTest, Whitened, basis_of, scaled_and_shifted
from ssdsl.optimize.constants import SAME_LOGLIKE
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.symbolic.sem import INTERCEPT

_NAMES = ("chi2", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "srmr")
_TAIL = 0.05  # of the RMSEA's 90% interval


def against(saturated: Sequence[Rival], loglike: float, size: int) -> ChiSquare:
    """The likelihood ratio test of a model with `size` parameters."""
    gain = sum(x.loglike for x in saturated) - loglike
    return chi_square(max(2 * gain, 0.0), sum(x.size for x in saturated) - size)


def against_baseline(likelihood: SEMLikelihood, saturated: Sequence[Rival]) -> ChiSquare:
    baselines = [baseline(part) for part in likelihood.parts]
    return against(saturated, sum(x.loglike for x in baselines), sum(x.size for x in baselines))


def indices_of(
    likelihood: SEMLikelihood,
    implied: Sequence[Implied],
    loglike: float,
    saturated: Sequence[Rival],
) -> dict[str, float]:
    """The indices by name. Without `saturated` models, all but AIC and BIC are NaN."""
    counts, size = [rows_of(part) for part in likelihood.parts], len(likelihood.space.params)
    indices = dict.fromkeys(_NAMES, math.nan)
    indices.update(aic=2 * size - 2 * loglike, bic=math.log(sum(counts)) * size - 2 * loglike)
    if not saturated:
        return indices
    test = against(saturated, loglike, size)
    groups = zip(likelihood.parts, implied, saturated, strict=True)
    srmr = fmean([_srmr(part, x.of_y, rival.moments) for part, x, rival in groups], counts)
    p_value = test.p_value if test.df else math.nan
    indices.update(chi2=test.statistic, df=test.df, p_value=p_value, srmr=srmr)
    if test.df >= 0:
        indices |= _incremental(test, against_baseline(likelihood, saturated))
        indices |= _rmsea(test, fmean(counts))
    return indices


def rows_of(group: GroupLikelihood) -> int:
    """The number of rows that have any variable, be it only an exogenous one."""
    if group.is_complete:
        return group.n_rows
    x = group.x[:, [name != INTERCEPT for name in group.form.exogenous]]
    return round(group.weight * (group.is_used | (x == x).any(axis=1)).sum())


def _incremental(test: ChiSquare, worst: ChiSquare) -> dict[str, float]:
    """Bentler's (1990) and Tucker and Lewis's (1973) shares of the baseline's misfit."""
    if not test.df:
        return {"cfi": 1.0, "tli": 1.0}
    misfit, most = test.statistic - test.df, worst.statistic - worst.df
    tli = 1 - (misfit / test.df) / (most / worst.df) if most and worst.df else math.nan
    return {"cfi": comparative_fit(misfit, most), "tli": tli}


def comparative_fit(misfit: float, of_baseline: float) -> float:
    return 1 - misfit / max(misfit, of_baseline) if misfit > 0 else 1.0


def _rmsea(test: ChiSquare, rows_a_group: float) -> dict[str, float]:
    """The RMSEA and its interval, from the χ² distribution's non-centrality (Steiger 1990)."""
    from scipy.special import chndtrinc

    def at(share: float) -> float:
        is_central = 1 - test.p_value <= share
        return 0.0 if is_central else float(chndtrinc(test.statistic, test.df, share))

    shifts = {"rmsea": max(test.statistic - test.df, 0)}
    shifts |= {"rmsea_lower": at(1 - _TAIL), "rmsea_upper": at(_TAIL)}
    return {k: math.sqrt(x / test.df / rows_a_group) if test.df else 0 for k, x in shifts.items()}


def _srmr(
    group: GroupLikelihood, model: ImpliedRegression, sample: ImpliedRegression | None
) -> float:
    """The root mean square of the standardised residuals, those of x and of the means included."""
    if sample is None:
        return math.nan
    x_mean, x_cov = exogenous_moments(group)
    cov, slopes = sample.whole_cov(x_cov), sample.slopes - model.slopes
    sizes, varies = np.sqrt(cov.diagonal()), x_cov.diagonal() > 0
    squares = _in_a_triangle((cov - model.whole_cov(x_cov)) / sizes / sizes[:, None])
    if n_varying := np.count_nonzero(varies):
        with_x = slopes @ x_cov[:, varies] / np.sqrt(x_cov.diagonal()[varies]) / sizes[:, None]
        squares += np.vdot(with_x, with_x)
    size = len(sizes) + n_varying
    count = size * (size + 1) // 2
    if has_constant(group):
        of_means = slopes @ x_mean / sizes
        squares, count = squares + of_means @ of_means, count + size
    return math.sqrt(squares / count)


def _in_a_triangle(symmetric: np.ndarray) -> float:
    """The sum of the squares on and below the diagonal."""
    return (np.vdot(symmetric, symmetric) + symmetric.diagonal() @ symmetric.diagonal()) / 2


def matched_indices(likelihood: MatchedSEM, theta: np.ndarray) -> dict[str, float]:
    """The indices after ALS: from the sum of squares, and then from its scaled and shifted test.
    That sum is no χ² unless its weights are the sample's, so it has no p-value of its own."""
    test = likelihood.whitened(theta, likelihood.weights(theta)).test()
    counts, df = np.array([x.n_rows for x in likelihood.statistics]), test.scaled.df
    srmr = np.average(_matched_srmr(likelihood, theta), weights=counts)
    indices = dict.fromkeys([*_NAMES, "aic", "bic"], math.nan)
    indices.update(chi2=test.statistic, df=df, srmr=srmr, chi2_scaled=test.scaled.statistic)
    indices.update(scaling=test.scaling, p_value_scaled=test.scaled.p_value)
    if df < 0:
        return indices
    worst, plain = _matched_baseline(likelihood), chi_square(test.statistic, df)
    indices |= _incremental(plain, chi_square(worst.statistic, worst.scaled.df))
    indices |= _rmsea(plain, counts.mean() - 1)
    if df and likelihood.weighting == "sample":
        indices["p_value"] = plain.p_value
    scaled = _incremental(test.scaled, worst.scaled) | _rmsea(test.scaled, counts.mean() - 1)
    return indices | {f"{name}_scaled": value for name, value in scaled.items()}


def _matched_baseline(likelihood: MatchedSEM) -> ScaledTest:
    """The test of the model whose columns are uncorrelated given x."""
    from scipy.linalg import block_diag

    blocks, targets, weights = [], [], likelihood.baseline_weights()
    for k, W in enumerate(weights):
        layout, sample = layout_of(likelihood.parts[k].numeric), likelihood.statistics[k]
        is_free = (layout.second < 0) | (layout.first == layout.second)
        blocks.append(basis_of(W @ np.eye(len(sample.values))[:, is_free[sample.places]]))
        targets.append(W @ np.where(is_free[sample.places], 0, sample.values))
    basis, target = block_diag(*blocks), np.concatenate(targets)
    misfit = target - basis @ (basis.T @ target)
    return Whitened(misfit, basis, likelihood.whitened_covs(weights)).test()


def _matched_srmr(likelihood: MatchedSEM, theta: np.ndarray) -> list[float]:
    """The SRMR of each group. With ordered variables it is that of the covariances given x."""
    by_group = []
    groups = zip(likelihood.parts, likelihood.statistics, likelihood.moments(theta), strict=True)
    for part, sample, moments in groups:
        layout, values = layout_of(part.numeric), moments.values.copy()
        values[sample.places] = sample.values * sample.sizes
        if not part.form.thresholds:
            observed = ImpliedRegression(values[layout.slopes], values[layout.cov])
            by_group.append(_srmr(part, moments.implied.of_y, observed))
            continue
        sizes = np.sqrt(values[layout.cov.diagonal()])
        misses = (values - moments.values)[layout.cov] / np.outer(sizes, sizes)
        by_group.append(math.sqrt(np.mean(misses[layout.pairs] ** 2)))
    return by_group


class _Reordered(Weights):
    """Weights for the same moments in another order."""

    def __init__(self, weights: Weights, order: list[int]) -> None:
        self.root, self._order = weights.root, order

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return super().__matmul__(columns[self._order])


def matched_difference(
    free: MatchedSEM, theta: np.ndarray, restricted: MatchedSEM, restricted_theta: np.ndarray
) -> ChiSquare:
    """The scaled and shifted difference of two sums of squares (Satorra 2000). Its U projects on
    the directions of the moments that only the free model has. Both have that one's weights."""
    weights = free.weights(theta)
    whitened = free.whitened(theta, weights)
    names = zip(free.moment_names(), restricted.moment_names(), strict=True)
    orders = ([theirs.index(name) for name in ours] for ours, theirs in names)
    narrow = restricted.whitened(restricted_theta, [*map(_Reordered, weights, orders)])
    if (gain := narrow.misfit @ narrow.misfit - whitened.misfit @ whitened.misfit) < -SAME_LOGLIKE:
        raise EstimationError(
            f"The restricted fit is closer to the data, by {-gain:.3f}. Either the models are not "
            "nested, or this fit missed its minimum; try the restricted estimates as its `start`."
        )
    basis, df = basis_of(whitened.jacobian), len(theta) - len(restricted_theta)
    kept = basis_of(basis @ (basis.T @ narrow.jacobian))
    lacking = basis - kept @ (kept.T @ basis)
    inner = lacking.T @ whitened.times_cov(lacking)
    return scaled_and_shifted(max(gain, 0), df, inner.trace(), np.vdot(inner, inner)).scaled

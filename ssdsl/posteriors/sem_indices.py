"""An SEM's test against the saturated model, and lavaan's indices of fit, after ML or ALS.

The robust ones, for data that are not normal, are those of lavaan's MLR. With the observed
information A and the products B of the scores, the χ² has the mean tr A⁻¹B of the saturated model
less that of the SEM (Yuan and Bentler 2000). The robust CFI and RMSEA subtract that mean where the
plain ones subtract the degrees of freedom (Brosseau-Liard and Savalei 2014). With gaps they are
those that complete data would give (Zhang and Savalei 2023).
"""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
import scipy

from ssdsl.errors import EstimationError, NotApplicable
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import (
    Implied,
    ImpliedRegression,
    MomentVector,
    exogenous_moments,
    layout_of,
)
from ssdsl.likelihoods.sem.sample import rows_alike
from ssdsl.likelihoods.sem.saturated import Rival, baseline, has_constant, orthonormal
from ssdsl.methods.als.sampling import Weights
from ssdsl.methods.als.sem import MatchedSEM, ScaledTest, Whitened, basis_of, scaled_and_shifted
from ssdsl.optimize.constants import NO_INFORMATION, SAME_LOGLIKE
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.symbolic.sem import INTERCEPT

_NAMES = ("chi2", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "srmr")
_TAIL = 0.05  # of the RMSEA's 90% interval
_ROBUST_NAMES = ("chi2_scaled", "scaling", "p_value_scaled", "cfi_robust", "rmsea_robust")
_MOST_MOMENTS = 3000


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


class Trace(NamedTuple):
    """tr A⁻¹B, and the number of parameters in it, which it equals if the data are normal."""

    value: float
    size: int


def trace_of(inverse_information: np.ndarray, sandwich: np.ndarray) -> Trace:
    """The trace over the parameters that have errors, from A⁻¹ and A⁻¹BA⁻¹."""
    known = np.ix_(*[~np.isnan(sandwich.diagonal())] * 2)
    information = _inverse(inverse_information[known])
    return Trace(float(np.vdot(information, sandwich[known])), len(information))


def _inverse(information: np.ndarray) -> np.ndarray:
    return curved_inverse(information, NO_INFORMATION)[0] if information.size else information


class _Saturated:
    """The saturated fit of a group: its slopes on an orthonormal basis of x, and its covariance."""

    def __init__(self, group: GroupLikelihood, moments: ImpliedRegression) -> None:
        self.group, self._layout = group, layout_of(group.numeric)
        x = np.where(group.is_used[:, None], group.known_x, 0)
        self._basis, self._moments = orthonormal(x)[0], moments
        self._to_basis = x.T @ self._basis
        self._halves = np.where(np.equal(*self._layout.pairs), 0.5, 1)  # a variance stands once
        self.A, scores = self._observed(np.nan_to_num(group.y - x @ moments.slopes.T))
        self.inverse, self.B = _inverse(self.A), scores.T @ scores

    def _observed(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The information, and the scores by row or cluster. With the precision P of a row's cells
        and w = P e, those are w x′ for the slopes and (w w′ − P) / 2 for the covariance."""
        (i, j), cov, sums = self._layout.pairs, self._moments.cov, []
        scores = np.empty((len(errors), len(cov) * self._basis.shape[1] + len(i)))
        for rows in rows_alike(np.packbits(self.group.seen, axis=1)):
            both = np.outer(*[self.group.seen[rows[0]]] * 2)
            P = np.linalg.inv(np.where(both, cov, np.eye(len(cov)))) * both
            w, x = errors[rows] @ P, self._basis[rows]
            by_slope = (w[:, :, None] * x[:, None]).reshape(len(rows), -1)
            scores[rows] = np.hstack([by_slope, (w[:, i] * w[:, j] - P[i, j]) * self._halves])
            sums.append((P, w.T @ w - len(rows) * P / 2, w.T @ x, x.T @ x))
        information = self._information(*map(np.array, zip(*sums, strict=True)))
        return information, self.group.by_cluster(scores)

    def _information(
        self, P: np.ndarray, Z: np.ndarray, wx: np.ndarray, xx: np.ndarray
    ) -> np.ndarray:
        """From each pattern's sums, with Z = Σ (w w′ − P/2). Two changes of the covariance have
        the information tr(dV P dV Z), and one of it and one of the slopes Σ w′ dV P dC x."""
        (i, j), at = self._layout.pairs, self._layout.cov - self._layout.cov[0, 0]
        size, products = wx[0].size, P[:, i, j].T @ Z[:, i, j]
        products = products + products.T
        of_cov = products[at[i][:, i], at[j][:, j]] + products[at[i][:, j], at[j][:, i]]
        mixed = np.einsum("gai,gjk->akij", P, wx, optimize=True).reshape(size, *at.shape)
        mixed = (mixed[:, i, j] + mixed[:, j, i]) * self._halves
        of_slopes = np.einsum("gab,gkl->akbl", P, xx, optimize=True).reshape(size, size)
        of_cov *= np.outer(self._halves, self._halves)
        return np.block([[of_slopes, mixed], [mixed.T, of_cov]])

    def complete_information(self) -> np.ndarray:
        P, q = np.linalg.inv(self._moments.cov)[None], self._basis.shape[1]
        return self._information(
            P, self.group.n_rows * P / 2, np.zeros((1, P.shape[1], q)), np.eye(q)[None]
        )

    def complete_chi2(self, model: ImpliedRegression) -> float:
        """The χ² of a model, if the saturated moments were those of complete rows."""
        count, apart = self.group.n_rows, (self._moments.slopes - model.slopes) @ self._to_basis
        ratio = np.linalg.solve(model.cov, self._moments.cov)
        of_means = np.vdot(apart, np.linalg.solve(model.cov, apart))
        return count * (ratio.trace() - np.linalg.slogdet(ratio)[1] - len(ratio)) + of_means

    def in_basis(self, jacobian: np.ndarray) -> np.ndarray:
        """A Jacobian of the moments, with the slopes on x turned into those on the basis."""
        slopes = np.einsum("aqk,qb->abk", jacobian[self._layout.slopes], self._to_basis)
        return np.vstack([*slopes, jacobian[self._layout.cov[0, 0] :]])

    def baseline(self) -> tuple[ImpliedRegression, np.ndarray, float]:
        """The moments of independent columns, their Jacobian on the basis, and their tr A⁻¹B."""
        group, has_means = self.group, has_constant(self.group)
        means = np.nanmean(group.y, axis=0) * has_means
        variances, ones = np.nanmean((group.y - means) ** 2, axis=0), self._basis.sum(axis=0)
        z = (group.y - means) / variances**0.5
        scores = [(z * z - 1) / 2**0.5, z][: 1 + has_means]
        trace = sum(
            (group.by_cluster(np.nan_to_num(x)) ** 2 / group.seen.sum(0)).sum() for x in scores
        )
        by_mean = np.kron(np.eye(len(means)), ones[:, None] * has_means)
        by_variance = np.eye(len(self._halves))[:, self._halves < 1]
        slopes = np.outer(means, ones @ np.linalg.pinv(self._to_basis))
        moments = ImpliedRegression(slopes, np.diag(variances))
        return moments, scipy.linalg.block_diag(by_mean, by_variance), trace


def robust_indices(
    likelihood: SEMLikelihood,
    theta: np.ndarray,
    loglike: float,
    saturated: Sequence[Rival],
    trace: Trace,
) -> dict[str, float]:
    """The indices by name; NaN without `saturated` models, or with no degree of freedom."""
    indices, test = dict.fromkeys(_ROBUST_NAMES, math.nan), against(saturated, loglike, len(theta))
    if not saturated or test.df < 0:
        return indices
    if not test.df:
        return indices | {"chi2_scaled": test.statistic, "cfi_robust": 1.0, "rmsea_robust": 0.0}
    if (size := max(x.size for x in saturated)) > _MOST_MOMENTS:
        raise NotApplicable(f"The robust test takes {_MOST_MOMENTS:,} moments, not {size:,}.")
    pairs = zip(likelihood.parts, saturated, strict=True)
    fits = [_Saturated(part, x.moments) for part, x in pairs if x.moments]
    whole = sum(np.vdot(x.inverse, x.B) for x in fits)
    scaling = (whole - trace.value) / (test.df + len(theta) - trace.size)
    if all(x.seen[x.is_used].all() for x in likelihood.parts):
        misfit = test.statistic - scaling * test.df
        worst = against_baseline(likelihood, saturated).statistic
        most = worst - whole + sum(x.baseline()[2] for x in fits)
    else:
        misfit, most = _misfits_with_gaps(likelihood, theta, fits)
    scaled = chi_square(test.statistic / scaling if scaling > 0 else math.nan, test.df)
    rmsea = math.sqrt(max(misfit, 0) / test.df / np.mean([*map(rows_of, likelihood.parts)]))
    values = scaled.statistic, scaling, scaled.p_value, comparative_fit(misfit, most), rmsea
    return dict(zip(_ROBUST_NAMES, values, strict=True))


def _misfits_with_gaps(
    likelihood: SEMLikelihood, theta: np.ndarray, fits: list[_Saturated]
) -> tuple[float, float]:
    """For the SEM and for the baseline: T − tr(U A⁻¹KA⁻¹ U A⁻¹BA⁻¹), with the χ² T and the
    information K of complete data, and U = A − AΔ(Δ′AΔ)⁻¹Δ′A for the moments' Jacobian Δ."""
    block_diag = scipy.linalg.block_diag
    A = block_diag(*(x.A for x in fits))
    complete = block_diag(*(x.inverse @ x.complete_information() @ x.inverse for x in fits))
    sandwich = block_diag(*(x.inverse @ x.B @ x.inverse for x in fits))

    def misfit(models: Sequence[ImpliedRegression], jacobian: np.ndarray) -> float:
        weighted = A @ jacobian
        U = A - weighted @ _inverse(jacobian.T @ weighted) @ weighted.T
        chi2 = sum(map(_Saturated.complete_chi2, fits, models))
        return float(chi2 - np.vdot(U @ complete, sandwich @ U))

    implied = [
        MomentVector(part.numeric, part_theta) for part, part_theta in likelihood.each(theta)
    ]
    by_group = zip(fits, implied, likelihood.positions, strict=True)
    jacobian = np.vstack(
        [x.in_basis(y.jacobian()) @ np.eye(len(theta))[at] for x, y, at in by_group]
    )
    baselines, jacobians, _ = zip(*(x.baseline() for x in fits), strict=True)
    of_model = misfit([x.implied.of_y for x in implied], jacobian)
    return of_model, misfit(baselines, block_diag(*jacobians))

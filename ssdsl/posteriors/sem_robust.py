"""An SEM's test and indices after ML, for data that are not normal, as lavaan's MLR.

With the observed information A and the products B of the scores, the χ² has the mean tr A⁻¹B of the
saturated model less that of the SEM (Yuan and Bentler 2000). The robust CFI and RMSEA subtract that
mean where the plain ones subtract the degrees of freedom (Brosseau-Liard and Savalei 2014). With
gaps they are those that complete data would give (Zhang and Savalei 2023).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ssdsl.errors import NotApplicable
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import ImpliedRegression, MomentVector, layout_of
from ssdsl.likelihoods.sem.sample import rows_alike
from ssdsl.likelihoods.sem.saturated import Rival, has_constant, orthonormal
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import chi_square
from ssdsl.posteriors.sem_indices import against, against_baseline, comparative_fit, rows_of

_NAMES = ("chi2_scaled", "scaling", "p_value_scaled", "cfi_robust", "rmsea_robust")
_MOST_MOMENTS = 3000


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
    indices, test = dict.fromkeys(_NAMES, math.nan), against(saturated, loglike, len(theta))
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
    return dict(zip(_NAMES, values, strict=True))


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

"""Indices of an SEM's fit, as lavaan defines them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.moments import ImpliedRegression, exogenous_moments, implied
from ssdsl.likelihoods.sem.saturated import Rival, baseline, has_constant
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.symbolic.sem import INTERCEPT

_NAMES = ("chi2", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "srmr")
_TAIL = 0.05  # of the RMSEA's 90% interval


def against(saturated: Sequence[Rival], loglike: float, size: int) -> ChiSquare:
    """The likelihood ratio test of a model with `size` parameters."""
    gain = sum(x.loglike for x in saturated) - loglike
    return chi_square(max(2 * gain, 0.0), sum(x.size for x in saturated) - size)


def indices_of(
    likelihood: SEMLikelihood, theta: np.ndarray, loglike: float, saturated: Sequence[Rival]
) -> pd.Series:
    """Without `saturated` models, only the information criteria are known."""
    counts = np.array([_rows(part) for part in likelihood.parts])
    found = dict.fromkeys(_NAMES, math.nan)
    if saturated:
        test = against(saturated, loglike, len(theta))
        found.update(chi2=test.statistic, df=test.df, p_value=test.p_value if test.df else math.nan)
        pairs = zip(likelihood.each(theta), saturated, strict=True)
        found["srmr"] = np.average([_srmr(*own, x.moments) for own, x in pairs], weights=counts)
    if saturated and test.df >= 0:
        rivals = [baseline(part) for part in likelihood.parts]
        worst = against(saturated, sum(x.loglike for x in rivals), sum(x.size for x in rivals))
        found |= _incremental(test, worst) | _rmsea(test, counts.mean())
    penalties = {"aic": 2, "bic": math.log(counts.sum())}
    return pd.Series(found | {k: x * len(theta) - 2 * loglike for k, x in penalties.items()})


def _rows(group: GroupLikelihood) -> int:
    """Those that have any variable, be it only an exogenous one."""
    x = group.x[:, [name != INTERCEPT for name in group.form.exogenous]]
    return int((group.seen.any(axis=1) | (x == x).any(axis=1)).sum())


def _incremental(test: ChiSquare, worst: ChiSquare) -> dict[str, float]:
    """Bentler's (1990) and Tucker and Lewis's (1973) shares of the baseline's misfit."""
    if not test.df:
        return {"cfi": 1.0, "tli": 1.0}
    misfit, most = test.statistic - test.df, worst.statistic - worst.df
    tli = 1 - (misfit / test.df) / (most / worst.df) if most and worst.df else math.nan
    return {"cfi": 1 - misfit / max(misfit, most) if misfit > 0 else 1.0, "tli": tli}


def _rmsea(test: ChiSquare, rows_a_group: float) -> dict[str, float]:
    """From the χ² distribution's non-centrality (Steiger 1990)."""
    from scipy.special import chndtrinc

    def at(share: float) -> float:
        is_central = 1 - test.p_value <= share
        return 0.0 if is_central else float(chndtrinc(test.statistic, test.df, share))

    shifts = {"rmsea": max(test.statistic - test.df, 0)}
    shifts |= {"rmsea_lower": at(1 - _TAIL), "rmsea_upper": at(_TAIL)}
    return {k: math.sqrt(x / test.df / rows_a_group) if test.df else 0 for k, x in shifts.items()}


def _srmr(group: GroupLikelihood, theta: np.ndarray, sample: ImpliedRegression | None) -> float:
    """The root mean square of the standardised residuals, those of x and of the means included."""
    if sample is None:
        return math.nan
    (slopes, cov), m = implied(group, theta)[0], group.numeric.m
    x_moments = exogenous_moments(group)
    mean, cov = ImpliedRegression(slopes[m:], cov[m:, m:]).joint(*x_moments)
    sample_mean, sample_cov = sample.joint(*x_moments)
    kept = np.append(np.ones(len(sample.cov), bool), x_moments[1].diagonal() > 0)
    sizes, cells = np.sqrt(sample_cov.diagonal()[kept]), np.ix_(kept, kept)
    misses = ((sample_cov - cov)[cells] / np.outer(sizes, sizes))[np.tril_indices(len(sizes))]
    if has_constant(group):
        misses = np.append(misses, (sample_mean - mean)[kept] / sizes)
    return math.sqrt(np.mean(misses**2))

"""An SEM at fixed parameters: latent scores, the table of paths, and lavaan's indices of fit."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.errors import NotApplicable, listing
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import modifications
from ssdsl.likelihoods.sem.moments import ImpliedRegression, exogenous_moments, implied
from ssdsl.likelihoods.sem.saturated import Rival, baseline, has_constant, saturated
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.optimize.transform import on_bound
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import COVARIES, INTERCEPT, MEAN, Specification, path_text
from ssdsl.symbolic.symbols import Param

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)
_MOST_ROWS = 2000  # that are searched for an exact relation
_CHANCE = 1e-6  # that a column with a mean of zero is taken for one without
_NAMES = ("chi2", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "srmr")
_TAIL = 0.05  # of the RMSEA's 90% interval

PathRow: TypeAlias = tuple[str, str, float, float, float]  # path, group, value, error, standardized


class ConditionedSEM(Conditioned[SEMLikelihood]):
    """A structural equation model at fixed parameters."""

    title = "Structural equation model"

    def scores(self) -> Normal:
        """The factors given each row's observed cells."""
        factors = self.likelihood.form.factors
        return Normal(*(part[:, factors] for part in self.likelihood.latent(self.theta)))

    def path_values(self) -> np.ndarray:
        return path_values(self.likelihood.specification, self.theta)[0]

    def table(self, cov: np.ndarray) -> list[PathRow]:
        held = np.isnan(cov.diagonal())
        if held.any():
            held &= on_bound(self.likelihood.space, self.theta)
        return table_of(self.likelihood, self.theta, cov, held)

    def indices(self) -> dict[str, float]:
        return indices_of(self.likelihood, self.theta, self.loglike, self._saturated)

    def modifications(self) -> list[tuple[str, str, float, float]]:
        """Each omitted path, its group, its score statistic and its expected change."""
        return list(modifications(self.likelihood, self.theta))

    @cached_property
    def _saturated(self) -> list[Rival]:
        """The saturated model of each group, or none if a group has none."""
        models = [x for part in self.likelihood.parts if (x := saturated(part))]
        return models if len(models) == len(self.likelihood.parts) else []

    def overidentification(self) -> ChiSquare:
        test = against(self._saturated, self.loglike, len(self.theta))
        if not self._saturated or test.df <= 0:
            raise NotApplicable(_NO_TEST)
        return test

    def warnings(self) -> list[str]:
        if self.likelihood.form.written:
            at_inequalities = [
                f"The search has stopped at the inequality at {place}, and cannot move along it. "
                "State it with `==` to get the estimate on that edge."
                for place in self.likelihood.walls_met(self.theta)
            ]
            return self._vanished() + at_inequalities + _exact_relations(self.likelihood.parts)
        if names := _uncentred(self.likelihood.parts[0]):
            return [
                f"The model has no intercepts, so it takes the means of {listing(names)} for zero, "
                "which they are far from. Centre the data, or add exogenous=['intercept'] and a "
                "`tau` with a free mean for each column."
            ]
        return []

    def _vanished(self) -> list[str]:
        """A warning about the free variances that have ended on zero."""
        space, specification = self.likelihood.space, self.likelihood.specification
        zeros = {space.params[i] for i in space.variances if self.theta[i] == 0}
        paths = [
            f"{path.text}[{label}]" if specification.forms[1:] else path.text
            for label, form in zip(specification.groups, specification.forms, strict=True)
            for path in form.listed
            if path.target == path.source and path.value in zeros
        ]
        if not paths:
            return []
        return [
            f"The variance {listing(paths)} has ended on zero (a Heywood case). The model may be "
            "wrong there, or the sample too small."
        ]

    def facts(self) -> dict[str, str]:
        likelihood, form = self.likelihood, self.likelihood.form
        facts = {
            "Variables": f"{len(form.observed)} observed, {len(form.factors)} latent",
            "Rows": str(likelihood.n_rows),
            "Observations": f"{self.nobs} cells",
        }
        if likelihood.parts[1:]:
            pairs = zip(likelihood.specification.groups, likelihood.parts, strict=True)
            facts["Groups"] = ", ".join(f"{x} ({part.n_rows})" for x, part in pairs)
        return facts


def _exact_relations(groups: Sequence[GroupLikelihood]) -> list[str]:
    """A warning if observed columns are exactly related, as a total is to its parts."""
    for group in groups:
        y = group.y[np.flatnonzero(group.seen.all(axis=1))[:_MOST_ROWS]]
        if len(y) > 2 * y.shape[1]:
            y = y - y.mean(axis=0)
            if (tied := curved_inverse(y.T @ y, NO_INFORMATION)[1] & y.any(axis=0)).any():
                names = listing(np.array(group.form.observed)[tied])
                return [
                    f"The columns {names} are exactly related, so the likelihood may have no "
                    "maximum, and the estimates no meaning. Leave one of them out."
                ]
    return []


def _uncentred(group: GroupLikelihood) -> list[str]:
    """In a model without intercepts, the columns whose means are clearly not zero, by the
    t test of what the exogenous columns leave of them."""
    from scipy.special import stdtrit

    form, names = group.form, []
    if any(form.exogenous[j] == INTERCEPT for _, j in form.effects):
        return []
    x = np.nan_to_num(group.x[:, sorted({j for _, j in form.effects})])
    for name, y, seen in zip(form.observed, group.y.T, group.seen.T, strict=True):
        if (df := seen.sum() - x.shape[1] - 1) > 1:
            left = y[seen] - x[seen] @ linalg.least_squares(x[seen], y[seen])
            if abs(left.mean()) * df**0.5 > -stdtrit(df, _CHANCE / 2) * left.std():
                names.append(name)
    return names


def against(saturated: Sequence[Rival], loglike: float, size: int) -> ChiSquare:
    """The likelihood ratio test of a model with `size` parameters."""
    gain = sum(x.loglike for x in saturated) - loglike
    return chi_square(max(2 * gain, 0.0), sum(x.size for x in saturated) - size)


def indices_of(
    likelihood: SEMLikelihood, theta: np.ndarray, loglike: float, saturated: Sequence[Rival]
) -> dict[str, float]:
    """The indices by name. Without `saturated` models, all but AIC and BIC are NaN."""
    counts = np.array([_rows(part) for part in likelihood.parts])
    indices = dict.fromkeys(_NAMES, math.nan)
    if saturated:
        test = against(saturated, loglike, len(theta))
        indices.update(
            chi2=test.statistic, df=test.df, p_value=test.p_value if test.df else math.nan
        )
        pairs = zip(likelihood.each(theta), saturated, strict=True)
        indices["srmr"] = np.average(
            [_srmr(*group, x.moments) for group, x in pairs], weights=counts
        )
    if saturated and test.df >= 0:
        baselines = [baseline(part) for part in likelihood.parts]
        worst = against(
            saturated, sum(x.loglike for x in baselines), sum(x.size for x in baselines)
        )
        indices |= _incremental(test, worst) | _rmsea(test, counts.mean())
    penalties = {"aic": 2, "bic": math.log(counts.sum())}
    return indices | {k: x * len(theta) - 2 * loglike for k, x in penalties.items()}


def _rows(group: GroupLikelihood) -> int:
    """The number of rows that have any variable, be it only an exogenous one."""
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
    """The RMSEA and its interval, from the χ² distribution's non-centrality (Steiger 1990)."""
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


def path_values(specification: Specification, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths of all groups, and their derivatives. One that holds an `Input` is NaN."""
    space, inputs = specification.space, specification.forms[0].inputs
    expressions = [path.value for form in specification.forms for path in form.listed]
    function = Function(expressions, (*space.params, *inputs))
    point = np.append(theta, np.full(len(inputs), np.nan))
    slopes = function.jacobian(point) if len(point) else np.zeros((len(expressions), 0))
    return function(point), slopes[:, : len(theta)]


def table_of(
    likelihood: SEMLikelihood, theta: np.ndarray, cov: np.ndarray, held: np.ndarray
) -> list[PathRow]:
    """The groups' paths and then the defined parameters. `held` marks the parameters that lie on a
    bound: they add nothing to an error, and a path that is made of them alone has none."""
    specification, rows = likelihood.specification, list[PathRow]()
    values, slopes = path_values(specification, theta)
    by_group = np.split(values, len(likelihood.parts))
    sizes = [_standardizing(part, numbers) for part, numbers in likelihood.each(theta)]
    standardized = values * np.concatenate(sizes)
    errors = _errors(values, slopes, cov, held)
    columns = zip(by_group, *(np.split(x, len(sizes)) for x in (errors, standardized)), strict=True)
    for label, part, numbers in zip(specification.groups, likelihood.parts, columns, strict=True):
        label = label if len(sizes) > 1 else ""
        texts = [path.text for path in part.form.listed]
        rows += zip(texts, [label] * len(texts), *numbers, strict=True)
        rows += ((text, label, x, 0.0, size) for text, x, size in _exogenous_rows(part))
    if specification.defined:
        paths = [path for form in specification.forms for path in form.listed]
        first = {path.label: i for i, path in reversed(list(enumerate(paths)))}
        at = list(first.values())
        defined = Function(list(specification.defined.values()), [Param(name) for name in first])
        definitions = defined(values[at])
        errors = _errors(definitions, defined.jacobian(values[at]) @ slopes[at], cov, held)
        numbers = definitions, errors, defined(standardized[at])
        rows += zip(specification.defined, [""] * len(definitions), *numbers, strict=True)
    return rows


def _errors(
    values: np.ndarray, slopes: np.ndarray, cov: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Standard errors by the delta method."""
    unknown, moves = np.isnan(cov.diagonal()), slopes != 0
    variances = ((slopes @ np.where(np.isnan(cov), 0, cov)) * slopes).sum(axis=1)
    is_lost = moves @ (unknown & ~held) | (moves.any(axis=1) & ~(moves @ ~unknown))
    return np.where(is_lost | np.isnan(values), np.nan, np.sqrt(np.maximum(variances, 0)))


def _standardizing(group: GroupLikelihood, theta: np.ndarray) -> np.ndarray:
    """The factors that give every variable a variance of 1, and make covariances correlations."""
    regression, omega = implied(group, theta)
    sizes = np.sqrt(np.abs(regression.joint(*exogenous_moments(group))[1].diagonal()))
    residual_sizes, factors = np.sqrt(omega.diagonal()), np.empty(len(group.form.listed))
    with np.errstate(all="ignore"):
        for k, (_, operator, i, j, *_) in enumerate(group.form.listed):
            if operator == COVARIES:
                factors[k] = 1 / (
                    sizes[i] ** 2 if i == j else residual_sizes[i] * residual_sizes[j]
                )
            else:
                factors[k] = (1 if operator == MEAN else sizes[j]) / sizes[i]
    return np.where(np.isfinite(factors), factors, np.nan)


def _exogenous_rows(group: GroupLikelihood) -> Iterator[tuple[str, float, float]]:
    """A model in text also lists the moments of its exogenous columns, which it takes as given."""
    if not (group.form.written and (names := group.form.exogenous)[1:]):
        return
    mean, cov = exogenous_moments(group)
    sizes = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.nan))
    for i in range(1, len(names)):
        for j in range(i, len(names)):
            yield (
                path_text(names[i], COVARIES, names[j]),
                cov[i, j],
                cov[i, j] / sizes[i] / sizes[j],
            )
    for i in range(1, len(names)):
        yield path_text(names[i], MEAN, ""), mean[i], mean[i] / sizes[i]

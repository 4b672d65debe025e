"""An SEM at fixed parameters: latent scores, the table of paths, its tests and warnings."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.errors import NotApplicable, listing
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import modifications
from ssdsl.likelihoods.sem.moments import exogenous_moments, implied
from ssdsl.likelihoods.sem.numeric import PlainFunction
from ssdsl.likelihoods.sem.saturated import Rival, saturated
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare
from ssdsl.optimize.transform import on_bound
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.sem_indices import against, indices_of, matched_indices
from ssdsl.posteriors.sem_robust import Trace, robust_indices
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import COVARIES, INTERCEPT, MEAN, SCALE, THRESHOLD, Specification, path_text
from ssdsl.symbolic.symbols import Param, inputs_in

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)
_MOST_ROWS = 2000  # that are searched for an exact relation
_CHANCE = 1e-6  # that a column with a mean of zero is taken for one without
_FEW_CLUSTERS = 10

PathRow: TypeAlias = tuple[str, str, float, float, float]  # path, group, value, error, standardized


class ConditionedSEM(Conditioned[SEMLikelihood]):
    """A structural equation model at fixed parameters."""

    title = "Structural equation model"

    def scores(self) -> Normal:
        """The factors given each row's observed cells."""
        factors = self.likelihood.form.factors
        return Normal(*(part[:, factors] for part in self.likelihood.latent(self.theta)))

    def named_values(self) -> dict[str, sp.Expr]:
        """The free parameters, and also labelled, fixed and defined ones. In one group, a path's
        text names it even where it has a label."""
        specification = self.likelihood.specification
        paths = [x for form in specification.forms for x in form.listed if not inputs_in(x.value)]
        labels = {path.label: path.value for path in reversed(paths)}
        texts = {} if specification.forms[1:] else {path.text: path.value for path in paths}
        values = {Param(label): value for label, value in labels.items()}
        defined = {name: x.xreplace(values) for name, x in specification.defined.items()}
        return texts | labels | defined | super().named_values()

    def resampled(self, rng: np.random.Generator) -> SEMLikelihood:
        return self.likelihood.on(self.likelihood.sample.resampled(rng))

    def path_values(self) -> np.ndarray:
        return path_values(self.likelihood.specification, self.theta)[0]

    def table(self, cov: np.ndarray) -> list[PathRow]:
        held = np.isnan(cov.diagonal())
        if held.any():
            held &= on_bound(self.likelihood.space, self.theta)
        return table_of(self.likelihood, self.theta, cov, held)

    def table_over(self, draws: np.ndarray) -> list[PathRow]:
        """The table at these parameters, with each row's standard deviation over the draws."""
        certain = np.zeros((len(self.theta),) * 2)
        rows = self.table(certain)
        moves = [
            [x[2] - y[2] for x, y in zip(self.at(theta).table(certain), rows, strict=True)]
            for theta in draws
        ]
        errors = np.std(moves, axis=0, ddof=1).tolist()
        return [(*row[:3], error, row[4]) for row, error in zip(rows, errors, strict=True)]

    @cached_property
    def indices(self) -> dict[str, float]:
        if isinstance(self.likelihood, MatchedSEM):
            return matched_indices(self.likelihood, self.theta)
        return indices_of(self.likelihood, self.theta, self.loglike, self._saturated)

    def robust_indices(self, trace: Trace) -> dict[str, float]:
        return robust_indices(self.likelihood, self.theta, self.loglike, self._saturated, trace)

    def modifications(self) -> list[tuple[str, str, float, float]]:
        """Each omitted path, its group, its score statistic and its expected change."""
        likelihood, scored = self.likelihood, None
        if isinstance(likelihood, MatchedSEM):
            scored = partial(likelihood.scored, likelihood.weights(self.theta))
        return list(modifications(likelihood, self.theta, scored))

    @cached_property
    def _saturated(self) -> list[Rival]:
        """The saturated model of each group, or none if a group has none."""
        models = [x for part in self.likelihood.parts if (x := saturated(part))]
        return models if len(models) == len(self.likelihood.parts) else []

    def overidentification(self) -> ChiSquare:
        if isinstance(self.likelihood, MatchedSEM):
            return scaled_test(self.indices)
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
            continuous = [x for x in self.likelihood.parts if not x.form.thresholds]
            others = self._few_clusters() + _exact_relations(continuous)
            return self._vanished() + self._negative() + at_inequalities + others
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
            if path.operator == COVARIES and path.target == path.source and path.value in zeros
        ]
        if not paths:
            return []
        return [
            f"The variance {listing(paths)} has ended on zero (a Heywood case). The model may be "
            "wrong there, or the sample too small."
        ]

    def _negative(self) -> list[str]:
        """A warning about the ordered variables whose scale leaves their errors no variance."""
        likelihood, names = self.likelihood, list[str]()
        for part, theta in likelihood.each(self.theta) if likelihood.form.thresholds else ():
            variances = implied(part, theta)[1].diagonal()
            names += [part.form.equations[i] for i in part.form.scaled if variances[i] < 0]
        if not names:
            return []
        return [
            f"The residual variance of {listing(dict.fromkeys(names))} is negative (a Heywood "
            "case). The model may be wrong there, or the sample too small."
        ]

    def _few_clusters(self) -> list[str]:
        count = sum(part.n_clusters for part in self.likelihood.parts)
        if self.likelihood.sample.clusters is None or count > max(len(self.theta), _FEW_CLUSTERS):
            return []
        return [
            f"Too few clusters: {count}, for {len(self.theta)} parameters. Robust errors and tests "
            "by cluster are then unreliable, and the errors mostly too small."
        ]

    def facts(self) -> dict[str, str]:
        likelihood, form = self.likelihood, self.likelihood.form
        facts = {
            "Variables": f"{len(form.observed)} observed, {len(form.factors)} latent",
            "Rows": str(likelihood.n_rows),
            "Observations": f"{self.nobs} cells",
        }
        if form.thresholds:
            facts["Variables"] += f"; {len(form.thresholds)} are ordered"
        if likelihood.sample.stands_for:
            facts["Rows"] += ", known by their moments"
        if likelihood.sample.clusters is not None:
            facts["Clusters"] = str(len(np.unique(likelihood.sample.clusters.clip(0))))
        if likelihood.parts[1:]:
            pairs = zip(likelihood.specification.groups, likelihood.parts, strict=True)
            facts["Groups"] = ", ".join(f"{x} ({part.n_rows})" for x, part in pairs)
        return facts


def scaled_test(indices: dict[str, float]) -> ChiSquare:
    if not indices["df"] > 0:
        raise NotApplicable(_NO_TEST)
    return ChiSquare(float(indices["chi2_scaled"]), int(indices["df"]), indices["p_value_scaled"])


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


def path_values(specification: Specification, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths of all groups, and their derivatives. One that holds an `Input` is NaN."""
    space, inputs = specification.space, specification.forms[0].inputs
    expressions = [path.value for form in specification.forms for path in form.listed]
    if not inputs:
        plain = PlainFunction(expressions, space.params)
        return plain(theta), plain.jacobian(theta)
    function = Function(expressions, (*space.params, *inputs))
    point = np.append(theta, np.full(len(inputs), np.nan))
    return function(point), function.jacobian(point)[:, : len(theta)]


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
    residual_sizes, factors = np.sqrt(np.abs(omega.diagonal())), np.empty(len(group.form.listed))
    with np.errstate(all="ignore"):
        for k, (_, operator, i, j, *_) in enumerate(group.form.listed):
            if operator == COVARIES:
                factors[k] = 1 / (
                    sizes[i] ** 2 if i == j else residual_sizes[i] * residual_sizes[j]
                )
            elif operator == SCALE:
                factors[k] = regression.cov[i, i] ** 0.5
            else:
                factors[k] = (1 if operator in (MEAN, THRESHOLD) else sizes[j]) / sizes[i]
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
    for i in range(1, len(names)) if mean[0] else ():  # without means the intercept's column is 0
        yield path_text(names[i], MEAN, ""), mean[i], mean[i] / sizes[i]

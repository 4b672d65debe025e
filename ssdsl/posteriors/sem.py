"""An SEM at fixed parameters: latent scores, the table of paths, its tests and warnings."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.errors import NotApplicable, listing
from ssdsl.likelihoods.edges import singular_covariances
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import modifications
from ssdsl.likelihoods.sem.moments import Implied, exogenous_moments, implied_by
from ssdsl.likelihoods.sem.saturated import Rival, saturated
from ssdsl.memo import remembered
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare
from ssdsl.optimize.transform import on_bound
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.sem_indices import Trace, against, indices_of, matched_indices, robust_indices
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


class Paths(NamedTuple):
    """A path that holds an `Input` is NaN."""

    texts: list[str]
    groups: list[str]
    estimates: np.ndarray
    standardized: np.ndarray
    listed: list[int]  # the rows of the forms' own paths; the others are data or definitions


def paths_of(likelihood: SEMLikelihood, implied: Sequence[Implied]) -> Paths:
    specification = likelihood.specification
    labels = specification.groups if likelihood.parts[1:] else ("",)
    names, groups, listed = list[str](), list[str](), list[int]()
    estimates, standardized = list[float](), list[float]()
    for label, part, moments in zip(labels, likelihood.parts, implied, strict=True):
        values = moments.values[part.numeric.listed].tolist()
        listed += range(len(names), len(names) + len(values))
        names += [path.text for path in part.form.listed]
        estimates += values
        standardized += _standardized(part, moments, values)
        for text, value, in_units in _exogenous_rows(part):
            names.append(text)
            estimates.append(value)
            standardized.append(in_units)
        groups += [label] * (len(names) - len(groups))
    numbers = np.array([estimates, standardized])
    if specification.defined:
        definitions, at = _definitions(specification)
        numbers = np.hstack([numbers, [definitions(x[listed][at]) for x in numbers]])
    names += specification.defined
    groups += [""] * len(specification.defined)
    return Paths(names, groups, numbers[0], numbers[1], listed)


@remembered
def _definitions(specification: Specification) -> tuple[Function, list[int]]:
    """The defined parameters as a function of some of the listed paths, and which those are."""
    paths = [path for form in specification.forms for path in form.listed]
    first = {path.label: i for i, path in reversed(list(enumerate(paths)))}
    return Function([*specification.defined.values()], [*map(Param, first)]), [*first.values()]


def errors_of(
    likelihood: SEMLikelihood, theta: np.ndarray, paths: Paths, cov: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Standard errors by the delta method. `held` marks the parameters that lie on a bound: they
    add nothing to an error, and a path that is made of them alone has none."""
    slopes, specification = np.zeros((len(paths.texts), len(theta))), likelihood.specification
    by_group = np.array(paths.listed, int).reshape(len(likelihood.parts), -1, 1)
    for rows, part, at in zip(by_group, likelihood.parts, likelihood.positions, strict=True):
        slopes[rows, at] = part.numeric.plain.jacobian(theta[at])[part.numeric.listed]
    if specification.defined:
        definitions, labelled = _definitions(specification)
        rows = by_group.ravel()[labelled]
        by_label = definitions.jacobian(paths.estimates[rows])
        slopes[-len(by_label) :] = by_label @ slopes[rows]
    is_lost = np.isnan(paths.estimates)
    if (unknown := np.isnan(cov.diagonal())).any():
        cov, moves = np.where(np.isnan(cov), 0, cov), slopes != 0
        is_lost |= moves @ (unknown & ~held) | (moves.any(axis=1) & ~(moves @ ~unknown))
    variances = ((slopes @ cov) * slopes).sum(axis=1)
    return np.where(is_lost, np.nan, np.sqrt(np.maximum(variances, 0)))


def _standardized(group: GroupLikelihood, moments: Implied, values: list[float]) -> list[float]:
    """The `values` when every variable has a variance of 1, with covariances as correlations."""
    x_cov = exogenous_moments(group)[1]
    matrices = moments.errors, moments.of_all.cov, moments.of_all.whole_cov(x_cov), x_cov
    roots = np.sqrt(np.abs(np.concatenate([x.diagonal() for x in matrices]))).tolist()
    n = len(moments.errors)
    of_errors, given_x, sizes, standardized = roots[:n], roots[n : 2 * n], roots[2 * n :], []
    for (_, operator, i, j, _, _), value in zip(group.form.listed, values, strict=True):
        if operator == COVARIES:
            above, below = 1.0, sizes[i] ** 2 if i == j else of_errors[i] * of_errors[j]
        elif operator == SCALE:
            above, below = given_x[i], 1.0
        else:
            above, below = 1.0 if operator in (MEAN, THRESHOLD) else sizes[j], sizes[i]
        standardized.append(value * (above / below) if below else np.nan)
    return standardized


def _exogenous_rows(group: GroupLikelihood) -> Iterator[tuple[str, float, float]]:
    """A model in text also lists the moments of its exogenous columns, which it takes as given."""
    if not (group.form.written and (names := group.form.exogenous)[1:]):
        return
    mean, cov = exogenous_moments(group)
    sizes = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.nan))
    for i in range(1, len(names)):
        for j in range(i, len(names)):
            text = path_text(names[i], COVARIES, names[j])
            yield text, cov[i, j], cov[i, j] / sizes[i] / sizes[j]
    for i in range(1, len(names)) if mean[0] else ():  # without means the intercept's column is 0
        yield path_text(names[i], MEAN, ""), mean[i], mean[i] / sizes[i]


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

    @cached_property
    def _implied(self) -> list[Implied]:
        groups = self.likelihood.each(self.theta)
        return [implied_by(part.numeric, part.numeric.plain(theta)) for part, theta in groups]

    @cached_property
    def paths(self) -> Paths:
        return paths_of(self.likelihood, self._implied)

    def errors(self, cov: np.ndarray) -> np.ndarray:
        """The standard errors of the `paths`, from the parameters' covariance."""
        held = np.isnan(cov.diagonal())
        if held.any():
            held &= on_bound(self.likelihood.space, self.theta)
        return errors_of(self.likelihood, self.theta, self.paths, cov, held)

    @cached_property
    def indices(self) -> dict[str, float]:
        if isinstance(self.likelihood, MatchedSEM):
            return matched_indices(self.likelihood, self.theta)
        return indices_of(self.likelihood, self._implied, self.loglike, self._saturated)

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
            continuous = [x for x in self.likelihood.parts if not x.form.thresholds]
            return self._improper() + self._few_clusters() + _exact_relations(continuous)
        if names := _uncentred(self.likelihood.parts[0]):
            return [
                f"The model has no intercepts, so it takes the means of {listing(names)} for zero, "
                "which they are far from. Centre the data, or add exogenous=['intercept'] and a "
                "`tau` with a free mean for each column."
            ]
        return []

    def _improper(self) -> list[str]:
        """Warnings about the estimates that would be inadmissible if nothing held them, or are."""
        form, singular = (
            self.likelihood.form,
            singular_covariances(self.likelihood.space, self.theta),
        )
        negative = [i for i in form.scaled if any(x.errors[i, i] < 0 for x in self._implied)]
        findings = {
            "The variance {} has ended on zero": self._vanished(),
            "The residual variance of {} is negative": [form.equations[i] for i in negative],
            "The covariance matrix with {} has ended singular, as at a correlation of 1": [
                name for variances in singular for name in variances
            ],
        }
        return [
            f"{finding.format(listing(names))} (a Heywood case). The model may be wrong there, or "
            "the sample too small."
            for finding, names in findings.items()
            if names
        ]

    def _vanished(self) -> list[str]:
        """The free variances that have ended on zero."""
        space, specification = self.likelihood.space, self.likelihood.specification
        zeros = {space.params[i] for i in space.variances if self.theta[i] == 0}
        return [
            f"{path.text}[{label}]" if specification.forms[1:] else path.text
            for label, form in zip(specification.groups, specification.forms, strict=True)
            for path in (form.listed if zeros else ())
            if path.operator == COVARIES and path.target == path.source and path.value in zeros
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
        y = (group.y if group.is_complete else group.y[group.seen.all(axis=1)])[:_MOST_ROWS]
        if len(y) > 2 * y.shape[1]:
            y = y - y.sum(axis=0) / len(y)
            products = y.T @ y
            if (
                tied := curved_inverse(products, NO_INFORMATION)[1] & (products.diagonal() > 0)
            ).any():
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
    x = group.known_x[:, sorted({j for _, j in form.effects})]
    for name, y, seen in zip(form.observed, group.y.T, group.seen.T, strict=True):
        if (df := seen.sum() - x.shape[1] - 1) > 1:
            left = y[seen] - x[seen] @ linalg.least_squares(x[seen], y[seen])
            if abs(left.mean()) * df**0.5 > -stdtrit(df, _CHANCE / 2) * left.std():
                names.append(name)
    return names

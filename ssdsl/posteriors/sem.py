"""An SEM at fixed parameters: latent scores, the table of paths, its tests and warnings."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import Normal
from ssdsl.errors import NotApplicable, listing
from ssdsl.likelihoods.edges import singular_covariances
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import modifications
from ssdsl.likelihoods.sem.moments import Implied, implied_by
from ssdsl.likelihoods.sem.saturated import Rival, saturated
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare
from ssdsl.optimize.transform import on_bound
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.sem_indices import against, indices_of, matched_indices
from ssdsl.posteriors.sem_paths import Paths, errors_of, paths_of
from ssdsl.posteriors.sem_robust import Trace, robust_indices
from ssdsl.symbolic.sem import COVARIES, INTERCEPT
from ssdsl.symbolic.symbols import Param, inputs_in

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)
_MOST_ROWS = 2000  # that are searched for an exact relation
_CHANCE = 1e-6  # that a column with a mean of zero is taken for one without
_FEW_CLUSTERS = 10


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

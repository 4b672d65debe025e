"""`ConditionedSEM`: latent scores, the table of paths, and the judgement of the fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssdsl import linalg
from ssdsl.errors import NotApplicable, listing
from ssdsl.likelihoods.sem.group import GroupLikelihood
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import modifications
from ssdsl.likelihoods.sem.saturated import Rival, saturated
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.objective import ChiSquare
from ssdsl.optimize.transform import on_bound
from ssdsl.results.conditioned import Conditioned
from ssdsl.results.estimate import Estimate
from ssdsl.results.plots.diagram import diagram
from ssdsl.results.sem.indices import against, indices_of
from ssdsl.results.sem.table import path_values, table_of
from ssdsl.results.summary import Sections
from ssdsl.symbolic.sem import COVARIES, INTERCEPT

_NO_TEST = (
    "No χ² test: the saturated model has no maximum on these data, has no more parameters than "
    "this one, or does not contain it."
)
_MOST_ROWS = 2000  # that are searched for an exact relation
_CHANCE = 1e-6  # that a column with a mean of zero is taken for one without


class ConditionedSEM(Conditioned):
    title = "Structural equation model"
    extras = averaged = ("scores",)
    likelihood: SEMLikelihood

    def scores(self) -> Estimate:
        """The latent variables given each row's observed cells."""
        form, index = self.likelihood.form, self.likelihood.sample.index
        names, moments = [form.latent[i] for i in form.factors], self.likelihood.latent(self.theta)
        mean, var = (pd.DataFrame(x[:, form.factors], index, names) for x in moments)
        return Estimate(mean, var, "Latent scores")

    def table(self, cov: np.ndarray) -> pd.DataFrame:
        held = np.isnan(cov.diagonal())
        if held.any():
            held &= on_bound(self.likelihood.space, self.theta)
        return table_of(self.likelihood, self.theta, cov, held)

    def indices(self) -> pd.Series:
        return indices_of(self.likelihood, self.theta, self.loglike, self._saturated)

    def modifications(self) -> pd.DataFrame:
        rows = list(modifications(self.likelihood, self.theta))
        found = pd.DataFrame(rows, columns=["path", "group", "statistic", "change"])
        found = found.assign(group="") if len(self.likelihood.parts) == 1 else found
        return found.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)

    def plot(self) -> Any:
        specification = self.likelihood.specification
        return diagram(specification, path_values(specification, self.theta)[0])

    @cached_property
    def _saturated(self) -> list[Rival]:
        """For each group, or for none."""
        found = [x for part in self.likelihood.parts if (x := saturated(part))]
        return found if len(found) == len(self.likelihood.parts) else []

    def overidentification(self) -> ChiSquare:
        test = against(self._saturated, self.loglike, len(self.theta))
        if not self._saturated or test.df <= 0:
            raise NotApplicable(_NO_TEST)
        return test

    def doubts(self) -> list[str]:
        if self.likelihood.form.written:
            walls = [
                f"The search has stopped at the inequality at {place}, and cannot move along it. "
                "State it with `==` to get the estimate on that edge."
                for place in self.likelihood.walls_met(self.theta)
            ]
            return self._vanished() + walls + _exact_relations(self.likelihood.parts)
        if names := _uncentred(self.likelihood.parts[0]):
            return [
                f"The model has no intercepts, so it takes the means of {listing(names)} for zero, "
                "which they are far from. Centre the data, or add exogenous=['intercept'] and a "
                "`tau` with a free mean for each column."
            ]
        return []

    def _vanished(self) -> list[str]:
        """Of the free variances that have ended on zero."""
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

    def describe_data(self, sections: Sections) -> None:
        likelihood, form = self.likelihood, self.likelihood.form
        sections.facts.update(
            Variables=f"{len(form.observed)} observed, {len(form.factors)} latent",
            Rows=likelihood.n_rows,
            Observations=f"{self.nobs} cells",
        )
        if likelihood.parts[1:]:
            pairs = zip(likelihood.specification.groups, likelihood.parts, strict=True)
            sections.facts["Groups"] = ", ".join(f"{x} ({part.n_rows})" for x, part in pairs)

    def describe_findings(self, result: Any, sections: Sections) -> None:
        sections.notes += self.doubts()
        if not hasattr(result, "std_errors"):
            return
        if self.likelihood.form.written:
            if result._sample is None:  # or else it has the checks of the draws
                del sections.tables["Parameters"]
            sections.tables |= self._by_group(result.table)
        if not hasattr(result, "overidentification"):
            sections.notes.append(_NO_TEST)
            return
        test = pd.DataFrame([result.overidentification._asdict()], ["χ² (chi-square)"])
        sections.tables["Against the saturated model"] = test
        sections.tables["Indices"] = pd.DataFrame([result.indices["cfi":"srmr"]], ["fit"])

    def _by_group(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The table for a summary: with labels, without zeros, and with no test of a variance."""
        specification, found = self.likelihood.specification, {}
        size = (len(table) - len(specification.defined)) // len(specification.forms)
        numbers = table.set_index("path").drop(columns="group")
        for k, (label, form) in enumerate(
            zip(specification.groups, specification.forms, strict=True)
        ):
            paths = form.listed
            own = numbers.iloc[k * size :][: len(paths)].copy()
            own.index = [x.text if "~" in x.label else f"{x.text} ({x.label})" for x in paths]
            variances = [x.operator == COVARIES and x.target == x.source for x in paths]
            own.loc[variances, ["z", "p_value"]] = np.nan
            heading = f"Paths: {label}" if specification.forms[1:] else "Paths"
            found[heading] = own[[x.value != 0 for x in paths]]
        return found | {"Defined": numbers.iloc[size * len(specification.forms) :]}


def _exact_relations(groups: Sequence[GroupLikelihood]) -> list[str]:
    """Of observed columns that are exact functions of one another, as a total is of its parts."""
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
    """In a model without intercepts, the columns whose means are not zero beyond doubt, by the
    t test of what the exogenous columns leave of them."""
    from scipy.special import stdtrit

    form, found = group.form, []
    if any(form.exogenous[j] == INTERCEPT for _, j in form.effects):
        return []
    x = np.nan_to_num(group.x[:, sorted({j for _, j in form.effects})])
    for name, y, seen in zip(form.observed, group.y.T, group.seen.T, strict=True):
        if (df := seen.sum() - x.shape[1] - 1) > 1:
            left = y[seen] - x[seen] @ linalg.least_squares(x[seen], y[seen])
            if abs(left.mean()) * df**0.5 > -stdtrit(df, _CHANCE / 2) * left.std():
                found.append(name)
    return found

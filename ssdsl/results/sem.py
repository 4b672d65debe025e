"""The results of a structural equation model: latent scores, paths and indices of fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssdsl.errors import NotApplicable
from ssdsl.methods.bayes.posterior import PosteriorSample
from ssdsl.posteriors.conditioned import Conditioned
from ssdsl.posteriors.sem import ConditionedSEM, PathRow
from ssdsl.results import labels
from ssdsl.results.averaging import at_each, averaged
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import Fit
from ssdsl.results.plots.diagram import diagram
from ssdsl.results.result import ModelType, Result
from ssdsl.results.summary import Sections
from ssdsl.symbolic.sem import COVARIES, Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SEMResult(Result[ModelType]):
    """The result of an SEM, which has latent scores and no states over time."""

    _conditioned: ConditionedSEM

    def _with(
        self, conditioned: Conditioned, sample: PosteriorSample | None
    ) -> SEMResult[ModelType]:
        return SEMResult(self._model, conditioned, sample)

    @averaged
    def scores(self) -> Estimate:
        """The latent variables given each row's observed cells."""
        likelihood, scores = self._conditioned.likelihood, self._conditioned.scores()
        names = [likelihood.form.latent[i] for i in likelihood.form.factors]
        return labels.period_estimate(likelihood.sample.index, scores, "Latent scores", names)

    def plot(self) -> Figure:
        """A matplotlib Figure of the path diagram."""
        return diagram(self._conditioned.likelihood.specification, self._conditioned.path_values())


class SEMFit(Fit[ModelType], SEMResult[ModelType]):
    """The fit of an SEM."""

    @property
    def table(self) -> pd.DataFrame:
        """The paths and their errors, as in `Fit.table`."""
        sem = self._conditioned
        if self._draws is None:
            return _path_table(sem.table(self._cov("hessian")))
        certain = np.zeros((len(sem.theta),) * 2)
        tables = at_each(self._draws, lambda theta: _path_table(sem.at(theta).table(certain)))
        return _averaged_path_table(tables)

    @property
    def indices(self) -> pd.Series:
        """The indices of fit, as in `Fit.indices`."""
        return pd.Series(self._conditioned.indices())

    def modifications(self) -> pd.DataFrame:
        """The omitted paths, by how much each would improve the fit, as in `Fit.modifications`."""
        rows = self._conditioned.modifications()
        table = pd.DataFrame(rows, columns=["path", "group", "statistic", "change"])
        if len(self._conditioned.likelihood.parts) == 1:
            table = table.assign(group="")
        return table.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)

    def _describe_findings(self, sections: Sections) -> None:
        super()._describe_findings(sections)
        likelihood = self._conditioned.likelihood
        if likelihood.form.written:
            if self._sample is None:  # or else the table has the checks of the draws
                del sections.tables["Parameters"]
            sections.tables |= _by_group(likelihood.specification, self.table)
        try:
            test = pd.DataFrame([self.overidentification._asdict()], ["χ² (chi-square)"])
        except NotApplicable as reason:
            sections.notes.append(str(reason))
            return
        sections.tables["Against the saturated model"] = test
        sections.tables["Indices"] = pd.DataFrame([self.indices["cfi":"srmr"]], ["fit"])


def _path_table(rows: list[PathRow]) -> pd.DataFrame:
    from scipy.special import erfc

    paths, groups = ([row[k] for row in rows] for k in (0, 1))
    estimate, error, standardized = np.array([row[2:] for row in rows], float).reshape(-1, 3).T
    z = estimate / np.where(error > 0, error, np.nan)
    numbers = {"estimate": estimate, "std_error": error, "z": z, "p_value": erfc(abs(z) / 2**0.5)}
    columns = {"path": paths, "group": groups, **numbers, "standardized": standardized}
    return pd.DataFrame(columns, copy=False)


def _averaged_path_table(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """An SEM's table from those at some draws, so that defined paths need no delta method."""
    first, *others = tables
    values = np.array([x[["estimate", "standardized"]].to_numpy() for x in (first, *others)]).T
    gaps = values - values[..., :1]  # so that a fixed path keeps its value exactly
    estimate, standardized = values[..., 0] + gaps.mean(axis=2)
    errors = gaps[0].std(axis=1)
    return first.assign(estimate=estimate, std_error=errors, standardized=standardized)


def _by_group(specification: Specification, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table for a summary: with labels, without zeros, and with no test of a variance."""
    tables = {}
    size = (len(table) - len(specification.defined)) // len(specification.forms)
    numbers = table.set_index("path").drop(columns="group")
    for k, (label, form) in enumerate(zip(specification.groups, specification.forms, strict=True)):
        paths = form.listed
        of_group = numbers.iloc[k * size :][: len(paths)].copy()
        of_group.index = [x.text if "~" in x.label else f"{x.text} ({x.label})" for x in paths]
        variances = [x.operator == COVARIES and x.target == x.source for x in paths]
        of_group.loc[variances, ["z", "p_value"]] = np.nan
        heading = f"Paths: {label}" if specification.forms[1:] else "Paths"
        tables[heading] = of_group[[x.value != 0 for x in paths]]
    return tables | {"Defined": numbers.iloc[size * len(specification.forms) :]}

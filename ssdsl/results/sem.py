"""The results of a structural equation model: latent scores, paths and indices of fit."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from ssdsl.errors import DataError, EstimationError, ModelError, NotApplicable
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.methods import ALS, Method
from ssdsl.methods.als.sem import MatchedSEM
from ssdsl.methods.bayes.posterior import PosteriorOptimum, PosteriorSample
from ssdsl.optimize.objective import ChiSquare, chi_square
from ssdsl.posteriors.resampling import BootstrapSample
from ssdsl.posteriors.sem import ConditionedSEM, Paths, scaled_test
from ssdsl.posteriors.sem_indices import Trace, matched_difference, trace_of
from ssdsl.posteriors.sem_simulation import simulated
from ssdsl.posteriors.simulation import Seed, generator
from ssdsl.results import labels
from ssdsl.results.averaging import at_each, averaged
from ssdsl.results.estimate import Estimate
from ssdsl.results.fit import Fit
from ssdsl.results.plots.diagram import diagram
from ssdsl.results.result import ModelType, Result
from ssdsl.results.summary import Sections
from ssdsl.symbolic.sem import COVARIES, SCALE, THRESHOLD, Path, Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MLR = "MLR"  # the method of a robust fit
_WEIGHTS = {  # each with lavaan's name for it on ordered indicators
    "model": ("the model's weights under normality", "WLSMV"),
    "sample": ("the sample's weights", "WLS"),
    "identity": ("equal weights", "ULSMV"),
}


class SEMResult(Result[ModelType]):
    """The result of an SEM, which has latent scores and no states over time."""

    _conditioned: ConditionedSEM

    @averaged
    def scores(self) -> Estimate:
        """The latent variables given each row's observed cells."""
        likelihood, scores = self._conditioned.likelihood, self._conditioned.scores()
        names = [likelihood.form.latent[i] for i in likelihood.form.factors]
        return labels.period_estimate(likelihood.sample.index, scores, "Latent scores", names)

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """New rows from the model, with the old index, exogenous columns, groups and gaps.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Makes the draw repeat.

        Returns
        -------
        DataFrame
        """
        likelihood, theta = self._conditioned.likelihood, self._conditioned.theta
        rng = generator(seed)
        likelihood.sample.require_rows("`simulate`; the model's own takes a number of rows")
        if isinstance(self._sample, PosteriorSample):
            theta = rng.choice(self._sample.pooled)
        numerics = [part.numeric for part in likelihood.parts]
        return simulated(likelihood.specification, numerics, likelihood.sample, theta, rng)[0]

    def plot(self) -> Figure:
        """A matplotlib Figure of the path diagram."""
        paths = self._conditioned.paths
        return diagram(self._conditioned.likelihood.specification, paths.estimates[paths.listed])


class SEMFit(Fit[ModelType], SEMResult[ModelType]):
    """The fit of an SEM."""

    @property
    def table(self) -> pd.DataFrame:
        """The paths and their errors, as in `Fit.table`. After `bootstrap` the errors are the
        standard deviations of each path, defined ones too, over the draws."""
        sem = self._conditioned
        if isinstance(self._sample, BootstrapSample):
            moves = [sem.at(x).paths.estimates - sem.paths.estimates for x in self._sample.pooled]
            return _path_table(sem.paths, np.std(moves, axis=0, ddof=1))
        if self._draws is None:
            return _path_table(sem.paths, sem.errors(self._cov("hessian")))
        return _averaged_path_table([*at_each(self._draws, lambda theta: sem.at(theta).paths)])

    @property
    def indices(self) -> pd.Series:
        """The indices of fit, as in `Fit.indices`."""
        values = np.array([*self._indices.values()], float)
        return pd.Series(values, labels.index_of([*self._indices]), copy=False)

    @cached_property
    def _indices(self) -> dict[str, float]:
        sem = self._conditioned
        return sem.indices | (sem.robust_indices(self._trace) if self._method == _MLR else {})

    @cached_property
    def robust(self) -> SEMFit[ModelType]:
        """This fit with errors and tests that do not assume normality, as lavaan's MLR.

        Its errors are Huber and White's, by row or by `cluster`. Its `indices` add `chi2_scaled`,
        `scaling`, `p_value_scaled`, `cfi_robust` and `rmsea_robust`, and its `lr_test` is Satorra
        and Bentler's (2001). A fit by ALS is robust as it is.
        """
        likelihood = self._conditioned.likelihood
        if self._method == _MLR or isinstance(likelihood, MatchedSEM):
            return self
        if self._sample is not None or isinstance(self._optimum, PosteriorOptimum):
            raise NotApplicable("Only a fit by maximum likelihood, without draws, has `robust`.")
        likelihood.sample.require_rows("robust errors")
        if likelihood.n_rows <= len(self._optimum.theta):
            raise NotApplicable("Robust errors need more rows than there are parameters.")
        optimum = attrs.evolve(self._optimum, cov=self._cov("sandwich"))
        robust = SEMFit(self._model, self._conditioned, optimum, _MLR)
        robust._covariances = self._covariances
        return robust

    @property
    def _as_ml(self) -> Fit:
        if self._method != _MLR:
            return self
        return SEMFit(self._model, self._conditioned, self._optimum, "ML")

    def _require_maximum(self) -> None:
        if self._method == _MLR:
            raise NotApplicable("A robust fit has no profile: its likelihood ratios are not χ².")
        super()._require_maximum()

    def _method_again(self) -> Method:
        is_matched = isinstance(self._conditioned.likelihood, MatchedSEM)  # which keeps its weights
        return ALS() if is_matched else super()._method_again()

    @property
    def _trace(self) -> Trace:
        return trace_of(*(self._covariance(kind).matrix for kind in ("hessian", "sandwich")))

    @property
    def overidentification(self) -> ChiSquare:
        """`statistic`, `df` and `p_value` of the χ² test against the saturated model, which is
        scaled in a robust fit and after ALS."""
        if self._method == _MLR:
            return scaled_test(self._indices)
        return self._conditioned.overidentification()

    def lr_test(self, restricted_fit: Fit) -> ChiSquare:
        """The test of a model that is this one with restrictions, as in `Fit.lr_test`. In a robust
        fit it is scaled (Satorra and Bentler 2001), and after ALS also shifted (Satorra 2000)."""
        likelihood = self._conditioned.likelihood
        if isinstance(likelihood, MatchedSEM):
            return _difference_of_squares(likelihood, self._optimum.theta, restricted_fit)
        if not isinstance(restricted_fit, SEMFit):
            return super().lr_test(restricted_fit)
        plain = Fit.lr_test(self._as_ml, restricted_fit._as_ml)
        if self._method != _MLR:
            return plain
        _require_same_clusters(likelihood, restricted_fit._conditioned.likelihood)
        free, restricted = self._trace, restricted_fit._trace
        held = plain.df - (free.size - restricted.size)  # estimates on a bound, which count as 1
        if not (scaling := (free.value - restricted.value + held) / plain.df) > 0:
            raise EstimationError(
                "The scaling of the difference is negative, as it can be in a small sample or "
                "where a model is far from true. Test the restrictions by `wald_test` instead."
            )
        return chi_square(plain.statistic / scaling, plain.df)

    def modifications(self) -> pd.DataFrame:
        """The omitted paths, by how much each would improve the fit, as in `Fit.modifications`."""
        rows = self._conditioned.modifications()
        table = pd.DataFrame(rows, columns=["path", "group", "statistic", "change"])
        if len(self._conditioned.likelihood.parts) == 1:
            table = table.assign(group="")
        return table.sort_values("statistic", ascending=False, kind="stable", ignore_index=True)

    def _describe_likelihood(self, sections: Sections) -> None:
        likelihood = self._conditioned.likelihood
        if not likelihood.form.thresholds:
            super()._describe_likelihood(sections)
        units = "rows" if likelihood.sample.clusters is None else "clusters"
        if isinstance(likelihood, MatchedSEM):
            estimator, test = _matching(likelihood), "scaled and shifted χ² (Asparouhov and Muthén)"
        elif self._method == _MLR:
            estimator, test = "maximum likelihood, as lavaan's MLR", "scaled χ² (Yuan and Bentler)"
        else:
            if units == "clusters" and not isinstance(self._sample, BootstrapSample):
                sections.notes.append("These errors and tests ignore the clusters; see `robust`.")
            return
        errors = "robust sandwich" if self._sample is None else "bootstrap"
        sections.facts.update(Estimator=estimator, Errors=f"{errors}, by {units}", Test=test)

    def _describe_findings(self, sections: Sections) -> None:
        super()._describe_findings(sections)
        likelihood = self._conditioned.likelihood
        if likelihood.form.written:
            if not isinstance(self._sample, PosteriorSample):  # whose table checks the draws
                del sections.tables["Parameters"]
            sections.tables |= _by_group(likelihood.specification, self.table)
        try:
            test, indices = self.overidentification, self.indices
        except NotApplicable as reason:
            sections.notes.append(str(reason))
            return
        tests, rows = {"χ² (chi-square)": test}, {"fit": indices["cfi":"srmr"]}
        if "scaling" in indices:
            tests = {"unscaled": ChiSquare(indices.chi2, test.df, indices.p_value), "scaled": test}
            kind = "robust" if self._method == _MLR else "scaled"
            corrected = {x: indices.get(f"{x}_{kind}", np.nan) for x in rows["fit"].index}
            rows = {"unscaled": rows["fit"], kind: pd.Series(corrected)}
        sections.tables["Against the saturated model"] = pd.DataFrame(tests.values(), list(tests))
        sections.tables["Indices"] = pd.DataFrame(rows).T


def _matching(likelihood: MatchedSEM) -> str:
    """An estimator by ALS in words."""
    weights, name = _WEIGHTS[likelihood.weighting]
    if not likelihood.form.thresholds:
        return f"least squares on means and covariances, with {weights}"
    moments = "thresholds and polychoric or polyserial correlations"
    weights = "diagonal weights" if likelihood.weighting == "model" else weights
    return f"least squares on {moments}, with {weights}, as lavaan's {name}"


def _require_same_clusters(one: SEMLikelihood, other: SEMLikelihood) -> None:
    if not np.array_equal(one.sample.clusters, other.sample.clusters):  # type: ignore[arg-type]
        raise ModelError("The fits differ in their clusters. Give both models the same `cluster`.")


def _difference_of_squares(free: MatchedSEM, theta: np.ndarray, restricted_fit: Fit) -> ChiSquare:
    other = restricted_fit._conditioned.likelihood if isinstance(restricted_fit, Fit) else None
    if not isinstance(other, MatchedSEM) or other.weighting != free.weighting:
        raise ModelError("A fit by ALS compares only with an SEM's by ALS with the same `weights`.")
    _require_same_clusters(free, other)
    ours, theirs = free.sample, other.sample
    if ours.labels != theirs.labels or set(free.moment_names()[0]) != set(other.moment_names()[0]):
        raise ModelError(
            "After ALS, nested models need the same columns, `ordered` and `group`. Restrict a "
            "path by fixing it, as in 0*x, or by a label."
        )
    order = [other.form.columns.index(name) for name in free.form.columns]
    if not np.array_equal(ours.values, theirs.values[:, order], equal_nan=True):
        raise DataError("The fits are of different data, so they do not compare.")
    if (df := len(theta) - len(other.space.params)) < 1:
        raise ModelError(
            f"The restricted model must have fewer free parameters than this one, but has {-df} "
            "more. Call `lr_test` on the fit of the larger model."
        )
    return matched_difference(free, theta, other, restricted_fit._optimum.theta)


def _path_table(paths: Paths, errors: np.ndarray) -> pd.DataFrame:
    from scipy.special import erfc

    z = paths.estimates / np.where(errors > 0, errors, np.nan)
    columns = {
        "path": paths.texts,
        "group": paths.groups,
        "estimate": paths.estimates.copy(),
        "std_error": errors,
        "z": z,
        "p_value": erfc(abs(z) / 2**0.5),
        "standardized": paths.standardized.copy(),
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(z)), copy=False)


def _averaged_path_table(draws: list[Paths]) -> pd.DataFrame:
    """An SEM's table from its paths at some draws, so that defined ones need no delta method."""
    values = np.array([(x.estimates, x.standardized) for x in draws])
    gaps = values - values[0]  # so that a fixed path keeps its value exactly
    estimates, standardized = values[0] + gaps.mean(axis=0)
    means = draws[0]._replace(estimates=estimates, standardized=standardized)
    return _path_table(means, gaps[:, 0].std(axis=0)).assign(z=np.nan, p_value=np.nan)


def _is_unlabelled(path: Path) -> bool:
    return "~" in path.label or f" {THRESHOLD} " in path.label


def _by_group(specification: Specification, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table for a summary: with labels, without zeros and scale factors of 1, and with no test
    of a variance."""
    tables = {}
    size = (len(table) - len(specification.defined)) // len(specification.forms)
    numbers = table.set_index("path").drop(columns="group")
    for k, (label, form) in enumerate(zip(specification.groups, specification.forms, strict=True)):
        paths = form.listed
        of_group = numbers.iloc[k * size :][: len(paths)].copy()
        of_group.index = [x.text if _is_unlabelled(x) else f"{x.text} ({x.label})" for x in paths]
        variances = [x.operator in (COVARIES, SCALE) and x.target == x.source for x in paths]
        of_group.loc[variances, ["z", "p_value"]] = np.nan
        heading = f"Paths: {label}" if specification.forms[1:] else "Paths"
        tables[heading] = of_group[[x.value != (1 if x.operator == SCALE else 0) for x in paths]]
    return tables | {"Defined": numbers.iloc[size * len(specification.forms) :]}

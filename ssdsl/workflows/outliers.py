"""Pulses and level shifts that a fit leaves unexplained, found as by Chen and Liu (1993).

At given parameters, one pass of the smoother gives the t statistic of every pulse and every shift
(de Jong and Penzer, 1998). The largest becomes a regressor, and the model is fitted again.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.components.noise import MeasurementNoise
from ssdsl.components.regression import Regression
from ssdsl.components.trend import LocalLevel
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, held_warnings
from ssdsl.methods.ml import ML
from ssdsl.models.estimable import estimate
from ssdsl.models.model import Model
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.results.fit import Fit, find_outliers
from ssdsl.symbolic.initial import Known
from ssdsl.symbolic.symbols import finite_number

_FALSE_ALARM = 0.05
_KINDS = ("pulse", "level")
_UNINFORMED = 1e-9  # of the largest precision; a regressor with less repeats other terms
_TIE = 1e-6  # a shift must beat a pulse by this share, since at either end they are the same
_MOST_SHARE = 0.25  # of the observations, past which they are no outliers


class _Outlier(NamedTuple):
    kind: int  # its place in _KINDS
    row: int
    series: int

    def regressor(self, data: Observations) -> np.ndarray:
        values, end = np.zeros(len(data.y)), data.bounds[data.row_units()[self.row] + 1]
        values[self.row : end if _KINDS[self.kind] == "level" else self.row + 1] = 1
        return values


@find_outliers.register
def _(model: Model, fit: Fit, threshold: float | None) -> pd.DataFrame:
    states = fit._with_states
    data = states.data
    model._structure.block.require_gaussian("A search for outliers")
    if data.repeated or data.span is not None:
        raise ModelError("A search for outliers takes one row a period, without spans.")
    if threshold is None:  # Šidák's bound, for a pulse and a shift at each observation
        tail = 1 - (1 - _FALSE_ALARM) ** (1 / (len(_KINDS) * fit.nobs))
        threshold = NormalDist().inv_cdf(1 - tail / 2)
    elif not finite_number(threshold, "`threshold`") > 0:
        raise ModelError(f"`threshold` is a positive t statistic, not {threshold}.")
    search = _Search(model, data, fit.likelihood, [], fit.params.to_dict())
    with held_warnings():  # the fit has given them
        search.add_all(threshold)
        search.prune(threshold)
        return search.table()


@attrs.define
class _Search:
    """A model with the outliers found so far, and its estimates."""

    model: Model
    data: Observations
    kind: str
    outliers: list[_Outlier]
    params: dict[str, float]

    def add_all(self, threshold: float) -> None:
        most = _MOST_SHARE * np.count_nonzero(~np.isnan(self.data.y))
        while (statistics := self._statistics()).max() > threshold:
            if len(self.outliers) >= max(most, 1):
                raise DataError(
                    f"Over {_MOST_SHARE:.0%} of the observations stand out. Raise `threshold`, or "
                    "change the model."
                )
            best = np.unravel_index(statistics.argmax(), statistics.shape)
            self.outliers.append(_Outlier(*map(int, best)))
            if not self._estimate():
                return

    def prune(self, threshold: float) -> None:
        """Takes back those that later ones have made needless, the weakest first."""
        while self.outliers and (strengths := self._effects().statistic.abs()).min() < threshold:
            del self.outliers[int(strengths.argmin())]
            self._estimate()

    def table(self) -> pd.DataFrame:
        rows = np.array([x.row for x in self.outliers], int)
        table = self._effects().set_axis(self.data.row_index(rows))
        table.insert(0, "kind", np.array(_KINDS, object)[[x.kind for x in self.outliers]])
        if len(self.data.series) > 1:
            table.insert(0, "series", [self.data.series[x.series] for x in self.outliers])
        return table.iloc[np.argsort(rows, kind="stable")]

    def _extended(self, more: Sequence[Model] = ()) -> tuple[Model, Observations]:
        """The model with a regressor for each outlier and `more` terms, and the data for it."""
        model, inputs = self.model, dict(self.data.inputs)
        if len(self.data.series) > 1:  # a sum's series are those that its terms name, in that order
            model += MeasurementNoise(0, name="_series").on(*self.data.series)
        for name, outlier in zip(self._names(), self.outliers, strict=True):
            model += self._on(Regression(name, name=name), outlier.series)
            inputs[name] = outlier.regressor(self.data)
        model = attrs.evolve(sum(more, model)._sum, dropped=self.model._sum.dropped)
        needs = attrs.evolve(self.data.needs, inputs=model._structure.needs.inputs)
        return model, attrs.evolve(self.data, inputs=inputs, needs=needs)

    def _names(self) -> list[str]:
        return [f"_outlier{at}" for at in range(len(self.outliers))]

    def _on(self, term: Regression | LocalLevel, series: int) -> Model:
        return term.on(self.data.series[series]) if len(self.data.series) > 1 else term

    def _conditioned(self, more: Sequence[Model] = ()) -> ConditionedStates:
        """At the estimates, with the parameters of `more` terms at zero."""
        model, data = self._extended(more)
        theta = np.array([self.params.get(name, 0.0) for name in model.parameters])
        return model._conditioned(model._likelihood_of(data, "kalman", self.kind), theta, None)

    def _estimate(self) -> bool:
        """Estimates the parameters again. False if the outliers leave nothing to estimate."""
        model, data = self._extended()
        try:
            optimum = estimate(model._likelihood_of(data, "kalman", self.kind), ML(), None, False)
        except DataError:
            return False
        self.params = dict(zip(model.parameters, optimum.theta.tolist(), strict=True))
        return True

    def _effects(self) -> pd.DataFrame:
        """Each outlier's `size` and `statistic`. Their coefficients are the model's last."""
        if not self.outliers:
            return pd.DataFrame({"size": [], "statistic": []})
        mean, var = (x[0, -len(self.outliers) :] for x in self._conditioned().coefficients)
        return pd.DataFrame({"size": mean, "statistic": mean / np.sqrt(var)})

    def _statistics(self) -> np.ndarray:
        """|t| by kind, row and series. A pulse has u / √D. A shift has r / √N, in a level that is
        added to the model and known to stay at zero."""
        (n, p), start = self.data.y.shape, Known(0, 0)
        probes = [self._on(LocalLevel(name=f"_shift{s}", initial=start), s) for s in range(p)]
        states = self._conditioned(probes)
        smoothed, plan = states.posterior.smoothed, states.signals.plan
        places = [plan.column[i] for i in range(states.structure.block.n_states)][-p:]
        scores = np.array([smoothed.u[:n, :p], smoothed.r[:n, places]])
        precisions = np.array([smoothed.D[:n, :p], smoothed.N[:n, places, places]])
        possible = precisions > _UNINFORMED * precisions.max(axis=1, keepdims=True)
        possible &= ~np.isnan(self.data.y)
        possible[1, self.data.bounds[:-1]] = False  # a shift needs a period before it
        for outlier in self.outliers:
            possible[outlier] = False
        statistics = np.zeros(scores.shape)
        statistics[possible] = np.abs(scores[possible]) / np.sqrt(precisions[possible])
        statistics[1] *= 1 - _TIE
        return statistics

"""The results of a switching model, which also tell of its regimes."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import pandas as pd

from ssdsl.data import DataLike
from ssdsl.errors import ModelError, require_count
from ssdsl.posteriors.regimes import ConditionedRegimes
from ssdsl.results import plots
from ssdsl.results.averaging import averaged
from ssdsl.results.fit import Fit
from ssdsl.results.result import ModelType, Result
from ssdsl.results.summary import Sections

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SwitchingResult(Result[ModelType]):
    """A result whose estimates are mixtures over the regimes, by default as of each period."""

    _conditioned: ConditionedRegimes

    def update(self, data: DataLike) -> SwitchingResult[ModelType]:
        """The result with later observations added, as in `Result.update`."""
        return cast("SwitchingResult[ModelType]", super().update(data))

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._conditioned.scheme.labels, tupleize_cols=False)

    @property
    def transition(self) -> pd.DataFrame:
        """The transition matrix, a row for each previous regime. An adaptive one is as learnt
        by the last period, and in a panel has rows (unit, regime)."""
        matrices, labels = self._conditioned.latest.transitions, self._labels
        if not self._conditioned.scheme.adaptive or self._conditioned.parts[0].units is None:
            return pd.DataFrame(matrices[0], labels, labels)
        index = pd.MultiIndex.from_product([self._conditioned.data.units, labels])
        return pd.DataFrame(matrices.reshape(-1, len(labels)), index, labels)

    @averaged
    def regime_probabilities(self, lag: int | None = 0) -> pd.DataFrame:
        """The probability of each regime in each period, given the data up to it.

        Parameters
        ----------
        lag : {0, 1, None}
            With 1, a row also uses the next period, which tells a shift from an outlier. With
            None it uses all the data, by Kim's smoother.

        Returns
        -------
        DataFrame
            A row for each period and a column for each regime.
        """
        if lag is not None and require_count("`lag`", lag) > 1:
            raise ModelError(f"`lag` must be 0 or 1, or None for all the data, not {lag}.")
        regimes = self._conditioned
        index = regimes.data.row_index(regimes.signals.period_rows)
        return pd.DataFrame(regimes.posterior.probabilities(lag), index, self._labels)

    def _describe_findings(self, sections: Sections) -> None:
        scheme, shares = self._conditioned.scheme, self.regime_probabilities(lag=1).mean()
        space = scheme.base.space
        values = pd.DataFrame(
            scheme.regimes_at(self._conditioned.theta), shares.index, list(space.names)
        )
        switching = values[scheme.switches_in(space.params)]
        sections.tables["Regimes"] = pd.concat([shares.rename("share"), switching], axis=1)
        heading = "Learnt transition from" if scheme.adaptive else "Transition from"
        sections.tables[heading] = self.transition
        sections.notes.append(
            "A regime's share is its mean probability, with one period of hindsight."
        )
        super()._describe_findings(sections)

    def plot(self) -> Figure:
        """A matplotlib Figure of the data, above the probability of each regime."""
        signals = self._conditioned.signals
        return plots.regimes(signals.data, self.regime_probabilities(lag=1), signals.period_rows)


class SwitchingFit(Fit[ModelType], SwitchingResult[ModelType]):
    """The fit of a switching model."""

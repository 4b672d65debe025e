"""What a switching model adds to a result: its regimes."""

from typing import Any

import numpy as np
import pandas as pd

from ssdsl.backends import PAST
from ssdsl.data import boxcox
from ssdsl.errors import ModelError, NotApplicable, require_count
from ssdsl.likelihoods.edges import edge_notes
from ssdsl.results import joint, original
from ssdsl.results.plots import regimes
from ssdsl.results.state_space import ConditionedStates
from ssdsl.results.summary import Sections


class ConditionedRegimes(ConditionedStates):
    """Estimates are the means and variances of mixtures over the regimes, as of each period."""

    title = "Switching model"
    usual_kind = "filtered"
    extras = ("regime_probabilities", "transition")
    averaged = ("regime_probabilities",)
    posterior: Any
    latest: Any
    _paths = staticmethod(joint.switching_paths)

    @property
    def system(self) -> Any:  # type: ignore[override]
        raise NotApplicable("A switching model has a system for each regime; see `model.model`.")

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._first.scheme.labels, tupleize_cols=False)

    @property
    def transition(self) -> pd.DataFrame:
        """The transition matrix, a row for each previous regime. An adaptive one is as learnt
        by the last period, and in a panel has rows (unit, regime)."""
        matrices, labels = self.latest.transitions, self._labels
        if not self._first.scheme.adaptive or self.parts[0].units is None:
            return pd.DataFrame(matrices[0], labels, labels)
        index = pd.MultiIndex.from_product([self.data.units, labels])
        return pd.DataFrame(np.vstack(matrices), index, labels)

    def regime_probabilities(self, lag: int = 0) -> pd.DataFrame:
        """The probability of each regime in each period, given the data up to it.

        Parameters
        ----------
        lag : {0, 1}
            With 1, a row also uses the next period, which tells a shift from an outlier.

        Returns
        -------
        DataFrame
            A row for each period and a column for each regime.
        """
        if require_count("`lag`", lag) > 1:
            raise ModelError(f"`lag` must be 0 or 1, not {lag}: the filter keeps two periods.")
        index = self.data.row_index(self.signals.period_rows)
        return pd.DataFrame(self.posterior.probabilities(lag), index, self._labels)

    def scores_of_forecasts(self, horizon: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The densities are those of the mixture, not of a normal with its moments."""
        data, run = self.data, self.posterior.run
        if data.repeated or len(data.series) > 1:
            raise ModelError(
                "A switching filter gives a density to a period as a whole, so `compare` takes it "
                "only on one series without repeated rows."
            )
        scored = ~np.isnan(data.y) & (run.n_diffuse == 0)[:, None]
        density = np.where(scored, run.loglikes[:, None], np.nan)
        density += boxcox.log_jacobian(data.y, data.needs.power)
        predicted = self.signals.series("Z", self.signals.rows, PAST)
        errors = boxcox.original(data) - original.moments(predicted, data.needs.power).mean
        return density, errors, np.where(np.isnan(errors), np.nan, density)

    def describe_findings(self, result: Any, sections: Sections) -> None:
        scheme, shares = self._first.scheme, self.regime_probabilities(lag=1).mean()
        space = scheme.base.space
        values = pd.DataFrame(scheme.regimes_at(self.theta), shares.index, list(space.names))
        switching = values[scheme.switches_in(space.params)]
        sections.tables["Regimes"] = pd.concat([shares.rename("share"), switching], axis=1)
        heading = "Learnt transition from" if scheme.adaptive else "Transition from"
        sections.tables[heading] = self.transition
        sections.notes.append(
            "A regime's share is its mean probability, with one period of hindsight."
        )
        super().describe_findings(result, sections)

    def edge_notes(self) -> list[str]:
        return edge_notes(self._first.space, self.theta)

    def plot(self) -> Any:
        return regimes.plot(self.data, self.regime_probabilities(lag=1), self.signals.period_rows)

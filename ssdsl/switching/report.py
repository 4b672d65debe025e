"""The summary and the picture of a switching result."""

from typing import Any

import numpy as np
import pandas as pd

from ssdsl.results.plots import drawing
from ssdsl.results.summary import Summary, bound_notes, estimates_table
from ssdsl.switching.result import SwitchingFit, SwitchingResult

_MOST_PANELS = 4  # of series, and of units


def summary(result: SwitchingResult) -> Summary:
    data, scheme = result._data, result.model._scheme
    ends = " to ".join(data.axis.text(period) for period in (0, data.n_periods - 1))
    facts: dict[str, Any] = {
        "Components": " + ".join(dict.fromkeys(term.name for term in scheme.base.block.terms)),
        "Series": ", ".join(map(str, data.series)),
        "Sample": f"{ends} ({data.description})",
        "Observations": result.nobs,
        "Log-likelihood": f"{result.loglike:.3f} ({result.likelihood})",
    }
    title, parameters = "Switching model at given parameters", result.params.to_frame("value")
    notes = ["A regime's share is its mean probability, with one period of hindsight."]
    if isinstance(result, SwitchingFit):
        title, errors = "Switching model fitted by ML", result.std_errors
        flat = result._covariance("hessian").flat
        parameters = estimates_table(result.params, errors)
        notes += bound_notes(errors.index[errors.isna() & ~flat], errors.index[flat])
        facts.update(AIC=result.aic, BIC=result.bic, Converged="yes" if result.converged else "no")
    heading = "Learnt transition from" if scheme.adaptive else "Transition from"
    tables = {"Parameters": parameters, "Regimes": _regimes(result), heading: result.transition}
    return Summary(title, facts, tables, notes)  # type: ignore[arg-type]


def _regimes(result: SwitchingResult) -> pd.DataFrame:
    """Each regime's share of the periods, and its values of the parameters that switch."""
    scheme, shares = result.model._scheme, result.regime_probabilities(lag=1).mean()
    space = scheme.base.space
    values = pd.DataFrame(scheme.regimes_at(result._theta), shares.index, list(space.names))
    return pd.concat([shares.rename("share"), values[scheme.switches_in(space.params)]], axis=1)


def plot(result: SwitchingResult) -> Any:
    """The series above the probability of each regime; in a panel, a column for each unit."""
    data, probabilities = result._data, result.regime_probabilities(lag=1)
    n_units, n_series = len(data.bounds) - 1, min(len(data.series), _MOST_PANELS)
    title = "Regime probabilities, with one period of hindsight"
    title += drawing.first_of(_MOST_PANELS, n_units, "units")
    title += drawing.first_of(_MOST_PANELS, len(data.series), "series")
    shape = n_series + probabilities.shape[1], min(n_units, _MOST_PANELS)
    figure, axes = drawing.grid(*shape, title, height=1.3)
    times, opening = drawing.positions(data.row_index().get_level_values(-1)), result._period_rows
    for unit, column in enumerate(axes.T):
        rows = np.arange(data.bounds[unit], data.bounds[unit + 1])
        periods = np.isin(opening, rows)
        for ax, name, values in zip(column[:n_series], data.series, data.y.T, strict=False):
            if not data.repeated:
                ax.plot(times[rows], values[rows], color=drawing.GREY, linewidth=0.6)
            drawing.points(ax, times[rows], values[rows], drawing.GREY)
            drawing.entitle(ax, name if data.units is None else (data.units[unit], name))
        for j, (label, chances) in enumerate(probabilities[periods].items()):
            ax, when = column[n_series + j], times[opening[periods]]
            ax.fill_between(when, chances.to_numpy(), step="mid", color=f"C{j}", linewidth=0.5)
            ax.set_ylim(0, 1.02)
            drawing.entitle(ax, label)
        for ax in column:
            drawing.time_axis(ax, times[rows], 9 if n_units == 1 else 5)
            ax.tick_params(labelbottom=ax is column[-1])
            ax.xaxis.get_offset_text().set_visible(ax is column[-1])
    return figure

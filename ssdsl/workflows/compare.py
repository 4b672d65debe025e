"""`compare`: ranks models by criteria that are computed on the same observations for all."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ssdsl.data import DataLike, Observations, boxcox
from ssdsl.data.own_lags import warn_of_disguised_lags
from ssdsl.data.reading.windows import take
from ssdsl.errors import (
    DataError,
    ModelError,
    SSDSLError,
    held_warnings,
    listing,
    require_choice,
    require_count,
    warn,
)
from ssdsl.lowering.stream import variance_of_changes
from ssdsl.models.model import Model
from ssdsl.models.switching import Switching
from ssdsl.results.fit import Fit
from ssdsl.workflows.fits import data_of

_SIGNS = {"loglike": -1, "aic": 1, "bic": 1, "forecast_mse": 1, "forecast_loglike": -1}
_TIE = 1e-4  # log-likelihoods this close differ only by where the optimiser stopped
_ORDERS = 8  # of a panel's units, over which its criteria are averaged

Label = TypeVar("Label", bound=Hashable)


class _Cells(NamedTuple):
    """Arrays (rows as the user gave them, series); NaN where a model predicts nothing."""

    y: np.ndarray
    density: np.ndarray  # the log density given all earlier cells
    error: np.ndarray  # of the forecast at the horizon
    forecast_density: np.ndarray


def compare(
    models: Mapping[Label, Model | Switching], data: DataLike, horizon: int = 1, by: str = "aic"
) -> pd.DataFrame:
    """Fits each model, and ranks them by the column `by`, best first.

    `loglike` sums the one-step log densities of the observations that no model spends on a
    diffuse state, so the ranking does not depend on the units of the data or of a regressor.
    `aic` and `bic` follow from it. `forecast_mse` and `forecast_loglike` score the forecasts
    made `horizon` periods ahead from every origin, at the parameters fitted to all the data.
    A `Switching` model can take part at horizon 1, on one series with one row a period.

    Parameters
    ----------
    models : mapping
        A model for each label.
    data : list, array, Series, DataFrame or Data
        The observations.
    horizon : int
        How many periods ahead the forecasts are scored.
    by : str
        The column to rank by.

    Returns
    -------
    DataFrame
    """
    horizon = require_count("`horizon`", horizon, 1)
    require_choice("criterion", by, _SIGNS)
    _require_models(models, horizon)
    fits = {label: _fitted(label, model, data, horizon) for label, model in models.items()}
    _require_same_data(fits, horizon)
    first = data_of(next(iter(fits.values())))
    fitted = list(fits.values())
    cells = _cells(fitted, horizon)
    criteria = [_criteria(fitted, cells)]
    if first.units is not None and _depends_on_order(cells):
        criteria = [_criteria(fitted, _cells(fitted, 1, order)) for order in _unit_orders(fitted)]
    columns = {name: np.mean([x[name] for x in criteria], axis=0) for name in criteria[0]}
    columns |= _forecast_scores(cells, first)
    # In a panel, models with a coefficient for each period have a likelihood but no forecasts.
    if np.isnan(columns["forecast_mse"]).any() and (horizon > 1 or by.startswith("forecast")):
        raise DataError(
            f"The data are too short for horizon={horizon}: no observation can be forecast from "
            "that far back by every model."
        )
    table = pd.DataFrame(columns, pd.Index(list(fits), name="model", tupleize_cols=False))
    return table.iloc[_ranking(columns[by], by, np.isfinite(cells.y[0]).sum())]


def _require_models(models: object, horizon: int) -> None:
    if not isinstance(models, Mapping) or not models:
        raise ModelError("`models` must map labels to models, as {'level': LocalLevel(), ...}.")
    for label, model in models.items():
        if not isinstance(model, Model | Switching):
            raise ModelError(
                f"{label!r} is of the type {type(model).__name__}, but `compare` takes components, "
                "their sums and switching models, which it fits itself. `backtest` also takes Auto."
            )
        if isinstance(model, Switching) and horizon > 1:
            raise ModelError(
                f"{label!r} is a switching model, whose filter gives the density of the next "
                "period only. Use horizon=1."
            )


def _fitted(label: Hashable, model: Model | Switching, data: DataLike, horizon: int) -> Fit:
    """The model's fit. Errors and warnings say which model they are about."""
    with held_warnings() as held:
        try:
            fit = model.fit(data)
        except SSDSLError as error:
            raise type(error)(f"Model {label!r}: {error}") from error
        warn_of_disguised_lags(data_of(fit), horizon)
    for message, category in held:
        warn(f"Model {label!r}: {message}", category)
    return fit


def _require_same_data(fits: Mapping[Label, Fit], horizon: int) -> None:
    (label, first), *others = ((label, data_of(fit)) for label, fit in fits.items())
    for other, data in others:
        if set(data.series) != set(first.series):
            raise ModelError(
                f"{label!r} describes {listing(first.series)} and {other!r} describes "
                f"{listing(data.series)}. Only models of the same series can be compared."
            )
        counts_otherwise = data.skips_periods != first.skips_periods
        if horizon > 1 and counts_otherwise and len(data.y) != len(first.y):
            raise ModelError(
                f"Of {label!r} and {other!r}, one counts periods at each unit's own times and one "
                "at those of all units, so their horizons differ. Use horizon=1."
            )


def _cells(fits: Sequence[Fit], horizon: int, order: np.ndarray | None = None) -> _Cells:
    """The cells of all the models, on a first axis. The units take turns in the given `order`."""
    series = data_of(fits[0]).series
    cells = [_cells_of(fit, horizon, series, order) for fit in fits]
    if len({x.shape for x in cells}) > 1:  # a conditional start leaves out the first, empty rows
        labels = [data_of(fit).given_index() for fit in fits]
        cells = [x[:, at.isin(min(labels, key=len))] for x, at in zip(cells, labels, strict=True)]
    return _Cells(*np.stack(cells, 1))


def _cells_of(
    fit: Fit, horizon: int, series: tuple[str, ...], order: np.ndarray | None
) -> np.ndarray:
    """The arrays of `_Cells` for one model, with the series in this order."""
    data, states = data_of(fit), fit._with_states
    given = data.given_rows
    if order is not None:
        rows = np.argsort(np.argsort(order)[data.row_units()], kind="stable")
        bounds = np.append(0, np.diff(data.bounds)[order].cumsum())
        states, given = states.on(take(data, rows, order, bounds)), np.argsort(rows)[given]
    y, (density, *forecasts) = states.data.y, states.forecast_scores(horizon)
    cells = np.array([y, density, *forecasts])
    if data.series != series:  # in another order, only whole rows have the same density
        cells[1, (np.isnan(density) & ~np.isnan(y)).any(axis=1)] = np.nan
    return cells[:, given][..., [data.series.index(name) for name in series]]


def _depends_on_order(cells: _Cells) -> bool:
    """Whether a model predicts a value from others of its period, but not from earlier ones. The
    units that come first then pay for the diffuse states that all have in common."""
    return bool((np.isfinite(cells.density) & np.isnan(cells.error)).any())


def _unit_orders(fits: Sequence[Fit]) -> Iterator[np.ndarray]:
    """Random orders of a panel's units, which depend on their values but not on their labels."""
    panels = [data_of(fit) for fit in fits]
    tables = [np.column_stack([x.period, boxcox.original(x), *x.inputs.values()]) for x in panels]
    tables = [np.nan_to_num(table, nan=np.inf) for table in tables]

    def contents(unit: int) -> list[list[list[float]]]:
        parts = zip(panels, tables, strict=True)
        return [table[x.bounds[unit] : x.bounds[unit + 1]].tolist() for x, table in parts]

    ordered, rng = sorted(range(len(panels[0].bounds) - 1), key=contents), np.random.default_rng(0)
    return (rng.permutation(ordered) for _ in range(_ORDERS))


def _criteria(fits: list[Fit], cells: _Cells) -> dict[str, np.ndarray]:
    """A diffuse state has paid for itself in wider predictions, so only parameters are charged.

    The observations set aside add the same charge to every model, which makes the figures those
    of the fits themselves where the models have the same diffuse part.
    """
    scored = np.isfinite(cells.density).all(axis=0)
    if not scored.any():
        raise DataError("No observation is left to score: the diffuse states take them all.")
    loglike = cells.density[:, scored].sum(axis=1)
    reported = np.array([fit.loglike for fit in fits])
    is_whole = (np.isfinite(cells.density) == scored).all()
    if is_whole and np.ptp(reported - loglike) < _TIE:
        loglike = reported
    nobs = min(fit.nobs for fit in fits)
    count = np.array([len(fit.params) for fit in fits]) + nobs - scored.sum()
    return {
        "loglike": loglike,
        "aic": 2 * count - 2 * loglike,
        "bic": math.log(nobs) * count - 2 * loglike,
    }


def _forecast_scores(cells: _Cells, data: Observations) -> dict[str, np.ndarray]:
    """NaN if no observation has a forecast by every model. Several series are scaled, so that the
    one with the largest units does not decide the mean square."""
    scored = np.isfinite(cells.forecast_density).all(axis=0)
    if not scored.any():
        return dict.fromkeys(("forecast_mse", "forecast_loglike"), np.full(len(cells.y), np.nan))
    scales = _scales(data) if len(data.series) > 1 else 1.0
    return {
        "forecast_mse": (cells.error**2 / scales)[:, scored].mean(axis=1),
        "forecast_loglike": cells.forecast_density[:, scored].sum(axis=1),
    }


def _scales(data: Observations) -> np.ndarray:
    """The variance of each series' changes. Those from one unit to the next do not count."""
    if data.units is None:
        return variance_of_changes(data.y)
    y, units = pd.DataFrame(data.y), data.row_units()
    within = (y - y.groupby(units).ffill().groupby(units).shift()).var()
    return within.where(within > 0, y.var()).to_numpy()


def _ranking(values: np.ndarray, by: str, nobs: int) -> np.ndarray:
    """Best first. Models that tie stay in the order given."""
    losses = nobs / 2 * np.log(values) if by == "forecast_mse" else _SIGNS[by] * values
    order = np.argsort(losses)
    places = np.cumsum(np.diff(losses[order], prepend=-np.inf) > _TIE)
    return order[np.lexsort([order, places])]

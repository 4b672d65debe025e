"""Which columns are the observed series, what their values span, and which look misplaced."""

import re
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.timeline import gapless_grid
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.cells import Column, is_blank, name_like, separator_advice
from ssdsl.data.parsing.date_fields import Support
from ssdsl.data.parsing.labels import levels_of
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.parsing.times import readings
from ssdsl.data.tables.headers import MADE_UP
from ssdsl.data.tables.layout import periods_in
from ssdsl.data.tables.table import Table, counts_rows
from ssdsl.errors import DataError, hint, listing, warn

_NO_DATE = re.compile(r"\d\d?\W+\d\d?|\d*[.,]?\d*")  # a range, or a number
_ADVICE = "Name it with Data(time=), or make it the index."


def choose_targets(table: Table, needs: Needs) -> dict[str, str]:
    """The column of each series."""
    target, wanted = table.layout.target, needs.series
    if target and (not wanted or set(wanted) == set(target)):
        return {name: name for name in wanted or target}
    if target:
        if len(target) == len(wanted) == 1:
            return {wanted[0]: target[0]}
        raise DataError(f"The target is {listing(target)}, but the model's is {listing(wanted)}.")
    if wanted and (table.named and not table.lone):
        for name in wanted:
            table.get(name, "series")
        return {name: name for name in wanted}
    left = list(table.columns) if table.lone else spare_columns(table, needs)
    if wanted and len(wanted) != len(left):
        raise DataError(
            f"The model has {len(wanted)} series ({listing(wanted)}), but the data have "
            f"{len(left)} columns. Give a column for each series, and a row for each period."
        )
    if wanted:
        by_name = set(wanted) == set(left)
        return dict(zip(wanted, wanted if by_name else left, strict=True))
    left = [name for name in left if name in needs.likely_targets] or left
    if len(left) != 1:
        raise _no_single_target(table, left)
    return {left[0] if table.named else "y": left[0]}


def spare_columns(table: Table, needs: Needs) -> list[str]:
    """The columns that have no other role."""
    taken = {*table.layout.key_columns(), *needs.columns()}
    return [
        name
        for name, column in table.columns.items()
        # A trailing separator in a file gives pandas an empty column to make up a name for.
        if name not in taken and not (name.startswith(MADE_UP) and is_blank(column).all())
    ]


def _no_single_target(table: Table, left: list[str]) -> DataError:
    if len(table.columns) == 1 and (cure := separator_advice(*table.columns)):
        return DataError(f"The data have one column. {cure}")
    if not left:
        return DataError("No column is left to be the target. Name it with Data(target=).")
    if not table.named:
        return DataError(
            f"The data have {table.length} rows and {len(left)} columns, but the model has one "
            "series. Pass one column, name the series with .on(), or use fit_many."
        )
    refuse_dates(table, left)
    return DataError(
        f"Any of the columns {listing(left)} could be the target. Name it with Data(target=), "
        "and a column of times with Data(time=)."
    )


def with_series_roles(table: Table, series: dict[str, str], needs: Needs) -> Table:
    """The table with its spans and aggregates keyed by the `series`, which map to their columns.
    Entries for columns that the model does not read are left out."""
    layout, keys = table.layout, {}
    of_column = {column: name for name, column in series.items()}
    for role, mapping in [("span", layout.span), ("aggregate", layout.aggregate)]:
        for key in mapping if isinstance(mapping, dict) else ():
            known = key in series or table.has(key)
            name = key if known else name_like(key, {*series, *table.columns})
            if name is None:
                raise DataError(f"{role} names {key!r}, which is no series. {hint(key, series)}")
            if name in series or name in of_column:
                keys[key] = name if name in series else of_column[name]
            elif key in layout.dating and name in needs.columns():
                raise DataError(
                    f"The regressor {key!r} is slower ({layout.dating[key].grid.describe()}) than "
                    "the rows, but needs a value in each. Fill it in, or model it as a series."
                )
    if layout.span is None and not layout.dating and isinstance(layout.aggregate, str):
        return table
    return attrs.evolve(table, layout=layout.of_series(keys))


def fill_targets(rows: Observations, table: Table, columns: dict[str, str]) -> None:
    """Put the values and spans of the table's `columns`, named by series, into empty rows."""
    for series, column in columns.items():
        name = column if table.named else series
        values = as_numbers(table.get(column, "target"), name, rows.given_label)
        rows.y[rows.given_places, rows.series.index(series)] = values
    rows.span = None if rows.layout.span is None else _spans(rows, table, bool(columns))
    if rows.repeated:
        rows.given_labels = table.labels()
    for series, dating in rows.layout.dating.items():
        if dating.names_parts:
            _require_at_ends(rows, series)


def _require_at_ends(rows: Observations, series: str) -> None:
    """Refuse a slower value at a date of its own, where it would be read as of earlier periods."""
    seen = np.flatnonzero(~np.isnan(rows.y[:, rows.series.index(series)]))
    ends = rows.slower_period(series, rows.axis.labels(rows.period[seen]))[1]
    for at in np.flatnonzero(ends != rows.period[seen])[:1]:
        raise DataError(
            f"{series!r} has a value at {rows.label(seen[at])}, but in a table it stands at the "
            f"end of its period, {rows.axis.text(int(ends[at]))}. Move it, or pass a mapping of "
            "Series."
        )


def _spans(rows: Observations, table: Table, has_targets: bool) -> np.ndarray:
    """The span of each cell; 1 where nothing is observed.

    Without targets, a given row counts as observed if its span can be used, and others get 0.
    """
    stated, room = rows.layout.span, rows.periods_so_far()
    spans = np.ones(rows.y.shape, np.int64)
    for name in stated if isinstance(stated, dict) else rows.series:
        j, span = rows.series.index(name), rows.layout.span_of(name)
        if isinstance(span, str):
            values = rows.spread(as_numbers(table.get(span, "span column"), span, rows.given_label))
        else:
            values = rows.spread(np.full(table.length, periods_in(span)))
        usable = (values >= 1) & (values % 1 == 0) & (values <= room)
        used = ~np.isnan(rows.y[:, j]) if has_targets else usable
        if (bad := used & ~usable).any():
            raise _bad_span(rows, name, int(bad.argmax()), float(values[bad.argmax()]))
        spans[:, j] = np.where(used, values, int(has_targets))
    return spans


def _bad_span(rows: Observations, series: str, row: int, span: float) -> DataError:
    start = f"The span of {series!r} at {rows.label(row)} is {span:g}"
    if span >= 1 and span % 1 == 0:
        return DataError(
            f"{start}, which reaches before the data begin. Add a row, with a missing target, "
            "for each period that it covers."
        )
    return DataError(f"{start}, but must be a whole number of periods, at least 1.")


def needed_rows(rows: Observations) -> np.ndarray:
    """The rows whose inputs enter some observation."""
    observed = ~np.isnan(rows.y)
    if rows.span is None:
        return observed.any(axis=1)
    starts = np.arange(len(observed)) + 1 - (rows.span * observed).max(axis=1)
    starts = np.maximum(starts, rows.bounds[rows.row_units()])
    return np.minimum.accumulate(starts[::-1])[::-1] <= np.arange(len(observed))


def forget(rows: Observations, unknown: np.ndarray) -> None:
    """Make missing every observation that involves one of these rows."""
    if rows.span is None:
        rows.y[unknown] = np.nan
        return
    count, ends = np.append(0, np.cumsum(unknown)), np.arange(1, len(unknown) + 1)[:, None]
    starts = np.maximum(ends - rows.span, rows.bounds[rows.row_units()][:, None])
    involved = count[ends] > count[starts]
    rows.y[involved], rows.span[involved] = np.nan, 1


def refuse_dates(table: Table, names: Sequence[str]) -> None:
    """Refuse a column of dates among series that would otherwise be fitted in row order."""
    if dates := _dates_among(table, names):
        raise DataError(f"Column {next(iter(dates))!r} holds times, not a series. {_ADVICE}")


def question_row_order(table: Table, needs: Needs) -> None:
    """Warn where rows count as consecutive periods, though the dates beside them are not."""
    if table.layout.time or not counts_rows(table.index):
        return
    dates = _dates_among(table, spare_columns(table, needs))
    if dates and not any(gapless_grid(times) for ways in dates.values() for times in ways):
        warn(
            f"The rows are taken as consecutive periods, but the dates in {next(iter(dates))!r} "
            f"have gaps or are out of order. {_ADVICE} To keep the rows as they are, drop it."
        )


def question_aggregate(rows: Observations) -> None:
    """Warn where a series looks slower and is said to be a sum or mean, but was given no span."""
    ways = rows.layout.aggregate
    for j, name in enumerate(rows.series if ways != "sum" and rows.span is None else ()):
        steps = np.diff(np.flatnonzero(~np.isnan(rows.y[:, j])))
        way = ways.get(name) if isinstance(ways, dict) else ways
        if way in ("sum", "mean") and len(steps) and steps.min() > 1:
            warn(f"aggregate has no effect on {name!r}. Say how many periods it covers with span=.")


def question_unit_as_number(table: Table, needs: Needs) -> None:
    """Warn of RandomEffect("firm"), which is a slope on the firm's number and no effect of each."""
    unit = table.layout.unit
    if unit is None or unit in needs.levels or unit not in needs.regressors():
        return
    message = (
        f"Column {unit!r} names the units, but the model takes it as a number to multiply by. "
        "For an effect of each unit, use RandomEffect() with no column; for dummies, make the "
        "column a pandas Categorical."
    )
    if levels_of(table.get(unit), unit) is not None:
        raise DataError(message)
    warn(message)


def _dates_among(table: Table, names: Sequence[str]) -> dict[str, list[pd.Index]]:
    """The readings of each of these columns that holds dates, unless other dates give the times."""
    is_dated = table.index is not None and table.index.dtype.kind not in "iu"
    if len(table.columns) < 2 or table.layout.time or table.timeline is not None or is_dated:
        return {}
    return {name: ways for name in names if (ways := _as_dates(table.columns[name]))}


def _as_dates(column: Column) -> list[pd.Index]:
    if column.dtype.kind in "biufmScV" or not np.any(filled := ~is_blank(column)):
        return []
    if _NO_DATE.fullmatch(str(column[filled.argmax()])):
        return []
    try:
        ways = readings(pd.Index(column, tupleize_cols=False)[filled])
    except DataError:
        return []
    dates = [way.times for way in ways if way.support == Support.CERTAIN]
    return [times for times in dates if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)]

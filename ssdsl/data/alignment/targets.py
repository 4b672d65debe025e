"""Which columns are the observed series, and the spans that their values cover."""

import numpy as np

from ssdsl.data.alignment.rows import spread
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.cells import Where, is_blank, separator_advice
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.tables.headers import MADE_UP
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError, hint, listing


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
    return DataError(
        f"Any of the columns {listing(left)} could be the target. Name it with Data(target=), "
        "and a column of times with Data(time=)."
    )


def read_spans(rows: Observations, table: Table, where: Where, strict: bool) -> np.ndarray | None:
    """The span of each cell; 1 where nothing is observed.

    Unless `strict`, every given row counts as observed where its span can be used, and the
    others get 0.
    """
    spans = rows.layout.span
    if spans is None:
        return None
    if not isinstance(spans, dict):
        spans = dict.fromkeys(rows.series, spans)
    result = np.ones(rows.y.shape, np.int64)
    room = rows.period - rows.extent()[0, rows.row_units()] + 1
    for name, span in spans.items():
        if name not in rows.series:
            raise DataError(f"span names {name!r}, which is no series. {hint(name, rows.series)}")
        j = rows.series.index(name)
        if isinstance(span, str):
            values = spread(rows, as_numbers(table.get(span, "span column"), span, where))
        else:
            count = len(span) if isinstance(span, tuple) else span
            values = spread(rows, np.full(table.length, float(count)))
        usable = (values >= 1) & (values % 1 == 0) & (values <= room)
        used = ~np.isnan(rows.y[:, j]) if strict else usable
        if (bad := used & ~usable).any():
            raise _bad_span(rows, name, int(bad.argmax()), float(values[bad.argmax()]))
        result[:, j] = np.where(used, values, int(strict))
    return result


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

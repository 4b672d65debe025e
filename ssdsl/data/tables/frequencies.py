"""Series of different frequencies, put on the rows of the fastest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssdsl.data.calendars.choice import read_times
from ssdsl.data.tables.layout import OneSpan, Span
from ssdsl.errors import DataError
from ssdsl.limits import MAX_PERIODS

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_BY_MONTHS = {1: "M", 3: "Q-{}", 12: "Y-{}"}
_FEWEST = 3  # dates from which a frequency can be told


class _Timed(NamedTuple):
    """A series' own times, and the periods that they stand for."""

    times: Any
    periods: pd.PeriodIndex

    @property
    def length(self) -> pd.Timedelta:
        return (self.periods[0] + 1).start_time - self.periods[0].start_time


def on_fastest_rows(columns: Any, span: Span, inherited: Span = None) -> tuple[Any, Span]:
    """One frame, and its spans, for a mapping of Series of several frequencies; else the same.

    A slower value stands at its last fast period, and spans its own periods unless `span` or else
    the `inherited` one says otherwise. Rows are added in front as far as the spans reach.
    """
    timed = _times_of(columns) if isinstance(columns, Mapping) else {}
    if len({x.periods.dtype for x in timed.values()}) < 2:
        return columns, span
    fast = min(timed, key=lambda name: timed[name].length)
    slow = [name for name in timed if timed[name].periods.dtype != timed[fast].periods.dtype]
    spans = dict(span) if isinstance(span, dict) else dict.fromkeys(map(str, slow), span)
    if isinstance(inherited, dict):
        spans = {k: x for k, x in inherited.items() if not isinstance(x, str)} | _stated(spans)
    spans = _stated(spans)
    labels, periods = _grid(timed, fast, max(map(_reach, spans.values()), default=1))

    frame, used = {}, []
    for name, series in columns.items():
        if name in slow:
            ends, counts = _places(name, timed[name].periods, periods, fast)
            if str(name) not in spans and len(set(counts)) > 1:
                spans[str(name)] = f"{name} span"
                frame[f"{name} span"] = pd.Series(counts, ends)
            own = spans.setdefault(str(name), int(counts[0]))
            used += [ends - (counts if isinstance(own, str) else _reach(own)) + 1]
        else:
            ends = periods.get_indexer(timed[name].periods)
        if (ends < 0).any() or len(set(ends)) < len(ends):
            raise DataError(f"{name!r} must have one value for each of its periods, on their grid.")
        frame[name] = series.set_axis(ends)
        used.append(ends)
    rows = np.arange(min(map(min, used)), max(map(max, used)) + 1)
    return pd.DataFrame(frame).reindex(rows).set_axis(labels[rows]), spans


def _stated(spans: dict[str, Any]) -> dict[str, Any]:
    return {name: span for name, span in spans.items() if span is not None}


def _reach(span: OneSpan) -> int:
    return len(span) if isinstance(span, tuple) else span if isinstance(span, int) else 1


def _times_of(columns: Any) -> dict[Any, _Timed]:
    """Nothing, unless all the columns are Series whose frequency can be told."""
    values = list(columns.values())
    if not all(isinstance(x, pd.Series) and len(x) and x.index.nlevels == 1 for x in values):
        return {}
    if all(x.index.equals(values[0].index) for x in values):
        return {}
    timed = {}
    for name, series in columns.items():
        try:
            times = (
                series.index if series.index.dtype.kind == "M" else read_times(series.index).times
            )
        except DataError:  # reading the table says why
            return {}
        if times.hasnans or (periods := _as_periods(times)) is None:
            return {}
        timed[name] = _Timed(times, periods)
    return timed


def _as_periods(times: Any) -> pd.PeriodIndex | None:
    if not isinstance(times, pd.DatetimeIndex):
        return times if isinstance(times, pd.PeriodIndex) else None
    dates = times.tz_localize(None)
    known = dates.unique().sort_values()
    if times.freq is not None:
        known = pd.date_range(known[0], periods=_FEWEST + len(known), freq=times.freq)
    if len(known) < _FEWEST:
        return None
    if known.is_month_end.all() or (known.day == known.day[0]).all():
        step = int(np.gcd.reduce(np.diff(known.year * 12 + known.month)))
        # A date at the end of a month closes its period, and any other opens it.
        last = _MONTHS[(known.month[0] - 1 - (not known.is_month_end.all())) % 12]
        if step == 3:
            last = _MONTHS[9 + _MONTHS.index(last) % 3]
        if step:
            return dates.to_period(_BY_MONTHS[step].format(last)) if step in _BY_MONTHS else None
    name = times.freqstr or pd.infer_freq(known)
    if name in ("B", "C", "D"):
        return dates.to_period("D")
    is_plain = name is not None and (name.startswith("W-") or name in ("h", "min", "s"))
    return dates.to_period(name) if is_plain else None


def _grid(timed: dict[Any, _Timed], fast: Any, reach: int) -> tuple[pd.Index, pd.PeriodIndex]:
    """Labels like the fastest series', and their periods, for all the data and `reach` more."""
    times, own = timed[fast]
    first = min(x.periods.min().start_time for x in timed.values())
    last = max(x.periods.max().end_time for x in timed.values())
    if (last - first) / timed[fast].length + reach > MAX_PERIODS:
        raise DataError(f"On the rows of {fast!r} the data have over {MAX_PERIODS:,} periods.")
    periods = pd.period_range(pd.Period(first, own.freq) - 2 * reach - 2, pd.Period(last, own.freq))
    if isinstance(times, pd.PeriodIndex):
        return periods.rename(times.name), periods
    dates = times.tz_localize(None)
    if own.freqstr == "D" and len(dates) > _FEWEST + 2 and (dates.day_of_week < 5).all():
        periods = periods[periods.day_of_week < 5]
    # The labels stand as far from the start of their periods, or the end, as the user's do.
    from_end = dates.is_month_end.all()
    edges, known = ((x + from_end * 1).start_time for x in (periods, own))
    labels = (edges + (dates[0] - known[0])).as_unit(times.unit).rename(times.name)
    return labels.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward"), periods


def _places(
    name: Any, slow: pd.PeriodIndex, periods: pd.PeriodIndex, fast: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The last row of each slow period, and its number of rows."""
    opening, closing = (periods.asfreq(slow.freq, how).asi8 for how in ("start", "end"))
    if (opening != closing).any() or slow.freq.n > 1 or periods.freq.n > 1:
        raise DataError(
            f"The frequencies do not nest: the periods of {name!r} ({slow.freqstr}) are not made "
            f"of whole periods of {fast!r} ({periods.freqstr}). Resample one of them."
        )
    firsts, ends = (opening.searchsorted(slow.asi8, side) for side in ("left", "right"))
    return ends - 1, ends - firsts

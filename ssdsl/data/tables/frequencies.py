"""Series of different frequencies, put on the rows of the fastest."""

from collections.abc import Hashable, Mapping
from functools import cache, cached_property

import attrs
import numpy as np
import pandas as pd

from ssdsl.data.calendars.timeline import read_times
from ssdsl.data.tables.layout import OneSpan, Span, periods_in
from ssdsl.errors import DataError
from ssdsl.limits import MAX_PERIODS

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_BY_STEP = {pd.Timedelta(1, unit): unit for unit in ("D", "h", "min", "s")}
_FEWEST = 3  # dates from which a frequency can be told


@attrs.frozen(eq=False, slots=False)
class _Timed:
    """A series' own times, and the periods that they stand for."""

    times: pd.Index
    periods: pd.PeriodIndex

    @cached_property
    def length(self) -> pd.Timedelta:
        return (self.periods[0] + 1).start_time - self.periods[0].start_time


def on_fastest_rows(columns: object, span: Span, inherited: Span = None) -> tuple[object, Span]:
    """One frame and its spans, for Series of several frequencies. Other data pass unchanged.

    A slower value stands at its last fast period, and spans its own periods unless `span` or else
    the `inherited` one says otherwise. Rows are added in front as far as the spans reach.
    """
    if not isinstance(columns, Mapping):
        return columns, span
    timed = _times_of(columns)
    if len({x.periods.dtype for x in timed.values()}) < 2:
        return columns, span
    fast = min(timed, key=lambda name: timed[name].length)
    slow = [name for name in timed if timed[name].periods.dtype != timed[fast].periods.dtype]
    spans: dict[str, OneSpan] = {}
    if isinstance(inherited, dict):
        spans |= {name: x for name, x in inherited.items() if not isinstance(x, str)}
    if span is not None:
        spans |= span if isinstance(span, dict) else dict.fromkeys(map(str, slow), span)
    labels, periods = _grid(timed, fast, max(map(periods_in, spans.values()), default=1))

    frame, used, rows_of = {}, [], cache(lambda x: periods.get_indexer(x.periods))
    for name, series in columns.items():
        if name in slow:
            ends, counts = _places(name, timed[name].periods, periods, fast)
            if str(name) not in spans and len(set(counts)) > 1:
                spans[str(name)] = f"{name} span"
                frame[f"{name} span"] = pd.Series(counts, ends)
            its_span = spans.setdefault(str(name), int(counts[0]))
            used += [ends - (counts if isinstance(its_span, str) else periods_in(its_span)) + 1]
        else:
            ends = rows_of(timed[name])
        if (ends < 0).any() or len(np.unique(ends)) < len(ends):
            raise DataError(f"{name!r} must have one value for each of its periods, on their grid.")
        frame[name] = series.set_axis(ends)
        used.append(ends)
    rows = np.arange(min(map(np.min, used)), max(map(np.max, used)) + 1)
    return pd.DataFrame(frame).reindex(rows).set_axis(labels[rows]), spans


def _times_of(columns: Mapping[Hashable, pd.Series]) -> dict[Hashable, _Timed]:
    """The times of each column, if all are Series whose frequency can be told; else nothing."""
    values = list(columns.values())
    if not all(isinstance(x, pd.Series) and len(x) and x.index.nlevels == 1 for x in values):
        return {}
    if all(x.index.equals(values[0].index) for x in values):
        return {}
    timed, last = {}, None
    for name, series in columns.items():
        if last is not None and series.index.equals(columns[last].index):
            timed[name] = timed[last]
            continue
        try:
            times = (
                series.index if series.index.dtype.kind == "M" else read_times(series.index).times
            )
        except DataError:  # reading the table says why
            return {}
        if times.hasnans or (periods := _as_periods(times)) is None:
            return {}
        timed[name], last = _Timed(times, periods), name
    return timed


def _as_periods(times: pd.Index) -> pd.PeriodIndex | None:
    if not isinstance(times, pd.DatetimeIndex):
        return times if isinstance(times, pd.PeriodIndex) else None
    dates = times.tz_localize(None)
    known = dates.unique().sort_values()
    if times.freq is not None:
        known = pd.date_range(known[0], periods=_FEWEST + len(known), freq=times.freq)
    if len(known) < _FEWEST:
        return None
    months = np.diff(known.year * 12 + known.month)
    if months.all() and (known.is_month_end.all() or (known.day == known.day[0]).all()):
        return _in_months(dates, int(np.gcd.reduce(months)), known.is_month_end.all())
    step = pd.Timedelta(int(np.gcd.reduce(np.diff(known.asi8))), known.unit)
    if step == pd.Timedelta(weeks=1):
        return dates.to_period(f"W-{known[0].day_name()[:3].upper()}")
    is_usual = (known[1:] - known[:-1]).median() == step  # and no accident of uneven dates
    return dates.to_period(_BY_STEP[step]) if step in _BY_STEP and is_usual else None


def _in_months(dates: pd.DatetimeIndex, count: int, closing: bool) -> pd.PeriodIndex:
    """Periods of this many months. A date at a month's end closes one, and any other opens it."""
    firsts = dates.to_period("M") - (count - 1) * closing
    before = firsts[0].month - 2
    names = {1: "M", 3: f"Q-{_MONTHS[9 + before % 3]}", 12: f"Y-{_MONTHS[before]}"}
    return firsts.asfreq(names.get(count, f"{count}M"), "start")


def _grid(
    timed: dict[Hashable, _Timed], fast: Hashable, reach: int
) -> tuple[pd.Index, pd.PeriodIndex]:
    """Labels like the fastest series', and their periods, for all the data and `reach` more."""
    times, observed = timed[fast].times, timed[fast].periods
    first = min(x.periods.min().start_time for x in set(timed.values()))
    last = max((x.periods.max() + 1).start_time for x in set(timed.values()))
    if (last - first) / timed[fast].length + reach > MAX_PERIODS:
        raise DataError(f"On the rows of {fast!r} the data have over {MAX_PERIODS:,} periods.")
    periods = pd.period_range(
        pd.Period(first, observed.freq) - 2 * reach - 2, pd.Period(last, observed.freq)
    )
    if isinstance(times, pd.PeriodIndex):
        return periods.rename(times.name), periods
    dates = times.tz_localize(None)
    if observed.freqstr == "D" and len(dates) > _FEWEST + 2 and (dates.day_of_week < 5).all():
        periods = periods[periods.day_of_week < 5]
    # The labels stand as far from the start of their periods, or the end, as the user's do.
    from_end = dates.is_month_end.all()
    edges, known = ((x + from_end * 1).start_time for x in (periods, observed))
    labels = (edges + (dates[0] - known[0])).as_unit(times.unit).rename(times.name)
    return labels.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward"), periods


def _places(
    name: Hashable, slow: pd.PeriodIndex, periods: pd.PeriodIndex, fast: Hashable
) -> tuple[np.ndarray, np.ndarray]:
    """The last row of each slow period, and its number of rows."""
    nests = periods.freq.n == 1 and all(
        edge.to_period(periods.freq).start_time.equals(edge)
        for edge in (slow.start_time, (slow + 1).start_time)
    )
    if not nests:
        raise DataError(
            f"The frequencies do not nest: the periods of {name!r} ({slow.freqstr}) are not made "
            f"of whole periods of {fast!r} ({periods.freqstr}). Resample one of them."
        )
    firsts, ends = (periods.start_time.searchsorted(x.start_time) for x in (slow, slow + 1))
    return ends - 1, ends - firsts

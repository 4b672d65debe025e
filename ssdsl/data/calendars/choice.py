"""Choosing among the readings of time labels, by the periods that each would leave absent."""

import numpy as np
import pandas as pd

from ssdsl.data.calendars.axis import Axis, show
from ssdsl.data.calendars.frequency import coarsest_grid
from ssdsl.data.calendars.kinds import Periods, kind_of
from ssdsl.data.calendars.tolerance import loose_grid
from ssdsl.data.parsing.cells import quoted
from ssdsl.data.parsing.reading import Reading, Support
from ssdsl.data.parsing.times import readings
from ssdsl.data.parsing.weeks import NUMBERINGS
from ssdsl.errors import DataError, held_warnings, warn

# One reading is far better if another leaves this many times as many absent, and this many more.
_FAR_TIMES, _FAR_MORE = 5, 10
_FEWEST = 5  # fewer numbers fit some spelling of dates by chance


def read_times(labels: pd.Index) -> Reading:
    """What a column of complete time labels means."""
    found = readings(labels)
    renumbered = _fullest([reading for reading in found if reading.numbering])
    found = [reading for reading in found if not reading.numbering]
    if renumbered and not any(_is_iso(reading) and not reading.objection for reading in found):
        found = [r for r in found if not _is_iso(r)] + renumbered[:1]
    if len(found) == 1:
        best = found[0]
    elif kind_of(found[0].times) == "numbers":
        best = _dates_or_numbers(found[0], found[1:], labels)
    else:
        best = _settle(found, labels)
    if renumbered and "w" in best.order:
        _question_weeks(best, renumbered)
    return best


def _is_iso(reading: Reading) -> bool:
    return sorted(reading.order) == ["w", "y"] and not reading.numbering


def _fullest(found: list[Reading]) -> list[Reading]:
    absent = [_absent(reading.times) for reading in found]
    return [reading for reading, count in zip(found, absent, strict=True) if count == min(absent)]


def _question_weeks(taken: Reading, others: list[Reading]) -> None:
    """Numberings differ by the years in which they have a week 53, so labels may leave a doubt."""
    names = [str(other.numbering) for other in others]
    cure = "convert them to dates with pandas.to_datetime(format=)"
    if taken.numbering:
        doubt = f" They suit {' and '.join(names[1:])} as well." if names[1:] else ""
        warn(
            "The weeks are not ISO's, and are taken to be numbered "
            f"{NUMBERINGS[names[0]].description}.{doubt} If that is wrong, {cure}."
        )
    elif _absent(others[0].times) < _absent(taken.times):
        warn(
            "The weeks are taken to be ISO's, so a week at the turn of a year is missing. It is "
            f"not if they are numbered as by {' or '.join(names)}. In that case, {cure}."
        )


def times_on(axis: Axis, labels: pd.Index) -> pd.Index:
    """Further labels, read in the way that suits an axis already known."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    first = axis.labels(np.zeros(1, np.int64))
    found = readings(labels, getattr(first[0], "year", None))
    found = [r for r in found if "w" not in r.order or r.numbering == axis.numbering]
    suited = [reading for reading in found if kind_of(reading.times) == kind_of(first)]
    if isinstance(getattr(axis, "calendar", None), Periods):
        dates = [r for r in found if r.times.dtype.kind == "M" and r.support != Support.WEAK]
        suited = suited or dates
    if len(suited) > 1:
        suited = [r for r in suited if not np.isnan(axis.places(r.times)).any()] or suited
        suited = [r for r in suited if r.support == Support.CERTAIN] or suited
        suited = [r for r in suited if r.day_first == axis.day_first] or suited
    if len(suited) > 1:
        return _settle(suited, labels).times
    if suited:
        return suited[0].times
    with held_warnings():
        reading = read_times(labels)
    if "w" in reading.order and reading.numbering != axis.numbering:
        raise DataError(
            f"The weeks from {quoted(labels[0])} on are not numbered as the data's own are. "
            "Correct them, or give dates."
        )
    return reading.times


def _dates_or_numbers(plain: Reading, dates: list[Reading], labels: pd.Index) -> Reading:
    as_numbers = _absent(plain.times)
    absent = {reading: _absent(reading.times) for reading in dates}
    dates = [reading for reading in dates if _is_borne_out(reading, absent[reading], as_numbers)]
    if not dates:
        return plain
    best = min(dates, key=absent.__getitem__)
    if best.objection:
        raise DataError(best.objection)
    if best.day_first is None:
        return best
    return _settle([r for r in dates if r.day_first is not None and not r.objection], labels)


def _is_borne_out(reading: Reading, absent: float, as_numbers: float) -> bool:
    if reading.support == Support.CERTAIN:
        return True
    count = reading.times.nunique()
    if absent > count:
        return False
    if reading.support == Support.WEAK:
        return count >= _FEWEST and as_numbers >= _FAR_TIMES * absent + _FAR_MORE
    # Consecutive numbers stay numbers, unless they stop just where a year does.
    last = reading.times.max()
    following = last + (1 if isinstance(last, pd.Period) else pd.Timedelta(days=1))
    ends_its_year = reading.times.min().year == last.year < following.year
    return absent < as_numbers or (absent == as_numbers and ends_its_year)


def _settle(found: list[Reading], labels: pd.Index) -> Reading:
    """Choose among orders of day, month and year."""
    absent = {reading: _absent(reading.times, loosely=True) for reading in found}
    best, count = min(found, key=absent.__getitem__), labels.nunique()
    limit = _FAR_TIMES * absent[best] + max(count, _FAR_MORE) if absent[best] <= count else np.inf
    rivals = [r for r in found if absent[r] < limit or limit == np.inf]
    # A year of two digits comes last, unless the dates say otherwise.
    best, *others = [reading for reading in rivals if reading.order[-1] == "y"] or rivals
    other = next((reading for reading in others if not reading.times.equals(best.times)), None)
    if other is None:
        return best
    row = int((best.times != other.times).argmax())
    raise DataError(
        f"The date {quoted(labels[row])} is ambiguous: it could be {show(best.times[row])} or "
        f"{show(other.times[row])}, and the other dates do not settle whether the day or the "
        "month comes first. Convert them with pandas.to_datetime(format=)."
    )


def _absent(times: pd.Index, loosely: bool = False) -> float:
    """How many periods of their grid the times leave empty."""
    distinct = times.unique().sort_values()
    exact = coarsest_grid(distinct)
    periods = np.inf if exact is None else float(exact[1][-1] + 1)
    if loosely and (loose := loose_grid(distinct, None, exact)) is not None:
        periods = loose.n_periods
    return max(periods - len(distinct), 0)

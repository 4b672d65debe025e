"""The ways to number a year's weeks other than ISO's. They differ only in some years."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ssdsl.data.parsing.fields import ISO, Fields, first_week, new_year
from ssdsl.data.parsing.reading import Reading, Support


class Numbering(NamedTuple):
    """A rule for the first week of a year."""

    weekday: int  # on which a week begins, with 0 for Monday
    day: int  # of January, which the first week holds
    description: str


# Saved files hold these names. Of two that suit the labels equally well, the earlier is taken.
NUMBERINGS = {
    "MMWR": Numbering(6, 4, "from Sunday, with 4 January in week 1, as epidemiologists do"),
    "%W": Numbering(0, 7, "from the year's first Monday, as %W does"),
    "%U": Numbering(6, 7, "from the year's first Sunday, as %U does"),
    "WEEKNUM": Numbering(6, 1, "from Sunday, with 1 January in week 1, as spreadsheets do"),
    "WEEKNUM 2": Numbering(0, 1, "from Monday, with 1 January in week 1"),
}
_LAST_YEAR = 9998


def other_numberings(fields: Fields, order: str, support: Support) -> Iterator[Reading]:
    """The readings of years and weeks under each numbering that has all these weeks."""
    if fields.keys() != {"y", "w"} or not 0 < fields["y"].min() <= fields["y"].max() <= _LAST_YEAR:
        return
    years, weeks = fields["y"], fields["w"]
    count = len(pd.unique(100 * years + weeks))
    for name, (weekday, day, _) in NUMBERINGS.items():
        starts = first_week(years, weekday, day) + 7 * (weeks - 1)
        # A week belongs to the year of its middle day, or else to each year that it touches.
        first, last = (starts + 3, starts + 3) if day == ISO[1] else (starts, starts + 6)
        in_year = (last >= new_year(years)) & (first < new_year(years + 1))
        if in_year.all() and len(pd.unique(starts)) == count:
            dates = pd.DatetimeIndex(starts.astype("M8[D]").astype("M8[s]"))
            times = dates.to_period("W-SAT" if weekday else "W-SUN")
            yield Reading(times, order, support, numbering=name)

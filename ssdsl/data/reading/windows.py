"""Observations as they stood at some period, and the rows that followed."""

import attrs
import numpy as np

from ssdsl.data.keyed import NOTHING_STORED
from ssdsl.data.observations import Observations


def split_at(rows: Observations, last: int, horizon: int) -> tuple[Observations, Observations]:
    """The rows up to the period `last`, and those of the next `horizon` periods. A unit that has
    not begun by then is in neither."""
    has_begun = rows.extent()[0] <= last
    past = _taken(rows, has_begun, rows.period <= last)
    future = _taken(rows, has_begun, (rows.period > last) & (rows.period <= last + horizon))
    future.earlier = past.extent()
    return past, future


def _taken(rows: Observations, units: np.ndarray, wanted: np.ndarray) -> Observations:
    unit = rows.row_units()
    at = np.flatnonzero(wanted & units[unit])
    return attrs.evolve(
        rows,
        y=rows.y[at],
        period=rows.period[at],
        n_periods=int(rows.period[at].max(initial=0)) + 1,
        bounds=np.append(0, np.bincount(unit[at], minlength=len(units))[units].cumsum()),
        inputs={name: values[at] for name, values in rows.inputs.items()},
        units=None if rows.units is None else rows.units[units],
        span=None if rows.span is None else rows.span[at],
        given=None,
        given_labels=None,
        store=NOTHING_STORED,
    )

"""Observations as JSON can hold them. What is read back is checked, since kernels trust it."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ssdsl.data.alignment.inputs import check_observed
from ssdsl.data.calendars import kinds
from ssdsl.data.calendars.axis import Axis, Grid, Uneven
from ssdsl.data.calendars.dating import Dating
from ssdsl.data.keyed import KeyedColumn, Store
from ssdsl.data.needs import Needs
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.date_fields import NUMBERINGS
from ssdsl.data.tables.layout import ColumnRoles, checked_aggregate, checked_span
from ssdsl.limits import MAX_HORIZON, MAX_PERIODS
from ssdsl.storage import plain
from ssdsl.storage.plain import finite, require, texts, to_floats, to_integers, typed

# Saved files hold these names for good, so they are spelt out rather than read off the classes.
_DATED: dict[str, type | None] = {"unit": str, "zone": None}  # None marks a time zone
_CALENDARS: dict[str, tuple[Callable[..., kinds.Calendar], Mapping[str, type | None]]] = {
    "integers": (kinds.Integers, {}),
    "decimals": (kinds.Decimals, {"start": float, "width": float}),
    "periods": (kinds.Periods, {"freq": str}),
    "durations": (kinds.Durations, {"unit": str}),
    "instants": (kinds.Instants, _DATED | {"local": bool}),
    "days": (kinds.Days, _DATED | {"time": int, "week": str, "holidays": list}),
    "months": (kinds.Months, _DATED | {"time": int, "day_of_month": int, "roll": str}),
    "offsets": (
        kinds.Offsets,
        _DATED | {"freq": str, "start": int, "week": str, "holidays": list, "hours": list},
    ),
}
# Entries that the first files did not have.
_OPTIONAL = {"offsets": {"week": kinds.WEEKDAYS, "holidays": [], "hours": []}}


def from_observations(rows: Observations) -> dict[str, object]:
    """The observations, leaving out what is at its default."""
    consecutive = np.array_equal(rows.period, np.arange(len(rows.y)))
    saved = {
        "series": list(rows.series),
        "time": _from_axis(rows.axis),
        "roles": from_layout(rows.layout),
        "unit_starts": None if rows.units is None else rows.bounds[:-1].tolist(),
        "period": None if consecutive else rows.period.tolist(),
        "y": plain.from_numbers(rows.y),
        "inputs": {name: plain.from_numbers(values) for name, values in rows.inputs.items()},
        "levels": {name: plain.from_index(labels) for name, labels in rows.levels.items()},
        "future": {name: _from_keyed(keyed) for name, keyed in rows.store.ahead.items()},
        "past": {name: _from_keyed(keyed) for name, keyed in rows.store.past.items()},
        "unplaced": [plain.from_table(table) for table in rows.store.waiting],
    }
    for name in ("span", "given", "earlier"):
        if (array := getattr(rows, name)) is not None:
            saved[name] = array.ravel().tolist()
    for name in ("units", "given_labels"):
        if (index := getattr(rows, name)) is not None:
            saved[name] = plain.from_index(index)
    return {name: value for name, value in saved.items() if value}


def to_observations(saved: object, needs: Needs) -> Observations:
    """The observations that `from_observations` described, for a model with these `needs`."""
    saved = typed(saved, dict)
    series = texts(saved["series"])
    y = to_floats(saved["y"]).reshape(-1, len(series))
    n = len(y)
    rows = Observations(
        y=y,
        series=series,
        period=to_integers(saved["period"], n) if "period" in saved else np.arange(n),
        n_periods=0,
        bounds=np.append(to_integers(saved.get("unit_starts", [0])), n),
        axis=_to_axis(saved["time"]),
        needs=needs,
        inputs={name: to_floats(values, n) for name, values in saved.get("inputs", {}).items()},
        layout=to_layout(saved.get("roles", {})),
        units=plain.to_index(saved["units"]) if "units" in saved else None,
        span=to_integers(saved["span"]).reshape(y.shape) if "span" in saved else None,
        given=to_integers(saved["given"]) if "given" in saved else None,
        given_labels=plain.to_index(saved["given_labels"]) if "given_labels" in saved else None,
        earlier=to_integers(saved["earlier"]).reshape(2, -1) if "earlier" in saved else None,
        levels={name: plain.to_index(x) for name, x in saved.get("levels", {}).items()},
    )
    _check_units(rows)
    rows.n_periods = int(rows.extent().max()) + 1
    _check_periods(rows)
    _check_cells(rows)
    ahead, past = (
        {name: _to_keyed(keyed, rows) for name, keyed in saved.get(part, {}).items()}
        for part in ("future", "past")
    )
    require(all(x.by_unit == (rows.units is not None) for x in past.values()), "units")
    waiting = tuple(map(plain.to_table, typed(saved.get("unplaced", []), list)))
    rows.store = Store(ahead, past, waiting)
    return rows


def _check_units(rows: Observations) -> None:
    units, bounds, earlier = rows.units, rows.bounds, rows.earlier
    require((units is None) == (rows.layout.unit is None), "units")
    require(units is None or (units.is_unique and units.nlevels == 1), "units")
    require(len(bounds) - 1 == (1 if units is None else len(units)), "units")
    require(bounds[0] == 0 and 0 < bounds[-1] == len(rows.y), "bounds")
    require((bounds >= 0).all() and (np.diff(bounds) >= (earlier is None)).all(), "bounds")
    if earlier is not None:
        require(earlier.shape[1] == len(bounds) - 1, "units")
        require(((earlier >= -1) & (earlier <= earlier[1])).all(), "earlier periods")


def _check_periods(rows: Observations) -> None:
    extent = rows.extent()
    require(rows.period.min() >= 0 and extent.min() >= 0, "periods")
    require(rows.n_periods <= MAX_PERIODS, "number of periods")
    steps = np.diff(rows.period)[np.diff(rows.row_units()) == 0]
    require((steps >= (not rows.repeated)).all(), "periods")
    require(rows.skips_periods or (steps <= 1).all(), "periods")
    if isinstance(rows.axis, Uneven):
        require(rows.needs.uneven or rows.needs.static, "times")
        require(len(rows.axis.times) == rows.n_periods and not rows.layout.dating, "times")
    else:
        if isinstance(rows.axis.calendar, kinds.Offsets):  # these are counted one by one
            offset = rows.axis.calendar.offset
            reach = abs(rows.axis.origin) + rows.axis.step * rows.n_periods
            counted = offset.n > 0 and not isinstance(offset, pd.offsets.Tick)
            require(counted and reach <= MAX_HORIZON + len(rows.y), "frequency")
        ends = np.array([0, rows.n_periods - 1])
        require((rows.axis.places(rows.axis.labels(ends)) == ends).all(), "time axis")
    rows.label(0), rows.label(-1), rows.axis.describe()  # what cannot be shown fails now


def _check_cells(rows: Observations) -> None:
    given = rows.given_rows
    require(len(given) and 0 <= given.min() <= given.max() < len(rows.y), "rows")
    require(rows.given_labels is None or len(rows.given_labels) == len(given), "row labels")
    require((rows.span is None) == (rows.layout.span is None), "spans")
    if rows.span is not None:
        room = rows.periods_so_far()[:, None]
        require(not rows.repeated and ((rows.span >= 1) & (rows.span <= room)).all(), "spans")
        for name, spans in zip(rows.series, rows.span.T, strict=True):
            if isinstance(weights := rows.layout.span_of(name), tuple):
                require(np.isin(spans, (1, len(weights))).all(), "spans")
    require(set(rows.layout.dating) <= set(rows.series), "slower series")
    require(set(rows.inputs) == set(rows.needs.inputs), "inputs")
    for name, recipe in rows.needs.inputs.items():
        if recipe.is_grouping:
            codes, labels = rows.inputs[name], rows.levels[recipe.column]
            are_known = np.isnan(codes) | np.isin(codes, np.arange(len(labels)))
            require(are_known.all() and labels.is_unique and labels.nlevels == 1, "levels")
    check_observed(rows)


def _without_none(entries: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in entries.items() if value is not None}


def _from_axis(axis: Axis) -> dict[str, object]:
    saved = {"name": axis.name, "day_first": axis.day_first, "weeks": axis.numbering}
    if isinstance(axis, Uneven):
        return _without_none({"uneven": plain.from_index(axis.times)} | saved)
    calendar = _from_calendar(axis.calendar)
    if axis.slack or isinstance(axis.calendar, kinds.Months):
        calendar |= {"slack": axis.slack, "moved": np.ravel(axis.moved).tolist()}
    grid = {"clock": calendar, "origin": axis.origin, "step": axis.step}
    return _without_none(grid | saved | {"freq": axis.freq, "positions": axis.bare or None})


def _to_axis(saved: object) -> Axis:
    saved = typed(saved, dict)
    name, day_first = typed(saved.get("name"), str, None), typed(saved.get("day_first"), bool, None)
    require((weeks := typed(saved.get("weeks"), str, None)) in (None, *NUMBERINGS), "weeks")
    if "uneven" in saved:
        times = plain.to_index(saved["uneven"])
        ordered = times.is_monotonic_increasing and times.is_unique
        require(times.dtype.kind in "ifmM" and ordered, "times")
        return Uneven(times, name, day_first, weeks)
    origin, step = to_integers([saved["origin"], saved["step"]]).tolist()
    require(step > 0, "time axis")
    freq, bare = typed(saved.get("freq"), str, None), typed(saved.get("positions", False), bool)
    calendar = typed(saved["clock"], dict)
    slack = typed(calendar.get("slack", 0), int, float)
    require(0 <= slack < np.inf, "slack")
    moved = tuple(map(tuple, to_integers(calendar.get("moved", [])).reshape(-1, 2).tolist()))
    clock = _to_calendar(calendar)
    return Grid(clock, origin, step, name, freq, day_first, bare, slack, moved, weeks)


def _from_calendar(calendar: kinds.Calendar) -> dict[str, object]:
    kind = next(name for name, (known, _) in _CALENDARS.items() if known is type(calendar))
    saved: dict[str, object] = {"kind": kind}
    for name, form in _CALENDARS[kind][1].items():
        value = getattr(calendar, name)
        if form is None:
            saved[name] = plain.from_zone(value)
        else:
            saved[name] = np.ravel(value).tolist() if form is list else form(value)
    return saved


def _to_calendar(saved: object) -> kinds.Calendar:
    saved = typed(saved, dict)
    kind, forms = _CALENDARS[saved["kind"]]
    fields: dict[str, object] = {}
    saved = _OPTIONAL.get(saved["kind"], {}) | saved
    for name, form in forms.items():
        value = saved[name]
        if form is None:
            fields[name] = plain.to_zone(value)
        elif form is list:
            fields[name] = tuple(to_integers(value).tolist())
        else:
            fields[name] = float(typed(value, float, int)) if form is float else typed(value, form)
    require(fields.get("unit", "s") in kinds.PER_SECOND, "time unit")
    require(finite(fields.get("width", 1)) > 0, "step")
    finite(fields.get("start", 0))
    return kind(**fields)


def from_layout(layout: ColumnRoles) -> dict[str, object]:
    slower = {name: _from_axis(x.grid) | {"lead": x.lead} for name, x in layout.dating.items()}
    roles = {
        "target": list(layout.target),
        "time": layout.time,
        "unit": layout.unit,
        "repeated": layout.repeated,
        "span": layout.span,
        "time_parts": list(layout.time_parts),
        "slower": slower or None,
        "aggregate": None if layout.aggregate == "sum" else layout.aggregate,
    }
    return plain.without_empty(roles)


def to_layout(saved: object) -> ColumnRoles:
    saved = typed(saved, dict)
    aggregate = checked_aggregate(saved.get("aggregate", "sum"))
    time, unit = (typed(saved.get(role), str, None) for role in ("time", "unit"))
    repeated, span = typed(saved.get("repeated", False), bool), checked_span(saved.get("span"))
    target, parts = (texts(saved.get(role, [])) for role in ("target", "time_parts"))
    dating = {name: _to_dating(x) for name, x in typed(saved.get("slower", {}), dict).items()}
    return ColumnRoles(target, time, unit, repeated, span, aggregate, parts, dating)


def _to_dating(saved: object) -> Dating:
    grid, lead = typed(_to_axis(saved), Grid), typed(typed(saved, dict)["lead"], int)
    dated = isinstance(grid.calendar, kinds.Periods | kinds.Months | kinds.Days | kinds.Instants)
    require(dated and 0 <= lead < grid.step, "periods of a slower series")
    dating = Dating(grid, lead)
    first, second = dating.openings(np.arange(2))
    require(first < second, "periods of a slower series")
    return dating


def _from_keyed(keyed: KeyedColumn) -> dict[str, object]:
    keys = keyed.keys
    return {
        "units": keys.real.astype(int).tolist() if keyed.by_unit else None,
        "places": (keys.imag if keyed.by_unit else keys).tolist(),
        "values": keyed.values.tolist(),
    }


def _to_keyed(saved: object, rows: Observations) -> KeyedColumn:
    saved = typed(saved, dict)
    places = to_floats(saved["places"])
    require(not np.isnan(places).any(), "times")
    units = None if saved["units"] is None else to_integers(saved["units"], len(places))
    if units is not None:
        are_known = rows.units is not None and ((units >= 0) & (units < len(rows.units))).all()
        require(are_known, "units")
    return KeyedColumn.of(units, places, to_floats(saved["values"], len(places)))

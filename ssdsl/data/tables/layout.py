"""The roles of a table's columns."""

from collections.abc import Mapping
from typing import Literal, TypeVar, cast

import attrs
import numpy as np

from ssdsl.data.calendars.dating import Dating
from ssdsl.errors import DataError, require_choice, require_count
from ssdsl.limits import MAX_PERIODS, MAX_STATES

OneSpan = int | str | tuple[float, ...]  # a count, a column of them, or the periods' weights
Span = OneSpan | dict[str, OneSpan] | None
Aggregate = Literal["sum", "mean", "last"]
Aggregates = Aggregate | dict[str, Aggregate]
_Role = TypeVar("_Role")


@attrs.frozen
class ColumnRoles:
    """Which columns hold what."""

    target: tuple[str, ...] = ()
    time: str | None = None
    unit: str | None = None
    repeated: bool = False
    span: Span = None
    aggregate: Aggregates = "sum"
    time_parts: tuple[str, ...] = ()  # the columns that `time` is put together from, if several
    dating: dict[str, Dating] = attrs.field(factory=dict)  # the slower series' own periods

    def aggregate_of(self, series: str) -> Aggregate:
        """How an observation of a series is made from the periods of its span."""
        ways = self.aggregate
        return ways.get(series, "sum") if isinstance(ways, dict) else ways

    def span_of(self, series: str) -> OneSpan:
        """The periods that enter an observation of a series."""
        if self.aggregate_of(series) == "last":
            return 1
        span = self.span
        return span.get(series, 1) if isinstance(span, dict) else span or 1

    def span_columns(self) -> list[str]:
        """The columns that hold spans."""
        spans = self.span.values() if isinstance(self.span, dict) else [self.span]
        return [span for span in spans if isinstance(span, str)]

    def of_series(self, keys: Mapping[str, str]) -> "ColumnRoles":
        """The roles with only these keys in their mappings, each renamed as its series. Where no
        series is left with a span, the data have none."""
        span, ways = self.span, self.aggregate
        if isinstance(ways, dict):
            ways = _renamed(ways, keys)
        roles = attrs.evolve(self, aggregate=ways, dating=_renamed(self.dating, keys))
        if isinstance(span, dict):
            summed = {key: name for key, name in keys.items() if roles.aggregate_of(name) != "last"}
            span = _renamed(span, summed) or None
        return attrs.evolve(roles, span=span)

    def key_columns(self) -> list[str]:
        """The columns that place an observation, and so are not one."""
        keys = [name for name in (self.time, self.unit) if name is not None]
        return [*keys, *self.time_parts, *self.span_columns()]


NO_ROLES = ColumnRoles()


def _renamed(mapping: dict[str, _Role], names: Mapping[str, str]) -> dict[str, _Role]:
    return {names[key]: value for key, value in mapping.items() if key in names}


def periods_in(span: OneSpan) -> int:
    """The number of periods that a span covers, counting a column of spans as 1."""
    return len(span) if isinstance(span, tuple) else 1 if isinstance(span, str) else span


def checked_aggregate(aggregate: object) -> Aggregates:
    """A way to aggregate, or a plain mapping from series to ways."""
    if isinstance(aggregate, Mapping):
        return {str(series): _one_aggregate(way) for series, way in aggregate.items()}
    return _one_aggregate(aggregate)


def _one_aggregate(way: object) -> Aggregate:
    require_choice("aggregate", way, ("sum", "mean", "last"), DataError)
    return cast(Aggregate, way)


def checked_span(span: object) -> Span:
    """A span as plain numbers and names."""
    if isinstance(span, Mapping):
        return {str(series): _one_span(value) for series, value in span.items()}
    return None if span is None else _one_span(span)


def _one_span(span: object) -> OneSpan:
    if isinstance(span, str):
        return span
    if isinstance(span, list | tuple | np.ndarray):
        return _weights(span)
    count = require_count("A span that is not a column name", span, 1, DataError)
    if count > MAX_PERIODS:
        raise DataError(f"A span of {count:,} periods is past the limit of {MAX_PERIODS:,}.")
    return count


def _weights(span: list | tuple | np.ndarray) -> tuple[float, ...]:
    try:
        weights = np.array([np.nan if isinstance(x, str) else float(x) for x in span])
    except (TypeError, ValueError, OverflowError):
        weights = np.full(1, np.nan)
    if not (1 < len(weights) <= MAX_STATES and np.isfinite(weights).all() and weights.any()):
        raise DataError(
            f"The weights of a span must be from 2 to {MAX_STATES:,} finite numbers, not all zero, "
            "with the oldest period's first. For a span that differs by row, name a column."
        )
    return tuple(weights.tolist())

"""The roles of a table's columns."""

from collections.abc import Mapping
from typing import Literal

import attrs
import numpy as np

from ssdsl.errors import DataError, require_count
from ssdsl.limits import MAX_PERIODS, MAX_STATES

OneSpan = int | str | tuple[float, ...]  # a count, a column of them, or the periods' weights
Span = OneSpan | dict[str, OneSpan] | None
Aggregate = Literal["sum", "mean"]


@attrs.frozen
class ColumnRoles:
    """Which columns hold what."""

    target: tuple[str, ...] = ()
    time: str | None = None
    unit: str | None = None
    repeated: bool = False
    span: Span = None
    aggregate: Aggregate = "sum"
    time_parts: tuple[str, ...] = ()  # the columns that `time` is put together from, if several

    def span_of(self, series: str) -> OneSpan:
        """The span that is stated for a series."""
        return (self.span.get(series) if isinstance(self.span, dict) else self.span) or 1

    def span_columns(self) -> list[str]:
        """The columns that hold spans."""
        spans = self.span.values() if isinstance(self.span, dict) else [self.span]
        return [span for span in spans if isinstance(span, str)]

    def key_columns(self) -> list[str]:
        """The columns that place an observation, and so are not one."""
        keys = [name for name in (self.time, self.unit) if name is not None]
        return [*keys, *self.time_parts, *self.span_columns()]


NO_ROLES = ColumnRoles()


def periods_in(span: OneSpan) -> int:
    """The number of periods that a span covers, counting a column of spans as 1."""
    return len(span) if isinstance(span, tuple) else 1 if isinstance(span, str) else span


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

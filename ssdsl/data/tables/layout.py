"""The roles of a table's columns."""

from collections.abc import Mapping

import attrs

from ssdsl.errors import DataError, require_count
from ssdsl.limits import MAX_PERIODS

Span = int | str | dict[str, int | str] | None


@attrs.frozen
class Layout:
    """Which columns hold what."""

    target: tuple[str, ...] = ()
    time: str | None = None
    unit: str | None = None
    repeated: bool = False
    span: Span = None
    aggregate: str = "sum"
    time_parts: tuple[str, ...] = ()  # the columns that `time` is put together from, if several

    def span_columns(self) -> list[str]:
        """The columns that hold spans."""
        spans = self.span.values() if isinstance(self.span, dict) else [self.span]
        return [span for span in spans if isinstance(span, str)]

    def key_columns(self) -> list[str]:
        """The columns that place an observation, and so are not one."""
        keys = [name for name in (self.time, self.unit) if name is not None]
        return [*keys, *self.time_parts, *self.span_columns()]


NO_ROLES = Layout()


def checked_span(span: object) -> Span:
    """A span as plain numbers and names."""
    if isinstance(span, Mapping):
        return {str(series): _one_span(value) for series, value in span.items()}
    return None if span is None else _one_span(span)


def _one_span(span: object) -> int | str:
    if isinstance(span, str):
        return span
    count = require_count("A span that is not a column name", span, 1, DataError)
    if count > MAX_PERIODS:
        raise DataError(f"A span of {count:,} periods is past the limit of {MAX_PERIODS:,}.")
    return count

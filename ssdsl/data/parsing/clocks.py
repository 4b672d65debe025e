"""The time of day in one shape of text, and its offset from UTC."""

import re

import attrs
import numpy as np

from ssdsl.data.parsing.fields import SECOND, time_of_day
from ssdsl.data.parsing.shapes import Shape

_ZONES_BY_OFFSET = {
    -8: "pst",
    -7: "pdt mst",
    -6: "mdt cst",
    -5: "cdt est",
    -4: "edt",
    0: "z utc gmt wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest msk",
    9: "jst kst",
    10: "aest",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_HOURS_AHEAD = {name: hours for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
_ZONE = (
    rf"\s*(?P<zone>{'|'.join(_HOURS_AHEAD)})?"
    r"\s*(?:(?P<sign>[-+−])(?P<hours>99|(?<=[ct].)9)(?::?(?P<minutes>99))?(?:\s[a-z]{3,4}$)?)?"
)
_FRACTION = r"(?:[.,](?P<fraction>9+))?"
_HALF_DAY = r"(?P<half>[ap])\.?\s?m\.?"
_MORNING, _AFTERNOON = ("a", "上午", "午前", "오전"), ("p", "下午", "午後", "오후")
_EASTERN_HALF_DAY = rf"(?P<half>{'|'.join(_MORNING[1:] + _AFTERNOON[1:])})\s*"
_WITH_COLONS = rf"(?P<hour>99?):(?P<minute>99)(?::(?P<second>99){_FRACTION})?"
_LAST = rf"{_ZONE}\s*$"
_CLOCKS = [
    re.compile(clock, re.IGNORECASE)
    for clock in (
        rf"{_EASTERN_HALF_DAY}{_WITH_COLONS}{_LAST}",
        # Only this one is plain enough to be known before the date, or in the middle of it.
        rf"(?:(?<=9)t|(?<=[^\W\d]9999:)|(?<=^9{{8}})|(?<![9:])){_WITH_COLONS}"
        rf"\s*(?:{_HALF_DAY}|uhr|h)?{_ZONE}(?=,?\s.*9|\s*$)",
        rf"(?:(?<=-99)t|(?<=9{{8}})[t\s:_])(?P<hour>99)(?P<minute>99)?(?P<second>99)?{_FRACTION}{_LAST}",
        r"(?:(?<=9{4}[\s_])|(?<=[-./]99[\s_])|klo?\.?\s)(?P<hour>99?)[-h.](?P<minute>99)"
        rf"(?:[-.](?P<second>99){_FRACTION})?\s*(?:{_HALF_DAY})?{_LAST}",
        rf"(?<=\s)(?P<hour>99?)\s*{_HALF_DAY}{_LAST}",
        rf"(?<!9)(?P<hour>99?)[時时시点](?:\s*(?P<minute>99?)[分분])?{_LAST}",
        rf"(?:(?<=9999-99-99\s)|(?<=99[./]99[./]9999\s))(?P<hour>99?)\s*(?:h|uhr)?{_LAST}",
    )
]


@attrs.frozen(eq=False)
class Clock:
    """Where a shape has its time of day."""

    found: re.Match[str]

    @property
    def has_zone(self) -> bool:
        """Whether the time of day comes with its offset from UTC."""
        return bool(self.found["zone"] or self.found["sign"])

    def times_of_day(self, shape: Shape) -> np.ndarray:
        """Nanoseconds since midnight; negative where the text is no time."""
        hour, minute, second = (self._digits(shape, part) for part in ("hour", "minute", "second"))
        parts, nanoseconds = self.found.groupdict(), second * SECOND
        if parts.get("fraction"):
            start, stop = self.found.span("fraction")
            stop = min(stop, start + 9)
            nanoseconds += shape.number(start, stop) * 10 ** (9 - (stop - start))
        if half := parts.get("half"):
            hour = np.where(hour > 12, hour, hour % 12 + (12 if half.lower() in _AFTERNOON else 0))
        return time_of_day(hour, minute, nanoseconds)

    def offsets(self, shape: Shape) -> np.ndarray | int:
        """Minutes ahead of UTC."""
        if not self.found["sign"]:
            return 60 * _HOURS_AHEAD[self.found["zone"].casefold()]
        minutes = 60 * self._digits(shape, "hours") + self._digits(shape, "minutes")
        return minutes if self.found["sign"] == "+" else -minutes

    def _digits(self, shape: Shape, part: str) -> np.ndarray:
        if not self.found.groupdict().get(part):
            return np.zeros(len(shape.rows), np.int64)
        return shape.number(*self.found.span(part))


def clock_in(shape: str) -> Clock | None:
    """The time of day that a shape has, if any."""
    return next((Clock(found) for pattern in _CLOCKS if (found := pattern.search(shape))), None)

"""One way to read a column of time labels."""

import enum
from typing import Any

import attrs
import pandas as pd


class Support(enum.Enum):
    """How far the spelling alone speaks for reading numbers as dates."""

    CERTAIN = enum.auto()  # plain numbers hardly ever look like this
    LIKELY = enum.auto()  # taken if it leaves fewer periods absent than the plain numbers do
    WEAK = enum.auto()  # taken if it leaves far fewer


@attrs.frozen(eq=False)
class Reading:
    """The time of each row."""

    times: pd.Index
    order: str = ""  # of the fields, such as "dmy"; empty where the labels were times already
    support: Support = Support.CERTAIN
    objection: str = ""  # why the labels are refused, if this is what they mean
    numbering: str | None = None  # of weeks, where it is not ISO's

    @property
    def day_first(self) -> bool | None:
        """Whether the day comes before the month, where either might."""
        return {"dmy": True, "mdy": False}.get(self.order)

    @property
    def conventions(self) -> dict[str, Any]:
        """What an axis keeps, to read later labels in the same way."""
        return {"day_first": self.day_first, "numbering": self.numbering}

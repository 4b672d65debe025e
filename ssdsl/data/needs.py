"""What a model asks of its data."""

from collections.abc import Mapping

import attrs

from ssdsl.data.timed import Timed


@attrs.frozen
class Recipe:
    """How an input is made from a data column."""

    column: str
    lag: int = 0
    level: str | None = None  # a dummy: 1 where the column's text equals this
    is_grouping: bool = False  # the number of the row's level, among `Observations.levels`


@attrs.frozen(eq=False)
class Needs:
    """The series and inputs that a model reads, and the kind of time axis it can use."""

    series: tuple[str, ...] = ()  # empty where the model does not name them
    likely_targets: tuple[str, ...] = ()  # for one unnamed series, among several spare columns
    inputs: Mapping[str, Recipe] = attrs.field(factory=dict)
    per_period: frozenset[str] = frozenset()  # inputs to the state equation
    held: frozenset[str] = frozenset()  # lagged inputs that have the first value before the data
    levels: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)  # of categorical columns
    uneven: bool = False  # whether the model can do without a regular grid
    own_times: bool = False  # whether units on an uneven axis may skip one another's times
    whole_gaps: bool = False  # whether it would change the model to split a gap into periods
    static: bool = False  # whether nothing moves, so that times on no grid will do too
    timed: Mapping[str, Timed] = attrs.field(factory=dict)  # inputs that the calendar supplies
    power: float | None = None  # of the Box–Cox transform that the model describes

    @property
    def takes_any_order(self) -> bool:
        """Whether this is a mixed model without time, whose rows' numbers are only their labels."""
        recipes = self.inputs.values()
        is_timeless = self.static and not self.timed and not any(x.lag for x in recipes)
        return is_timeless and any(x.is_grouping for x in recipes)

    def regressors(self) -> list[str]:
        """The columns that are read as numbers or dummies, rather than only as groupings."""
        return list(dict.fromkeys(x.column for x in self.inputs.values() if not x.is_grouping))

    def columns(self) -> dict[str, int]:
        """The columns that inputs are made from, each with its longest lag."""
        longest: dict[str, int] = {}
        for recipe in self.inputs.values():
            longest[recipe.column] = max(recipe.lag, longest.get(recipe.column, 0))
        return longest

"""What a model asks of data, and the validated arrays that it gets."""

from collections.abc import Mapping

import attrs


@attrs.frozen
class Recipe:
    """How an input is made from a data column."""

    column: str
    lag: int = 0
    level: str | None = None  # a dummy: 1 where the column's text equals this


@attrs.frozen(eq=False)
class Needs:
    """What a model asks of its data."""

    series: tuple[str, ...] = ()  # empty where the model does not name them
    inputs: Mapping[str, Recipe] = attrs.field(factory=dict)
    per_period: frozenset[str] = frozenset()  # inputs to the state equation
    levels: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)  # of categorical columns
    uneven: bool = False  # whether the model can do without a regular grid

"""Random effects by level, and predictions of any rows, on the user's own labels."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import attrs
import pandas as pd

from ssdsl.backends import ALL
from ssdsl.data import DataLike, Observations
from ssdsl.data.alignment.levels import first_rows
from ssdsl.data.reading.future import timeless_rows
from ssdsl.errors import ModelError, NotApplicable, hint, listing
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.posteriors.conditioned import ConditionedStates
from ssdsl.posteriors.varying import ConditionedVarying
from ssdsl.results.estimate import Estimate
from ssdsl.results.plots.paths import in_order
from ssdsl.symbolic.block import Block
from ssdsl.symbolic.levels import drawn_once, groupings_of, moving_states

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False)
class ByLevel(Estimate):
    """An estimate with a row for each level or unit, which plots in order of size."""

    def plot(self, ax: Axes | None = None) -> Figure:
        """A matplotlib Figure of the means from the least to the greatest, with 95% intervals."""
        mean, lower, upper = (pd.DataFrame(part) for part in (self.mean, *self.interval()))
        return in_order(self._title, mean, lower, upper, ax)


def random_effects(states: ConditionedStates[StateSpaceLikelihood], name: str) -> ByLevel:
    block, data = states.structure.block, states.data
    drawn = set(drawn_once(block))
    terms = {term.name: at for term in block.terms if (at := sorted(drawn & {*term.states}))}
    if not isinstance(name, str) or name not in terms:
        advice = hint(name, terms) if terms else "Add one with RandomEffect."
        raise ModelError(f"The model has no random effect {name!r}. {advice}")
    at = terms[name]
    if level := groupings_of(block).get(at[0]):
        rows, index = first_rows(data, level.columns)
    else:
        rows = data.bounds[1:] - 1
        index = pd.RangeIndex(1) if data.units is None else data.units
    places = [block.output_names.index(block.states[state]) for state in at]
    mean, var = (part[:, places] for part in states.signals.states(rows, ALL))
    title = f"Random effects of {name}"
    columns = [_column_of(block, state) for state in at]
    if columns == [()]:
        return ByLevel(pd.Series(mean[:, 0], index.copy(), name=name), var, title)
    header = pd.Index([column[0] if len(column) == 1 else column for column in columns])
    return ByLevel(pd.DataFrame(mean, index.copy(), header), var, title)


def unit_params(states: ConditionedStates[StateSpaceLikelihood]) -> ByLevel:
    if not isinstance(states, ConditionedVarying):
        raise NotApplicable("No parameter varies by unit. Name some with model.vary(...).")
    names = [median.name for median in states.likelihood.variation.medians]
    params, title = states.unit_params(), f"{names[0] if len(names) == 1 else 'Parameters'} by unit"
    mean = pd.DataFrame(params.mean, states.data.units, names)
    return ByLevel(mean, params.var, title, quantile=params.quantile)


def _column_of(block: Block, state: int) -> tuple[Hashable, ...]:
    """The series of a state's copy, and the column that it multiplies, as far as it has those."""
    name = block.states[state].removeprefix(f"{block.term_of(state).name}.")
    loaded = [block.series[i] for i, j in block.Z if j == state and block.series]
    series = tuple(x for x in loaded if name.endswith(f"[{x}]") and len(loaded) == 1)
    name = name.removesuffix(f"[{series[0]}]") if series else name
    if listed := re.fullmatch(r"value\[(.*)\]", name, re.DOTALL):
        return *series, 1 if listed[1] == "1" else listed[1]
    return series if name == "value" else (*series, name)


def rows_to_predict(
    states: ConditionedStates[StateSpaceLikelihood], rows: DataLike
) -> Observations:
    block, needs = states.structure.block, states.structure.needs
    moving = [block.term_of(state).name for state in sorted(moving_states(block))]
    moving += [*needs.timed, *(name for name, recipe in needs.inputs.items() if recipe.lag)]
    if moving:
        raise ModelError(
            f"`predict(rows)` is for a model in which nothing moves in time, but "
            f"{listing(dict.fromkeys(moving))} does. Use `forecast` with `exog`, or `interpolate`."
        )
    plan = states.signals.plan
    by_unit = bool(set(plan.states) - plan.shared or states.structure.variation)
    return timeless_rows(states.parts[-1], rows, by_unit)


def level_counts(states: ConditionedStates[StateSpaceLikelihood]) -> dict[str, str]:
    """The line of a summary that counts each grouping's levels, if there are any."""
    groupings = groupings_of(states.structure.block)
    levels = dict.fromkeys(groupings[state] for state in sorted(groupings))
    counts = (f"{len(first_rows(states.data, x.columns)[0]):,} of {x.label}" for x in levels)
    return {"Levels": ", ".join(counts)} if levels else {}


def has_row_order(block: Block) -> bool:
    """Whether tests along the rows mean anything: not with levels and nothing that moves."""
    return bool(moving_states(block) or not groupings_of(block))

"""Making the model's inputs from columns: lags, dummies, and the check for missing values."""

from collections.abc import Iterable

import attrs
import numpy as np

from ssdsl.data.alignment.matching import ByRow, ByTime, match
from ssdsl.data.alignment.rows import spread
from ssdsl.data.alignment.targets import forget, needed_rows
from ssdsl.data.calendars.axis import Uneven
from ssdsl.data.keyed import KeyedColumn, Store
from ssdsl.data.needs import Needs, Recipe
from ssdsl.data.observations import Observations
from ssdsl.data.parsing.cells import Column, Where
from ssdsl.data.parsing.labels import as_codes
from ssdsl.data.parsing.numbers import as_numbers
from ssdsl.data.tables.table import Table
from ssdsl.errors import DataError


def encode(column: Column, name: str, needs: Needs, where: Where) -> np.ndarray:
    """A column as floats: its numbers, or the positions of its levels."""
    if name in needs.levels:
        return as_codes(column, needs.levels[name], name, where)
    return as_numbers(column, name, where)


@attrs.define(eq=False)
class Inputs:
    """Everything known about the input columns while some rows are being read."""

    rows: Observations
    units: np.ndarray | None
    places: np.ndarray
    ahead: dict[str, KeyedColumn]
    past: dict[str, KeyedColumn]
    own: dict[str, np.ndarray] = attrs.field(factory=dict)  # a value for each of the rows
    waiting: list[Table] = attrs.field(factory=list)

    @classmethod
    def of(cls, rows: Observations, store: Store) -> "Inputs":
        """The inputs that earlier rows left."""
        units = None if rows.units is None else rows.row_units()
        places = rows.axis.places_of(rows.period)
        return cls(rows, units, places, dict(store.ahead), dict(store.past))

    def add_sources(self, sources: Iterable[Table], table: Table) -> None:
        """Draw on the model's own regressors, for the rows of the user's `table`."""
        wanted = self.rows.needs.columns()
        for source in sources:
            columns = {name: column for name, column in source.columns.items() if name in wanted}
            if not columns:
                continue
            source = attrs.evolve(source, columns=columns)
            matched = match(source, table, self.rows)
            for name, column in columns.items():
                self._add(name, encode(column, name, self.rows.needs, source.label), matched)
            if matched.waiting is not None and len(matched.waiting):
                self.waiting.append(source.take(matched.waiting))

    def _add(self, name: str, values: np.ndarray, matched: ByRow | ByTime) -> None:
        if isinstance(matched, ByTime):
            keyed = KeyedColumn.of(matched.units, matched.places, values[matched.kept])
            self.ahead[name] = keyed.merged(self.ahead.get(name))
            return
        self.own[name] = spread(self.rows, np.append(values, np.nan)[matched.found])
        if matched.onward:
            places = self.places[-1] + np.arange(1, matched.onward + 1)
            self.ahead[name] = KeyedColumn.of(None, places, values[-matched.onward :])

    def add_columns(self, table: Table, names: Iterable[str], where: Where) -> None:
        """Draw on columns of the user's table, where no source has given a value."""
        for name in names:
            values = encode(table.get(name, "input column"), name, self.rows.needs, where)
            self.own[name] = _first_known([self.own.get(name), spread(self.rows, values)])

    def override(self, name: str, values: np.ndarray) -> None:
        """Put a value for each row before anything that a source has."""
        self.own[name] = self.current(name, values)
        if (ahead := self.ahead.pop(name, None)) is not None and self.rows.needs.columns()[name]:
            keyed = KeyedColumn.of(self.units, self.places, self.own[name])
            self.past[name] = keyed.merged(self._per_unit(ahead)).merged(self.past.get(name))

    def _per_unit(self, keyed: KeyedColumn) -> KeyedColumn:
        """A keyed column that all units share, as far as the rows' lags can see it."""
        if self.units is None or keyed.by_unit:
            return keyed
        lags = {recipe.lag for recipe in self.rows.needs.inputs.values()}
        units = np.tile(self.units, len(lags))
        places = np.concatenate([self.places - lag for lag in lags])
        return KeyedColumn.of(units, places, keyed.at(None, places))

    def current(self, name: str, preferred: np.ndarray | None = None) -> np.ndarray:
        """A column's value at each row."""
        keyed = self.ahead.get(name)
        ahead = None if keyed is None else keyed.at(self.units, self.places)
        known = [values for values in (preferred, ahead, self.own.get(name)) if values is not None]
        return _first_known(known) if known else np.full(len(self.places), np.nan)

    def history(self, name: str) -> list[KeyedColumn]:
        """The keyed columns in which a column's lags are found."""
        if isinstance(self.rows.axis, Uneven):
            raise DataError(f"Lags of {name!r} need a regular grid, but the times are uneven.")
        values = self.current(name)
        if self.rows.repeated:
            values = _one_per_period(self.rows, name, values)
        recent = KeyedColumn.of(self.units, self.places, values).merged(self.past.get(name))
        return [self.ahead[name], recent] if name in self.ahead else [recent]

    def make_inputs(self) -> np.ndarray:
        """Set the rows' inputs and store. Gives the rows whose lags lie before a column begins."""
        rows, longest = self.rows, self.rows.needs.columns()
        histories = {name: self.history(name) for name, lag in longest.items() if lag}
        too_early = np.zeros(len(rows.y), bool)
        made: dict[tuple[str, int], np.ndarray] = {}
        for name, recipe in rows.needs.inputs.items():
            column, lag = recipe.column, recipe.lag
            if (column, lag) not in made and lag:
                lagged = [keyed.at(self.units, self.places - lag) for keyed in histories[column]]
                made[column, lag] = _first_known(lagged)
                too_early |= self._before_start(histories[column], lag)
            elif (column, lag) not in made:
                made[column, lag] = self.current(column)
            rows.inputs[name] = make_input(made[column, lag], recipe, rows.needs)
        self._keep(longest, histories)
        return too_early

    def _before_start(self, keyed_columns: list[KeyedColumn], lag: int) -> np.ndarray:
        rows = self.rows
        early = ~np.logical_or.reduce(
            [t.has_begun(self.units, self.places - lag) for t in keyed_columns]
        )
        if not any(len(keyed.keys) for keyed in keyed_columns):
            return np.zeros_like(early)
        if rows.earlier is None:
            return early
        # Only the end of the past is kept, so its absence says nothing about where it began.
        return early & (rows.period - lag < rows.extent()[0, rows.row_units()])

    def _keep(self, longest: dict[str, int], histories: dict[str, list[KeyedColumn]]) -> None:
        rows, ahead = self.rows, self.ahead
        last = rows.axis.places_of(rows.extent()[1])
        if rows.earlier is None:
            # A unit that joins a panel later may start at any time, so shared values all stay.
            ahead = {
                name: keyed
                if rows.units is not None and not keyed.by_unit
                else keyed.after(last - longest[name])
                for name, keyed in ahead.items()
            }
        past = {
            name: keyed_columns[-1].after(last - longest[name])
            for name, keyed_columns in histories.items()
        }
        ahead = {name: keyed for name, keyed in ahead.items() if len(keyed.keys)}
        rows.store = Store(ahead, past, tuple(self.waiting))


def _first_known(candidates: Iterable[np.ndarray | None]) -> np.ndarray:
    result, *others = (values for values in candidates if values is not None)
    for values in others:
        result = np.where(np.isnan(result), values, result)
    return result


def make_input(values: np.ndarray, recipe: Recipe, needs: Needs) -> np.ndarray:
    """From a column's numbers or codes: the same, or the dummy of a level."""
    if recipe.level is None and recipe.column in needs.levels:
        raise DataError(f"Column {recipe.column!r} is categorical, but the model needs numbers.")
    if recipe.level is None:
        return values
    levels = needs.levels[recipe.column]
    code = levels.index(recipe.level) if recipe.level in levels else -1
    return np.where(np.isnan(values), np.nan, values == code)


def _one_per_period(rows: Observations, name: str, values: np.ndarray) -> np.ndarray:
    """`values`, once it is certain that the rows of a period agree."""
    known = ~np.isnan(values)
    groups, present = np.cumsum(rows.opens_period())[known], values[known]
    if (differ := (groups[1:] == groups[:-1]) & (present[1:] != present[:-1])).any():
        at = int(differ.argmax())
        raise DataError(
            f"{name!r} belongs to the period, but the rows at "
            f"{rows.label(int(np.flatnonzero(known)[at]))} disagree: "
            f"{present[at]:g} and {present[at + 1]:g}."
        )
    return values


def check_inputs(rows: Observations, needed: np.ndarray, advice: str) -> None:
    """Refuse inputs that are missing in the `needed` rows, or in any row if the state uses them."""
    for name, values in rows.inputs.items():
        recipe, per_period = rows.needs.inputs[name], name in rows.needs.per_period
        missing = np.isnan(values) if per_period else np.isnan(values) & needed
        if missing.any():
            row, count = int(missing.argmax()), int(missing.sum())
            lagged = f", lagged by {recipe.lag}," if recipe.lag else ""
            more = f" (and in {count - 1} more rows)" if count > 1 else ""
            why = (
                advice if needed[row] else "It enters the state equation, so every period needs it."
            )
            raise DataError(
                f"The input {recipe.column!r}{lagged} has no value at {rows.label(row)}{more}. "
                + why
            )
        if per_period and rows.repeated:
            _one_per_period(rows, recipe.column, values)


def complete(inputs: Inputs, every_row: bool) -> None:
    """Give observed rows their inputs, or all the user's rows if `every_row`."""
    rows = inputs.rows
    too_early = inputs.make_inputs()
    if every_row:
        check_inputs(rows, rows.is_given() & ~too_early, "Every row needs it.")
    else:
        forget(rows, too_early)
        check_observed(rows)


def check_observed(rows: Observations) -> None:
    """Refuse inputs that are missing where an observation needs them."""
    check_inputs(rows, needed_rows(rows), "Supply it, or make the target missing there too.")

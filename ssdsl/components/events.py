"""Regressors that the calendar supplies: a drift, and events."""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from typing import Literal, Self, TypeAlias, get_args

import attrs
import numpy as np
import pandas as pd

from ssdsl.components.arguments import Frozen, identity, names_in
from ssdsl.components.base import Component
from ssdsl.data import Observations
from ssdsl.data.alignment.targets import needed_rows
from ssdsl.data.timed import Event, Time, Timed, TimeSinceStart
from ssdsl.errors import DataError, ModelError, listing, require_choice, require_count
from ssdsl.limits import MAX_PERIODS
from ssdsl.models.composition import Scope
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.symbols import Input
from ssdsl.symbolic.system import System, annotated

EventKind = Literal["pulse", "level", "slope"]
TimeLike: TypeAlias = str | float | datetime.date | datetime.timedelta | np.datetime64 | pd.Period


class CalendarRegression(Component):
    """Constant coefficients of inputs that need no column of data."""

    def _regressors(self) -> dict[str, Timed]:
        """The regressors, by the names of their coefficients."""
        raise NotImplementedError

    def _inputs(self) -> dict[str, Timed]:
        name = self.name or self.default_name
        return {f"{name}.{getattr(x, 'name', 't')}": x for x in self._regressors().values()}

    def _resolved(self, scope: Scope) -> Self:
        resolved = super()._resolved(scope)
        scope.timed |= resolved._inputs()
        return resolved

    def block(self) -> System:
        regressors = self._regressors()
        T = identity(len(regressors))
        Z = {(0, j): Input(name) for j, name in enumerate(self._inputs())}
        states = [getattr(x, "name", "value") for x in regressors.values()]
        system = System(T=T, Z=Z, states=states)
        return annotated(system, coefficients=tuple(regressors), coefficient_map=T)


@attrs.frozen(repr=False, eq=False)
class Drift(CalendarRegression):
    """A constant change per period, reported among the coefficients as `drift`.

    Its effect is 0 in the first period. On uneven times it is per day, or per unit of time.

    Parameters
    ----------
    name, initial
        As in `Component`.
    """

    default_name = "drift"

    def _regressors(self) -> dict[str, Timed]:
        return {self.name or self.default_name: TimeSinceStart()}


def _time(time: object, name: str) -> Time:
    """The time of an event as text or a number, which a saved file can hold."""
    time = pd.Timestamp(time) if isinstance(time, np.datetime64) else time
    if pd.api.types.is_scalar(time) and not pd.isna(time) and not isinstance(time, bool | np.bool_):
        if isinstance(time, numbers.Real) and np.isfinite(float(time)):
            return int(float(time)) if float(time).is_integer() else float(time)
        if isinstance(time, str | datetime.date | datetime.timedelta | pd.Period):
            return str(time).strip()
    raise ModelError(f"The event {name!r} takes a time or a list of times, not {time!r:.60}.")


def _dates(dates: Mapping[str, TimeLike | Iterable[TimeLike]]) -> dict[str, tuple[Time, ...]]:
    if not (names := names_in(dates)):
        raise ModelError(
            "`dates` must map names to times, as {'strike': '2020-03', 'sale': [...]}, not "
            f"{dates!r:.60}."
        )
    events = {}
    for name in names:
        given = dates[name]
        times = (
            given if isinstance(given, Iterable) and pd.api.types.is_list_like(given) else [given]
        )
        events[name] = tuple(sorted({_time(time, name) for time in times}, key=str))
        if not events[name]:
            raise ModelError(f"The event {name!r} has no times.")
    return Frozen(events)


@attrs.frozen(repr=False, eq=False)
class Events(CalendarRegression):
    """The effects of events at known times, past and future. Forecasts need no `exog` for them.

    Parameters
    ----------
    dates : mapping
        From each coefficient's name to a time, or to many. A date counts in the period that holds
        it, and a longer time, such as "2020-03" in daily data, in all the periods that it touches.
    kind : {"pulse", "level", "slope"}
        The regressor is 1 at those times; or rises by 1 at each and stays; or rises by 1 in every
        period from each on.
    before, after : int
        The periods by which a pulse is widened.
    """

    default_name = "events"
    dates: Mapping[str, tuple[Time, ...]] = attrs.field(converter=_dates)
    kind: EventKind = "pulse"
    before: int = 0
    after: int = 0

    def _check(self) -> None:
        super()._check()
        require_choice("kind of event", self.kind, get_args(EventKind))
        require_size(len(self.dates), "Events")
        width = require_count("`before`", self.before) + require_count("`after`", self.after)
        if width > MAX_PERIODS:
            raise ModelError(f"A pulse can be widened by at most {MAX_PERIODS:,} periods.")
        if width and self.kind != "pulse":
            raise ModelError(f"`before` and `after` widen a pulse, but the kind is {self.kind!r}.")

    def _regressors(self) -> dict[str, Timed]:
        return {
            name: Event(name, times, self.kind, int(self.before), int(self.after))
            for name, times in self.dates.items()
        }

    def _question(self, data: Observations) -> None:
        for name, event in self._regressors().items():
            if not event.values(data.axis, data.period)[needed_rows(data)].any():
                raise DataError(
                    f"The data never see the event {name!r}, at {listing(self.dates[name])}: they "
                    f"run from {data.axis.text(0)} to {data.axis.text(data.n_periods - 1)}, and "
                    "have no value that it affects. Leave it out, or add an earlier time of it."
                )

"""Regressors that the calendar supplies: a drift, events, holidays and trading days."""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from typing import ClassVar, Literal, Self, TypeAlias, get_args

import attrs
import numpy as np
import pandas as pd

from ssdsl.components.arguments import Frozen, names_in
from ssdsl.components.base import Component
from ssdsl.data import Observations
from ssdsl.data.alignment.targets import needed_rows
from ssdsl.data.calendars.axis import Grid
from ssdsl.data.timed import (
    Curve,
    EasterShare,
    Event,
    HolidayDays,
    Time,
    Timed,
    TimeSinceStart,
    WeekdayExcess,
    dating_of,
    public_holidays,
)
from ssdsl.errors import DataError, ModelError, listing, require_choice, require_count, warn
from ssdsl.limits import MAX_PERIODS
from ssdsl.models.composition import Scope
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.sparse import identity
from ssdsl.symbolic.symbols import Input, finite_number
from ssdsl.symbolic.system import System, annotated

EventKind = Literal["pulse", "level", "slope"]
TimeLike: TypeAlias = str | float | datetime.date | datetime.timedelta | np.datetime64 | pd.Period
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_LONGEST_EASTER = 80  # days from New Year to the earliest Easter
_YEAR = 365


class CalendarRegression(Component):
    """Constant coefficients of inputs that need no column of data."""

    _is_droppable: ClassVar[bool] = False  # whether an undetermined coefficient has no effect

    def _regressors(self) -> dict[str, Timed]:
        """The regressors, by the names of their coefficients."""
        raise NotImplementedError

    def _inputs(self) -> dict[str, Timed]:
        name = self.name or self.default_name
        return {f"{name}.{getattr(x, 'name', 't')}": x for x in self._regressors().values()}

    def _resolved(self, scope: Scope) -> Self:
        resolved = super()._resolved(scope)
        scope.timed |= resolved._inputs()
        if self._is_droppable:
            scope.droppable |= resolved._inputs().keys()
        return resolved

    def block(self) -> System:
        regressors = self._regressors()
        T = identity(len(regressors))
        Z = {(0, j): Input(name) for j, name in enumerate(self._inputs())}
        states = [getattr(x, "name", "value") for x in regressors.values()]
        system = System(T=T, Z=Z, states=states)
        return annotated(system, coefficients=tuple(regressors), coefficient_map=T)


class DayCounts(CalendarRegression):
    """Regressors that count some of the days in each period."""

    _is_droppable = True

    def _check_data(self, data: Observations) -> None:
        if isinstance(data.axis, Grid) and (doubt := dating_of(data.axis)[1]):
            warn(f"{doubt} To settle which days it has, index the data by periods, such as 2005Q1.")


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

    def _check_data(self, data: Observations) -> None:
        for name, event in self._regressors().items():
            if not event.values(data.axis, data.period)[needed_rows(data)].any():
                raise DataError(
                    f"The data never see the event {name!r}, at {listing(self.dates[name])}: they "
                    f"run from {data.axis.text(0)} to {data.axis.text(data.n_periods - 1)}, and "
                    "have no value that it affects. Leave it out, or add an earlier time of it."
                )


@attrs.frozen(repr=False, eq=False)
class OptionalEvents(Events):
    """`Events` as `Auto` and `backtest` use them: one that the data do not show has no effect."""

    _is_droppable = True

    def _check_data(self, data: Observations) -> None:
        """Accepts any data."""


@attrs.frozen(repr=False, eq=False)
class Holidays(DayCounts):
    """A coefficient for each public holiday of a country. It needs the extra `holidays`.

    A period longer than a day gets the number of the holiday's days in it. A holiday that the
    data never see, or cannot tell from other terms, has no effect, and its coefficient is NaN.

    Parameters
    ----------
    country : str
        Its ISO 3166 code, such as "DE".
    subdiv : str, optional
        The code of a state or province, such as "BY".
    before, after : int
        The days around each holiday that share its coefficient.
    """

    default_name = "holidays"
    country: str
    subdiv: str | None = None
    before: int = 0
    after: int = 0

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.country, str) or not isinstance(self.subdiv, str | None):
            raise ModelError(
                "Holidays takes the codes of a country and of a part of it, as Holidays('DE', "
                f"'BY'), not {self.country!r:.40} and {self.subdiv!r:.40}."
            )
        if require_count("`before`", self.before) + require_count("`after`", self.after) >= _YEAR:
            raise ModelError("`before` and `after` count days, and must leave some of the year.")
        if not public_holidays(self.country, self.subdiv):
            raise ModelError(f"No public holidays are known for {self.country!r}.")

    def _regressors(self) -> dict[str, Timed]:
        place, widths = (self.country, self.subdiv), (int(self.before), int(self.after))
        return {name: HolidayDays(name, *place, *widths) for name in public_holidays(*place)}


@attrs.frozen(repr=False, eq=False)
class TradingDays(DayCounts):
    """The weekdays of each month or quarter, as in X-13: the numbers of Mondays … Saturdays, each
    less that of Sundays. The coefficients are `monday` … `saturday`.

    Parameters
    ----------
    name, initial
        As in `Component`.
    """

    default_name = "trading_days"

    def _regressors(self) -> dict[str, Timed]:
        return {name: WeekdayExcess(name, at) for at, name in enumerate(_WEEKDAYS)}


@attrs.frozen(repr=False, eq=False)
class Easter(DayCounts):
    """The effect of the days before Easter on months or quarters, as in X-13, named `easter`.

    Parameters
    ----------
    days : int
        The regressor is the share of this many days before Easter Sunday that lie in the period.
    """

    default_name = "easter"
    days: int = 8

    def _check(self) -> None:
        super()._check()
        if require_count("`days`", self.days, 1) > _LONGEST_EASTER:
            raise ModelError(f"`days` must be at most {_LONGEST_EASTER}, not {self.days}.")

    def _regressors(self) -> dict[str, Timed]:
        return {self.name or self.default_name: EasterShare(int(self.days))}


@attrs.frozen(repr=False, eq=False)
class KnownEffect(Component):
    """A `Curve` as a term, with nothing to estimate: a seasonal pattern or shifts, from `Auto`."""

    default_name = "known"
    knots: tuple[float, ...]
    heights: tuple[float, ...]
    period: float | None = None

    @classmethod
    def of(cls, curve: Curve) -> Self:
        name = "shifts" if curve.period is None else f"pattern{curve.period:.0f}"
        return cls(
            tuple(curve.knots.tolist()), tuple(curve.heights.tolist()), curve.period, name=name
        )

    @property
    def curve(self) -> Curve:
        return Curve(np.array(self.knots, float), np.array(self.heights, float), self.period)

    def _check(self) -> None:
        super()._check()
        curve = self.curve
        is_shaped = curve.knots.shape == curve.heights.shape == (len(self.knots),)
        if not (is_shaped and self.knots and np.isfinite([curve.knots, curve.heights]).all()):
            raise ModelError("A known effect takes a finite height at each of its knots.")
        if self.period is not None and not finite_number(self.period, "A period") > 0:
            raise ModelError(f"A period must be positive, not {self.period}.")

    def _resolved(self, scope: Scope) -> Self:
        resolved = super()._resolved(scope)
        scope.timed[f"{resolved.name}.effect"] = self.curve
        return resolved

    def block(self) -> System:
        return System(d=[Input(f"{self.name or self.default_name}.effect")])

    def _spelling(self) -> str:
        return f"<{self.name or self.default_name}>"


# The classes that a saved file names, each before any that it derives from.
CALENDAR_TERMS = (Drift, OptionalEvents, Events, Holidays, TradingDays, Easter, KnownEffect)

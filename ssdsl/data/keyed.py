"""Values looked up by unit and time, and the store of them that forecasts and updates draw on."""

import attrs
import numpy as np

from ssdsl.data.tables.table import Table


def _keys(units: np.ndarray | None, places: np.ndarray) -> np.ndarray:
    # numpy orders complex numbers by real part and then imaginary part, as pairs need.
    return places if units is None else units + 1j * places


@attrs.frozen(eq=False)
class KeyedColumn:
    """The known values of one column, sorted by unit and place on the time axis."""

    keys: np.ndarray  # places where every unit has the same values, else unit + 1j * place
    values: np.ndarray

    @classmethod
    def of(cls, units: np.ndarray | None, places: np.ndarray, values: np.ndarray) -> "KeyedColumn":
        """A keyed column of the values that are not missing."""
        known = ~np.isnan(values)
        return cls._sorted(_keys(units, places)[known], values[known])

    @classmethod
    def _sorted(cls, keys: np.ndarray, values: np.ndarray) -> "KeyedColumn":
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, values = keys[order], values[order]
        return cls(keys, values)

    @property
    def by_unit(self) -> bool:
        """Whether units have their own values."""
        return self.keys.dtype.kind == "c"

    def at(self, units: np.ndarray | None, places: np.ndarray) -> np.ndarray:
        """The values at these units and places, NaN where there is none."""
        if not len(self.keys):
            return np.full(len(places), np.nan)
        keys = _keys(units if self.by_unit else None, places)
        nearest = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[nearest] == keys, self.values[nearest], np.nan)

    def first(self, units: np.ndarray | None) -> np.ndarray:
        """Each unit's earliest value, or NaN if it has none."""
        if not len(self.keys) or units is None or not self.by_unit:
            return np.append(self.values, np.nan)[:1]
        at = np.searchsorted(self.keys.real, units).clip(max=len(self.keys) - 1)
        return np.where(self.keys.real[at] == units, self.values[at], np.nan)

    def has_begun(self, units: np.ndarray | None, places: np.ndarray) -> np.ndarray:
        """Whether the unit has any value up to each place."""
        if units is None or not self.by_unit:
            return np.searchsorted(self.keys, places, "right") > 0
        reached = np.searchsorted(self.keys, _keys(units, places), "right")
        return reached > np.searchsorted(self.keys.real, units)

    def after(self, places: np.ndarray) -> "KeyedColumn":
        """The values later than each unit's own place."""
        if self.by_unit:
            keep = self.keys.imag > places[self.keys.real.astype(np.int64)]
        else:
            keep = self.keys > places.min()
        return KeyedColumn(self.keys[keep], self.values[keep])

    def moved(self, places: np.ndarray) -> "KeyedColumn":
        """This column of a grid's periods, at the `places` that those have on another axis."""
        units, periods = (self.keys.real, self.keys.imag) if self.by_unit else (None, self.keys)
        return KeyedColumn(_keys(units, places.take(periods.astype(int), mode="clip")), self.values)

    def merged(self, other: "KeyedColumn | None") -> "KeyedColumn":
        """Both columns, with this one's value first where both have one."""
        if other is None:
            return self
        keys = np.concatenate([self.keys, other.keys])
        return KeyedColumn._sorted(keys, np.concatenate([self.values, other.values]))


@attrs.frozen(eq=False)
class Store:
    """What is kept of the input columns once the rows are read."""

    ahead: dict[str, KeyedColumn] = attrs.field(factory=dict)  # from sources that run on
    past: dict[str, KeyedColumn] = attrs.field(factory=dict)  # as far back as the lags reach
    waiting: tuple[Table, ...] = ()  # rows of sources whose unit or row label is yet to come


NOTHING_STORED = Store()

"""The transform of Box and Cox (1964), z = (y^λ − 1) / λ, whose limit at λ = 0 is log y."""

import attrs
import numpy as np

from ssdsl.data.observations import Observations
from ssdsl.errors import DataError, ModelError

_LEAST_SPREAD = 1e-12  # of transformed values, which leaves four digits to their changes
_LEAST_SHARE = 1e-3  # of the data's own spread; with more, the transform is not to blame


def forward(y: np.ndarray, power: float | None) -> np.ndarray:
    """The transform of y. A power of None leaves the values as they are."""
    if power is None:
        return y
    return np.expm1(power * np.log(y)) / power if power else np.log(y)


def inverse(z: np.ndarray, power: float | None) -> np.ndarray:
    """y from z. Past the transform's range, y is 0 for a positive power, and otherwise inf."""
    if power is None:
        return z
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(np.log1p(np.maximum(power * z, -1)) / power if power else z)


def log_jacobian(z: np.ndarray, power: float | None) -> np.ndarray:
    """log dz/dy = (λ − 1) log y, for each transformed value."""
    if power is None:
        return np.zeros(z.shape)
    return (power - 1) * (np.log1p(power * z) / power if power else z)


def transformed(rows: Observations) -> Observations:
    """Rows as they were read, on the scale that their model asks for."""
    if (power := rows.needs.power) is None:
        return rows
    if rows.span is not None:
        raise ModelError(
            "A transformed model takes no spans: the transform of a total is not the total of the "
            "transforms."
        )
    what = f"The power {power:g}" if power else "The logarithm"
    _refuse(rows, rows.y <= 0, f"{what} needs positive values", "Add a constant, or leave it out.")
    with np.errstate(over="ignore"):
        z = forward(rows.y, power)
    lost = np.isinf(z) | (power * z <= -1)
    _refuse(rows, lost, f"{what} leaves no digits of some values", "Rescale the data.")
    if power and rows.earlier is None:  # z nears −1/λ, and the variation is in its last digits
        flattened = _spread(z) < np.minimum(_LEAST_SPREAD, _spread(rows.y) * _LEAST_SHARE)
        problem = f"{what} leaves too few digits of the changes in some values"
        _refuse(rows, flattened & ~np.isnan(z), problem, "Rescale the data to be near 1.")
    return attrs.evolve(rows, y=z)


def _spread(values: np.ndarray) -> np.ndarray:
    """Each column's range, as a share of its largest size; NaN if it has no size."""
    lowest, highest = (f.reduce(values, initial=np.nan) for f in (np.fmin, np.fmax))
    with np.errstate(invalid="ignore"):
        return (highest - lowest) / np.maximum(-lowest, highest)


def original(rows: Observations) -> np.ndarray:
    """The observations in the data's own units."""
    return inverse(rows.y, rows.needs.power)


def _refuse(rows: Observations, cells: np.ndarray, problem: str, advice: str) -> None:
    if cells.any():
        row, at = np.argwhere(cells)[0]
        value = f"{rows.series[at]!r} is {rows.y[row, at]:g} at {rows.label(int(row))}"
        raise DataError(f"{problem}, but {value}. {advice}")

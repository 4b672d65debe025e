"""Many rows a period, reduced to a few that have the same likelihood.

Within a period the rows of a series are a regression on the loadings, with equal noise. An
orthogonal transformation leaves a triangle of rows, and others that are all zero.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, is_dependent
from ssdsl.lowering.system_map import SystemMap

_LEAST_SAVING = 3  # times fewer rows


class Condensed(NamedTuple):
    template: NumericSystem
    dropped: np.ndarray  # by series: the rows of zeros, which each add log H to logdet


def condensed(system_map: SystemMap) -> Condensed | None:
    """None where few rows would be dropped, or where matrices other than Z differ by row."""
    system, n_places = system_map.template, len(system_map.template.Z) + system_map.program.n_series
    if len(system.y) < _LEAST_SAVING * n_places * len(system.time):
        return None
    others = (system_map.entries(name) for name in ("T", "Q", "H", "mean", "cov", "bounds"))
    varies = system_map.program.varying.expressions or any(e["stride"].any() for e in others)
    if varies or is_dependent(system, system.Z):
        return None
    blocks = [
        [_triangle(system, series, *rows) for series in range(system.y.shape[1])]
        for rows in zip(system.periods, system.periods[1:], strict=False)
    ]
    y, loadings, periods = _stream(system, blocks)
    Z, kept = system.Z.copy(), system.values[: system.n_dependent + len(system_map.program.numbers)]
    Z["at"], Z["stride"] = len(kept) + len(y) * np.arange(len(Z)), 1
    few = system.replace(y=y, periods=periods, Z=Z, values=np.append(kept, loadings))
    return Condensed(
        few, (~np.isnan(system.y)).sum(axis=0, dtype=float) - (~np.isnan(y)).sum(axis=0)
    )


def _triangle(system: NumericSystem, series: int, first: int, end: int) -> np.ndarray:
    """R of the QR factors of a period's (loadings, y)."""
    entries = system.Z[system.Z_starts[series] : system.Z_starts[series + 1]]
    table = np.empty((len(entries) + 1, end - first))
    for line, (_, _, at, stride) in zip(table, entries.tolist(), strict=False):
        line[:] = system.values[at:][first:end] if stride else system.values[at]
    table[-1] = system.y[first:end, series]
    seen = table[:, ~np.isnan(table[-1])].T
    return np.asarray(np.linalg.qr(seen, mode="r")) if len(seen) > len(table) else seen


def _stream(
    system: NumericSystem, blocks: list[list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The new y, the loadings by entry of Z and row, and the first row of each period."""
    periods = np.cumsum([0, *(max(1, *map(len, triangles)) for triangles in blocks)])
    y, loadings = (
        np.full((periods[-1], system.y.shape[1]), np.nan),
        np.zeros((len(system.Z), periods[-1])),
    )
    for first, triangles in zip(periods, blocks, strict=False):
        for series, R in enumerate(triangles):
            rows = slice(first, first + len(R))
            y[rows, series] = R[:, -1]
            loadings[system.Z_starts[series] : system.Z_starts[series + 1], rows] = R[:, :-1].T
    return y, loadings, periods

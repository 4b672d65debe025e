"""Many rows a period, reduced to a few that have the same likelihood.

Within a step the rows of a series are a regression on the loadings, with equal noise. An
orthogonal transformation leaves a triangle of rows, and others that are all zero.
"""

from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, is_live
from ssdsl.lowering.lowered import Lowered

_LEAST_SAVING = 3  # times fewer rows


class Condensed(NamedTuple):
    lowered: Lowered
    dropped: np.ndarray  # by series: the rows of zeros, which each add log H to logdet


def condensed(lowered: Lowered) -> Condensed | None:
    """None where little is saved, or where parameters or other matrices differ by row."""
    system, n_places = lowered.blank, len(lowered.blank.Z) + lowered.program.n_series
    if len(system.y) < _LEAST_SAVING * n_places * len(system.period):
        return None
    others = (lowered.entries(name) for name in ("T", "Q", "H", "mean", "cov", "bounds"))
    varies = lowered.program.varying.expressions or any(e["stride"].any() for e in others)
    if varies or is_live(system, system.Z):
        return None
    values = np.concatenate([[0, 1], np.zeros(system.n_live - 2), lowered.program.numbers])
    blocks = [
        [_triangle(lowered, values, series, *rows) for series in range(system.y.shape[1])]
        for rows in zip(system.steps, system.steps[1:], strict=False)
    ]
    y, loadings, steps = _stream(system, blocks)
    Z = system.Z.copy()
    Z["at"], Z["stride"] = len(values) + len(y) * np.arange(len(Z)), 1
    fixed = np.concatenate([lowered.program.numbers, loadings.ravel()])
    dropped = np.isnan(y).sum(axis=0) - len(y) + (~np.isnan(system.y)).sum(axis=0)
    return Condensed(lowered.replaced(system._replace(y=y, steps=steps, Z=Z), fixed), dropped)


def _triangle(
    lowered: Lowered, values: np.ndarray, series: int, first: int, end: int
) -> np.ndarray:
    """R of the QR factors of a step's (loadings, y)."""
    system, fixed = lowered.blank, lowered.blank.values
    entries = system.Z[system.Z_starts[series] : system.Z_starts[series + 1]]
    table = np.empty((len(entries) + 1, end - first))
    for line, (_, _, at, stride) in zip(table, entries.tolist(), strict=False):
        line[:] = fixed[at - system.n_live :][first:end] if stride else values[at]
    table[-1] = system.y[first:end, series]
    seen = table[:, ~np.isnan(table[-1])].T
    return np.asarray(np.linalg.qr(seen, mode="r")) if len(seen) > len(table) else seen


def _stream(
    system: NumericSystem, blocks: list[list[np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The new y, the loadings by entry of Z and row, and the first row of each step."""
    steps = np.cumsum([0, *(max(1, *map(len, triangles)) for triangles in blocks)])
    y, loadings = (
        np.full((steps[-1], system.y.shape[1]), np.nan),
        np.zeros((len(system.Z), steps[-1])),
    )
    for first, triangles in zip(steps, blocks, strict=False):
        for series, R in enumerate(triangles):
            rows = slice(first, first + len(R))
            y[rows, series] = R[:, -1]
            loadings[system.Z_starts[series] : system.Z_starts[series + 1], rows] = R[:, :-1].T
    return y, loadings, steps

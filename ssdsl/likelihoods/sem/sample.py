"""An SEM's data: read from a frame, and grouped by their pattern of missing cells."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from ssdsl.data import Table, as_numbers, snapshot
from ssdsl.errors import DataError
from ssdsl.symbolic.sem import INTERCEPT, Form

_BATCH_CELLS = 2_000_000  # of the dense matrices of one batch


@attrs.frozen(eq=False)
class Sample:
    """A row for each unit, and a column for each of `Form.columns`."""

    values: np.ndarray
    index: pd.Index


class Batch(NamedTuple):
    """Groups of rows. Those of a group share their inputs and their pattern."""

    x: np.ndarray  # (groups, exogenous, rows), padded with zeros
    y: np.ndarray  # (groups, observed, rows), with zeros where missing
    seen: np.ndarray  # (groups, observed)
    inputs: np.ndarray  # (groups, inputs)
    counts: np.ndarray
    members: list[np.ndarray]  # each group's rows in the sample


def read_sample(form: Form, frame: Any, with_observed: bool = True) -> Sample:
    table = _table(form, frame)
    if not table.length:
        raise DataError("The data have no rows.")
    values = np.zeros((table.length, len(form.columns)))
    observed = range(len(form.exogenous), len(form.exogenous) + len(form.observed))
    for j, name in enumerate(form.columns):
        if name == INTERCEPT and j not in observed:
            values[:, j] = 1
        elif with_observed or j not in observed:
            values[:, j] = as_numbers(table.get(name), name, table.label)
    _require_given(form, values, table)
    return Sample(values, table.labels())


def _table(form: Form, frame: Any) -> Table:
    """One row may come alone, and columns without names are the observed ones in order."""
    if isinstance(frame, pd.Series) and form.observed[0] in frame.index:
        frame = frame.to_frame().T
    elif isinstance(frame, Mapping) and all(np.ndim(cell) == 0 for cell in frame.values()):
        frame = pd.DataFrame([frame])
    elif isinstance(frame, Mapping) and len({np.size(column) for column in frame.values()}) > 1:
        raise DataError("The columns of the data differ in length.")
    table, p = snapshot(frame), len(form.observed)
    if not table.named and (len(table.columns), table.length) == (1, p) and p > 1:
        table = snapshot(np.asarray(table.columns["0"])[None])
    if not table.named and len(table.columns) == p and not all(map(table.has, form.observed)):
        table.columns = dict(zip(form.observed, table.columns.values(), strict=True))
    return table


def split(form: Form, values: np.ndarray) -> list[np.ndarray]:
    """The exogenous, observed and input columns."""
    return np.split(values, np.cumsum([len(form.exogenous), len(form.observed)]), axis=1)


def _require_given(form: Form, values: np.ndarray, table: Table) -> None:
    """What the model conditions on may be missing only where no observed cell needs it."""
    x, y, inputs = split(form, np.isnan(values))
    if y.all():
        raise DataError("There are no observations: every observed value is missing.")
    if not (x.any() or inputs.any()):
        return
    m, enters = len(form.latent), dict[str, set[int]]()
    for matrix in (form.paths, form.effects, form.errors):
        for (i, j), value in matrix.items():
            names = [s.name for s in value.free_symbols]
            for name in names + ([form.exogenous[j]] if matrix is form.effects else []):
                enters.setdefault(name, set()).add(i - m)
    given = (*form.exogenous, *(s.name for s in form.inputs))
    for name, absent in zip(given, np.hstack([x, inputs]).T, strict=True):
        series = sorted(enters.get(name, ()))
        needed = ~(y if series and series[0] < 0 else y[:, series]).all(axis=1)
        if (wrong := absent & needed).any():
            raise DataError(
                f"Column {name!r} is missing at {table.label(int(wrong.argmax()))}, but the model "
                "conditions on it. Fill it in, drop the row, or model it as an observed variable."
            )


def rows_alike(keys: np.ndarray) -> list[np.ndarray]:
    """The row numbers, grouped by equal rows of `keys`."""
    if not keys.shape[1]:
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T)
    return np.split(order, 1 + np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)))


def batches(form: Form, values: np.ndarray, compressed: bool) -> Iterator[Batch]:
    """With `compressed`, a group's rows give way to the triangular root of their moment matrix,
    which has the same sums of squares and products in at most as many rows as columns."""
    x, y, inputs = split(form, values)
    seen, data, q = y == y, np.nan_to_num(np.hstack([x, y])), x.shape[1]
    inputs = _filled(inputs)
    by_height: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for rows in rows_alike(np.hstack([np.packbits(seen, axis=1), inputs])):
        shrinks = compressed and len(rows) > data.shape[1]
        block: Any = np.linalg.qr(data[rows], mode="r") if shrinks else data[rows]
        by_height.setdefault(len(block).bit_length() // 2, []).append((rows, block))
    most = max(1, _BATCH_CELLS // (2 * len(form.latent) + len(form.observed)) ** 2)
    for groups in by_height.values():
        for first in range(0, len(groups), most):
            members, blocks = zip(*groups[first : first + most], strict=True)
            padded = np.zeros((len(blocks), data.shape[1], max(map(len, blocks))))
            for target, block in zip(padded, blocks, strict=True):
                target[:, : len(block)] = block.T
            leads, counts = [rows[0] for rows in members], np.array([*map(len, members)])
            yield Batch(
                padded[:, :q], padded[:, q:], seen[leads], inputs[leads], counts, [*members]
            )


def _filled(inputs: np.ndarray) -> np.ndarray:
    """Inputs that nothing needs still have to give finite entries."""
    largest = np.fmax.reduce(inputs, axis=0)
    return np.where(inputs == inputs, inputs, np.nan_to_num(largest, nan=1))

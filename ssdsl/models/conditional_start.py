"""The data of a model whose likelihood is conditional on its first periods.

Such a model's diffuse likelihood is the conditional one only if those periods are all observed.
Otherwise it has a term −log|det| in the coefficients, which a search can raise without bound.
"""

import attrs
import numpy as np

from ssdsl.data import Observations
from ssdsl.lowering.structure import Structure


def from_first_values(rows: Observations) -> Observations:
    """The rows without those that come before a unit's first observation."""
    units, numbers = rows.row_units(), np.arange(len(rows.y))[:, None]
    begins = numbers if rows.span is None else numbers + 1 - rows.span
    begins = np.where(np.isnan(rows.y), len(rows.y), begins).min(axis=1)
    firsts = np.minimum(np.minimum.reduceat(begins, rows.bounds[:-1]), rows.bounds[1:] - 1)
    is_kept = rows.period >= rows.period[firsts][units]
    if is_kept.all():
        return rows
    is_given = is_kept[rows.given_rows]
    return attrs.evolve(
        rows,
        y=rows.y[is_kept],
        period=rows.period[is_kept],
        bounds=np.append(0, np.cumsum(is_kept))[rows.bounds],
        inputs={name: values[is_kept] for name, values in rows.inputs.items()},
        span=None if rows.span is None else rows.span[is_kept],
        given=np.cumsum(is_kept)[rows.given_rows[is_given]] - 1,
        given_labels=None if rows.given_labels is None else rows.given_labels[is_given],
    )


def has_whole_start(structure: Structure, rows: Observations) -> bool:
    """Whether each unit has a value for every period and series that is conditioned on."""
    block, is_seen = structure.block, ~np.isnan(rows.y)
    if rows.span is not None:
        is_seen &= rows.span == 1
    opens = np.flatnonzero(rows.opens_period())
    is_seen, ages = np.logical_or.reduceat(is_seen, opens), rows.periods_so_far()[opens]
    for term in (term for term in block.terms if term.conditional):
        series = sorted(block.series_of(term))
        n_periods = len(set(term.states).intersection(block.conditional_states)) // len(series)
        if not is_seen[ages <= n_periods][:, series].all():
            return False
    return True

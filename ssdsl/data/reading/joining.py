"""Putting observations and their continuations together."""

from collections.abc import Iterable

import attrs
import numpy as np

from ssdsl.data.alignment.inputs import check_observed
from ssdsl.data.observations import Observations


def join(parts: Iterable[Observations]) -> Observations:
    """One set of observations from a first and what `later` or `future` gave in turn."""
    parts = list(parts)
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return first
    n_units = len(last.bounds) - 1
    units = np.concatenate([part.row_units() for part in parts])
    # Each unit's periods already rise from part to part.
    order = np.argsort(units, kind="stable") if n_units > 1 else None

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays) if order is None else np.concatenate(arrays)[order]

    spans = [part.span for part in parts if part.span is not None]
    joined = attrs.evolve(
        last,
        y=stacked([part.y for part in parts]),
        period=stacked([part.period for part in parts]),
        bounds=np.append(0, np.cumsum(np.bincount(units, minlength=n_units))),
        inputs={name: stacked([part.inputs[name] for part in parts]) for name in first.inputs},
        span=stacked(spans) if spans else None,
        given=_given(parts, order),
        given_labels=None,
        earlier=_earlier(first, n_units),
    )
    if first.repeated:
        labels = [part.given_index() for part in parts]
        if len({index.nlevels for index in labels}) > 1:
            labels = [index.to_flat_index() for index in labels]
        joined.given_labels = labels[0].append(labels[1:])
    if spans and joined.inputs:  # a new span may reach back into periods that needed no inputs
        check_observed(joined)
    return joined


def _given(parts: list[Observations], order: np.ndarray | None) -> np.ndarray | None:
    if order is None and all(part.given is None for part in parts):
        return None
    starts = np.cumsum([0, *(len(part.y) for part in parts)])
    given = np.concatenate([p.given_rows + start for p, start in zip(parts, starts, strict=False)])
    return given if order is None else np.argsort(order)[given]


def _earlier(first: Observations, n_units: int) -> np.ndarray | None:
    if first.earlier is None:
        return None
    return np.pad(
        first.earlier, [(0, 0), (0, n_units - first.earlier.shape[1])], constant_values=-1
    )

"""Mixtures of Gaussians, and their collapse to one with the same mean and covariance."""

import numpy as np

from ssdsl.backends.kalman.sensitivity import Sensitivity, subtract_symmetric
from ssdsl.backends.kalman.step import FilterState
from ssdsl.compiled import Array, Array4, Cube, Struct, padded, routine, rows, struct

_UNALIGNED = 1e-9  # a relative difference in the effect of a diffuse state that is not rounding


@struct
class Gaussians(Struct):
    """The moments of `FilterState` and `Sensitivity`, one set on each first index."""

    A: Cube
    P: Cube
    dA: Array4
    dP: Array4


def new_gaussians(count: int, state: FilterState, d: Sensitivity) -> Gaussians:
    parts = {"A": state.A, "P": state.P, "dA": d.dA, "dP": d.dP}
    return Gaussians(**{name: padded(count, *part.shape) for name, part in parts.items()})


@routine
def _copy_each(target: Array, source: Array) -> None:
    for i in range(len(source)):
        rows.copy(target[i], source[i])


@routine
def recall(stored: Gaussians, at: int, state: FilterState, d: Sensitivity) -> None:
    rows.copy(state.A, stored.A[at])
    rows.copy(state.P, stored.P[at])
    _copy_each(d.dA, stored.dA[at])
    _copy_each(d.dP, stored.dP[at])


@routine
def save(stored: Gaussians, at: int, state: FilterState, d: Sensitivity) -> None:
    rows.copy(stored.A[at], state.A)
    rows.copy(stored.P[at], state.P)
    _copy_each(stored.dA[at], d.dA)
    _copy_each(stored.dP[at], d.dP)


@routine
def log_sum(
    logs: Array, dlogs: Array, first: int, stride: int, weights: Array, dsum: Array, at: int
) -> float:
    """log Σ exp of as many of the logs as there are `weights`, which get each one's share.
    Its derivatives go to dsum[at]."""
    largest, total = -np.inf, 0.0
    for i in range(len(weights)):
        largest = max(largest, logs[first + stride * i])
    for i in range(len(weights)):
        log = logs[first + stride * i]
        if log == -np.inf:
            weights[i] = 0.0
        else:
            weights[i] = 1.0 if log == largest else np.exp(log - largest)
        total += weights[i]
    rows.clear_row(dsum, at)
    for i in range(len(weights)):
        if weights[i] > 0:
            weights[i] /= total
            rows.add_row(dsum, at, weights[i], dlogs, first + stride * i)
    return largest + np.log(total)


@routine
def collapse(
    parts: Gaussians,
    weights: Array,
    dlogs: Array,
    dsum: Array,
    target: Gaussians,
    at: int,
    state: FilterState,
    d: Sensitivity,
) -> None:
    """A = Σ wᵢ Aᵢ,  P = Σ wᵢ (Pᵢ + δᵢ δᵢ′), where δᵢ is the mean of part i less that of the whole.

    The derivatives of the weights are dwᵢ = wᵢ (dlogs[i] − dsum[0]). `state` and `d` are scratch.
    """
    A, P, dA, dP = target.A[at], target.P[at], target.dA[at], target.dP[at]
    m, last, delta, dw = len(P), d.first + len(dA) - 1, state.Pz, d.dF
    rows.clear(A)
    rows.clear(P)
    for column in range(len(dA)):
        rows.clear(dA[column])
    for row in range(m):
        rows.clear(dP[row])
    for i in range(len(weights)):
        if weights[i] > 0:
            rows.add(A[:m], weights[i], parts.A[i])
    A[m, last] = 1
    for i in range(len(weights)):
        if not weights[i] > 0:
            continue
        rows.set_row(dw, 0, weights[i], dlogs, i)
        rows.add_row(dw, 0, -weights[i], dsum, 0)
        for row in range(m):
            delta[0, row] = parts.A[i, row, last] - A[row, last]
        rows.copy(state.scratch, parts.P[i])
        rows.add_outer(state.scratch, 1.0, delta, 0, delta, 0)
        rows.add(P, weights[i], state.scratch)
        for column in range(len(dA)):
            rows.add(dA[column], weights[i], parts.dA[i, column])
            for row in range(m):
                j = d.first + column
                rows.add_row(dA[column], row, parts.A[i, row, j] - A[row, j], dw, 0)
        for row in range(m):
            rows.add(dP[row], weights[i], parts.dP[i, row])
            rows.add_outer(dP[row], 1.0, state.scratch, row, dw, 0)
        rows.set_row(delta, 0, -weights[i], delta, 0)
        subtract_symmetric(dP, delta, parts.dA[i, len(dA) - 1])


@routine
def is_aligned(parts: Gaussians, weights: Array, A: Array, count: int) -> bool:
    """Whether the parts just collapsed to A agree in the effect of the undetermined states.
    If they do not, their means differ by an infinite amount, and no Gaussian stands for them."""
    for j in range(count):
        size = 0.0
        for row in range(len(A)):
            size = max(size, abs(A[row, j]))
        for i in range(len(weights)):
            if weights[i] > 0 and size > 0:
                for row in range(len(A)):
                    if abs(parts.A[i, row, j] - A[row, j]) > _UNALIGNED * size:
                        return False
    return True

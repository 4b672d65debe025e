"""Says what a model has turned into, where its estimate lies on the edge of the space."""

import numpy as np

from ssdsl.errors import listing
from ssdsl.estimation.chart import Chart
from ssdsl.estimation.roles import waves
from ssdsl.lowering.structure import Structure

_FIXED_WAVE = "a fixed wave, which never dies down"
_NEAR_ONE = 1e-2  # the distance within which a root on the unit circle is taken for the root 1
_SINGULAR = 1e-6  # an eigenvalue of a correlation matrix


def edge_notes(structure: Structure, theta: np.ndarray) -> list[str]:
    """A sentence for each lag polynomial, cycle and covariance matrix that is degenerate."""
    chart = _chart(structure)
    names, edge, notes = chart.space.names, chart.on_bound(theta), []
    for at, sign in chart.polynomials:
        if edge[at].all() and (note := _about_roots(sign * theta[at], sign)):
            notes.append(note.format(listing(names[i] for i in at)))
    lags = {i for at, _ in chart.polynomials for i in at}
    dampings = [i for _, at in structure.derived(waves) for i in at if i not in lags]
    for i in (i for i in dampings if edge[i] and theta[i] > 0.999):
        notes.append(
            f"{names[i]!r} is at 1, so its cycle is {_FIXED_WAVE}. For one that does, give the "
            "damping a lower `upper` bound."
        )
    for variances in singular_covariances(structure, theta):
        notes.append(
            f"The covariance matrix of {listing(variances)} is singular: a combination of those "
            "disturbances has no variance."
        )
    return notes


def singular_covariances(structure: Structure, theta: np.ndarray) -> list[list[str]]:
    """The variances of each free covariance matrix whose disturbances are perfectly correlated."""
    found = []
    for at, (rows, columns) in _chart(structure).matrices:
        diagonal = np.array(at)[rows == columns]
        if (theta[diagonal] > 0).all():
            sizes, matrix = np.sqrt(theta[diagonal]), np.eye(len(diagonal))
            matrix[rows, columns] = theta[at] / sizes[rows] / sizes[columns]
            if abs(np.linalg.eigvalsh(matrix)[0]) < _SINGULAR:
                found.append([structure.space.names[i] for i in diagonal])
    return found


def _chart(structure: Structure) -> Chart:
    return Chart(structure.space, np.ones(len(structure.space.names)), rooted=False)


def _about_roots(coefficients: np.ndarray, sign: int) -> str | None:
    """Of 1 + a₁L + a₂L² + …, with a place for the parameters' names."""
    roots = np.roots([1, *coefficients])
    outermost = roots[np.abs(roots).argmax()]
    if abs(abs(outermost) - 1) > _NEAR_ONE:
        return None
    at_one = abs(outermost - 1) < _NEAR_ONE
    if sign > 0:
        cause = ", as when a series is differenced once too often" if at_one else ""
        return f"The moving average of {{}} has a root on the unit circle{cause}."
    if at_one:
        return "The autoregression of {} has a unit root, so it acts as a constant or a trend."
    return (
        f"The autoregression of {{}} has roots on the unit circle, so it is {_FIXED_WAVE}. "
        "Another `start` may find a cycle that does."
    )

"""Says what a model has turned into, where its estimate lies on the edge of the space."""

import numpy as np

from ssdsl.errors import listing
from ssdsl.optimize.boundary import with_unit_roots
from ssdsl.optimize.constants import ON_UNIT_CIRCLE
from ssdsl.optimize.pieces import Cholesky, PolynomialPiece
from ssdsl.optimize.transform import Ridge, layout_of
from ssdsl.symbolic.constraints import Stable
from ssdsl.symbolic.space import Space

_FIXED_WAVE = "a fixed wave, which never dies down"
_NEAR_ONE = 1e-2  # the distance within which a root on the unit circle is taken for the root 1


def edge_notes(space: Space, theta: np.ndarray, ridges: tuple[Ridge, ...] = ()) -> list[str]:
    """A sentence for each lag polynomial, cycle and covariance matrix that is degenerate."""
    polynomials, notes = layout_of(space).of_kind(PolynomialPiece), []
    for piece in polynomials:
        if piece.is_on_edge(theta) and (
            note := _about_roots(piece.sign * theta[piece.at], piece.sign)
        ):
            notes.append(note.format(listing(space.names[i] for i in piece.at)))
    for matrices in (x for x in with_unit_roots(space, theta) if x.size > 1):
        kind = "moving average" if matrices.sign > 0 else "autoregression"
        notes.append(f"The {kind} of {_first_name(matrices)!r} has a root on the unit circle.")
    lags = {i for piece in polynomials for i in piece.at}
    for i in (i for ridge in ridges for i in ridge.shapes):
        if i not in lags and theta[i] > ON_UNIT_CIRCLE:
            notes.append(
                f"{space.names[i]!r} is at 1, so its cycle is {_FIXED_WAVE}. For one that does, "
                "try ML(interior=True), or give the damping a lower `upper` bound."
            )
    for variances in singular_covariances(space, theta):
        notes.append(
            f"The covariance matrix of {listing(variances)} is singular: a combination of those "
            "disturbances has no variance."
        )
    return notes


def unit_root_warnings(space: Space, theta: np.ndarray) -> list[str]:
    """A warning for each stationary vector autoregression that has ended at a unit root."""
    if not any(isinstance(x, Stable) and x.size > 1 for x in space.constraints):
        return []
    return [
        f"The autoregression of {_first_name(x)!r} has ended at a unit root, as it does on series "
        "that trend. Its stationary start does not suit those, and its standard errors take the "
        "root as known. For a VAR of the series in levels, use VAR(..., intercept=True, "
        'initial="conditional"); or difference the series.'
        for x in with_unit_roots(space, theta)
        if x.size > 1 and x.sign < 0
    ]


def _first_name(polynomial: Stable) -> str:
    return next((str(value) for value in polynomial.values if value.free_symbols), "")


def singular_covariances(space: Space, theta: np.ndarray) -> list[list[str]]:
    """The variances of each free covariance matrix whose disturbances are perfectly correlated."""
    matrices = (x for x in layout_of(space).of_kind(Cholesky) if (theta[x.diagonal] > 0).all())
    return [[space.names[i] for i in x.diagonal] for x in matrices if x.is_on_edge(theta)]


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
        "ML(interior=True) may find a cycle that does."
    )

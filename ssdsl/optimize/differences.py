"""The one numeric derivative."""

from collections.abc import Callable

import numpy as np

from ssdsl.errors import Infeasible

Differentiable = Callable[[np.ndarray], np.ndarray | float]


def derivatives_along(function: Differentiable, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The function's change over each row of `moves`, to second order: by a central difference,
    or from the side on which the model is valid. It is zero where neither is."""
    centre, changes = None, list[np.ndarray | float]()
    for move in moves:
        ahead, behind = _attempt(function, point + move), _attempt(function, point - move)
        if ahead is not None and behind is not None:
            changes.append((ahead - behind) / 2)
            continue
        centre = function(point) if centre is None else centre
        sign, near = (1, ahead) if behind is None else (-1, behind)
        if near is None:
            changes.append(np.zeros_like(centre))
        elif (far := _attempt(function, point + 2 * sign * move)) is None:
            changes.append(sign * (near - centre))
        else:
            changes.append(sign * (2 * (near - centre) - (far - centre) / 2))
    return np.array(changes)


def _attempt(function: Differentiable, point: np.ndarray) -> np.ndarray | float | None:
    try:
        return function(point)
    except Infeasible:
        return None

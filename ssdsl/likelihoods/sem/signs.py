"""The direction of a factor that has no fixed loading, which the likelihood leaves open."""

import numpy as np

from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import MEASURES, Path, Specification
from ssdsl.symbolic.symbols import params_in


def oriented(specification: Specification, theta: np.ndarray) -> np.ndarray:
    """Parameters that fit as well as `theta`, with each such factor's first loading positive.
    Where constraints tell a factor from its mirror image, they decide."""
    forms = specification.forms
    loadings = [
        (k, path)
        for k, form in enumerate(forms)
        for path in {x.source: x for x in form.written[::-1] if _is_loading(x)}.values()
    ]
    for k, first in (x for x in loadings if not x[1].value.is_Number):
        if Function([first.value], specification.space.params)(theta)[0] < 0:
            theta = _mirrored(specification, theta, {(k, first.source)})
    return theta


def _is_loading(path: Path) -> bool:
    return path.operator == MEASURES and path.value != 0


def _mirrored(
    specification: Specification, theta: np.ndarray, factors: set[tuple[int, int]]
) -> np.ndarray:
    """Turns these factors, by group and position, and those that share loadings with them."""
    space = specification.space
    paths = [(k, path) for k, form in enumerate(specification.forms) for path in form.written]
    loadings = [((k, x.source), {*params_in(x.value)}) for k, x in paths if x.operator == MEASURES]
    shared = set().union(*(params for factor, params in loadings if factor in factors))
    if more := {factor for factor, params in loadings if params & shared} - factors:
        return _mirrored(specification, theta, factors | more)
    turns = [((k, x.target) in factors) != ((k, x.source) in factors) for k, x in paths]
    turned = {x.value for (_, x), turn in zip(paths, turns, strict=True) if turn}
    mirror = np.where([param in turned for param in space.params], -theta, theta)
    values = Function([path.value for _, path in paths], space.params)
    walls = Function([wall.values[0] for wall in specification.inequalities], space.params)
    is_valid = (mirror >= space.lower).all() and (mirror <= space.upper).all()
    is_same = np.allclose(values(mirror), np.where(turns, -1, 1) * values(theta), 1e-12, 0)
    return mirror if is_valid and is_same and (walls(mirror) >= 0).all() else theta

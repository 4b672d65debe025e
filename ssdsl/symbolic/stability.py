"""Whether a transition matrix is stable for some values of its symbols."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic.constraints import Bound, Constraint
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param

_ROUNDING = 1e-10
_MARGIN = 1e-4  # a search would otherwise find the rounding errors of repeated unit roots
_ROUNDS, _DRAWS = 40, 40
_WORK = 4e8  # the cubes of the sizes of all the matrices that a search may try


def can_be_stable(transition: Sparse, size: int, constraints: Sequence[Constraint] = ()) -> bool:
    """Tries the given starts and values near zero, then searches for a small spectral radius.

    The matrix is strongly connected.
    """
    if not transition:
        return True
    symbols = sorted(set().union(*(x.free_symbols for x in set(transition.values()))), key=str)
    radii = _radii_function(transition, size, symbols)
    if not symbols:
        return bool(radii(np.zeros((1, 0)))[0] < 1 - _ROUNDING)
    lower, upper = _bounds(symbols, constraints)
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.5, 1, len(symbols)) * min(1e-3, 0.5 / size)
    best = np.clip(0.0, lower, upper)
    best = np.clip(best + np.where(best < upper, steps, -steps), lower, upper)
    given = np.array([getattr(symbol, "start", None) for symbol in symbols], float)
    for point in (best, np.where(np.isnan(given), best, given)):
        if radii(point[None])[0] < 1 - _ROUNDING:
            return True
    least, draws = np.inf, int(np.clip(_WORK / _ROUNDS / size**3, 1, _DRAWS))
    for turn in range(_ROUNDS if size < 500 else 1):
        powers = rng.uniform(*((-9, 9) if turn % 4 == 1 else (-3, 1)), (draws, 1))
        points = np.clip(best + 10**powers * rng.normal(size=(draws, len(best))), lower, upper)
        found = radii(points)
        if found.min() < least:
            least, best = found.min(), points[found.argmin()]
        if least < 1 - _MARGIN:
            return True
    return False


def _bounds(symbols: Sequence[sp.Symbol], constraints: Sequence[Constraint]) -> np.ndarray:
    ends = {s: s.bounds if isinstance(s, Param) else (-np.inf, np.inf) for s in symbols}
    for constraint in (constraint for constraint in constraints if isinstance(constraint, Bound)):
        if not constraint.values[0].free_symbols.isdisjoint(ends) and (
            found := constraint.on_symbol()
        ):
            symbol, low, high = found
            ends[symbol] = max(ends[symbol][0], low), min(ends[symbol][1], high)
    return np.array(list(ends.values()), float).T


def _radii_function(
    transition: Sparse, size: int, symbols: Sequence[sp.Symbol]
) -> Callable[[np.ndarray], np.ndarray]:
    """From points to the spectral radius at each, or a number on the same side of 1."""
    distinct = {x: k for k, x in enumerate(dict.fromkeys(transition.values()))}
    rows, columns = np.array(list(transition)).T
    which = [distinct[x] for x in transition.values()]
    entries = _entries_function(list(distinct), symbols)

    def radii(points: np.ndarray) -> np.ndarray:
        matrices = np.zeros((len(points), size, size))
        with np.errstate(all="ignore"):
            matrices[:, rows, columns] = np.array([entries(point) for point in points])[:, which]
            return np.array([_radius(matrix) for matrix in matrices])

    return radii


def _entries_function(
    entries: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]
) -> Callable[[np.ndarray], np.ndarray]:
    """Evaluates in floats. Numbers and bare symbols need no generated code."""
    position = {symbol: k for k, symbol in enumerate(symbols)}
    fixed = np.array([0.0 if x.free_symbols else complex(x).real for x in entries])
    bare = [k for k, x in enumerate(entries) if x in position]
    sources = [position[entries[k]] for k in bare]
    compound = [k for k, x in enumerate(entries) if x.free_symbols and x not in position]
    formulas = _formulas([entries[k] for k in compound], symbols) if compound else None

    def values(point: np.ndarray) -> np.ndarray:
        found = fixed.copy()
        found[bare] = point[sources]
        if formulas:
            found[compound] = formulas(point)
        return found

    return values


def _formulas(
    entries: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]
) -> Callable[[np.ndarray], np.ndarray]:
    dummies = {symbol: sp.Symbol(f"_{k}", real=True) for k, symbol in enumerate(symbols)}
    bodies = [x.xreplace(dummies) for x in entries]
    try:
        code = sp.lambdify(list(dummies.values()), bodies, "math", docstring_limit=0)
    except (NotImplementedError, ValueError, TypeError):
        code = None

    def values(point: np.ndarray) -> np.ndarray:
        try:
            return np.array(code(*point.tolist()), complex).real  # type: ignore[misc]
        except (OverflowError, ZeroDivisionError):
            return np.full(len(entries), np.nan)
        except (NameError, TypeError, ValueError):  # beyond `math`, as complex roots are
            return _substituted(entries, dict(zip(symbols, map(sp.Float, point), strict=True)))

    return values


def _substituted(entries: Sequence[sp.Expr], values: dict[sp.Symbol, sp.Float]) -> np.ndarray:
    try:
        return np.array([complex(x.xreplace(values)).real for x in entries])
    except (TypeError, ValueError) as error:
        raise ModelError(f"An entry of T cannot be evaluated: {error}") from error


def _radius(matrix: np.ndarray) -> float:
    sums = np.abs(matrix).sum(axis=1)
    if not np.isfinite(sums).all():
        return np.inf
    if len(matrix) == 1:
        return float(sums[0])
    if sums.max() <= 1 and sums.min() < 0.9:  # stable, by Taussky's theorem
        return 0.0
    # The determinant settles unit roots without their ill-conditioned eigenvalues.
    volume = abs(np.linalg.det(matrix))
    if abs(volume - 1) <= _ROUNDING and len(matrix) > 8:
        return 1.0
    return max(float(np.abs(np.linalg.eigvals(matrix)).max()), float(volume >= 1 - _ROUNDING))

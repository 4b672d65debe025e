"""What a transition does for some values of its symbols: whether it is stable, whether it settles
over a long gap, and whether its steps add up."""

import functools
import itertools
from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Bound, Constraint
from ssdsl.symbolic.exponential import LONG_GAP
from ssdsl.symbolic.functions import Function, matrix_function
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import ELAPSED, Param, symbols_in, symbols_of

_ROUNDING = 1e-10
_MARGIN = 1e-4  # a search would otherwise find the rounding errors of repeated unit roots
_FIRST_STEP = 1e-3
_SAME_STEP = 1e-7  # a relative difference that is rounding
_STEEP = 0.1  # of the steepest slope of the trace, for a symbol that stands on the diagonal
_ROUNDS, _DRAWS = 40, 40
_WORK = 4e8  # the cubes of the sizes of all the matrices that a search may try


def can_be_stable(transition: Sparse, size: int, constraints: Sequence[Constraint] = ()) -> bool:
    """Whether a strongly connected matrix is stable for some values of its symbols."""
    if not transition:
        return True
    symbols = _symbols_of(transition.values())
    if not symbols:
        return _is_stable(frozenset(transition.items()), size)
    lower, upper = bounds_of(symbols, constraints)
    zeros = set(itertools.compress(symbols, (lower <= 0) & (upper >= 0)))
    if _is_nilpotent_at_zero(transition, size, zeros):
        return True
    return _stable_point(transition, size, symbols, lower, upper) is not None


def settles(
    transition: Sparse, size: int, added: Sequence[sp.Expr], constraints: Sequence[Constraint]
) -> bool:
    """Whether, for some values of the symbols, a transition over the elapsed time is stable, while
    the entries of c and Q that are `added` to it have limits for a long gap."""
    symbols = [x for x in _symbols_of([*transition.values(), *added]) if x != ELAPSED]
    lower, upper = bounds_of(symbols, constraints)
    at_one = sparse.mapped(transition, lambda x: x.xreplace({ELAPSED: sp.S.One}))
    if (point := _stable_point(at_one, size, symbols, lower, upper)) is None:
        return False
    gaps = [np.array([LONG_GAP, 2 * LONG_GAP])]
    first, second = Function([*transition.values(), *added], symbols, [ELAPSED])(point, gaps).T
    return not (np.abs(second - first) > _MARGIN * np.abs(first) + LONG_GAP**-0.5).any()


def steps_add_up(
    T: Sparse, c: Sparse, Q: Sparse, size: int, constraints: Sequence[Constraint]
) -> bool:
    """Whether the steps over two elapsed times make the step over their sum, at generic values."""
    cells = [(k, *at) for k, matrix in enumerate((T, c, Q)) for at in matrix]
    entries = [*T.values(), *c.values(), *Q.values()]
    symbols = [x for x in _symbols_of(entries) if x != ELAPSED]
    lower, upper = bounds_of(symbols, constraints)
    point, gaps = near_zero(lower, upper, 0.5), np.array([0.3, 0.7, 1.0])
    steps = np.zeros((3, size, size, len(gaps)))
    steps[tuple(np.transpose(cells))] = Function(entries, symbols, [ELAPSED])(point, [gaps])
    (T1, c1, Q1), (T2, c2, Q2), whole = np.moveaxis(steps, -1, 0)
    both = np.array([T2 @ T1, T2 @ c1 + c2, T2 @ Q1 @ T2.T + Q2])
    sizes = np.abs(whole).max(axis=(1, 2), keepdims=True)
    return not (np.abs(both - whole) > _SAME_STEP * sizes).any()


def _symbols_of(values: Iterable[sp.Expr]) -> list[sp.Symbol]:
    return sorted(symbols_of(values), key=attrgetter("name"))


def _stable_point(
    transition: Sparse, size: int, symbols: list[sp.Symbol], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | None:
    """Start values and values near zero are tried first, then values that shrink the diagonal, and
    then a seeded random search."""
    matrix_at = matrix_function(transition, (size, size), symbols)

    def radius(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return _radius(matrix_at(point))

    rng, best = np.random.default_rng(0), near_zero(lower, upper, min(_FIRST_STEP, 0.5 / size))
    given = np.array([getattr(symbol, "start", None) for symbol in symbols], float)
    for point in (best, np.where(np.isnan(given), best, given)):
        if radius(point) < 1 - _ROUNDING:
            return point
    if not symbols:
        return None
    trace = Function([sp.Add(*(x for (i, j), x in transition.items() if i == j))], symbols)
    slopes = np.nan_to_num(trace.jacobian(best)[0])
    shrinking = np.sign(slopes) * (np.abs(slopes) > _STEEP * np.abs(slopes).max())
    if radius(point := np.clip(best - shrinking / 2, lower, upper)) < 1 - _MARGIN:
        return point
    least, draws = np.inf, int(np.clip(_WORK / _ROUNDS / size**3, 1, _DRAWS))
    for turn in range(_ROUNDS if size < 500 else 1):
        powers = rng.uniform(*((-9, 9) if turn % 4 == 1 else (-3, 1)), (draws, 1))
        points = np.clip(best + 10**powers * rng.normal(size=(draws, len(best))), lower, upper)
        radii = np.array([radius(point) for point in points])
        if radii.min() < least:
            least, best = radii.min(), points[radii.argmin()]
        if least < 1 - _MARGIN:
            return best
    return None


def near_zero(lower: np.ndarray, upper: np.ndarray, step: float) -> np.ndarray:
    """Unequal values within the bounds, up to `step` from those nearest to zero."""
    steps = np.random.default_rng(1).uniform(0.5, 1, len(lower)) * step
    nearest = np.clip(0.0, lower, upper)
    return np.clip(nearest + np.where(nearest < upper, steps, -steps), lower, upper)


def bounds_of(symbols: Sequence[sp.Symbol], constraints: Sequence[Constraint]) -> np.ndarray:
    """The rows of lower and of upper bounds."""
    ends = {s: s.bounds if isinstance(s, Param) else (-np.inf, np.inf) for s in symbols}
    for bound in (x for x in constraints if isinstance(x, Bound)):
        if not symbols_in(bound.values[0]).isdisjoint(ends) and (on_symbol := bound.on_symbol()):
            symbol, low, high = on_symbol
            ends[symbol] = max(ends[symbol][0], low), min(ends[symbol][1], high)
    return np.array(list(ends.values()), float).reshape(-1, 2).T


def _is_nilpotent_at_zero(transition: Sparse, size: int, zeros: Collection[sp.Symbol]) -> bool:
    """Whether the matrix is nilpotent when `zeros` are 0, so that small values are stable."""

    def vanishes(value: sp.Expr) -> bool:
        if value.is_Add:
            return all(map(vanishes, value.args))
        factors = sp.Mul.make_args(value)
        bounded = all(x.is_Atom or isinstance(x, sp.cos | sp.sin) for x in factors)
        return bounded and any(x in zeros for x in factors)

    return sparse.is_acyclic(size, [at for at, x in transition.items() if not vanishes(x)])


@functools.lru_cache(maxsize=256)
def _is_stable(entries: frozenset[tuple[tuple[int, int], sp.Expr]], size: int) -> bool:
    """Whether a numeric matrix is stable. Cached, since many models share a trend or a season."""
    matrix = matrix_function(dict(entries), (size, size), ())(np.zeros(0))
    with np.errstate(all="ignore"):
        return _radius(matrix) < 1 - _ROUNDING


def _radius(matrix: np.ndarray) -> float:
    """The spectral radius, or a cheaper number on the same side of 1."""
    sums = np.abs(matrix).sum(axis=1)
    if not np.isfinite(sums).all():
        return np.inf
    if len(matrix) == 1:
        return float(sums[0])
    if sums.max() <= 1 and sums.min() < 0.9:  # stable, by Taussky's theorem
        return 0.0
    # The determinant settles unit roots without their ill-conditioned eigenvalues.
    volume = abs(np.linalg.det(matrix))
    if volume >= 1 - _ROUNDING and len(matrix) > 8:
        return max(1.0, volume ** (1 / len(matrix)))
    return max(linalg.spectral_radius(matrix), float(volume >= 1 - _ROUNDING))

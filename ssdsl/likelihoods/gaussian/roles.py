"""What the parameters and the diffuse states do in a system, read from its matrices. The search's
start values, scale and centring follow from it."""

import math
from collections import Counter
from collections.abc import Iterable

import attrs
import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.lowering.loadings import LoadingScales
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.transform import Ridge
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import MATRICES, Block, Start
from ssdsl.symbolic.constraints import Bound, CovarianceMatrix, Period, Slopes, Stable
from ssdsl.symbolic.exponential import to_first_order, with_diffusions
from ssdsl.symbolic.functions import Function, matrix_function
from ssdsl.symbolic.operations import Entry
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import Param, inputs_in, params_in, symbols_in, symbols_of

_EXTREME = 1e60
_ROUNDING = 1e-12  # of a shift in one series: what the constant states leave of it, if nothing


@remembered
def scale_powers(structure: Structure) -> np.ndarray | None:
    """The p for which θᵢ → sᵖⁱ θᵢ multiplies every covariance by s, if the model has a scale."""
    block, space = structure.block, structure.space
    pinned = block.free_symbols(("T", "Z", "c", "d", "mean"))
    for constraint in space.constraints:
        if isinstance(constraint, Stable) or (
            isinstance(constraint, Bound) and not _holds_at_any_scale(constraint)
        ):
            pinned |= symbols_of(constraint.values)
    entries = dict.fromkeys(block.expressions(("Q", "H", "S", "cov")))
    functions = {part: sp.Dummy() for x in entries for part in _functions_in(x)}
    pinned |= symbols_of(functions)
    bounds = zip(space.params, space.lower, space.upper, strict=True)
    free = [i for i, (param, *ends) in enumerate(bounds) if _is_cone(*ends) and param not in pinned]
    scaled = {space.params[i] for i in free}
    values = list(dict.fromkeys(_part_in(scaled, x) for x in entries))
    if not free or not values:
        return None
    if scaled.issuperset(values):  # as in most models, each entry is a multiple of one parameter
        scaled.intersection_update(values)
        return np.array([param in scaled for param in space.params], float)
    # At any one point a function such as a step may be 0, and hide the term that it multiplies.
    return _powers_of([x.xreplace(functions) for x in values], free, space)


def _functions_in(value: sp.Expr) -> list[sp.Expr]:
    """The parts of an entry that are no sums, products, fixed powers or matrix operations."""
    if value.is_Atom or isinstance(value, Entry):
        return []
    if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_number):
        return [part for x in value.args for part in _functions_in(x)]
    return [value]


def _part_in(params: set[Param], value: sp.Expr) -> sp.Expr:
    """An entry without the factors that have none of these parameters, if one factor is left."""
    factors = [x for x in sp.Mul.make_args(value) if not params.isdisjoint(symbols_in(x))]
    return factors[0] if len(factors) == 1 else value


def _powers_of(values: list[sp.Expr], free: list[int], space: Space) -> np.ndarray | None:
    """The powers of the `free` parameters that scale all these entries alike.

    By Euler's theorem they solve Σ pᵢ θᵢ ∂e/∂θᵢ = e for each entry e.
    """
    params = [space.params[i] for i in free]
    others = sorted(symbols_of(values) - set(params), key=sp.default_sort_key)
    entries = Function(values, params, others)
    points = np.random.default_rng(0).uniform(0.3, 0.7, (len(free) + len(others), 1, 2))
    theta, rest = points[: len(free)], list(points[len(free) :])
    # Complex steps give θᵢ ∂e/∂θᵢ for all the parameters at once.
    steps = 1 + 1e-30j * np.eye(len(free))[:, :, None]
    with np.errstate(all="ignore"):
        try:
            moved = np.array(
                np.broadcast_arrays(
                    steps[0] * theta[0], *entries.tape.values([*theta * steps, *rest])
                )
            )[1:]
        except TypeError:  # a function in them takes no complex argument
            return None
    left, right = moved.imag.swapaxes(1, 2).reshape(-1, len(free)) * 1e30, moved.real[:, 0].ravel()
    if not np.isfinite(left.sum() + right.sum()):
        return None
    powers = np.zeros(len(space.params))
    powers[free] = np.round(np.linalg.lstsq(left, right, rcond=None)[0], 9)
    # At extreme scales even a tiny constant in a variance shows.
    factors = np.array([1 / _EXTREME, 1, _EXTREME])
    with np.errstate(all="ignore"):
        scaled = theta[..., 0] * factors ** powers[free, None]
        at_scales = entries.tape.values([*scaled, *(x[0, 0] for x in rest)])
        ratios = np.array([entry / factors for entry in at_scales])
    return powers if np.allclose(ratios, ratios[:, 1:2], rtol=1e-6, atol=0) else None


def _holds_at_any_scale(bound: Bound) -> bool:
    is_product = all(x.is_Atom for x in sp.Mul.make_args(bound.values[0]))
    return is_product and _is_cone(bound.lower, bound.upper)


def _is_cone(lower: float, upper: float) -> bool:
    return {lower, upper} <= {-np.inf, 0, np.inf}


@remembered
def ridges(structure: Structure) -> tuple[Ridge, ...]:
    """The processes that one variance alone drives, where the likelihood has a ridge along it.

    A stationary process in a sum turns into a fixed wave as its later autoregressive coefficients,
    or the damping of its whole block, reach 1. A factor's loadings grow as its variance falls.
    """
    block, space, trade_offs = structure.block, structure.space, []
    if len(space.variances) < 2:
        return ()
    uses = Counter(s for x in block.expressions((*MATRICES, "arguments")) for s in symbols_in(x))
    stable = (x for x in space.constraints if isinstance(x, Stable))
    lag_parts = [x.values for x in stable if x.sign < 0 and x.size == 1]
    for group in sparse.linked_groups(range(block.n_states), block.T):
        T, Q = (list(sparse.submatrix(m, group, group).values()) for m in (block.T, block.Q))
        variance = space.positions(list(set(Q))) if len(set(Q)) == 1 else None
        if not variance or uses[Q[0]] != len(Q):
            continue
        if (space.lower[variance[0]], space.upper[variance[0]]) != (0, np.inf):
            continue
        shapes = []
        if len(group) > 1 and all(block.starts[i] == Start.STATIONARY for i in group):
            common = set.intersection(*(set(sp.Mul.make_args(x)) for x in T))
            shapes = [
                x for x in common if isinstance(x, Param) and x.lower is not None and x.upper == 1
            ]
            shapes += [x for values in lag_parts if set(values) <= set(T) for x in values[1:]]
        loadings = [x for (_, j), x in block.Z.items() if j in group and isinstance(x, Param)]
        loadings = [x for x in loadings if uses[x] == 1]
        if shapes or loadings:
            at = (tuple(space.positions(part) or ()) for part in (shapes, loadings))
            trade_offs.append(Ridge(variance[0], *at))
    return tuple(trade_offs)


def _roughly(block: Block) -> Block:
    """The block with Euler's approximation to each exact discrete model, and without the starts
    that were derived from equations. So its entries show what each parameter does."""
    if not block.equations and not block.has_operations:
        return block
    derived = {i for system in block.equations for i in system.states}
    mean, cov = (
        {at: x for at, x in part.items() if at[0] not in derived}
        for part in (block.mean, block.cov)
    )
    for system in block.equations:
        for i, x in system.first_mean.items():
            mean |= {
                (j, 0): x for (row, j), weight in system.loadings.items() if (row, weight) == (i, 1)
            }
    T, c = (sparse.mapped(part, to_first_order) for part in (block.T, block.c))
    Q = sparse.mapped(block.Q, with_diffusions)
    return attrs.evolve(block, T=T, c=c, Q=Q, mean=mean, cov=cov)


class Roles:
    """The parameters by the matrices that they enter. Each list holds positions in the space."""

    def __init__(self, structure: Structure) -> None:
        block, self.space = _roughly(structure.block), structure.space
        self.inputs = list(structure.inputs.values())
        symbols = [*self.space.params, *self.inputs]
        self.scales = LoadingScales(block.T, block.Z, block.n_series, block.n_states, symbols)
        self.moving = {at: x for at, x in block.T.items() if symbols_in(x)}
        self.diagonal = [
            (name, i, x)
            for name in ("Q", "H", "cov")
            for (i, j), x in getattr(block, name).items()
            if i == j and symbols_in(x)
        ]
        shaping = (x for x in self.space.constraints if isinstance(x, Stable | Period | Slopes))
        constrained = self._in(value for constraint in shaping for value in constraint.values)
        loadings = self._in(block.Z.values())
        dynamics = self._in(self.moving.values()) - loadings
        covariances = self._in(block.free_symbols(("Q", "H", "S", "cov")))
        means = self._in(block.expressions(("c", "d", "mean")))
        others = constrained | loadings | dynamics
        self.dynamics = sorted(dynamics - constrained)
        self.loadings = sorted(loadings - constrained)
        self.locations = sorted(means - others - covariances)
        self.sizes = sorted(self._in(x for *_, x in self.diagonal) - others - means)
        self.moved_by: dict[int, list[int]] = {}  # by parameter: its entries among the moving ones
        for at, x in enumerate(self.moving.values()):
            for i in self._in([x]):
                self.moved_by.setdefault(i, []).append(at)
        self.transition = Function(list(self.moving.values()), symbols)
        self.variances = Function([x for *_, x in self.diagonal], symbols)
        used = symbols_of(x for *_, x in self.diagonal)
        self.in_variances = [at for at, symbol in enumerate(symbols) if symbol in used]
        periods = (x.values[0] for x in self.space.constraints if isinstance(x, Period))
        self.periods = sorted(self._in(x for x in periods if isinstance(x, Param)))
        self.covariances = list(self._covariances())
        self.mean_rows = {
            i: (name, row)
            for name in ("mean", "c", "d")
            for (row, _), x in getattr(block, name).items()
            for i in self._in([x])
        }

    def _in(self, values: Iterable[sp.Expr]) -> set[int]:
        params = [s for s in symbols_of(values) if isinstance(s, Param)]
        return set(self.space.positions(params) or ())

    def _covariances(self) -> Iterable[tuple[int, list[int], float]]:
        """Each free covariance, with those of its two variances that are free, and the root of the
        product of the fixed ones."""
        for matrix in (x for x in self.space.constraints if isinstance(x, CovarianceMatrix)):
            value = dict(zip(matrix.cells, matrix.values, strict=True))
            for (a, b), x in value.items():
                if a != b and (at := self.space.positions([x])):
                    variances = value[a, a], value[b, b]
                    free = [i for v in variances for i in self.space.positions([v]) or ()]
                    fixed = [float(v) for v in variances if v.is_number and v > 0]
                    yield at[0], free, math.prod(fixed) ** 0.5


roles_of = remembered(Roles)


@remembered
def absorbed_series(structure: Structure) -> list[bool]:
    """Which series the diffuse states can shift alone, at parameters with nothing special. None is
    named unless some parameter loads on those states."""
    block, params = structure.block, structure.space.params
    constant = {i for i in block.starting(Start.DIFFUSE) if block.T.get((i, i)) == 1}
    constant -= {j for i, j in block.T if i != j}
    constant -= {j for (_, j), x in block.Z.items() if inputs_in(x)}
    entries = {at: x for at, x in block.Z.items() if at[1] in constant}
    if not any(map(params_in, entries.values())):
        return [False] * block.n_series
    generic = np.sqrt(np.arange(len(params)) + 2.5) % 1
    Z = matrix_function(entries, (block.n_series, block.n_states), params)(generic)
    if not np.isfinite(Z).all():
        return [False] * block.n_series
    Z /= linalg.root_mean_squares(Z.T)[:, None]  # or else a large loading would hide the others
    shifts = np.eye(block.n_series)
    return (np.abs(shifts - Z @ linalg.least_squares(Z, shifts)).max(axis=0) < _ROUNDING).tolist()

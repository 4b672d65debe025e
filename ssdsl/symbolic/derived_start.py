"""The start of a system of equations: diffuse along its unit roots, and otherwise stationary.

The unit roots span an invariant subspace of T. Its basis U has a 1 for one *pivot* state in each
column, and a 0 for the other pivots. What is left of the other states, once the pivots' multiples
of U are taken off, moves by itself and is stationary. So lags and identities add no diffuse
direction of their own. A variable with a given start counts as one that has always had that value.
"""

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np
import scipy
import sympy as sp

from ssdsl.errors import ModelError
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Block, Start
from ssdsl.symbolic.exponential import LONG_GAP, discretised
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.operations import entries_in
from ssdsl.symbolic.solutions import InvariantSubspace, require_room, solve_column, stationary_cov
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.stability import bounds_of, can_be_stable
from ssdsl.symbolic.symbols import a_period_earlier, symbols_of

_LARGEST_LOOP = 400  # states whose roots are found together, which allows a year of days
_CLUSTER = 1e-3  # the distance within which rounding scatters the copies of a repeated root
_ROUNDING = 1e-9
_CLEAR = 1e-4  # of the best pivot's weight: enough for an earlier state to be chosen instead
_LARGE, _LARGE_SHARE = 5, 0.25  # a factor on some random values, and the share that get it
_WEAK_ROWS = 4  # of which one has all its random values divided by that factor
_TRIALS = (2, 30, 100, 300)  # batches of random parameter values, until two give a solution


def with_derived_start(
    block: Block,
    T: Sparse,
    c: Sparse,
    Q: Sparse,
    given: Mapping[int, int],
    n_rates: int = 0,
    check: sp.Expr = sp.S.Zero,
) -> Block:
    """The block of one `EquationSystem` with its start. `given` has the variable of each state
    whose start is stated. With `n_rates`, T, c and Q are the drift, its constant and the diffusion
    of that many first states. Parameters at which `check` has no value are left out of account."""
    size = n_rates or block.n_states
    T, c = ({at: x for at, x in part.items() if at[0] not in given} for part in (T, c))
    Q = {at: x for at, x in Q.items() if given.keys().isdisjoint(at)}
    T |= {} if n_rates else {(i, i): sp.S.One for i in given}
    U = _unit_root_basis(T, size, bool(n_rates), check)
    pivots, starts = {j for _, j in U}, list(block.starts)
    mean, cov = {}, {}  # type: Sparse, Sparse
    for group in sparse.linked_groups(range(size), [*block.T, *block.Q]):
        basis = {at: x for at, x in U.items() if at[1] in group}
        rest = [i for i in group if i not in pivots]
        is_plain = given.keys().isdisjoint(group) and all(i == j for i, j in basis)
        if not is_plain or (n_rates and basis and rest):
            first_mean, first_cov = _stationary_part(T, c, Q, basis, rest, bool(n_rates))
            mean, cov = mean | first_mean, cov | first_cov
            starts = [Start.KNOWN if i in group else start for i, start in enumerate(starts)]
    (system,) = block.equations
    stated = {(i, given[j]): x for (i, j), x in U.items() if j in given}
    first_mean = sparse.nonzero({(i, 0): x for i, x in system.first_mean.items()})
    first_cov = {(i, i): x for (i, _), x in system.first_var.items()}
    mean = sparse.add(mean, sparse.product(stated, first_mean))
    cov = sparse.add(cov, sparse.sandwich(stated, first_cov))

    spread = sorted({j for i, j in U if i != j} - given.keys())
    for i in pivots - given.keys() - set(spread):
        starts[i] = Start.DIFFUSE
    block = attrs.evolve(block, starts=tuple(starts), mean=mean, cov=cov)
    return _with_first_values(
        block, sparse.submatrix(U, range(size), spread), spread, bool(n_rates)
    )


def _stationary_part(
    T: Sparse, c: Sparse, Q: Sparse, U: Sparse, rest: list[int], is_drift: bool
) -> tuple[Sparse, Sparse]:
    """The stationary mean and covariance of the `rest` of the states, less U times the pivots."""
    W, size = dict.fromkeys(enumerate(rest), sp.S.One), len(rest)
    W = sparse.add(W, sparse.scaled(sparse.product(W, U), -1))
    T = sparse.submatrix(sparse.product(W, T), range(size), rest)
    c, Q = sparse.product(W, c), sparse.sandwich(W, Q)
    if is_drift:
        _, mean, cov = discretised(T, c, Q, size, sp.Float(LONG_GAP))
    else:
        M = sparse.add(sparse.identity(size), sparse.scaled(T, -1))
        mean = solve_column(M, c, size) if c else {}
        cov = stationary_cov(T, Q, size)
    return sparse.placed(mean, rest, [0]), sparse.placed(cov, rest, rest)


def _with_first_values(block: Block, U: Sparse, pivots: list[int], is_drift: bool) -> Block:
    """Adds a diffuse state for each column of U. It lasts for the first period alone, when it
    stands for that multiple of U in the other states."""
    if not pivots:
        return block
    m, (system,) = block.n_states, block.equations
    U = sparse.shifted(U, 0, m)
    before = U if is_drift else sparse.mapped(U, a_period_earlier)
    system = attrs.evolve(
        system,
        states=tuple(range(m + len(pivots))),
        loadings=system.loadings | sparse.product(system.loadings, U),
    )
    return attrs.evolve(
        block,
        states=(*block.states, *(f"first({block.states[i]})" for i in pivots)),
        starts=block.starts + (Start.DIFFUSE,) * len(pivots),
        T=block.T | sparse.product(block.T, before),
        Z=block.Z | sparse.product(block.Z, U),
        equations=(system,),
    )


def _unit_root_basis(T: Sparse, size: int, is_drift: bool, check: sp.Expr) -> Sparse:
    """U, whose columns have the numbers of their pivots. Its roots are those on or outside the
    unit circle whatever the parameters, or for a drift those with no negative real part."""
    groups = sparse.strong_groups(range(size), T)
    roots, pivots, unsettled = list[complex](), list[int](), list[int]()
    if (largest := max(map(len, groups), default=0)) > _LARGEST_LOOP:
        raise ModelError(
            f"The equations have {largest:,} variables and lags that feed back on one another; the "
            f"limit is {_LARGEST_LOOP}."
        )
    generic = _GenericValues([*T.values(), check])
    for group, part in zip(groups, sparse.diagonal_blocks(T, groups), strict=True):
        fixed, places = _fixed_unit_roots(part, len(group), is_drift, generic)
        roots, pivots = roots + fixed, pivots + [group[at] for at in places]
        if not fixed and not _can_be_stable(part, len(group), is_drift):
            unsettled += group
    # A root that moves along the unit circle has no fixed polynomial, so all it drives is diffuse.
    diffuse = sparse.reachable(unsettled, T)
    basis = {(i, i): sp.S.One for i in (*pivots, *diffuse)}
    order = [i for i in pivots if i not in diffuse]
    rest = sorted(sparse.reachable(order, T) - diffuse - set(order))
    if not rest:
        return basis
    d, order = len(order), order + rest
    require_room(len(order))
    inner = sparse.submatrix(T, order, order)
    polynomial = _least_polynomial(generic.matrices(inner, len(order)), roots, d)
    operation = InvariantSubspace.of(len(order), inner, options=[d, *polynomial])
    reached = [sparse.reachable([j], inner) for j in range(d)]
    cells = [(i, j) for j in range(d) for i in sorted(reached[j]) if i >= d]
    entries = sparse.mapped(operation.entries(0, cells), _without_rounding)
    return basis | sparse.placed(entries, order, order)


def _can_be_stable(T: Sparse, size: int, is_drift: bool) -> bool:
    """A stable solution's roots are stable by construction."""
    if not T or any(map(entries_in, T.values())):
        return True
    return can_be_stable(discretised(T, {}, {}, size, sp.S.One).T if is_drift else T, size)


def _without_rounding(value: sp.Expr) -> sp.Expr:
    is_whole = value.is_Number and (whole := round(value)) and abs(value - whole) < _ROUNDING**1.5
    return whole if is_whole else value


class _GenericValues:
    """Expressions at two random points within the bounds, at which all are finite."""

    def __init__(self, entries: list[sp.Expr]) -> None:
        self._entries = list(dict.fromkeys(entries))

    def matrices(self, part: Sparse, size: int) -> list[np.ndarray]:
        """A matrix of the expressions at both points; or nothing, if there are no such points."""
        matrices = [np.zeros((size, size)) for _ in self._values]
        for matrix, values in zip(matrices, self._values, strict=True):
            for at, entry in part.items():
                matrix[at] = values[entry]
        return matrices

    @cached_property
    def _values(self) -> list[dict[sp.Expr, float]]:
        symbols = sorted(symbols_of(self._entries), key=str)
        # The unused input gives a row for each point, even where there are no symbols.
        function, rng = Function(self._entries, symbols, [sp.Dummy()]), np.random.default_rng(0)
        finite: list[np.ndarray] = []
        for count in _TRIALS:
            points = _random_points(symbols, count, count > _TRIALS[0], rng)
            values = function(points.T, [np.zeros(count)]).T
            finite += list(values[np.isfinite(values).all(axis=1)])
            if len(finite) >= 2:
                return [dict(zip(self._entries, row, strict=True)) for row in finite[:2]]
        return []


def _random_points(
    symbols: list[sp.Symbol], count: int, is_wide: bool, rng: np.random.Generator
) -> np.ndarray:
    """Rows of values below 1, or where `is_wide` some above it, as a policy rule may need. Every
    other row is near the declared start values."""
    (lower, upper), shape = bounds_of(symbols, ()), (count, len(symbols))
    shares = rng.uniform(0.2, 0.8, shape)
    sizes = np.where(is_wide & (rng.random(shape) < _LARGE_SHARE), _LARGE * shares, shares)
    if is_wide:  # many strong links seldom have a stable solution
        sizes[::_WEAK_ROWS] /= _LARGE
    with np.errstate(invalid="ignore"):
        points = np.where(lower > -np.inf, lower + sizes, np.minimum(sizes, upper - sizes))
        points = np.where(upper - lower < np.inf, lower + shares * (upper - lower), points)
    declared = np.array([getattr(symbol, "start", None) for symbol in symbols], float)
    near = np.clip(declared * (1 + (shares - 0.5) / 20), lower, upper)
    points[1::2] = np.where(np.isnan(declared), points, near)[1::2]
    return points


def _fixed_unit_roots(
    T: Sparse, size: int, is_drift: bool, generic: _GenericValues
) -> tuple[list[complex], list[int]]:
    """The unit roots that a strongly connected matrix has whatever its parameters, and as many
    pivots, which are the earliest states that will serve."""
    if size == 1 and ((value := T.get((0, 0), sp.S.Zero)).is_Symbol or value.is_number):
        is_unit = value.is_number and (value >= 0 if is_drift else abs(value) >= 1 - _ROUNDING)
        return ([complex(value)], [0]) if is_unit else ([], [])
    # Without values that solve the whole model, those that serve this part will do.
    matrices = generic.matrices(T, size) or _GenericValues([*T.values()]).matrices(T, size)
    if not matrices:
        return [], []
    first, second = map(scipy.linalg.eigvals, matrices)
    unit = np.abs(scipy.linalg.matrix_balance(matrices[0])[0]).max() if is_drift else 1.0

    def is_lasting(root: complex) -> bool:
        return root.real >= -_ROUNDING * unit if is_drift else abs(root) >= 1 - _ROUNDING

    def fixed(root: complex) -> complex | None:
        """The root without its rounding, if it is a unit root of both matrices."""
        here, there = (x[np.abs(x - root) < _CLUSTER * unit] for x in (first, second))
        is_common = len(here) == len(there) and abs(here.mean() - there.mean()) < _ROUNDING * unit
        if is_common and is_lasting(here.mean()):
            return here.mean()
        is_simple = np.abs(second - root).min() < _ROUNDING * unit and is_lasting(root)
        return root if is_simple else None

    roots = [root for root in map(fixed, first) if root is not None]
    if len(roots) in (0, size):
        return roots, list(range(len(roots)))
    balanced = scipy.linalg.matrix_balance(matrices[0], permute=False)[0]
    basis = scipy.linalg.svd(_polynomial_at(balanced, np.poly(roots).real))[2][-len(roots) :].T
    return roots, _pivots(basis)


def _pivots(basis: np.ndarray) -> list[int]:
    pivots = []
    for _ in range(basis.shape[1]):
        weights = np.linalg.norm(basis, axis=1)
        pivots.append(at := int(np.argmax(weights > _CLEAR * weights.max())))
        basis = basis - np.outer(basis @ basis[at], basis[at]) / weights[at] ** 2
    return sorted(pivots)


def _polynomial_at(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    value = np.zeros(matrix.shape)
    for coefficient in coefficients:
        value = matrix @ value + coefficient * np.eye(len(matrix))
    return value


def _least_polynomial(
    matrices: list[np.ndarray], roots: list[complex], nullity: int
) -> list[float]:
    """The coefficients, after the leading 1, of a polynomial p whose p(T) has the unit roots'
    subspace as its null space. Each needless power of a root would cost digits."""
    counts: dict[complex, int] = {}
    for root in roots:
        same = next((x for x in counts if abs(x - root) <= _ROUNDING**0.5 * abs(root)), root)
        counts[same] = counts.get(same, 0) + 1
    for power in range(1, max(counts.values()) + 1):
        polynomial = np.poly(
            [x for x, count in counts.items() for _ in range(min(power, count))]
        ).real
        if matrices:
            values = scipy.linalg.svdvals(_polynomial_at(matrices[0], polynomial))
            if values[-nullity] <= _ROUNDING * values[-nullity - 1]:
                break
    whole = np.round(polynomial)
    return np.where(np.abs(polynomial - whole) < _ROUNDING, whole, polynomial)[1:].tolist()

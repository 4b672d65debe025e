"""What each parameter does in a system, read from its matrices. Start values follow from it."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import sympy as sp

from ssdsl.lowering.plan import Layout
from ssdsl.lowering.program import Program
from ssdsl.lowering.structure import Structure
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.constraints import Bound, Covariance, Period, Slopes, Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.space import Space
from ssdsl.symbolic.symbols import Param

_GRID = np.outer([1, -1], np.outer(10.0 ** np.arange(-12, 13), [1, 2, 5])).ravel()


def scale_powers(structure: Structure) -> np.ndarray | None:
    """The p for which θᵢ → sᵖⁱ θᵢ multiplies every covariance by s, if the model has a scale.

    By Euler's theorem they solve Σ pᵢ θᵢ ∂e/∂θᵢ = e for each entry e of a covariance.
    """
    block, space = structure.block, structure.space
    pinned = block.free_symbols(("T", "Z", "c", "d", "mean"))
    for constraint in space.constraints:
        if isinstance(constraint, Bound) and not {constraint.lower, constraint.upper} <= {
            -np.inf,
            0,
            np.inf,
        }:
            pinned |= constraint.values[0].free_symbols
    bounds = np.abs([space.lower, space.upper])
    open_ended = np.isin(bounds[0], [0, np.inf]) & np.isin(bounds[1], [0, np.inf])
    free = [i for i, param in enumerate(space.params) if open_ended[i] and param not in pinned]
    values = list(dict.fromkeys(block.expressions(("Q", "H", "S", "cov"))))
    if not free or not values:
        return None
    entries = Function(values, [*space.params, *structure.inputs.values()])
    points = np.random.default_rng(0).uniform(
        0.3, 0.7, (3, len(space.params) + len(structure.inputs))
    )
    left = np.vstack([(entries.jacobian(point) * point)[:, free] for point in points])
    right = np.concatenate([entries(point) for point in points])
    if not np.isfinite(left.sum() + right.sum()):
        return None
    powers = np.zeros(len(space.params))
    powers[free] = np.round(np.linalg.lstsq(left, right, rcond=None)[0], 9)
    return powers if np.allclose(left @ powers[free], right, rtol=1e-7, atol=0) else None


def waves(structure: Structure) -> list[tuple[int, list[int]]]:
    """Stationary processes in a sum that can turn into fixed waves: the variance that alone drives
    each, with its later autoregressive coefficients or with the damping of its whole block."""
    block, space, found = structure.block, structure.space, []
    if len(space.variances) < 2:
        return []
    uses = Counter(s for x in block.expressions() for s in x.free_symbols)
    autoregressions = [h.values for h in space.constraints if isinstance(h, Stable) and h.sign < 0]
    for group in sparse.linked_groups(block.starting(Start.STATIONARY), block.T):
        T, Q = (list(sparse.submatrix(m, group, group).values()) for m in (block.T, block.Q))
        variance = space.positions(list(set(Q))) if len(set(Q)) == 1 and len(group) > 1 else None
        if not variance or uses[Q[0]] != len(Q) or space.params[variance[0]].bounds[0] > 0:
            continue
        common = set.intersection(*(set(sp.Mul.make_args(x)) for x in T))
        shapes = [
            x for x in common if isinstance(x, Param) and x.lower is not None and x.upper == 1
        ]
        shapes += [x for values in autoregressions if set(values) <= set(T) for x in values[1:]]
        if (at := space.positions(shapes)) and space.upper[variance[0]] == np.inf:
            found.append((variance[0], at))
    return found


class Roles:
    """The parameters by their work. Each list holds positions in the space."""

    def __init__(self, structure: Structure, layout: Layout) -> None:
        self.program = program = structure.derived(Program, layout)
        self.space: Space = structure.space
        matrices, one = program.matrices, len(program.plan.column) - 1
        constrained = self._in(
            x
            for h in self.space.constraints
            if isinstance(h, Stable | Period | Slopes)
            for x in h.values
        )
        self._dynamic = {
            at: x for at, x in matrices["T"].items() if at[1] != one and x.free_symbols
        }
        self._diagonal = [
            (name, i, x)
            for name in ("Q", "H", "cov")
            for (i, j), x in matrices[name].items()
            if i == j and x.free_symbols
        ]
        loadings = self._in(x for (_, j), x in matrices["signal"].items() if j != one)
        dynamics = self._in(self._dynamic.values()) - loadings
        constants = [x for name in "TZ" for (_, j), x in matrices[name].items() if j == one]
        covariances = self._in(x for name in ("Q", "H", "cov") for x in matrices[name].values())
        means = self._in([*constants, *matrices["mean"].values()])
        others = constrained | loadings | dynamics
        self.dynamics, self.loadings = (
            sorted(dynamics - constrained),
            sorted(loadings - constrained),
        )
        self.locations = sorted(means - others - covariances)
        self.sizes = sorted(self._in(x for *_, x in self._diagonal) - others - means)
        symbols = [*program.params, *program.inputs]
        self._transition = Function(list(self._dynamic.values()), symbols)
        self._variances = Function([x for *_, x in self._diagonal], symbols)

    def _in(self, values: Iterable[sp.Expr]) -> set[int]:
        found = {s for value in values for s in value.free_symbols if isinstance(s, Param)}
        return {i for i, param in enumerate(self.space.params) if param in found}

    def typical(
        self, input_sizes: np.ndarray, spread: np.ndarray, given: dict[int, float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Neutral values, the units in which to move them, and the power of a variance that each
        of the `sizes` is, for inputs of these sizes and series whose changes have this `spread`."""
        space, n = self.space, len(self.space.params)
        theta, unit, power = np.zeros(n), np.ones(n), np.zeros(n)
        theta[[*self.loadings, *self.sizes, *self.dynamics]] = 1
        for constraint in space.constraints:
            if isinstance(constraint, Period) and (at := space.positions(constraint.values)):
                theta[at] = 8
        theta = inside(theta, space)
        theta[list(given)] = list(given.values())
        point = np.concatenate([theta, input_sizes])
        for i in self.dynamics:
            value, unit[i] = self._moderate_dynamics(point, i)
            point[i] = given.get(i, value)
        if self.sizes:
            sizes, power[self.sizes] = self._equal_shares(
                point, self.program.reach(input_sizes), spread
            )
            point[self.sizes] = sizes
            unit[self.sizes] = np.where(power[self.sizes] > 0, sizes, 1)
        self._scale_covariances(unit)
        theta = inside(point[:n], space)
        theta[list(given)] = list(given.values())
        return theta, unit, power

    def _moderate_dynamics(self, point: np.ndarray, i: int) -> tuple[float, float]:
        """The value that puts its entries of T near 0.5 on the diagonal and near 0 off it."""
        lower, upper = self.space.lower[i], self.space.upper[i]
        if np.isfinite(upper - lower):
            return lower + 0.8 * (upper - lower), upper - lower
        grid = np.concatenate([_GRID, lower + _GRID, upper + _GRID])
        grid = grid[(grid > lower) & (grid < upper)]
        trials = np.repeat(point[:, None], len(grid), axis=1)
        trials[i] = grid
        entered = np.array([x.has(self.space.params[i]) for x in self._dynamic.values()])
        targets = np.array([0.5 if row == column else 0.02 for row, column in self._dynamic])[
            entered
        ]
        with np.errstate(over="ignore"):
            misses = np.abs(self._transition(trials)[entered] - targets[:, None]).sum(axis=0)
        best = grid[np.nan_to_num(misses, nan=np.inf).argmin()]
        return best, abs(best) / targets.max()

    def _equal_shares(
        self, point: np.ndarray, reach: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values at which those that reach a series share its spread, and their powers."""
        k, series = len(self.sizes), np.eye(len(reach))
        weights = np.array(
            [series[i] if name == "H" else reach[:, i] ** 2 for name, i, _ in self._diagonal]
        )
        trials = np.repeat(point[:, None], 3 * k, axis=1).reshape(-1, k, 3)
        trials[self.sizes] = 1
        trials[self.sizes, np.arange(k)] = [0, 1, 2]
        at_0, at_1, at_2 = np.moveaxis(self._variances(trials), 2, 0)
        with np.errstate(all="ignore"):
            degree = np.log2(np.abs(at_2 - at_0).sum(axis=0) / np.abs(at_1 - at_0).sum(axis=0))
            power = np.where(np.isin(degree.round(6), [1, 2]), 1 / degree.round(), 0)
            effect = (np.abs(at_1 - at_0)[:, :, None] * weights[:, None]).max(axis=0)
            shares = (spread / np.maximum((effect > 0).sum(axis=0), 1) / effect).min(axis=1)
        return np.where(np.isfinite(shares), shares, spread.min()) ** power, power

    def _scale_covariances(self, unit: np.ndarray) -> None:
        position = {param: i for i, param in enumerate(self.space.params)}
        for constraint in self.space.constraints:
            if isinstance(constraint, Covariance):
                value = dict(zip(constraint.cells, constraint.values, strict=True))
                for (a, b), x in value.items():
                    ends = [value[a, a], value[b, b]]
                    if a != b and x in position:
                        sizes = [unit[position[v]] if v in position else _number(v) for v in ends]
                        unit[position[x]] = np.sqrt(sizes[0]) * np.sqrt(sizes[1])


def _number(value: sp.Expr) -> float:
    return float(value) if value.is_number and value > 0 else 1.0


def inside(theta: np.ndarray, space: Space) -> np.ndarray:
    """`theta`, with each value that is on or past a bound moved a little way inside it."""
    width = space.upper - space.lower
    nearest = np.clip(theta, space.lower, space.upper)
    step = np.where(np.isfinite(width), width / 4, np.where(nearest == 0, 1, np.abs(nearest) / 2))
    return nearest + step * (theta <= space.lower) - step * (theta >= space.upper)

"""The M-steps that have a closed form, and the parameters that each of them serves.

By Fisher's identity the score g is also the gradient of the expected complete-data
log-likelihood, so its maximum in each group, given the other groups, lies at

    v + 2 v² g / n        for a variance that scales n independent disturbances,
    Σ + 2 Σ G Σ / n       for a free covariance matrix with the score G,
    β + I⁻¹ g             for linear coefficients with the complete-data information I.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import StateMoments
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.lowering.plan import DataShape
from ssdsl.lowering.program import program_of
from ssdsl.lowering.stream import shape_of
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.memo import remembered
from ssdsl.optimize.starts import inside
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import CovarianceMatrix, Stable
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import params_in

MEAN_OF = {"Q": "T", "H": "Z", "cov": "mean"}  # each equation's covariance, and its coefficients
_GENERIC = (0.3, 0.7)  # the range of the random parameters and inputs at which ranks are taken
_ROUNDING = 1e-9  # in the eigenvalues of a matrix with a unit diagonal
_CHUNK = 1 << 19  # products held at once
_RIDGE = 1e-12  # on a unit diagonal, so that a singular matrix can be solved


class _Disturbances(NamedTuple):
    """Independent disturbances that a variance scales, wherever `loading` is not zero."""

    param: int
    equation: str
    row: int  # one of the states or series that they disturb
    number: int
    loading: sp.Expr


class ParameterGroups:
    """The parameters with closed-form steps, and the `others`, by their positions in the space.

    Ranks are those at a `generic` point, which hold almost everywhere.
    """

    def __init__(self, structure: Structure, shape: DataShape) -> None:
        self.program = program = program_of(structure, shape)
        self.space = space = structure.space
        rng, symbols = np.random.default_rng(0), [*space.params, *program.inputs]
        self.generic = inside(rng.uniform(*_GENERIC, len(space.params)), space)
        numbers = [*self.generic, *rng.uniform(*_GENERIC, len(program.inputs))]
        self._point = dict(zip(symbols, map(sp.Float, numbers), strict=True))
        self._position = {param: i for i, param in enumerate(space.params)}
        self.derivatives = self._derivatives()
        self.noise = {equation: self._noise(name) for name, equation in MEAN_OF.items()}
        self.blocks = list(self._free_blocks())
        in_blocks = {i for at in self.blocks for i in at}
        outside = set(range(len(space.params))) - in_blocks
        self.variances = [i for i in sorted(outside) if self._is_variance(i)]
        scaling = [*self.variances, *sorted(in_blocks & space.variances)]
        self.disturbances = [x for i in scaling for x in self._disturbances(i)]
        loadings = [x.loading for x in self.disturbances]
        self.loadings = Function(loadings, space.params, program.inputs)
        self.regular = {name: self._regular_blocks(noise) for name, noise in self.noise.items()}
        self.coefficients = self._coefficients()
        self.others = sorted(outside - {*self.variances, *self.coefficients})

    def _derivatives(self) -> list[dict[str, Sparse]]:
        """For each parameter, the derivatives of the matrices that it enters."""
        derivatives: list[dict[str, Sparse]] = [{} for _ in self.space.params]
        for name in (*MEAN_OF, *MEAN_OF.values()):
            for at, x in self.program.matrices[name].items():
                for param in params_in(x):
                    derivatives[self._position[param]].setdefault(name, {})[at] = x.diff(param)
        return derivatives

    def _eigenvalues(self, matrix: Sparse, rows: list[int]) -> np.ndarray:
        dense = np.zeros((len(rows), len(rows)))
        for at, x in sparse.submatrix(matrix, rows, rows).items():
            dense[at] = complex(x.xreplace(self._point)).real
        return np.linalg.eigvalsh(np.nan_to_num(linalg.standardized(dense)[0]))

    def _is_linear_covariance(self, i: int) -> bool:
        param, derivatives = self.space.params[i], self.derivatives[i]
        is_linear = not any(x.has(param) for cells in derivatives.values() for x in cells.values())
        return is_linear and bool(derivatives) and derivatives.keys() <= MEAN_OF.keys()

    def _is_variance(self, i: int) -> bool:
        """Whether each covariance that v = θᵢ enters is v·A + B, with A and B covariances too."""
        if self.space.lower[i] < 0 or not self._is_linear_covariance(i):
            return False
        for name, derivative in self.derivatives[i].items():
            matrix = self.program.matrices[name]
            rows = sorted(sparse.reachable([row for row, _ in derivative], matrix))
            without = {self.space.params[i]: sp.S.Zero}
            rest = {at: x.xreplace(without) for at, x in matrix.items() if at[0] in rows}
            if min(self._eigenvalues(part, rows)[0] for part in (derivative, rest)) < -_ROUNDING:
                return False
        return True

    def _free_blocks(self) -> Iterator[list[int]]:
        """The lower triangles of the free covariance matrices that share no entry with another."""
        matrices = [x for x in self.space.constraints if isinstance(x, CovarianceMatrix)]
        for matrix in matrices:
            at = self.space.positions(matrix.values)
            overlaps = any({*matrix.values} & {*x.values} for x in matrices if x != matrix)
            if at and not overlaps and all(map(self._is_linear_covariance, at)):
                yield at

    def _disturbances(self, i: int) -> Iterator[_Disturbances]:
        for name, derivative in self.derivatives[i].items():
            for rows in _blocks_of(derivative):
                rank = int((self._eigenvalues(derivative, rows) > _ROUNDING).sum())
                trace = sp.Add(*(derivative.get((row, row), 0) for row in rows))
                yield _Disturbances(i, MEAN_OF[name], rows[0], rank, trace)
        # A stationary start has one more draw for each state that the disturbances reach.
        disturbed = [row for row, _ in self.derivatives[i].get("Q", ())]
        reached = sparse.reachable(disturbed, self.program.matrices["T"])
        if stationary := sorted(set(reached).intersection(self.program.stationary.tolist())):
            yield _Disturbances(i, "mean", stationary[0], len(stationary), sp.S.One)

    def _noise(self, name: str) -> Sparse:
        """An equation's covariance. States that only carry correlated noise go back into H."""
        matrices = self.program.matrices
        if name != "H":
            return matrices[name]
        dynamic = {i for at in matrices["T"] for i in at} | {*self.program.diffuse.tolist()}
        dynamic |= {j for (_, j), x in matrices["Z"].items() if params_in(x)}
        white = {i for rows in _blocks_of(matrices["Q"]) if dynamic.isdisjoint(rows) for i in rows}
        Z = {at: x for at, x in matrices["Z"].items() if at[1] in white}
        carried = sparse.product(sparse.product(Z, matrices["Q"]), sparse.transpose(Z))
        return sparse.add(matrices["H"], carried)

    def _regular_blocks(self, noise: Sparse) -> list[list[int]]:
        """The independent blocks of a covariance matrix that are not singular."""
        blocks = _blocks_of(noise)
        return [rows for rows in blocks if np.abs(self._eigenvalues(noise, rows)).min() > _ROUNDING]

    def _coefficients(self) -> list[int]:
        """The parameters in which T and Z are jointly linear, and that enter only rows with noise.

        In a row without noise the complete data would fix the parameter, and EM could not move it.
        """
        noisy = {name: set().union(*blocks) for name, blocks in self.regular.items()}
        chosen: set[sp.Expr] = set()
        for i, derivatives in enumerate(self.derivatives):
            param = self.space.params[i]
            names = derivatives.keys() & {"T", "Z"} or derivatives.keys() & {"mean"}
            usable = (
                row in noisy[name]
                and not x.has(param)
                and (name == "mean" or chosen.isdisjoint(x.free_symbols))
                for name in names
                for (row, _), x in derivatives[name].items()
            )
            if names and derivatives.keys().isdisjoint({"Q", "H"}) and all(usable):
                chosen.add(param)
        for polynomial in (x for x in self.space.constraints if isinstance(x, Stable)):
            params = {param for x in polynomial.values for param in params_in(x)}
            if not params <= chosen:  # a numerical search needs the whole of a polynomial
                chosen -= params
        return sorted(self._position[param] for param in chosen)


groups_of = remembered(ParameterGroups)


def _blocks_of(covariance: Sparse) -> list[list[int]]:
    """The rows of each independent block of a covariance matrix."""
    return sparse.linked_groups(sorted({i for i, _ in covariance}), covariance)


class ClosedForms:
    """The closed-form M-steps of one likelihood."""

    def __init__(self, likelihood: Gaussian) -> None:
        self._likelihood, self._occasions = likelihood, _occasions_in(likelihood.system_map)
        self.groups = groups_of(likelihood.structure, shape_of(likelihood.data))
        self._counts = self._count_disturbances()

    def _count_disturbances(self) -> np.ndarray:
        """For each variance, the number of disturbances that it scales in these data."""
        groups, system_map = self.groups, self._likelihood.system_map
        counts = np.zeros(len(groups.generic))
        is_loaded = np.ones(len(groups.disturbances), bool)
        if system_map.columns:  # an input may switch a disturbance off in some rows
            is_loaded = groups.loadings(groups.generic, system_map.columns) != 0
        for disturbances, by_row in zip(groups.disturbances, is_loaded, strict=True):
            rows, _, counted = self._occasions[disturbances.equation]
            active = np.broadcast_to(by_row, system_map.n_rows)[rows] & counted[:, disturbances.row]
            counts[disturbances.param] += disturbances.number * active.sum()
        return np.maximum(counts, 1)

    def move(self, theta: np.ndarray, score: np.ndarray) -> np.ndarray:
        """The change in `theta` that the M-steps of all groups make."""
        groups, move = self.groups, np.zeros(len(theta))
        at = groups.variances
        move[at] = 2 * theta[at] * (theta[at] * score[at]) / self._counts[at]
        for at in groups.blocks:
            move[at] = _covariance_move(theta[at], score[at], self._counts[at].max())
        if at := groups.coefficients:
            free = np.where(score > 0, theta < groups.space.upper, theta > groups.space.lower)[at]
            move[at] = _inverse(self._information(theta) * np.outer(free, free)) @ score[at]
        return move

    def _information(self, theta: np.ndarray) -> np.ndarray:
        likelihood = self._likelihood
        system, inputs = likelihood.system_map.at(theta), likelihood.system_map.columns
        if likelihood.kind == "profile":
            system = likelihood.at_estimates(system)
        states = likelihood.solved(system, True).smoothed.states
        terms = [
            equation.information(theta, inputs, self._occasions[equation.name], states)
            for equation in _equations_of(self.groups)
        ]
        return np.sum(terms, axis=0)


def _covariance_move(triangle: np.ndarray, score: np.ndarray, count: float) -> np.ndarray:
    size = int((2 * len(triangle)) ** 0.5)
    rows, columns = np.tril_indices(size)
    cov, half = np.zeros((2, size, size))
    cov[rows, columns] = cov[columns, rows] = triangle
    half[rows, columns] = score  # with its transpose, 2G: a covariance stands in two places
    return (cov @ (half + half.T) @ cov)[rows, columns] / count


class _Occasions(NamedTuple):
    """Where in the data an equation holds."""

    rows: np.ndarray  # of the data, at which the equation's entries are read
    periods: np.ndarray  # whose state is on its right-hand side
    counted: np.ndarray  # (occasions, states or series): which are part of the complete data


def _occasions_in(system_map: SystemMap) -> dict[str, _Occasions]:
    """Missing cells are no part of the complete data, nor are states outside their own unit."""
    stream, plan = system_map.stream, system_map.program.plan
    rows, starts = np.arange(system_map.n_rows), stream.periods[:-1]
    is_shared = np.array([state in plan.shared for state in plan.states], bool)
    in_unit = is_shared == (starts >= stream.n_given)[:, None]
    first = stream.units[:-1]
    later = np.setdiff1d(np.arange(len(starts)), first)
    return {
        "T": _Occasions(starts[later], later - 1, in_unit[later]),
        "Z": _Occasions(rows, starts.searchsorted(rows, "right") - 1, ~np.isnan(stream.y)),
        "mean": _Occasions(starts[first], first, in_unit[first]),
    }


class _Equation:
    """An equation z = A(θ) x + e, with Var e = R and A linear in θ. It adds

        I[k, l] = Σₜ E[ x′ (∂A/∂θₖ)′ R⁻¹ (∂A/∂θₗ) x ]

    to the complete-data information, which is summed here over pairs of entries of ∂A/∂θ.
    """

    def __init__(self, groups: ParameterGroups, name: str) -> None:
        self.name, self._size = name, len(groups.coefficients)
        self._place: dict[sp.Expr, int] = {}
        by_row: dict[int, list[tuple[int, int, sp.Expr]]] = {}
        for k, i in enumerate(groups.coefficients):
            for (row, column), x in groups.derivatives[i].get(name, {}).items():
                by_row.setdefault(row, []).append((k, column, x))
        blocks = sorted((rows for rows in groups.regular[name] if by_row.keys() & rows), key=len)
        # Blocks of R of one size are inverted together: their rows, and their entries' places.
        self.batches = [self._batch(groups, list(alike)) for _, alike in groupby(blocks, len)]
        pairs, offset = [np.zeros((7, 0), int)], 0
        for rows in blocks:
            slopes = [(r, *entry) for r, row in enumerate(rows) for entry in by_row.get(row, ())]
            entries = np.array([(r, k, j, *self._places([x])) for r, k, j, x in slopes]).T
            left, right = entries.repeat(len(slopes), axis=1), np.tile(entries, len(slopes))
            pairs.append(np.vstack([offset + left[0] * len(rows) + right[0], left[1:], right[1:]]))
            offset += len(rows) ** 2
        self._pairs = np.hstack(pairs)  # the entry of R⁻¹; then twice: coefficient, column, slope
        self._columns = np.unique(self._pairs[2])
        self._pairs[[2, 5]] = self._columns.searchsorted(self._pairs[[2, 5]])
        self._values = Function(list(self._place), groups.space.params, groups.program.inputs)

    def _places(self, values: Iterable[sp.Expr]) -> list[int]:
        """The positions of these expressions among all that the equation evaluates."""
        return [self._place.setdefault(x, len(self._place)) for x in values]

    def _batch(self, groups: ParameterGroups, blocks: list[list[int]]) -> tuple[np.ndarray, ...]:
        noise = groups.noise[self.name]
        places = [
            [self._places(noise.get((i, j), sp.S.Zero) for j in rows) for i in rows]
            for rows in blocks
        ]
        return np.array(blocks), np.array(places)

    def information(
        self, theta: np.ndarray, inputs: Sequence[np.ndarray], at: _Occasions, states: StateMoments
    ) -> np.ndarray:
        weight, k, column_k, slope_k, other, column_other, slope_other = self._pairs
        values = self._values(theta, [column[at.rows] for column in inputs])
        values = np.broadcast_to(values.T, (len(at.rows), len(values)))
        total, length = np.zeros(len(k)), max(_CHUNK // len(k), 1)
        for first in range(0, len(values), length):
            part = slice(first, first + length)
            weights = self._precisions(values[part], at.counted[part])
            moments = self._second_moments(states, at.periods[part])
            slopes = values[part, slope_k] * values[part, slope_other]
            total += (slopes * weights[:, weight] * moments[:, column_k, column_other]).sum(axis=0)
        return np.bincount(k * self._size + other, total, self._size**2).reshape(self._size, -1)

    def _precisions(self, values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """R⁻¹ on the rows that are counted, block after block along the second axis."""
        inverses = []
        for rows, places in self.batches:
            kept = counted[:, rows]
            noise = values[:, places] * kept[..., None] * kept[..., None, :]
            inverses.append(_inverse(noise).reshape(len(values), -1))
        return np.hstack(inverses)

    def _second_moments(self, states: StateMoments, periods: np.ndarray) -> np.ndarray:
        """E[x x′] for the columns in use. The column after the last stands for 1."""
        if self.name == "mean":
            return np.ones((len(periods), 1, 1))
        extended, m = states.columns.shape[1], states.cov.shape[1]
        random, inner = self._columns[self._columns < extended], self._columns[self._columns < m]
        root = np.zeros((len(periods), len(self._columns), states.columns.shape[2]))
        root[:, : len(random)] = states.columns[periods[:, None], random]
        root[:, len(random) :, -1] = 1
        root[..., :-1] *= ~states.undetermined[periods, None]
        moments = root @ root.swapaxes(1, 2)
        moments[:, : len(inner), : len(inner)] += states.cov[np.ix_(periods, inner, inner)]
        return moments


@remembered
def _equations_of(groups: ParameterGroups) -> list[_Equation]:
    """The equations that hold a linear coefficient."""
    return [equation for name in MEAN_OF.values() if (equation := _Equation(groups, name)).batches]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Inverts semidefinite matrices in any units, with zeros where they have a zero diagonal."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    outer = scale[..., None] * scale[..., None, :]
    if matrices.shape[-1] == 1:
        return outer
    eye = np.eye(matrices.shape[-1], dtype=bool)
    return np.linalg.inv(np.where(eye, 1 + _RIDGE, matrices * outer)) * outer

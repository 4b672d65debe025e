"""Sorts the parameters by the M-step that they have, from the symbolic matrices alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.lowering.plan import DataShape
from ssdsl.lowering.program import program_of
from ssdsl.lowering.structure import Structure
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

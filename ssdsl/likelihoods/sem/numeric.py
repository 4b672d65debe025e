"""`Numeric`: a form's entries as numbers, and the checks that they describe a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import Infeasible, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.sem import Form
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import params_in


class Entries(NamedTuple):
    """A sparse matrix whose entries are places in an array of values."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray


class Squares(NamedTuple):
    """Diagonal blocks of one size."""

    members: np.ndarray  # (blocks, size)
    places: np.ndarray  # (blocks, size, size)


class Numeric:
    """Each distinct expression has a place among the values, which have a row for each set of
    inputs. With A = [B − I; Λ], `saddle` is K = [[Ω, A], [A′, 0]]."""

    def __init__(self, form: Form) -> None:
        self.form, self._place = form, {sp.S.Zero: 0}
        self.m = m = len(form.latent)
        self.n_equations = n = m + len(form.observed)
        A = sparse.add(form.paths, {(i, i): sp.S.NegativeOne for i in range(m)})
        beside = sparse.shifted(A, 0, n)
        self.saddle = self._entries(form.errors | beside | sparse.transpose(beside))
        self.errors, self.paths = self._entries(form.errors), self._entries(form.paths)
        self.effects = self._entries(form.effects)
        self.variances = self._places([form.errors.get((i, i), sp.S.Zero) for i in range(n)])
        groups = sparse.linked_groups(range(n), form.errors)
        self.error_blocks = self._squares(form.errors, groups)
        self._noise_is_separate = all(len(group) == 1 for group in groups if group[-1] >= m)
        B = form.matrices["B"]
        loops = [g for g in sparse.strong_groups(range(m), B) if len(g) > 1 or (g[0], g[0]) in B]
        self.loops = self._squares(A, loops)
        self._bounds = [
            constraint for constraint in form.constraints if isinstance(constraint, Bound)
        ]
        self._bounded = self._places([constraint.values[0] for constraint in self._bounds])
        self.expressions = list(self._place)
        self.function = Function(self.expressions, form.params, form.inputs)
        at = {param: i for i, param in enumerate(form.params)}
        self.params_at = [[at[param] for param in params_in(x)] for x in self.expressions]
        self.is_dependent = np.array(list(map(bool, self.params_at)))

    def __reduce__(self) -> tuple:
        return Numeric, (self.form,)

    def _places(self, values: Sequence[sp.Expr]) -> np.ndarray:
        return np.array([self._place.setdefault(x, len(self._place)) for x in values], int)

    def _entries(self, matrix: Sparse) -> Entries:
        rows, columns = np.array(list(matrix), int).reshape(-1, 2).T
        return Entries(rows, columns, self._places(list(matrix.values())))

    def _squares(self, matrix: Sparse, groups: list[list[int]]) -> list[Squares]:
        found = []
        for size in sorted({len(group) for group in groups}):
            alike = [group for group in groups if len(group) == size]
            cells = [matrix.get((i, j), sp.S.Zero) for group in alike for i in group for j in group]
            found.append(Squares(np.array(alike), self._places(cells).reshape(-1, size, size)))
        return found

    def values(self, theta: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The values for each row of `inputs`, or one row if the form has none."""
        values = np.atleast_2d(self.function(theta, list(inputs.T)).T)
        if not (finite := np.isfinite(values).all(axis=0)).all():
            entry = str(self.expressions[finite.argmin()])[:200]
            raise Infeasible(f"The entry {entry} is not a finite number at these values.")
        for bound, found in zip(self._bounds, values.T[self._bounded], strict=True):
            if found.min() < bound.lower or found.max() > bound.upper:
                raise Infeasible(f"{bound.name!r} must lie in [{bound.lower:g}, {bound.upper:g}].")
        self.require_valid(values, np.ones(len(self.expressions), bool))
        return values

    def require_valid_numbers(self) -> None:
        """Refuses what is wrong whatever the parameters."""
        known = np.array([x.is_number for x in self.expressions], bool)
        values = [complex(x).real if x.is_number else 0.0 for x in self.expressions]
        self.require_valid(np.array([values]), known)

    def require_valid(self, values: np.ndarray, known: np.ndarray) -> None:
        for members, places in self.error_blocks:
            wrong = ~linalg.is_semidefinite(values[:, places]) & known[places].all(axis=(1, 2))
            if wrong.any():
                group = members[wrong.any(axis=0).argmax()]
                kinds = {"zeta_cov" if i < self.m else "eps_cov" for i in group}
                name = kinds.pop() if len(kinds) == 1 else "With cross_cov, the errors' covariance"
                names = listing(self.form.equations[i] for i in group)
                raise Infeasible(f"{name} is not positive semidefinite in {names}.")
        for members, places in self.loops:
            # Eigenvalues, unlike singular values, do not depend on the variables' units.
            roots = np.abs(np.linalg.eigvals(values[:, places]))
            wrong = (roots.min(axis=-1) < 1e-13) & known[places].all(axis=(1, 2))
            if wrong.any():
                names = listing(self.form.latent[i] for i in members[wrong.any(axis=0).argmax()])
                raise Infeasible(f"I − B is singular: the equations do not determine {names}.")

    def has_own_noise(self, values: np.ndarray) -> bool:
        """Whether each observed variable has an independent error, so that Var(y) is regular."""
        return self._noise_is_separate and bool((values[:, self.variances[self.m :]] > 0).all())

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """A scale for each equation that follows its units, but not an explosive trend."""
        largest, (rows, columns, places) = np.abs(values).max(axis=0), self.paths
        sizes, slopes = np.sqrt(largest[self.variances]), largest[places]
        for _ in range(3):
            np.maximum.at(sizes, rows, slopes * sizes[columns])
        for _ in range(0 if sizes.all() else 3):  # what has no variance goes by what it drives
            usable = (sizes[columns] == 0) & (slopes > 0)
            np.maximum.at(sizes, columns[usable], sizes[rows[usable]] / slopes[usable])
        return np.where(sizes > 0, sizes, 1)

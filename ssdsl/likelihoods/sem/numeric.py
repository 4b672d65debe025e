"""`Numeric`: a form's entries as numbers, and the checks that they describe a model."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import Infeasible, listing
from ssdsl.symbolic import sparse
from ssdsl.symbolic.constraints import Bound
from ssdsl.symbolic.functions import Cancellations, Function, why_not_finite
from ssdsl.symbolic.sem import SCALE, Form
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import Param, params_in, symbols_in

PATH, VARIANCE, COVARIANCE, EFFECT = range(4)  # the kinds of entry
ERRORS = (VARIANCE, COVARIANCE)
_NO_ROOT = 1e-13  # an eigenvalue of I − B that is only rounding


class Entries(NamedTuple):
    """A sparse matrix whose entries are places in an array of values."""

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray


class ParameterTerms(NamedTuple):
    """A term for each parameter in each entry; a covariance comes once. The `targets` and `sources`
    are positions in (η, y, x), and the `places` are those of the entries' values."""

    targets: np.ndarray
    sources: np.ndarray
    is_error: np.ndarray
    params: np.ndarray
    places: np.ndarray

    @classmethod
    def one_each(cls, ends: Sequence[tuple[int, int, bool]]) -> "ParameterTerms":
        """The terms of new entries, each of which is a parameter of its own."""
        terms = [(*end, k, 0) for k, end in enumerate(ends)]
        return cls(*np.array(terms, int).reshape(-1, 5).T)


class DiagonalBlocks(NamedTuple):
    """Diagonal blocks of one size."""

    members: np.ndarray  # (blocks, size)
    places: np.ndarray  # (blocks, size, size)


class PlainFunction:
    """Expressions as a function of the parameters; one that holds an `Input` is NaN. Most of an
    SEM's are a number or a parameter `alone`, and only the other `formulas` need a tape."""

    def __init__(self, expressions: Sequence[sp.Expr], params: Sequence[Param]) -> None:
        self._position = {param: k for k, param in enumerate(params)}
        self.numbers, self.formulas = np.zeros(len(expressions)), dict[int, sp.Expr]()
        self.params_at: list[list[int]] = []  # the positions of each expression's parameters
        places, positions = [], []
        for at, value in enumerate(expressions):
            if (k := self._position.get(value)) is not None:
                places.append(at)
                positions.append(k)
                self.params_at.append([k])
                continue
            self.params_at.append([self._position[param] for param in params_in(value)])
            if value.is_Number:
                self.numbers[at] = float(value)
            else:
                self.formulas[at] = value
        self.alone = np.array([places, positions], int)

    @cached_property
    def _taped(self) -> tuple[Function, np.ndarray, np.ndarray]:
        """The formulas without inputs, their places, and the positions of their parameters."""
        position = self._position
        kept = {at: x for at, x in self.formulas.items() if symbols_in(x) <= position.keys()}
        used = dict.fromkeys(param for value in kept.values() for param in params_in(value))
        places, positions = np.array([*kept], int), np.array([position[x] for x in used], int)
        return Function([*kept.values()], [*used]), places, positions

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        values = self.numbers.copy()
        values[self.alone[0]] = theta[self.alone[1]]
        if self.formulas:
            function, places, used = self._taped
            values[[*self.formulas]] = np.nan
            values[places] = function(theta[used])
        return values

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(self.numbers), len(theta)))
        slopes[self.alone[0], self.alone[1]] = 1
        if self.formulas and len(self._taped[2]):
            function, places, used = self._taped
            slopes[places[:, None], used] = function.jacobian(theta[used])
        return slopes


class Numeric:
    """The matrices of a `Form` as places in an array of values.

    Each distinct expression has one place, and the values have a row for each set of inputs.
    `entries` has the kind, row, column and place of each entry of the form.
    """

    def __init__(self, form: Form) -> None:
        self.form, self._place = form, {sp.S.Zero: 0, sp.S.NegativeOne: 1}
        self.m = m = len(form.latent)
        self.n_equations = m + len(form.observed)
        entries: list[int] = []
        for kind, matrix in ((PATH, form.paths), (COVARIANCE, form.errors), (EFFECT, form.effects)):
            for (i, j), value in matrix.items():
                place = self._place.setdefault(value, len(self._place))
                entries += VARIANCE if kind == COVARIANCE and i == j else kind, i, j, place
        self.entries = np.array(entries, int).reshape(-1, 4)
        self._error_groups = sparse.linked_groups(range(self.n_equations), form.errors)
        self.loops = self._blocks(self._A, _loops(form)) if form.matrices["B"] else []
        self._bounds = [x for x in form.constraints if isinstance(x, Bound)]
        self._bounded = self._places([constraint.values[0] for constraint in self._bounds])
        self.thresholds = self._places([x for cuts in form.thresholds.values() for x in cuts])
        scales = {x.target: x.value for x in form.written if x.operator == SCALE}
        self.scales = self._places([scales[i] for i in form.scaled])
        self.expressions = list(self._place)
        self.plain = plain = PlainFunction(self.expressions, form.params)
        self.params_at = plain.params_at
        self.cancellations = Cancellations([*plain.formulas.values()], form.params, form.inputs)

    def __reduce__(self) -> tuple[type, tuple[Form]]:
        return Numeric, (self.form,)

    @cached_property
    def function(self) -> Function:
        return Function(self.expressions, self.form.params, self.form.inputs)

    @cached_property
    def is_dependent(self) -> np.ndarray:
        """By place, whether a parameter moves the value."""
        return np.array(list(map(bool, self.params_at)))

    @cached_property
    def has_free_scales(self) -> bool:
        return bool(self.is_dependent[self.scales].any())

    @cached_property
    def listed(self) -> np.ndarray:
        """The places of the form's listed paths. Those that are in no matrix are zero."""
        return np.array([self._place.get(x.value, 0) for x in self.form.listed], int)

    def _places(self, values: Sequence[sp.Expr]) -> np.ndarray:
        return np.array([self._place.setdefault(x, len(self._place)) for x in values], int)

    def _of_kind(self, *kinds: int) -> Entries:
        return Entries(*self.entries[np.isin(self.entries[:, 0], kinds), 1:].T)

    @cached_property
    def paths(self) -> Entries:
        return self._of_kind(PATH)

    @cached_property
    def errors(self) -> Entries:
        return self._of_kind(*ERRORS)

    @cached_property
    def effects(self) -> Entries:
        return self._of_kind(EFFECT)

    @cached_property
    def terms(self) -> ParameterTerms:
        terms: list[int] = []
        for kind, i, j, place in self.entries.tolist():
            for k in self.params_at[place] if i <= j or kind != COVARIANCE else ():
                terms += i, j + self.n_equations if kind == EFFECT else j, kind in ERRORS, k, place
        return ParameterTerms(*np.array(terms, int).reshape(-1, 5).T.copy())

    @property
    def _A(self) -> Sparse:
        return sparse.add(self.form.paths, {(i, i): sp.S.NegativeOne for i in range(self.m)})

    @cached_property
    def saddle(self) -> Entries:
        """K = [[Ω, A], [A′, 0]], with A = [B − I; Λ]. A latent variable's path to itself is one of
        the `loops`, so that all these have their places."""
        beside = sparse.shifted(self._A, 0, self.n_equations)
        K = self.form.errors | beside | sparse.transpose(beside)
        rows, columns = np.array(list(K), int).reshape(-1, 2).T
        return Entries(rows, columns, self._places(list(K.values())))

    @cached_property
    def variances(self) -> np.ndarray:
        errors = self.form.errors
        return self._places([errors.get((i, i), sp.S.Zero) for i in range(self.n_equations)])

    @cached_property
    def error_blocks(self) -> list[DiagonalBlocks]:
        return self._blocks(self.form.errors, self._error_groups)

    @property
    def covariance_params(self) -> np.ndarray:
        """The parameters that move Var(y): all that stand elsewhere than in Γ and τ."""
        return self.terms.params[self.terms.sources < self.n_equations]

    def _blocks(self, matrix: Sparse, groups: list[list[int]]) -> list[DiagonalBlocks]:
        blocks = []
        for size in sorted({len(group) for group in groups}):
            alike = [group for group in groups if len(group) == size]
            cells = [matrix.get((i, j), sp.S.Zero) for group in alike for i in group for j in group]
            blocks.append(
                DiagonalBlocks(np.array(alike), self._places(cells).reshape(-1, size, size))
            )
        return blocks

    def values(self, theta: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The values for each row of `inputs`, or one row if the form has none."""
        values = np.atleast_2d(self.function(theta, list(inputs.T)).T)
        if not (finite := np.isfinite(values).all(axis=0)).all():
            row = inputs[np.isfinite(values).all(axis=1).argmin()] if self.form.inputs else ()
            point = dict(zip([*self.form.params, *self.form.inputs], [*theta, *row], strict=True))
            entry = self.expressions[finite.argmin()]
            raise Infeasible(why_not_finite(entry, point, " at these values"))
        if complaint := self.cancellations.complaint(theta, list(inputs.T)):
            raise Infeasible(complaint)
        for bound, bounded in zip(self._bounds, values.T[self._bounded], strict=True):
            if bounded.min() < bound.lower or bounded.max() > bound.upper:
                raise Infeasible(f"{bound.name!r} must lie in [{bound.lower:g}, {bound.upper:g}].")
        self._require_valid(values, self.error_blocks, self.loops)
        return values

    def require_valid_numbers(self) -> None:
        """Refuses what is wrong whatever the parameters."""
        errors, B = self.form.errors, self.form.matrices["B"]
        fixed = _in_numbers(errors, self._error_groups)
        loops = _in_numbers(B, [x for members, _ in self.loops for x in members.tolist()])
        if fixed or loops:
            values = [complex(x).real if x.is_number else 0.0 for x in self.expressions]
            blocks = self._blocks(errors, fixed), self._blocks(self._A, loops)
            self._require_valid(np.array([values]), *blocks)

    def _require_valid(
        self, values: np.ndarray, error_blocks: list[DiagonalBlocks], loops: list[DiagonalBlocks]
    ) -> None:
        for members, places in error_blocks:
            wrong = ~linalg.is_semidefinite(values[:, places])
            if wrong.any():
                group = members[wrong.any(axis=0).argmax()]
                kinds = {"zeta_cov" if i < self.m else "eps_cov" for i in group}
                name = kinds.pop() if len(kinds) == 1 else "With cross_cov, the errors' covariance"
                names = listing(self.form.equations[i] for i in group)
                raise Infeasible(f"{name} is not positive semidefinite in {names}.")
        for members, places in loops:
            # Eigenvalues, unlike singular values, do not depend on the variables' units.
            roots = np.abs(np.linalg.eigvals(values[:, places]))
            wrong = roots.min(axis=-1) < _NO_ROOT
            if wrong.any():
                names = listing(self.form.latent[i] for i in members[wrong.any(axis=0).argmax()])
                raise Infeasible(f"I − B is singular: the equations do not determine {names}.")

    def has_independent_noise(self, values: np.ndarray) -> bool:
        """Whether each observed variable has an independent error, so that Var(y) is regular."""
        is_separate = all(len(x) == 1 for x in self._error_groups if x[-1] >= self.m)
        return is_separate and bool((values[:, self.variances[self.m :]] > 0).all())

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


def _loops(form: Form) -> list[list[int]]:
    B = form.matrices["B"]
    groups = sparse.strong_groups(range(len(form.latent)), B)
    return [group for group in groups if len(group) > 1 or (group[0], group[0]) in B]


def _in_numbers(matrix: Sparse, groups: list[list[int]]) -> list[list[int]]:
    """The groups whose diagonal blocks hold no symbol."""
    zero = sp.S.Zero
    return [x for x in groups if all(matrix.get((i, j), zero).is_number for i in x for j in x)]

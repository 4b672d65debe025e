"""Vector autoregressions, with moving-average terms."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Literal

import attrs
import numpy as np
import sympy as sp

from ssdsl.components.arguments import (
    ValueMatrix,
    by_name,
    distinct_names,
    input_names,
    matrix_snapshot,
    snapshot,
)
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, listing, require_choice, require_count, require_flag
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start, require_size
from ssdsl.symbolic.constraints import CovarianceMatrix, Stable
from ssdsl.symbolic.initial import InitialLike
from ssdsl.symbolic.sparse import Sparse, identity
from ssdsl.symbolic.symbols import Input
from ssdsl.symbolic.system import System, annotated


def series_names(series: Iterable[str]) -> tuple[str, ...]:
    return distinct_names(series, "A vector autoregression takes", 1)


def matrix_arguments(value: ValueMatrix | Sequence[ValueMatrix]) -> object:
    """A matrix, or a list of matrices, as nested tuples and mappings."""
    if isinstance(value, sp.MatrixBase):
        return snapshot(value.tolist())
    if isinstance(value, list | tuple):
        sparse.require_shape(value, "An argument")
        return tuple(map(matrix_arguments, value))
    return matrix_snapshot(value)


@attrs.frozen(repr=False, eq=False)
class VectorProcess(Component):
    """The base of processes whose arguments are matrices with a row and column for each series."""

    series: Sequence[str] = attrs.field(converter=series_names)

    def _matrix(self, given: object, label: str, what: str) -> list[sp.Expr]:
        """The entries row by row, with the parameter `label[a,b]` for each that is free."""
        pairs = itertools.product(self.series, repeat=2)
        entries = zip(pairs, itertools.chain(*self._rows(given, what)), strict=True)
        return [self._value(x, f"{label}[{a},{b}]") for (a, b), x in entries]

    def _covariance(self, given: object) -> Sparse:
        cov = self._covariances(self._rows(given, "`cov`"), dict(enumerate(self.series)))
        return sparse.nonzero(sparse.require_symmetric(cov, "cov"))

    def _joint(self, cov: Sparse) -> tuple[CovarianceMatrix, ...]:
        """The constraint that a matrix is a covariance, unless it is diagonal."""
        lower = sparse.lower_triangle(cov, range(len(self.series)))
        return (CovarianceMatrix(lower),) if any(a != b for a, b in cov) else ()

    def _rows(self, matrix: object, what: str) -> list[tuple[object, ...]]:
        """The rows of a matrix. None stands for a free entry, row or matrix."""

        def each(given: object) -> tuple[object, ...]:
            if isinstance(given, dict):
                return by_name(given, self.series, what)
            if given is None:
                return (None,) * k
            if not isinstance(given, tuple) or len(given) != k:
                raise ModelError(f"{what} must be a {k}×{k} matrix, not {matrix!r}.")
            return given

        k = len(self.series)
        return [each(row) for row in each(matrix)]


@attrs.frozen(repr=False, eq=False)
class VAR(VectorProcess):
    """A vector autoregression, x[t] = c + B u[t] + Φ₁x[t-1] + … + η[t] + Θ₁η[t-1] + ….

    By default it starts from its stationary distribution, and its estimates are stationary and
    invertible.

    Parameters
    ----------
    series : list of str
        The names of the series; inside a `Factor`, those of the factors.
    p, q : int
        The numbers of autoregressive and moving-average lags.
    phi, theta : list of matrices, optional
        One for each lag. Row a, column b is the effect of b's lag on a, and None is free.
    cov : matrix, optional
        The covariance of η, in which None is free.
    intercept : bool
        Adds the constant c to the equations, as the parameters `var.intercept[a]`.
    inputs : list of str
        The columns u of the data that the equations read, with the parameters `var.input[a,u]`.
    name
        As in `Component`.
    initial : {"conditional", "diffuse", "stationary"} or Known, optional
        "conditional" gives the likelihood of the later periods given the first `p`, with no
        condition on the roots. It suits series in levels.
    """

    default_name = "var"
    p: int = 1
    q: int = 0
    phi: Sequence[ValueMatrix] | None = attrs.field(default=None, converter=matrix_arguments)
    theta: Sequence[ValueMatrix] | None = attrs.field(default=None, converter=matrix_arguments)
    cov: ValueMatrix = attrs.field(default=None, converter=matrix_arguments)
    intercept: bool = False
    inputs: Sequence[str] = attrs.field(default=(), converter=input_names)
    initial: InitialLike | Literal["conditional"] = attrs.field(default=None, kw_only=True)  # type: ignore[assignment]

    def _check(self) -> None:
        super()._check()
        p, q = require_count("The order `p`", self.p), require_count("The order `q`", self.q)
        require_size(len(self.series) * (max(p, 1) + q), "VAR")
        sparse.require_entries(len(self.series) ** 2 * (p + q + 1), "VAR")
        require_flag("`intercept`", self.intercept)
        if isinstance(self.initial, str):
            require_choice(
                "initial condition", self.initial, ("conditional", "diffuse", "stationary")
            )
        if both := [name for name in self.inputs if name in self.series]:
            raise ModelError(f"{listing(both)} cannot be both a series of the VAR and an input.")

    @property
    def _is_conditional(self) -> bool:
        return self.initial == "conditional"

    def block(self) -> System:
        """The states are x and its lags, and then η and its lags.

        With a conditional start, the lags give way to the parts of x[t+1], x[t+2], … that the past
        has set. Those map one to one onto the first p values, with a Jacobian of 1, so that their
        diffuse likelihood is the conditional one.
        """
        k, n_lags = len(self.series), max(self.p, 1)
        is_conditional = self._is_conditional
        ar, ma = self._lag_part("phi", self.p, -1), self._lag_part("theta", self.q, 1)
        kinds = ["value", *(f"{'ahead' if is_conditional else 'lag'}{j}" for j in range(1, n_lags))]
        kinds += [f"shock_lag{lag}" if lag else "shock" for lag in range(self.q)]
        T = _stacked(ar) if is_conditional else _side_by_side(ar, 0)
        T |= _side_by_side(ma, n_lags * k)

        cov, shocked = self._covariance(self.cov), [0, n_lags * k] if self.q else [0]
        Q = sparse.add(*(sparse.shifted(cov, i, j) for i in shocked for j in shocked))
        states = [f"{kind}[{name}]" for kind in kinds for name in self.series]
        system = System(T, identity(k), Q, c=self._constants(), states=states, series=self.series)
        system = annotated(system, constraints=(ar, ma, *self._joint(cov)))
        if not is_conditional:
            return system
        starts = (Start.DIFFUSE,) * (k * self.p) + (Start.STATIONARY,) * (len(states) - k * self.p)
        return annotated(system, starts=starts)

    def _constants(self) -> Sparse:
        constants = {}
        for a, name in enumerate(self.series):
            terms = [self._value(None, f"input[{name},{u}]") * Input(u) for u in self.inputs]
            if self.intercept:
                terms.append(self._value(None, f"intercept[{name}]"))
            constants[a, 0] = sp.Add(*terms)
        return sparse.nonzero(constants)

    def _lag_part(self, field: str, order: int, sign: int) -> Stable:
        given = getattr(self, field)
        given = (None,) * order if given is None else given
        if not isinstance(given, tuple) or len(given) != order:
            letter = "p" if field == "phi" else "q"
            raise ModelError(
                f"`{field}` must list a matrix for each lag, and {letter} is {order}. "
                f"For one lag write {field}=[matrix]."
            )
        matrices = (
            self._matrix(matrix, f"{field}{lag}", f"`{field}` at lag {lag}")
            for lag, matrix in enumerate(given, 1)
        )
        return Stable(tuple(itertools.chain(*matrices)), sign, len(self.series))


def _side_by_side(part: Stable, first: int) -> Sparse:
    """T's entries for lags whose states begin at `first`."""
    k, cells = part.size, np.ndindex(part.order, part.size, part.size)
    T = {(a, first + lag * k + b): x for (lag, a, b), x in zip(cells, part.values, strict=True)}
    return T | {(i, i - k): sp.S.One for i in range(first + k, first + part.order * k)}


def _stacked(part: Stable) -> Sparse:
    k, cells = part.size, np.ndindex(part.order, part.size, part.size)
    T = {(lag * k + a, b): x for (lag, a, b), x in zip(cells, part.values, strict=True)}
    return T | {(i - k, i): sp.S.One for i in range(k, part.order * k)}

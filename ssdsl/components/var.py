"""Vector autoregressions, with moving-average terms."""

import itertools
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
import sympy as sp

from ssdsl.components.arguments import ValueMatrix, by_name, identity, matrix_snapshot, snapshot
from ssdsl.components.base import Component
from ssdsl.errors import ModelError, require_count
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.constraints import Covariance, Stable
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.system import System, annotated


def _names(series: Iterable[str]) -> tuple[str, ...]:
    listed = hasattr(series, "__iter__") and not isinstance(series, str | set | frozenset)
    names = tuple(series) if listed else ()
    if not names or not all(isinstance(x, str) and x for x in names) or len({*names}) < len(names):
        raise ModelError(f"A VAR takes a list of distinct names, as ['a', 'b'], not {series!r}.")
    return tuple(map(str, names))


def _matrices(value: ValueMatrix | Sequence[ValueMatrix]) -> object:
    """A matrix, or a list of matrices, as nested tuples and mappings."""
    if isinstance(value, sp.MatrixBase):
        return snapshot(value.tolist())
    if isinstance(value, list | tuple):
        sparse.require_shape(value, "An argument")
        return tuple(map(_matrices, value))
    return matrix_snapshot(value)


@attrs.frozen(repr=False, eq=False)
class VAR(Component):
    """A vector autoregression, x[t] = Φ₁x[t-1] + … + η[t] + Θ₁η[t-1] + ….

    It starts from its stationary distribution, and its estimates are stationary and invertible.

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
    name, initial
        As in `Component`.
    """

    default_name = "var"
    series: Sequence[str] = attrs.field(converter=_names)
    p: int = 1
    q: int = 0
    phi: Sequence[ValueMatrix] | None = attrs.field(default=None, converter=_matrices)
    theta: Sequence[ValueMatrix] | None = attrs.field(default=None, converter=_matrices)
    cov: ValueMatrix = attrs.field(default=None, converter=_matrices)

    def _check(self) -> None:
        super()._check()
        p, q = require_count("The order `p`", self.p), require_count("The order `q`", self.q)
        require_size(len(self.series) * (max(p, 1) + q), "VAR")
        sparse.require_entries(len(self.series) ** 2 * (p + q + 1), "VAR")

    def block(self) -> System:
        """The states are x and its lags, and then η and its lags."""
        k, n_lags = len(self.series), max(self.p, 1)
        ar, ma = self._lag_part("phi", self.p, -1), self._lag_part("theta", self.q, 1)
        kinds = ["value", *(f"lag{lag}" for lag in range(1, n_lags))]
        kinds += [f"shock_lag{lag}" if lag else "shock" for lag in range(self.q)]

        T: Sparse = {}
        for part, first in ((ar, 0), (ma, n_lags * k)):
            cells = np.ndindex(part.order, k, k)
            T |= {
                (a, first + lag * k + b): x
                for (lag, a, b), x in zip(cells, part.values, strict=True)
            }
            T |= {(i, i - k): sp.S.One for i in range(first + k, first + part.order * k)}

        cov, shocked = self._covariance(), [0, n_lags * k] if self.q else [0]
        Q = sparse.add(*(sparse.shifted(cov, i, j) for i in shocked for j in shocked))
        states = [f"{kind}[{name}]" for kind in kinds for name in self.series]
        system = System(T, identity(k), Q, states=states, series=self.series)
        lower = tuple(cov[a, b] for a in range(k) for b in range(a + 1))
        if any(a != b and x != 0 for (a, b), x in cov.items()):
            return annotated(system, constraints=(ar, ma, Covariance(lower)))
        return annotated(system, constraints=(ar, ma))

    def _lag_part(self, field: str, order: int, sign: int) -> Stable:
        given = getattr(self, field)
        given = (None,) * order if given is None else given
        if not isinstance(given, tuple) or len(given) != order:
            letter = "p" if field == "phi" else "q"
            raise ModelError(
                f"`{field}` must list a matrix for each lag, and {letter} is {order}. "
                f"For one lag write {field}=[matrix]."
            )
        pairs = [f"[{a},{b}]" for a, b in itertools.product(self.series, repeat=2)]
        values = [
            self._value(x, f"{field}{lag}{pair}")
            for lag, matrix in enumerate(given, 1)
            for pair, x in zip(pairs, self._entries(matrix, f"`{field}` at lag {lag}"), strict=True)
        ]
        return Stable(tuple(values), sign, len(self.series))

    def _covariance(self) -> Sparse:
        names, cov = self.series, {}
        cells = np.ndindex(len(names), len(names))
        for (a, b), x in zip(cells, self._entries(self.cov, "`cov`"), strict=True):
            if a == b:
                cov[a, b] = self._variance(x, f"var[{names[a]}]")
            else:
                cov[a, b] = self._value(x, f"cov[{names[min(a, b)]},{names[max(a, b)]}]")
        return sparse.require_symmetric(cov, "cov")

    def _entries(self, matrix: object, what: str) -> list[object]:
        """The entries of a matrix, row by row. None stands for a free entry, row or matrix."""

        def each(given: object) -> tuple[object, ...]:
            if isinstance(given, dict):
                return by_name(given, self.series, what)
            if given is None:
                return (None,) * k
            if not isinstance(given, tuple) or len(given) != k:
                raise ModelError(f"{what} must be a {k}×{k} matrix, not {matrix!r}.")
            return given

        k = len(self.series)
        return [x for row in each(matrix) for x in each(row)]

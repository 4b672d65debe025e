"""The joint distribution of linear functions of the last period's state, at any parameters."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from ssdsl.backends import Horizon
from ssdsl.backends.system import Normal, dense
from ssdsl.compiled import ENTRY
from ssdsl.errors import ModelError, listing
from ssdsl.lowering.plan import constant_coefficients
from ssdsl.lowering.structure import Structure
from ssdsl.posteriors.signals import Signals

# The matrix of the functions, on the extended state and a one, for signals at some parameters.
Matrix = Callable[[Signals, np.ndarray], np.ndarray]


class Coefficients:
    """Some linear functions of the states, as a model at any parameters estimates them. This base
    has none."""

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def cov(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros((0, 0))


NO_COEFFICIENTS = Coefficients()


class LinearFunctions(Coefficients):
    """Functions of the last period's state. A posterior gives only variances, so the covariances
    come from the variances of sums."""

    def __init__(
        self,
        signals_at: Callable[[np.ndarray], Signals],
        matrix: Matrix,
        size: int,
        horizon: Horizon,
    ) -> None:
        self._signals_at, self._matrix = signals_at, matrix
        self._size, self._horizon = size, horizon
        self._latest: dict[bytes, tuple[Signals, Normal]] = {}

    def _each(self, theta: np.ndarray) -> tuple[Signals, Normal]:
        if (known := self._latest.get(key := theta.tobytes())) is None:
            signals = self._signals_at(theta)
            known = signals, self._combined(signals, theta, None)
            self._latest = {key: known}
        return known

    def _combined(
        self, signals: Signals, theta: np.ndarray, mix: "scipy.sparse.csr_array | None"
    ) -> Normal:
        def of_one(one: Signals) -> Normal:
            matrix = scipy.sparse.csr_array(self._matrix(one, theta))
            cells = (matrix if mix is None else mix @ matrix).tocoo()
            entries = np.zeros(cells.nnz, ENTRY)
            entries["row"], entries["col"], entries["at"] = cells.row, cells.col, range(cells.nnz)
            return one.weighted(entries, cells.data, cells.shape[0], one.last_row, self._horizon)

        return Normal(*(x[0] for x in signals.mixture_of(signals.last_row, self._horizon, of_one)))

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self._each(theta)[1].mean

    def cov(self, theta: np.ndarray) -> np.ndarray:
        """NaN beside a function that the data leave open."""
        signals, (_, var) = self._each(theta)
        var = np.where(np.isfinite(var), var, np.nan)
        cov, sizes = np.diag(var), np.sqrt(np.where(var > 0, var, 1))
        if self._size > 1:
            i, j = np.triu_indices(self._size, 1)
            standardised = scipy.sparse.csr_array(np.diag(1 / sizes))
            of_sums = self._combined(signals, theta, standardised[i] + standardised[j]).var
            shares = var / sizes**2
            cov[i, j] = cov[j, i] = (of_sums - shares[i] - shares[j]) / 2 * sizes[i] * sizes[j]
        return cov


def coefficient_matrix(structure: Structure, names: list[str]) -> Matrix:
    """The matrix that gives these coefficients, which must not vary over time."""
    block = structure.block
    constant = constant_coefficients(block)
    varying = {block.coefficients[i] for i, j in block.coefficient_map if j not in constant}
    if varying := varying.intersection(names):
        raise ModelError(
            f"The coefficient {listing(sorted(varying))} varies over time. See "
            "`coefficient_paths`, or name its state in `signal`."
        )
    return partial(_coefficient_rows, [block.coefficients.index(name) for name in names])


def _coefficient_rows(rows: list[int], signals: Signals, theta: np.ndarray) -> np.ndarray:
    system, entries = signals.system, signals.system_map.entries("coefficients")
    shape = len(signals.plan.block.coefficients), system.n_extended + 1
    return dense(system, entries, signals.last_row, shape)[0, rows]

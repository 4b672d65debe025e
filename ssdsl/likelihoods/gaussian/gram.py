"""The exact likelihood of a vector autoregression with no gaps, from its cross products.

The first p periods have the stationary density, or are conditioned on. Each later one has that of a
regression on its lags and inputs. An evaluation then costs the same however long the data are.
"""

from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np
import sympy as sp

from ssdsl import linalg
from ssdsl.backends.system import LOG_2PI
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.regressions import Regressed, joint_processes
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import WELL_INSIDE
from ssdsl.optimize.hessian import Curved
from ssdsl.optimize.objective import Evaluation, Given, Objective, StandIn
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.symbols import Input

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _Regression(NamedTuple):
    """y[t] = B (y[t − 1], …, y[t − p], the `columns`) + η[t], with Var η = `cov`."""

    order: int
    B: np.ndarray
    cov: np.ndarray
    columns: list[sp.Expr]  # each an input, or 1


@remembered
def _regression(structure: Structure) -> _Regression | None:
    """The regression that the series follow, from a stationary or a conditional start."""
    block, joint = structure.block, joint_processes(structure)
    if len(joint) != 1 or block.H or block.d or any(term.shared for term in block.terms):
        return None
    if len(block.conditional_states) == block.n_states:
        T = sparse.transpose(block.T)  # this form stacks the lag matrices in the first columns
    elif set(block.starts) == {Start.STATIONARY} and not (block.c or structure.inputs):
        T = block.T
    else:
        return None
    process = joint[0].symbolic
    order, size, _ = process.phi.shape
    constants: dict[sp.Expr, list[sp.Expr]] = {}
    for (row, _), value in block.c.items():
        for term in sp.Add.make_args(value):
            slope, column = term.as_independent(Input, as_Add=False)
            constants.setdefault(column, [sp.S.Zero] * block.n_states)[row] += slope
    slopes = np.array(list(constants.values()), object).reshape(-1, block.n_states).T
    B = np.hstack([*process.phi, slopes[:size]])
    is_plain = (
        block.n_states == order * size
        and {(i, i): 1 for i in range(size)} == block.Z
        and size == block.n_series
        and len(block.Q) == np.count_nonzero(process.cov != 0)  # no other state has shocks
        and all(x.is_Atom and not isinstance(x, Input) for x in (*B.flat, *process.cov.flat))
        and all(x.is_Atom for x in constants)
        and not np.count_nonzero(slopes[size:])
        and {at: x for at, x in T.items() if at[0] >= size}
        == {(i, i - size): 1 for i in range(size, order * size)}
    )
    return _Regression(order, B, process.cov, list(constants)) if is_plain else None


class _CrossProducts(NamedTuple):
    """The entries of (B, Σ) are `fixed` + `slopes` θ."""

    size: int
    fixed: np.ndarray
    slopes: "csr_array"
    firsts: np.ndarray | None  # each unit's first p periods, latest first; None if conditioned on
    count: int  # type: ignore[assignment]
    root: np.ndarray  # of the later periods beside their lags; it keeps digits that X′X would lose


@remembered
def _cross_products(exact: StateSpaceLikelihood) -> _CrossProducts | None:
    data, is_conditional = exact.data, exact.structure.has_conditional_start
    if len(data.series) < 2 or data.repeated or data.span is not None or exact.nobs < data.y.size:
        return None
    regression = _regression(exact.structure)
    if regression is None or np.diff(data.bounds).min() <= regression.order:
        return None
    if is_conditional and exact.kind != "diffuse":
        return None
    from scipy.sparse import csr_array

    order, size = regression.order, len(regression.cov)
    entries = [*regression.B.flat, *regression.cov.flat]
    position = {param: i for i, param in enumerate(exact.space.params)}
    fixed = np.array([0.0 if x in position else float(x) for x in entries])
    cells = np.array([(at, position[x]) for at, x in enumerate(entries) if x in position], int)
    slopes = csr_array((np.ones(len(cells)), cells.reshape(-1, 2).T), (len(entries), len(position)))

    age = np.arange(len(data.y)) - data.bounds[data.row_units()]
    rows, stream = np.flatnonzero(age >= order), exact.system_map.stream
    inputs = [stream.column(x)[rows] if x != 1 else np.ones(len(rows)) for x in regression.columns]
    table = np.column_stack([*(data.y[rows - lag] for lag in range(order + 1)), *inputs])
    firsts = None if is_conditional else table[age[rows] == order, size:]
    root = np.asarray(np.linalg.qr(table, mode="r"))
    return _CrossProducts(size, fixed, slopes, firsts, len(rows), root)


def gram_likelihood(exact: StateSpaceLikelihood) -> "GramLikelihood | None":
    products = _cross_products(exact)
    return None if products is None else GramLikelihood(exact, products)


class GramLikelihood(StandIn, Curved):
    """The information is that of the regression, with any first periods counted in Σ's."""

    has_information = True

    def __init__(self, exact: StateSpaceLikelihood, products: _CrossProducts) -> None:
        super().__init__(exact)
        self._size, self._fixed, self._slopes, self._firsts, self._count, self._root = products
        self._X, self._by_params = self._root[:, self._size :], self._slopes.T.tocsr()
        self.cost = Objective.cost + len(self.space.params) ** 3

    def starts(self, given: Given) -> Starts:
        """The likelihood is nearly quadratic in the coefficients themselves, and falls without
        bound towards the unit circle. So only a search near that needs the transform."""
        starts = self.exact.starts(given)
        if isinstance(starts, Regressed) and self._firsts is not None:
            radius = linalg.spectral_radius(self._companion(self._matrices(starts.theta)[0]))
            return attrs.evolve(starts, plain_lags=True) if radius < WELL_INSIDE else starts
        return starts

    def _matrices(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """B and Σ, and errors that have the cross products of the regression's."""
        k, entries = self._size, self._fixed + self._slopes @ theta
        B, cov = entries[: -k * k].reshape(k, -1), entries[-k * k :].reshape(k, k)
        return B, cov, self._root[:, :k] - self._X @ B.T

    def _companion(self, B: np.ndarray) -> np.ndarray:
        return linalg.companion(B.reshape(self._size, -1, self._size).swapaxes(0, 1))

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        k, count, (B, cov, errors) = self._size, self._count, self._matrices(theta)
        value, by_cov, precision = _normal(errors, cov, count)
        by_B = precision @ errors.T @ self._X
        if self._firsts is not None:
            T, count = self._companion(B), self.nobs // k
            P = linalg.lyapunov(T, np.pad(cov, (0, len(T) - k)))
            first, by_P, _ = _normal(self._firsts, P, len(self._firsts))
            by_Q = linalg.lyapunov(T.T, by_P)
            value, by_B, by_cov = value + first, by_B + 2 * by_Q[:k] @ T @ P, by_cov + by_Q[:k, :k]
        gradient = self._by_params @ np.append(by_B, by_cov)
        if not informed:
            return Evaluation(value, gradient)
        information = self._curvature(precision, 0 * by_B, count * precision)
        return Evaluation(value, gradient, information)

    def regular_terms(self, theta: np.ndarray) -> tuple[int, float, float]:
        """The conditional likelihood's count, logdet and quad."""
        (_, cov, errors), count = self._matrices(theta), self._count * self._size
        value, _, precision = _normal(errors, cov, self._count)
        quad = float(np.vdot(errors @ precision, errors))
        return count, -2 * value - count * LOG_2PI - quad, quad

    def hessian(self, theta: np.ndarray) -> np.ndarray | None:
        if self._firsts is not None:
            return None
        _, cov, errors = self._matrices(theta)
        precision = _normal(errors, cov, self._count)[2]
        weighted = errors @ precision
        excess = 2 * weighted.T @ weighted - self._count * precision
        return -self._curvature(precision, weighted.T @ self._X, excess)

    def _curvature(self, precision: np.ndarray, by_B: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Minus the regression's Hessian. With Ω = Σ⁻¹ and the errors E, its blocks in (B, Σ) are
        Ω ⊗ X′X,  Ω ⊗ X′EΩ  and  Ω ⊗ (2 ΩE′EΩ − nΩ) / 2."""
        mixed = np.kron(precision, by_B.T)
        of_B, of_cov = np.kron(precision, self._X.T @ self._X), np.kron(precision, excess) / 2
        return self._by_params @ (self._by_params @ np.block([[of_B, mixed], [mixed.T, of_cov]])).T


def _normal(
    errors: np.ndarray, cov: np.ndarray, count: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density of `count` errors with the cross products of these, its derivatives by the
    covariance matrix, and that one's inverse."""
    standard, sizes = linalg.standardized(cov)
    try:
        root = np.linalg.cholesky(standard)
    except np.linalg.LinAlgError:
        root = np.full(cov.shape, np.nan)
    if not np.isfinite(root).all():
        raise Infeasible("The autoregression is not stationary, or its covariance is singular.")
    whitening = np.linalg.inv(root) / sizes
    white, logdet = errors @ whitening.T, 2 * np.log(root.diagonal() * sizes).sum()
    value = -(count * (len(cov) * LOG_2PI + logdet) + (white**2).sum()) / 2
    excess = white.T @ white - count * np.eye(len(cov))
    return float(value), whitening.T @ excess @ whitening / 2, whitening.T @ whitening

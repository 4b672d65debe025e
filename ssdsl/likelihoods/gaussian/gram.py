"""The exact likelihood of a vector autoregression with no gaps, from its cross products.

The first p periods have the stationary density, and each later one that of a regression on its
lags. An evaluation then costs the same however long the data are.
"""

from typing import NamedTuple

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.backends.system import LOG_2PI
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.gaussian.regressions import Regressed, joint_processes
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import WELL_INSIDE
from ssdsl.optimize.objective import Evaluation, Given, Objective, StandIn
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.block import Start
from ssdsl.symbolic.processes import Process


@remembered
def plain_autoregression(structure: Structure) -> Process | None:
    """The vector autoregression that the series are, if each entry is a number or a parameter."""
    block, joint = structure.block, joint_processes(structure)
    if len(joint) != 1 or block.H or block.c or block.d or structure.inputs:
        return None
    (process,) = joint
    order, size, _ = process.phi.shape
    entries = (*process.phi.flat, *process.cov.flat)
    is_plain = (
        block.starts == (Start.STATIONARY,) * (order * size)
        and {(i, i): 1 for i in range(block.n_series)} == block.Z
        and len(block.Q) == np.count_nonzero(process.cov != 0)
        and size == block.n_series
        and all(x.is_Atom for x in entries)
        and {at: x for at, x in block.T.items() if at[0] >= size}
        == {(i, i - size): 1 for i in range(size, order * size)}
    )
    return process if is_plain and not any(term.shared for term in block.terms) else None


class _CrossProducts(NamedTuple):
    """The entries of (Φ, Σ) are `fixed` + `slopes` θ."""

    size: int
    fixed: np.ndarray
    slopes: np.ndarray
    firsts: np.ndarray  # each unit's first p periods, the latest first
    count: int  # type: ignore[assignment]
    root: np.ndarray  # of the later periods beside their lags; it keeps digits that X′X would lose


@remembered
def _cross_products(exact: StateSpaceLikelihood) -> _CrossProducts | None:
    data, params = exact.data, exact.space.params
    if len(data.series) < 2 or data.repeated or data.span is not None or exact.nobs < data.y.size:
        return None
    process = plain_autoregression(exact.structure)
    if process is None or np.diff(data.bounds).min() <= len(process.phi):
        return None
    order, size, _ = process.phi.shape
    entries = [*np.hstack(list(process.phi)).flat, *process.cov.flat]
    position = {param: i for i, param in enumerate(params)}
    fixed = np.array([0.0 if x in position else float(x) for x in entries])
    slopes = np.zeros((len(entries), len(position)))
    for row, entry in zip(slopes, entries, strict=True):
        if entry in position:
            row[position[entry]] = 1

    age = np.arange(len(data.y)) - data.bounds[data.row_units()]
    rows = np.flatnonzero(age >= order)
    table = np.hstack([data.y[rows - lag] for lag in range(order + 1)])
    firsts, root = table[age[rows] == order, size:], np.asarray(np.linalg.qr(table, mode="r"))
    return _CrossProducts(size, fixed, slopes, firsts, len(rows), root)


def gram_likelihood(exact: StateSpaceLikelihood) -> "GramLikelihood | None":
    products = _cross_products(exact)
    return None if products is None else GramLikelihood(exact, products)


class GramLikelihood(StandIn):
    """The information is that of the regression, with the first periods counted in Σ's."""

    has_information = True

    def __init__(self, exact: StateSpaceLikelihood, products: _CrossProducts) -> None:
        super().__init__(exact)
        self._size, self._fixed, self._slopes, self._firsts, self._count, self._root = products
        self.cost = Objective.cost + len(self.space.params) ** 3

    def starts(self, given: Given) -> Starts:
        """The likelihood is nearly quadratic in the coefficients themselves, and falls without
        bound towards the unit circle. So only a search near that needs the transform."""
        starts = self.exact.starts(given)
        if isinstance(starts, Regressed):
            radius = linalg.spectral_radius(self._matrices(starts.theta)[0])
            return attrs.evolve(starts, plain_lags=True) if radius < WELL_INSIDE else starts
        return starts

    def _matrices(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T and Q of the companion form."""
        k, m = self._size, self._firsts.shape[1]
        entries, Q = self._fixed + self._slopes @ theta, np.zeros((m, m))
        Q[:k, :k] = entries[k * m :].reshape(k, k)
        return linalg.companion(entries[: k * m].reshape(k, -1, k).swapaxes(0, 1)), Q

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        k, (n_units, m) = self._size, self._firsts.shape
        T, Q = self._matrices(theta)
        phi, cov = T[:k], Q[:k, :k]
        P, X = linalg.lyapunov(T, Q), self._root[:, k:]
        errors = self._root[:, :k] - X @ phi.T
        later, by_cov, precision = _normal(errors, cov, self._count)
        first, by_P, _ = _normal(self._firsts, P, n_units)
        by_Q = linalg.lyapunov(T.T, by_P)
        by_phi = precision @ errors.T @ X + 2 * by_Q[:k] @ T @ P
        gradient = np.append(by_phi, by_cov + by_Q[:k, :k]) @ self._slopes
        if not informed:
            return Evaluation(first + later, gradient)
        of_phi, of_cov = self._slopes[: k * m], self._slopes[k * m :]
        information = of_phi.T @ np.kron(precision, X.T @ X) @ of_phi
        information += of_cov.T @ np.kron(precision, precision) @ of_cov * self.nobs / (2 * k)
        return Evaluation(first + later, gradient, information)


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

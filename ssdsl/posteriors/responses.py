"""Impulse responses and variance decompositions, of any system whose matrices are constant."""

import itertools
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy
import sympy as sp

from ssdsl import linalg
from ssdsl.errors import ModelError, listing, require_flag
from ssdsl.limits import MAX_PERIODS
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import FLAT, ON_UNIT_CIRCLE, SHORT_STEP
from ssdsl.symbolic import sparse
from ssdsl.symbolic.block import require_size
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.shocks import shocked_states
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

_VANISHED = 1e-12  # the share of a shock's variance that earlier ones leave, if they explain it all
_PIECE = 1 << 23  # entries of the changes in T and Z that are held at a time

Orthogonal: TypeAlias = bool | Literal["long_run"]


def require_orthogonal(value: object) -> Orthogonal:
    if isinstance(value, str) and value == "long_run":
        return "long_run"
    return require_flag("`orthogonal`, unless it is 'long_run',", value)


def cholesky_impacts(joint: np.ndarray, shocked: list[int]) -> np.ndarray:
    """C L⁻ᵀ, for the covariances C (…, variables, shocks) of some variables with the shocks, which
    are the variables at the rows `shocked` and have the covariance L L′."""
    impacts = np.zeros(joint.shape)
    for k, row in enumerate(shocked):
        column = joint[..., k] - (impacts @ impacts[..., row, :, None])[..., 0]
        left = column[..., row, None]
        is_new = left > _VANISHED * joint[..., row, k, None]
        impacts[..., k] = is_new * column / np.sqrt(np.where(is_new, left, 1))
    return impacts


class Impulses(NamedTuple):
    """Shocks that move a state by R, and so the series h periods later by Z Tʰ R. The matrices may
    have a first axis that goes by values of the parameters."""

    T: np.ndarray
    Z: np.ndarray
    R: np.ndarray

    def states(self, steps: int) -> Iterator[np.ndarray]:
        """Tʰ R for h = 0 … `steps`."""
        if (size := (steps + 1) * len(self.Z) * self.R.shape[1]) > MAX_PERIODS:
            raise ModelError(f"That is {size:,} responses, and the limit is {MAX_PERIODS:,}.")
        return itertools.accumulate(range(steps), lambda x, _: self.T @ x, initial=self.R)

    def responses(self, steps: int) -> np.ndarray:
        """Z Tʰ R, as (h, series, shocks)."""
        return np.array([self.Z @ moved for moved in self.states(steps)])

    def fed_back(self, gains: np.ndarray) -> "Impulses":
        """The impulses of y[t] = Z x[t] + Σ gains[k] y[t − k], whose lags become states. The gains
        are (…, lags from 0, series, series)."""
        (p, m), (current, *earlier) = self.Z.shape[-2:], np.moveaxis(gains, -3, 0)
        require_size(size := m + p * len(earlier), "A response through such long lags")
        Z = np.linalg.solve(np.eye(p) - current, np.concatenate([self.Z, *earlier], axis=-1))
        T, R = (np.zeros((*Z.shape[:-2], size, columns)) for columns in (size, self.R.shape[-1]))
        T[..., :m, :m], R[..., :m, :] = self.T, self.R
        if earlier:
            T[..., m:, m:], T[..., m : m + p, :] = np.eye(size - m, k=-p), Z
        return Impulses(T, Z, R)


class Propagation:
    """The part of a system that its shocks reach, as a function of the parameters.

    Its state is the model's `states`, and then the measurement noise of each series in which a
    shock moves that. With `with_noise`, the noise of the `noisy` series is a shock too.
    """

    def __init__(self, structure: Structure, with_noise: bool) -> None:
        block, self._space = structure.signal_at_unit_spacing, structure.space
        self.shocked = shocked_states(block.Q)
        self.states = states = sorted(sparse.reachable({i for i, _ in block.Q}, block.T))
        self.noisy = noisy = sorted({i for i, _ in block.H}) if with_noise else []
        self.shocks = [block.shock_name(i) for i in self.shocked]
        self.shocks += [f"noise[{block.series[s]}]" if block.series[1:] else "noise" for s in noisy]
        moved = sorted({s for _, s in block.S}.union(noisy))
        m, size, p = len(states), len(states) + len(moved), block.n_series
        self._rows = [states.index(i) for i in self.shocked] + [m + moved.index(s) for s in noisy]
        Q = sparse.submatrix(block.Q, states, states)
        S = sparse.shifted(sparse.submatrix(block.S, states, moved), 0, m)
        H = sparse.shifted(sparse.submatrix(block.H, moved, moved), m, m)
        joint = sparse.submatrix(Q | S | sparse.transpose(S) | H, range(size), self._rows)
        on_noise = {(s, at): sp.S.One for at, s in enumerate(moved, m)}
        self._joint = "Q or H" if noisy else "Q"
        self._matrices: dict[str, tuple[Sparse, tuple[int, int]]] = {
            "T": (sparse.submatrix(block.T, states, states), (size, size)),
            "Z": (sparse.submatrix(block.Z, range(p), states) | on_noise, (p, size)),
            "noise": (on_noise, (p, size)),
            self._joint: (joint, (size, len(self._rows))),
        }
        self._functions: dict[str, tuple[Function, tuple[np.ndarray, ...]]] = {}

    def _at(self, name: str, theta: np.ndarray) -> np.ndarray:
        """A matrix at `theta`, or one for each of its rows."""
        entries, shape = self._matrices[name]
        if name not in self._functions:
            if inputs := sorted({u.name for x in entries.values() for u in inputs_in(x)}):
                raise ModelError(
                    f"The effect of a shock has no one value here: {name} changes with "
                    f"{listing(inputs)}."
                )
            cells = tuple(np.array(list(entries), int).reshape(-1, 2).T)
            self._functions[name] = Function(list(entries.values()), self._space.params), cells
        (function, cells), matrix = self._functions[name], np.zeros((*theta.shape[:-1], *shape))
        matrix[..., cells[0], cells[1]] = function(theta.T).T
        return matrix

    def impulses(
        self, theta: np.ndarray, orthogonal: Orthogonal, read_by: Literal["Z", "noise"] = "Z"
    ) -> Impulses:
        """The impulses at `theta`, or at each of its rows: on the series, or on their noise."""
        R = cholesky_impacts(self._at(self._joint, theta), self._rows)
        impulses = Impulses(self._at("T", theta), self._at(read_by, theta), R)
        if orthogonal == "long_run":
            return impulses._replace(R=R @ long_run_rotation(impulses))
        return impulses if orthogonal else impulses._replace(R=self._of_size_one(theta, R))

    def _of_size_one(self, theta: np.ndarray, impacts: np.ndarray) -> np.ndarray:
        """The impacts of the disturbances themselves, from those of the orthogonal shocks."""
        root = impacts[..., self._rows, :]
        if root.diagonal(0, -2, -1).all():
            return np.linalg.solve(root.swapaxes(-1, -2), impacts.swapaxes(-1, -2)).swapaxes(-1, -2)
        # A shock with no variance of its own still has a direction, as larger variances show.
        wider, at = theta.copy(), sorted(self._space.variances)
        wider[..., at] = np.where(theta[..., at] > 0, 2 * theta[..., at], 1)
        joint = self._at(self._joint, wider)
        inverse = linalg.root(joint[..., self._rows, :], inverse=True)
        impacts = joint @ inverse @ inverse.swapaxes(-1, -2)
        impacts[..., self._rows, :] = np.eye(len(self._rows))
        return impacts


def long_run_rotation(impulses: Impulses) -> np.ndarray:
    """The orthogonal matrix that makes Z (I − T)⁻¹ R lower triangular with a positive diagonal
    (Blanchard and Quah, 1989)."""
    T, Z, R = impulses
    (p, size), k = Z.shape[-2:], R.shape[-1]
    # Several values of the parameters are the small steps of a derivative, about one that passed.
    if T.ndim == 2 and not linalg.spectral_radius(T) < ON_UNIT_CIRCLE:
        raise ModelError(
            "The responses of a model with a unit root have no finite sum, so there is no "
            "long-run restriction. Model the differences of the trending series."
        )
    if k > p:
        raise ModelError(
            f"A long-run restriction tells apart only as many shocks as there are series, but "
            f"the model has {k} shocks for {p}."
        )
    total = (Z @ np.linalg.solve(np.eye(size) - T, R))[..., :k, :]
    rotation, triangle = np.linalg.qr(total.swapaxes(-1, -2))
    lasting = triangle.diagonal(0, -2, -1)
    if not (np.abs(lasting) > FLAT * np.linalg.norm(total, axis=-1)).all():
        raise ModelError(
            "A long-run restriction does not tell these shocks apart: some mix of them has no "
            "lasting effect on any of the first series."
        )
    return rotation * np.sign(lasting)[..., None, :]


def response_variances(
    impulses_at: Callable[[np.ndarray], Impulses],
    estimate: np.ndarray,
    root: np.ndarray,
    steps: int,
    summed: bool,
) -> np.ndarray:
    """The delta method for the responses, or their running sums, where the `estimate` has the
    covariance `root` `root`′. With X = Tʰ R, the changes along many of the root's columns are
    carried together:  dX ← T dX + dT X."""
    T, Z, R = impulses = impulses_at(estimate)
    variances, sparse_T = np.zeros((steps + 1, len(Z), R.shape[1])), scipy.sparse.csr_array(T)
    at_a_time = max(_PIECE // (T.size + Z.size), 1)
    for first in range(0, root.shape[1], at_a_time):
        moves = SHORT_STEP * root.T[first : first + at_a_time]
        dT, dZ, dR = map(np.subtract, impulses_at(estimate + moves), impulses_at(estimate - moves))
        by_T, by_Z, total = _Changes(dT), _Changes(dZ), np.zeros(())
        dX = dR.swapaxes(0, 1)  # (states, moves, shocks)
        for step, X in enumerate(impulses.states(steps)):
            change = by_Z.added(np.tensordot(Z, dX, 1), X)
            total = total + change if summed else change
            variances[step] += np.einsum("sdk,sdk->sk", total, total)
            dX = by_T.added((sparse_T @ dX.reshape(len(T), -1)).reshape(dX.shape), X)
    return variances / (2 * SHORT_STEP) ** 2


class _Changes:
    """The changes dM of a matrix in several directions, without the rows and columns of zeros."""

    def __init__(self, changes: np.ndarray) -> None:
        moves = np.asarray(changes.any(axis=0))
        rows, self._columns = np.flatnonzero(moves.any(axis=1)), moves.any(axis=0)
        self._rows = slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)
        self._changes = np.ascontiguousarray(changes[:, self._rows, self._columns].swapaxes(0, 1))

    def added(self, target: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Adds dM X to the `target` (rows, directions, columns of X)."""
        target[self._rows] += np.tensordot(self._changes, X[self._columns], 1)
        return target


propagation_of = remembered(Propagation)

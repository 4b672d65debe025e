"""Impulse responses and variance decompositions, of any system whose matrices are constant."""

import itertools
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from ssdsl import linalg
from ssdsl.errors import ModelError, listing, require_flag
from ssdsl.limits import MAX_PERIODS
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import FLAT, ON_UNIT_CIRCLE, SHORT_STEP
from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.shocks import shocked_states
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

_VANISHED = 1e-12  # the share of a shock's variance that earlier ones leave, if they explain it all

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


def fed_back(direct: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """e[t] = direct[t] + Σ gains[k] e[t − k], for effects (t, series, sources) and gains
    (lags from 0, series, series)."""
    within, effects = np.linalg.inv(np.eye(gains.shape[1]) - gains[0]), direct.copy()
    lags = [k for k in range(1, len(gains)) if gains[k].any()]
    for t in range(len(effects)):
        effects[t] = within @ (direct[t] + sum(gains[k] @ effects[t - k] for k in lags if k <= t))
    return effects


class Propagation:
    """The part of a system that its shocks reach, as a function of the parameters. With
    `with_noise`, the measurement noise of each series is a shock too, after those of the states."""

    def __init__(self, structure: Structure, with_noise: bool) -> None:
        block, self._space = structure.signal_at_unit_spacing, structure.space
        self.shocked = shocked_states(block.Q)
        self.states = states = sorted(sparse.reachable({i for i, _ in block.Q}, block.T))
        noisy = sorted({i for i, _ in block.H}) if with_noise else []
        self.shocks = [block.shock_name(i) for i in self.shocked]
        self.shocks += [f"noise[{block.series[s]}]" if block.series[1:] else "noise" for s in noisy]
        m, p = len(states), block.n_series
        self._rows = [states.index(i) for i in self.shocked] + [m + s for s in noisy]
        Q, S = (
            sparse.submatrix(block.Q, states, states),
            sparse.submatrix(block.S, states, range(p)),
        )
        S, H = sparse.shifted(S, 0, m), sparse.shifted(block.H, m, m)
        joint = sparse.submatrix(Q | S | sparse.transpose(S) | H, range(m + p), self._rows)
        self._matrices: dict[str, tuple[Sparse, tuple[int, int]]] = {
            "T": (sparse.submatrix(block.T, states, states), (m, m)),
            "Z": (sparse.submatrix(block.Z, range(p), states), (p, m)),
            "Q or H" if noisy else "Q": (joint, (m + p, len(self._rows))),
        }
        self._joint = list(self._matrices)[-1]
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

    def impacts(self, theta: np.ndarray, orthogonal: Orthogonal) -> np.ndarray:
        """Each shock's effect on the states that shocks reach, and then on each series' noise."""
        impacts = cholesky_impacts(self._at(self._joint, theta), self._rows)
        if orthogonal == "long_run":
            return impacts @ self.long_run_rotation(theta)
        if orthogonal:
            return impacts
        if not (root := impacts[self._rows]).diagonal().all():
            return self._without_variance(theta)
        return np.linalg.solve(root.T, impacts.T).T

    def _without_variance(self, theta: np.ndarray) -> np.ndarray:
        """A shock with no variance of its own still has a direction, as larger variances show."""
        wider, at = theta.copy(), sorted(self._space.variances)
        wider[at] = np.where(theta[at] > 0, 2 * theta[at], 1)
        joint = self._at(self._joint, wider)
        inverse = linalg.root(joint[self._rows], inverse=True)
        impacts = joint @ inverse @ inverse.T
        impacts[self._rows] = np.eye(len(self._rows))
        return impacts

    def long_run_rotation(self, theta: np.ndarray) -> np.ndarray:
        """The orthogonal matrix that makes Z (I − T)⁻¹ R lower triangular with a positive diagonal,
        for the impacts R by Cholesky's factor (Blanchard and Quah, 1989)."""
        T, Z, k = self._at("T", theta), self._at("Z", theta), len(self.shocked)
        if not linalg.spectral_radius(T) < ON_UNIT_CIRCLE:
            raise ModelError(
                "The responses of a model with a unit root have no finite sum, so there is no "
                "long-run restriction. Model the differences of the trending series."
            )
        if k > len(Z):
            raise ModelError(
                f"A long-run restriction tells apart only as many shocks as there are series, but "
                f"the model has {k} shocks for {len(Z)}."
            )
        on_states, on_noise = np.split(self.impacts(theta, True)[:, :k], [len(T)])
        total = (Z @ np.linalg.solve(np.eye(len(T)) - T, on_states) + on_noise)[:k]
        rotation, triangle = np.linalg.qr(total.T)
        if not (np.abs(triangle.diagonal()) > FLAT * np.linalg.norm(total, axis=1)).all():
            raise ModelError(
                "A long-run restriction does not tell these shocks apart: some mix of them has no "
                "lasting effect on any of the first series."
            )
        whole = np.eye(len(self._rows))
        whole[:k, :k] = rotation * np.sign(triangle.diagonal())
        return whole

    def moves(
        self, theta: np.ndarray, steps: int, orthogonal: Orthogonal
    ) -> tuple[Iterator[np.ndarray], np.ndarray]:
        """Tʰ R for h = 0 … `steps`, and the shocks' effects on the noise at first."""
        T, p = self._at("T", theta), self._matrices["Z"][1][0]
        if (size := (steps + 1) * len(self.shocks) * p) > MAX_PERIODS:
            raise ModelError(f"That is {size:,} responses, and the limit is {MAX_PERIODS:,}.")
        first, on_noise = np.split(self.impacts(theta, orthogonal), [len(T)])
        return itertools.accumulate(range(steps), lambda x, _: T @ x, initial=first), on_noise

    def responses(self, theta: np.ndarray, steps: int, orthogonal: Orthogonal) -> np.ndarray:
        """Z Tʰ R, as (h, series, shocks)."""
        (moves, on_noise), Z = self.moves(theta, steps, orthogonal), self._at("Z", theta)
        effects = np.empty((steps + 1, *on_noise.shape))
        for step, moved in enumerate(moves):
            effects[step] = Z @ moved
        effects[0] += on_noise
        return effects

    def response_variances(
        self, theta: np.ndarray, root: np.ndarray, steps: int, orthogonal: Orthogonal, summed: bool
    ) -> np.ndarray:
        """The delta method for `responses`, or their running sums, where Var θ = `root` `root`′.
        The changes along all its columns are carried together:  dX ← T dX + dT X,  X ← T X."""
        from scipy.sparse import csr_array

        ahead, behind = (theta + step * root.T for step in (SHORT_STEP, -SHORT_STEP))
        T, Z = self._at("T", theta), self._at("Z", theta)
        dT, dZ = (self._at(x, ahead) - self._at(x, behind) for x in ("T", "Z"))
        changes = self._impacts_at_each(ahead, orthogonal) - self._impacts_at_each(
            behind, orthogonal
        )
        X = self.impacts(theta, orthogonal)[: len(T)]
        dX, total = np.split(changes.swapaxes(0, 1), [len(T)])  # as (rows, columns of root, shocks)
        by_T, by_Z, sparse_T = _Changes(dT), _Changes(dZ), csr_array(T)
        flat = len(T), dX.shape[1] * dX.shape[2]
        variances = np.empty((steps + 1, len(Z), X.shape[1]))
        for step in range(steps + 1):
            total = total + by_Z.added(np.tensordot(Z, dX, 1), X)
            variances[step] = np.einsum("sdk,sdk->sk", total, total)
            dX, X = by_T.added((sparse_T @ dX.reshape(flat)).reshape(dX.shape), X), T @ X
            total = total if summed else np.zeros(())
        return variances / (2 * SHORT_STEP) ** 2

    def _impacts_at_each(self, points: np.ndarray, orthogonal: Orthogonal) -> np.ndarray:
        if orthogonal is True:
            return cholesky_impacts(self._at(self._joint, points), self._rows)
        return np.array([self.impacts(point, orthogonal) for point in points])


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

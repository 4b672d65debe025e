"""Impulse responses and variance decompositions, of any system whose matrices are constant."""

from typing import NamedTuple

import numpy as np

from ssdsl import linalg
from ssdsl.errors import ModelError, listing
from ssdsl.limits import MAX_PERIODS
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import SHORT_STEP
from ssdsl.optimize.differences import derivatives_along
from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.shocks import shocked_states
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

_VANISHED = 1e-12  # the share of a shock's variance that earlier ones leave, if they explain it all


class ParameterCov(NamedTuple):
    """The covariance of estimated parameters, and which of them are not identified."""

    matrix: np.ndarray
    unidentified: np.ndarray


class Propagation:
    """The part of a system that its shocks reach, as a function of the parameters."""

    def __init__(self, structure: Structure) -> None:
        block, self._space = structure.signal_at_unit_spacing, structure.space
        shocked = shocked_states(block.Q)
        states = sorted(sparse.reachable({i for i, _ in block.Q}, block.T))
        self.shocks = [block.states[i] for i in shocked]
        self._has_noise = bool(structure.block.H)
        m, k, p = len(states), len(shocked), block.n_series
        self._shocked_rows = [states.index(i) for i in shocked]
        self._matrices: dict[str, tuple[Sparse, tuple[int, int]]] = {
            "T": (sparse.submatrix(block.T, states, states), (m, m)),
            "Z": (sparse.submatrix(block.Z, range(p), states), (p, m)),
            "Q": (sparse.submatrix(block.Q, states, shocked), (m, k)),
            "S": (sparse.submatrix(block.S, shocked, range(p)), (k, p)),
            "H": ({(i, 0): x for (i, j), x in block.H.items() if i == j}, (p, 1)),
        }
        self._functions: dict[str, tuple[Function, tuple[np.ndarray, ...]]] = {}

    def _at(self, name: str, theta: np.ndarray) -> np.ndarray:
        entries, shape = self._matrices[name]
        if name not in self._functions:
            if inputs := sorted({u.name for x in entries.values() for u in inputs_in(x)}):
                raise ModelError(
                    f"The effect of a shock has no one value here: {name} changes with "
                    f"{listing(inputs)}."
                )
            cells = tuple(np.array(list(entries), int).reshape(-1, 2).T)
            self._functions[name] = Function(list(entries.values()), self._space.params), cells
        (function, cells), matrix = self._functions[name], np.zeros(shape)
        matrix[cells] = function(theta)
        return matrix

    def _impacts(self, theta: np.ndarray, orthogonal: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each shock's effect on the states and the noise: C L⁻ᵀ, or C (LL′)⁻¹ for a size of 1,
        where C holds their covariances with the shocks, and LL′ is that of the shocks."""
        Q = self._at("Q", theta)
        joint = np.vstack([Q, self._at("S", theta).T])
        impacts: np.ndarray = np.zeros(joint.shape)
        for k, row in enumerate(self._shocked_rows):
            column = joint[:, k] - impacts @ impacts[row]
            if column[row] > _VANISHED * joint[row, k]:
                impacts[:, k] = column / np.sqrt(column[row])
        if not orthogonal:
            root = impacts[self._shocked_rows]
            if not root.diagonal().all():
                return self._without_variance(theta)
            impacts = np.linalg.solve(root.T, impacts.T).T
        return impacts[: len(Q)], impacts[len(Q) :]

    def _without_variance(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shock with no variance of its own still has a direction, as larger variances show."""
        wider, at = theta.copy(), sorted(self._space.variances)
        wider[at] = np.where(theta[at] > 0, 2 * theta[at], 1)
        joint = np.vstack([Q := self._at("Q", wider), self._at("S", wider).T])
        inverse = linalg.root(Q[self._shocked_rows], inverse=True)
        impacts = joint @ inverse @ inverse.T
        impacts[self._shocked_rows] = np.eye(len(self._shocked_rows))
        return impacts[: len(Q)], impacts[len(Q) :]

    def responses(self, theta: np.ndarray, steps: int, orthogonal: bool) -> np.ndarray:
        """Z Tʰ R, as (h, shocks, series)."""
        T, Z = self._at("T", theta), self._at("Z", theta)
        if (size := (steps + 1) * len(self.shocks) * len(Z)) > MAX_PERIODS:
            raise ModelError(f"That is {size:,} responses, and the limit is {MAX_PERIODS:,}.")
        moved, on_noise = self._impacts(theta, orthogonal)
        effects = np.empty((steps + 1, len(self.shocks), len(Z)))
        for step in range(steps + 1):
            effects[step], moved = (Z @ moved).T, T @ moved
        effects[0] += on_noise.T
        return effects

    def response_variances(
        self, theta: np.ndarray, steps: int, orthogonal: bool, cov: ParameterCov
    ) -> np.ndarray:
        """The delta method, along uncorrelated directions. An estimate on a bound stays there."""

        def responses(theta: np.ndarray) -> np.ndarray:
            return self.responses(theta, steps, orthogonal).reshape(steps + 1, -1)

        mean = responses(theta)
        var = np.zeros(mean.shape)
        for move in linalg.root(np.nan_to_num(cov.matrix)).T if len(theta) else ():
            if move.any():
                slope = derivatives_along(responses, theta, SHORT_STEP * move[None])[0]
                var += (slope / SHORT_STEP) ** 2
        for i in np.flatnonzero(cov.unidentified):
            moved = theta.copy()
            moved[i] += SHORT_STEP * (moved[i] or 1)
            var[responses(moved) != mean] = np.nan
        return var

    def variance_shares(self, theta: np.ndarray, steps: int) -> tuple[list[str], np.ndarray]:
        """The sources of the forecast variance, and their shares as (steps, series, sources)."""
        parts = (self.responses(theta, steps - 1, True) ** 2).cumsum(axis=0).swapaxes(1, 2)
        sources = list(self.shocks)
        if self._has_noise:
            noise = np.broadcast_to(self._noise(theta)[:, None], (*parts.shape[:2], 1))
            parts, sources = np.concatenate([parts, noise], axis=2), [*sources, "noise"]
        with np.errstate(invalid="ignore"):  # where no shock has reached a series yet
            return sources, parts / parts.sum(axis=2, keepdims=True)

    def _noise(self, theta: np.ndarray) -> np.ndarray:
        """The variance of each series' noise that the shocks do not explain."""
        explained = (self._impacts(theta, True)[1] ** 2).sum(axis=1)
        return np.maximum(self._at("H", theta)[:, 0] - explained, 0)


propagation_of = remembered(Propagation)

"""Impulse responses and variance decompositions, of any system whose matrices are constant."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from ssdsl import linalg
from ssdsl.errors import ModelError, listing, require_count, require_flag
from ssdsl.limits import MAX_PERIODS
from ssdsl.lowering.structure import Structure
from ssdsl.memo import remembered
from ssdsl.optimize.constants import SHORT_STEP
from ssdsl.optimize.differences import derivatives_along
from ssdsl.results import plots
from ssdsl.results.estimate import Estimate
from ssdsl.results.state_space import ConditionedStates
from ssdsl.symbolic import sparse
from ssdsl.symbolic.functions import Function
from ssdsl.symbolic.shocks import shocked_states
from ssdsl.symbolic.sparse import Sparse
from ssdsl.symbolic.symbols import inputs_in

NOISE = "noise"
_VANISHED = 1e-12  # the share of a shock's variance that earlier ones leave, if they explain it all


@attrs.frozen(eq=False, repr=False)
class Responses(Estimate):
    """An estimate with columns (shock, series), which plots as a grid of those."""

    @staticmethod
    def of(found: Estimate) -> "Responses":
        """The same estimate, with this plot."""
        return Responses(*attrs.astuple(found, recurse=False))

    def plot(self, ax: Any = None) -> Any:
        """A matplotlib Figure with a row for each series and a column for each shock."""
        return plots.responses(self) if ax is None else Estimate.plot(self, ax)


class VarianceShares(pd.DataFrame):
    """A variance decomposition. Called with no arguments, `plot` stacks each series' shares."""

    @property
    def plot(self) -> Any:
        return plots.OwnPlot(self, plots.shares)


class Propagation:
    """The part of a system that its shocks reach, as a function of the parameters."""

    def __init__(self, structure: Structure) -> None:
        block, self._space = structure.signal_at_unit_spacing, structure.space
        shocked = shocked_states(block.Q)
        states = sorted(sparse.reachable({i for i, _ in block.Q}, block.T))
        self.shocks = [block.states[i] for i in shocked]
        m, k, p = len(states), len(shocked), block.n_series
        self._own = [states.index(i) for i in shocked]
        self._matrices: dict[str, tuple[Sparse, tuple[int, int]]] = {
            "T": (sparse.submatrix(block.T, states, states), (m, m)),
            "Z": (sparse.submatrix(block.Z, range(p), states), (p, m)),
            "Q": (sparse.submatrix(block.Q, states, shocked), (m, k)),
            "S": (sparse.submatrix(block.S, shocked, range(p)), (k, p)),
            "H": ({(i, 0): x for (i, j), x in block.H.items() if i == j}, (p, 1)),
        }
        self._functions: dict[str, tuple[Function, Any]] = {}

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
        """Of each shock on the states and on the noise: C L⁻ᵀ, or C (LL′)⁻¹ for shocks of size 1,
        where C holds their covariances with the shocks, and LL′ is that of the shocks."""
        Q = self._at("Q", theta)
        joint = np.vstack([Q, self._at("S", theta).T])
        impacts: np.ndarray = np.zeros(joint.shape)
        for k, row in enumerate(self._own):
            column = joint[:, k] - impacts @ impacts[row]
            if column[row] > _VANISHED * joint[row, k]:
                impacts[:, k] = column / np.sqrt(column[row])
        if not orthogonal:
            root = impacts[self._own]
            if not root.diagonal().all():
                return self._without_variance(theta)
            impacts = np.linalg.solve(root.T, impacts.T).T
        return impacts[: len(Q)], impacts[len(Q) :]

    def _without_variance(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shock with no variance of its own still has a direction, as larger variances show."""
        wider, at = theta.copy(), sorted(self._space.variances)
        wider[at] = np.where(theta[at] > 0, 2 * theta[at], 1)
        joint = np.vstack([Q := self._at("Q", wider), self._at("S", wider).T])
        inverse = linalg.root(Q[self._own], inverse=True)
        impacts = joint @ inverse @ inverse.T
        impacts[self._own] = np.eye(len(self._own))
        return impacts[: len(Q)], impacts[len(Q) :]

    def responses(self, theta: np.ndarray, steps: int, orthogonal: bool) -> np.ndarray:
        """Z Tʰ R, as (h, shocks, series)."""
        T, Z = self._at("T", theta), self._at("Z", theta)
        if (size := (steps + 1) * len(self.shocks) * len(Z)) > MAX_PERIODS:
            raise ModelError(f"That is {size:,} responses, and the limit is {MAX_PERIODS:,}.")
        moved, on_noise = self._impacts(theta, orthogonal)
        found = np.empty((steps + 1, len(self.shocks), len(Z)))
        for step in range(steps + 1):
            found[step], moved = (Z @ moved).T, T @ moved
        found[0] += on_noise.T
        return found

    def noise(self, theta: np.ndarray) -> np.ndarray:
        """The variance of each series' noise that the shocks do not explain."""
        explained = (self._impacts(theta, True)[1] ** 2).sum(axis=1)
        return np.maximum(self._at("H", theta)[:, 0] - explained, 0)


propagation_of = remembered(Propagation)


def _propagation(own: ConditionedStates) -> Propagation:
    if own.usual_kind != "smoothed":
        raise ModelError(
            "The effect of a shock depends on the regimes that follow it. Condition on one "
            "regime's model instead."
        )
    return propagation_of(own.structure)


def impulse_responses(
    own: ConditionedStates, steps: int, orthogonal: bool, doubt: Callable[[], tuple[Any, Any]]
) -> Estimate:
    """`doubt` gives the covariance of any estimates, and which of them are not identified."""
    steps, orthogonal = require_count("`steps`", steps), require_flag("`orthogonal`", orthogonal)
    propagation = _propagation(own)
    if not propagation.shocks:
        raise ModelError("The model has no state disturbances, so there is nothing to respond to.")

    def responses(theta: np.ndarray) -> np.ndarray:
        return propagation.responses(theta, steps, orthogonal).reshape(steps + 1, -1)

    mean = responses(own.theta)
    var, (cov, lost) = np.zeros(mean.shape), doubt()
    if len(cov):
        # The delta method, along uncorrelated directions. An estimate on a bound stays there.
        for move in linalg.root(np.nan_to_num(cov)).T:
            if move.any():
                slope = derivatives_along(responses, own.theta, SHORT_STEP * move[None])[0]
                var += (slope / SHORT_STEP) ** 2
        for i in np.flatnonzero(lost):
            moved = own.theta.copy()
            moved[i] += SHORT_STEP * (moved[i] or 1)
            var[responses(moved) != mean] = np.nan
    names = [propagation.shocks, own.data.series]
    columns = pd.MultiIndex.from_product(names, names=["shock", "series"])
    index = pd.RangeIndex(steps + 1, name="step")
    title = "Orthogonal impulse responses" if orthogonal else "Impulse responses"
    return Estimate(pd.DataFrame(mean, index, columns), pd.DataFrame(var, index, columns), title)


def variance_decomposition(own: ConditionedStates, steps: int) -> pd.DataFrame:
    own.structure.block.require_gaussian("A variance decomposition")
    steps, propagation = require_count("`steps`", steps, 1), _propagation(own)
    parts = (propagation.responses(own.theta, steps - 1, True) ** 2).cumsum(axis=0).swapaxes(1, 2)
    shocks = list(propagation.shocks)
    if own.structure.block.H:
        noise = np.broadcast_to(propagation.noise(own.theta)[:, None], (*parts.shape[:2], 1))
        parts, shocks = np.concatenate([parts, noise], axis=2), [*shocks, NOISE]
    with np.errstate(invalid="ignore"):  # where no shock has reached a series yet
        shares = parts / parts.sum(axis=2, keepdims=True)
    columns = pd.MultiIndex.from_product([own.data.series, shocks], names=["series", "shock"])
    return pd.DataFrame(
        shares.reshape(steps, -1), pd.RangeIndex(1, steps + 1, name="step"), columns
    )

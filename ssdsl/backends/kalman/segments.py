"""The filter and smoother for a long series with many states, in little memory.

The whole history would take steps × states² numbers. Only the filter's ending is kept, once a
segment, and a segment is run again when its history is wanted.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ssdsl.backends.kalman.solution import Ending, Filtered
from ssdsl.backends.system import Moments, NumericSystem, entry_values

LENGTH = 64  # steps in a segment
_MANY_STATES = 50  # with fewer, the interpreter would cost more than a step's arithmetic
_MANY_BYTES = 1 << 28


def is_large(system: NumericSystem) -> bool:
    """Whether the system is one chain whose history is better not kept."""
    size = 8 * len(system.period) * system.n_extended * (system.n_states + system.n_unknowns)
    return system.n_chains == 1 and system.n_states >= _MANY_STATES and size > _MANY_BYTES


def _cut(system: NumericSystem, first: int, end: int) -> NumericSystem:
    steps = system.steps[first : end + 1]
    moved = {name: getattr(system, name).copy() for name in "TQZH"}
    for entries in moved.values():
        entries["at"] += entries["stride"] * steps[0]
    return system._replace(
        y=system.y[steps[0] : steps[-1]],
        steps=steps - steps[0],
        chains=np.array([0, len(steps) - 1]),
        period=system.period[first:end],
        **moved,
    )


class Segmented:
    """Answers as `Filtered` does, and smooths linear functions of the state."""

    def __init__(self, system: NumericSystem, after: Filtered | None = None) -> None:
        self.system, self._after = system, after
        self._firsts = range(0, len(system.period), LENGTH)

    @cached_property
    def _endings(self) -> list[Filtered | Ending | None]:
        """What is known before each segment, and after the last."""
        endings: list[Filtered | Ending | None] = [self._after]
        for first in self._firsts:
            run = Filtered(_cut(self.system, first, first + LENGTH), True, endings[-1]).history
            endings.append(Ending(run.means, run.covs, run.known))
        return endings

    def _run(self, first: int, end: int) -> Filtered:
        return Filtered(_cut(self.system, first, end), True, self._endings[first // LENGTH])

    def innovations(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts, ending = [], self._after
        for first in self._firsts:
            ending = Filtered(_cut(self.system, first, first + LENGTH), True, ending)
            parts.append(ending.innovations(times[first : first + LENGTH]))
        errors, variances = zip(*parts, strict=True)
        return np.vstack(errors), np.vstack(variances)

    def as_of(
        self, times: np.ndarray, about: np.ndarray, through: np.ndarray, time: np.ndarray
    ) -> Moments:
        """The questions should be few, and about neighbouring steps."""
        first = max(min(about.min(), through.min()), 0) // LENGTH * LENGTH
        end = max(about.max(), through.max()) + 1
        return self._run(first, end).as_of(times[first:end], about - first, through - first, time)

    def smoothed(self, entries: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (rows, size) of a matrix M times the extended state x.

        With the filtered A and P:  x = (A W + P r)(ξ, 1) + ν  and  Var ν = P − P N P.
        """
        system, m, W = self.system, self.system.n_states, self._unknowns()
        mean, var = np.zeros((2, len(system.y), size))
        for rows, A, P, r, N in self._backward(W):
            for row in rows:
                M = _matrix(system, entries, row, (size, len(A)))
                MP = M[:, :m] @ P
                columns = M @ A @ W + MP @ r
                own = (M[:, :m] * MP).sum(axis=1) - (MP @ N * MP).sum(axis=1)
                mean[row], var[row] = columns[:, -1], own + (columns[:, :-1] ** 2).sum(axis=1)
        return mean, np.maximum(var, 0)

    def _unknowns(self) -> np.ndarray:
        """W, such that (unknowns, 1) = W (ξ, 1) with ξ standard normal."""
        ending, k = self._endings[-1], self.system.n_unknowns
        assert ending is not None
        U = np.eye(k + 1) + np.triu(np.pad(ending.known.U[:, : k + 1], [(0, 1), (0, 0)]), 1)
        return np.linalg.inv(U) * np.sqrt(np.append(ending.known.V, 1))

    def _backward(self, W: np.ndarray) -> Iterator[tuple]:
        """Each step's rows, A, P, r and N, from the last. A cell, and then a transition, give

        u = e W / F − K′r,   r ← r + z′u,   N ← (I − K z)′N (I − K z) + z′z / F
        r ← T′r,   N ← T′N T
        """
        from scipy.sparse import csr_array

        system, m, p = self.system, self.system.n_states, self.system.y.shape[1]
        r, N = np.zeros((m, len(W))), np.zeros((m, m))
        T, Z = (entries[entries["col"] < m] for entries in (system.T, system.Z))
        for first in reversed(self._firsts):
            trace = self._run(first, first + LENGTH).history.trace
            for at in reversed(range(len(trace.P))):
                rows = range(*system.steps[first + at : first + at + 2])
                yield rows, trace.A[at, :, : len(W)], trace.P[at, :, :m], r, N
                for row, series in reversed([(row, s) for row in rows for s in range(p)]):
                    cell = (row - system.steps[first]) * p + series
                    if (F := trace.F[cell]) > 0:
                        K, z = trace.gain[cell, :m], _matrix(system, Z, row, (p, m))[series]
                        on, w = np.flatnonzero(z), N @ K
                        w -= (1 / F + K @ w) * z / 2
                        r[on] += np.outer(z[on], trace.e[cell, : len(W)] @ W / F - K @ r)
                        N[on] -= np.outer(z[on], w)
                        N[:, on] -= np.outer(w, z[on])
                values = entry_values(system, T, np.array(rows[:1]))[0]
                back = csr_array((values, (T["col"], T["row"])), (m, m))
                r, N = back @ r, back @ (back @ N).T
                N = (N + N.T) / 2


def _matrix(system: NumericSystem, entries: np.ndarray, row: int, shape: tuple) -> np.ndarray:
    matrix = np.zeros(shape)
    matrix[entries["row"], entries["col"]] = entry_values(system, entries, np.array([row]))[0]
    return matrix

"""Random paths of the extended state: from the model, and given the data."""

import numpy as np

from ssdsl import linalg
from ssdsl.backends.sparse import grouped_root
from ssdsl.backends.system import NumericSystem, Smoothed, entry_values
from ssdsl.compiled import Array, Matrix, kernel


def backward_regressions(smoothed: Smoothed, continuous: bool = False) -> tuple[Array, Array]:
    """By period, the gain of ν on its previous value given the data, and a root of what is left."""
    cov = smoothed.states.cov
    sizes = np.sqrt(np.maximum(np.diagonal(cov, axis1=1, axis2=2), 0).max(axis=0))
    inverse_root = linalg.root(np.roll(cov, 1, axis=0), sizes, inverse=True)
    carried = smoothed.lag_cov @ inverse_root
    gain, fresh = carried @ inverse_root.swapaxes(1, 2), cov - carried @ carried.swapaxes(1, 2)
    return gain, linalg.root(fresh, sizes, continuous=continuous)


def smoothed_draws(
    system: NumericSystem,
    smoothed: Smoothed,
    draws: int,
    rng: np.random.Generator,
    continuous: bool = False,
) -> Array:
    """Draws the diffuse effects, and then the states forward: given the data they are Markov.
    With one seed, `continuous` draws change smoothly with the system."""
    columns, cov, undetermined = smoothed.states
    m, n_own = system.n_states, system.diffuse.shape[1]
    gain, root = backward_regressions(smoothed, continuous)
    paths = np.empty((len(cov), columns.shape[1], draws))
    xi = np.vstack([rng.standard_normal((system.n_effects, draws)), np.ones(draws)])
    for first, end in zip(system.units, system.units[1:], strict=False):
        xi[:n_own], nu = rng.standard_normal((n_own, draws)), np.zeros((m, draws))
        determined = np.append(~undetermined[first], True)
        paths[first:end] = columns[first:end] @ (xi * determined[:, None])
        for period in range(first, end):
            nu = gain[period] @ nu + root[period] @ rng.standard_normal((m, draws))
            paths[period, :m] += nu
    return paths


class Disturber:
    """Draws a system's disturbances, from roots of their covariances that are taken once."""

    def __init__(self, system: NumericSystem) -> None:
        self.system, self._shocked = system, np.unique(system.Q["row"])
        shocked, rows = self._shocked, system.periods[: -1 if system.Q["stride"].any() else 1]
        Q = np.zeros((len(rows), len(shocked), len(shocked)))
        where = shocked.searchsorted(system.Q["row"]), shocked.searchsorted(system.Q["col"])
        Q[:, *where] = entry_values(system, system.Q, rows)
        self._root, self._first_root = linalg.root(Q), linalg.root(system.cov)
        # What is the same in every draw: the common effects that are known, and the one.
        self._blank = np.zeros(system.n_extended + 1)
        self._blank[system.n_states :][: system.n_constant] = system.known[: system.n_constant]
        self._blank[np.isnan(self._blank)], self._blank[-1] = 0, 1

    def draw(self, rng: np.random.Generator) -> Array:
        """By period, η, or the first state where a unit begins, as an extended state."""
        system, firsts, m = self.system, self.system.units[:-1], self.system.n_states
        paths = self._blank[None].repeat(len(system.time), axis=0)
        noise = rng.standard_normal((len(paths), len(self._shocked)))
        paths[:, self._shocked] = np.einsum("...ij,...j->...i", self._root, noise)
        noise = rng.standard_normal((len(firsts), m, 1))
        paths[firsts, :m] = system.mean + (self._first_root @ noise)[..., 0]
        if system.n_draws:
            grouped, draws = (
                paths[:, m + system.n_constant :],
                rng.standard_normal(len(system.known)),
            )
            grouped[:, : system.draws.shape[1]] = draws[system.draws] @ grouped_root(system).T
        return paths


@kernel
def propagate(system: NumericSystem, first: int, end: int, paths: Matrix) -> None:
    """x[period] += T x[period-1], in the units from `first` to `end` after their first periods."""
    for unit in range(first, end):
        for period in range(system.units[unit] + 1, system.units[unit + 1]):
            for index in range(len(system.T)):
                e = system.T[index]
                value = system.values[e.at + e.stride * system.periods[period]]
                paths[period, e.row] += value * paths[period - 1, e.col]

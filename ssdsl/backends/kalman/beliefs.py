"""The arrays that the multi-state filter works on, and their first values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssdsl.backends.system import NumericSystem, entry_values
from ssdsl.compiled.vectors import Array, padded


class Gaussians(NamedTuple):
    """Distributions of the extended state, one on each first index."""

    A: Array  # (n, extended + 1, unknowns + 1)
    P: Array  # (n, extended, extended)


class Belief(NamedTuple):
    """All that the filter carries from step to step."""

    states: Gaussians  # by chain and regime, in one index
    log_p: Array  # (chains, regimes)
    log_R: Array  # (chains, regimes, regimes)
    scale: Array  # of each column of A, which makes its effect on the data about 1

    def copied(self) -> "Belief":
        states = Gaussians(padded(*self.states.A.shape), padded(*self.states.P.shape))
        states.A[:], states.P[:] = self.states
        return Belief(states, self.log_p.copy(), self.log_R.copy(), self.scale)


class History(NamedTuple):
    """What the filter found, by step."""

    loglike: Array
    spent: Array  # the cells that went to unknowns
    predicted: Array  # (steps, regimes): the probabilities before the step's data
    filtered: Array  # and after them
    previous: Array  # those of the step before, after this step's data
    states: Gaussians  # by step and regime in one index, if they are kept


class Work(NamedTuple):
    """Scratch space."""

    branches: Gaussians  # those that end in one regime
    collapsed: Gaussians
    half: Array  # T P
    vectors: Array
    innovation: Array
    log_q: Array  # (this regime, the one before)
    weights: Array


class Run(NamedTuple):
    """A run of the filter. Unless its `status` is FINE, it stopped at `row`."""

    ending: Belief
    history: History
    status: int
    row: int


def new_gaussians(count: int, system: NumericSystem) -> Gaussians:
    size = system.n_extended
    return Gaussians(padded(count, size + 1, system.n_unknowns + 1), padded(count, size, size))


def first_belief(systems: Sequence[NumericSystem], initial: Array, transition: Array) -> Belief:
    """The first step of each chain in each regime, before its data."""
    first, k = systems[0], len(systems)
    m, size, chains = first.n_states, first.n_extended, first.n_chains
    states = new_gaussians(chains * k, first)
    unknowns = np.concatenate([first.diffuse[0], np.arange(m, size)])
    scale = 1 / _typical_effects(first)[unknowns]
    states.A[:, unknowns, np.arange(len(unknowns))] = scale
    states.A[:, size, len(unknowns)] = 1
    for j, system in enumerate(systems):
        states.A[j::k, :m, len(unknowns)], states.P[j::k, :m, :m] = system.mean, system.cov
    with np.errstate(divide="ignore"):
        log_p, log_R = np.log(initial), np.log(transition)
    return Belief(states, np.tile(log_p, (chains, 1)), np.tile(log_R, (chains, 1, 1)), scale)


def _typical_effects(system: NumericSystem) -> Array:
    effects = np.append(system.reach.max(axis=0), np.zeros(system.n_constant))
    entries = system.Z[(system.Z["col"] >= system.n_states) & (system.Z["col"] < len(effects))]
    if len(entries):
        loadings = entry_values(system, entries, np.arange(len(system.y)))
        np.maximum.at(effects, entries["col"], np.abs(loadings).mean(axis=0))
    return np.where(effects > 0, effects, 1)


def new_history(system: NumericSystem, k: int, keep: bool) -> History:
    steps = len(system.period)
    predicted, filtered, previous = np.zeros((3, steps, k))
    states = new_gaussians(steps * k * keep, system)
    return History(np.zeros(steps), np.zeros(steps, int), predicted, filtered, previous, states)


def new_work(system: NumericSystem, k: int) -> Work:
    size = system.n_extended
    return Work(
        new_gaussians(k, system),
        new_gaussians(k, system),
        padded(size, size),
        padded(3, size),
        padded(1, system.n_unknowns + 1),
        np.zeros((k, k)),
        np.zeros(k),
    )

"""Slow, obvious Gaussian algebra on a numeric system, to test the backends against."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space


def matrix(system, entries, row, shape):
    out = np.zeros(shape)
    out[entries["row"], entries["col"]] = system.values[entries["at"] + entries["stride"] * row]
    return out


@dataclass
class Dense:
    """Every state and observation as a linear function of (diffuse effects, shocks, 1)."""

    states: np.ndarray  # (periods, extended, columns)
    observations: np.ndarray  # (rows, series, columns)
    shocks: np.ndarray  # the covariance of the shocks
    n_effects: int
    y: np.ndarray

    def split(self, functions):
        k = self.n_effects
        return functions[..., :k], functions[..., k:-1], functions[..., -1]

    def observed(self, seen=None):
        seen = ~np.isnan(self.y) & (True if seen is None else seen)
        X, G, mean = self.split(self.observations[seen])
        return X, G, self.y[seen] - mean

    def loglike(self):
        """The diffuse likelihood: the density of contrasts that diffuse effects leave alone."""
        X, G, y = self.observed()
        contrasts = null_space(X.T) if X.shape[1] else np.eye(len(y))
        V, w = contrasts.T @ G @ self.shocks @ G.T @ contrasts, contrasts.T @ y
        logdet = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ X)[1]
        return -(len(w) * np.log(2 * np.pi) + logdet + w @ np.linalg.solve(V, w)) / 2

    def given(self, functions, seen=None):
        """The mean and covariance of some functions given the data, by universal kriging."""
        X, G, y = self.observed(seen)
        A, B, mean = self.split(functions)
        k = X.shape[1]
        bordered = np.block([[G @ self.shocks @ G.T, X], [X.T, np.zeros((k, k))]])
        cross = np.hstack([B @ self.shocks @ G.T, A])
        weights = np.linalg.solve(bordered, cross.T).T
        return mean + weights[:, : len(y)] @ y, B @ self.shocks @ B.T - weights @ cross.T


def dense(system):
    m, M, p = system.n_states, system.n_extended, system.y.shape[1]
    diffuse = np.broadcast_to(system.diffuse, (system.n_units, system.diffuse.shape[1]))
    n_own, n_periods = (diffuse >= 0).sum(), len(system.time)
    k = n_own + len(system.known)
    width = k + n_periods * m + system.y.size + 1
    eye = np.eye(width)
    states, observations = np.zeros((n_periods, M + 1, width)), np.zeros((*system.y.shape, width))
    covs, noises, own = [], [], iter(range(n_own))
    for unit in range(system.n_units):
        for period in range(system.units[unit], system.units[unit + 1]):
            x, row = states[period], system.periods[period]
            drifting = system.n_constant + system.time[period] * system.n_drifting
            common = np.r_[: system.n_constant, drifting : drifting + system.n_drifting]
            x[:m], x[m:M], x[M] = eye[k + period * m :][:m], eye[n_own + common], eye[-1]
            if period == system.units[unit]:
                x[:m, -1] = system.mean[unit % len(system.mean)]
                covs.append(system.cov[unit % len(system.cov)])
                for state in diffuse[unit][diffuse[unit] >= 0]:
                    x[state, next(own)] = 1
            else:
                x[:m] += matrix(system, system.T, row, (m, M + 1)) @ states[period - 1]
                covs.append(matrix(system, system.Q, row, (m, m)))
            for row in range(system.periods[period], system.periods[period + 1]):
                observations[row] = matrix(system, system.Z, row, (p, M + 1)) @ x
                observations[row] += eye[k + n_periods * m + row * p :][:p]
                noises.append(matrix(system, system.H, row, (p, p)))
    return Dense(states[:, :M], observations, block_diag(*covs, *noises), k, system.y)

"""Dense Gaussian algebra, with nothing of the library in it.

A random variable is a row of coefficients on a basis of diffuse effects and standard normal shocks.
"""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

ROUNDING = 1e-11  # a singular value below this share of the largest is zero


class Basis:
    def __init__(self, width):
        self.is_diffuse, self._used = np.zeros(width, bool), 0

    def _take(self, count):
        self._used += count
        assert self._used <= len(self.is_diffuse)
        return np.eye(count, len(self.is_diffuse), self._used - count)

    def diffuse(self, count):
        self.is_diffuse[self._used : self._used + count] = True
        return self._take(count)

    def normal(self, cov):
        values, vectors = np.linalg.eigh(cov)
        kept = values > 1e-14 * values.max(initial=0)
        return (vectors[:, kept] * np.sqrt(values[kept])) @ self._take(kept.sum())

    def path(self, T, Q, start, length):
        """The states of α[t] = T α[t−1] + η[t]. One that is "drawn" has the variance Q for good."""
        if start == "diffuse":
            states = [self.diffuse(len(T))]
        else:
            states = [self.normal(Q if start == "drawn" else solve_discrete_lyapunov(T, Q))]
        while len(states) < length:
            states.append(T @ states[-1] + self.normal(Q * (start != "drawn")))
        return np.array(states)


class Given:
    """The variables `observed` have the values `y`."""

    def __init__(self, basis, observed, y):
        self._flat, self.y = basis.is_diffuse, y
        self.X, self.G = observed[:, self._flat], observed[:, ~self._flat]
        left, self._singular, right = np.linalg.svd(self.X)
        self.rank = int((self._singular > ROUNDING * self._singular.max(initial=0)).sum())
        self._contrasts, self._untouched = left[:, self.rank :].T, right[self.rank :]
        self._inverse = (right[: self.rank].T / self._singular[: self.rank]) @ left[
            :, : self.rank
        ].T

    def conditioning(self, kind):
        """The least singular value of the shocks' effect on what the likelihood is a density of."""
        effect = self.G if kind == "profile" else self._contrasts @ self.G
        if not len(effect):  # the diffuse effects take every observation
            return 1.0
        if len(effect) > effect.shape[1] or not self.G.any():
            return 0.0
        return np.linalg.svd(effect, compute_uv=False).min(initial=1) / np.linalg.norm(self.G, 2)

    def loglike(self, kind):
        effect = self._contrasts @ self.G
        whitened = np.linalg.lstsq(effect, self._contrasts @ self.y, rcond=None)[0]
        singular = np.linalg.svd(self.G if kind == "profile" else effect, compute_uv=False)
        logdet = 2 * np.log(singular).sum()
        if kind == "diffuse":
            logdet += 2 * np.log(self._singular).sum()
        return -(len(singular) * np.log(2 * np.pi) + logdet + whitened @ whitened) / 2

    def moments(self, variables):
        """Their means and variances: NaN and inf where an untouched effect enters."""
        A, B = variables[:, self._flat], variables[:, ~self._flat]
        left = B - A @ self._inverse @ self.G
        effect = self._contrasts @ self.G
        weights = left @ np.linalg.pinv(effect, ROUNDING)
        mean = (A @ self._inverse + weights @ self._contrasts) @ self.y
        var = ((left - weights @ effect) ** 2).sum(axis=1)
        unknown = np.linalg.norm(A @ self._untouched.T, axis=1) > 1e-7
        return np.where(unknown, np.nan, mean), np.where(unknown, np.inf, var)

"""The SEM backend's `Solution`."""

import numpy as np

from ssdsl.backends.sem import band
from ssdsl.backends.sem.effects import Common, standardise_own, whitened
from ssdsl.backends.sem.inverse import Border, border_of, null_vectors, score_of, smoothed
from ssdsl.backends.sem.stacking import layout_of, r_places, shared_shocks, stacked, u_places
from ssdsl.backends.system import Gradient, NumericSystem, Smoothed
from ssdsl.compiled import Array

_ROUNDING = 1e-13  # a pivot this small, in natural units, is zero
# Of a shared state's own shocks: taking less for zero errs by no more than dividing by it would.
_AS_GOOD_AS_EXACT = 1e-8


class Stacked:
    """The stacked equations, factored and solved.

    A noiseless observation that repeats others, given the diffuse effects, would make the band
    singular. It is *mended* with a variance, and what it says of the common diffuse effects becomes
    an exact row.
    """

    def __init__(self, system: NumericSystem) -> None:
        self.system, self._n_own = system, system.diffuse.shape[1]
        with np.errstate(all="ignore"):  # overflow and zero pivots end in `singular`
            self._layout = layout_of(system)
            self._solve()
            lengths = self._own.length[self._own.length != 0]
            logdet = band.log_determinant(self._factors) + 2 * np.log(lengths).sum()
        self.count = len(self._layout.observations) - len(lengths) - self._common.n_identified
        self.logdet, self.quad = float(logdet + self._common.logdet), self._common.quad
        self.singular: tuple[int, int] | None = None
        if self._common.unused or not np.isfinite(self.logdet + self.quad):
            self.logdet, self.quad, self.singular = np.nan, np.nan, self._observation_at_fault()

    def _solve(self) -> None:
        system, n_common = self.system, len(self.system.known)
        matrix, self._solved, self._scale, noiseless = stacked(system, self._layout)
        common = self._solved[:, self._n_own : self._n_own + n_common + 1]
        given = np.einsum("ij,ij,i->j", common[:, :-1], common[:, :-1], self._scale**2)
        self._factors = band.factored(matrix, self._scale, self._least_pivots(noiseless))
        band.solve_in_place(self._factors, self._solved)
        self._own, rows, squares = whitened(system, self._layout, self._solved)
        # One exact row more than there are diffuse effects is enough to find the singularity.
        self._mended = np.flatnonzero(self._factors.mended)[: n_common + 1]
        exact = common[self._mended] / self._scale[self._mended, None]
        self._common = Common(rows, exact, np.sqrt(given + squares[:-1]), system.known)
        if self._n_own:
            bounds = r_places(self._layout, self._layout.period_nodes[system.units])[:, 0].copy()
            standardise_own(self._own, bounds, self._solved)

    def _least_pivots(self, noiseless: Array) -> Array:
        system, least = self.system, noiseless * _ROUNDING
        if system.n_drifting:
            p = len(system.H)
            shared = self._layout.observations % p - (p - system.n_drifting)
            at = u_places(self._layout)[shared >= 0]
            shocks = shared_shocks(system)[shared[shared >= 0]]
            least[at] += _AS_GOOD_AS_EXACT * shocks * self._scale[at] ** 2
        return least

    def _observation_at_fault(self) -> tuple[int, int] | None:
        if not len(observations := self._layout.observations):
            return None
        if self._common.unused:
            place = self._mended[self._common.unused[0]]
        else:
            pivots = self._factors.band[:, 2 * self._factors.width]
            place = np.argmax(~np.isfinite(pivots) | (pivots == 0))
        index = min(int(u_places(self._layout).searchsorted(place)), len(observations) - 1)
        return divmod(int(observations[index]), self.system.y.shape[1])

    def undetermined(self) -> Array:
        own = (self._own.length == 0).all(axis=0) & (self.system.diffuse >= 0).any(axis=0)
        return np.concatenate([own, self._common.undetermined])

    def estimates(self) -> tuple[Array, Array]:
        x = np.zeros((self.system.n_units, self.system.n_effects + 1))
        x[:, self._n_own :] = self._common.W[:, -1]
        for j in reversed(range(self._n_own)):
            x[:, j] = -(self._own.U[:, j, : x.shape[1]] * x).sum(axis=1)
        return x[:, : self._n_own], self._common.W[:-1, -1].copy()

    def _border(self) -> Border:
        places = self._mended[:0] if self.singular else self._mended
        repeats = null_vectors(self._factors, places, self._scale)
        return border_of(self._solved, self._n_own, self._common, repeats)

    def gradient(self, weight: float = 1.0) -> Gradient:
        border = self._border()
        inverse = band.inverse_band(self._factors, self._layout.width)
        return score_of(self.system, self._layout, border, inverse, weight)

    def smooth(self) -> Smoothed:
        common = np.tile(self._common.undetermined, (self.system.n_units, 1))
        undetermined = np.hstack([self._own.length == 0, common])
        return smoothed(self.system, self._layout, self._factors, self._border(), undetermined)

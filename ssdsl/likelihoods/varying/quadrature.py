"""The integral over each unit's parameters, by adaptive Gauss–Hermite quadrature (Liu and Pierce,
1994), at the common coefficients that maximise it.

A unit's deviations are L z, with L L′ their covariance and z standard normal. Its nodes are centred
on the mode of z, and scaled by the curvature there. Derivatives are posterior means of the unit's
score, by Fisher's identity.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ssdsl import linalg
from ssdsl.data import Observations
from ssdsl.errors import Infeasible
from ssdsl.likelihoods.varying.units import Units
from ssdsl.lowering.structure import Structure

ACCURACY = 1e-3  # of a unit's log-likelihood
_JITTER = 1e-10  # of a deviation's variance, or a typical one, so that zero has a derivative
_STEP = 1e-4  # in z, for the curvature by differences
_LEAST_CURVATURE = 0.5  # where a unit's likelihood curves upwards; the prior alone has 1
_LONGEST_MOVE = 2.0  # in z
_NEAR_MODE = 1e-2  # standard deviations, within which the nodes' centre does not matter
_SHIFT = 1e-2  # standard errors of a coefficient, for derivatives by differences
_MOST_ROUNDS = 60
_FINAL, _NEARLY_FINAL = 1e-16, 1e-9  # gains of a step in the coefficients
_SHRUNK = 1e-6  # of the first step's gain: a tiny move of the parameters is still followed


class Integral(NamedTuple):
    """Arrays have a row for each unit with observations, and then a column for each node."""

    loglikes: np.ndarray
    scores: np.ndarray  # (units, parameters and then coefficients)
    coefficients: np.ndarray
    deviations: np.ndarray  # (units, nodes, varying)
    log_priors: np.ndarray  # the logarithm of each node's share of the prior
    weights: np.ndarray  # its share of the posterior
    spread: np.ndarray  # the sum of the posterior covariances of the coefficients' scores
    modes: np.ndarray  # of z, on which the nodes are centred
    roots: np.ndarray  # of the inverse curvatures there
    n_nodes: int  # for each varying parameter
    lost: float  # the largest share of a unit's prior on nodes that give no valid model
    error: float = 0.0  # the largest change in a unit's log-likelihood from the rule before


@functools.cache
def hermite_rule(n_nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (points, size) and log weights for a mean over standard normal variables."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    grid = np.array(list(itertools.product(range(n_nodes), repeat=size)))
    return nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


class Quadrature:
    """Adaptive Gauss–Hermite quadrature over each unit's parameters. Each search for the modes and
    coefficients begins where the last ended, so one caller uses it at a time."""

    def __init__(
        self, structure: Structure, data: Observations, coefficients: np.ndarray, scales: np.ndarray
    ) -> None:
        """`coefficients` are start values, and `scales` are those of the deviations."""
        assert structure.variation is not None
        self.units, self._variation = Units(structure, data), structure.variation
        self._first_coefficients, self._scales = coefficients, scales
        self._at = structure.space.positions(self._variation.medians)
        self._space, self._n_medians = structure.space, len(structure.of_median_unit.space.params)
        self._all = np.arange(len(self.units.numbers))
        self._latest = coefficients, np.zeros((len(self._all), len(scales)))
        self._theta, self._root = np.zeros(0), np.eye(len(scales))

    def integral(self, theta: np.ndarray, rules: Sequence[int], gain: float) -> Integral:
        """By the first of these numbers of nodes that agrees with the one before, or else by the
        last; at coefficients that could `gain` no more than this."""
        self._theta, self._root = theta, self.root_at(theta)
        beta, modes = self._start()
        best = self._at_nodes(beta, *self._modes(beta, modes), rules[0])
        error = 0.0
        if len(rules) > 1:
            best = self._maximised(best, _NEAR_MODE**2)
        for n_nodes in rules[1:]:
            coarse, best = best, self._at_nodes(best.coefficients, best.modes, best.roots, n_nodes)
            if (error := np.abs(best.loglikes - coarse.loglikes).max()) < ACCURACY:
                break
        best = self._maximised(best, gain)
        self._latest = best.coefficients, best.modes
        return best._replace(error=error)

    def _maximised(self, best: Integral, gain: float) -> Integral:
        """At the best coefficients, which Newton's method finds with BFGS's updates."""
        if not len(best.coefficients):
            return best
        information, enough, length = self._information(best), None, 1.0
        for _ in range(_MOST_ROUNDS):
            slope = self._by_coefficients(best)
            step = length * linalg.solve_semidefinite(information, slope)
            enough = enough or max(gain, _FINAL, min(_SHRUNK * step @ slope, _NEARLY_FINAL))
            if step @ slope < enough:
                break
            beta, centres = best.coefficients + step, (best.modes, best.roots)
            if step @ slope > _NEAR_MODE**2:
                centres = self._modes(beta, best.modes)
            trial = self._at_nodes(beta, *centres, best.n_nodes)
            change = slope - self._by_coefficients(trial)
            if step @ slope > 1 and trial.loglikes.sum() < best.loglikes.sum():
                length /= 4
                continue
            if change @ step > 0:
                moved = information @ step
                information = information + np.outer(change, change) / (change @ step)
                information -= np.outer(moved, moved) / (moved @ step)
            best, length = trial, 1.0
        return best

    def coefficient_root(self, theta: np.ndarray, best: Integral) -> np.ndarray:
        """R, where R R′ is the inverse of the curvature in the coefficients, given θ."""
        self._theta, self._root = theta, self.root_at(theta)
        if not len(best.coefficients):
            return np.zeros((0, 0))
        errors = 1 / np.sqrt(self._information(best).diagonal())
        below, above = self._scores_around(best, np.diag(errors))
        curvature = (below - above)[:, len(theta) :] / (2 * _SHIFT * errors[:, None])
        return linalg.root((curvature + curvature.T) / 2, inverse=True)

    def coefficient_volume(self, theta: np.ndarray, best: Integral) -> tuple[float, np.ndarray]:
        """log|2π R R′| / 2, which integrating the coefficients out adds to their maximum by
        Laplace's method, and its gradient. The derivatives of log|R R′| are the second differences
        of the score along the columns of R, and the best coefficients move with θ."""
        root, n = self.coefficient_root(theta, best), len(theta)
        below, above = self._scores_around(best, root.T)
        slopes = (below + above - 2 * best.scores.sum(axis=0)).sum(axis=0) / (2 * _SHIFT**2)
        moves = root @ (above - below)[:, :n] / (2 * _SHIFT)
        value = np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1]
        return float(value), slopes[:n] + slopes[n:] @ moves

    def _scores_around(self, best: Integral, directions: np.ndarray) -> np.ndarray:
        """The scores a short way back along each direction of the coefficients, and those a short
        way on. The nodes stay in place."""

        def score(move: np.ndarray) -> np.ndarray:
            moved = self._at_nodes(best.coefficients + move, best.modes, best.roots, best.n_nodes)
            return moved.scores.sum(axis=0)

        return np.array([[score(shift * x) for x in directions] for shift in (-_SHIFT, _SHIFT)])

    def _by_coefficients(self, integral: Integral) -> np.ndarray:
        return integral.scores[:, len(self._theta) :].sum(axis=0)

    def root_at(self, theta: np.ndarray) -> np.ndarray:
        """L, the root of the deviations' covariance."""
        cov = self._variation.cov_at(self._space, theta)
        sizes = np.where(cov.diagonal() > 0, cov.diagonal(), self._scales**2)
        try:
            return np.linalg.cholesky(cov + _JITTER * np.diag(sizes))
        except np.linalg.LinAlgError:
            raise Infeasible(
                "The covariance matrix of the units' parameters is not positive semidefinite."
            ) from None

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """For each unit the better of its last mode and 0. The last coefficients may have suited
        quite other parameters, and then the first ones do better."""
        (beta, modes), zeros = self._latest, np.zeros(self._latest[1].shape)
        kept = self._log_posterior(self._all, beta, modes)[0]
        fresh = self._log_posterior(self._all, self._first_coefficients, zeros)[0]
        if not np.isfinite(fresh).all():
            point = np.append(self._theta[: self._n_medians], beta)
            self.units.require_valid(int(np.isfinite(fresh).argmin()), point)
        if np.maximum(kept, fresh - 1 / _NEAR_MODE).sum() < fresh.sum():
            return self._first_coefficients, zeros
        return beta, np.where((kept > fresh - 1)[:, None], modes, zeros)

    def _evaluate(
        self, units: np.ndarray, beta: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a unit and a z in each row: the log-likelihood, its derivatives by the medians and
        the coefficients, and those by the deviations."""
        medians = self._theta[: self._n_medians]
        values, by_median, by_deviation = self._variation.values_at(
            medians[self._at], z @ self._root.T
        )
        points = np.tile(np.append(medians, beta), (len(z), 1))
        points[:, self._at] = values
        loglikes, gradients = self.units.evaluate(units, points)
        by_value = gradients[:, self._at]
        gradients[:, self._at] = np.nan_to_num(by_value * by_median)
        return loglikes, gradients, np.nan_to_num(by_value * by_deviation)

    def _log_posterior(
        self, units: np.ndarray, beta: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to a constant, with its derivatives by z."""
        loglikes, _, by_deviations = self._evaluate(units, beta, z)
        return loglikes - (z**2).sum(axis=1) / 2, by_deviations @ self._root - z

    def _modes(self, beta: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units' modes, and roots of the inverse curvatures, by Newton's method with a trust
        radius for each unit."""
        z, (n, size), active = z.copy(), z.shape, self._all
        values, slopes = self._log_posterior(active, beta, z)
        roots, radii = np.empty((n, size, size)), np.full(n, _LONGEST_MOVE)
        for _ in range(_MOST_ROUNDS):
            moved = (
                self._log_posterior(active, beta, z[active] + x)[1] for x in _STEP * np.eye(size)
            )
            curvatures = np.stack([slopes[active] - x for x in moved], axis=1) / _STEP
            sizes, axes = np.linalg.eigh((curvatures + curvatures.swapaxes(1, 2)) / 2)
            roots[active] = axes / np.sqrt(sizes.clip(_LEAST_CURVATURE))[:, None]
            distances = np.einsum("uij,ui->uj", roots[active], slopes[active])
            steps = np.einsum("uij,uj->ui", roots[active], distances)
            lengths = np.linalg.norm(steps, axis=1)
            is_far = (np.linalg.norm(distances, axis=1) > _NEAR_MODE) & (radii[active] > _STEP)
            z[active[~is_far]] += steps[~is_far] * (radii[active] > _STEP)[~is_far, None]
            if not is_far.any():
                break
            active, steps, lengths = active[is_far], steps[is_far], lengths[is_far]
            trials = z[active] + steps * np.minimum(radii[active] / lengths, 1)[:, None]
            new_values, new_slopes = self._log_posterior(active, beta, trials)
            is_better = new_values >= values[active]
            taken = active[is_better]
            z[taken], values[taken] = trials[is_better], new_values[is_better]
            slopes[taken] = new_slopes[is_better]
            radii[active] = np.where(
                is_better, _LONGEST_MOVE, np.minimum(radii[active], lengths) / 4
            )
        return z, roots

    def _at_nodes(
        self, beta: np.ndarray, modes: np.ndarray, roots: np.ndarray, n_nodes: int
    ) -> Integral:
        nodes, log_weights = hermite_rule(n_nodes, size := modes.shape[1])
        z = modes[:, None] + nodes @ roots.swapaxes(1, 2)
        log_priors = log_weights + ((nodes**2).sum(axis=1) - (z**2).sum(axis=2)) / 2
        log_priors += np.linalg.slogdet(roots)[1][:, None]
        flat = self._evaluate(self._all.repeat(len(nodes)), beta, z.reshape(-1, size))
        values, gradients, by_deviations = (x.reshape(*z.shape[:2], *x.shape[1:]) for x in flat)
        loglikes = scipy.special.logsumexp(log_priors + values, axis=1)
        if not np.isfinite(loglikes).all():
            raise Infeasible("A unit has no likelihood at any of its likely parameters.")
        weights = np.exp(log_priors + values - loglikes[:, None])

        means = np.einsum("un,unp->up", weights, gradients)
        # With s the score of the deviations, the derivative by their covariance is E[s z′] L⁻¹ / 2.
        by_cov = (
            np.einsum("un,uni,unj->uij", weights, by_deviations, z) @ np.linalg.inv(self._root) / 2
        )
        slopes = self._variation.entries(self._space).jacobian(self._theta)
        by_params = by_cov[:, *self._variation.cells.T] @ slopes
        by_params[:, : self._n_medians] += means[:, : self._n_medians]
        centred = (gradients - means[:, None])[..., self._n_medians :] * np.sqrt(weights)[..., None]
        spread = np.tensordot(centred, centred, ([0, 1], [0, 1]))
        scores = np.hstack([by_params, means[:, self._n_medians :]])
        return Integral(
            loglikes=loglikes,
            scores=scores,
            coefficients=beta,
            deviations=z @ self._root.T,
            log_priors=log_priors,
            weights=weights,
            spread=spread,
            modes=modes,
            roots=roots,
            n_nodes=n_nodes,
            lost=np.exp(log_priors).sum(axis=1, where=values == -np.inf).max(),
        )

    def _information(self, integral: Integral) -> np.ndarray:
        """About the curvature in the coefficients: that at the units' modes, less what not knowing
        the deviations takes from it (Louis, 1982). At given deviations it is constant."""
        beta, first = integral.coefficients, self._n_medians
        moves = np.diag(np.maximum(np.abs(beta), np.abs(self._first_coefficients)) + 1)
        here, *others = (
            self._evaluate(self._all, beta + move, integral.modes)[1][:, first:].sum(axis=0)
            for move in (0, *moves)
        )
        known = (here - np.array(others)) / moves.diagonal()[:, None]
        known = (known + known.T) / 2
        return known - integral.spread if linalg.is_semidefinite(known - integral.spread) else known

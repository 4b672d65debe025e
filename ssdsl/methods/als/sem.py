"""ALS for an SEM: minimises (s − σ(θ))′ W (s − σ(θ)) over the moments s of each group's rows.

With V = Var s and the Jacobian Δ, the errors are the sandwich in Δ, W and V. Unless W = V⁻¹ the
minimum is no χ², so it is scaled and shifted to a χ²'s mean and variance (Asparouhov and Muthén
2010). These are tr UV and 2 tr (UV)², for U = W − WΔ(Δ′WΔ)⁻¹Δ′W.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.errors import DataError, EstimationError, Infeasible, ModelError
from ssdsl.likelihoods.sem.likelihood import SEMLikelihood
from ssdsl.likelihoods.sem.modifications import terms_of
from ssdsl.likelihoods.sem.moments import MomentVector, layout_of
from ssdsl.likelihoods.sem.numeric import Numeric
from ssdsl.likelihoods.sem.sample import Sample
from ssdsl.likelihoods.sem.statistics import Statistics, statistics_of
from ssdsl.methods.als.region import (
    MOST_ROUNDS,
    NEARLY_SETTLED,
    SETTLED,
    LeastSquares,
    Region,
    next_share,
)
from ssdsl.methods.als.sampling import Weighting, Weights, band_of
from ssdsl.optimize.boundary import Directions
from ssdsl.optimize.constants import NO_INFORMATION
from ssdsl.optimize.hessian import curved_inverse
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import ChiSquare, Given, Optimum, chi_square
from ssdsl.optimize.preparation import feasible
from ssdsl.optimize.progress import Progress
from ssdsl.optimize.search import maximize
from ssdsl.symbolic.sem import Path, Specification


class ScaledTest(NamedTuple):
    """A weighted sum of squares, and the test of statistic / `scaling` plus a shift."""

    statistic: float
    scaling: float
    scaled: ChiSquare


def scaled_and_shifted(statistic: float, df: int, mean: float, half_variance: float) -> ScaledTest:
    if df <= 0:
        return ScaledTest(statistic, math.nan, ChiSquare(statistic, df, math.nan))
    scaling = math.sqrt(half_variance / df)
    return ScaledTest(statistic, scaling, chi_square(float(df + (statistic - mean) / scaling), df))


class Whitened(NamedTuple):
    """The residuals, the Jacobian and each group's V, all multiplied by the root of the weights."""

    misfit: np.ndarray
    jacobian: np.ndarray
    covs: list[np.ndarray]

    def times_cov(self, columns: np.ndarray) -> np.ndarray:
        blocks = zip(self.covs, itertools.accumulate(map(len, self.covs)), strict=True)
        return np.concatenate([cov @ columns[end - len(cov) : end] for cov, end in blocks])

    def test(self) -> ScaledTest:
        statistic, basis = self.misfit @ self.misfit, basis_of(self.jacobian)
        spread = self.times_cov(basis)
        inner = basis.T @ spread
        mean = sum(x.trace() for x in self.covs) - inner.trace()
        squares = sum(np.vdot(x, x) for x in self.covs) - 2 * np.vdot(spread, spread)
        df = len(basis) - basis.shape[1]
        return scaled_and_shifted(statistic, df, mean, squares + np.vdot(inner, inner))


def basis_of(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the same space, and columns of zeros."""
    return columns @ linalg.root(columns.T @ columns, inverse=True) if columns.size else columns


class MatchedSEM(SEMLikelihood):
    """An SEM and its sample, as ALS compares their moments."""

    def __init__(
        self,
        specification: Specification,
        numerics: Sequence[Numeric],
        sample: Sample,
        weighting: Weighting = "model",
    ) -> None:
        super().__init__(specification, numerics, sample)
        sample.require_rows("the covariance of the moments that ALS matches")
        if self.form.inputs:
            raise ModelError(
                "ALS needs moments that all rows share, so no entry may hold an `Input`."
            )
        self.weighting = weighting
        self.is_iterated = weighting == "model" and not self.form.thresholds

    @classmethod
    def of(cls, likelihood: SEMLikelihood, weighting: Weighting) -> "MatchedSEM":
        if isinstance(likelihood, MatchedSEM) and likelihood.weighting == weighting:
            return likelihood
        numerics = [part.numeric for part in likelihood.parts]
        return cls(likelihood.specification, numerics, likelihood.sample, weighting)

    def on(self, sample: Sample) -> Self:
        return type(self)(
            self.specification, [x.numeric for x in self.parts], sample, self.weighting
        )

    def __reduce__(self) -> tuple[Callable[..., SEMLikelihood], tuple[object, ...]]:
        numerics = [part.numeric for part in self.parts]
        return MatchedSEM, (self.specification, numerics, self.sample, self.weighting)

    @cached_property
    def statistics(self) -> list[Statistics]:
        statistics = []
        for label, part in zip(self.specification.groups, self.parts, strict=True):
            try:
                statistics.append(statistics_of(part, self.specification.coding.categories))
            except DataError as error:
                where = f"In the group {label!r}: " if self.parts[1:] else ""
                raise DataError(f"{where}{error}") from None
        return statistics

    def moment_names(self) -> list[list[Hashable]]:
        """For each group, names of its sample moments that no order of the columns changes."""
        layout, observed = layout_of(self.parts[0].numeric), self.form.observed
        cuts = self.form.thresholds.items()
        names: list[Hashable] = [(observed[i], k) for i, x in cuts for k in range(len(x))]
        names += itertools.product(observed, self.form.exogenous)
        names += (frozenset([observed[i], observed[j]]) for i, j in zip(*layout.pairs, strict=True))
        return [[names[at] for at in x.places] for x in self.statistics]

    def moments(self, theta: np.ndarray) -> list[MomentVector]:
        return [MomentVector(part.numeric, part_theta) for part, part_theta in self.each(theta)]

    @cached_property
    def _fixed(self) -> list[Weights]:
        return [self._fixed_weights(k) for k in range(len(self.parts))]

    def _fixed_weights(self, group: int) -> Weights:
        sample, part = self.statistics[group], self.parts[group]
        if self.weighting == "identity":
            return Weights(1 / (sample.n_rows - 1) / sample.sizes[:, None] ** 2)
        if self.weighting == "sample":
            if part.n_clusters <= len(sample.values):
                raise DataError(
                    f"weights='sample' needs more rows, or clusters, than the {len(sample.values)} "
                    f"moments, and there are {part.n_clusters}."
                )
            return Weights(band_of(sample.cov))
        return Weights(np.ones((len(sample.values), 1)))

    def _normal_weights(self, group: int, cov: np.ndarray) -> Weights:
        """The weights of normal rows with the covariance `cov`, in which the slopes' estimates are
        independent of the covariances'."""
        sample, part = self.statistics[group], self.parts[group]
        x, (i, j) = part.known_x[part.is_used], layout_of(part.numeric).pairs
        slopes = np.kron(cov, curved_inverse(x.T @ x, NO_INFORMATION)[0])
        pairs = (cov[i][:, i] * cov[j][:, j] + cov[i][:, j] * cov[j][:, i]) / sample.n_rows
        zeros = np.zeros((len(slopes), len(pairs)))
        normal = np.block([[slopes, zeros], [zeros.T, pairs]])[np.ix_(sample.places, sample.places)]
        return Weights(band_of(normal / np.outer(sample.sizes, sample.sizes)))

    def weights(self, theta: np.ndarray) -> list[Weights]:
        """The root of each group's weights."""
        if not self.is_iterated:
            return self._fixed
        return [
            self._normal_weights(k, x.implied.of_y.cov) for k, x in enumerate(self.moments(theta))
        ]

    def baseline_weights(self) -> list[Weights]:
        """The weights of the model whose columns are uncorrelated given x."""
        if not self.is_iterated:
            return self._fixed
        covs = []
        for part, sample in zip(self.parts, self.statistics, strict=True):
            at = np.searchsorted(sample.places, layout_of(part.numeric).cov.diagonal())
            covs.append(np.diag(sample.values[at] * sample.sizes[at]))
        return [self._normal_weights(*x) for x in enumerate(covs)]

    def _misfit(self, group: int, moments: MomentVector, W: Weights) -> np.ndarray:
        sample = self.statistics[group]
        return W @ (sample.values - moments.values[sample.places] / sample.sizes)

    def weighted(self, group: int, derivatives: np.ndarray, W: Weights) -> np.ndarray:
        """Derivatives of all a group's moments, as those of its weighted sample moments."""
        sample = self.statistics[group]
        return W @ (derivatives[sample.places] / sample.sizes[:, None])

    def _residuals(
        self, weights: list[Weights], theta: np.ndarray
    ) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        self.require_inequalities(theta)
        moments = self.moments(theta)
        for x, is_stated in zip(moments, self._stated_errors, strict=True):
            if not linalg.is_semidefinite(x.implied.errors * is_stated):
                raise Infeasible("The covariance of the errors is not positive semidefinite.")

        def jacobian() -> np.ndarray:
            blocks = [np.zeros((len(x.values), len(theta))) for x in self.statistics]
            for k, at in enumerate(self.positions):
                blocks[k][:, at] = self.weighted(k, moments[k].jacobian(), weights[k])
            return np.concatenate(blocks)

        return np.concatenate([*map(self._misfit, range(len(weights)), moments, weights)]), jacobian

    @cached_property
    def _stated_errors(self) -> list[np.ndarray]:
        """Each group's cells of Ω without the ordered variables, whose errors are left over."""
        masks = [np.ones((part.numeric.n_equations,) * 2) for part in self.parts]
        for mask, part in zip(masks, self.parts, strict=True):
            mask[part.form.scaled] = mask[:, part.form.scaled] = 0
        return masks

    def whitened(self, theta: np.ndarray, weights: list[Weights]) -> Whitened:
        misfit, jacobian = self._residuals(weights, theta)
        return Whitened(misfit, jacobian(), self.whitened_covs(weights))

    def whitened_covs(self, weights: list[Weights]) -> list[np.ndarray]:
        return [W @ (W @ x.cov).T for W, x in zip(weights, self.statistics, strict=True)]

    def scored(
        self, weights: list[Weights], group: int, theta: np.ndarray, paths: list[Path]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and information of a group's parameters, and then of these absent paths."""
        moments, W = MomentVector(self.parts[group].numeric, theta, is_whole=True), weights[group]
        derivatives = np.hstack([moments.jacobian(), moments.by_paths(terms_of(paths))])
        K = self.weighted(group, derivatives, W)
        return self._misfit(group, moments, W) @ K, K.T @ K

    def flat_at(self, estimate: np.ndarray) -> np.ndarray:
        K = self._residuals(self.weights(estimate), estimate)[1]()
        return curved_inverse(K.T @ K)[1]

    def estimate(self, given: Given, progress: Progress) -> Optimum:
        """The estimates, and their covariance."""
        self.statistics  # noqa: B018 (its complaints of the data come before any other)
        starts = self.starts(given)
        weights, settings = self.weights(starts.theta), Settings(progress=progress)
        residuals = partial(self._residuals, weights)
        region = Region(feasible(LeastSquares(Region(starts), residuals), starts))
        best = self._pilot(given, settings) if self.is_iterated else None
        best = best or region.minimum(residuals, region.starts.theta if given else None, settings)
        if best is None:
            raise EstimationError("No start gives the model finite moments. Give other `start`s.")
        if self.is_iterated:
            best = self._iterated(region, best, settings)
            weights = self.weights(best.theta)
        theta = self.oriented(best.theta)
        whitened, directions = self.whitened(theta, weights), Directions.at(starts, theta)
        K = directions.slopes(whitened.jacobian)
        bread, flat = curved_inverse(K.T @ K)
        cov = directions.covariance(bread @ K.T @ whitened.times_cov(K) @ bread, flat)
        return Optimum(theta, best.converged, np.zeros(0), None, cov, identified=not flat.any())

    def _pilot(self, given: Given, settings: Settings) -> Optimum | None:
        """Maximum likelihood, which chooses among the places where the model's weights settle.
        Sums of squares cannot, since each has its own weights."""
        with contextlib.suppress(EstimationError, Infeasible):
            return maximize(self, given, settings)
        return None

    def _iterated(self, region: Region, best: Optimum, settings: Settings) -> Optimum:
        """Weights and estimates in turn, until the estimate reproduces its weights. A round takes
        one step, which is Fisher scoring: with more, a model that fits badly can run away."""
        settings = settings._replace(max_iter=1)
        places, share = layout_of(self.parts[0].numeric).cov, 1.0
        held = np.array([x.values for x in self.moments(best.theta)])  # which give the weights
        moves = np.zeros((*held.shape, 2))  # by group and moment: this round's, and the last one's
        for _ in range(MOST_ROUNDS):
            weights = [self._normal_weights(k, x[places]) for k, x in enumerate(held)]
            later = region.minimum(partial(self._residuals, weights), best.theta, settings)
            if later is None:
                return attrs.evolve(best, converged=False)
            best, move = later, [x.values for x in self.moments(later.theta)] - held
            moves = np.dstack([move, moves[..., 0]])
            weighted = np.vstack([self.weighted(k, moves[k], W) for k, W in enumerate(weights)])
            size, share = next_share(weighted[:, 0].copy(), weighted[:, 1].copy(), share)
            if size < SETTLED:
                break
            held += share * move
        return attrs.evolve(best, converged=best.converged and size < NEARLY_SETTLED)

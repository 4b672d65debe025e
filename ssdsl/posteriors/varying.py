"""A panel whose parameters vary by unit, at fixed medians. Its estimates are mixtures over the
nodes of each unit's quadrature, with the common coefficients at their estimates."""

from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import scipy

from ssdsl import linalg
from ssdsl.backends import ALL, StatePosterior
from ssdsl.backends.mixture import UnitMixture, picked
from ssdsl.backends.simulation import Disturber
from ssdsl.backends.system import Normal, at_estimates
from ssdsl.data import Observations, boxcox
from ssdsl.errors import ModelError
from ssdsl.likelihoods.varying.likelihood import Varying, with_deviations
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap
from ssdsl.posteriors import forecasts, marginals
from ssdsl.posteriors.coefficients import LinearFunctions, Matrix
from ssdsl.posteriors.conditioned import ConditionedStates, ForecastScores, normal_log_density
from ssdsl.posteriors.marginals import Skewed, in_data_units
from ssdsl.posteriors.regimes import MixedSignals, Mixture, Parts
from ssdsl.posteriors.signals import Signals
from ssdsl.posteriors.simulation import Simulation
from ssdsl.symbolic.variation import Variation


class ConditionedVarying(ConditionedStates[Varying]):
    has_normal_forecasts = False
    posterior: UnitMixture

    def _signals(self, system_map: SystemMap, posterior: StatePosterior) -> Signals:
        return MixedSignals(system_map, posterior)

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.likelihood.nodes(self.theta)

    def unit_params(self) -> Skewed:
        """Each unit's parameters (units, varying), given the data. Their quantiles are those of a
        normal on the link, so they stay within the bounds."""
        (deviations, _, weights), variation = self._nodes, self.likelihood.variation
        medians = self.theta[self.structure.space.positions(variation.medians)]

        def moments(at_nodes: np.ndarray) -> Normal:
            return Parts(weights.T[..., None], at_nodes.swapaxes(0, 1), np.zeros(1)).moments()

        values = variation.values_at(medians, deviations)[0]
        return Skewed.of(
            moments(values), partial(_quantile, variation, medians, moments(deviations))
        )

    def _resumes(self, later: Observations) -> bool:
        """New observations move the nodes and the coefficients; a forecast's rows do not."""
        is_plain = self.parts[0].span is None and len(later.bounds) == len(self.parts[-1].bounds)
        return bool(is_plain and np.isnan(later.y).all() and self.posterior.can_continue)

    def _continued(self, later: Observations) -> Signals:
        each, deviations = [], self._nodes[0].swapaxes(0, 1)
        for earlier, at_node in zip(self.posterior.regimes, deviations, strict=True):
            system_map = with_deviations(self.structure, later, at_node, resumed=True)
            each.append(
                earlier.continued(system_map.at(self.theta).replace(known=earlier.system.known))
            )
        return MixedSignals(system_map, UnitMixture(each, self.posterior.last_log_weights))

    def extended(self, later: Observations) -> "ConditionedVarying":
        return type(self)(self._first, self.theta, None, (*self.parts[1:], later))

    def _paths(
        self, signals: Signals, rows: np.ndarray, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        mixture = signals.posterior
        assert isinstance(mixture, UnitMixture)

        def draw(node: int, count: int) -> np.ndarray:
            return forecasts.paths(
                Signals(signals.system_map, mixture.regimes[node]), rows, count, rng
            )

        return picked(mixture.chosen(draws, rng)[signals.data.row_units()[rows]], draw)

    @cached_property
    def coefficients(self) -> Normal:
        """The common coefficients have the errors that the likelihood's curvature gives them."""
        moments, plan = ConditionedStates.coefficients.func(self), self.signals.plan  # type: ignore[attr-defined]
        variances = self.likelihood.coefficient_cov(self.theta).diagonal()
        for (row, column), _ in plan.coefficients.items():
            if 0 <= (at := column - len(plan.states)) < len(variances):
                moments.var[:, row] += variances[at]
        return moments

    def linear_functions(self, matrix: Matrix, size: int) -> LinearFunctions:
        return _WithCoefficientErrors(self, matrix, size)

    def simulated(self, rng: np.random.Generator) -> np.ndarray:
        """New data, for which each unit draws new parameters."""
        system_map = drawn_map(self.structure, self.data, self.theta, rng)
        central = self.posterior.regimes[len(self.posterior.regimes) // 2]
        system = at_estimates(system_map.at(self.theta), central.solution)
        system.known[:] = central.system.known
        y = Simulation(system_map, self.theta, rng, None, Disturber(system)).series()
        return np.where(self._gaps, np.nan, y)

    def forecast_scores(self, horizon: int) -> ForecastScores:
        """Other models learn their coefficients as the data come, but the mixture has its own from
        all the data. So it is charged what that learning costs the model without variation."""
        scores = self._mixture_scores(horizon)
        if not self.likelihood.n_common:
            return scores
        pooled, medians = self.likelihood.pooled_at(self.theta)
        learning, knowing = (ConditionedStates(pooled, medians, None) for _ in range(2))
        estimates = np.nan_to_num(learning.posterior.solution.estimates()[1])
        knowing.posterior = StatePosterior(learning.posterior.system.replace(known=estimates))
        learnt, known = learning.forecast_scores(horizon), knowing.forecast_scores(horizon)
        density, *others = np.add(scores, learnt) - np.array(known)
        # In all, the densities must differ as the two models' diffuse likelihoods do.
        volume = np.linalg.slogdet(2 * np.pi * self.likelihood.coefficient_cov(self.theta))[1] / 2
        gain = self.posterior.loglike + volume - learning.posterior.loglike
        excess = np.nansum(density - learnt.density) - gain
        return ForecastScores(density - excess / np.isfinite(density).sum(), *others)

    def _mixture_scores(self, horizon: int) -> ForecastScores:
        data, power, signals = self.data, self.structure.power, self.signals
        nodes = (Signals(signals.system_map, node) for node in self.posterior.regimes)
        each = [forecasts.predictions_at_horizon(node, horizon) for node in nodes]
        chances = self.posterior.probabilities(-horizon)[signals.system.period_of(signals.rows)]
        parts = Parts(chances.T[..., None], *np.swapaxes(each, 0, 1))
        ahead = Mixture.of_parts(parts.moments(), lambda: parts)
        logs = normal_log_density(data.y - parts.means, parts.variances)
        jacobian = boxcox.log_jacobian(data.y, power)
        density = self.posterior.log_densities() + jacobian
        density[np.isnan(self.posterior.regimes[0].innovations.mean[: len(data.y)])] = np.nan
        errors = boxcox.original(data) - in_data_units(ahead, power).mean
        return ForecastScores(
            density, errors, scipy.special.logsumexp(logs, 0, parts.weights) + jacobian
        )

    def moment_comparison(self) -> NoReturn:
        raise ModelError(
            "With `vary`, each unit has its own autocovariances. Ask the model without it."
        )

    def require_smoother(self, what: str) -> None:
        raise ModelError(
            f"{what} needs one linear system, but with `vary` each unit has a mixture."
        )


def _quantile(
    variation: Variation, medians: np.ndarray, deviations: Normal, q: float
) -> np.ndarray:
    return variation.values_at(medians, marginals.quantile(deviations, None, q))[0]


class _WithCoefficientErrors(LinearFunctions):
    """The mixture takes the common coefficients as known, so their covariance is added."""

    def __init__(self, states: ConditionedVarying, matrix: Matrix, size: int) -> None:
        super().__init__(states._signals_at, matrix, size, ALL)
        self._states = states

    def cov(self, theta: np.ndarray) -> np.ndarray:
        signals, common = self._states.signals, self._states.likelihood.coefficient_cov(theta)
        weights = self._matrix(signals, theta)[:, signals.system.n_states :][:, : len(common)]
        return super().cov(theta) + weights @ common @ weights.T


def drawn_map(
    structure: Structure, data: Observations, theta: np.ndarray, rng: np.random.Generator
) -> SystemMap:
    """The map of the system, in which each unit has drawn any parameters that vary."""
    if (variation := structure.variation) is None:
        return SystemMap(structure, data)
    root = linalg.root(variation.cov_at(structure.space, theta))
    deviations = rng.standard_normal((len(data.bounds) - 1, len(root))) @ root.T
    return with_deviations(structure, data, deviations)

"""`Varying`: the likelihood with the units' parameters integrated out, and the coefficients then
maximised out."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import attrs
import numpy as np

from ssdsl import linalg
from ssdsl.backends import StatePosterior, backend_named
from ssdsl.backends.mixture import UnitMixture
from ssdsl.backends.system import NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import DataError, EstimationError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.likelihoods.varying.quadrature import Integral, Quadrature, hermite_rule
from ssdsl.lowering.structure import Structure
from ssdsl.lowering.system_map import SystemMap, require_within_bounds
from ssdsl.memo import remembered
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Evaluation, Given, Objective, StandIn
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside, with_declared
from ssdsl.symbolic.levels import require_no_levels
from ssdsl.symbolic.variation import Variation
from ssdsl.workspace import Workspace

_NODES = (5, 7, 11, 17, 27, 45)  # for each parameter; a search uses the first
_MOST_POINTS = 2500  # of a unit
_ACCURACY = 1e-3  # of a unit's log-likelihood
_FIRST_SPREAD = 0.4  # the standard deviation of a deviation at the start, in its scale
_UNITS_A_PARAMETER = 4  # with which the products of the units' scores stand for the information


class Varying(StateSpaceLikelihood):
    """Units are filtered one by one on any backend, which then serves the states."""

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        super().__init__(structure, data, backend, kind)
        assert structure.variation is not None
        self.variation: Variation = structure.variation
        self.needs_confirming = False
        if kind != "profile":
            raise ModelError(
                f"Parameters that vary by unit have only the profile likelihood, not {kind!r}."
            )
        if data.units is None or len(data.units) < 2:
            raise DataError(
                "Parameters vary between the units of a panel. Name those with Data(unit=)."
            )
        structure.block.require_gaussian("`vary`")
        require_no_levels(structure.block, "`vary`")
        if shared := self._pooled.system_map.program.plan.shared:
            names = listing(
                self._pooled.system_map.program.plan.block.states[i] for i in sorted(shared)
            )
            raise ModelError(f"`vary` needs independent units, but they share {names}.")

    correction = None

    @cached_property
    def _pooled(self) -> Gaussian:
        """The model in which every unit has the median's parameters."""
        median = self.structure.of_median_unit
        return Gaussian(median, self.data, "kalman", median.default_likelihood)

    @cached_property
    def _typical(self) -> Starts:
        return self._pooled.starts({})

    @cached_property
    def _scales(self) -> np.ndarray:
        """The size of each deviation. On a logarithm or a logit, that has no units."""
        at = self.space.positions(self.variation.medians)
        return np.where(np.isfinite(self.variation.bounds).any(axis=1), 1, self._typical.scale[at])

    @cached_property
    def _memory(self) -> Workspace[Quadrature]:
        return Workspace()

    def _quadrature(self) -> AbstractContextManager[Quadrature]:
        def build() -> Quadrature:
            posterior = self._pooled.posterior(self._typical.theta)
            common = np.nan_to_num(posterior.solution.estimates()[1])
            return Quadrature(self.structure, self.data, common, self._scales)

        return self._memory.borrowed(build)

    def by_rule(self, theta: np.ndarray, n_nodes: int) -> Integral:
        require_within_bounds(self.space, theta)
        for median, (lower, upper) in zip(
            self.variation.medians, self.variation.bounds, strict=True
        ):
            if not lower <= theta[self.space.params.index(median)] <= upper:
                raise Infeasible(f"{median.name!r} must lie in [{lower:g}, {upper:g}].")
        with self._quadrature() as quadrature:
            return quadrature.integral(theta, n_nodes)

    @cached_property
    def _latest(self) -> dict[bytes, tuple[Integral, int, float]]:
        return {}

    def _refined(self, theta: np.ndarray) -> tuple[Integral, int, float]:
        """The first integral that agrees with the one before, its nodes, and that difference."""
        if (known := self._latest.get(key := theta.tobytes())) is None:
            coarse, size = self.by_rule(theta, _NODES[0]), len(self.variation.medians)
            for n_nodes in (n for n in _NODES[1:] if n**size <= _MOST_POINTS):
                fine = self.by_rule(theta, n_nodes)
                known, coarse = (fine, n_nodes, np.abs(fine.loglikes - coarse.loglikes).max()), fine
                if known[2] < _ACCURACY:
                    break
            assert known is not None
            vars(self)["_latest"] = {key: known}
        return known

    def integral(self, theta: np.ndarray) -> Integral:
        return self._refined(theta)[0]

    def coefficient_cov(self, theta: np.ndarray) -> np.ndarray:
        n_nodes = self._refined(theta)[1]
        with self._quadrature() as quadrature:
            return quadrature.coefficient_cov(theta, n_nodes)

    def warnings(self, theta: np.ndarray) -> list[str]:
        if (error := self._refined(theta)[2]) < _ACCURACY * len(_NODES):
            return []
        return [
            f"The integral over a unit's parameters is good only to about {error:.2g} in its "
            "log-likelihood: their distribution given the unit's data is far from normal."
        ]

    @cached_property
    def has_information(self) -> bool:  # type: ignore[override]
        return len(self.data.bounds) > _UNITS_A_PARAMETER * (len(self.space.params) + self.n_common)

    @property
    def n_common(self) -> int:
        return len(self._pooled.system_map.program.plan.constants)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return self._pooled.cost * _NODES[1] ** len(self.variation.medians)

    def approximations(self) -> Iterator[Objective]:
        yield _FewNodes(self)

    def value(self, theta: np.ndarray) -> float:
        return float(self.integral(theta).loglikes.sum())

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        return _evaluation(self.integral(theta), len(theta), informed and self.has_information)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return self.integral(theta).loglikes

    def n_diffuse(self, theta: np.ndarray) -> int:
        return self._pooled.n_diffuse(self._of_median(theta))

    def is_interior(self, theta: np.ndarray) -> bool:
        return self._pooled.is_interior(self._of_median(theta))

    def _of_median(self, theta: np.ndarray) -> np.ndarray:
        return theta[: len(self._pooled.space.params)]

    def _new_starts(self, given: Given) -> Starts:
        """The estimates without variation, and a moderate spread around those."""
        n, typical = len(self._pooled.space.params), self._typical
        theta = typical.theta
        with contextlib.suppress(EstimationError):
            theta = maximize(
                self._pooled, {i: x for i, x in given.items() if i < n}, Settings()
            ).theta
        theta = np.where(typical.power > 0, np.maximum(theta, typical.theta / 100), theta)
        theta = np.append(inside(theta, self._pooled.space), np.zeros(len(self.space.params) - n))
        scale = np.append(typical.scale, np.ones(len(theta) - n))
        for (i, j), value in self.variation.cov.items():
            for at in (at for at in self.space.positions([value]) or () if at >= n):
                scale[at] = _FIRST_SPREAD**2 * self._scales[i] * self._scales[j]
                theta[at] = scale[at] if i == j else 0
        own = {i: x for i, x in with_declared(self.space, given).items() if i >= n or i in given}
        theta = inside(theta, self.space)
        theta[list(own)] = list(own.values())
        power = np.append(typical.power, [i in self.space.variances for i in range(n, len(theta))])
        return _NearTheMaximum(self.space, theta, scale, power)

    @cached_property
    def system_map(self) -> SystemMap:
        return with_deviations(
            self.structure,
            self.data,
            np.zeros((len(self.data.bounds) - 1, len(self.variation.medians))),
        )

    def system_at(self, theta: np.ndarray) -> NumericSystem:
        return self._pooled.system_map.at(self._of_median(theta))

    def nodes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every unit, its deviations at each node, and their log prior and posterior weights.
        A node where the model is not valid gives way to the unit's likeliest, with no weight."""
        integral, n_nodes, _ = self._refined(theta)
        with self._quadrature() as quadrature:
            observed, root = quadrature.units.numbers, quadrature.root_at(theta)
        nodes, log_weights = hermite_rule(n_nodes, len(root))
        n_units = len(self.data.bounds) - 1
        deviations, log_priors = (
            np.tile(nodes @ root.T, (n_units, 1, 1)),
            np.tile(log_weights, (n_units, 1)),
        )
        weights = np.exp(log_priors)
        is_valid, likeliest = integral.weights > 0, integral.weights.argmax(axis=1)
        best = integral.deviations[np.arange(len(observed)), likeliest, None]
        deviations[observed] = np.where(is_valid[..., None], integral.deviations, best)
        log_priors[observed] = np.where(is_valid, integral.log_priors, -np.inf)
        weights[observed] = integral.weights
        return deviations, log_priors, weights

    def posterior(self, theta: np.ndarray) -> UnitMixture:
        deviations, log_priors, _ = self.nodes(theta)
        backend, each = backend_named(self.backend), []
        for at_node in deviations.swapaxes(0, 1):
            system = with_deviations(self.structure, self.data, at_node).at(theta)
            each.append(
                StatePosterior(
                    system.replace(known=self.integral(theta).coefficients.copy()), backend
                )
            )
        return UnitMixture(each, log_priors)


def with_deviations(
    structure: Structure, data: Observations, deviations: np.ndarray, resumed: bool = False
) -> SystemMap:
    """The map of the system in which each unit has its row of `deviations`."""
    assert structure.variation is not None
    names, columns = map(str, structure.variation.deviations), deviations[data.row_units()].T.copy()
    inputs = data.inputs | dict(zip(names, columns, strict=True))
    return SystemMap(_reading_deviations(structure), attrs.evolve(data, inputs=inputs), resumed)


@remembered
def _reading_deviations(structure: Structure) -> Structure:
    assert structure.variation is not None
    block = structure.block.substituted(structure.variation.unit_values)
    return attrs.evolve(structure, block=block, variation=None).with_space(structure.space)


@attrs.frozen(eq=False, slots=False)
class _NearTheMaximum(Starts):
    def usual_count(self, roots: bool) -> int:
        return 1


class _FewNodes(StandIn):
    def __init__(self, exact: Varying) -> None:
        super().__init__(exact)
        self._varying, self.has_information, self.cost = exact, exact.has_information, exact.cost

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        integral = self._varying.by_rule(
            theta, _NODES[1 if len(self._varying.variation.medians) < 3 else 0]
        )
        return _evaluation(integral, len(theta), informed and self.has_information)

    def error(self, theta: np.ndarray) -> float:
        return abs(self.value(theta) - self.exact.value(theta))


def _evaluation(integral: Integral, n_params: int, informed: bool) -> Evaluation:
    """The information is the sum of the products of the units' scores, once the coefficients have
    explained what they can of them."""
    by_params, by_coefficients = np.split(integral.scores, [n_params], axis=1)
    value, gradient = float(integral.loglikes.sum()), by_params.sum(axis=0)
    if not informed:
        return Evaluation(value, gradient)
    by_params = by_params - by_params.mean(axis=0)
    if by_coefficients.size:
        by_params -= by_coefficients @ linalg.least_squares(by_coefficients, by_params)
    return Evaluation(value, gradient, by_params.T @ by_params)

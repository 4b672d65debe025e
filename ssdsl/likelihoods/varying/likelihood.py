"""`Varying`: the likelihood with the units' parameters integrated out, and the coefficients then
maximised out, or for the diffuse likelihood integrated out too."""

import contextlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

import attrs
import numpy as np
import scipy

from ssdsl import linalg
from ssdsl.backends import StatePosterior, backend_named
from ssdsl.backends.mixture import UnitMixture
from ssdsl.backends.system import NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import DataError, EstimationError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.levels import bound_warnings
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.likelihoods.varying.quadrature import ACCURACY, Integral, Quadrature, hermite_rule
from ssdsl.likelihoods.varying.units import kind_of_units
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

_NODES = (5, 7, 11, 17, 27, 45)  # for each parameter; they are tried in turn
_MOST_POINTS = 2500  # of a unit
_ROUGH_GAIN = 1e-8  # that the coefficients may leave, in the first stage of a search
_WORST_ERROR = 6e-3  # of a unit's log-likelihood, from which a fit warns
_FIRST_SPREAD = 0.4  # the standard deviation of a deviation at the start, in its scale
_UNITS_A_PARAMETER = 4  # with which the products of the units' scores stand for the information


class Varying(StateSpaceLikelihood):
    """The likelihood of a panel with `vary`. It always filters the units one by one; the backend
    gives only the states."""

    correction = None

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        super().__init__(structure, data, backend, kind)
        assert structure.variation is not None
        self.variation: Variation = structure.variation
        self.needs_confirming = False
        if kind == "marginal":
            raise ModelError(
                "With `vary` the likelihood is 'profile' or 'diffuse', not 'marginal'."
            )
        if data.units is None or len(data.units) < 2:
            raise DataError(
                "Parameters vary between the units of a panel. Name those with Data(unit=)."
            )
        structure.block.require_gaussian("`vary`")
        require_no_levels(structure.block, "`vary`")
        plan = self._pooled.system_map.program.plan
        if shared := [plan.block.states[i] for i in sorted(plan.shared)]:
            raise ModelError(f"`vary` needs independent units, but they share {listing(shared)}.")

    @cached_property
    def _pooled(self) -> Gaussian:
        """The model in which every unit has the median's parameters."""
        median = self.structure.of_median_unit
        return Gaussian(median, self.data, "kalman", median.default_likelihood)

    @property
    def family(self) -> type:
        """Without variation this is the Gaussian likelihood of its kind, except that its profile
        integrates out the units' own diffuse states, and that theirs may be the marginal one."""
        has_own = self.kind == "profile" and len(self._pooled.system_map.program.diffuse)
        return Varying if has_own or kind_of_units(self.structure) == "marginal" else Gaussian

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

    def by_rules(self, theta: np.ndarray, rules: Sequence[int], gain: float = 0.0) -> Integral:
        require_within_bounds(self.space, theta)
        for median, (lower, upper) in zip(
            self.variation.medians, self.variation.bounds, strict=True
        ):
            if not lower <= theta[self.space.params.index(median)] <= upper:
                raise Infeasible(f"{median.name!r} must lie in [{lower:g}, {upper:g}].")
        with self._quadrature() as quadrature:
            return quadrature.integral(theta, rules, gain)

    @cached_property
    def _latest(self) -> dict[bytes, Integral]:
        return {}

    def integral(self, theta: np.ndarray) -> Integral:
        """By as many nodes as it takes."""
        if (known := self._latest.get(key := theta.tobytes())) is None:
            size = len(self.variation.medians)
            known = self.by_rules(theta, [n for n in _NODES if n**size <= _MOST_POINTS])
            self._latest = {key: known}
        return known

    def coefficient_cov(self, theta: np.ndarray) -> np.ndarray:
        integral = self.integral(theta)
        with self._quadrature() as quadrature:
            root = quadrature.coefficient_root(theta, integral)
        return root @ root.T

    def warnings(self, theta: np.ndarray) -> list[str]:
        integral = self.integral(theta)
        messages = bound_warnings(self.structure, theta)
        if integral.lost > ACCURACY:
            messages.append(
                "Some likely values of a unit's parameters give no valid model, such as an "
                "unstable one. The integral is cut off there, so the search may stall and standard "
                "errors are rough. Bound those parameters, or give the states a start that needs "
                "no stability."
            )
        elif (error := integral.error) > _WORST_ERROR:
            messages.append(
                f"The integral over a unit's parameters is good only to about {error:.2g} in its "
                "log-likelihood: their distribution given the unit's data is far from normal."
            )
        return messages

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
        """A few nodes take a search most of the way, and show how many its end needs."""
        n_nodes = _NODES[1] if len(self.variation.medians) < 3 else _NODES[0]
        yield (rough := _OneRule(self, n_nodes, _ROUGH_GAIN))
        if rough.nodes_needed:
            yield _OneRule(self, rough.nodes_needed)

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        return self.evaluation(theta, self.integral(theta), informed)

    def evaluation(self, theta: np.ndarray, integral: Integral, informed: bool) -> Evaluation:
        value, gradient = float(integral.loglikes.sum()), integral.scores.sum(axis=0)[: len(theta)]
        if self.kind == "diffuse" and self.n_common:
            with self._quadrature() as quadrature:
                volume, slopes = quadrature.coefficient_volume(theta, integral)
            value, gradient = value + volume, gradient + slopes
        if not (informed and self.has_information):
            return Evaluation(value, gradient)
        return Evaluation(value, gradient, _information(integral.scores, len(theta)))

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return self.integral(theta).loglikes

    def n_diffuse(self, theta: np.ndarray) -> int:
        return self._pooled.n_diffuse(self._of_median(theta))

    def is_interior(self, theta: np.ndarray) -> bool:
        return self._pooled.is_interior(self._of_median(theta))

    def pooled_at(self, theta: np.ndarray) -> tuple[Gaussian, np.ndarray]:
        """The likelihood in which every unit is the median one, and its parameters."""
        return self._pooled, self._of_median(theta)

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
        zeros = np.zeros((len(self.data.bounds) - 1, len(self.variation.medians)))
        return with_deviations(self.structure, self.data, zeros)

    def system_at(self, theta: np.ndarray) -> NumericSystem:
        return self._pooled.system_map.at(self._of_median(theta))

    def nodes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For every unit, its deviations at each node, and their log prior and posterior weights.
        A node where the model is not valid gives way to the unit's likeliest, with no weight."""
        integral = self.integral(theta)
        with self._quadrature() as quadrature:
            observed, root = quadrature.units.numbers, quadrature.root_at(theta)
        nodes, log_weights = hermite_rule(integral.n_nodes, len(root))
        n_units = len(self.data.bounds) - 1
        deviations = np.tile(nodes @ root.T, (n_units, 1, 1))
        log_priors = np.tile(log_weights, (n_units, 1))
        weights = np.exp(log_priors)
        is_valid, likeliest = integral.weights > 0, integral.weights.argmax(axis=1)
        best = integral.deviations[np.arange(len(observed)), likeliest, None]
        deviations[observed] = np.where(is_valid[..., None], integral.deviations, best)
        log_priors[observed] = np.where(is_valid, integral.log_priors, -np.inf)
        weights[observed] = integral.weights
        return deviations, log_priors, weights

    def posterior(self, theta: np.ndarray) -> UnitMixture:
        deviations, log_priors, weights = self.nodes(theta)
        backend, each = backend_named(self.backend), []
        coefficients = self.integral(theta).coefficients
        for at_node in deviations.swapaxes(0, 1):
            system = with_deviations(self.structure, self.data, at_node).at(theta)
            each.append(StatePosterior(system.replace(known=coefficients.copy()), backend))
        mixture = UnitMixture(each, log_priors)
        with self._quadrature() as quadrature:
            if not quadrature.units.are_corrected:
                return mixture
        # The mixture weighs nodes by their diffuse likelihoods, so the priors take the correction.
        diffuse = scipy.special.log_softmax(mixture.last_log_weights, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            corrected = np.where(weights > 0, log_priors + np.log(weights) - diffuse, -np.inf)
        return UnitMixture(each, corrected)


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
    """Start values from the fit without variation, so that one search is enough."""

    def usual_count(self, roots: bool) -> int:
        return 1


class _OneRule(StandIn):
    """The likelihood by a fixed number of nodes, at coefficients that could `gain` this little."""

    def __init__(self, exact: Varying, n_nodes: int, gain: float = 0.0) -> None:
        super().__init__(exact)
        self._varying, self.has_information, self.cost = exact, exact.has_information, exact.cost
        self._n_nodes, self._gain = n_nodes, gain
        self.nodes_needed = 0  # where its error was last measured

    def value(self, theta: np.ndarray) -> float:
        return self.evaluate(theta).value

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        integral = self._varying.by_rules(theta, [self._n_nodes], self._gain)
        return self._varying.evaluation(theta, integral, informed)

    def error(self, theta: np.ndarray) -> float:
        self.nodes_needed = self._varying.integral(theta).n_nodes
        return abs(self.value(theta) - self.exact.value(theta))


def _information(scores: np.ndarray, n_params: int) -> np.ndarray:
    """The sum of the products of the units' scores, less what the coefficients explain of them."""
    by_params, by_coefficients = np.split(scores, [n_params], axis=1)
    by_params = by_params - by_params.mean(axis=0)
    if by_coefficients.size:
        by_params -= by_coefficients @ linalg.least_squares(by_coefficients, by_params)
    return by_params.T @ by_params

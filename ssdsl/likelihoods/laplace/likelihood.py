"""Laplace's approximation to the likelihood of a model with distributions."""

import contextlib
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Self

import numpy as np

from ssdsl.backends import StatePosterior, backend_named, information_is_cheap
from ssdsl.backends.disturbances import FilteredDisturbances, SolvedDisturbances
from ssdsl.backends.system import NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import Infeasible, ModelError, listing, require_count
from ssdsl.likelihoods.gaussian import checks
from ssdsl.likelihoods.gaussian.roles import ridges, roles_of
from ssdsl.likelihoods.laplace.approximation import Approximation, First, with_noise_by_row
from ssdsl.likelihoods.laplace.densities import SeriesDensity, densities_of
from ssdsl.likelihoods.laplace.sampling import Weighted
from ssdsl.likelihoods.laplace.starts import first_signals, neutral, start_values, working_data
from ssdsl.likelihoods.state_space import PYTHON_COST, StateSpaceLikelihood, filter_cost
from ssdsl.lowering.structure import Structure
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.starts import Starts
from ssdsl.optimize.transform import Ridge
from ssdsl.workspace import Workspace

_RUNS = 8  # of the filter or the smoother, in an evaluation
_MOST_DRAWS = 10**7
_STEP = 1e-3  # of a parameter's scale; the correction is small, and bends slowly


class Laplace(StateSpaceLikelihood):
    """The diffuse or marginal likelihood, with the signals integrated out about their mode."""

    advice = "Fix or tie some with `restrict`."
    may_be_unbounded = True

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        super().__init__(structure, data, backend, kind)
        if kind == "profile":
            raise ModelError(
                "A model with a distribution has no profile likelihood: Laplace's approximation "
                "integrates over the diffuse states. Use 'diffuse' or 'marginal'."
            )

    @property
    def ridges(self) -> tuple[Ridge, ...]:
        return ridges(self.structure)

    def why_unbounded(self, names: list[str]) -> str:
        return (
            f"The likelihood grows without bound as {listing(names)} goes to infinity or to 0. The "
            "states can fit the data perfectly, as a level does that separates a run of failures "
            "from a run of successes, so the signal has no finite mode. Fix that variance."
        )

    def sampled(self, draws: int) -> "Sampled":
        return Sampled(self.structure, self.data, self.backend, self.kind, draws)

    @cached_property
    def densities(self) -> list[SeriesDensity]:
        return densities_of(self.lowered)

    @cached_property
    def _first(self) -> First:
        return first_signals(self.lowered, self.densities)

    @cached_property
    def _on_filter(self) -> "Laplace":
        return Laplace(self.structure, self.data, "kalman", self.kind)

    def approximations(self) -> Iterator[Objective]:
        if self.needs_confirming:
            yield self._on_filter

    @cached_property
    def has_information(self) -> bool:  # type: ignore[override]
        """The approximating model has none on a distribution's own parameters."""
        is_cheap = information_is_cheap(self.lowered.template, len(self.space.params))
        return (
            is_cheap and self.lowered.is_compiled and not any(x.has_params for x in self.densities)
        )

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return PYTHON_COST + _RUNS * filter_cost(self.lowered.template, 0)

    @cached_property
    def _memory(self) -> Workspace[Approximation]:
        return Workspace(2)  # on the filter alone, and on any backend

    def _new_approximation(self, theta: np.ndarray, on_filter: bool) -> Approximation:
        self._count(self.lowered.at(theta))
        any_backend = partial(SolvedDisturbances, backend=backend_named(self.backend))
        solver = FilteredDisturbances if on_filter else any_backend
        n_tangents = len(theta) if self.has_information else 0
        return Approximation(self.lowered, self.densities, self._first, solver, n_tangents)

    @contextlib.contextmanager
    def at_mode(self, theta: np.ndarray) -> Iterator[Approximation]:
        """Lends the approximating model at these parameters. Where the filter alone loses digits,
        it is solved again by a backend that keeps them."""
        for on_filter in (True, False) if backend_named(self.backend) is None else (False,):
            build = partial(self._new_approximation, theta, on_filter)
            with self._memory.borrowed(build, on_filter) as approximation:
                approximation.find(theta)
                if approximation.solver.precise:
                    approximation.require_mode()
                    yield approximation
                    return

    def _count(self, system: NumericSystem) -> int:
        """The observations that the diffuse states leave, if the data tell those apart."""
        series, sizes = [x.series for x in self.densities], self._first.difference_var
        noisy = with_noise_by_row(system.replace(difference_var=sizes), series)
        noisy.values[len(system.values) :] = np.repeat(sizes[series], len(system.y))
        posterior = StatePosterior(noisy, history=False)
        checks.require_distinct_terms(self.lowered, self.nobs, posterior)
        return posterior.solution.count

    def value(self, theta: np.ndarray) -> float:
        with self.at_mode(theta) as approximation:
            return approximation.loglike + (self.log_gram(theta) / 2 if self.correction else 0)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        with self.at_mode(theta) as approximation:
            is_wanted = informed and self.has_information
            information = approximation.information() if is_wanted else None
            value, (by_system, by_densities) = approximation.loglike, approximation.gradient()
            if self.correction:
                system = self.correction.companion(approximation.system)
                companion = StatePosterior(system, backend_named(self.backend)).solution
                value += companion.logdet / 2
                by_system = self.correction.gradient(by_system, None, companion)
            gradient = by_densities + approximation.point.pull_back(by_system)
        return Evaluation(value, gradient, information)

    def _solved(self, approximation: Approximation) -> StatePosterior:
        return StatePosterior(approximation.frozen(), backend_named(self.backend), False)

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        """The approximating model's posterior, whose smoothed states are the mode."""
        with self.at_mode(theta) as approximation:
            return self._solved(approximation)

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        """Each observation's term in the likelihood; NaN if it is missing or diffuse."""
        with self.at_mode(theta) as approximation:
            innovations, corrections = (
                self._solved(approximation).innovations,
                approximation.corrections(),
            )
        errors, variances = (
            part[: len(self.data.y), : self.data.y.shape[1]] for part in innovations
        )
        terms = -(np.log(2 * np.pi * variances) + errors**2 / variances) / 2
        terms[:, [x.series for x in self.densities]] += corrections
        return terms

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        return self._clustered(np.nansum(self.log_densities(theta), axis=1), self.data.row_units())

    def n_diffuse(self, theta: np.ndarray) -> int:
        return self.nobs - self._count(self.lowered.at(theta))

    def _unexplained(self, theta: np.ndarray | None) -> np.ndarray:
        y = working_data(self.densities, self._first.signals, neutral(self.space))
        return self._without_trend(y[:, 0])

    def _new_starts(self, given: Given) -> Starts:
        if self.needs_confirming:
            return self._on_filter.starts(given)
        checks.require_estimable(self.structure)
        self._require_variation(False)
        starts = start_values(self.structure, self.densities, self._first, given)
        try:
            self.lowered.point(starts.theta)
        except Infeasible:
            if len(given) == len(starts.theta):
                raise
            starts = feasible(self, starts)
        with self.at_mode(starts.theta) as approximation:
            count = approximation.solver.terms.count
        # Constant counts are no fault, unless their spread is to be estimated.
        rigid = [x.series for x in self.densities if not x.has_params]
        self._require_variation(~np.isin(range(len(self.data.series)), rigid), "spread")
        self._require_enough(count)
        if at := [i for i in roles_of(self.structure).locations if i not in given]:
            starts = with_best_locations(self, starts, at)
        return starts


class Sampled(Laplace):
    """Laplace's likelihood and states, corrected by importance sampling."""

    draws: int

    def __init__(
        self, structure: Structure, data: Observations, backend: str, kind: str, draws: int
    ) -> None:
        super().__init__(structure, data, backend, kind)
        self.needs_confirming = True
        self.draws = require_count("`draws`", draws, 2)
        if self.draws > _MOST_DRAWS:
            raise ModelError(f"`draws` is {draws:,}; the limit is {_MOST_DRAWS:,}.")

    def on(self, data: Observations) -> Self:
        return type(self)(self.structure, data, self.backend, self.kind, self.draws)

    @cached_property
    def _latest(self) -> dict[bytes, Weighted]:
        return {}

    def posterior(self, theta: np.ndarray) -> Weighted:
        if (known := self._latest.get(key := theta.tobytes())) is None:
            with self.at_mode(theta) as approximation:
                known = Weighted(approximation, self.backend, self.draws)
            self._latest = {key: known}
        return known

    def _log_mean_weight(self, theta: np.ndarray) -> float:
        return self.posterior(theta).log_mean_weight

    def value(self, theta: np.ndarray) -> float:
        return super().value(theta) + self._log_mean_weight(theta)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        value, gradient, information = super().evaluate(theta, informed)
        steps = self.starts({}).steps(theta, _STEP)
        slopes = derivatives_along(self._log_mean_weight, theta, np.diag(steps)) / steps
        return Evaluation(value + self._log_mean_weight(theta), gradient + slopes, information)

"""Laplace's approximation to the likelihood of a model with distributions."""

import contextlib
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssdsl.backends import StatePosterior, backend_named, information_is_cheap
from ssdsl.backends.disturbances import FilteredDisturbances, SolvedDisturbances
from ssdsl.backends.system import NumericSystem, whitened
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, ModelError, listing, require_choice, require_count
from ssdsl.likelihoods.gaussian import checks
from ssdsl.likelihoods.gaussian.compiled import CompiledGaussian
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.gaussian.roles import roles_of
from ssdsl.likelihoods.gaussian.starts import frequencies_in
from ssdsl.likelihoods.laplace.approximation import Approximation, First, with_noise_by_row
from ssdsl.likelihoods.laplace.densities import SeriesDensity, densities_of
from ssdsl.likelihoods.laplace.sampling import Weighted
from ssdsl.likelihoods.laplace.starts import first_signals, neutral, start_values, working_data
from ssdsl.likelihoods.likelihood import KINDS, Likelihood, observed_in
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.structure import Structure
from ssdsl.optimize.differences import derivatives_along
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.space import Space

_RUNS = 8  # of the filter or the smoother, in an evaluation
_PYTHON = 1e6  # operations that would fit in the time that Python adds to it
_MOST_DRAWS = 10**7
_STEP = 1e-3  # of a parameter's scale; the correction is small, and bends slowly


class Laplace(Likelihood):
    """The diffuse or marginal likelihood, with the signals integrated out about their mode."""

    advice = "Fix or tie some with `restrict`."
    may_be_unbounded = True

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        require_choice("likelihood", kind, KINDS)
        if kind == "profile":
            raise ModelError(
                "A model with a distribution has no profile likelihood: Laplace's approximation "
                "integrates over the diffuse states. Use 'diffuse' or 'marginal'."
            )
        self.structure, self.data, self.backend, self.kind = structure, data, backend, kind
        self._is_on_filter = backend_named(backend) is None
        self.nobs = int(np.count_nonzero(data.y == data.y))

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.structure.space

    @property
    def needs_confirming(self) -> bool:  # type: ignore[override]
        """Searches run on the filter."""
        return not self._is_on_filter

    def why_unbounded(self, names: list[str]) -> str:
        return (
            f"The likelihood grows without bound as {listing(names)} goes to infinity or to 0. The "
            "states can fit the data perfectly, as a level does that separates a run of failures "
            "from a run of successes, so the signal has no finite mode. Fix that variance."
        )

    def on(self, data: Observations) -> "Laplace":
        """The same likelihood of other data."""
        return Laplace(self.structure, data, self.backend, self.kind)

    def sampled(self, draws: int) -> "Sampled":
        return Sampled(self.structure, self.data, self.backend, self.kind, draws)

    @cached_property
    def lowered(self) -> Lowered:
        return Lowered(self.structure, self.data)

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
        is_cheap = information_is_cheap(self.lowered.blank, len(self.space.params))
        return (
            is_cheap and self.lowered.is_compiled and not any(x.has_params for x in self.densities)
        )

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return _PYTHON + _RUNS * CompiledGaussian.cost_of(self.lowered.blank, 0)

    @cached_property
    def _idle(self) -> dict[bool, Approximation]:
        """The memory that no thread is using, by whether it runs on the filter alone."""
        return {}

    @contextlib.contextmanager
    def at_mode(self, theta: np.ndarray) -> Iterator[Approximation]:
        """The approximation at these parameters, which is the caller's for now."""
        first, n_tangents = self._first, len(theta) * self.has_information
        if not self._idle:
            self._count(self.lowered.at(theta))
        for on_filter in (True, False) if self._is_on_filter else (False,):
            if (found := self._idle.pop(on_filter, None)) is None:
                any_backend = partial(SolvedDisturbances, backend=backend_named(self.backend))
                solver: Any = FilteredDisturbances if on_filter else any_backend
                found = Approximation(self.lowered, self.densities, first, solver, n_tangents)
            try:
                found.find(theta)
                if found.solver.precise:
                    found.require_mode()
                    yield found
                    return
            finally:
                self._idle[on_filter] = found

    def _count(self, system: NumericSystem) -> int:
        """The observations that the diffuse states leave, if the data tell those apart."""
        series, sizes = [x.series for x in self.densities], self._first.difference_var
        noisy = with_noise_by_row(system.replace(difference_var=sizes), series)
        noisy.values[len(system.values) :] = np.repeat(sizes[series], len(system.y))
        posterior = StatePosterior(noisy, history=False)
        checks.require_distinct_terms(self.lowered, self.nobs, posterior)
        return posterior.solution.count

    def value(self, theta: np.ndarray) -> float:
        with self.at_mode(theta) as found:
            return found.loglike + self._marginal_part(found.system)[0]

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        with self.at_mode(theta) as found:
            information = found.information() if informed and self.has_information else None
            value, (by_system, own) = found.loglike, found.gradient()
            added, by_values = self._marginal_part(found.system, True)
            gradient = found.pull_back(by_system._replace(values=by_system.values + by_values))
        return Evaluation(value + added, own + gradient, information)

    def _marginal_part(self, system: NumericSystem, by_values: bool = False) -> tuple[float, Any]:
        """log|X′X| / 2, and if asked its derivatives."""
        if self.kind != "marginal":
            return 0.0, 0.0
        gram = StatePosterior(whitened(system), backend_named(self.backend), by_values).solution
        return gram.logdet / 2, -gram.gradient(0.0).values if by_values else 0.0

    def _solved(self, found: Approximation) -> StatePosterior:
        return StatePosterior(found.frozen(), backend_named(self.backend), False)

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        """That of the approximating model, whose smoothed states are the mode."""
        with self.at_mode(theta) as found:
            return self._solved(found)

    def continued(
        self, theta: np.ndarray, earlier: StatePosterior, later: Lowered
    ) -> StatePosterior:
        """The posterior of periods that follow, and have no observations."""
        return earlier.continued(later.at(theta))

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        """Each observation's term in the likelihood; NaN if it is missing or diffuse."""
        with self.at_mode(theta) as found:
            innovations, corrections = self._solved(found).innovations, found.corrections()
        errors, variances = (
            part[: len(self.data.y), : self.data.y.shape[1]] for part in innovations
        )
        terms = -(np.log(2 * np.pi * variances) + errors**2 / variances) / 2
        terms[:, [x.series for x in self.densities]] += corrections
        return terms

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        by_row, data = np.nansum(self.log_densities(theta), axis=1), self.data
        clustered = data.units is not None and len(data.units) > max(len(theta), 1)
        return np.bincount(data.row_units(), by_row) if clustered else by_row

    def observed(self) -> dict[str, Any]:
        return observed_in(self.data)

    def n_diffuse(self, theta: np.ndarray) -> int:
        return self.nobs - self._count(self.lowered.at(theta))

    # These depend on the system alone, and not on how it is observed.
    _log_gram, diffuse_part = Gaussian._log_gram, Gaussian.diffuse_part
    is_interior = Gaussian.is_interior

    def frequencies(self) -> np.ndarray:
        y = working_data(self.densities, self._first.signals, neutral(self.space))[:, 0]
        return frequencies_in(np.diff(y) if len(self.lowered.program.diffuse) else y)

    @cached_property
    def _starts(self) -> dict[tuple, Starts]:
        return {}

    def starts(self, given: Given) -> Starts:
        if self.needs_confirming:
            return self._on_filter.starts(given)
        if (key := tuple(given.items())) not in self._starts:
            self._starts[key] = self._new_starts(given)
        return self._starts[key]

    def _new_starts(self, given: Given) -> Starts:
        checks.require_room_for_covariances(self.space)
        checks.require_identified(self.structure)
        if empty := [
            x for x, y in zip(self.data.series, self.data.y.T, strict=True) if np.isnan(y).all()
        ]:
            raise DataError(f"Series {empty[0]!r} has no observations: every value is missing.")
        starts = start_values(self.structure, self.densities, self._first, given)
        try:
            self.lowered.point(starts.theta)
        except Infeasible:
            if len(given) == len(starts.theta):
                raise
            starts = feasible(self, starts)
        with self.at_mode(starts.theta) as found:
            count = found.solver.terms.count
        self._require_spread()
        if count < len(starts.theta):
            raise DataError(
                f"Too few observations: {self.nobs}, of which the diffuse states leave {count} "
                f"for {len(starts.theta)} parameters."
            )
        if at := [i for i in roles_of(self.structure).locations if i not in given]:
            starts = with_best_locations(self, starts, at)
        return starts

    def _require_spread(self) -> None:
        """Constant counts are no fault, unless their spread is to be estimated."""
        rigid = {x.series for x in self.densities if not x.has_params}
        for at, (name, y) in enumerate(zip(self.data.series, self.data.y.T, strict=True)):
            if at not in rigid and len(seen := y[y == y]) > 1 and not np.ptp(seen):
                raise DataError(f"Series {name!r} is constant, so there is no spread to estimate.")


class Sampled(Laplace):
    """Laplace's likelihood and states, corrected by importance sampling."""

    needs_confirming = True
    draws: int

    def __init__(
        self, structure: Structure, data: Observations, backend: str, kind: str, draws: int
    ) -> None:
        super().__init__(structure, data, backend, kind)
        self.draws = require_count("`draws`", draws, 2)
        if self.draws > _MOST_DRAWS:
            raise ModelError(f"`draws` is {draws:,}; the limit is {_MOST_DRAWS:,}.")

    def on(self, data: Observations) -> "Sampled":
        return Sampled(self.structure, data, self.backend, self.kind, self.draws)

    def approximations(self) -> Iterator[Objective]:
        yield self._on_filter

    @cached_property
    def _latest(self) -> dict[bytes, Weighted]:
        return {}

    def posterior(self, theta: np.ndarray) -> Weighted:
        if (known := self._latest.get(key := theta.tobytes())) is None:
            with self.at_mode(theta) as found:
                known = Weighted(found, self.backend, self.draws)
            self._latest = {key: known}
        return known

    def _correction(self, theta: np.ndarray) -> float:
        return self.posterior(theta).log_mean_weight

    def value(self, theta: np.ndarray) -> float:
        return super().value(theta) + self._correction(theta)

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        value, gradient, information = super().evaluate(theta, informed)
        steps = self.starts({}).steps(theta, _STEP)
        slopes = derivatives_along(self._correction, theta, np.diag(steps)) / steps
        return Evaluation(value + self._correction(theta), gradient + slopes, information)

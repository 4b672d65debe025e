"""The diffuse, marginal and profile likelihoods, from a backend's diffuse one."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from ssdsl.backends import StatePosterior, backend_named
from ssdsl.backends.system import LOG_2PI, Gradient, NumericSystem, at_estimates, whitened
from ssdsl.data import Observations
from ssdsl.errors import DataError, EstimationError, Infeasible, require_choice
from ssdsl.likelihoods.gaussian import checks, roles
from ssdsl.likelihoods.gaussian.compiled import COMPANIONS, CompiledGaussian
from ssdsl.likelihoods.gaussian.gram import GramLikelihood, gram_likelihood
from ssdsl.likelihoods.gaussian.starts import frequencies_in, start_values
from ssdsl.likelihoods.gaussian.toeplitz import Toeplitz, toeplitz_likelihood
from ssdsl.likelihoods.likelihood import (
    KINDS,
    Likelihood,
    can_cluster,
    observed_in,
    require_variation,
)
from ssdsl.linalg import spectral_radius
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.quasi_differences import quasi_differenced
from ssdsl.lowering.structure import Structure
from ssdsl.optimize.constants import EXACT, ON_UNIT_CIRCLE
from ssdsl.optimize.driver import Settings
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside
from ssdsl.symbolic.space import Space

_PERFECT = 1e-27  # the share of the data's mean square that rounding alone leaves unexplained
_SHORT = 100_000  # observations whose history is kept at once, since most results need it
_NOISE_SEED = 731_509_862_417  # not a small one, from which a user may have drawn a regressor
_PYTHON = 1e6  # operations that would fit in the time that Python adds to an evaluation


class LoglikeParts(NamedTuple):
    """A log-likelihood in parts; `gradient(w)` differentiates −(logdet + w·quad) / 2."""

    count: int  # type: ignore[assignment]
    logdet: float
    quad: float
    gradient: Callable[[float], np.ndarray]

    @property
    def loglike(self) -> float:
        return -float(self.count * LOG_2PI + self.logdet + self.quad) / 2


class Gaussian(Likelihood):
    """One likelihood of a structure on some data."""

    advice = "See model.identification(), and fix or tie some with `restrict`."

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        require_choice("likelihood", kind, KINDS)
        self.structure, self.data, self.backend, self.kind = structure, data, backend, kind
        self.needs_confirming = backend_named(backend) is not None  # searches run on the filter
        self.nobs = int(np.count_nonzero(data.y == data.y))
        self._checked = False

    @property
    def space(self) -> Space:  # type: ignore[override]
        return self.structure.space

    def on(self, data: Observations) -> "Gaussian":
        """The same likelihood of other data."""
        return Gaussian(self.structure, data, self.backend, self.kind)

    @cached_property
    def lowered(self) -> Lowered:
        return Lowered(self.structure, self.data)

    @cached_property
    def lean(self) -> Lowered:
        """A system with the same likelihood, and fewer states if that can be."""
        found = None if self.kind == "marginal" else quasi_differenced(self.structure, self.data)
        return self.lowered if found is None else Lowered(*found)

    @cached_property
    def _gram(self) -> GramLikelihood | None:
        return gram_likelihood(self)

    @cached_property
    def _toeplitz(self) -> Toeplitz | None:
        return toeplitz_likelihood(self.structure, self.data, self.kind, self._log_gram)

    @cached_property
    def _compiled(self) -> CompiledGaussian | None:
        return CompiledGaussian(self) if self.lean.is_compiled else None

    @property
    def on_filter(self) -> Objective:
        """The same likelihood, in its compiled form if it has one."""
        return self._compiled or self

    def without_memory(self) -> Self:
        vars(self).pop("_compiled", None)  # it refers back to this, and would wait to be collected
        return super().without_memory()

    def approximations(self) -> Iterator[Objective]:
        if self._toeplitz:
            yield self._toeplitz
        if self._gram:
            yield self._gram
        if self._compiled:
            yield self._compiled

    @property
    def has_information(self) -> bool:  # type: ignore[override]
        return any(objective.has_information for objective in self.approximations())

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        return self.kind == "profile" and len(self.lowered.program.diffuse) > 0

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return _PYTHON + CompiledGaussian.cost_of(self.lean.blank, len(self.space.params))

    def why_unbounded(self, names: list[str]) -> str:
        return (
            "The profile likelihood grows without bound as a variance vanishes, and has no "
            "maximum inside. Use likelihood='diffuse'."
        )

    def value(self, theta: np.ndarray) -> float:
        if not self.needs_confirming and (faster := self._toeplitz):
            with contextlib.suppress(Infeasible):  # the filter says why
                if faster.error(theta) < EXACT * self.nobs:
                    return faster.value(theta)
        return self.terms(theta).loglike

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        terms, information = self.terms(theta, True), None
        if informed and self.has_information:
            with contextlib.suppress(Infeasible):
                information = next(self.approximations()).evaluate(theta, True).information
        return Evaluation(terms.loglike, terms.gradient(1.0), information)

    def terms(self, theta: np.ndarray, history: bool = False) -> LoglikeParts:
        """`history` says that the gradient will be asked for."""
        point = self.lean.point(theta)
        own = self.solved(point.system, history).solution
        if self.kind == "diffuse":
            return LoglikeParts(
                own.count, own.logdet, own.quad,
                lambda weight: self.lean.pull_back(theta, point, own.gradient(weight)),
            )  # fmt: skip
        changed, keeps_own, sign = COMPANIONS[self.kind]
        other = self.solved(changed(point.system), history, self.kind).solution

        def gradient(weight: float) -> np.ndarray:
            found, added = own.gradient(weight), other.gradient(0.0)
            if keeps_own:  # the companion has a start of its own
                found = found._replace(values=found.values + sign * added.values)
            else:
                found = Gradient(
                    *(a - b + c for a, b, c in zip(found, own.gradient(0.0), added, strict=True))
                )
            return self.lean.pull_back(theta, point, found)

        logdet = keeps_own * own.logdet + sign * other.logdet
        return LoglikeParts(own.count if keeps_own else other.count, logdet, own.quad, gradient)

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        return self.solved(self.lowered.at(theta), self.data.y.size <= _SHORT)

    def continued(
        self, theta: np.ndarray, earlier: StatePosterior, later: Lowered
    ) -> StatePosterior:
        """The posterior of data that follow."""
        return earlier.continued(later.at(theta))

    def solved(
        self, system: NumericSystem, history: bool = False, kind: str = "diffuse"
    ) -> StatePosterior:
        """The system's posterior, or an error that says why there is none."""
        posterior = StatePosterior(system, backend_named(self.backend), history)
        solution = posterior.solution
        if not self._checked:
            checks.require_distinct_terms(self.lowered, self.nobs, posterior)
        if np.isfinite(solution.logdet + solution.quad):
            self._checked = True
            return posterior
        raise Infeasible(checks.why_singular(self.data, solution, kind))

    def _log_gram(self, theta: np.ndarray) -> float:
        """log|X′X|"""
        return StatePosterior(whitened(self.lowered.at(theta)), history=False).solution.logdet

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """By row, or in a panel by unit if there are enough."""

        def parts(system: NumericSystem) -> tuple[np.ndarray, np.ndarray]:
            errors, variances = StatePosterior(system).innovations
            return np.nan_to_num(np.log(variances)), np.nan_to_num(errors**2 / variances)

        system, data = self.lowered.at(theta), self.data
        if self.kind == "profile":
            system = at_estimates(system, self.solved(system).solution)
        logdet, quad = parts(system)
        if self.kind == "marginal":
            logdet -= parts(whitened(system))[0]
        by_row = -(logdet + quad)[: len(data.y)].sum(axis=1) / 2
        return np.bincount(data.row_units(), by_row) if can_cluster(data, theta) else by_row

    def observed(self) -> dict[str, Any]:
        return observed_in(self.data)

    def n_diffuse(self, theta: np.ndarray) -> int:
        if self._toeplitz:
            return self._toeplitz.n_diffuse
        return self.nobs - self.solved(self.lean.at(theta)).solution.count

    def diffuse_part(self, theta: np.ndarray) -> tuple[Any, float]:
        if self.kind == "profile":
            return None, 0.0
        if self.kind == "marginal":  # it allows for the parameters in X, but not for other inputs
            sizes = self.lowered.input_sizes[checks.diffuse_inputs(self.lowered)]
            return self.n_diffuse(theta), float(np.log1p(sizes).sum())
        return self.n_diffuse(theta), self._log_gram(theta)

    def is_interior(self, theta: np.ndarray) -> bool:
        T = self.lowered.point(theta).start.solver.T
        return spectral_radius(T[:, : len(T)]) < ON_UNIT_CIRCLE

    def frequencies(self) -> np.ndarray:
        y = self.data.y
        return frequencies_in(y[1:] - y[:-1] if len(self.lowered.program.diffuse) else y)

    def missed_frequencies(self, theta: np.ndarray) -> np.ndarray:
        errors, variances = StatePosterior(self.lowered.at(theta)).innovations
        residuals = (errors / np.sqrt(variances))[: len(self.data.y), : len(self.data.series)]
        if self.data.repeated:
            firsts = np.flatnonzero(self.lowered.stream.opens_period[: len(residuals)])
            residuals = np.add.reduceat(np.nan_to_num(residuals), firsts)
        return frequencies_in(residuals)

    def unidentified(self) -> np.ndarray:
        """On white noise, since a level far from zero makes ridges that would pass for flat."""
        y, sizes = self.data.y, np.sqrt(self.lowered.stream.difference_var)
        noise = np.random.default_rng(_NOISE_SEED).standard_normal(y.shape) * sizes[: y.shape[1]]
        return Likelihood.unidentified(self.on(attrs.evolve(self.data, y=noise + 0 * y)))

    @cached_property
    def _starts(self) -> dict[tuple, Starts]:
        return {}

    def starts(self, given: Given) -> Starts:
        """Start values that have a likelihood, for data that leave something to estimate."""
        if (key := tuple(given.items())) not in self._starts:
            self._starts[key] = self._new_starts(given)
        return self._starts[key]

    def _new_starts(self, given: Given) -> Starts:
        checks.require_room_for_covariances(self.space)
        checks.require_identified(self.structure)
        starts = start_values(self.structure, self.data, given)
        try:
            if not given and not starts.transform(False).admits(starts.theta):
                raise Infeasible("A lag polynomial has a root inside the unit circle.")
            faster = self._compiled and self._compiled.regular_terms(starts.theta)
            terms = faster or self.terms(starts.theta)
        except Infeasible:
            if len(given) == len(starts.theta) or self.kind == "profile":
                raise
            starts = feasible(self, starts)
            terms = self.terms(starts.theta)
        self._require_something_to_estimate(starts, terms)
        if at := [i for i in roles.roles_of(self.structure).locations if i not in given]:
            starts = with_best_locations(self.on_filter, starts, at)
        if self.may_be_unbounded and not given:  # an interior maximum lies near the diffuse one's
            with contextlib.suppress(EstimationError):
                diffuse = Gaussian(self.structure, self.data, self.backend, "diffuse")
                theta = maximize(diffuse, {}, Settings()).theta
                theta = np.where(starts.power > 0, np.maximum(theta, starts.theta / 100), theta)
                starts = attrs.evolve(starts, alternatives=(inside(theta, self.space),))
        return starts

    def _require_something_to_estimate(self, starts: Starts, terms: Any) -> None:
        if terms.count < len(starts.theta):
            raise DataError(
                f"Too few observations: {self.nobs}, of which the diffuse states leave "
                f"{terms.count} for {len(starts.theta)} parameters."
            )
        y = self.data.y
        require_variation(self.data, bool(starts.power.any()))
        at = starts.power > 0  # a start far above the data's scale makes any residuals look small
        excess = (np.abs(starts.theta / starts.scale)[at] ** (1 / starts.power[at])).max(initial=1)
        left = excess * terms.quad / terms.count * self.lowered.stream.difference_var[: y.shape[1]]
        is_perfect = (left < _PERFECT * np.fmax.reduce(y * y)).all()
        if is_perfect and roles.scale_powers(self.structure) is not None:
            raise DataError(
                "The model fits the data perfectly with no disturbances, so its variances are zero "
                "and the likelihood has no maximum."
            )

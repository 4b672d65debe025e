"""`Gaussian`: the diffuse, marginal or profile likelihood of a linear Gaussian model."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple, Self

import attrs
import numpy as np

from ssdsl.backends import StatePosterior, backend_named
from ssdsl.backends.sparse import is_sparse
from ssdsl.backends.system import (
    LOG_2PI,
    Cells,
    NumericSystem,
    at_estimates,
    with_gaps_filled,
    without_diffuse_effects,
)
from ssdsl.data import Observations
from ssdsl.errors import DataError, EstimationError, Infeasible
from ssdsl.likelihoods.correction import MARGINAL, PROFILE, Correction
from ssdsl.likelihoods.gaussian import checks, roles
from ssdsl.likelihoods.gaussian.filter import (
    FilterLikelihood,
    on_all_states,
    on_condensed_rows,
    on_quasi_differences,
    quasi_differenced_map,
)
from ssdsl.likelihoods.gaussian.gram import GramLikelihood, gram_likelihood
from ssdsl.likelihoods.gaussian.prediction import toeplitz_predictions
from ssdsl.likelihoods.gaussian.starts import start_values
from ssdsl.likelihoods.gaussian.toeplitz import toeplitz_likelihood
from ssdsl.likelihoods.levels import require_distinct_levels, with_level_starts
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.state_space import (
    PYTHON_COST,
    Predictions,
    StateSpaceLikelihood,
    filter_cost,
)
from ssdsl.lowering.system_map import SystemMap
from ssdsl.optimize.constants import EXACT
from ssdsl.optimize.multistart import Settings
from ssdsl.optimize.objective import Evaluation, Given, Objective
from ssdsl.optimize.preparation import feasible, with_best_locations
from ssdsl.optimize.search import maximize
from ssdsl.optimize.starts import Starts, inside
from ssdsl.optimize.transform import Ridge

_PERFECT = 1e-27  # the share of the data's mean square that rounding alone leaves unexplained
_SHORT = 100_000  # observations whose history is kept at once, since most results need it
_NOISE_SEED = 731_509_862_417  # not a small one, from which a user may have drawn a regressor

# A reduction gives None where it does not apply, and otherwise a quicker objective, whose value it
# maps back to the likelihood's own. The quickest come first, down to one that runs on the filter.
Reduction = Callable[[StateSpaceLikelihood], Objective | None]
REDUCTIONS: tuple[Reduction, ...] = (
    toeplitz_likelihood,
    gram_likelihood,
    on_quasi_differences,
    on_condensed_rows,
    on_all_states,
)


class LoglikeParts(NamedTuple):
    """A log-likelihood in parts; `gradient(w)` differentiates −(logdet + w·quad) / 2."""

    count: int  # type: ignore[assignment]
    logdet: float
    quad: float
    gradient: Callable[[float], np.ndarray]

    @property
    def loglike(self) -> float:
        return -float(self.count * LOG_2PI + self.logdet + self.quad) / 2


class Gaussian(StateSpaceLikelihood):
    """The likelihood of a linear Gaussian model. `evaluate` runs either backend from Python, and
    searches run on its quicker reductions."""

    advice = "See model.identification(), and fix or tie some with `restrict`."
    _has_distinct_terms = False  # known once a system has been solved

    def centred(self) -> Self:
        """Centres each series whose diffuse states absorb any constant. Where a parameter loads on
        such a state and the data lie far from zero, a change in the loading and its offset by the
        other states would cancel in all but the last digits."""
        if any(roles.absorbed_series(self.structure)) and self.data.span is None:
            return self._centred or self
        return self

    @cached_property
    def _centred(self) -> Self | None:
        data, absorbed = self.data, np.array(roles.absorbed_series(self.structure))
        lowest, highest = np.fmin.reduce(data.y), np.fmax.reduce(data.y)
        shift = np.where(absorbed & ((lowest > 0) | (highest < 0)), (lowest + highest) / 2, 0)
        return self.on(attrs.evolve(data, y=data.y - shift)) if shift.any() else None

    def approximations(self) -> Iterator[Objective]:
        for reduction in REDUCTIONS:
            if (objective := reduction(self)) is not None:
                yield objective
                if isinstance(objective, FilterLikelihood):
                    return

    @property
    def on_filter(self) -> Objective:
        """This likelihood on the compiled filter, or itself where kernels lack a function."""
        return next((x for x in self.approximations() if isinstance(x, FilterLikelihood)), self)

    @cached_property
    def _reduced_map(self) -> SystemMap:
        """The system with the fewest states that has this likelihood."""
        return quasi_differenced_map(self) or self.system_map

    @cached_property
    def has_information(self) -> bool:  # type: ignore[override]
        return any(objective.has_information for objective in self.approximations())

    @property
    def may_be_unbounded(self) -> bool:  # type: ignore[override]
        if self.kind != "profile":
            return False
        return len(self.system_map.program.diffuse) > len(self._kept_diffuse)

    @cached_property
    def _kept_diffuse(self) -> list[int]:
        """The states that the profile likelihood leaves diffuse: those that stand for the first
        observations, as a VAR's do, and an ARIMA's where those would otherwise have no variance."""
        states = self.structure.block.conditional_states
        if self.kind != "profile" or not states:
            return []
        kept = [self.system_map.program.plan.column[i] for i in states]
        if self.structure.has_conditional_start:
            return kept
        starts = start_values(self.structure, self.data, {})
        with contextlib.suppress(Infeasible):
            known = PROFILE.companion(self.system_map.at(starts.theta))
            if np.isfinite(StatePosterior(known, history=False).solution.logdet):
                return []
        return kept

    @property
    def correction(self) -> Correction | None:
        """Gaps among the values that are conditioned on take their likeliest values. An integral
        over them would grow without bound as their effect on the later periods vanished."""
        kept, gaps = self._kept_diffuse, self.first_gaps
        if kept:
            return PROFILE._replace(companion=partial(_given_first_values, kept=kept, gaps=gaps))
        if gaps and self.kind == "diffuse":
            return PROFILE._replace(companion=partial(with_gaps_filled, cells=gaps))
        return super().correction

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return PYTHON_COST + filter_cost(self._reduced_map.template, len(self.space.params))

    @property
    def ridges(self) -> tuple[Ridge, ...]:
        return roles.ridges(self.structure)

    def why_unbounded(self, names: list[str]) -> str:
        return (
            "The profile likelihood grows without bound as a variance vanishes, and has no "
            "maximum inside. Use likelihood='diffuse'."
        )

    def why_no_maximum(self, theta: np.ndarray) -> str | None:
        return checks.PREDICTS_A_ROW if checks.can_predict_a_row(self, theta) else None

    def warnings(self, theta: np.ndarray) -> list[str]:
        return super().warnings(theta) + checks.root_warnings(self, theta)

    def diffuse_part(self, theta: np.ndarray) -> tuple[int | None, float]:
        """A profile likelihood is conditional on as many observations as it keeps diffuse."""
        kept = self._kept_diffuse
        return (len(kept), 0.0) if kept else super().diffuse_part(theta)

    def value(self, theta: np.ndarray) -> float:
        if not self.needs_confirming and (toeplitz := toeplitz_likelihood(self)):
            with contextlib.suppress(Infeasible):  # the filter says why
                if toeplitz.error(theta) < EXACT * self.nobs:
                    return toeplitz.value(theta)
        return self.terms(theta).loglike

    def evaluate(self, theta: np.ndarray, informed: bool = False) -> Evaluation:
        terms, information = self.terms(theta, True), None
        if informed and self.has_information:
            with contextlib.suppress(Infeasible):
                information = next(self.approximations()).evaluate(theta, True).information
        return Evaluation(terms.loglike, terms.gradient(1.0), information)

    def terms(self, theta: np.ndarray, history: bool = False) -> LoglikeParts:
        """`history` says that the gradient will be asked for."""
        point, correction = self._reduced_map.point(theta), self.correction
        solution = self.solved(point.system, history).solution
        count, logdet = solution.count, solution.logdet
        if correction:
            companion = self.solved(correction.companion(point.system), history, self.kind).solution
            count, logdet = correction.terms(solution, companion)

        def gradient(weight: float) -> np.ndarray:
            by_system = solution.gradient(weight)
            if correction:
                by_system = correction.gradient(by_system, solution, companion)
            return point.pull_back(by_system)

        return LoglikeParts(count, logdet, solution.quad, gradient)

    def posterior(self, theta: np.ndarray) -> StatePosterior:
        return self.solved(self.system_map.at(theta), self.data.y.size <= _SHORT)

    def predictions(self, theta: np.ndarray, future: Observations | None) -> Predictions | None:
        return toeplitz_predictions(self.structure, theta, self.data, future)

    def solved(
        self, system: NumericSystem, history: bool = False, kind: str = "diffuse"
    ) -> StatePosterior:
        """The system's posterior, or an error that says why there is none."""
        posterior = StatePosterior(system, backend_named(self.backend), history)
        solution = posterior.solution
        if not self._has_distinct_terms:
            checks.require_distinct_terms(self.system_map, self.nobs, posterior)
        if np.isfinite(solution.logdet + solution.quad):
            self._has_distinct_terms = True
            return posterior
        raise Infeasible(checks.why_singular(self.data, solution, kind))

    def at_estimates(self, system: NumericSystem) -> NumericSystem:
        """The system with what the profile likelihood estimates known to have those values."""
        return at_estimates(system, self.solved(system).solution, self._kept_diffuse)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The log-likelihood by row, or in a panel by unit if there are enough."""

        def parts(system: NumericSystem) -> tuple[np.ndarray, np.ndarray]:
            errors, variances = StatePosterior(system).innovations
            with np.errstate(divide="ignore", invalid="ignore"):  # an exact prediction
                return np.nan_to_num(np.log(variances)), np.nan_to_num(errors**2 / variances)

        system, data = self.system_map.at(theta), self.data
        if self.kind == "profile":
            system = self.at_estimates(system)
        logdet, quad = parts(system)
        if self.kind == "marginal":
            logdet -= parts(MARGINAL.companion(system))[0]
        elif self.first_gaps and (self.kind == "diffuse" or self._kept_diffuse):
            logdet = parts(with_gaps_filled(system, self.first_gaps))[0]
        return self._clustered(-(logdet + quad)[: len(data.y)].sum(axis=1) / 2, data.row_units())

    def n_diffuse(self, theta: np.ndarray) -> int:
        if toeplitz := toeplitz_likelihood(self):
            return toeplitz.n_diffuse
        return self.nobs - self.solved(self._reduced_map.at(theta)).solution.count

    def _unexplained(self, theta: np.ndarray | None) -> np.ndarray:
        if theta is None:
            return super()._unexplained(theta)
        errors, variances = StatePosterior(self.system_map.at(theta)).innovations
        residuals = (errors / np.sqrt(variances))[: len(self.data.y), : len(self.data.series)]
        if self.data.repeated:
            firsts = np.flatnonzero(self.system_map.stream.opens_period[: len(residuals)])
            residuals = np.add.reduceat(np.nan_to_num(residuals), firsts)
        return residuals

    def unidentified(self) -> np.ndarray:
        """Judged on white noise: a level far from zero makes ridges that would pass for flat."""
        y, sizes = self.data.y, np.sqrt(self.system_map.stream.difference_var)
        noise = np.random.default_rng(_NOISE_SEED).standard_normal(y.shape) * sizes[: y.shape[1]]
        return Likelihood.unidentified(self.on(attrs.evolve(self.data, y=noise + 0 * y)))

    def _new_starts(self, given: Given) -> Starts:
        checks.require_estimable(self.structure)
        require_distinct_levels(self.structure, self.data)
        starts, quick = start_values(self.structure, self.data, given), self.on_filter
        if self.structure.has_conditional_start:
            quick = gram_likelihood(self) or quick
        if is_sparse(self.system_map.template):
            starts = with_level_starts(starts, self.system_map, given)
        try:
            if not given and not starts.transform(False).admits(starts.theta):
                raise Infeasible("A lag polynomial has a root inside the unit circle.")
            regular = None
            if isinstance(quick, FilterLikelihood | GramLikelihood):
                regular = quick.regular_terms(starts.theta)
            count, _, quad, *_ = regular or self.terms(starts.theta)
        except Infeasible:
            if len(given) == len(starts.theta) or self.kind == "profile":
                raise
            starts = feasible(self, starts)
            count, _, quad, _ = self.terms(starts.theta)
        self._require_enough(count)
        self._require_variation(bool(starts.power.any()))
        self._require_residuals(starts, quad / count)
        if at := [i for i in roles.roles_of(self.structure).locations if i not in given]:
            starts = with_best_locations(quick, starts, at)
        if self.may_be_unbounded and not given:  # an interior maximum lies near the diffuse one's
            with contextlib.suppress(EstimationError):
                diffuse = Gaussian(self.structure, self.data, self.backend, "diffuse")
                theta = maximize(diffuse, {}, Settings()).theta
                theta = np.where(starts.power > 0, np.maximum(theta, starts.theta / 100), theta)
                starts = attrs.evolve(starts, alternatives=(inside(theta, self.space),))
        return starts

    def _require_residuals(self, starts: Starts, mean_square: float) -> None:
        """Refuses a perfect fit, from the mean square of the standardized errors at the start."""
        difference_var, lowest, highest = self.system_map.stream.spread
        rounding = min((_PERFECT * np.maximum(-lowest, highest) ** 2 / difference_var).tolist())
        if not mean_square < rounding or roles.scale_powers(self.structure) is None:
            return
        # A start far above the data's scale makes any residuals look small.
        at = starts.power > 0
        excess = (np.abs(starts.theta / starts.scale)[at] ** (1 / starts.power[at])).max(initial=1)
        if excess * mean_square < rounding:
            raise DataError(
                "The model fits the data perfectly with no disturbances, so its variances are zero "
                "and the likelihood has no maximum."
            )


def _given_first_values(
    system: NumericSystem, kept: list[int], gaps: Cells | None
) -> NumericSystem:
    return without_diffuse_effects(with_gaps_filled(system, gaps) if gaps else system, kept)

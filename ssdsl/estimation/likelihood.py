"""The diffuse, marginal and profile likelihoods, from a backend's diffuse one."""

import contextlib
from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from ssdsl.backends import backend_named
from ssdsl.backends.system import LOG_2PI, ONE, ZERO, NumericSystem, Solution
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, listing, require_choice
from ssdsl.lowering.condensed import Condensed, condensed
from ssdsl.lowering.lowered import Infeasible, Lowered, Point
from ssdsl.lowering.structure import Structure

KINDS = ("diffuse", "marginal", "profile")


@attrs.frozen
class Evaluation:
    """A log-likelihood in parts; `gradient(w)` differentiates −(logdet + w·quad) / 2."""

    count: int
    logdet: float
    quad: float
    gradient: Callable[[float], np.ndarray]

    @property
    def loglike(self) -> float:
        return -float(self.count * LOG_2PI + self.logdet + self.quad) / 2


class Likelihood:
    """One likelihood of a structure on some data, as a function of the parameters."""

    def __init__(self, structure: Structure, data: Observations, backend: str, kind: str) -> None:
        require_choice("likelihood", kind, KINDS)
        self.structure, self.data, self.backend, self.kind = structure, data, backend, kind
        self.solve = backend_named(backend)
        self._checked = False

    @cached_property
    def lowered(self) -> Lowered:
        return Lowered(self.structure, self.data)

    @cached_property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.data.y == self.data.y))

    def at(self, theta: np.ndarray, keep: bool = False) -> Evaluation:
        """`keep` says that the gradient will be asked for."""
        if self._condensed is not None:
            with contextlib.suppress(Infeasible):  # the full data name the row at fault
                return self._with_dropped_rows(self._condensed, theta, keep)
        lowered = self.lowered
        return self._at(lowered, lowered.at(theta), keep)

    @cached_property
    def _condensed(self) -> Condensed | None:
        return condensed(self.lowered) if self.data.repeated else None

    def _with_dropped_rows(self, few: Condensed, theta: np.ndarray, keep: bool) -> Evaluation:
        point, dropped = few.lowered.at(theta), few.dropped[few.dropped > 0]
        found, system = self._at(few.lowered, point, keep), point.system
        places = system.H["at"][few.dropped > 0]
        if not (noise := system.values[places]).all():
            raise Infeasible

        def gradient(weight: float) -> np.ndarray:
            by_values = np.bincount(places, -dropped / noise / 2, system.n_live)[: system.n_live]
            return found.gradient(weight) + few.lowered.pull_back_values(theta, by_values)

        logdet = found.logdet + float(dropped @ np.log(noise))
        return Evaluation(found.count + int(dropped.sum()), logdet, found.quad, gradient)

    def _at(self, lowered: Lowered, point: Point, keep: bool) -> Evaluation:
        solution = self.solved(point.system, keep and self.kind != "profile")
        if self.kind == "profile":
            solution = self.solved(fixed_at_estimates(point.system, solution), keep, "profile")
        # log|X′X| is the logdet of the same system with unit noise and no disturbances.
        white = None
        if self.kind == "marginal":
            white = self.solve(whitened(point.system, self.data.y.shape[1]), keep)

        def gradient(weight: float) -> np.ndarray:
            found = solution.gradient(weight)
            if white is not None:
                found = found._replace(values=found.values - white.gradient(0.0).values)
            return lowered.pull_back(point, found)

        logdet = solution.logdet - (white.logdet if white else 0)
        return Evaluation(solution.count, logdet, solution.quad, gradient)

    def solved(self, system: NumericSystem, keep: bool = False, kind: str = "diffuse") -> Solution:
        """The backend's solution, or an error that says why there is none."""
        solution = self.solve(system, keep)
        if not solution.precise:  # a factorisation with pivoting keeps what a recursion loses
            solution = backend_named("sem")(system, keep)
        if not self._checked:
            self._require_identified(solution)
        if np.isfinite(solution.logdet + solution.quad):
            self._checked = True
            return solution
        raise Infeasible(self._why_singular(solution, kind))

    def _require_identified(self, solution: Solution) -> None:
        if not self.nobs:
            raise DataError("There are no observations: every value of the target is missing.")
        if solution.singular or not (lost := solution.unidentified()).any():
            return
        names = self.lowered.unknown_names()
        if self.nobs < len(set(names)):
            raise DataError(
                f"Too few observations: {self.nobs}, for a model with {len(set(names))} diffuse "
                "states that each take one."
            )
        lost_names = dict.fromkeys(name for name, gone in zip(names, lost, strict=True) if gone)
        raise ModelError(
            f"The observations cannot tell {listing(lost_names)} apart from the model's other "
            "terms: it is collinear with them, or zero wherever the target is observed. Drop it, "
            "or the term that it duplicates."
        )

    def _why_singular(self, solution: Solution, kind: str) -> str:
        row = solution.singular[0] if solution.singular else len(self.data.y)
        where = f" at {self.data.label(row)}" if row < len(self.data.y) else ""
        if kind == "profile":
            return (
                f"The profile likelihood does not exist: given the diffuse states, the observation"
                f"{where} has no variance. Add MeasurementNoise, or use likelihood='diffuse'."
            )
        return (
            f"The covariance of the data is singular{where}: the model predicts an observation "
            "exactly, or overflows. Give it a positive variance, such as MeasurementNoise."
        )


def whitened(system: NumericSystem, n_observed_series: int) -> NumericSystem:
    H = system.H.copy()
    H["at"], H["stride"] = np.where(H["row"] < n_observed_series, ONE, ZERO), 0
    cov, spread = np.zeros_like(system.cov), np.ones_like(system.spread)
    return system._replace(Q=system.Q[:0], H=H, cov=cov, spread=spread)


def fixed_at_estimates(system: NumericSystem, solution: Solution) -> NumericSystem:
    """The system in which the diffuse states are known to equal their estimates."""
    own, common = solution.estimates()
    mean = np.broadcast_to(system.mean, (system.n_chains, system.n_states)).copy()
    diffuse = np.broadcast_to(system.diffuse, own.shape)
    chains, places = np.nonzero(diffuse >= 0)
    mean[chains, diffuse[chains, places]] += own[chains, places]
    known = system.known.copy()
    known[: system.n_constant] = common[: system.n_constant]
    return system._replace(mean=mean, diffuse=np.zeros((1, 0), int), known=known)

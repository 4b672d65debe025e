"""The diffuse, marginal and profile likelihoods, from a backend's diffuse one."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssdsl.backends import backend_named
from ssdsl.backends.system import LOG_2PI, ONE, ZERO, NumericSystem, Solution
from ssdsl.data import Observations
from ssdsl.errors import DataError, ModelError, listing, require_choice
from ssdsl.lowering.lowered import Infeasible, Lowered, Point
from ssdsl.lowering.structure import Structure

KINDS = ("diffuse", "marginal", "profile")


class Evaluation(NamedTuple):
    """A log-likelihood in parts; `gradient(w)` differentiates −(logdet + w·quad) / 2."""

    count: int
    logdet: float
    quad: float
    gradient: Callable[[float], np.ndarray]

    @property
    def loglike(self) -> float:
        return -(self.count * LOG_2PI + self.logdet + self.quad) / 2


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
        point = self.lowered.at(theta)
        solution = self.solved(point.system, keep and self.kind != "profile")
        if self.kind == "profile":
            solution = self.solved(fixed_at_estimates(point.system, solution), keep, "profile")
        main = self._evaluation(point, solution)
        if self.kind != "marginal":
            return main
        white = self._white_logdet(point, keep)
        return main._replace(
            logdet=main.logdet - white.logdet,
            gradient=lambda weight: main.gradient(weight) - white.gradient(0.0),
        )

    def _evaluation(self, point: Point, solution: Solution) -> Evaluation:
        def gradient(weight: float) -> np.ndarray:
            return self.lowered.pull_back(point, solution.gradient(weight))

        return Evaluation(solution.count, solution.logdet, solution.quad, gradient)

    def _white_logdet(self, point: Point, keep: bool) -> Evaluation:
        """log|X′X| is the logdet of the same system with unit noise and no disturbances."""
        white = whitened(point.system, self.data.y.shape[1])
        solution = self.solve(white, keep)

        def gradient(weight: float) -> np.ndarray:
            found = solution.gradient(weight)
            unused = {"mean": np.zeros_like(point.system.mean), "cov": 0 * point.system.cov}
            return self.lowered.pull_back(point._replace(settled=None), found._replace(**unused))

        return Evaluation(solution.count, solution.logdet, solution.quad, gradient)

    def solved(self, system: NumericSystem, keep: bool = False, kind: str = "diffuse") -> Solution:
        """The backend's solution, or an error that says why there is none."""
        solution = self.solve(system, keep)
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

"""`Record`: a model's data so far, which can grow at a cost that does not depend on its length."""

from functools import cached_property

import numpy as np

from ssdsl.backends.kalman import Filtered, segments
from ssdsl.backends.system import LOG_2PI, NumericSystem, loglike_of
from ssdsl.data import Observations, join
from ssdsl.estimation import quick
from ssdsl.estimation.likelihood import Likelihood, whitened
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.program import Program
from ssdsl.lowering.stream import layout_of
from ssdsl.lowering.structure import Structure
from ssdsl.results.inference import ALL, Inference, Normal


class Record:
    """Data in `parts`, the first and then each update, with all that `theta` makes of them."""

    def __init__(
        self,
        structure: Structure,
        parts: tuple[Observations, ...],
        theta: np.ndarray,
        backend: str,
        kind: str,
        loglike: float | None = None,
    ) -> None:
        self.structure, self.parts, self.theta = structure, parts, theta
        self.backend, self.kind, self._loglike = backend, kind, loglike
        self._ending: Filtered | None = None  # the filter at the end of the data
        self._companion: Filtered | None = None  # likewise, for a marginal or profile likelihood

    @staticmethod
    def of(problem: Likelihood, theta: np.ndarray, loglike: float | None = None) -> "Record":
        """A record that does not keep the arrays which `problem` made."""
        parts = (problem.data,)
        return Record(problem.structure, parts, theta, problem.backend, problem.kind, loglike)

    def __reduce__(self) -> tuple:
        return Record, (
            self.structure,
            self.parts,
            self.theta,
            self.backend,
            self.kind,
            self._loglike,
        )

    @cached_property
    def data(self) -> Observations:
        return self.parts[0] if len(self.parts) == 1 else join(self.parts)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.structure, self.data, self.backend, self.kind)

    @property
    def loglike(self) -> float:
        if self._loglike is None:
            self._loglike = float(quick.loglike(self.likelihood, self.theta))
        return self._loglike

    @cached_property
    def inference(self) -> Inference:
        lowered = self.likelihood.lowered
        system = lowered.at(self.theta).system
        keep = not segments.is_large(system)
        return Inference(lowered, system, self.likelihood.solved(system, keep))

    def extended(self, later: Observations) -> "Record":
        record = Record(self.structure, (*self.parts, later), self.theta, self.backend, self.kind)
        if self._resumes(later):
            system = self._continued(later).system
            record._ending = ending = Filtered(system, after=self._ending)
            added = loglike_of(ending)
            if self.kind != "diffuse":
                record._companion = other = self._accompanied(system)
                profile = -(other.count * LOG_2PI + other.logdet + ending.quad) / 2
                added = profile if self.kind == "profile" else added + other.logdet / 2
            if np.isfinite(added) and ending.precise:
                record._loglike = self.loglike + added
        elif later.span is not None:
            record.data  # noqa: B018 (a span that reaches a missing input is refused now)
        return record

    def _accompanied(self, later: NumericSystem) -> Filtered:
        """The filter that adds to log|X′X| (marginal), or to log|V| (profile)."""

        def changed(system: NumericSystem) -> NumericSystem:
            if self.kind == "marginal":
                return whitened(system, system.y.shape[1])
            return system._replace(diffuse=np.zeros((1, 0), int), known=np.zeros_like(system.known))

        if self._companion is None:
            self._companion = Filtered(changed(self.likelihood.lowered.at(self.theta).system))
        return Filtered(changed(later), after=self._companion)

    def forecast(self, future: Observations) -> Normal:
        """The series in the `future` rows. A backend that is not a filter smooths over them."""
        if self._resumes(future) and (self.backend == "kalman" or self._ending):
            ahead = self._continued(future)
            return ahead.series("signal", ahead.rows, 0)
        whole = Record(self.structure, (self.data, future), self.theta, self.backend, self.kind)
        assert future.earlier is not None  # it knows of units that only the future has
        last_seen = future.earlier[1, whole.data.row_units()]
        return whole.inference.series("signal", np.flatnonzero(whole.data.period > last_seen), ALL)

    def _resumes(self, later: Observations) -> bool:
        """Shared processes add unknowns, and spans and new units change the system."""
        first = self.parts[0]
        if first.span is not None or len(later.bounds) != len(self.parts[-1].bounds):
            return False
        return not self.structure.derived(Program, layout_of(first)).plan.shared

    def _continued(self, later: Observations) -> Inference:
        if self._ending is None:
            self._ending = Filtered(self.likelihood.lowered.at(self.theta).system)
        lowered = Lowered(self.structure, later, resumed=True)
        system = lowered.at(self.theta).system._replace(spread=self._ending.system.spread)
        return Inference(lowered, system, None, self._ending)

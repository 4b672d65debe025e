"""`Record`: a model's data so far, which can grow at a cost that does not depend on its length."""

from functools import cached_property

import numpy as np

from ssdsl.backends.kalman import Filtered
from ssdsl.backends.system import loglike_of
from ssdsl.data import Observations, join
from ssdsl.estimation import quick
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.program import Program
from ssdsl.lowering.stream import layout_of
from ssdsl.lowering.structure import Structure
from ssdsl.results import segments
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
            record._ending = ending = Filtered(self._continued(later).system, after=self._ending)
            if self.kind == "diffuse" and not ending.singular:
                record._loglike = self.loglike + loglike_of(ending)
        return record

    def forecast(self, future: Observations) -> Normal:
        """The series in the `future` rows. A backend that is not a filter smooths over them."""
        if self._resumes(future) and (self.backend == "kalman" or self._ending):
            ahead = self._continued(future)
            return ahead.series("signal", ahead.rows, 0)
        whole = Record(self.structure, (self.data, future), self.theta, self.backend, self.kind)
        last_seen = self.data.extent()[1, whole.data.row_units()]
        return whole.inference.series("signal", np.flatnonzero(whole.data.period > last_seen), ALL)

    def _resumes(self, later: Observations) -> bool:
        """Shared processes add unknowns, and spans and new units change the system."""
        first = self.parts[0]
        if first.span is not None or len(later.bounds) != len(first.bounds):
            return False
        return not self.structure.derived(Program, layout_of(first)).plan.shared

    def _continued(self, later: Observations) -> Inference:
        if self._ending is None:
            self._ending = Filtered(self.likelihood.lowered.at(self.theta).system)
        lowered = Lowered(self.structure, later, resumed=True)
        system = lowered.at(self.theta).system._replace(spread=self._ending.system.spread)
        return Inference(lowered, system, None, self._ending)

"""`Filter`: a scheme joined to data, which runs the multi-state filter at any parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ssdsl.backends.kalman import multistate
from ssdsl.backends.kalman.beliefs import Belief, Run, first_belief
from ssdsl.backends.system import Moments, NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import ModelError, listing
from ssdsl.estimation.likelihood import Likelihood, whitened
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.lowering.lowered import Infeasible, Lowered
from ssdsl.results.inference import PAST, Inference, Normal


class Filter:
    """With `after`, the data follow others, at whose end the filter believed that."""

    def __init__(self, scheme: Scheme, data: Observations, after: Belief | None = None) -> None:
        self.scheme, self.data, self._after = scheme, data, after
        self.lowered = Lowered(scheme.base, data, resumed=after is not None)
        self._require_supported()

    def _require_supported(self) -> None:
        plan, block = self.lowered.program.plan, self.scheme.base.block
        if self.data.units is not None and (common := [*plan.constants, *sorted(plan.shared)]):
            raise ModelError(
                "Each unit of a panel switches on its own, so the units can have no state in "
                f"common, as {listing(plan.block.states[i] for i in common)} is. Drop it, or "
                "filter the units one by one."
            )
        if plan.step_per_row:
            raise ModelError("Switching cannot take correlated noise in repeated rows.")
        if self.data.span is not None and (
            names := self.scheme.switches_in(block.expressions(("Z", "d")))
        ):
            raise ModelError(
                f"With spans, the measurement equation cannot switch, as {listing(names)} makes "
                "it. Variances and the state equation can."
            )

    @cached_property
    def plain(self) -> Likelihood:
        """The likelihood of the base model, without regimes."""
        return Likelihood(self.scheme.base, self.data, "kalman", "diffuse")

    def systems(self, theta: np.ndarray) -> list[NumericSystem]:
        space, systems = self.scheme.space, []
        if (outside := (theta < space.lower) | (theta > space.upper)).any():
            raise Infeasible(f"The model is not valid: {space.complaint(outside.argmax(), theta)}")
        for label, values in zip(self.scheme.labels, self.scheme.regimes_at(theta), strict=True):
            try:
                systems.append(self.lowered.at(values).system)
            except Infeasible as error:
                raise Infeasible(f"In regime {str(label)!r}: {error}") from None
        return systems

    def run(self, theta: np.ndarray, keep: int = multistate.NOTHING) -> Run:
        """The filter's run, or an error that says why there is none."""
        systems, resumed = self.systems(theta), self._after is not None
        start = self._after or first_belief(systems, *self.scheme.chain_at(theta))
        run = multistate.run(systems, start, resumed, self.scheme.adaptive, keep)
        if run.status == multistate.UNALIGNED:
            raise Infeasible(
                f"At {self.data.label(run.row)} the regimes disagree in how the diffuse states "
                f"reach the data, through {listing(self.scheme.switches_on_diffuse_states())}. "
                "Give those states a Known start."
            )
        if run.status == multistate.SINGULAR:
            raise Infeasible(
                f"The covariance of the data is singular at {self.data.label(run.row)}: the model "
                "predicts an observation exactly, or overflows. Give it a positive variance, such "
                "as MeasurementNoise."
            )
        if not resumed and (run.history.spent.sum() < len(start.scale) or not self.plain.nobs):
            self.plain.solved(systems[0])  # it names the state that the data leave open
        return run

    def correction(self, theta: np.ndarray, kind: str) -> float:
        """What a likelihood of this kind adds to the diffuse one."""
        if kind == "diffuse":
            return 0.0
        system = self.lowered.at(self.scheme.regimes_at(theta)[0]).system
        return self.plain.solve(whitened(system, self.data.y.shape[1])).logdet / 2

    def loglike(self, theta: np.ndarray, kind: str) -> float:
        return float(self.run(theta).history.loglike.sum() + self.correction(theta, kind))

    def mixture(
        self, theta: np.ndarray, horizon: int, rows: np.ndarray, ask: Callable[[Inference], Normal]
    ) -> Normal:
        """The moments over all regimes of what `ask` finds in each, for these rows."""
        keep = multistate.PREDICTED if horizon == PAST else multistate.FILTERED
        history, systems = self.run(theta, keep).history, self.systems(theta)
        k, size, count = len(systems), systems[0].n_extended, systems[0].n_unknowns
        found = []
        for j, system in enumerate(systems):
            columns = history.states.A[j::k, :size, : count + 1]
            vague = np.asarray(columns[..., :count].any(axis=1))
            moments = Moments(columns, history.states.P[j::k, :, :size], vague)
            found.append(ask(_InRegime(self.lowered, system, moments)))
        steps = systems[0].step_of(rows)
        return _mixed((history.predicted if horizon == PAST else history.filtered)[steps], found)


class _InRegime(Inference):
    """The states in one regime, at the one horizon that the filter kept."""

    def __init__(self, lowered: Lowered, system: NumericSystem, moments: Moments) -> None:
        super().__init__(lowered, system, None)  # type: ignore[arg-type]
        self._moments = moments

    def moments(
        self, rows: np.ndarray, horizon: int | np.ndarray | None
    ) -> tuple[Moments, np.ndarray]:
        return self._moments, self.step_of[rows]


def _mixed(probabilities: np.ndarray, parts: list[Normal]) -> Normal:
    means, variances = (np.array(part) for part in zip(*parts, strict=True))
    weights = probabilities.T.reshape(*means.shape[:2], *[1] * (means.ndim - 2))
    means, variances = np.where(weights > 0, means, 0), np.where(weights > 0, variances, 0)
    mean = (weights * means).sum(axis=0)
    var = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
    return Normal(mean, np.where(np.isnan(mean), np.inf, var))

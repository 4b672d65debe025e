"""The likelihood of a scheme on some data, by the multi-state filter."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from ssdsl.backends import StatePosterior
from ssdsl.backends.switching import FINE, UNALIGNED, SwitchingPosterior
from ssdsl.backends.system import NumericSystem
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.likelihoods.switching.compiled import CompiledSwitching
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.likelihoods.switching.starts import start_values
from ssdsl.lowering.system_map import SystemMap, require_within_bounds
from ssdsl.optimize.objective import Given, Objective
from ssdsl.optimize.starts import Starts
from ssdsl.symbolic.levels import require_no_levels


class SwitchingLikelihood(StateSpaceLikelihood):
    """The gradient is exact in the compiled form, and by differences where there is none."""

    may_be_unbounded = True

    def __init__(self, scheme: Scheme, data: Observations, kind: str) -> None:
        super().__init__(scheme.base, data, "kalman", kind)
        self.scheme, self.space = scheme, scheme.space

    def on(self, data: Observations) -> Self:
        return type(self)(self.scheme, data, self.kind)

    @cached_property
    def _plain(self) -> Gaussian:
        """The likelihood of the base model, without regimes."""
        return Gaussian(self.scheme.base, self.data, self.backend, "diffuse")

    @cached_property
    def system_map(self) -> SystemMap:
        plan, block = self._plain.system_map.program.plan, self.scheme.base.block
        require_no_levels(block, "Switching")
        if self.structure.variation:
            raise ModelError("A switching model cannot have parameters that vary by unit.")
        if self.data.units is not None and (common := [*plan.constants, *sorted(plan.shared)]):
            raise ModelError(
                "Each unit of a panel switches on its own, so the units can have no state in "
                f"common, as {listing(plan.block.states[i] for i in common)} is. Drop it, or "
                "filter the units one by one."
            )
        if plan.period_per_row:
            raise ModelError("Switching cannot take correlated noise in repeated rows.")
        measured = block.expressions(("Z", "d"))
        if self.data.span is not None and (names := self.scheme.switches_in(measured)):
            raise ModelError(
                f"With spans, the measurement equation cannot switch, as {listing(names)} makes "
                "it. Variances and the state equation can."
            )
        return self._plain.system_map

    @property
    def has_information(self) -> bool:  # type: ignore[override]
        return self.system_map.is_compiled and self.scheme.tape.is_compiled

    def approximations(self) -> Iterator[Objective]:
        if self.has_information:
            yield CompiledSwitching(self, self.scheme)

    def posterior(self, theta: np.ndarray) -> SwitchingPosterior:
        """The filter's run, or an error that says why there is none."""
        posterior = self.continued(theta, None, self.system_map)
        if posterior.run.n_diffuse.sum() < len(posterior.run.scale) or not self.nobs:
            self._plain.solved(posterior.system)  # it names a state that the data leave open
        return posterior

    def continued(
        self, theta: np.ndarray, earlier: StatePosterior | None, later: SystemMap
    ) -> SwitchingPosterior:
        """The posterior of data that follow those of an `earlier` one, if there is one."""
        assert earlier is None or isinstance(earlier, SwitchingPosterior)
        scheme, systems = self.scheme, []
        require_within_bounds(self.space, theta)
        for label, values in zip(scheme.labels, scheme.regimes_at(theta), strict=True):
            try:
                systems.append(later.at(values))
            except Infeasible as error:
                raise Infeasible(f"In regime {str(label)!r}: {error}") from None
        posterior = SwitchingPosterior(systems, *scheme.chain_at(theta), scheme.memory, earlier)
        if (status := posterior.run.status) == FINE:
            return posterior
        where = later.data.label(posterior.run.row)
        if status == UNALIGNED:
            raise Infeasible(
                f"At {where} the regimes disagree in how the diffuse states reach the data, "
                f"through {listing(scheme.switches_on_diffuse_states())}. Give those states a "
                "Known start."
            )
        raise Infeasible(
            f"The covariance of the data is singular at {where}: the model predicts an observation "
            "exactly, or overflows. Give it a positive variance, such as MeasurementNoise."
        )

    def system_at(self, theta: np.ndarray) -> NumericSystem:
        """X is the same in every regime, so the first one serves."""
        return self.system_map.at(self.scheme.regimes_at(theta)[0])

    def value(self, theta: np.ndarray) -> float:
        return self.posterior(theta).loglike + (self.log_gram(theta) / 2 if self.correction else 0)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The diffuse log-likelihood by period, or in a panel by unit if there are enough."""
        posterior = self.posterior(theta)
        by_period = posterior.run.loglikes
        return self._clustered(by_period, posterior.system.unit_of(np.arange(len(by_period))))

    def n_diffuse(self, theta: np.ndarray) -> int:
        return int(self.posterior(theta).run.n_diffuse.sum())

    def is_interior(self, theta: np.ndarray) -> bool:
        return all(map(self._plain.is_interior, self.scheme.regimes_at(theta)))

    def why_unbounded(self, names: list[str]) -> str:
        return (
            "A regime fits some of the data perfectly, so the likelihood grows without bound as "
            f"{listing(names)} vanishes. Fix that variance, or give it a `lower` bound."
        )

    def _new_starts(self, given: Given) -> Starts:
        n_diffuse, n_params = len(self.system_map.effect_names()), len(self.space.params)
        if self.nobs < n_diffuse + n_params:
            raise DataError(
                f"Too few observations: {self.nobs}, for {n_diffuse} diffuse states and "
                f"{n_params} parameters."
            )
        self._require_variation(bool(self.space.variances))
        starts, base = start_values(self.scheme, self._plain, given)
        if n_diffuse:
            self._plain.terms(base)  # it names terms that duplicate each other
        return starts

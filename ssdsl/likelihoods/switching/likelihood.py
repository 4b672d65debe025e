"""The likelihood of a scheme on some data, by the multi-state filter."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ssdsl.backends import StatePosterior
from ssdsl.backends.switching import FINE, UNALIGNED, SwitchingPosterior
from ssdsl.backends.system import whitened
from ssdsl.data import Observations
from ssdsl.errors import DataError, Infeasible, ModelError, listing
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.likelihood import Likelihood, can_cluster, observed_in, require_variation
from ssdsl.likelihoods.switching.compiled import CompiledSwitching
from ssdsl.likelihoods.switching.scheme import Scheme
from ssdsl.likelihoods.switching.starts import start_values
from ssdsl.lowering.lowered import Lowered
from ssdsl.lowering.structure import Structure
from ssdsl.optimize.objective import Given, Objective
from ssdsl.optimize.starts import Starts


class SwitchingLikelihood(Likelihood):
    """Its gradient is exact in the compiled form, and by differences where there is none."""

    may_be_unbounded = True
    backend = "kalman"

    def __init__(self, scheme: Scheme, data: Observations, kind: str) -> None:
        self.scheme, self.data, self.kind, self.space = scheme, data, kind, scheme.space
        self.nobs = int(np.count_nonzero(data.y == data.y))

    @property
    def structure(self) -> Structure:
        return self.scheme.base

    def on(self, data: Observations) -> "SwitchingLikelihood":
        """The same likelihood of other data."""
        return SwitchingLikelihood(self.scheme, data, self.kind)

    @cached_property
    def _plain(self) -> Gaussian:
        """The likelihood of the base model, without regimes."""
        return Gaussian(self.scheme.base, self.data, self.backend, "diffuse")

    @cached_property
    def lowered(self) -> Lowered:
        plan, block = self._plain.lowered.program.plan, self.scheme.base.block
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
        return self._plain.lowered

    @cached_property
    def _compiled(self) -> CompiledSwitching | None:
        return (
            CompiledSwitching(self)
            if self.lowered.is_compiled and self.scheme.tape.is_compiled
            else None
        )

    def approximations(self) -> Iterator[Objective]:
        return iter([self._compiled] if self._compiled else [])

    @property
    def has_information(self) -> bool:  # type: ignore[override]
        return self._compiled is not None

    def posterior(self, theta: np.ndarray) -> SwitchingPosterior:
        """The filter's run, or an error that says why there is none."""
        posterior = self.continued(theta, None, self.lowered)
        if posterior.run.n_diffuse.sum() < len(posterior.run.scale) or not self.nobs:
            self._plain.solved(posterior.system)  # it names a state that the data leave open
        return posterior

    def continued(self, theta: np.ndarray, earlier: Any, later: Lowered) -> SwitchingPosterior:
        """The posterior of data that follow those of an `earlier` one, if there is one."""
        scheme, space, systems = self.scheme, self.space, []
        if (outside := (theta < space.lower) | (theta > space.upper)).any():
            raise Infeasible(f"The model is not valid: {space.complaint(outside.argmax(), theta)}")
        for label, values in zip(scheme.labels, scheme.regimes_at(theta), strict=True):
            try:
                systems.append(later.at(values))
            except Infeasible as error:
                raise Infeasible(f"In regime {str(label)!r}: {error}") from None
        posterior = SwitchingPosterior(systems, *scheme.chain_at(theta), scheme.adaptive, earlier)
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

    def _log_gram(self, posterior: StatePosterior) -> float:
        return StatePosterior(whitened(posterior.system), history=False).solution.logdet

    def value(self, theta: np.ndarray) -> float:
        posterior = self.posterior(theta)
        return posterior.loglike + (self._log_gram(posterior) / 2 if self.kind == "marginal" else 0)

    def contributions(self, theta: np.ndarray) -> np.ndarray:
        """The diffuse log-likelihood by period, or in a panel by unit if there are enough."""
        loglikes, units = self.posterior(theta).run.loglikes, self.lowered.stream.units
        return np.add.reduceat(loglikes, units[:-1]) if can_cluster(self.data, theta) else loglikes

    def observed(self) -> dict[str, Any]:
        return observed_in(self.data)

    def n_diffuse(self, theta: np.ndarray) -> int:
        return int(self.posterior(theta).run.n_diffuse.sum())

    def diffuse_part(self, theta: np.ndarray) -> tuple[Any, float]:
        size = self._log_gram(self.posterior(theta)) if self.kind == "diffuse" else 0.0
        return self.n_diffuse(theta), size

    def is_interior(self, theta: np.ndarray) -> bool:
        return all(map(self._plain.is_interior, self.scheme.regimes_at(theta)))

    def why_unbounded(self, names: list[str]) -> str:
        return (
            "A regime fits some of the data perfectly, so the likelihood grows without bound as "
            f"{listing(names)} vanishes. Fix that variance, or give it a `lower` bound."
        )

    def starts(self, given: Given) -> Starts:
        n_diffuse, n_params = len(self.lowered.effect_names()), len(self.space.params)
        if self.nobs < n_diffuse + n_params:
            raise DataError(
                f"Too few observations: {self.nobs}, for {n_diffuse} diffuse states and "
                f"{n_params} parameters."
            )
        require_variation(self.data, bool(self.space.variances))
        starts, base = start_values(self.scheme, self._plain, given)
        if n_diffuse:
            self._plain.terms(base)  # it names terms that duplicate each other
        return starts

"""What all parts of a `Result` rest on: a conditioned model, and any draws of its parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ssdsl.data import DataLike, Observations
from ssdsl.errors import NotApplicable, require_count
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.likelihoods.state_space import StateSpaceLikelihood
from ssdsl.posteriors import simulation
from ssdsl.posteriors.conditioned import Conditioned, ConditionedStates
from ssdsl.posteriors.derived import ParameterCov
from ssdsl.posteriors.mixtures import pooled_paths
from ssdsl.posteriors.resampling import Sample
from ssdsl.posteriors.simulation import Seed
from ssdsl.results.averaging import to_average_over


class ResultModel(Protocol):
    """What a result asks of its model."""

    @property
    def parameters(self) -> tuple[str, ...]: ...
    def _in_brief(self) -> str: ...
    def _observations(self, data: DataLike) -> Observations: ...
    def _likelihood(self, data: Any, backend: str, kind: str | None) -> tuple[Any, Likelihood]: ...


ModelType = TypeVar("ModelType", bound=ResultModel, covariant=True)


class ResultBase(Generic[ModelType]):
    """A model at fixed parameters, and the means to average over draws of those."""

    def __init__(
        self, model: ModelType, conditioned: Conditioned, sample: Sample | None = None
    ) -> None:
        self._model, self._conditioned, self._sample = model, conditioned, sample

    @cached_property
    def _draws(self) -> np.ndarray | None:
        """The parameters to average over."""
        return None if self._sample is None else to_average_over(self._sample.pooled)

    def _with(self, conditioned: Conditioned, sample: Sample | None) -> ResultBase[ModelType]:
        """Another result of this model, of the class that suits it."""
        raise NotImplementedError

    def _at(self, theta: np.ndarray) -> ResultBase[ModelType]:
        return self._with(self._conditioned.at(theta), None)

    @property
    def _with_states(self) -> ConditionedStates[StateSpaceLikelihood]:
        if (states := self._conditioned.over_time) is None:
            raise NotApplicable(f"A {self._conditioned.title.lower()} has no states over time.")
        return states

    def _uncertain(self) -> tuple[np.ndarray | None, str]:
        """The draws of the parameters that an effect is averaged over, if any, and the words in
        which its summary says so."""
        return self._draws, "taken as known" if self._draws is None else "averaged over their draws"

    def _parameter_cov(self) -> ParameterCov | None:
        """The uncertainty of the parameters, where they are estimates."""
        return None

    def _sampled(
        self,
        paths: Callable[[ConditionedStates, int, np.random.Generator], np.ndarray],
        count: int,
        seed: Seed,
    ) -> np.ndarray:
        """Paths at the parameters, or pooled over their draws."""
        count, rng = require_count("`draws`", count, 1), simulation.generator(seed)
        if self._draws is None:
            return paths(self._with_states, count, rng)
        return pooled_paths(
            self._draws,
            lambda theta, share: paths(self._with_states.at(theta), share, rng),
            count,
            rng,
        )

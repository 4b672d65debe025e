"""What every method of estimation takes and gives."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from ssdsl.errors import ModelError, require_count
from ssdsl.estimation.likelihood import Likelihood
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.symbols import finite_number


class Overidentification(NamedTuple):
    """The χ² test that the moments which ALS did not need agree with the model too."""

    statistic: float
    df: int
    p_value: float


@attrs.frozen(eq=False)
class Optimum:
    """What a method found."""

    theta: np.ndarray
    converged: bool
    history: np.ndarray  # the log-likelihood by iteration; empty if the method does not use it
    loglike: float | None = None  # where the method has it exactly
    cov: np.ndarray | None = None  # where the method has its own
    overidentification: Overidentification | None = None
    notes: tuple[str, ...] = ()  # for the summary


class Method:
    """A way to estimate parameters, on any backend."""

    __slots__ = ()
    label: ClassVar[str]

    def _estimate(
        self, likelihood: Likelihood, start: dict[int, float], progress: Progress
    ) -> Optimum:
        """`start` holds the values that the user gave, by position."""
        raise NotImplementedError

    def _estimate_together(
        self, likelihoods: Sequence[Likelihood]
    ) -> dict[Likelihood, Optimum | None]:
        """What `_estimate` would find, for those of the problems that go faster in a batch."""
        return {}


def a_count(method: Any, field: Any, value: Any) -> None:
    """Validates an option that counts something."""
    require_count(f"`{field.name}`", value, 1)


def a_tolerance(method: Any, field: Any, value: Any) -> None:
    if finite_number(value, f"`{field.name}`") <= 0:
        raise ModelError(f"`{field.name}` must be positive, not {value!r}.")

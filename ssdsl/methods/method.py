"""What every method of estimation takes and gives."""

from typing import Any, ClassVar

import numpy as np

from ssdsl.errors import ModelError, require_count
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.symbols import finite_number


class Method:
    """A way to estimate parameters, on any backend."""

    __slots__ = ()
    label: ClassVar[str]

    def _require_suitable(self, likelihood: Likelihood) -> None:
        """Refuses options that do not suit the model, even if it has nothing to estimate."""

    def _maximised(self, likelihood: Likelihood) -> Likelihood:
        """The form of the model's likelihood that the method works on, and its fit reports."""
        return likelihood

    def _estimate(self, likelihood: Likelihood, start: Given, progress: Progress) -> Optimum:
        """`start` holds the values that the user gave, by position."""
        raise NotImplementedError

    def _gaussian(self, likelihood: Likelihood) -> Gaussian:
        """The likelihood, for a method that needs it to be that of a sum of components."""
        if not isinstance(likelihood, Gaussian):
            raise ModelError(
                f"{self.label} needs a sum of Gaussian components. This model is fitted by "
                "method='ml' only, or by ML(...) with options, or sampled by method='bayes'."
            )
        return likelihood


def a_count(method: Any, field: Any, value: Any) -> None:
    """Validates an option that counts something."""
    require_count(f"`{field.name}`", value, 1)


def a_tolerance(method: Any, field: Any, value: Any) -> None:
    if finite_number(value, f"`{field.name}`") <= 0:
        raise ModelError(f"`{field.name}` must be positive, not {value!r}.")


def a_flag(method: Any, field: Any, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"`{field.name}` must be True or False, not {value!r}.")

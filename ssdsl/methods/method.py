"""The base of every method of estimation, and the validators of their options."""

from typing import ClassVar

import attrs
import numpy as np

from ssdsl.errors import ModelError, require_count
from ssdsl.likelihoods.gaussian.likelihood import Gaussian
from ssdsl.likelihoods.likelihood import Likelihood
from ssdsl.optimize.objective import Given, Optimum
from ssdsl.optimize.progress import Progress
from ssdsl.symbolic.levels import require_no_levels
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
        """The estimates, from the start values that the user gave by position, if any."""
        raise NotImplementedError

    def _gaussian(self, likelihood: Likelihood) -> Gaussian:
        """The likelihood, for a method that needs it to be that of a sum of components."""
        if not isinstance(likelihood, Gaussian):
            raise ModelError(
                f"{self.label} needs a sum of Gaussian components. This model is fitted by "
                "method='ml' only, or by ML(...) with options, or sampled by method='bayes'."
            )
        require_no_levels(likelihood.structure.block, self.label)
        return likelihood


def check_count(method: Method, field: attrs.Attribute, value: object) -> None:
    require_count(f"`{field.name}`", value, 1)


def check_whole_number(method: Method, field: attrs.Attribute, value: object) -> None:
    require_count(f"`{field.name}`", value)


def check_tolerance(method: Method, field: attrs.Attribute, value: object) -> None:
    if finite_number(value, f"`{field.name}`") <= 0:
        raise ModelError(f"`{field.name}` must be positive, not {value!r}.")


def check_flag(method: Method, field: attrs.Attribute, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"`{field.name}` must be True or False, not {value!r}.")

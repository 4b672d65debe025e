"""The second moments that a time-invariant system implies, and what follows from them."""

from ssdsl.symbolic.moments.arma import ArmaForm, arma_form
from ssdsl.symbolic.moments.closed_form import Moments
from ssdsl.symbolic.moments.identification import Identification, identify
from ssdsl.symbolic.moments.reduced import ReducedForm, reduced_form
from ssdsl.symbolic.moments.sequence import autocovariance_sequence
from ssdsl.symbolic.moments.spectrum import frequency_response
from ssdsl.symbolic.moments.steady import SteadyState, steady_state
from ssdsl.symbolic.moments.writing import L, omega

__all__ = [
    "ArmaForm",
    "Identification",
    "L",
    "Moments",
    "ReducedForm",
    "SteadyState",
    "arma_form",
    "autocovariance_sequence",
    "frequency_response",
    "identify",
    "omega",
    "reduced_form",
    "steady_state",
]

"""The second moments that a time-invariant system implies, and what follows from them."""

from ssdsl.symbolic.lags.writing import L, omega
from ssdsl.symbolic.moments.arma import ArmaForm, arma_form
from ssdsl.symbolic.moments.closed_form import Moments
from ssdsl.symbolic.moments.identification import Identification, identify
from ssdsl.symbolic.moments.sequence import autocovariance_sequence
from ssdsl.symbolic.moments.spectrum import frequency_response

__all__ = [
    "ArmaForm",
    "Identification",
    "L",
    "Moments",
    "arma_form",
    "autocovariance_sequence",
    "frequency_response",
    "identify",
    "omega",
]

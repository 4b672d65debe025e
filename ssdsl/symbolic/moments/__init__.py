"""The second moments that a time-invariant system implies, and what follows from them."""

from ssdsl.symbolic.moments.autoregression import autocovariance_sequence
from ssdsl.symbolic.moments.closed_form import Moments
from ssdsl.symbolic.moments.factors import L
from ssdsl.symbolic.moments.formulas import frequency_response, omega
from ssdsl.symbolic.moments.generating import ArmaForm, arma_form
from ssdsl.symbolic.moments.identification import Identification, identify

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

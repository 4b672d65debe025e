"""The limit of the filter in a time-invariant system, and the ARIMA form that it gives."""

from ssdsl.symbolic.innovations.reduced import ReducedForm, reduced_form
from ssdsl.symbolic.innovations.steady import SteadyState, steady_state

__all__ = ["ReducedForm", "SteadyState", "reduced_form", "steady_state"]

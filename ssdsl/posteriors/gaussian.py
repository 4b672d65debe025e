"""A Gaussian state space model at fixed parameters, whose estimates are linear in the data."""

from ssdsl.posteriors.conditioned import ConditionedGaussian as ConditionedGaussian

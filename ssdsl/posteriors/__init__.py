"""Likelihoods at fixed parameters, and every algorithm that a result needs, on arrays."""

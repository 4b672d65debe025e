"""The Kalman backend: an augmented filter and its backward pass, compiled by numba."""

from ssdsl.backends.kalman.solution import Filtered

solve = Filtered

__all__ = ["Filtered", "solve"]

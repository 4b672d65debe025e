"""The Kalman backend: the augmented filter, its derivatives and smoothers, compiled by numba."""

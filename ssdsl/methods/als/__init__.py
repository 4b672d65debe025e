"""Asymptotic least squares (Steyn, 1989): estimates that match a model's second moments."""

from ssdsl.methods.als.options import ALS

__all__ = ["ALS"]

"""The stacked SEM backend: all states and cells as one sparse system of equations."""

from ssdsl.backends.sem.solution import Stacked as solve

__all__ = ["solve"]

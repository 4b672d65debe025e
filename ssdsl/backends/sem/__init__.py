"""The stacked SEM backend: all states and observations as one sparse system of equations."""

from ssdsl.backends.sem.solution import Stacked

__all__ = ["Stacked"]

"""General linear structural equation models, and state space models stacked as such."""

from ssdsl.sem.model import SEM
from ssdsl.sem.stacking import stacked

__all__ = ["SEM", "stacked"]

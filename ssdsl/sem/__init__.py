"""General linear structural equation models, and state space models stacked as such."""

from ssdsl.models.sem import SEM
from ssdsl.models.stacking import stacked

__all__ = ["SEM", "stacked"]

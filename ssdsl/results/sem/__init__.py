"""What a structural equation model adds to a result."""

from ssdsl.results.sem.conditioned import ConditionedSEM

__all__ = ["ConditionedSEM"]

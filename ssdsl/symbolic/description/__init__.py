"""A model as a textbook writes it."""

from ssdsl.symbolic.description.lines import Description

__all__ = ["Description"]

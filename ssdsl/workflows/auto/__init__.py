"""`Auto`: chooses and combines models for one series."""

from ssdsl.workflows.auto import document  # noqa: F401 (it registers with `storage`)
from ssdsl.workflows.auto.model import Auto

__all__ = ["Auto"]

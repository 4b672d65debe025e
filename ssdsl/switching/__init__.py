"""Models whose parameters switch between regimes, by the multi-state filter."""

from ssdsl.models.switching import HarrisonStevens, Switching
from ssdsl.switching.result import SwitchingFit, SwitchingResult

__all__ = ["HarrisonStevens", "Switching", "SwitchingFit", "SwitchingResult"]

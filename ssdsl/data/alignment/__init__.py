"""Targets and inputs, lined up by unit and period."""

"""The stacked SEM backend: all states and observations as one sparse system of equations."""

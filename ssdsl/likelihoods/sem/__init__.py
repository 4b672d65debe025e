"""The likelihood of a general structural equation model."""

"""State space models that show their mathematics."""

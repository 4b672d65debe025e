"""The entry points: from tables to observations, and from those to later ones."""

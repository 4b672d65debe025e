"""Objectives, transforms, and the search for their maxima. Nothing here knows a model."""

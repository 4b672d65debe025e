"""Likelihoods, and the methods that estimate parameters on any backend."""

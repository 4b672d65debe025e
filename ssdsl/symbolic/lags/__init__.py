"""Polynomials in the lag operator: their arithmetic and their factors."""

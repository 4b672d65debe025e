"""Polynomials in the lag operator: their arithmetic, their roots, and how they are written."""

"""The Gaussian likelihood of a sum of components, on any backend."""

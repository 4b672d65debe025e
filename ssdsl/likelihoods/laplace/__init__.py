"""Non-Gaussian observations, by Laplace's approximation and importance sampling."""

"""Parameters, systems and what sympy derives from them. No data and no kernels."""

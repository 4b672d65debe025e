"""All contact with numba: decorators, structs, vectors and the kernel cache."""

"""Numba kernels. They are compiled once for an installation, and run any tape."""

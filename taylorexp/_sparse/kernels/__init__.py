"""Kernels for a sparse matrix on the CPU."""

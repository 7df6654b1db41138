"""Puts taylorexp's functions in place of those of PyTorch, SciPy and JAX."""

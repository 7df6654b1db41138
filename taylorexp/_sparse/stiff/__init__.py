"""Sparse problems that the series would take too long over, or that have a source or a mass.

They are solved on the host, with SciPy, in double precision.
"""

"""Roots, logarithms and powers on the CPU, for the matrices that their programs leave in doubt.

Each is done in double precision: by its eigenvectors if it is Hermitian, and else in a Schur basis.
"""

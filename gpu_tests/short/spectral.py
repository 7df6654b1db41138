"""f(A) = V f(Λ) V⁻¹ in double precision: the truth for float32, if V is well conditioned."""

import numpy as np


def function_of(f, a):
    """Return f of each real matrix."""
    values, vectors = np.linalg.eig(a)
    return ((vectors * f(values + 0j)[..., None, :]) @ np.linalg.inv(vectors)).real


def exp(a):
    return function_of(np.exp, a)


def exp_differences(values):
    """Return the divided differences (e^x − e^y) / (x − y) of each pair on the last axis."""
    x, y = values[..., :, None], values[..., None, :]
    gap = np.where(x == y, 1, x - y)
    return np.exp(y) * np.where(x == y, 1, np.expm1(gap) / gap)


def frechet(a, e):
    values, vectors = np.linalg.eig(a)
    inverse = np.linalg.inv(vectors)
    return (vectors @ (exp_differences(values) * (inverse @ e @ vectors)) @ inverse).real

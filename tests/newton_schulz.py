"""A program that is no part of the library: a square root by the Newton–Schulz iteration."""

import numpy as np

from taylorexp._language.program import Program

from .cases import gaussian


def newton_schulz(xp, a, steps):
    def step(state):
        y, z = state
        t = xp.plus_diagonal(-0.5 * (z @ y), 1.5)
        return y @ t, t @ z

    norm = xp.norm(a)
    y, _ = xp.repeat(xp.setting(steps), step, (a / norm, xp.plus_diagonal(0 * a, 1)))
    return y * xp.sqrt(norm)


ROOT = Program("Newton–Schulz root", newton_schulz)


def positive_definite(count, n):
    g = gaussian((count, n, n), 1)
    return g @ g.swapaxes(1, 2) + np.eye(n)

"""The truth: ball arithmetic, at whatever precision it takes to pin every entry down.

Without python-flint, `exp` and what is built on it use mpmath, which is quick only for tiny n.
"""

import math
from functools import cache

import numpy as np

try:
    import flint
except ImportError:
    flint = None


def roundoff(dtype):
    return float(np.finfo(dtype).eps) / 2


def in_high_precision(function, *matrices, bits=200):
    """`function` of exact matrices, rounded to double."""
    is_complex = any(np.iscomplexobj(a) for a in matrices)
    kind, number = (flint.acb_mat, complex) if is_complex else (flint.arb_mat, float)
    while bits < 2**16:
        with flint.ctx.workprec(bits):
            balls = function(*(kind(np.asarray(a).astype(number).tolist()) for a in matrices))
            rows = balls.tolist()
            values = np.array([[number(x.mid()) for x in row] for row in rows])
            radius = max(float(x.rad()) for row in rows for x in row)
        if radius <= 1e-40 * np.abs(values).max() < math.inf or radius < 1e-320:
            return values
        bits *= 2
    raise ArithmeticError("no precision was enough")


# Enough to pin down an entry as small as the least double, beside one of size 1.
EVERY_ENTRY = 1300


def exp(a, bits=200):
    a = np.asarray(a)
    return _exp(a.tobytes(), a.dtype, a.shape, bits).copy()


@cache  # a test asks for the same truth on each library
def _exp(data, dtype, shape, bits):
    a = np.frombuffer(data, dtype).reshape(shape)
    if flint is None:
        import mpmath

        number = complex if np.iscomplexobj(a) else float
        with mpmath.workprec(bits):  # it adds three bits for each squaring
            return np.array(mpmath.expm(mpmath.matrix(a.astype(number).tolist())).tolist(), number)
    return in_high_precision(lambda x: x.exp(), a, bits=bits)


def entrywise_error(x, expected, where=True):
    """The worst relative error, in units of the roundoff, of the entries that are promised one."""
    u = roundoff(x.dtype)
    counted = (np.abs(expected) > np.finfo(x.dtype).tiny / u) & where
    errors = np.abs(x - expected) / np.where(counted, np.abs(expected), np.inf)
    return float(errors.max()) / u


def _corner(blocks, n, bits=400):
    """The top right n × n block of the exponential."""
    return exp(np.block(blocks), bits)[:n, -n:]


def frechet(a, e, bits=400):
    scale = 2.0 ** np.frexp(np.abs(e).max())[1]
    return _corner([[a, e / scale], [0 * a, a]], len(a), bits) * scale


def second_frechet(a, e, g):
    z = 0 * a
    return _corner([[a, e, g, z], [z, a, z, g], [z, z, a, e], [z, z, z, a]], len(a))


def phi(a, k, bits=400):
    n = len(a)
    big = np.eye(n * (k + 1), k=n).astype(a.dtype)
    big[:n, :n] = a
    return exp(big, bits)[:n, -n:]


def expm1(a):
    return in_high_precision(lambda x, one: x.exp() - one, a, np.eye(len(a)))


def cos_and_sin(a):
    forward, backward = (1j * sign * a.astype(complex) for sign in (1, -1))
    cos = in_high_precision(lambda x, y: (x.exp() + y.exp()) / 2, forward, backward)
    sin = in_high_precision(lambda x, y: (x.exp() - y.exp()) / 2, forward, backward) / 1j
    return (cos, sin) if np.iscomplexobj(a) else (cos.real, sin.real)


def norm(a):
    return np.abs(a).sum(-2).max(-1)


def error(x, expected):
    """Relative in the 1-norm, for the worst matrix of a stack; absolute where the truth is zero."""
    top = np.abs(expected).max((-2, -1), keepdims=True)
    top = np.where(top > 0, top, 1)
    size = norm(expected / top)
    return float(np.max(norm(np.asarray(x) / top - expected / top) / np.where(size > 0, size, 1)))


def sensitivity(function, a, *others):
    """How far one rounding error in each entry of `a` moves `function`; at least the roundoff."""
    u, rng = roundoff(a.dtype), np.random.default_rng(0)
    exact, wide = function(a, *others), a.astype(np.result_type(a, float))
    # In double, the smallest change that survives rounding is 2u.
    step = max(u, 2.0**-52)
    moved = (function(wide * (1 + step * rng.choice([-1, 1], a.shape)), *others) for _ in range(3))
    return max(u, *(error(x, exact) * u / step for x in moved))

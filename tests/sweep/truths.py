"""Matrix functions and their gradients in high precision, on python-flint's complex matrices.

The gradient for an upstream G is that of Re ⟨G, f(A)⟩, as in PyTorch.
"""

import math

import numpy as np
from flint import acb, acb_mat, arb, ctx


class NoResultError(ArithmeticError):
    """The function has no value at this matrix."""


class NoDerivativeError(ArithmeticError):
    """The function has a value at this matrix, but no gradient."""


def exact(a):
    return acb_mat(np.asarray(a, complex).tolist())


def rounded(a):
    return np.array([[complex(x.mid()) for x in row] for row in a.tolist()])


def largest(a):
    return max(abs(x).mid() for x in a.entries())


def evaluate(function):
    """Return `function()` in double, at a precision where its error bounds are negligible."""
    for bits in (320 * 2**k for k in range(7)):
        with ctx.workprec(bits):
            balls = function()
            # In mixed units, an entry far below the largest still counts.
            floor = largest(balls) * arb(2) ** -600 + arb(2) ** -1100
            if all(x.rad() < abs(x.mid()) * 1e-25 + floor for x in balls.entries()):
                return rounded(balls)
    raise ArithmeticError("no precision was enough")


def identity(a):
    return exact(np.eye(a.nrows()))


def adjoint(a):
    return a.transpose().conjugate()


def entrywise(a, b):
    pairs = zip(a.entries(), b.entries(), strict=True)
    return acb_mat(a.nrows(), a.ncols(), [x * y for x, y in pairs])


def dot(a, b):
    """Re ⟨a, b⟩."""
    return sum(entrywise(a.conjugate(), b).entries()).real


def joined(blocks):
    lists = [[x.tolist() for x in row] for row in blocks]
    return acb_mat([[y for x in row for y in x[i]] for row in lists for i in range(len(row[0]))])


def top_right(a, n):
    return acb_mat([row[-n:] for row in a.tolist()[:n]])


def frechet(function, a, e):
    return top_right(function(joined([[a, e], [0 * a, a]])), a.nrows())


def by_differences(function, a, g, is_complex):
    """The gradient of any function, entry by entry. The step is far below any scale of `a`."""
    n, step = a.nrows(), (arb(2) ** -100 / (1 + largest(a))).mid()
    start, gradient = dot(g, function(a)), 0 * a
    for i, j in np.ndindex(n, n):
        for unit in (1, 1j)[: 1 + is_complex]:
            moved = acb_mat(a)
            moved[i, j] += step * acb(unit)
            gradient[i, j] += acb(unit) * (dot(g, function(moved)) - start) / step
    return gradient


def exp(a):
    return a.exp()


def cos(a):
    return (exp(a * 1j) + exp(a * -1j)) / 2


def sin(a):
    return (exp(a * 1j) - exp(a * -1j)) / 2j


def phi2(a):
    zero, one = 0 * a, identity(a)
    return top_right(exp(joined([[a, one, zero], [zero, zero, one], [zero] * 3])), a.nrows())


def polynomial(coefficients, a):
    """The highest degree comes first."""
    total = 0 * a
    for coefficient in coefficients:
        total = total * a + coefficient * identity(a)
    return total


def held_input(a, b):
    """∫₀¹ exp(sA) B ds."""
    return top_right(exp(joined([[a, b], [0 * a, 0 * a]])), a.nrows())


def noise(a, q):
    """∫₀¹ exp(sA) Q exp(sA)ᴴ ds, by Van Loan's block matrix for a short step, then doubling."""
    halvings = max(0, math.frexp(float(largest(a)))[1])
    a, q = a / 2**halvings, q / 2**halvings
    step = exp(a)
    total = top_right(exp(joined([[a, q], [0 * a, -adjoint(a)]])), a.nrows()) * adjoint(step)
    for _ in range(halvings):
        total, step = total + step * total * adjoint(step), step * step
    return total


def worst_direction(a):
    """The E of norm 1 that maximises ‖L(A, E)‖, and the two largest singular values of L."""
    n = a.nrows()
    units = np.eye(n * n).reshape(-1, n, n)
    kronecker = acb_mat([frechet(exp, a, exact(e)).entries() for e in units]).transpose()
    scaled = np.nan_to_num(rounded(kronecker / largest(kronecker)))
    _, values, right = np.linalg.svd(scaled)
    return exact(right[0].conj().reshape(n, n)), values[:2]


def condition(a, direction=None):
    direction = worst_direction(a)[0] if direction is None else direction
    size, change, value = (abs(dot(x, x)) for x in (a, frechet(exp, a, direction), exp(a)))
    return acb_mat([[(size * change / value).sqrt()]])


def condition_gradient(a, g, is_complex):
    direction, (first, second) = worst_direction(a)
    if second > 0.99 * first or largest(a) == 0:
        raise NoDerivativeError
    return by_differences(lambda x: condition(x, direction), a, g, is_complex)


def principal_log(z):
    """The argument is +π on the negative axis, from which `spectral` moves z by a hair."""
    if z.real < 0 and abs(z.imag) < abs(z.real) * 2.0**-80:
        return (-z).log() + acb(0, arb.pi())
    return z.log()


def spectral(scalar, a, e=None):
    """f(A), or the Fréchet derivative L(A, E), from an eigendecomposition in thousands of bits.

    A tiny random change of A separates equal eigenvalues. Two sizes of it must give one result.
    """
    n, results = a.nrows(), []
    change = exact(np.random.default_rng(0).standard_normal((n, n))) * (largest(a) or 1)
    for bits in 900, 1100:
        with ctx.workprec(3 * bits):
            values, v = (a + change * arb(2) ** -bits).mid().eig(right=True, algorithm="approx")
            inverse = v.solve(identity(a), algorithm="approx")
            images = [*map(scalar, values)]
            middle = identity(a) if e is None else inverse * e * v
            for i, j in np.ndindex(n, n):
                x, y, f, g = values[i], values[j], images[i], images[j]
                if e is None:
                    middle[i, j] *= f
                elif i == j:
                    step = x * arb(2) ** -bits
                    middle[i, j] *= (scalar(x + step) - scalar(x - step)) / (2 * step)
                else:
                    middle[i, j] *= (f - g) / (x - y)
            results.append((v * middle * inverse).mid())
    first, second = results
    if largest(second) < largest(first) * 1e-10:  # it tends to zero
        return 0 * a
    if not largest(first - second) <= largest(second) * 1e-25:
        raise NoResultError
    return second


def is_singular(a):
    with ctx.workprec(8000):
        return a.det().contains(0)


def log(a, e=None):
    if is_singular(a):
        raise NoResultError
    return spectral(principal_log, a, e)


def power(p, a, e=None):
    if p < 0 and is_singular(a):
        raise NoResultError
    if p == round(p):

        def whole(x):
            return (x if p > 0 else x.inv()) ** abs(p)

        return whole(a) if e is None else frechet(whole, a, e)
    if e is not None and is_singular(a):
        raise NoDerivativeError
    if largest(a) == 0:
        return a
    return spectral(lambda z: (p * principal_log(z)).exp(), a, e)

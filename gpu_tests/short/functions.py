"""Each public function of arrays, with float32 arguments and a closed form."""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace, is_torch_array

import taylorexp as tx
from taylorexp import integrate
from tests.cases import gaussian

from .spectral import exp, frechet, function_of


class Function(NamedTuple):
    """`arguments` has the keys of `_arguments`. `truth` takes them in double precision."""

    call: Callable
    truth: Callable
    arguments: str = "a"
    bound: float = 2e-5

    def check(self, arrays, n):
        """The value, and with autograd the gradient of every argument."""
        given = [_arguments(n)[name].astype("float32") for name in self.arguments.split()]
        wide, rng = [x.astype(float) for x in given], np.random.default_rng(0)
        expected = self.truth(*wide)
        upstream = rng.standard_normal(expected.shape).astype("float32")
        if arrays.has_autograd:
            value, gradients = arrays.run_with_gradients(self.call, upstream, *given)
        else:
            value, gradients = arrays.run(self.call, *given), []
        assert (value.shape, value.dtype) == (expected.shape, "float32")
        error = np.linalg.norm(value - expected) / np.linalg.norm(expected)
        assert error < self.bound, "the value"
        for k, gradient in enumerate(gradients):
            # Along a Gaussian direction, the slope errs by about the norm of the gradient's error.
            direction, step = rng.standard_normal(gradient.shape), 1e-5
            ahead, behind = (
                self.truth(*wide[:k], wide[k] + h * direction, *wide[k + 1 :])
                for h in (step, -step)
            )
            slope = np.sum(upstream * (ahead - behind)) / (2 * step)
            error = abs(np.sum(gradient * direction) - slope) / np.linalg.norm(gradient)
            assert error < 10 * self.bound, f"the gradient of argument {k}"


def _arguments(n):
    a, e = gaussian((3, n, n), [0.5, 2, 5]), gaussian((3, n, n), 1, seed=1)
    return {
        "a": a,
        "e": e,
        "b": e[..., :2],
        "one": a[1],
        "x0": e[0],
        "near_one": a / 6 + 2 * np.eye(n),
        "steps": gaussian((40, n, n), 0.4),  # more than one run of the fold
        "t": np.array([0.3, 1.25]),
        "coefficients": np.array([0.5, -1, 0.25, 2, 1, 3]),
        "numbers": np.array([0.3, 0.5, 0.2]),
    }


def _of_eigenvalues(call, f, argument="a"):
    return Function(call, lambda a: function_of(f, a), argument)


def _at_times(t, a):
    return t[:, None, None, None] * a


def _products(steps):
    return np.stack([*accumulate(exp(steps), lambda total, step: step @ total)])


def _condition(a):
    n = a.shape[-1]
    kronecker = frechet(a[:, None], np.eye(n * n).reshape(-1, n, n)).reshape(len(a), n * n, -1)
    size, value = (np.linalg.norm(x, axis=(1, 2)) for x in (a, exp(a)))
    return np.linalg.norm(kronecker, 2, axis=(1, 2)) * size / value


def _discretize(a, t, b, e):
    """Return one array that depends on all three results."""
    step = tx.discretize(a, t, b=b, q=e + e.swapaxes(-1, -2))
    return step.a + step.q + step.b.sum(-1)[..., None]


def _discretized(a, t, b, e):
    """The covariance integrates exp(sA) Q exp(sAᵀ), which is a scaling in A's eigenvectors."""
    values, vectors = np.linalg.eig(_at_times(t, a))
    inverse, sums = np.linalg.inv(vectors), values[..., :, None] + values.conj()[..., None, :]
    q = inverse @ _at_times(t, e + e.swapaxes(-1, -2)) @ inverse.conj().swapaxes(-1, -2)
    q = (vectors @ (np.expm1(sums) / sums * q) @ vectors.conj().swapaxes(-1, -2)).real
    held = function_of(lambda z: np.expm1(z) / z, _at_times(t, a)) @ _at_times(t, b)
    return exp(_at_times(t, a)) + q + held.sum(-1)[..., None]


def _integrator(method, truth=lambda a, x0: exp(a) @ x0, **options):
    """The field 2tA commutes with itself, so every order is exact."""

    def call(a, x0):
        return method(lambda t, *_: 2 * t * a, x0, [0, 0.5, 1], **options)[-1]

    return Function(call, truth, "one x0")


_DIAGONAL, _FLIP = np.kron(np.eye(2), [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]).astype("float32")


def _double_bracket(numbers):
    xp, (x, y, rate) = array_namespace(numbers), numbers
    # A tracer has no device.
    place = {"device": numbers.device} if is_torch_array(numbers) else {}
    diagonal, flip = (xp.asarray(matrix, **place) for matrix in (_DIAGONAL, _FLIP))
    start, times = x * diagonal + y * flip, np.linspace(0, 1, 17).tolist()
    return integrate.double_bracket(lambda t: rate * diagonal, start, times, order=2)[-1]


def _after_double_bracket(numbers):
    """In each 2 × 2 block, x' = 4 rate y², and x² + y² stays the same."""
    x, y, rate = numbers
    radius = np.hypot(x, y)
    angle = 4 * rate * radius + np.arctanh(x / radius)
    return radius * (np.tanh(angle) * _DIAGONAL + _FLIP / np.cosh(angle))


# These have no linear solve, so they have kernels for large matrices too.
OF_PRODUCTS = {
    "discretize": Function(_discretize, _discretized, "a t b e"),
    "expm_product": Function(tx.expm_product, lambda a: _products(a)[-1], "steps"),
    "expm_multiply": Function(
        lambda a, b, t: tx.expm_multiply(a, b, t=t),
        lambda a, b, t: exp(_at_times(t, a)) @ b,
        "a b t",
    ),
    "expm_at_times": Function(
        lambda a, t: tx.expm(a, t=t), lambda a, t: exp(_at_times(t, a)), "a t"
    ),
    "expm1m": _of_eigenvalues(tx.expm1m, np.expm1),
    "cosm": _of_eigenvalues(tx.cosm, np.cos),
    "sinm": _of_eigenvalues(tx.sinm, np.sin),
    "phim": _of_eigenvalues(lambda a: tx.phim(a, 2), lambda z: (np.expm1(z) - z) / z**2),
}
FUNCTIONS = OF_PRODUCTS | {
    "expm_frechet": Function(lambda a, e: tx.expm_frechet(a, e)[1], frechet, "a e"),
    "cumulative": Function(lambda a: tx.expm_product(a, cumulative=True), _products, "steps"),
    "logm": _of_eigenvalues(tx.logm, np.log, "near_one"),
    "sqrtm": _of_eigenvalues(tx.sqrtm, np.sqrt, "near_one"),
    "powm": Function(
        tx.powm,
        lambda a, p: exp(_at_times(p, function_of(np.log, a))),
        "near_one t",
    ),
    "expm_cond": Function(tx.expm_cond, _condition),
    "polyvalm": Function(
        tx.polyvalm, lambda c, a: function_of(lambda z: np.polyval(c, z), a), "coefficients a"
    ),
    "geometric_sum": _of_eigenvalues(
        lambda a: tx.geometric_sum(a, 7), lambda z: np.polyval(np.ones(7), z)
    ),
    "magnus": _integrator(integrate.magnus),
    "fer": _integrator(integrate.fer),
    # Order 4 would have XLA compile twice as many exponentials.
    "munthe_kaas": _integrator(integrate.munthe_kaas, order=2),
    "isospectral": _integrator(integrate.isospectral, lambda a, x: exp(a) @ x @ exp(-a), order=2),
    # The bound is for the error of its 16 steps.
    "double_bracket": Function(_double_bracket, _after_double_bracket, "numbers", bound=2e-4),
}

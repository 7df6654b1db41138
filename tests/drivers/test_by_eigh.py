"""Matrices that are Hermitian to rounding, and large ones of low rank, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import hadamard

import taylorexp as tx
from taylorexp._drivers import spectrum
from tests.cases import gaussian
from tests.marks import exhaustive
from tests.reference import error

torch = pytest.importorskip("torch")
FUNCTIONS = {
    "logm": (tx.logm, np.log, lambda x: 1 / x, 34),
    "sqrtm": (tx.sqrtm, np.sqrt, lambda x: 0.5 / np.sqrt(x), 66),
    "powm": (lambda a: tx.powm(a, -0.25), lambda x: x**-0.25, lambda x: -0.25 * x**-1.25, 34),
    "expm": (tx.expm, np.exp, np.exp, 256),
    "expm of iH": (
        lambda a: tx.expm(1j * a),
        *[lambda x: np.exp(1j * x)],
        lambda x: 1j * np.exp(1j * x),
        256,
    ),
}


@pytest.fixture
def decomposed(monkeypatch):
    """The number of matrices of each `eigh`."""
    counts, start = [], spectrum.Spectrum.__init__

    def counting(self, ops, program, h, *more):
        counts.append(h.shape[0])
        start(self, ops, program, h, *more)

    monkeypatch.setattr(spectrum.Spectrum, "__init__", counting)
    return counts


def problem(name, kind):
    """A = Q Λ Qᴴ with pairs of equal eigenvalues, f(A), a direction, and the derivative."""
    _, f, slope, n = FUNCTIONS[name]
    q = np.linalg.qr(gaussian((n, n), 1, kind))[0]
    values = np.repeat(np.geomspace(0.1, 60, n // 2), 2)
    e, x, y = gaussian((n, n), 1, kind, 1), values[:, None], values
    with np.errstate(all="ignore"):
        table = np.where(x == y, slope(x), (f(x) - f(y)) / (x - y))
    back = q.conj().T
    return (q * values) @ back, (q * f(values)) @ back, e, q @ (table * (back @ e @ q)) @ back


@pytest.mark.parametrize("kind", ["float64", "complex128"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_one_decomposition_serves_both_passes_of_a_mixed_stack(name, kind, decomposed):
    function, (a, value, e, derivative) = FUNCTIONS[name][0], problem(name, kind)
    other = np.triu(a) / 9 + np.eye(len(a))
    stack = torch.tensor(np.stack([a, other, a]), requires_grad=True)
    found = function(stack)
    (gradient,) = torch.autograd.grad(
        found, stack, torch.tensor(np.stack([e.conj().T] * 3)).to(found.dtype)
    )
    assert decomposed == [2]
    assert error(found[2].detach().numpy(), value) < 1e-12
    expected = derivative.conj().T if kind == "complex128" else derivative.real.T
    assert error(gradient[2].numpy(), expected) < 1e-11
    assert error(found[1].detach().numpy(), function(other)) < 1e-13


@pytest.mark.parametrize("name", ["logm", "powm", exhaustive("expm of iH")])
def test_under_jax(name, decomposed):
    jax, (a, value, e, derivative) = pytest.importorskip("jax"), problem(name, "float64")
    with jax.enable_x64():
        found = jax.jit(lambda a, e: jax.jvp(FUNCTIONS[name][0], (a,), (e,)))(a, e)
    assert decomposed
    assert max(map(error, map(np.asarray, found), (value, derivative))) < 1e-11


def test_on_a_device(decomposed):
    strict, (a, value, _, _) = pytest.importorskip("array_api_strict"), problem("powm", "float64")
    found = tx.powm(
        strict.asarray(np.stack([a, 0 * a + np.nan]), device=strict.Device("device1")), -0.25
    )
    assert decomposed == [1]
    assert error(found._array[0], value) < 1e-12


def test_rate_matrices_and_graded_ones_keep_to_the_programs(decomposed):
    rates = np.abs(gaussian((256, 256), 200))
    tx.expm(rates + rates.T - np.diag((rates + rates.T).sum(0)))
    scales = np.geomspace(1, 1e-6, 34)
    tx.logm(problem("logm", "float64")[0] * scales * scales[:, None])
    assert not decomposed


@pytest.mark.parametrize("p", [0.5, 0.3])
def test_a_large_product_of_low_rank(p):
    """A = X Λ Y with Y X = I."""
    h, values = hadamard(128) / 128**0.5, np.geomspace(1e-3, 1, 20)
    x, y = h[:, :20] + h[:, 20:40], h[:20]
    assert error(tx.powm((x * values) @ y, p), (x * values**p) @ y) < 1e-11


def test_a_symmetric_transition_matrix_keeps_every_entry():
    rates = 1 - 40 * np.eye(40)
    found = tx.powm(torch.tensor(tx.expm(1e-6 * rates), dtype=torch.float32), 1 / 12).numpy()
    np.testing.assert_allclose(found[rates > 0], 1e-6 / 12, 1e-3)


def test_the_gradient_at_a_tiny_matrix():
    a = problem("logm", "float64")[0]
    tiny = torch.tensor(1e-304 * a, requires_grad=True)
    tx.logm(tiny).trace().backward()
    assert error(1e-304 * tiny.grad.numpy() @ a, np.eye(len(a))) < 1e-10

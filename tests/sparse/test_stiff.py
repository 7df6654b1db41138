"""Stiff sparse problems, sources and masses, and operators with no bound, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator

import taylorexp as tx
from tests import reference
from tests.cases import gaussian

N = 3000


def error(x, truth):
    return np.abs(x - truth).max() / np.abs(truth).max()


def insulated(n):
    """Heat on a line, with a few of its modes and their rates."""
    a = sp.diags_array(
        [np.ones(n - 1), np.r_[-1, [-2.0] * (n - 2), -1], np.ones(n - 1)], offsets=[-1, 0, 1]
    )
    k = np.array([0, 1, 2, 7, 60, n // 2])
    return (
        a.tocsr(),
        np.cos(np.pi * np.outer(k, np.arange(n) + 0.5) / n),
        -4 * np.sin(np.pi * k / (2 * n)) ** 2,
    )


def test_heat_at_any_norm_and_many_times():
    (a, modes, rates), times = insulated(N), np.array([1e6, 0, 3e4, 2.5e11, 1e9])
    found = tx.expm_multiply(a, modes.sum(0), t=times)
    assert error(found, np.exp(np.outer(times, rates)) @ modes) < 1e-9


@pytest.mark.parametrize("time", [2.0, 1e8])
@pytest.mark.parametrize("kind", ["none", "lumped", "consistent"])
def test_a_source_and_a_mass(kind, time):
    a, modes, rates = insulated(N)
    mass = {"none": None, "lumped": 3 * sp.eye_array(N), "consistent": sp.eye_array(N) + a / 6}[
        kind
    ]
    weights = {"none": 1, "lumped": 3, "consistent": 1 + rates[1:] / 6}[kind]
    z = time * rates[1:] / weights
    truth = modes[0] + (np.exp(z) + 1e-6 * np.expm1(z) / rates[1:]) @ modes[1:]
    found = tx.expm_multiply(a, modes.sum(0), t=time, source=1e-6 * modes[1:].sum(0), mass=mass)
    assert error(found, truth) < 1e-9


def test_dense_matrices_take_both(portable):
    a, (b, s), mass = -np.diag([1.0, 0]), np.array([[1.0, 2], [3, 4]]), np.diag([2.0, 4])
    found = portable.call(
        lambda a, b, s, m: tx.expm_multiply(a, b, t=[0, 2], source=s, mass=m), a, b, s, mass
    )
    np.testing.assert_allclose(found, [b, [3 - 2 / np.e, 4]])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_bad_mass_or_source(form):
    for options, words in [
        ({"mass": form(np.ones((2, 2)))}, "singular"),
        ({"mass": form(np.eye(3))}, "shape"),
        ({"source": np.ones(3)}, "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            tx.expm_multiply(form(np.eye(2)), np.ones(2), **options)


def test_a_reversible_master_equation_reaches_its_equilibrium():
    energies = np.sin(np.arange(N) / 50)
    up, down = np.exp(-np.diff(energies) / 2), np.exp(np.diff(energies) / 2)
    a = sp.diags_array([up, -np.r_[up, 0] - np.r_[0, down], down], offsets=[-1, 0, 1])
    found = tx.expm_multiply(a, np.eye(N)[0], t=1e8)
    assert error(found, np.exp(-energies) / np.exp(-energies).sum()) < 1e-7


def test_decay_chains_in_any_order_keep_every_amount():
    rng = np.random.default_rng(0)
    rates = 10 ** rng.uniform(-20, 20, (200, 12))
    chains = [np.diag(-x) + np.diag(x[:-1], -1) for x in rates]
    order = rng.permutation(rates.size)
    a = sp.block_diag(chains, "csr")[order][:, order]
    found = tx.expm_multiply(a, np.ones(rates.size))[np.argsort(order)].reshape(rates.shape)
    assert found.min() >= 0
    for k in range(4):
        truth = reference.exp(chains[k], reference.EVERY_ENTRY).sum(1)
        assert reference.entrywise_error(found[k], truth) < 1e4


def test_a_fast_oscillator_beside_heat_is_right_or_refused():
    turn, (heat, modes, _) = [[0, 1.0], [-1, 0]], insulated(200)
    found = tx.expm_multiply(sp.block_diag([heat, turn]), np.r_[modes[0], 0, 1], t=1e7)
    assert error(found, np.r_[modes[0], np.sin(1e7), np.cos(1e7)]) < 1e-7
    with pytest.raises(ValueError, match="fast oscillation"):
        tx.expm_multiply(sp.block_diag([insulated(N)[0], turn]), np.ones(N + 2), t=1e7)


def test_the_work_follows_the_balanced_norm():
    a, modes, rates = insulated(N)
    wave = sp.block_array([[None, sp.eye_array(N)], [N**2 * a, None]])
    found = tx.expm_multiply(wave, np.r_[modes[3], 0 * modes[3]], t=0.2)
    assert error(found[:N], np.cos(0.2 * N * np.sqrt(-rates[3])) * modes[3]) < 1e-10
    np.testing.assert_allclose(tx.expm_multiply(sp.csr_array([[0, 1e7], [0, 0]]), [0, 1]), [1e7, 1])


@pytest.mark.filterwarnings("ignore:Sparse .* (beta|implicitly)")
def test_tensors_get_the_value_and_a_clear_error_for_the_gradient():
    a, b = torch.tensor([[-1e7, 0], [1e7, 0]]).to_sparse(), torch.ones(2, requires_grad=True)
    found = tx.expm_multiply(a, b)
    assert (found.tolist(), found.dtype) == ([0, 2], torch.float32)
    with pytest.raises(RuntimeError, match="no gradient"):
        found.sum().backward()


def counted(matrix):
    calls = []
    return LinearOperator(
        matrix.shape, lambda x: calls.append(1) or matrix @ x, dtype=matrix.dtype
    ), calls


@pytest.mark.parametrize("width", [3, 100, 1000])
def test_a_hermitian_operator_takes_few_products(width):
    energies = np.linspace(-1, 1, 500) + 0.3
    (operator, calls), times = (
        counted(sp.diags_array(energies + 0j)),
        -1j * width * np.array([1, 0.4]),
    )
    assert (
        error(tx.expm_multiply(operator, np.ones(500), t=times), np.exp(np.outer(times, energies)))
        < 1e-11
    )
    assert len(calls) <= 1.3 * width + 60


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_any_other_operator(dtype):
    a, times = gaussian((90, 90), 60, dtype) - 9 * np.eye(90, dtype=dtype), [3.0, 0, -0.25, 1]
    b = gaussian((90, 90), 1, dtype, 1)[:, :2] * np.array([1, 1e-9], dtype)
    found = tx.expm_multiply(counted(a)[0], b, t=times)
    for k, column in (0, 1), (1, 0), (2, 0), (3, 0):
        truth = tx.expm(times[k] * a.astype(complex)) @ b[:, column]
        assert error(found[k, :, column], truth) < 1000 * reference.roundoff(dtype)


def test_a_source_that_is_a_function_is_refused():
    with pytest.raises(TypeError, match="constant in time"):
        tx.expm_multiply(sp.eye_array(2), np.ones(2), source=lambda t: t)

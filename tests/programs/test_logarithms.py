"""The logarithm, the square root and the powers."""

import math
import tracemalloc

import mpmath
import numpy as np
import pytest
import torch

import taylorexp as tx
from tests import reference
from tests.cases import gaussian, stored_cases
from tests.reference import error, roundoff

FUNCTIONS = {"logm": tx.logm, "sqrtm": tx.sqrtm, "powm": lambda a, **x: tx.powm(a, -1.3, **x)}
SCALARS = {"logm": mpmath.log, "sqrtm": mpmath.sqrt, "powm": lambda x: x**-1.3}
each_function = pytest.mark.parametrize("name", FUNCTIONS)
TURN = np.array([[0.0, -1], [1, 0]])


def test_on_a_device_the_hard_cases_are_right_or_all_nan(library):
    cases, unsure = [x for x in stored_cases("logarithms") if "p" not in x], 0
    for case in cases:
        result = library.run(getattr(tx, case["function"]), case["a"])
        unsure += (is_nan := np.isnan(result).all())
        assert is_nan or error(result, case["expected"]) <= case["bound"], case["name"]
    assert unsure <= 12


@pytest.mark.parametrize("case", stored_cases("logarithms"), ids=lambda case: case["name"])
@pytest.mark.exhaustive_with(host=["strict"])
def test_the_hard_cases_alone_and_in_a_stack(host, case):
    a, more = case["a"], [case["p"]] if "p" in case else []
    function = tx.powm if more else getattr(tx, case["function"])
    for x in a, np.stack([np.eye(len(a), dtype=a.dtype), a] * 5):
        result = host.run(function, x, *more)
        assert result.dtype == a.dtype
        assert error(result.reshape(-1, *a.shape)[-1], case["expected"]) <= case["bound"]


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize(("count", "n"), [(300, 1), (300, 3), (20, 9), (3, 35)])
def test_they_undo_the_exponential_and_the_square(engine, dtype, count, n):
    x = gaussian((count, n, n), np.geomspace(1e-3, 3, count), dtype)
    a, bound = tx.expm(x), 300 * roundoff(dtype)
    root = tx.sqrtm(a, engine=engine).astype(complex)
    assert error(root @ root, a) < bound
    assert error(tx.expm(tx.logm(a, engine=engine).astype(complex)), a) < bound


def test_near_the_identity_the_error_is_small_beside_the_result(library):
    a = np.eye(4) + gaussian((4, 4), 1e-9)
    x = a - np.eye(4)
    assert error(library.run(tx.logm, a), x - x @ x / 2) < 4 * roundoff(float)


def half_turns():
    q = np.linalg.qr(gaussian((3, 3), 1))[0]
    rotation = q @ np.diag([-1.0, -1, 1]) @ q.T
    motion = np.block([[rotation, np.array([[1.0], [2], [3]])], [np.zeros((1, 3)), 1]])
    basis = np.eye(5) + gaussian((5, 5), 1)
    two_pairs = basis @ np.diag([-1.0, -3, -1, 2, -3]) @ np.linalg.inv(basis)
    nearly = q @ reference.exp(np.pad(TURN, (0, 1)) * (math.pi - 1e-14)) @ q.T
    return [-np.eye(2), np.diag([-1.0, 1, -1]), rotation, motion, two_pairs, nearly]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("a", half_turns())
def test_a_half_turn_has_a_real_logarithm_and_root(engine, a, dtype):
    a, bound = a.astype(dtype), 200 * roundoff(dtype)
    log, root = tx.logm(a, engine=engine), tx.sqrtm(a, engine=engine)
    third = tx.powm(a, 1 / 3, engine=engine)
    assert log.dtype == root.dtype == dtype
    assert (
        max(error(x, a) for x in (reference.exp(log), root @ root, third @ third @ third)) < bound
    )


@pytest.mark.parametrize(
    ("function", "a", "words"),
    [
        (tx.logm, [[-1, 0], [0, 2]], "Cast the input to complex"),
        (tx.sqrtm, [[-1, 1], [0, -1]], "Cast the input to complex"),
        (tx.sqrtm, [[1, 2], [3, 4]], "Cast the input to complex"),
        (tx.logm, [[1, 1], [0, 0]], "singular"),
        (tx.logm, [[0, 0], [0, 0]], "singular"),
        (tx.sqrtm, [[0, 1], [0, 0]], "singular"),
        (lambda a, **x: tx.powm(a, -1, **x), [[1, 2], [2, 4]], "singular"),
        (lambda a, **x: tx.powm(a, -0.5, **x), [[1, 0], [0, 0]], "singular"),
    ],
)
def test_what_does_not_exist_is_nan_in_that_matrix_alone(host, function, a, words):
    with pytest.warns(tx.AccuracyWarning, match=words) as caught:
        result = host.run(function, np.array([np.eye(2), a, np.full((2, 2), np.inf)]))
    assert len(caught) == 1
    assert np.isfinite(result[0]).all()
    assert np.isnan(result[1:]).all()


@pytest.mark.parametrize("name", ["logm", "powm"])
def test_singular_to_working_precision_gives_the_value_and_a_warning(name):
    with pytest.warns(tx.AccuracyWarning, match="working precision"):
        assert np.isfinite(FUNCTIONS[name](np.array([[1, 1], [1, 1 + 2.0**-51]]))).all()
    graded = np.diag([1, 1e-200])
    assert FUNCTIONS[name](graded)[1, 1] == pytest.approx(float(SCALARS[name](1e-200)), rel=1e-12)


@each_function
@pytest.mark.parametrize(("n", "dtype"), [(4, "float64"), (4, "complex128"), (50, "float64")])
def test_hermitian_input_gives_a_hermitian_result(name, n, dtype):
    g = gaussian((2, n, n), 3, dtype)
    a = g @ g.conj().swapaxes(-1, -2) + np.eye(n)
    result = FUNCTIONS[name](a := (a + a.conj().swapaxes(-1, -2)) / 2)
    assert (result == result.conj().swapaxes(-1, -2)).all()
    assert error(result, FUNCTIONS[name](a, engine="portable")) < 1e-13


def test_whole_powers_and_powers_with_axes(host):
    a = np.array([[-2.0, 1], [0, 3]])
    for p, truth in (0, np.eye(2)), (3, a @ a @ a), (-1, [[-0.5, 1 / 6], [0, 1 / 3]]):
        np.testing.assert_allclose(host.run(tx.powm, a, p), truth)
        np.testing.assert_allclose(host.run(tx.powm, a, [[p], [1]])[0, 0], truth)
    stack, p = np.array([np.diag([4.0, 0]), np.diag([4.0, 9])]), np.array([[0.5, 1.5, 2]])
    np.testing.assert_allclose(host.run(tx.powm, stack, p), stack ** p[..., None, None, None])
    with pytest.raises(ValueError, match="real"):
        tx.powm(a, 1j)


@each_function
@pytest.mark.parametrize("size", [1.0, 7.0])
def test_the_gradient_at_equal_eigenvalues(engine, name, size):
    a, upstream = (size * torch.eye(3, dtype=float)).requires_grad_(), gaussian((3, 3), 1)
    FUNCTIONS[name](a, engine=engine).backward(torch.tensor(upstream))
    assert error(a.grad.numpy(), float(mpmath.diff(SCALARS[name], size)) * upstream) < 1e-14


@each_function
@pytest.mark.parametrize("kind", ["real", "complex", "on the cut", "positive definite"])
def test_derivatives_in_every_mode(name, kind):
    n = 50 if kind == "positive definite" else 3
    g = gaussian((n, n), 2, "complex128" if kind == "complex" else "float64")
    near_cut = reference.exp(np.pad(TURN * (math.pi - 1e-2), (0, 1))) + 1e-12j
    a = {"on the cut": near_cut, "positive definite": g @ g.T + np.eye(n)}.get(kind, tx.expm(g))
    given, options = [torch.tensor(a, requires_grad=True)], {"fast_mode": True, "atol": 1e-4}
    assert torch.autograd.gradcheck(FUNCTIONS[name], given, check_forward_ad=True, **options)
    assert kind != "real" or torch.autograd.gradgradcheck(FUNCTIONS[name], given, **options)


def test_the_gradient_in_the_power():
    a, p = tx.expm(gaussian((3, 3), 2)), np.array([0.0, 1.0, -2.4])
    given = [torch.tensor(x, requires_grad=True) for x in (a, p)]
    assert torch.autograd.gradcheck(tx.powm, given, fast_mode=True)


def test_the_gradient_of_a_singular_root_along_matrices_of_its_rank():
    v = torch.tensor([1.0, 2, 2], dtype=float, requires_grad=True)
    tx.sqrtm(torch.outer(v, v)).trace().backward()  # it is |v|
    np.testing.assert_allclose(v.grad, [1 / 3, 2 / 3, 2 / 3], 1e-6)


@pytest.mark.parametrize("function", [tx.logm, tx.sqrtm, lambda a: tx.powm(a, 2.3)])
def test_memory_beyond_the_result_does_not_grow_with_the_stack(function):
    def beyond(count):
        a = np.tile(tx.expm(gaussian((1000, 8, 8), 2)), (count, 1, 1))
        a[5] = -np.eye(8)  # for the fall-back
        tracemalloc.start()
        function(a)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - a.nbytes, a.nbytes

    beyond(1)
    (short, size), (long, _) = beyond(20), beyond(80)
    assert long < short + size / 4


def test_a_power_stays_on_its_device():
    a = 2 * torch.eye(3)
    with torch.device("meta"):
        assert tx.powm(a, 2).diagonal().tolist() == [4, 4, 4]

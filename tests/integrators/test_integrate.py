"""Orders of convergence against closed forms, and what each integrator preserves."""

import math
import tracemalloc

import numpy as np
import pytest

from taylorexp import integrate
from taylorexp._integrators.flow import Flow

from .. import reference
from ..cases import gaussian

B, C, X0 = (gaussian((3, 3), 2, seed=seed) for seed in range(3))
SKEW, SYMMETRIC = B - B.T, C + C.T


def solution(t):
    return reference.exp(t * B) @ reference.exp(t * C)


def generator(t):
    """Of `solution`."""
    return B + reference.exp(t * B) @ C @ reference.exp(-t * B)


def similar(t):
    return solution(t) @ X0 @ np.linalg.inv(solution(t))


def sorting(t):
    """X' = [[N, X], X] for N = t diag(1, -1) turns a reflection by tan(θ/2) = exp(2 t²)."""
    angle = 2 * math.atan(math.exp(2 * t * t))
    return np.array([[-math.cos(angle), math.sin(angle)], [math.sin(angle), math.cos(angle)]])


PROBLEMS = {
    integrate.magnus: (generator, solution),
    integrate.fer: (generator, solution),
    integrate.munthe_kaas: (lambda t, x: generator(t) + np.sin(x - solution(t)), solution),
    integrate.isospectral: (lambda t, x: generator(t) + np.sin(x - similar(t)), similar),
    integrate.double_bracket: (lambda t: t * np.diag([1.0, -1]), sorting),
}
ORDERS = [(integrate.magnus, 6), (integrate.fer, 4)]
ORDERS += [(method, order) for method in PROBLEMS if method != integrate.fer for order in (2, 4)]


@pytest.mark.parametrize(("method", "order"), ORDERS)
@pytest.mark.parametrize("backwards", [False, True])
def test_order_of_convergence_on_uneven_times(method, order, backwards):
    f, exact = PROBLEMS[method]
    errors = []
    for steps in 16, 32:
        times = np.expm1(np.linspace(0, 0.7, steps + 1))[:: -1 if backwards else 1]
        path = method(f, exact(times[0]), times, order=order)
        errors.append(max(reference.error(x, exact(t)) for x, t in zip(path, times, strict=True)))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


LONG = np.linspace(0, 500, 10_001)


@pytest.mark.parametrize("method", [integrate.magnus, integrate.fer])
def test_unitarity_over_ten_thousand_steps(method):
    stack = np.array([1, 2])[:, None, None] * SKEW
    x = method(lambda t: stack + 1j * math.cos(t) * SYMMETRIC, np.eye(3), LONG)
    assert x.shape == (10_001, 2, 3, 3)
    assert np.abs(x @ x.conj().swapaxes(-1, -2) - np.eye(3)).max() < 1e-13


def test_orthogonality_over_ten_thousand_steps():
    x = integrate.munthe_kaas(lambda t, x: SKEW + x - x.T, np.eye(3), LONG, order=2)
    assert np.abs(x @ x.swapaxes(1, 2) - np.eye(3)).max() < 1e-13


@pytest.mark.parametrize(
    ("method", "f"),
    [
        (integrate.isospectral, lambda t, x: SKEW + np.triu(x) - np.tril(x)),
        (integrate.double_bracket, lambda t: math.cos(t) * (B + B.T)),
    ],
)
@pytest.mark.exhaustive_with(method=[integrate.double_bracket])
def test_spectrum_over_ten_thousand_steps(method, f):
    def symmetrised(t, *x):
        return f(t, *((y + y.T) / 2 for y in x))

    x = method(symmetrised, SYMMETRIC / 4, LONG, order=2)
    values = np.sort(np.linalg.eigvals(x).real)
    assert np.abs(values - values[0]).max() < 1e-12


@pytest.mark.parametrize("method", PROBLEMS)
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_every_library_on_a_stack(portable, method, dtype):
    x0, a = gaussian((90, 3, 3), 1, dtype), B.astype("float32")
    expected = method(lambda t, *_: t * a.astype(float), x0[7].astype(complex), [0, 0.5, 0.7])
    given = portable.array(a)
    result = portable.call(lambda x: method(lambda t, *_: t * given, x, [0, 0.5, 0.7]), x0)
    assert (result.shape, result.dtype) == ((3, 90, 3, 3), dtype)
    assert reference.error(result[:, 7], expected) < 1e-6


@pytest.mark.parametrize("method", [integrate.magnus, integrate.munthe_kaas])
def test_a_real_vector_with_a_complex_stack_of_generators(method):
    rates = np.array([1j, 2j])[:, None, None]
    result = method(lambda *_: rates * np.eye(3), [1, 0, 2], [0, 1])
    assert (result.shape, result.dtype) == ((2, 2, 3), complex)
    np.testing.assert_allclose(result[1], np.exp(rates[:, 0]) * [1, 0, 2])


def test_steps_are_batched_in_bounded_memory(monkeypatch):
    calls, exponentials = [], Flow.exponentials
    monkeypatch.setattr(Flow, "exponentials", lambda *x: calls.append(1) or exponentials(*x))
    a = gaussian((30, 30), 0.1)
    integrate.magnus(lambda t: a, np.ones(30), [0, 1])
    tracemalloc.start()
    integrate.magnus(lambda t: a, np.ones(30), np.linspace(0, 1, 3000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(calls) < 100
    assert peak < 3000 * a.nbytes / 3


def test_f_may_reuse_its_buffer():
    buffer = np.empty((1, 1))

    def f(t):
        buffer[0, 0] = t
        return buffer

    assert integrate.magnus(f, [1.0], [0, 1, 2])[-1, 0] == pytest.approx(math.exp(2))


@pytest.mark.parametrize("method", PROBLEMS)
def test_gradients_in_the_generator_the_state_and_the_times(method):
    import torch

    tensors = [torch.tensor(x, requires_grad=True) for x in (B, X0, np.array([0, 0.2, 0.3]))]

    def solve(a, x0, times):
        return method(lambda t, x=0: torch.cos(t) * a + a.T + x, x0, times)

    assert torch.autograd.gradcheck(solve, tensors, fast_mode=True)


@pytest.mark.parametrize("method", PROBLEMS)
def test_bad_problems_are_refused(method):
    def f(*_):
        return np.eye(2)

    assert method(f, np.eye(2), [3]).tolist() == [np.eye(2).tolist()]
    for times in [], [[0, 1]], [0, np.nan], [0, 1j]:
        with pytest.raises(ValueError, match="times"):
            method(f, np.eye(2), times)
    with pytest.raises(ValueError, match=r"order must be one of \(.*4"):
        method(f, np.eye(2), [0, 1], order=3)
    with pytest.raises(ValueError, match=r"\(2, 2\).*\(3, 3\)"):
        method(f, np.eye(3), [0, 1])


def test_overflow_warns_once():
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        integrate.magnus(lambda t: [[300.0]], [1.0], range(9))
    assert len(caught) == 1


@pytest.mark.parametrize("method", [integrate.magnus, integrate.fer, integrate.munthe_kaas])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_state_that_dies_away_within_one_step_keeps_its_digits(portable, method, dtype):
    rates = np.array([-50, -20, -1e-3])
    a = portable.array(np.diag(rates).astype(dtype))
    path = portable.call(lambda x: method(lambda *_: a, x, [0, 1]), np.ones(3, dtype))
    np.testing.assert_allclose(path[1], np.exp(rates), rtol=10 * 50 * reference.roundoff(dtype))


def test_a_multiple_of_the_identity_moves_no_isospectral_state():
    path = integrate.isospectral(lambda t, x: 40 * np.eye(3), X0, [0, 1])
    np.testing.assert_allclose(path[1], X0, rtol=1e-14)


def test_f_may_write_to_its_argument():
    def in_place(t, x):
        x -= x.T
        return x

    paths = (integrate.isospectral(f, X0, [0, 0.1]) for f in (in_place, lambda t, x: x - x.T))
    np.testing.assert_array_equal(*paths)


@pytest.mark.parametrize("method", [integrate.magnus, integrate.fer, integrate.munthe_kaas])
@pytest.mark.parametrize("x0", [np.ones(1), np.ones(1, "float32"), np.ones(1, "int64")])
def test_times_are_worked_in_the_precision_of_the_state(portable, method, x0):
    a, x0 = portable.array(np.array([[-0.1]])), portable.array(x0)
    stamps = portable.array(1_700_000_000 + np.arange(61))
    path = method(lambda t, *_: a * (t - 1_700_000_000) / 30, x0, stamps)
    assert float(path[-1, 0]) == pytest.approx(math.exp(-6), rel=1e-7)
    coarse = portable.array(np.array([0, 1, 3], "float32"))
    path = method(lambda t, *_: a * t * t, x0, coarse)
    assert float(path[-1, 0]) == pytest.approx(math.exp(-0.9), rel=1e-14)


@pytest.mark.parametrize("start", [1_700_000_000, 1_700_000_000 * 10**9])
def test_steps_between_timestamps_are_exact(portable, start):
    a, x0 = portable.array(np.array([[-0.1]], "float32")), portable.array(np.ones(1, "float32"))
    path = integrate.magnus(lambda t: a, x0, portable.array(start + np.arange(61)))
    assert path.dtype == x0.dtype
    assert float(path[-1, 0]) == pytest.approx(math.exp(-6), rel=1e-5)


@pytest.mark.parametrize(("dtype", "rounded"), [("float32", False), ("complex64", True)])
def test_a_hermitian_state_stays_hermitian_at_long_steps(portable, dtype, rounded):
    phase = 1j if "complex" in dtype else 1
    x0 = (2 * np.eye(3) + phase * np.eye(3, k=1) + np.eye(3, k=-1) / phase).astype(dtype)
    x0[0, 1] *= 1 + rounded * np.finfo(dtype).eps
    f, times = (
        portable.array(np.diag([1, 2, 3]).astype(dtype)),
        0.8 * np.arange(101 if portable.name == "numpy" else 9),
    )
    path = portable.call(lambda x: integrate.double_bracket(lambda t: f, x, times), x0)[1:]
    np.testing.assert_array_equal(path, path.conj().swapaxes(1, 2))
    assert np.abs(np.linalg.eigvalsh(path) - [2 - 2**0.5, 2, 2 + 2**0.5]).max() < 1e-4
    path = portable.call(lambda x: integrate.isospectral(lambda t, x: f @ x - x @ f, x, times), x0)
    np.testing.assert_array_equal(path[1:], path[1:].conj().swapaxes(1, 2))


def test_a_generator_that_is_not_skew_may_break_the_symmetry_however_slightly():
    path = integrate.isospectral(lambda t, x: 1e-20 * np.eye(2, k=1), np.diag([1.0, 2]), [0, 1])
    np.testing.assert_allclose(path[1], [[1, 1e-20], [0, 2]])


def test_the_gradient_at_a_symmetric_state_sees_every_direction():
    import torch

    tensors = [torch.tensor(x, requires_grad=True) for x in (B + B.T, SYMMETRIC)]
    assert torch.autograd.gradcheck(
        lambda f, x0: integrate.double_bracket(lambda t: f, x0, [0, 0.1]), tensors, fast_mode=True
    )


def kinetics(t):
    """A fast step into a state that empties at the rate 2t."""
    return np.array([[-1e6, 0, 0], [1e6, -2 * t, 0], [0, 2 * t, 0]])


@pytest.mark.parametrize(("method", "order"), [(integrate.magnus, 6), (integrate.fer, 4)])
def test_a_stiff_generator_gets_one_warning_whose_remedy_works(method, order):
    times = np.linspace(0, 1, 51)
    with pytest.warns(RuntimeWarning) as caught:
        method(kinetics, [1, 0, 0], times, order=order)
    assert ["order=2" in str(w.message) for w in caught].count(True) == 1
    assert caught[0].filename == __file__
    path = integrate.magnus(kinetics, [1, 0, 0], times, order=2)
    np.testing.assert_allclose(path[-1], [0, 1 / math.e, 1 - 1 / math.e], atol=1e-6)


@pytest.mark.parametrize(("method", "order"), [(integrate.magnus, 2), *ORDERS[:2]])
@pytest.mark.parametrize("own_times", [False, True])
def test_vectorized_gives_the_same_path_in_few_calls(portable, method, order, own_times):
    b, c = portable.array(np.stack([B, SKEW])), portable.array(C)
    times, calls = np.expm1(np.linspace(0, 0.7, 38)), []
    times = portable.array(times) if own_times else times.tolist()

    def f(t):
        calls.append(t.shape)
        return b + t[:, None, None, None] * c

    x0 = np.arange(3.0)
    path = portable.call(lambda x: method(f, x, times, order=order, vectorized=True), x0)
    expected = portable.call(lambda x: method(lambda t: b + t * c, x, times, order=order), x0)
    assert (len(calls), path.shape) == (2, (38, 2, 3))
    np.testing.assert_allclose(path, expected, atol=1e-13)


def test_vectorized_keeps_the_dtype_and_says_what_shape_it_needs():
    x0, a = np.eye(3, dtype="float32"), B.astype("float32")
    path = integrate.magnus(lambda t: 2 * t[:, None, None] * a, x0, [0, 0.5, 1], vectorized=True)
    assert path.dtype == "float32"
    assert reference.error(path[-1], reference.exp(a)) < 1e-6
    with pytest.raises(ValueError, match=r"vectorized f must give.*\(3, 3\)"):
        integrate.magnus(lambda t: a, x0, [0, 1], vectorized=True)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_state_may_stay_in_range_where_the_product_does_not(sign):
    path = integrate.magnus(lambda t: [[sign * 10.0]], [math.exp(-sign * 600)], range(101))
    assert path[-1, 0] == pytest.approx(math.exp(sign * 400), rel=1e-12, abs=0)

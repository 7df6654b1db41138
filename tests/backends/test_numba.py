"""The functions inside numba.njit."""

import textwrap
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import gaussian, hard_cases, stored_cases
from tests.drivers.test_product import exact_partial_products
from tests.processes import output_of, run_python, start_python
from tests.programs.test_discretization import exact
from tests.reference import error


@numba.njit
def compiled(a):
    return tx.expm(a)


def test_the_hard_cases():
    for case in hard_cases():
        assert reference.error(compiled(case.a), case.expected) <= case.bound, case.name


@pytest.mark.parametrize(
    ("count", "n"), [(1, 1), (2, 3), (7, 5), (100, 17), (9001, 2), (3, 127), (1, 128), (0, 2)]
)
def test_stacks_of_any_length_and_size(count, n):
    a = gaussian((count, n, n), 3, "complex64") if count else np.zeros((0, n, n), "complex64")
    result = compiled(a)
    assert (result.shape, result.dtype) == (a.shape, a.dtype)
    for k in {0, count - 1} if 0 < n < 100 and count else ():
        assert reference.error(result[k], reference.exp(a[k])) < 2e-6
    np.testing.assert_allclose(result, tx.expm(a), atol=1e-5)


def test_views_integers_and_bad_input():
    a = np.arange(36).reshape(2, 1, 3, 6)[..., ::2] % 5
    a.setflags(write=False)
    assert reference.error(compiled(a)[1, 0], reference.exp(a[1, 0])) < 1e-14
    assert np.isnan(compiled(np.array([[1, np.inf], [0, 1]]))).all()
    with pytest.raises(ValueError, match="square"):
        compiled(np.ones((2, 3)))
    with pytest.raises(numba.TypingError, match=r"\(\.\.\., n, n\)"):
        compiled(np.ones(2))


def test_threads_meet_new_sizes_together():
    @numba.njit(nogil=True)
    def traces(seed):
        return [np.trace(tx.expm(seed * np.eye(n))) / n for n in range(20, 60)]

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(traces, [1.0, 2.0, 3.0, 4.0]))
    np.testing.assert_allclose(results, np.exp(np.arange(1, 5))[:, None] * np.ones(40))


def test_a_cached_parallel_loop_in_either_order_of_imports(tmp_path):
    (tmp_path / "loop.py").write_text(
        textwrap.dedent("""
        import numba, numpy as np, taylorexp as tx

        @numba.njit(cache=True, parallel=True)
        def total(count):
            result = 0.0
            for k in numba.prange(count):
                result += tx.expm(np.array([[0.0, k], [0.0, 0.0]]))[0, 1]
            return result

        print(total(1000), sum(total.stats.cache_hits.values()))
        """)
    )
    for hits, first in enumerate(["numba", "taylorexp"]):
        process = start_python("-Werror", "-c", f"import {first}, loop", PYTHONPATH=tmp_path)
        assert output_of(process).split() == ["499500.0", str(hits)]


def test_an_interrupt_before_the_first_call_of_a_size():
    run_python("""
        import ctypes, signal, numba, numpy as np, pytest, taylorexp as tx
        signal.signal(signal.SIGINT, signal.default_int_handler)
        send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))

        @numba.njit
        def trace(n, number):
            send(number)
            return np.trace(tx.expm(np.zeros((n, n))))

        assert trace(2, 0) == 2
        with pytest.raises(KeyboardInterrupt):
            trace(3, int(signal.SIGINT))
        assert trace(3, 0) == 3
    """)


def test_numba_is_left_unimported():
    run_python("""
        import sys, taylorexp as tx
        tx.expm([[1.0]])
        assert "numba" not in sys.modules
    """)


def test_every_function_that_has_a_kernel():
    @numba.njit
    def each(a, e):
        related = tx.expm1m(a), tx.cosm(a), tx.sinm(a), tx.phim(a, 2), tx.expm_frechet(a, e)[1]
        return *related, tx.expm_multiply(a, e), tx.expm_multiply(a, e[0]), tx.expm_product(a)

    a, e = gaussian((40, 3, 3), 0.5), gaussian((3, 3), 1, seed=1)
    *found, vector, product = each(a, e)
    x, value = a[-1], reference.exp(a[-1])
    truths = reference.expm1(x), *reference.cos_and_sin(x), reference.phi(x, 2)
    for result, truth in zip(found, [*truths, reference.frechet(x, e), value @ e], strict=True):
        assert reference.error(result[-1], truth) < 1e-14
    np.testing.assert_allclose(vector[-1], value @ e[0], 1e-13)
    assert reference.error(product, exact_partial_products(a)[-1]) < 1e-13


def test_the_way_back():
    @numba.njit
    def each(a):
        return tx.logm(a), tx.sqrtm(a), tx.powm(a, -2.5)

    x = gaussian((3, 3), 1)
    truths = x, reference.exp(x / 2), reference.exp(-2.5 * x)
    assert max(map(reference.error, each(reference.exp(x)), truths)) < 1e-14


@pytest.mark.exhaustive
def test_discretize():
    @numba.njit
    def steps(a, dt, b, q):
        return tx.discretize(a, dt, b=b, q=q), tx.discretize(a[1], 2.0, q=q)

    a, q, b = gaussian((2, 2, 2), 2), np.eye(2), np.arange(6.0).reshape(2, 3)
    whole, noise = steps(a, np.array([0.5, 1, 2]), b, q)
    assert (whole.a.shape, whole.b.shape, noise.b) == ((3, 2, 2, 2), (3, 2, 2, 3), None)
    truths = reference.exp(2 * a[1]), *exact(a[1], 2.0, b, q)
    for found, truth in zip(whole, truths, strict=True):
        assert reference.error(found[2, 1], truth) < 1e-14
    assert reference.error(noise.q, truths[2]) < 1e-14


def test_squarings_that_cancel():
    case = stored_cases("cancelling")[0]
    found = numba.njit(lambda a: tx.expm(a))(np.stack([0 * case["a"], case["a"]]))
    assert error(found[1], case["expected"]) <= case["bound"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_failure_to_make_a_matrix_again_is_raised(monkeypatch):
    monkeypatch.setattr("taylorexp._backends.records._remedy", lambda *_: 1 / 0)
    with pytest.raises(RuntimeError, match="computed a matrix again"):
        numba.njit(lambda a: tx.expm(a))(stored_cases("cancelling")[0]["a"])

"""One answer on every route."""

import warnings

import numpy as np
import pytest

import taylorexp as tx
from tests.cases import stored_cases
from tests.processes import run_python
from tests.reference import error

HALF = np.full((2, 2), 0.5)
NAN = np.full((2, 2), np.nan)
CASES = [
    (tx.logm, 3 * np.eye(3) - 1, (), np.full((3, 3), np.nan)),
    (tx.powm, [[0.1, 0.9], [0.1, 0.9]], (-1,), NAN),
    (tx.powm, np.diag([-2.0, 1]), (3.0,), np.diag([-8.0, 1])),
    (tx.powm, [[0.0, 1], [1, 0]], (2,), np.eye(2)),
    (tx.powm, HALF, (np.float32(0.3),), HALF),
    (tx.powm, NAN, (0,), NAN),
]


def under_jax(function, engine):
    jax = pytest.importorskip("jax")

    def call(*arguments):
        with jax.enable_x64():
            return np.asarray(jax.jit(lambda *x: function(*x, engine=engine))(*arguments))

    return call


def on_a_device(function):
    strict = pytest.importorskip("array_api_strict")
    return lambda a, *p: function(strict.asarray(a, device=strict.Device("device1")), *p)._array


ROUTES = {
    "numpy": lambda function: function,
    "device": on_a_device,
    "jax": lambda function: under_jax(function, "auto"),
    "xla": lambda function: under_jax(function, "portable"),
    "numba": lambda function: pytest.importorskip("numba").njit(lambda *x: function(*x)),
}


@pytest.mark.parametrize(
    "route",
    [*list(ROUTES)[:3], *(pytest.param(x, marks=pytest.mark.exhaustive) for x in ("xla", "numba"))],
)
@pytest.mark.parametrize(("function", "a", "more", "expected"), CASES)
def test_the_same_answer_and_the_same_warning(route, function, a, more, expected):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = ROUTES[route](function)(np.array(a), *more)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    is_due = route != "xla" and np.isnan(expected).all() and np.isfinite(a).all()
    assert sum(x.category is tx.AccuracyWarning for x in caught) == is_due


def test_a_device_that_is_read_anyway_finds_a_half_turn():
    log = on_a_device(tx.logm)(np.diag([-1.0, -1, 1]))
    np.testing.assert_allclose(abs(log), [[0, np.pi, 0], [np.pi, 0, 0], [0, 0, 0]], atol=1e-14)


def test_a_tensor_for_a_number_and_a_dense_source_compile():
    torch = pytest.importorskip("torch")

    def step(a, t):
        return tx.expm(a, t=t) + tx.powm(a, t) + tx.expm_multiply(a, a, t=t, source=a)

    given = torch.tensor([[2.0, 1], [0.5, 3]]), torch.tensor(0.7, dtype=torch.float64)
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(*given), step(*given))


@pytest.mark.parametrize("compiler", ["jax.jit", "numba.njit"])
def test_ctrl_c_during_a_remedy(compiler):
    pytest.importorskip(library := compiler.partition(".")[0])
    code = f"""
        import signal, {library}, numpy as np, taylorexp as tx
        from taylorexp._remedies import table
        signal.signal(signal.SIGINT, signal.default_int_handler)
        table._apply = lambda *_: signal.raise_signal(signal.SIGINT)
        try:
            np.asarray({compiler}(lambda a: tx.logm(a))(-np.eye(2, dtype="f")))
        except KeyboardInterrupt:
            print("interrupted")
    """
    assert run_python(code) == "interrupted\n"


def test_the_callers_mode_decides_whether_subnormals_are_flushed():
    pytest.importorskip("torch")
    code = """
        import numpy as np, torch, taylorexp as tx
        a = np.tile([[0, 1e-310], [0, 0]], (400_000, 1, 1))
        torch.set_flush_denormal(True)
        tx.expm(a)
        torch.set_flush_denormal(False)
        print((tx.expm(a)[:, 0, 1] == 1e-310).all())
    """
    assert run_python(code) == "True\n"


@pytest.mark.parametrize("route", ["numpy", "device", "jax"])
def test_a_boost_and_its_undoing_is_no_nan(route):
    steps = 2.5 * np.array([1, 1, -1, -1.0])[:, None, None] * np.array([[0, 1], [1, 0]])
    np.testing.assert_allclose(ROUTES[route](tx.expm_product)(steps), np.eye(2), atol=1e-11)


@pytest.mark.parametrize("p", [2**24 + 1, 2.0**24 + 1])
def test_a_whole_exponent_is_not_rounded_to_the_dtype(p):
    cycle = np.eye(3, dtype="f")[[1, 2, 0]]
    assert (tx.powm(cycle, p) == cycle @ cycle).all()


@pytest.mark.exhaustive
def test_complex_squarings_that_cancel_under_xla():
    case = next(x for x in stored_cases("cancelling") if x["name"] == "rotnil_0_complex128")
    assert error(ROUTES["xla"](tx.expm)(case["a"]), case["expected"]) <= case["bound"]

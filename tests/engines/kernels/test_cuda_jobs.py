"""The kernels of the whole jobs, without a GPU: compiled for one, and run under the sanitizers."""

import itertools

import numpy as np
import pytest

from taylorexp._backends.numpy import NUMPY
from taylorexp._drivers import action, discretization, power, product
from taylorexp._drivers.backend import Backend
from taylorexp._engines.call import Call
from taylorexp._engines.kernels.cuda import launch
from taylorexp._engines.kernels.cuda.stages import RegisterStage
from taylorexp._engines.kernels.launch import Task
from taylorexp._engines.request import WORKING_KINDS, NoKernelError, Request
from taylorexp._programs.logarithm import LOGARITHM
from taylorexp._programs.power import POWER
from taylorexp._programs.root import SQUARE_ROOT
from tests import reference, standins
from tests.cases import DTYPES, gaussian
from tests.cuda_tools import PretendDevice, sanitized_device, spilled_bytes
from tests.drivers.test_product import exact_partial_products
from tests.marks import exhaustive
from tests.programs.test_discretization import exact
from tests.reference import error, roundoff

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")


class OnDevice(Backend):
    def is_on_device(self, x):
        return True


@pytest.fixture
def launches(monkeypatch):
    """Of kernels that have passed their check."""
    seen, start = [], launch.CudaLaunch.start

    def counted(self, words):
        seen.extend([self.stages[0].text] * (self._trial is None))
        return start(self, words)

    monkeypatch.setattr(launch.CudaLaunch, "start", counted)
    return seen


def both_ways(job, memory, arrays, upstream):
    call = OnDevice("pretend", NUMPY.ops, memory), Request()
    outcome = job.work(*call, *arrays)
    return outcome.outputs, job.gradients(*call, [True] * len(arrays), outcome, upstream, *arrays)


def system(n, dtype):
    a, g, h = gaussian((3, 3, n, n), [0.1, 1, 9], dtype)
    upstream = [x[None] for x in (h, g[..., :2], h @ g)]
    return (a, np.array([0.5], dtype), g[..., :2], g @ g.conj().swapaxes(1, 2)), upstream


LAYOUTS = [exhaustive("float32", 2, "thread"), exhaustive("complex64", 7, "address")]
LAYOUTS += [exhaustive("float64", 16, "thread"), exhaustive("float32", 9, "thread")]
IN_A_WORKSPACE = exhaustive("complex64", 35, "address")


@pytest.mark.parametrize(
    ("dtype", "n", "sanitizer"), [("float32", 3, "address"), *LAYOUTS, IN_A_WORKSPACE]
)
def test_discretize(launches, dtype, n, sanitizer):
    (a, dt, b, q), upstream = arrays = system(n, dtype)
    results, gradients = both_ways(
        discretization.DISCRETIZATION, sanitized_device(sanitizer), *arrays
    )
    assert len(launches) == 2
    for k in range(3):
        truths = reference.exp(a[k] / 2), *exact(a[k], 0.5, b[k], q[k])
        for x, truth in zip(results, truths, strict=True):
            assert error(x[0, k], truth) < 100 * roundoff(dtype)
    # The CPU's are held to differences of the value.
    _, expected = both_ways(discretization.DISCRETIZATION, NUMPY.memory, (a, dt, b, q), upstream)
    for x, y in zip(gradients, expected, strict=True):
        assert np.abs(x - y).max() < 300 * roundoff(dtype) * np.abs(y).max()


@pytest.mark.parametrize(
    ("dtype", "n", "sanitizer"), [("float32", 5, "thread"), *LAYOUTS, IN_A_WORKSPACE]
)
@pytest.mark.parametrize("cumulative", [exhaustive(False), True])
def test_products(launches, cumulative, dtype, n, sanitizer):
    job = product.PARTIAL_PRODUCTS if cumulative else product.PRODUCT
    a = gaussian((35, 1, n, n), 0.3, dtype)
    upstream = [a[::-1] if cumulative else a[0]]
    (result,), (gradient,) = both_ways(job, sanitized_device(sanitizer), [a], upstream)
    assert len(launches) == (4 + 6 if cumulative else 3 + 5)
    truth = exact_partial_products(a[:, 0])
    assert error(result[..., 0, :, :], truth if cumulative else truth[-1]) < 80 * roundoff(dtype)
    assert error(gradient, both_ways(job, NUMPY.memory, [a], upstream)[1][0]) < 300 * roundoff(
        dtype
    )


@pytest.mark.parametrize(
    ("dtype", "n", "sanitizer"), [("float64", 5, "address"), *LAYOUTS, IN_A_WORKSPACE]
)
def test_the_action(launches, dtype, n, sanitizer):
    (a, t, b, _), _ = system(n, dtype)
    b[0, 0, 0] = np.inf
    backend = OnDevice("pretend", NUMPY.ops, sanitized_device(sanitizer))
    (result,) = action.ACTION.work(backend, Request(), a, b, t).outputs[0]
    assert len(launches) == 1
    assert np.isnan(result[0]).all()
    assert error(result[2], reference.exp(a[2] / 2) @ b[2]) < 30 * roundoff(dtype)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "n"),
    [*itertools.product(DTYPES, [2, 4, 8, 12, 16, 32]), ("float32", 48), ("float32", 64)],
)
def test_none_spills(monkeypatch, dtype, n):
    sources = set()

    def start(self, _):
        sources.update(x.text for x in self.stages[:1] if isinstance(x, RegisterStage))

    monkeypatch.setattr(launch.CudaLaunch, "start", start)
    memory, (arrays, upstream) = PretendDevice(None), system(n, dtype)
    a = gaussian((35, 1, n, n), 0.3, dtype)
    with np.errstate(all="ignore"):
        both_ways(discretization.DISCRETIZATION, memory, arrays, upstream)
        both_ways(product.PARTIAL_PRODUCTS, memory, [a], [a])
        action.ACTION.work(
            OnDevice("pretend", NUMPY.ops, memory), Request(), *arrays[::2], arrays[1]
        )
    assert len(sources) >= (10 if n <= 16 else 5)
    assert [spilled_bytes(text, "sm_80") for text in sorted(sources, key=len)] == [0] * len(sources)


@pytest.mark.parametrize(("dtype", "n", "sanitizer"), [("float32", 5, "thread"), *LAYOUTS])
@pytest.mark.parametrize("program", [exhaustive(SQUARE_ROOT), LOGARITHM], ids=str)
def test_the_way_back_and_its_derivative(launches, program, dtype, n, sanitizer):
    x, e = gaussian((2, 3, n, n), [0.1, 1, 2], dtype)
    x[2, :2, :2] += [[0, -2], [2, 0]]  # for a pivot
    a, slope = (
        np.stack([*y]).astype(dtype) for y in (map(reference.exp, x), map(reference.frechet, x, e))
    )
    task = Task(Call(program, Request(), (True, True)), *WORKING_KINDS[dtype], 3, n)
    found, _ = launch.CudaLaunch(task, sanitized_device(sanitizer)).run([a, slope])
    truths = (
        (x, e)
        if program is LOGARITHM
        else np.swapaxes(
            [
                (reference.exp(y), reference.frechet(y, z))
                for y, z in zip(x / 2, e / 2, strict=True)
            ],
            0,
            1,
        )
    )
    assert len(launches) == 1
    assert max(map(error, found, truths)) < 100 * roundoff(dtype)


@pytest.mark.parametrize(
    ("dtype", "n", "sanitizer"), [exhaustive("float64", 2, "address"), *LAYOUTS]
)
def test_powers_and_their_gradients(launches, dtype, n, sanitizer):
    x, g = gaussian((2, 2, n, n), [0.3, 1], dtype)
    a, p = np.stack([*map(reference.exp, x)]).astype(dtype), np.array([0, 0.3, 3, -2.6], dtype)
    upstream = [np.broadcast_to(g, (4, *g.shape))]
    (result,), (for_a, for_p) = both_ways(
        power._BY_KERNEL, sanitized_device(sanitizer), (a, p), upstream
    )
    assert len(launches) == 3
    truth = np.array([[reference.exp(y * z) for z in x] for y in p])
    bound = 200 * roundoff(dtype)
    assert error(result, truth) < bound
    assert (
        np.abs(for_p - ((truth @ x).conj() * g).sum((1, 2, 3))).max() < bound * np.abs(for_p).max()
    )
    # By the chain rule, the gradient in X = log A is Σ p L(p Xᴴ, G).
    adjoint = x[1].conj().T
    expected = sum(y * reference.frechet(y * adjoint, g[1]) for y in p)
    assert error(reference.frechet(adjoint, for_a[1]), expected) < bound


def test_whole_powers_of_any_matrix():
    a = np.array([[[0, 2.0], [3, 0]], [[1, 1], [0, 0]], [[np.inf, 0], [0, 1]]])
    call = OnDevice("pretend", NUMPY.ops, sanitized_device("address")), Request()
    even, inverse, root = power.power(*call, a, np.array([4, -1, 0.25]), None).outputs[0]
    np.testing.assert_allclose(even[:2], [36 * np.eye(2), a[1]])
    np.testing.assert_allclose(inverse[0], a[0] / 6)
    np.testing.assert_allclose(root[1], a[1], atol=1e-14)
    assert np.isnan([even[2], inverse[1], root[0], root[2]]).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "n"),
    [*itertools.product(DTYPES, [2, 4, 8, 16, 32]), ("float32", 48), ("float32", 64)],
)
def test_the_way_back_does_not_spill(dtype, n):
    for program, more in itertools.product((SQUARE_ROOT, LOGARITHM, POWER), (0, 1)):
        given = (True,) * (len(program.ports) + more)
        task = Task(Call(program, Request(), given), *WORKING_KINDS[dtype], 1, n)
        try:
            (source,) = launch.CudaLaunch(task, PretendDevice(None)).stages
        except NoKernelError:
            assert n > 16
        else:
            assert not spilled_bytes(source.text, "sm_80")

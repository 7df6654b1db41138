"""CuPy on a device: streams, graphs, subnormal numbers, a second GPU and TF32."""

import math
from functools import partial

import cupy
import numpy as np
import pytest

import taylorexp as tx
from taylorexp._backends import backend_of
from taylorexp._engines import running
from taylorexp._engines.call import Call
from taylorexp._engines.request import Request
from tests import reference
from tests.cases import gaussian, hard_cases
from tests.cuda_tools import FUNCTIONS
from tests.processes import run_python
from tests.reference import error, roundoff

from .rotations import rotations


def test_work_follows_the_current_stream(cupy_arrays, stand_in):
    if stand_in:
        pytest.skip("on the stand-in no stream overtakes another")
    a, expected = rotations(1000, 3)
    source, x, ballast = map(cupy.asarray, (a, 0 * a, np.eye(2048, dtype="float32")))
    options = {"engine": cupy_arrays.engine, "max_norm": 4}
    tx.expm(x, **options)
    cupy.cuda.runtime.deviceSynchronize()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        # The input is ready only after a long queue, which work on another stream would overtake.
        for _ in range(30):
            ballast = ballast @ ballast
        x[...] = source * ballast[0, 0]
        result = tx.expm(x, **options).copy()
    stream.synchronize()
    assert error(result.get(), expected) < 3e-6


@pytest.fixture
def stream(cupy_arrays):
    """The current one, since the default stream cannot be captured."""
    with cupy.cuda.Stream(non_blocking=True) as stream:
        yield stream
    stream.synchronize()


def capture(stream, step, mode=None):
    stream.begin_capture(mode)
    try:
        result = step()
    finally:
        graph = stream.end_capture()
    return graph, result


def replayed(stream, step, x, a):
    """What `step` gives when it is captured, and replayed with `a` in `x`."""
    graph, result = capture(stream, step)
    x.set(a)
    graph.launch()
    return result.get()


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("max_norm", [4, 100])
def test_a_graph_captures_it(cupy_arrays, stream, n, max_norm):
    a, expected = rotations(1000, n)
    x = cupy.zeros(a.shape, a.dtype)
    step = partial(tx.expm, x, engine=cupy_arrays.engine, max_norm=max_norm)
    step()
    assert error(replayed(stream, step, x, a), expected) < 3e-6


def test_a_capture_needs_the_relaxed_mode(stream, stand_in):
    if not stand_in:
        pytest.skip("a forbidden call would spoil the stream")
    step = partial(tx.expm, cupy.zeros((9, 3, 3), "float32"))
    step()
    capture(stream, step, cupy.cuda.runtime.streamCaptureModeRelaxed)
    assert not stand_in.illegal
    capture(stream, step, cupy.cuda.runtime.streamCaptureModeGlobal)
    assert set(stand_in.illegal) == {"allocate"}
    stand_in.illegal.clear()


@pytest.mark.parametrize("t", [0.5, [0.5, -1.0], np.array([0.5, -1.0])], ids=str)
def test_times_from_the_host_do_not_synchronise(cupy_arrays, stand_in, t):
    if not stand_in:
        pytest.skip("only the stand-in keeps a log")
    x = cupy.zeros((9, 3, 3), "float32")
    for _ in range(2):  # the first call may check the kernel
        stand_in.log.clear()
        tx.expm(x, t=t, engine=cupy_arrays.engine, max_norm=4)
    assert stand_in.log
    assert not {"read", "synchronize"} & set(stand_in.log)


def test_running_out_of_memory_does_not_cost_the_kernel(cupy_arrays, unused_device):
    a, expected = rotations(100, 3)
    unused_device(x := cupy.asarray(a))
    (pool := cupy.cuda.MemoryPool()).set_limit(size=x.nbytes + 512)  # the result's, not the check's
    with cupy.cuda.using_allocator(pool.malloc), pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        tx.expm(x)
    assert error(tx.expm(x, engine="fused").get(), expected) < 3e-6


def test_a_replay_leaves_later_arrays_alone(cupy_arrays, stream):
    a, expected = rotations(1000, 3)
    x = cupy.asarray(a)
    # Even for the kernel this has a temporary, the copy that makes one stack of two axes.
    view = x.reshape(10, 100, 3, 3).swapaxes(0, 1)
    step = partial(tx.expm, view, engine=cupy_arrays.engine, max_norm=4)
    step()
    graph, result = capture(stream, step)
    # The pool would hand out any memory that the captured call gave back.
    later = [cupy.full(size, 7, "float32") for size in (a.size, 3000, 1000) for _ in range(30)]
    graph.launch()
    assert all((y.get() == 7).all() for y in later)
    assert error(result.get().swapaxes(0, 1).reshape(a.shape), expected) < 3e-6


@pytest.mark.parametrize("n", [3, 6])
@pytest.mark.parametrize("kind", ["number", "list", "array"])
def test_a_graph_captures_expm_multiply(cupy_arrays, stream, kind, n):
    a, b = gaussian((2, n, n), 3, "float32"), gaussian((n, 2), 1, "float32")
    times = 0.5 if kind == "number" else [0.5, -1.0]
    x, t = cupy.zeros(a.shape, a.dtype), cupy.array(times, a.dtype) if kind == "array" else times
    step = partial(tx.expm_multiply, x, cupy.asarray(b), t=t, engine=cupy_arrays.engine, max_norm=4)
    step()
    expected = [[reference.exp(time * y) @ b for y in a] for time in np.atleast_1d(times)]
    assert error(replayed(stream, step, x, a), np.squeeze(expected)) < 3e-6


@pytest.mark.parametrize("n", [3, 6, 20])
def test_by_default_it_is_one_launch_with_its_cure_and_no_read(stream, stand_in, n):
    a, expected = rotations(9, n, largest=30)
    x = cupy.zeros(a.shape, a.dtype)
    tx.expm(x)
    if stand_in:
        stand_in.log.clear()
        tx.expm(x)
        assert stand_in.log == ["kernel taylorexp_kernel"] * 2
    # A read would break the capture, or fix the squarings at those of a zero matrix.
    assert error(replayed(stream, partial(tx.expm, x), x, a), expected) < 2e-5


@pytest.mark.parametrize("jet", [1, 2], ids=["value", "derivative"])
@pytest.mark.parametrize("function", ["cosm", "sinm", "phi1", "phi2", "phi3"])
def test_other_functions_are_one_launch_with_their_cure_and_no_read(
    stream, stand_in, function, jet
):
    a, e = (
        gaussian((3, 16, 16), [0.1, 3, 9], "float32"),
        gaussian((3, 16, 16), 1, "float32", seed=1),
    )
    x, direction = cupy.zeros(a.shape, a.dtype), cupy.asarray(e)
    program, options = FUNCTIONS[function]
    public = (lambda y: tx.phim(y, options["k"])) if options else getattr(tx, function)

    def step():
        if jet == 1:
            return public(x)
        # CuPy has no autograd, so this is what a tensor's backward pass calls.
        backend, request = backend_of(x), Request().with_options(**options)
        call = Call(program, request, (True, True))
        return running.run(call, backend.ops, backend.memory_of(x), [x, direction])[0][1]

    step()
    if stand_in:
        stand_in.log.clear()
        step()
        assert stand_in.log == ["kernel taylorexp_kernel"] * 2
    pair = np.block([[a, e], [0 * a, a]]).astype(float)
    expected = public(pair)[:, :16, 16 * (jet - 1) : 16 * jet]
    assert error(replayed(stream, step, x, a), expected) < 100 * roundoff("float32")


@pytest.mark.parametrize(("job", "launches"), [("discretize", 2), ("product", 4), ("action", 2)])
def test_whole_jobs_take_few_launches_and_no_read(stream, stand_in, job, launches):
    a = gaussian((1000 if job == "product" else 9, 3, 3), 0.1, "float32")
    x, b, t = cupy.zeros(a.shape, a.dtype), cupy.ones((3, 3), "float32"), cupy.ones((), "float32")
    function = {
        "discretize": lambda a, b, t: tx.discretize(a, t, b=b, q=b).q,
        "product": lambda a, *_: tx.expm_product(a),
        "action": lambda a, b, t: tx.expm_multiply(a, b, t=t),
    }[job]
    (step := partial(function, x, b, t))()
    if stand_in:
        stand_in.log.clear()
        step()
        assert stand_in.log == ["kernel taylorexp_kernel"] * launches
    expected = function(a.astype(float), np.ones((3, 3)), 1.0)
    assert error(replayed(stream, step, x, a), expected) < 100 * roundoff("float32")


def test_a_first_call_inside_a_capture(stream, unused_device):
    a, expected = rotations(100, 3)
    x = cupy.zeros(a.shape, a.dtype)
    tx.expm(x, engine="portable", max_norm=4)  # CuPy loads its own kernels
    unused_device(x)
    with pytest.raises(RuntimeError, match="warm up"):
        capture(stream, partial(tx.expm, x))
    assert error(replayed(stream, partial(tx.expm, x, max_norm=4), x, a), expected) < 3e-6
    # Neither call has cost the device its kernel.
    assert error(tx.expm(x, engine="fused").get(), expected) < 3e-6


@pytest.mark.parametrize("options", [{}, {"max_norm": 1e39}], ids=["", "max_norm"])
def test_flushing_gives_the_right_result_or_nan(cupy_arrays, options):
    assert (cupy.asarray(np.float32([1e-30])) * np.float32(1e-10)).get() == 0  # the premise
    (case,) = (case for case in hard_cases() if case.name == "norm overflows, float32")
    mild = gaussian((2, 2), 3, "float32")
    # Short of the stated norm, NaN will not do.
    large = np.float32([[-4e29, 0], [4e29, -1]])
    results = cupy_arrays.run(tx.expm, np.stack([case.a, mild, large]), **options)
    assert np.isnan(results[0]).all() or error(results[0], case.expected) <= case.bound
    assert error(results[1], reference.exp(mild)) < 3e-6
    assert error(results[2], reference.exp(large)) < 3e-6


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_the_condition_number_of_a_complex_matrix_is_real(cupy_arrays, dtype):
    a = gaussian((2, 3, 3), 3, dtype)
    result = cupy_arrays.run(tx.expm_cond, a)
    assert result.dtype == a.real.dtype
    np.testing.assert_allclose(result, tx.expm_cond(a, engine="portable"), 300 * roundoff(dtype))


class Subclass(cupy.ndarray):
    pass


@pytest.mark.parametrize("kind", [cupy.ndarray, Subclass])
@pytest.mark.parametrize("position", [0, 1])
def test_a_device_that_is_not_the_current_one(cupy_arrays, kind, position):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("this needs a second GPU")
    a, expected = rotations(1000, 3)
    with cupy.cuda.Device(1):
        x = cupy.asarray(a).view(type=kind)
    series = [1 / math.factorial(k) for k in range(24, -1, -1)]
    with cupy.cuda.Device(0):
        result = tx.polyvalm(series, x) if position else tx.expm(x, engine=cupy_arrays.engine)
        assert cupy.cuda.runtime.getDevice() == 0
    assert result.device.id == 1
    assert error(result.get(), expected) < 3e-6


def test_a_subclass_of_a_dask_array_with_cupy_chunks(cupy_arrays):
    da = pytest.importorskip("dask.array")

    class Lazy(da.Array):
        pass

    a, expected = rotations(10, 3)
    x = da.from_array(cupy.asarray(a), chunks=(5, 3, 3), asarray=False)
    result = tx.expm(Lazy(x.dask, x.name, x.chunks, meta=x._meta), engine=cupy_arrays.engine)
    assert error(result.compute(scheduler="synchronous").get(), expected) < 3e-6


def test_tf32_does_not_lower_the_accuracy(cupy_arrays, stand_in):
    # CuPy reads the variable once, so this takes a new process.
    code = f"""
        {"from tests.standins import cupy_host; cupy_host.install()" if stand_in else ""}
        import cupy, taylorexp as tx
        from tests import cases, reference
        a = cases.gaussian(({4 if cupy_arrays.engine == "fused" else 64},) * 2, 6, "float32")
        result = tx.expm(cupy.asarray(a), engine={cupy_arrays.engine!r})
        print(reference.error(result.get(), reference.exp(a)))
    """
    assert float(run_python(code, CUPY_TF32=1).split()[-1]) < 3e-6


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_formats_on_the_last_device(cupy_arrays, layout):
    import cupyx.scipy.sparse
    import scipy.sparse

    with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
        rotation = scipy.sparse.csr_array([[0.0, -1.0], [1.0, 0.0]]).asformat(layout)
        a, b = getattr(cupyx.scipy.sparse, f"{layout}_matrix")(rotation), cupy.array([1.0, 0.0])
    result = tx.expm_multiply(a, b, t=30)
    assert result.device == b.device
    np.testing.assert_allclose(result.get(), [np.cos(30), np.sin(30)], rtol=1e-13)

"""The CUDA kernel without a GPU: compiled for three, and run on the CPU by the real launch code."""

import inspect
import re
from functools import cache, partial

import numpy as np
import pytest

from taylorexp._engines.kernels.cuda import launch as cuda
from taylorexp._engines.kernels.cuda.source import WorkspaceSource
from taylorexp._engines.request import BrokenKernelError, NoKernelError
from tests import reference, standins
from tests.cases import DTYPES, gaussian, gradient_cases, hard_cases, networks
from tests.cuda_tools import (
    FUNCTIONS,
    PretendDevice,
    SanitizedDevice,
    largest,
    sanitized_device,
    source_of,
    spilled_bytes,
    task_for,
    words,
)
from tests.marks import exhaustive
from tests.newton_schulz import positive_definite
from tests.processes import ROOT
from tests.reference import entrywise_error, error, roundoff
from tests.standins import compiler
from tests.standins.sanitized import SanitizerError

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
ARCHITECTURES = "sm_75", "sm_80", "sm_90"
# ThreadSanitizer is slow, and the barriers are the same in every dtype.
races_in_float32 = pytest.mark.exhaustive_with(device=["thread"], dtype=DTYPES[1:])
OTHERS = [name for name in FUNCTIONS if name != "expm"]


@cache
def layout_of(dtype, jet, n, function="expm"):
    source = source_of(dtype, jet, n, function)
    return {source.block: "thread", 1: "block"}.get(source.matrices, "warp")


def run(device, *inputs, **options):
    a = inputs[0]
    task = task_for(a.dtype, len(inputs), len(a), a.shape[-1], **options)
    return cuda.CudaLaunch(task, device).run(inputs)[0]


@pytest.mark.parametrize(
    ("dtype", "jet", "n", "architecture"),
    [
        ("float32", 1, 4, "sm_75"),
        ("float32", 1, 16, "sm_80"),
        ("float32", 1, 24, "sm_80"),
        ("float32", 1, 64, "sm_90"),
        ("float32", 2, 24, "sm_80"),
        ("float64", 1, 12, "sm_90"),
        ("complex64", 1, 24, "sm_75"),
        exhaustive("complex128", 2, 16, "sm_80"),
    ],
)
def test_it_compiles_without_spills(dtype, jet, n, architecture):
    assert not spilled_bytes(source_of(dtype, jet, n).text, architecture)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("dtype", "jet", "n"),
    [(x, jet, n + 1) for x in DTYPES for jet in (1, 2) for n in range(largest(x, jet))],
)
def test_no_size_spills(dtype, jet, n):
    # CuPy flushes subnormal numbers, in single precision alone; for tensors they are kept.
    flushing = ["-ftz=false", "-ftz=true"][: 1 + (np.finfo(dtype).bits == 32)]
    targets = [(architecture, option) for architecture in ARCHITECTURES for option in flushing]
    assert [x for x in targets if spilled_bytes(source_of(dtype, jet, n).text, *x)] == []


@pytest.mark.parametrize(
    ("function", "dtype", "jet", "n", "architecture"),
    [
        ("cosm", "float32", 1, 16, "sm_90"),
        exhaustive("sinm", "complex128", 2, 16, "sm_75"),
        ("phi3", "float32", 1, 16, "sm_80"),
        ("phi3", "float32", 1, 32, "sm_80"),
        ("phi2", "complex64", 1, 5, "sm_90"),
        ("root", "float32", 2, 16, "sm_80"),
    ],
)
@pytest.mark.exhaustive_with(function=["phi3", "root"])
def test_other_functions_compile_without_spills(function, dtype, jet, n, architecture):
    assert not spilled_bytes(source_of(dtype, jet, n, function).text, architecture)


@pytest.mark.exhaustive
@pytest.mark.parametrize("jet", [1, 2])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", OTHERS)
def test_no_other_function_spills(function, dtype, jet):
    """At each size to 8, and at the largest for each number of threads."""
    sizes = range(1, largest(dtype, jet, function) + 1)
    sources = {n: source_of(dtype, jet, n, function) for n in sizes}
    fullest = {x.block // x.matrices: n for n, x in sources.items()}.values()
    targets = [(n, x) for n in {*fullest, *range(1, 9)} for x in ARCHITECTURES]
    spills = {(n, x): count for n, x in targets if (count := spilled_bytes(sources[n].text, x))}
    # One register is stored and loaded once, as docs/gpu.md says.
    known = {(7, "sm_90"): 8} if (function, dtype, jet) == ("cosm", "float64", 2) else {}
    assert spills == known


def test_a_spill_is_noticed():
    text = re.sub(r"__launch_bounds__\(.*?\)", "", source_of("float32", 1, 16).text)
    assert spilled_bytes(text, "sm_80", "-maxrregcount=32")


@pytest.mark.parametrize("jet", [1, 2])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", ["expm", *map(exhaustive, ("phi3", "cosm", "sinm"))])
def test_the_largest_size_in_registers(function, dtype, jet):
    most = largest(dtype, jet, function)
    assert most >= (64 if dtype == "float32" else 32) // (1 if function == "expm" else jet)
    assert isinstance(source_of(dtype, jet, most + 1, function), WorkspaceSource)


@pytest.mark.parametrize(("jet", "k"), [(1, 90), (2, 30)])
def test_a_long_program_is_refused_before_it_is_written(monkeypatch, jet, k):
    monkeypatch.delattr("taylorexp._engines.kernels.cuda.source.Emitter")
    with pytest.raises(NoKernelError, match="serves up to 168 products"):
        source_of("float32", jet, 4, "phi1", k=k)


@pytest.fixture(params=["address", "thread"])
def device(request):
    return sanitized_device(request.param)


def spread(a, n):
    """Interleaved copies of size n. Unlike zeros, they keep the norm and the mean diagonal."""
    return np.kron(a, np.eye(n // a.shape[-1], dtype=a.dtype))


def padded(a, n):
    return np.pad(a, (0, n - len(a)))


def sizes_in(layout, dtype, jet):
    return [n for n in range(1, largest(dtype, jet) + 1) if layout_of(dtype, jet, n) == layout]


def by_size(cases, layout, jet, fits):
    """The cases that this layout can hold, by the size that takes the most of those that remain."""
    for dtype in DTYPES:
        left = [case for case in cases if case.a.dtype == dtype]
        while True:
            groups = {
                n: [case for case in left if fits(n, len(case.a))]
                for n in sizes_in(layout, dtype, jet)
            }
            n, group = max(groups.items(), key=lambda item: len(item[1]))
            if not group:
                break
            yield n, group
            left = [case for case in left if not fits(n, len(case.a))]


def is_multiple(n, size):
    return n % size == 0


# A thread holds no 6 × 6 matrix, and in double precision no 4 × 4 one.
@pytest.mark.exhaustive
@pytest.mark.parametrize(("layout", "count"), [("thread", 26), ("warp", 42), ("block", 42)])
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_hard_cases(layout, count, sanitizer):
    checked, device = 0, sanitized_device(sanitizer)
    for n, cases in by_size(hard_cases(), layout, 1, is_multiple):
        stack = np.stack([spread(case.a, n) for case in cases] + [spread(cases[0].a, n)] * 2)
        stack[-2], stack[-1, -1, 0] = 0, np.nan
        (*results, one, spoiled) = run(device, stack)[0]
        for case, result in zip(cases, results, strict=True):
            assert error(result, spread(case.expected, n)) <= case.bound, case.name
        assert (one == np.eye(n)).all()
        assert np.isnan(spoiled).all()
        checked += len(cases)
    assert checked == count


@pytest.mark.parametrize(
    ("dtype", "n", "layout"),
    [
        ("float32", 4, "thread"),
        ("float32", 12, "warp"),
        ("float32", 24, "block"),
        ("float64", 3, "thread"),
        ("float64", 12, "warp"),
        ("float64", 24, "block"),
        exhaustive("float32", 64, "block"),
        exhaustive("float64", 32, "block"),
    ],
)
@races_in_float32
@pytest.mark.exhaustive_with(device=["thread"], layout=["warp"])
def test_every_entry_of_networks(device, dtype, n, layout):
    assert layout_of(dtype, 1, n) == layout
    least = 0 if layout != "block" else 8
    cases = [case for case in networks(dtype) if least < len(case.a) <= n]
    assert len(cases) >= 12
    (results,) = run(device, np.stack([padded(case.a, n) for case in cases]))
    for (name, a, expected, bound), result in zip(cases, results, strict=True):
        assert entrywise_error(result[: len(a), : len(a)], expected) <= bound, name
        assert result.min() >= 0, name


@pytest.mark.parametrize(
    ("dtype", "n", "layout"),
    [
        ("float32", 4, "warp"),
        ("float32", 16, "block"),
        ("float64", 8, "warp"),
        ("complex64", 4, "warp"),
        ("complex128", 8, "block"),
        exhaustive("float32", 32, "block"),
        exhaustive("float64", 16, "block"),
        exhaustive("complex64", 16, "block"),
        exhaustive("complex128", 4, "warp"),
        exhaustive("complex128", 16, "block"),
    ],
)
@races_in_float32
@pytest.mark.exhaustive_with(device=["thread"], layout=["block"])
def test_gradient_cases(device, dtype, n, layout):
    assert layout_of(dtype, 2, n) == layout
    cases = [case for case in gradient_cases() if case.a.dtype == dtype]
    a = np.stack([spread(case.a.conj(), n) for case in cases]).mT  # as autograd gives it
    upstream = np.stack([spread(case.expected[0], n) for case in cases])
    scales = np.resize(2.0 ** np.array([-30, 0, 24]), (len(a), 1, 1)).astype(a.real.dtype)
    gradients = run(device, a, upstream * scales)[1] / scales
    for case, gradient in zip(cases, gradients, strict=True):
        assert error(gradient, spread(case.expected[1], n)) <= case.bound, case.name


@pytest.mark.parametrize(("dtype", "n"), [("float32", 3), ("float64", 2)])
@races_in_float32
def test_gradients_of_entries_with_a_thread_for_each_matrix(device, dtype, n):
    """The gradient cases are too large for this layout."""
    assert layout_of(dtype, 2, n) == "thread"
    cases = [case for case in networks(dtype) if len(case.a) == n]
    a, upstream = np.stack([case.a for case in cases]), np.eye(n, k=n - 1, dtype=dtype)
    _, gradients = run(device, a.mT, np.broadcast_to(upstream, a.shape))
    for (name, a, _, bound), gradient in zip(cases, gradients, strict=True):
        expected = reference.frechet(a.T, upstream, reference.EVERY_ENTRY)
        assert entrywise_error(gradient, expected, a != 0) <= bound, name


def exact(function, a):
    if function.startswith("phi"):
        return reference.phi(a, int(function[-1]), 100)
    return reference.cos_and_sin(a)[function == "sinm"]


def check_other_function(device, function, dtype, jet, n, layout):
    """Norms for no doubling, a few and many, side by side with a matrix that is not finite."""
    assert layout_of(dtype, jet, n, function) == layout
    a, e = gaussian((4, n, n), [1e-3, 2.5, 12, 1], dtype), gaussian((4, n, n), 1, dtype, seed=1)
    a[-1, -1, 0] = np.nan
    results = run(device, *[a, e][:jet], function=function)
    assert all(np.isnan(x[-1]).all() for x in results)
    for k in range(3):
        # f([[A, E], [0, A]]) has f(A) and L(A, E) in its first row of blocks.
        whole = exact(function, np.block([[a[k], e[k]], [0 * a[k], a[k]]]) if jet == 2 else a[k])
        for result, expected, bound in zip(
            results, np.hsplit(whole[:n], jet), (60, 100), strict=False
        ):
            assert error(result[k], expected) < bound * roundoff(dtype)


# Sizes 5, 7, 9 and 13 do not fill their tiles.
@pytest.mark.parametrize(
    ("function", "dtype", "jet", "n", "layout", "sanitizer"),
    [
        ("cosm", "float32", 2, 3, "thread", "address"),
        exhaustive("cosm", "complex128", 1, 9, "block", "thread"),
        ("sinm", "float64", 2, 7, "warp", "address"),
        ("phi1", "complex64", 1, 2, "thread", "address"),
        ("phi2", "float32", 2, 5, "warp", "thread"),
        ("phi3", "float64", 2, 9, "block", "address"),
    ],
)
def test_other_functions(function, dtype, jet, n, layout, sanitizer):
    check_other_function(sanitized_device(sanitizer), function, dtype, jet, n, layout)


@pytest.mark.exhaustive
@pytest.mark.parametrize("layout", ["thread", "warp", "block"])
@pytest.mark.parametrize("jet", [1, 2])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", [name for name in OTHERS if name != "root"])
def test_other_functions_in_every_layout(device, function, dtype, jet, layout):
    sizes = [n for n in range(1, 18) if layout_of(dtype, jet, n, function) == layout]
    n = {"thread": sizes[-1], "warp": sizes[-1] - 1, "block": sizes[0]}[layout]
    check_other_function(device, function, dtype, jet, n, layout)


@pytest.mark.parametrize(
    ("dtype", "n", "layout"),
    [exhaustive("float32", 3, "thread"), ("float64", 5, "warp"), ("float32", 17, "block")],
)
@pytest.mark.exhaustive_with(device=["thread"])
def test_a_program_from_outside_the_library(device, dtype, n, layout):
    """The derivative of X = √A solves X L + L X = E. The launch checks the kernel first."""
    assert layout_of(dtype, 2, n, "root") == layout
    x, e = positive_definite(3, n), gaussian((3, n, n), 1, dtype, seed=1)
    value, derivative = run(device, (x @ x).astype(dtype), e, function="root")
    assert error(value, x) < 60 * roundoff(dtype)
    assert error(x @ derivative + derivative @ x, e) < 100 * roundoff(dtype)


def layouts_in_memory(a):
    yield a
    yield a.mT.copy().mT
    yield a[::-1, ::-1].copy()[::-1, ::-1]
    wide = np.full([2 * length for length in a.shape], np.nan, a.dtype)
    wide[::2, ::2, ::2] = a
    yield wide[::2, ::2, ::2]


# Sizes 7 and 17 do not fill their tiles, and 33 takes the largest block.
@pytest.mark.parametrize(
    ("dtype", "n"),
    [("float32", 4), ("complex64", 7), ("float32", 17), exhaustive("float32", 33)],
)
@pytest.mark.exhaustive_with(device=["thread"], n=[17])
def test_stacks_that_do_not_fill_a_block_in_any_layout(device, dtype, n):
    count = source_of(dtype, 1, n).matrices + 1
    a = gaussian((count, n, n), np.geomspace(0.01, 9, count), dtype)
    expected = np.stack([*map(reference.exp, a)])
    for x in layouts_in_memory(a):
        assert error(run(device, x)[0], expected) < 60 * roundoff(dtype)
    assert error(run(device, a[-1:])[0], expected[-1:]) < 60 * roundoff(dtype)


def launch_unchecked(device, n):
    """With no check first, which would wrap the sanitizer's report in an error of its own."""
    a = gaussian((3, n, n), 5, "float32")
    kernel = device.build(source_of("float32", 1, n).text, cuda.NAME)
    launch = cuda.CudaLaunch(task_for("float32", 1, len(a), n), device, [kernel])
    return launch.run([a])


@pytest.mark.parametrize(("n", "layout"), [(12, "warp"), (24, "block")])
@pytest.mark.parametrize("barrier", ["before", "after"])
def test_a_removed_barrier_is_caught(n, layout, barrier):
    """One of the two around the factors of each product."""
    assert layout_of("float32", 1, n) == layout
    pattern = {
        "before": r"team\.wait\(\);\s*(team\.offer)",
        "after": r"(team\.offer.*)\s*team\.wait\(\);",
    }
    device = SanitizedDevice("thread", partial(re.sub, pattern[barrier], r"\1"))
    with pytest.raises(SanitizerError, match="data race"):
        launch_unchecked(device, n)


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [
        ("count - first < HELD", "false", "heap-buffer-overflow"),
        ("rooms[BLOCK / TEAM][ROOM]", "rooms[BLOCK / TEAM][ROOM / 2]", "global-buffer-overflow"),
    ],
    ids=["past the stack", "past the shared memory"],
)
def test_a_planted_overrun_is_caught(right, wrong, report):
    device = SanitizedDevice("address", lambda text: text.replace(right, wrong))
    with pytest.raises(SanitizerError, match=report):
        launch_unchecked(device, 12 if "heap" in report else 24)


def test_options():
    a = gaussian((2, 3, 3), [1e-9, 3])
    (result,) = run(sanitized_device("address"), a, max_norm=2.0, minus_identity=True)
    assert error(result[0], reference.expm1(a[0])) < 1e-15
    assert np.isnan(result[1]).all()


@pytest.mark.parametrize("n", [2, 6, 13])
def test_indices_past_two_to_the_32(n):
    """Runs the last blocks alone, on addresses set back so that they land on real memory."""
    source = source_of("float64", 1, n, max_norm=60)
    built = compiler.load_kernel(compiler.build_kernel(source.text, cuda.NAME))
    first_block = 2**30
    skipped, a, out = first_block * source.matrices, gaussian((5, n, n), 3), np.empty((5, n, n))

    def kernel(blocks, threads, arguments, _):
        compiler.bind(built, words(arguments), blocks, threads, first_block)()

    start, end = ((x.ctypes.data - skipped * x.strides[0]) % 2**64 for x in (a, out))
    task = task_for("float64", 1, skipped + 5, n, max_norm=60)
    cuda.CudaLaunch(task, PretendDevice(None), [kernel]).start([start, *a.strides, end])
    assert error(out[4], reference.exp(a[4])) < 1e-15


@pytest.mark.parametrize("function", ["expm", "root"])
def test_a_kernel_that_fails_its_check_is_never_used(function):
    built = []

    def miscompile(text):
        built.append(text)
        return text.replace("sum[p ^ q][i][j] +=", "sum[p ^ q][i][j] += 1.001 *")

    device = SanitizedDevice("address", miscompile)
    for _ in range(2):
        with pytest.raises(BrokenKernelError, match="differs from the portable engine"):
            run(device, np.ones((1, 2, 2)), function=function)
    assert len(built) == len(set(built))


def test_every_cupy_name_in_the_source_exists():
    import array_api_compat.cupy as xp
    import cupy

    import taylorexp._backends.cupy  # noqa: F401

    paths = [*(ROOT / "taylorexp").rglob("*.py"), *(ROOT / "gpu_tests").glob("*.py")]
    # In these `xp` is the tracer, and never CuPy.
    traced = "_programs/*", "_language/derivative.py", "_language/tracer.py", "_language/program.py"
    traced += "_language/eager.py", "_language/double_double.py", "_integrators/refinement.py"
    text = "\n".join(path.read_text() for path in paths if not any(map(path.match, traced)))
    for root, pattern in (cupy, r"(?<![\w.])cupy\.(\w[\w.]*\w)"), (xp, r"\bxp\.(\w[\w.]*\w)"):
        names = set(re.findall(pattern, text))
        assert len(names) > 9
        for name in names:
            owner = root
            for part in name.split("."):
                assert hasattr(owner, part), name
                owner = getattr(owner, part)
    used = "mT device data strides diagonal clip astype get tolist reshape"
    assert set(used.split()) <= set(dir(cupy.ndarray))
    assert cupy.ndarray.__module__ == "cupy"


def test_the_cupy_and_pytorch_signatures_that_the_launch_relies_on():
    import cupy
    import torch

    assert hasattr(cupy.RawKernel, "kernel")
    assert "from_external(cls, obj)" in cupy.cuda.Stream.from_external.__doc__
    assert "is_capturing(self)" in cupy.cuda.Stream.is_capturing.__doc__
    assert {"fi->f", "di->d"} <= set(cupy.ldexp.types)
    assert all(hasattr(kind, "__enter__") for kind in (cupy.cuda.Device, cupy.cuda.Stream))
    assert hasattr(cupy.cuda.Device, "id")
    assert hasattr(cupy.cuda.MemoryPointer, "ptr")
    assert hasattr(torch.cuda.Stream, "__cuda_stream__")
    inspect.signature(torch.cuda.current_stream).bind("cuda:1")
    inspect.signature(cupy.empty).bind((1,), "f")

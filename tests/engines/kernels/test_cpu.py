"""The CPU kernel: its layouts and vector widths, its cache, and life without it."""

import ctypes
import functools
import mmap
import platform
import re
import shutil
import textwrap
import zipfile

import numpy as np
import pytest

import taylorexp as tx
from taylorexp._engines import choice
from taylorexp._engines.call import Call
from taylorexp._engines.kernels import cache
from taylorexp._engines.kernels.cpu import launch, loader
from taylorexp._engines.kernels.launch import Task
from taylorexp._engines.request import WORKING_KINDS, Request
from taylorexp._programs.exponential import EXPONENTIAL
from taylorexp._schemes.ladder import SINGLE

from taylorexp._sparse.kernels.designs import SparseDesign  # isort: skip
from taylorexp.bench import _structured
from tests import reference
from tests.cases import DTYPES, gaussian, hard_cases, networks
from tests.processes import ROOT, output_of, run_python, start_python
from tests.reference import error, roundoff

WORKS = """
import sys, numpy as np, taylorexp as tx
for n, count in (3, 37), (19, 2):
    a = np.random.default_rng(0).standard_normal((count, n, n)) - 30 * np.eye(n)
    x, y = tx.expm(a, engine="fused"), tx.expm(a, engine="portable")
    assert np.abs(x - y).max() < 1e-14 * np.abs(y).max()
assert "numba" not in sys.modules
print("compiled" if "taylorexp._engines.kernels.cpu.compiler" in sys.modules else "cached")
"""


def design_of(dtype, n=0, derivative=False, lanes=True):
    """Of the general kernel, or of the one for this size."""
    call = Call(EXPONENTIAL, Request(), (True,) * (1 + derivative))
    task = Task(call, *WORKING_KINDS[dtype], 1, n or 2)
    trace = task.trace(has_settings=not n, lifts=not n)
    return launch.Design(trace, *WORKING_KINDS[dtype], lanes, n)


def fenced(a):
    """A copy whose last byte is the last before a page that cannot be touched."""
    size = -(-a.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + mmap.PAGESIZE), np.uint8)
    assert not ctypes.CDLL(None).mprotect(
        ctypes.c_void_p(memory.ctypes.data + size), mmap.PAGESIZE, 0
    )
    copy = memory[size - a.nbytes : size].view(a.dtype).reshape(a.shape)
    copy[...] = a
    return copy


def assembly_of(design, triple, features, level=3):
    from llvmlite import binding

    from taylorexp._engines.kernels.cpu import builds, processor

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    chosen = processor.Processor(triple, "", features)
    module, machine = chosen.compiled(
        builds.Builds(design, chosen, chosen.vector_bytes).text, level
    )
    return machine.emit_assembly(module)


def called_by(design, triple, features, level=3):
    """The symbols that a kernel for that target leaves to the loader, but for Windows's own."""
    text = assembly_of(design, triple, features, level)
    named = re.findall(r"(?:\t(?:callq?|bl)\s+|movabsq\s+\$|:abs_g3:)([A-Za-z_][\w@]*)", text)
    named += re.findall(r"(\w+)@GOTPAGE\b", text)
    outside = {x.lstrip("_") for x in named if f"\n{x}:" not in text}
    return outside - {"chkstk"} if "windows" in triple else outside


def check_every_shape(monkeypatch, dtype, sizes):
    with monkeypatch.context() as patch:
        empty = np.empty
        for n in sizes:
            for count in (1, 3, 9, 17) if n < 30 else (2,):
                a = gaussian((count, n, n), np.geomspace(9, 0.1, count), dtype)
                expected = tx.expm_frechet(a.swapaxes(1, 2), a[::-1], engine="portable")
                patch.setattr(np, "empty", lambda *x: fenced(empty(*x)))
                transposed, contiguous = fenced(a).swapaxes(1, 2), fenced(a.swapaxes(1, 2))
                gapped = (fenced(x.repeat(2, -1))[..., 1::2] for x in (contiguous, a[::-1]))
                results = [
                    tx.expm_frechet(transposed, fenced(a[::-1]), engine="fused"),
                    tx.expm_frechet(contiguous, fenced(a)[::-1], engine="fused"),
                    tx.expm_frechet(*gapped, engine="fused"),
                ]
                patch.undo()
                assert error(np.array(results), np.array(expected)) < 40 * roundoff(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.exhaustive_with(dtype=["float64", "complex64"])
def test_every_tile_and_remainder_stays_within_its_arrays(monkeypatch, dtype):
    check_every_shape(monkeypatch, dtype, [*range(1, 27), 33, 64, 67])


@pytest.mark.parametrize(("dtype", "n"), [("float32", 43), ("float64", 32), ("complex128", 37)])
def test_no_term_within_a_band_is_left_out(dtype, n):
    # Two entries make a walk of two steps, from any place to any other, and nothing longer.
    i, k, j = np.random.default_rng(0).permuted(np.tile(np.arange(n), (1500, 1)), axis=1).T[:3]
    each, (a, e) = np.arange(1500), np.zeros((2, 1500, n, n), dtype)
    a[each, i, k], e[each, k, j] = 3j if "complex" in dtype else 3, 5
    exact = np.eye(n) + (a + e) + a @ e / 2
    assert error(tx.expm(a + e, engine="fused"), exact) < 20 * roundoff(dtype)
    assert error(tx.expm_frechet(a, e, engine="fused")[1], e + a @ e / 2) < 20 * roundoff(dtype)
    for below, above in (0, n), (n, 0), (1, 1), (0, 9):
        a = np.triu(np.tril(gaussian((n, n), 30, dtype), above), -below)
        assert error(tx.expm(a, engine="fused"), reference.exp(a)) < 30 * roundoff(dtype)


def test_a_large_matrix_takes_the_kernel_only_if_it_is_banded(monkeypatch):
    start, launches, ones = launch.CpuLaunch.start, [], np.full((200, 200), 0.01)
    monkeypatch.setattr(launch.CpuLaunch, "start", lambda *x: launches.append(1) or start(*x))

    def takes_it(a, **options):
        launches.clear()
        tx.expm(a, **options)
        return bool(launches)

    assert all(map(takes_it, [np.triu(ones), np.tril(ones, 1), np.triu(np.tril(ones, 2), -2)]))
    assert not any(map(takes_it, [ones, np.eye(200), np.triu(ones, -50)]))
    assert not takes_it(np.triu(ones), engine="portable")


def test_vectors_as_wide_as_avx512s(monkeypatch):
    wide = functools.cache(lambda design, **_: loader.Kernel(design, True, vector_bytes=64))
    monkeypatch.setattr(launch, "kernel_for", wide)
    monkeypatch.setattr(launch, "vector_bytes", lambda: 64)
    monkeypatch.setattr(choice, "choose", choice.choose.__wrapped__)
    check_every_shape(monkeypatch, "float64", [2, 7, 8, 9, 16, 25])


@pytest.mark.parametrize(
    ("cpu", "features", "vector_bytes"), [("haswell", "+avx,+avx2,+fma", 32), ("x86-64", "", 16)]
)
@pytest.mark.exhaustive
def test_older_processors(tmp_path, cpu, features, vector_bytes):
    code = (
        WORKS
        + """
from tests.cases import hard_cases
from tests.reference import error
for case in hard_cases():
    if case.a.dtype == float:
        assert error(tx.expm(np.stack([case.a] * 5)), case.expected) <= case.bound, case.name
"""
    )
    code += "print(sys.modules['taylorexp._engines.kernels.cpu.processor'].host().vector_bytes)"
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    assert run_python(code, NUMBA_CACHE_DIR=tmp_path, **target).endswith(f"\n{vector_bytes}\n")


def test_two_processes_compile_at_once_and_a_later_one_needs_no_compiler(tmp_path):
    both = [start_python("-c", WORKS, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert "compiled\n" in [output_of(process) for process in both]
    file = max((tmp_path / "taylorexp").iterdir(), key=lambda x: x.stat().st_size)
    assert run_python(WORKS, NUMBA_CACHE_DIR=tmp_path) == "cached\n"
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert run_python(WORKS, NUMBA_CACHE_DIR=tmp_path) == "compiled\n"


def test_a_cache_that_is_damaged_or_cannot_be_written_is_only_a_miss(tmp_path, monkeypatch):
    code = b"object\nfile"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    cache.store("key", code)
    assert cache.load("key") == code
    (file,) = tmp_path.rglob("*.kernel")
    for content in b"", file.read_bytes()[:-1]:
        file.write_bytes(content)
        assert cache.load("key") is None
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file))  # no folder can be made in a file
    cache.store("key", code)
    assert cache.load("key") is None


FALLS_BACK = """
import math, numpy, warnings, taylorexp as tx
with warnings.catch_warnings(record=True, action="always") as caught:
    for dtype in "fd":
        assert abs(tx.expm(numpy.eye(2, dtype=dtype))[0, 0] - math.e) < 1e-6
print(len(caught), *(x.message for x in caught))
try:
    tx.expm([[1.0]], engine="fused")
except RuntimeError as error:
    print(error)
"""


def test_an_llvmlite_that_fails_to_import_gives_one_warning_with_the_reason(tmp_path):
    (tmp_path / "llvmlite.py").write_text("raise SystemError('built for another C library')")
    warning, error = run_python(FALLS_BACK, PYTHONPATH=tmp_path).splitlines()
    assert warning.startswith("1 ")
    assert all("built for another C library" in line for line in (warning, error))


def test_without_llvmlite_there_is_no_warning():
    output = run_python('import sys; sys.modules["llvmlite"] = None' + FALLS_BACK)
    assert output == "0\nthe fused CPU kernel needs llvmlite, which is not installed\n"


def test_a_cached_kernel_where_executable_memory_is_forbidden():
    tx.expm(np.eye(2))
    forbid = "import ctypes, sys, numpy\nif ctypes.CDLL(None).prctl(65, 1, 0, 0, 0): sys.exit()"
    output = run_python(forbid + FALLS_BACK)
    if not output:
        pytest.skip("this Linux has no PR_SET_MDWE")
    assert output.startswith("1 the fused CPU kernel could not be loaded")


def test_a_release_without_source_never_runs_anothers_kernel(tmp_path):
    code = """
        import taylorexp as tx
        assert ".zip" in tx.__file__
        print(round(tx.expm([[0.0, 1.0], [0.0, 0.0]], engine="fused")[0, 0]))
    """
    for release in 1, 2:
        with zipfile.ZipFile(archive := tmp_path / f"{release}.zip", "w") as files:
            for path in (ROOT / "taylorexp").rglob("*.py"):
                text = path.read_text().replace("(f, d - xp", f"(f, {release} * d - xp")
                files.writestr(str(path.relative_to(ROOT)), text)
        first = f"import sys; sys.path.insert(0, {str(archive)!r})"
        assert run_python(first + textwrap.dedent(code), NUMBA_CACHE_DIR=tmp_path) == f"{release}\n"


@pytest.mark.parametrize("module", ["_programs/exponential.py", "_engines/kernels/cpu/simd.py"])
def test_source_that_changes_under_a_live_process(tmp_path, module):
    """One of these modules is loaded before the change, and the other after it."""
    shutil.copytree(ROOT / "taylorexp", tmp_path / "taylorexp")
    path = tmp_path / "taylorexp" / module
    start = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import taylorexp as tx\n"
    edit = f"open({str(path)!r}, 'a').write('# changed')\n"
    call = "tx.expm([[0.0]]); print('taylorexp._engines.kernels.cpu.compiler' in sys.modules)"
    runs = (start + edit + call, start + call, start + call)
    compiled = [run_python(code, NUMBA_CACHE_DIR=tmp_path / "cache").strip() for code in runs]
    assert compiled == ["True", "True", "False"]


@pytest.mark.parametrize(
    ("triple", "features", "n"),
    [
        ("x86_64-unknown-linux-gnu", "", 0),
        ("x86_64-pc-windows-msvc", "+avx,+avx2,+fma,+avx512f", 3),
        ("arm64-apple-darwin", "", 0),
        ("aarch64-unknown-linux-gnu", "", 2),
        *(
            pytest.param(triple, features, n, marks=pytest.mark.exhaustive)
            for triple in ("x86_64-pc-windows-msvc", "x86_64-apple-darwin", "aarch64-windows-msvc")
            for features in ("", "+avx,+avx2,+fma")[: 1 + ("x86" in triple)]
            for n in (0, 4)
        ),
    ],
)
@pytest.mark.parametrize("level", [0, 3])
def test_a_kernel_calls_only_what_the_loader_binds(triple, features, n, level):
    outside = called_by(design_of("complex64", n), triple, features, level)
    assert outside == {x.lstrip("_") for x in loader.external_functions()} - {"chkstk"}


def test_a_kernel_for_avx2_has_no_masked_store():
    text = assembly_of(design_of("float32"), "x86_64-unknown-linux-gnu", "+avx,+avx2,+fma")
    assert "vblendvps" in text
    assert "maskmov" not in text


@pytest.mark.parametrize("triple", ["x86_64-pc-windows-msvc", "arm64-apple-darwin"])
def test_the_sparse_kernels_call_nothing(triple):
    sparse = (SparseDesign(SINGLE, parts, 4) for parts in [(2,), (1, 1, 2)])
    assert not any(called_by(design, triple, "") for design in sparse)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_kernel_of_one_tiny_size(monkeypatch, dtype, n):
    """On the hard cases and networks of that size, with a last group that is not full."""
    real = np.finfo(dtype).dtype.name
    hard = [c for c in hard_cases() if len(c.a) == n and np.result_type(c.a, dtype) == dtype]
    hard = [c for c in hard if c.a.real.dtype == real]
    sparse = [c for c in networks(real) if len(c.a) == n and dtype == real]
    a = gaussian((8195, n, n), np.geomspace(1e-9, 20, 8195), dtype)
    a[3 : 3 + len(hard + sparse)], a[0, 0, 0] = [c.a for c in hard + sparse], -np.inf
    empty = np.empty
    with monkeypatch.context() as patch:
        patch.setattr(np, "empty", lambda *x, **k: fenced(empty(*x, **k)))
        result = tx.expm(fenced(a))
    assert design_of(dtype, n) in loader._loaded
    assert np.isnan(result[0]).all()
    for case, x in zip(hard + sparse, result[3:], strict=False):
        measure = error if any(case is c for c in hard) else reference.entrywise_error
        assert measure(x, case.expected) <= case.bound, case.name
    some = slice(None, 100, -100)
    for got, truth in (result, reference.exp), (tx.expm1m(a), reference.expm1):
        assert error(got[some], np.stack([*map(truth, a[some])])) < 100 * roundoff(dtype)
    assert error(tx.expm(a.swapaxes(1, 2))[some].swapaxes(1, 2), result[some]) < 1e-5
    assert np.isnan(tx.expm(a, max_norm=10)[-1]).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_single_numbers_over_the_whole_range(dtype):
    info = np.finfo(dtype)
    x = np.linspace(
        np.log(info.smallest_subnormal) - 9, np.log(info.max) - 0.01, 20_000, dtype=dtype
    )
    wide = x.astype(np.longdouble)
    for function, exact in (tx.expm, np.exp(wide)), (tx.expm1m, np.expm1(wide)):
        errors = np.abs(function(x[:, None, None])[:, 0, 0] - exact)
        assert (errors <= 3 * roundoff(dtype) * np.abs(exact) + info.smallest_subnormal).all()


@pytest.mark.parametrize("n", [5, 40])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_lifting_keeps_subnormal_results_large_results_and_the_callers_mode(engine, dtype, n):
    info, mild = np.finfo(dtype), np.triu(gaussian((n, n), 2, dtype))
    for rate in np.log(info.tiny) + np.array([-8, 3]), [np.log(info.max) - 4] * 2:
        # The last state is too fast for the shift to take the decay out.
        a = np.stack([mild + np.diag([r] * (n - 1) + [-9 * abs(r)]) for r in rate] * 5).astype(
            dtype
        )
        for x, y in zip(tx.expm(a, engine=engine)[:2], a, strict=False):
            exact = reference.exp(y, reference.EVERY_ENTRY)
            allowed = 30 * abs(rate[0]) * roundoff(dtype) * np.abs(exact).max()
            assert np.abs(x - exact).max() <= allowed + n * float(info.smallest_subnormal)
            assert x[0, 0] != 0
    assert info.tiny * info.dtype.type(0.25) > 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is x86's")
def test_no_product_meets_a_subnormal_number(monkeypatch, products):
    """Counts the products after which the processor's flag for such an operand is set."""
    from taylorexp._engines.kernels.cpu.simd import SimdTarget

    multiply = SimdTarget.multiply_add

    def counting(m, *arguments):
        before = m.products.value
        m.w.set_mode(m.w.mode() & ~2)
        multiply(m, *arguments)
        m.products.value = before + m.w.select((m.w.mode() & 2) > 0, 1, 0)

    def counts():
        kernel = loader.Kernel(design_of("float32", lanes=False), may_be_quick=False)
        monkeypatch.setattr(launch, "kernel_for", lambda *_, **__: kernel)
        products.clear()
        for make in _structured._FAMILIES.values():
            tx.expm(make(16, 64, np.random.default_rng(0)).astype("float32"))
        return list(products)

    monkeypatch.setattr(cache, "load", lambda _: None)
    monkeypatch.setattr(cache, "store", lambda *_: None)
    monkeypatch.setattr(choice, "choose", choice.choose.__wrapped__)
    monkeypatch.setattr(SimdTarget, "multiply_add", counting)
    assert counts() == [0, 0, 0]
    monkeypatch.setattr(SimdTarget, "lift", lambda *_: 1.0)
    assert min(counts()) >= 16


def test_import_loads_no_extra():
    loaded = run_python("import sys, taylorexp; print(*sys.modules)").split()
    assert not {"numba", "llvmlite", "torch", "cupy", "dask", "jax", "scipy"} & set(loaded)

"""The CPU kernel: its layouts and vector widths, its cache, and life without Numba."""

import ctypes
import mmap

import numpy as np
import pytest

import taylorexp as tx
from taylorexp._engines import choice
from taylorexp._engines.fused import cache
from taylorexp._engines.fused.cpu import launch, loader
from taylorexp._engines.fused.machine import Variant
from taylorexp._functions import EXPONENTIAL
from taylorexp._schemes.ladder import DOUBLE
from tests.cases import DTYPES, gaussian
from tests.processes import output_of, run_python, start_python
from tests.reference import error, roundoff

WORKS = """
import sys, numpy as np, taylorexp as tx
for n, count in (3, 37), (19, 2):
    a = np.random.default_rng(0).standard_normal((count, n, n)) - 30 * np.eye(n)
    x, y = tx.expm(a, engine="fused"), tx.expm(a, engine="portable")
    assert np.abs(x - y).max() < 1e-14 * np.abs(y).max()
print("compiled" if "numba" in sys.modules else "cached")
"""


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
def test_every_tile_and_remainder_stays_within_its_arrays(monkeypatch, dtype):
    check_every_shape(monkeypatch, dtype, [*range(1, 27), 33, 64, 67])


def test_vectors_as_wide_as_avx512s(monkeypatch):
    from taylorexp._engines.fused.cpu.compiler import compile_kernel

    wide = loader.link(compile_kernel(Variant(EXPONENTIAL, DOUBLE, 1, 2), vector_bytes=64))
    monkeypatch.setattr(launch, "kernel_for", lambda _: wide)
    monkeypatch.setattr(choice, "_choose", choice._choose.__wrapped__)
    check_every_shape(monkeypatch, "float64", [2, 7, 8, 9, 16, 25])


@pytest.mark.parametrize(
    ("cpu", "features", "vector_bytes"), [("haswell", "+avx,+avx2,+fma", 32), ("x86-64", "", 16)]
)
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
    run_python(code, NUMBA_CACHE_DIR=tmp_path, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features)
    (file,) = tmp_path.rglob("*.kernel")
    assert int(file.read_bytes().split(b"\n")[2]) == vector_bytes


def test_two_processes_compile_at_once_and_a_later_one_needs_no_compiler(tmp_path):
    both = [start_python("-c", WORKS, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    assert "compiled\n" in [output_of(process) for process in both]
    (file,) = (tmp_path / "taylorexp").iterdir()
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


def test_a_numba_that_fails_to_import_leaves_the_portable_engine(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('built for another NumPy')")
    code = """
        import math, taylorexp as tx
        assert abs(tx.expm([[1.0]])[0, 0] - math.e) < 1e-15
        try:
            tx.expm([[1.0]], engine="fused")
        except RuntimeError as error:
            print(error)
    """
    assert "built for another NumPy" in run_python(code, PYTHONPATH=tmp_path)


def test_import_loads_no_extra():
    loaded = run_python("import sys, taylorexp; print(*sys.modules)").split()
    assert not {"numba", "llvmlite", "torch", "cupy", "dask", "jax", "scipy"} & set(loaded)

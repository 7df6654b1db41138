"""gpu_tests and the GPU's benchmark, as far as they run without a GPU."""

import re
import textwrap

import pytest

from . import standins
from .processes import output_of, start_python

PYTEST = "-m", "pytest", "gpu_tests", "-q", "-p", "no:cacheprovider"
needs_stand_in = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")

# Most of the time goes to building CuPy's kernels, of which each dtype and each function has its
# own. `nox -s cupy_stand_in` runs what is left out here.
ON_THE_STAND_IN = {
    "device": (
        "(test_cupy_device or falls_back) "
        "and not (other_functions and not cosm-value) and not (whole_jobs and discretize)",
        60,
    ),
    "values": (
        "((hard_case and not on_a_device) or (any_size and float32) "
        "or (birth_chain and float32-6-) or (no_neighbour and float32) "
        "or (many_times and t0-float32)) and not fused "
        "or (every_library and float32) or (long_times and heat and fused) "
        "or (does_not_show and single) or (every_size and float32-33)",
        100,
    ),
}


def passed(*arguments):
    return int(re.search(r"(\d+) passed", output_of(start_python(*PYTEST, *arguments)))[1])


@needs_stand_in
def test_cupy_makes_a_cooperative_launch_on_the_stand_in():
    assert passed("--short", "--cupy-stand-in", "-n1", "-k", "large and dtypes and float32") == 1


@needs_stand_in
@pytest.mark.parametrize("part", ON_THE_STAND_IN)
@pytest.mark.exhaustive_with(part=["values"])
def test_the_cupy_half_passes_on_the_stand_in(part):
    selection, at_least = ON_THE_STAND_IN[part]
    assert passed("--cupy-stand-in", "-k", selection) >= at_least


def test_the_short_suite_passes_on_the_cpu():
    # Mostly on the engine that compiles nothing. tests/ has the CPU's kernels, and JAX's.
    fewer = (
        "torch-portable or test_sparse or none_is_left or (torch and (plan or strided or nan_and))"
        " or (test_large and torch and float32) or (half_precision and torch-float16)"
        " or (test_basics and test_gradient and jax) or (test_compilers and jax)"
    )
    assert passed("--short", "--on-cpu", "-n", 2, "-k", fewer) >= 50


PLANTED = """
    import os, signal, sys, time, warnings
    import pytest

    def pytest_pyfunc_call(pyfuncitem):
        name = pyfuncitem.callspec.params["name"]
        assert sys.modules["flint"] is None
        assert "SPOILED" not in os.environ
        if name == "cosm":
            os.kill(os.getpid(), signal.SIGKILL)
        if name == "sinm":
            time.sleep(300)
        if name == "phim":
            os.environ["SPOILED"] = "like a CUDA context"
            warnings.warn("using the portable engine", RuntimeWarning)
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(item):
        item.funcargs["arrays"] = None  # so that no worker imports PyTorch
"""


@pytest.mark.exhaustive
def test_a_crash_a_hang_or_a_warning_fails_one_short_test_alone(tmp_path):
    (tmp_path / "planted.py").write_text(textwrap.dedent(PLANTED))
    options = "--short", "--on-cpu", "-p", "planted", "--hang-after=3", "-n", 1
    chosen = "-k", "test_value_and_gradient and torch-portable and (cosm or sinm or phim or logm)"
    output = output_of(start_python(*PYTEST, *options, *chosen, PYTHONPATH=tmp_path), code=1)
    assert "3 failed, 1 passed" in output
    for reason in "died with status -9", "the worker hung", "it warned: ['using the portable":
        assert reason in output


@pytest.mark.parametrize("options", [[], ["--short", "-n1"]], ids=["long", "short"])
def test_it_fails_clearly_without_a_gpu(options):
    output = output_of(start_python(*PYTEST, *options, CUDA_VISIBLE_DEVICES=""), code=4)
    assert "needs an NVIDIA GPU" in output


def benchmark_on_the_stand_in(prelude="", code=0):
    """Its output, and the cells of each row."""
    lines = [
        "import sys",
        "sys.modules['cupyx.scipy.linalg'] = None",  # CuPy's own expm needs cuSOLVER
        "from tests.standins import cupy_host; cupy_host.install()",
        textwrap.dedent(prelude),
        "from taylorexp.bench._command import main",
        "sys.exit(main(['--device', 'cuda', '--quick']))",
    ]
    output = output_of(start_python("-c", "\n".join(lines)), code)
    header, *rows = (x.split(" | ") for x in re.findall(r"\| (.*) \|$", output, re.MULTILINE))
    return output, [dict(zip(header, row, strict=True)) for row in rows]


@needs_stand_in
def test_the_benchmark_times_every_engine():
    _, rows = benchmark_on_the_stand_in()
    assert len(rows) == 4
    for row in rows:
        for engine in "default", "fused", "portable", "portable, max_norm":
            assert re.fullmatch(r"[\d.]+ [µm]?s", row[engine]), row


@needs_stand_in
@pytest.mark.exhaustive
def test_the_benchmark_reports_a_kernel_that_fails_its_check():
    prelude = """
        from taylorexp._backends.cupy import CuPyMemory
        CuPyMemory.build = lambda *_: lambda *_: None
    """
    output, rows = benchmark_on_the_stand_in(prelude, code=1)
    assert [row["fused"] for row in rows] == ["FAILED"] * 4
    assert output.count("differs from the portable engine") >= 4


@pytest.mark.parametrize(("free", "least", "most"), [(2**34, 1e8, 2e8), (2**31, 2e7, 5e7)])
def test_the_benchmarks_stacks_are_large_but_fit_the_gpu(free, least, most):
    from taylorexp.bench import _gradients, _measure, _speed

    session = _measure.Session("cuda", quick=False)
    session._gpu_memory = free
    for size in _speed.STACKS + [size for size in _gradients.SIZES if size[0]]:
        count, n = session.filling(size, "float32")
        assert n == size[1]
        assert least <= 4 * count * n * n <= most

"""The suite for real hardware. Two options run parts of it without any, which proves less."""

import sys
from collections import Counter
from pathlib import Path

import pytest

from taylorexp._backends import backend_of
from taylorexp._engines.kernels.cuda import launch
from taylorexp._engines.request import NoKernelError
from tests import libraries

from . import workers

SHORT = Path(__file__).parent / "short"
ON_GPU = ("torch-cuda", "torch-cuda-fused", "cupy", "cupy-fused")
ON_CPU = ("torch", "torch-fused")
ON_STAND_IN = ("cupy", "cupy-fused")
WANTED = {
    "library": lambda name: True,
    "portable": lambda name: "fused" not in name,
    "fused": lambda name: "fused" in name,
    "tensors": lambda name: "torch" in name,
    "cupy_arrays": lambda name: "cupy" in name,
}
# Any other reason for having no kernel, a failed check above all, is a failure.
NOT_SERVED = "serves n up to", "serves up to"
STAND_IN = pytest.StashKey()
calls = Counter()  # of the running test, that asked for the kernel


class KernelWhereItServes(libraries.Library):
    """A test of many sizes goes on past one that is too large, on the portable engine."""

    def run(self, function, *arguments, **options):
        try:
            result = super().run(function, *arguments, **options)
        except NoKernelError as error:
            if not any(reason in str(error) for reason in NOT_SERVED):
                raise
            calls["refused"] += 1
            return self.call(function, *arguments, engine="portable", **options)
        calls["served"] += 1
        return result


def pytest_addoption(parser):
    parser.addoption("--on-cpu", action="store_true", help="run PyTorch's half on CPU tensors")
    parser.addoption("--cupy-stand-in", action="store_true", help="run CuPy's half on the CPU")
    parser.addoption("--short", action="store_true", help="run gpu_tests/short, on every core")
    workers.add_options(parser)


def pytest_ignore_collect(collection_path, config):
    return collection_path.is_relative_to(SHORT) != config.getoption("--short") or None


def pytest_configure(config):
    if config.getoption("--short"):
        sys.modules["flint"] = None  # so that a machine which has it runs what the others run
        if not workers.install(config):
            return  # only the workers touch the device
    if config.getoption("--cupy-stand-in"):
        from tests.standins import cupy_host

        config.stash[STAND_IN] = cupy_host.install()
    elif not config.getoption("--on-cpu"):
        import torch

        if not torch.cuda.is_available():
            raise pytest.UsageError("gpu_tests needs an NVIDIA GPU, and PyTorch finds none")


def names_for(config):
    if STAND_IN in config.stash:
        return ON_STAND_IN
    return ON_CPU if config.getoption("--on-cpu") else ON_GPU


def pytest_report_header(config):
    return [] if names_for(config) == ON_GPU else ["on the CPU: none of these results is a GPU's"]


def pytest_generate_tests(metafunc):
    for fixture in WANTED.keys() & metafunc.fixturenames:
        chosen = list(filter(WANTED[fixture], names_for(metafunc.config)))
        loaded = [KernelWhereItServes(*libraries.load(name)) for name in chosen]
        metafunc.parametrize(fixture, loaded, ids=chosen)


def applies(item):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    used = [given[fixture] for fixture in WANTED.keys() & given.keys()]
    if not all(isinstance(x, libraries.Library) for x in used):
        return False  # it is of the other half
    # CuPy may give NaN for this one, and test_cupy_device.py has it.
    is_flushed = getattr(given.get("case"), "name", None) == "norm overflows, float32"
    return not (is_flushed and any("cupy" in x.name for x in used))


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    calls.clear()
    stand_in = item.config.stash.get(STAND_IN, None)
    if stand_in:
        stand_in.illegal.clear()
    result = yield
    assert not (stand_in and stand_in.illegal), f"a capture forbids {stand_in.illegal}"
    if calls["refused"] and not calls["served"]:
        pytest.skip("the kernel serves none of this test's calls")
    return result


@pytest.fixture
def device(request):
    return "cpu" if request.config.getoption("--on-cpu") else "cuda"


@pytest.fixture
def stand_in(request):
    """The stand-in under CuPy, with its `log`; on a GPU, None."""
    return request.config.stash.get(STAND_IN, None)


@pytest.fixture
def unused_device(monkeypatch, device):
    """Forgets the kernels and warnings of an array's device, and gives its Memory."""
    if device == "cpu":
        pytest.skip("CPU tensors have no CUDA kernel")

    def forget(x):
        memory = backend_of(x).memory_of(x)
        monkeypatch.setattr(launch, "_checked", {})
        monkeypatch.setattr(memory, "has_warned", False)
        return memory

    return forget

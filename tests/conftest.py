import gc
import os

import pytest

from . import libraries

os.environ.pop("TAYLOREXP_ENGINE", None)
# Idle threads that spin would take the cores from the other workers.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("JAX_PLATFORMS", "cpu")

collect_ignore = [] if "mlx" in libraries.REQUESTED else ["backends/test_mlx.py"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in item.iter_markers("exhaustive_with"):
            if all(item.callspec.params[name] in values for name, values in mark.kwargs.items()):
                item.add_marker(pytest.mark.exhaustive)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through PyTorch, JAX and all the tests


@pytest.fixture(params=libraries.REQUESTED)
def library(request):
    return libraries.load(request.param)


@pytest.fixture(params=[name for name in libraries.REQUESTED if "fused" not in name])
def portable(request):
    """For the functions that have no kernel."""
    return libraries.load(request.param)


@pytest.fixture(params=[x for x in libraries.REQUESTED if "device" not in x and x != "mlx"])
def host(request):
    """Where a matrix in doubt is done again."""
    return libraries.load(request.param)


@pytest.fixture(params=["portable", "fused"])
def engine(request):
    return request.param


@pytest.fixture
def products(monkeypatch):
    """A list that gains the number of matrices in each product, on either CPU engine."""
    from taylorexp._backends.torch.operations import RecordedOperations
    from taylorexp._engines.kernels.cpu.launch import CpuLaunch
    from taylorexp._engines.kernels.cpu.layout import HEADER
    from taylorexp._engines.portable.in_place import InPlaceOperations
    from taylorexp._engines.portable.operations import Operations

    counted, inside = [], []

    def counting(multiply):
        def wrapper(self, left, *others):
            if not inside:
                counted.append(left.shape[0])
            inside.append(True)
            try:
                return multiply(self, left, *others)
            finally:
                inside.pop()

        return wrapper

    for owner in (Operations, InPlaceOperations, RecordedOperations):
        monkeypatch.setattr(owner, "multiply_add", counting(owner.multiply_add))
    run, work, seen = CpuLaunch.start, CpuLaunch._work, []

    def counting_run(*arguments):
        statuses = run(*arguments)
        counted.append(seen[-1][HEADER.index("products")])
        return statuses

    monkeypatch.setattr(
        CpuLaunch, "_work", lambda self, args: seen.append(args) or work(self, args)
    )
    monkeypatch.setattr(CpuLaunch, "start", counting_run)
    return counted


@pytest.fixture(params=[name for name in libraries.REQUESTED if "torch" in name])
def tensors(request):
    return libraries.load(request.param)

"""The short suite's order, its `arrays` fixture, and the warnings that fail a test."""

import warnings

import pytest

import taylorexp as tx

from . import libraries

# The most basic first.
FILES = "basics", "functions", "hard_cases", "large", "compilers", "streams", "sparse"


def pytest_collection_modifyitems(config, items):
    def is_available(item):
        is_cupy = item.callspec.params["arrays"].startswith("cupy")
        if config.getoption("--cupy-stand-in"):
            return is_cupy
        return not (is_cupy and config.getoption("--on-cpu"))

    config.hook.pytest_deselected(items=[item for item in items if not is_available(item)])
    items[:] = filter(is_available, items)
    items.sort(key=lambda item: FILES.index(item.path.stem.removeprefix("test_")))
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("default"))  # another library's are no failure


@pytest.fixture
def arrays(request, monkeypatch, device, stand_in):
    """The library that `libraries.on` names. Its engine is that of every call in the test."""
    library, _, engine = request.param.partition("-")
    monkeypatch.setenv("TAYLOREXP_ENGINE", engine or "auto")
    dtype = request.node.callspec.params.get("dtype", "float32")
    return libraries.CLASSES[library]("cpu" if stand_in else device, dtype)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A fall-back to the portable engine fails the test. Raised, its warning might be caught."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            return (yield)
        finally:
            ours = RuntimeWarning, tx.AccuracyWarning
            if messages := [str(x.message) for x in caught if issubclass(x.category, ours)]:
                pytest.fail(f"it warned: {messages}")

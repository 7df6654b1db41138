"""Imports point one way."""

import ast
import importlib.util

import pytest

from .processes import ROOT

LAYERS = [
    "bench",
    "integrate",
    "_integrators",
    "_api",
    "_backends",
    "_functions",
    "_engines",
    "_schemes",
]


def imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[2:])
def test_a_layer_imports_only_from_itself_and_those_below(layer):
    names = {
        name for path in (ROOT / "taylorexp" / layer).rglob("*.py") for name in imported_by(path)
    }
    own = {name.split(".")[1] for name in names if name.startswith("taylorexp.")}
    assert layer in own
    assert own <= set(LAYERS[LAYERS.index(layer) :])
    if layer != "_backends":
        assert not {name.partition(".")[0] for name in names} & {"torch", "jax", "dask", "scipy"}


def test_no_backend_names_a_function():
    names = {x for path in (ROOT / "taylorexp/_backends").rglob("*.py") for x in imported_by(path)}
    assert {x for x in names if "._functions" in x} == {
        f"taylorexp._functions.{name}" for name in ("FUNCTIONS", "JOBS")
    }

"""Imports point one way."""

import ast
import importlib.util

import pytest

from .processes import ROOT

# For each package, its parts from the top down. A part imports only from itself and those below.
LAYERS = {
    "": "bench scipy torch integrate _integrators _api _backends _sparse _drivers _machine _schemes "
    "_pyinstaller _sources",
}


def imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_a_layer_imports_only_from_itself_and_those_below(package):
    prefix, layers = ".".join(["taylorexp", *package.split()]) + ".", LAYERS[package].split()
    folder = ROOT.joinpath(*prefix.split("."))
    assert {x.stem for x in folder.iterdir() if x.stem[:2] != "__"} - {"py"} == set(layers)
    for index, layer in enumerate(layers):
        paths = [*(folder / layer).rglob("*.py"), *folder.glob(f"{layer}.py")]
        names = {name for path in paths for name in imported_by(path)}
        own = {name.removeprefix(prefix).partition(".")[0] for name in names if prefix in name}
        assert not own & set(layers[:index]), layer


@pytest.mark.parametrize("layer", ["_integrators", "_api", "_drivers", "_machine", "_schemes"])
def test_only_the_backends_import_a_library(layer):
    paths = (ROOT / "taylorexp" / layer).rglob("*.py")
    libraries = {name.partition(".")[0] for path in paths for name in imported_by(path)}
    assert "taylorexp" in libraries
    assert not libraries & {"torch", "jax", "dask", "scipy", "cupy", "numba"}


def test_no_backend_names_a_function():
    names = {x for path in (ROOT / "taylorexp/_backends").rglob("*.py") for x in imported_by(path)}
    assert {x for x in names if "._functions" in x} == {
        f"taylorexp._drivers.{name}" for name in ("FUNCTIONS", "JOBS")
    }

"""Imports point one way, at every level, and the programs know nothing of what runs them."""

import ast
import importlib.util
from graphlib import CycleError, TopologicalSorter

import pytest

from .processes import ROOT

# From the top down.
LAYERS = "bench precompile __main__ _patching scipy jax torch integrate _integrators"
LAYERS += " _api _backends _sparse"
LAYERS += " _drivers _remedies _engines _programs _language _schemes _warning _lazy _sources"
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "taylorexp").rglob("*.py")
}


def imported_by(module):
    """Inside its functions too."""
    package = ".".join(PATHS[module].relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{source}.{alias.name}" for alias in node.names):
                yield name if name in PATHS else source


IMPORTS = {module: set(imported_by(module)) for module in PATHS}


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def imports_of(package):
    found = {x for module, names in IMPORTS.items() if within(module, package) for x in names}
    assert found
    return found


def order_of_parts(package, imports):
    """Each subpackage counts as one part, and so does the package's own module."""

    def part(module):
        return ".".join(module.split(".")[: package.count(".") + 2])

    graph = {}
    for module in (x for x in imports if within(x, package)):
        inside = {part(x) for x in imports[module] if within(x, package)}
        graph.setdefault(part(module), set()).update(inside - {part(module)})
    return [*TopologicalSorter(graph).static_order()]


@pytest.mark.parametrize("package", [x for x, path in PATHS.items() if path.stem == "__init__"])
def test_no_import_runs_in_a_circle(package):
    assert package in order_of_parts(package, IMPORTS)


def test_a_circle_through_a_subpackage_would_be_found():
    planted = {**IMPORTS, "taylorexp._language.trace": {"taylorexp._engines.kernels.cpu.llvm"}}
    planted["taylorexp._engines.kernels.cpu.layout"] = {"taylorexp._language.trace"}
    with pytest.raises(CycleError):
        order_of_parts("taylorexp", planted)


@pytest.mark.parametrize("layer", LAYERS.split()[7:-1])
def test_a_layer_imports_only_from_itself_and_those_below(layer):
    names, layers = imports_of(f"taylorexp.{layer}"), LAYERS.split()
    own = {name.split(".")[1] for name in names if within(name, "taylorexp")}
    assert own <= set(layers[layers.index(layer) :])
    if layer != "_backends":
        libraries = {name.partition(".")[0] for name in names}
        libraries -= {"scipy"} if layer == "_sparse" else set()  # whose LU serves stiff problems
        assert not libraries & {"torch", "jax", "dask", "scipy", "cupy", "numba", "mlx"}


def test_the_programs_import_no_library_and_no_engine():
    allowed = {"__future__", "math", "functools", "typing", "collections.abc"}
    allowed |= {f"taylorexp._language.{x}" for x in ("program", "protocol", "status", "trace")}
    others = {x for x in imports_of("taylorexp._programs") if x not in allowed}
    assert {name.split(".")[1] for name in others} == {"_programs", "_schemes"}

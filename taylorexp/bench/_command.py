"""The command line."""

from __future__ import annotations

import argparse
import os
import platform
from importlib import metadata

from .._engines.kernels.cpu.loader import Kernel
from .._patching.state import unpatched
from . import (
    _compiled,
    _gpu,
    _gradients,
    _jobs,
    _logarithms,
    _real_jobs,
    _related,
    _scale,
    _sparse,
    _speed,
    _structured,
    _summary,
)
from ._measure import FAILED, Session, WrongResultError

_CPU = {
    "summary": _summary.summary,
    "speed": _speed.stacks,
    "norms": _speed.other_inputs,
    "structured": _structured.structured,
    "tiny": _structured.tiny,
    "gradients": _gradients.forward_and_backward,
    "scale": _scale.large_stacks,
    "outlier": _scale.outlier,
    "startup": _scale.startup,
    "methods": _related.methods,
    "jobs": _jobs.whole_jobs,
    "sparse": _sparse.sparse_problems,
    "compiled": _compiled.inside_compilers,
    "related": _related.related_functions,
    "logarithms": _logarithms.logarithms,
    "covariances": _real_jobs.real_jobs,
}
_CUDA = {
    "gpu": _gpu.beside_pytorch,
    "speed": _speed.on_cuda,
    "gradients": _gradients.forward_and_backward,
}


@unpatched()  # the baselines must be the libraries' own
def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m taylorexp.bench",
        description="Times taylorexp beside whichever of SciPy, PyTorch, JAX and CuPy are "
        "installed, checks what it times, and prints Markdown tables.",
    )
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--only", nargs="+", choices=list(_CPU | _CUDA), help="the tables to make")
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to see that it runs")
    options = parser.parse_args(arguments)
    tables = _CUDA if options.device == "cuda" else _CPU
    if not set(options.only or ()) <= set(tables):
        parser.error(f"the tables for --device {options.device} are: {', '.join(tables)}")
    session = Session(options.device, options.quick)
    if options.device == "cuda" and not session.cuda_libraries():
        parser.error("--device cuda needs a GPU that PyTorch or CuPy can use, and found none")

    wanted = {
        "taylorexp",
        "numpy",
        "llvmlite",
        "scipy",
        "torch",
        "jax",
        "numba",
        "cupy-cuda12x",
        "cupy-cuda13x",
    }
    versions = sorted(
        {f"{d.name} {d.version}" for d in metadata.distributions() if d.name in wanted}
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores; {', '.join(versions)}")
    if options.device == "cuda":
        print(session.gpu_name())
    else:
        Kernel.optimises_at_once = not options.quick
        build = "the build that its work has earned" if options.quick else "its optimised build"
        print(f"Each CPU kernel is timed in {build}, but where the table `startup` says otherwise.")
    try:
        for name in options.only or tables:
            tables[name](session)
    except WrongResultError as error:
        session.failures.append(str(error))
    for failure in session.failures:
        print(f"\n{FAILED}: {failure}")
    return 1 if session.failures else 0

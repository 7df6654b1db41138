"""`python -m taylorexp`: runs a program as Python would, patched from its start."""

from __future__ import annotations

import argparse
import atexit
import builtins
import io
import os
import pkgutil
import runpy
import sys
from importlib.machinery import BuiltinImporter, SourceFileLoader, SourcelessFileLoader
from types import ModuleType, TracebackType
from typing import Any

from .replacement import Replacement
from .report import Report
from .state import patch

# What the interpreter itself calls for -m. `run_module` would take `__main__` away again before
# threads and exit handlers have finished with it.
_run_as_main = runpy._run_module_as_main  # type: ignore[attr-defined]


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m taylorexp",
        usage="%(prog)s [--report] (script.py | -m module) [argument ...]",
        description="Runs a program with taylorexp's functions in place of those of PyTorch, "
        "SciPy and JAX.",
        allow_abbrev=False,
    )
    parser.add_argument("--report", action="store_true", help="print the calls to stderr at exit")
    parser.add_argument("-m", action="store_true", help="the program is a module")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="the program and its arguments")
    options = parser.parse_args()
    if not options.program:
        parser.error("give a script, or -m and a module")
    name, *arguments = options.program
    if not (options.m or os.path.exists(name)):
        parser.error(f"can't open file {name!r}: no such file or directory")
    if options.report:
        Replacement.report = Report()
        atexit.register(_print_report, Replacement.report, os.getpid())
    patch()
    sys.argv[:] = "-m" if options.m else name, *arguments
    module = sys.modules["__main__"] = ModuleType("__main__")
    vars(module).update(__builtins__=builtins, __annotations__={}, __loader__=BuiltinImporter)
    try:
        if options.m:
            _run_as_main(name)
        else:
            _run_path(os.path.join(os.getcwd(), name), module)
    except SystemExit:
        raise
    except BaseException as error:
        _hide_our_frames(error.__traceback__)
        raise


def _run_path(path: str, module: ModuleType) -> None:
    """Run a script, or a directory or zip file that holds a `__main__.py`."""
    if not sys.flags.safe_path:
        del sys.path[0]  # the working directory, which `-m taylorexp` put there
    if pkgutil.get_importer(path) is not None:
        sys.path.insert(0, path)
        _run_as_main("__main__", alter_argv=False)
        return
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    loader: Any
    if path.endswith(".pyc"):
        loader = SourcelessFileLoader("__main__", path)
        code = loader.get_code("__main__")
    else:
        loader = SourceFileLoader("__main__", path)
        with io.open_code(path) as file:
            code = compile(file.read(), path, "exec", dont_inherit=True)
    vars(module).update(__file__=path, __cached__=None, __loader__=loader)
    exec(code, vars(module))


def _hide_our_frames(traceback: TracebackType | None) -> None:
    """Have the uncaught exception printed from the program's first frame.

    The interpreter still handles it, so the exit status is the usual one, for Ctrl-C too.
    """
    while traceback and traceback.tb_frame.f_globals is globals():
        traceback = traceback.tb_next
    hook = sys.excepthook

    def print_once(kind: type[BaseException], error: BaseException, _: Any) -> None:
        sys.excepthook = hook
        hook(kind, error.with_traceback(traceback), traceback)

    sys.excepthook = print_once


def _print_report(report: Report, pid: int) -> None:
    if os.getpid() == pid:  # a forked child inherits the exit handlers
        print(report.table(), file=sys.stderr)

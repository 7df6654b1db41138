"""`python -m taylorexp` beside plain Python."""

import multiprocessing
import os
import re
import subprocess
import sys
import textwrap

import pytest

from tests.processes import ROOT

DESCRIBE = """
    import atexit, pickle, sys
    class Own: pass
    atexit.register(lambda: print(len(pickle.dumps(Own()))))
    print(sys.argv, sys.path, __name__, __file__, __package__, __spec__ and __spec__.name)
    print(sorted(globals()), type(__loader__), type(__builtins__))
    print({"torch", "scipy", "jax", "numba"} & set(sys.modules))
    def fail(): raise KeyError("own")
    fail()
"""


@pytest.fixture
def python(tmp_path):
    def run(code, *arguments):
        (tmp_path / "folder").mkdir(exist_ok=True)
        for name in "program.py", "__main__.py":
            (tmp_path / "folder" / name).write_text(textwrap.dedent(code))
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            capture_output=True,
            text=True,
            timeout=300,
        )
        return done.returncode, done.stdout, done.stderr

    return run


@pytest.mark.parametrize("program", ["folder/program.py", "-m folder.program", "folder"])
def test_a_program_sees_what_it_would_under_python(python, program):
    arguments = *program.split(), "--report", "--", "-m", "-h", ""
    assert python(DESCRIBE, "-m", "taylorexp", *arguments) == python(DESCRIBE, *arguments)


@pytest.mark.parametrize("code", ["raise SystemExit(3)", "raise KeyboardInterrupt", "1 +"])
def test_a_program_ends_as_it_would_under_python(python, code):
    program = "folder/program.py"
    assert python(code, "-m", "taylorexp", program) == python(code, program)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [([], 2, "give a script"), (["no.py"], 2, "can't open"), (["-m", "no"], 1, "No module named")],
)
def test_a_missing_program(python, arguments, status, message):
    found, _, stderr = python("", "-m", "taylorexp", *arguments)
    assert (found, message in stderr, "Traceback" in stderr) == (status, True, False)


def test_the_report_and_child_processes(python):
    code = """
        import multiprocessing, sys
        import numpy as np
        from scipy.linalg import expm
        import taylorexp as tx

        def is_patched(function):
            function(np.eye(4))
            return "taylorexp" in repr(function)

        if __name__ == "__main__":
            for a in np.eye(2), np.eye(2), np.eye(3, dtype="e"):
                expm(a)
            for method, start in ("fork", None), ("spawn", None), ("spawn", tx.patch):
                with multiprocessing.get_context(method).Pool(1, start) as pool:
                    print(pool.apply(is_patched, [expm]))
            sys.exit(4)
    """
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    status, stdout, stderr = python(code, "-m", "taylorexp", "--report", "folder/program.py")
    assert (status, stdout.split()) == (4, ["True", "False", "True"]), stderr
    assert re.search(r"\nscipy.linalg.expm +3 +1 +[\d.]+  \(2, 2\): 2, \(3, 3\): 1\n$", stderr)


def test_a_patch_above_the_imports_reaches_spawned_children(python):
    code = """
        import multiprocessing
        import taylorexp as tx
        tx.patch()
        from scipy.linalg import expm
        def name():
            return repr(expm)
        if __name__ == "__main__":
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(pool.apply(name))
    """
    assert "taylorexp's replacement" in python(code, "folder/program.py")[1]

"""`nox` runs lint, types and tests. `nox --list` shows the other sessions."""

import os
import shutil
import tempfile
from pathlib import Path

import nox

nox.needs_version = ">=2025.2.9"
nox.options.sessions = ["lint", "types", "tests"]
nox.options.default_venv_backend = "venv"
nox.options.reuse_existing_virtualenvs = True

ROOT = Path(__file__).resolve().parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
SMOKE_TEST = """
import math, sys, taylorexp as tx
assert "site-packages" in tx.__file__, tx.__file__
assert abs(tx.expm([[0, 1], [-1, 0]], engine=sys.argv[1])[0, 1] - math.sin(1)) < 1e-15
"""


def install(session, *groups, extras=None):
    if "cpu-torch" in groups:
        # First and alone, so that nothing else has a say in which build it is.
        session.install("--no-compile", *nox.project.dependency_groups(PROJECT, "cpu-torch"))
    package = ["-e", f".[{extras}]" if extras else "."]
    session.install("--no-compile", *package, *nox.project.dependency_groups(PROJECT, *groups))


def pytest(session, *arguments, **environment):
    # Tests start many interpreters, and each would compile PyTorch's Python source anew.
    environment = {"PYTHONDONTWRITEBYTECODE": None, **environment}
    session.run("python", "-m", "pytest", *arguments, env=environment)


@nox.session
def lint(session):
    """Ruff, on all the code."""
    session.install(*nox.project.dependency_groups(PROJECT, "lint"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session):
    """Mypy, on the source."""
    install(session, "types")
    session.run("mypy")


@nox.session
def tests(session):
    """All that needs no GPU. Arguments after -- go to pytest."""
    install(session, "cpu-torch", "test", "cuda-checks", extras="fast,dask")
    pytest(
        session,
        *session.posargs or ["-q", "-n", str(min(4, os.cpu_count() or 1)), "--dist=worksteal"],
    )


@nox.session
def example(session):
    """The uranium-238 series, beside SciPy."""
    session.install(".[fast]", "scipy")
    session.run("python", "docs/examples/decay_series.py")


@nox.session
def docs(session):
    """The manual, in docs/_build/html."""
    install(session, "docs")
    session.run("sphinx-build", "-qEW", "--keep-going", "docs", "docs/_build/html")


@nox.session
def figures(session):
    """Measures and draws the manual's figures."""
    install(session, "cpu-torch", "figures", extras="fast")
    for script in "accuracy", "paper", "speed":
        session.run("python", "-m", f"docs.figures.{script}")
    session.run("python", "docs/examples/driven_qutrit.py", "docs/figures/driven_qutrit.png")


@nox.session
def derive(session):
    """Derives every stored coefficient and threshold again."""
    install(session)
    session.run("python", "-m", "taylorexp._schemes.derive")


@nox.session
def cuda_sizes(session):
    """The CUDA kernel: no spills at any size, and its largest blocks under the sanitizers."""
    install(session, "test", "cuda-checks")
    pytest(session, "-n", "auto", "-m", "exhaustive", "tests/engines/fused/test_cuda.py")


@nox.session
def cupy_stand_in(session):
    """All of the CuPy half of gpu_tests, on the CPU. `tests` runs a selection."""
    install(session, "cpu-torch", "test", "cuda-checks")
    pytest(session, "gpu_tests", "--cupy-stand-in", *session.posargs or ["-q", "-n", "auto"])


@nox.session
def torch_driver(session):
    """A CUDA build of PyTorch with no CuPy, on a stand-in for the driver. It takes 6 GB of disk."""
    install(session, "stand-in-driver")
    pytest(session, "tests/standins/driver/check_torch.py", *session.posargs or ["-q"])


@nox.session(reuse_venv=False)  # the other CUDA's CuPy and PyTorch must not stay
def gpu(session):
    """The suite for real hardware. For a CUDA 12 driver: nox -s gpu -- cuda12."""
    cuda = session.posargs[0] if session.posargs else "cuda13"
    if cuda not in ("cuda12", "cuda13"):
        session.error(f"the argument is cuda12 or cuda13, got {cuda}")
    if not shutil.which("nvidia-smi"):
        session.error("this needs an NVIDIA GPU and its driver, and nvidia-smi was not found")
    session.run("nvidia-smi", "--list-gpus", external=True)
    install(session, "test", *["cuda12-torch"] * (cuda == "cuda12"), extras=f"torch,{cuda}")
    pytest(session, "gpu_tests")


@nox.session(reuse_venv=False)
@nox.parametrize("source", ["wheel", "sdist", "git"])
def packaging(session, source):
    """Installs into a bare environment, and runs outside the checkout."""
    with tempfile.TemporaryDirectory() as folder:
        if source == "git":
            package = f"git+{ROOT.as_uri()}"
        else:
            session.install("build")
            session.run("python", "-m", "build", f"--{source}", "-o", folder, silent=True)
            session.run("python", "-m", "pip", "uninstall", "-qy", "build", "packaging")
            package = next(Path(folder).iterdir()).as_uri()
        with session.chdir(folder):
            for requirement, engine in (package, "auto"), ("taylorexp[fast]", "fused"):
                session.install(requirement)
                session.run("python", "-c", SMOKE_TEST, engine)


@nox.session
def oldest(session):
    """The tests of values, on the oldest NumPy, array-api-compat and Numba that are declared."""
    declared = (
        PROJECT["project"]["dependencies"] + PROJECT["project"]["optional-dependencies"]["fast"]
    )
    pins = [requirement.replace(">=", "==") for requirement in declared]
    install(session, "cpu-torch")
    session.install(*pins, "hypothesis", "pytest", "python-flint", "scipy")
    files = ["tests/functions", "tests/api/test_planning.py", "tests/engines/test_rules.py"]
    files += ["tests/test_integrate.py", "tests/test_properties.py"]
    pytest(session, "-q", *files, TAYLOREXP_TEST_LIBRARIES="numpy numpy-fused torch")

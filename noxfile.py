"""`nox` runs lint, types and tests. `nox --list` shows the other sessions."""

import os
import re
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
OF_FUNCTIONS = "tests/programs", "tests/drivers", "tests/remedies", "tests/sparse"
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
    install(session, "cpu-torch", "test", "cuda-checks", extras="numba,dask")
    pytest(
        session,
        *session.posargs or ["-q", "-n", str(min(4, os.cpu_count() or 1)), "--dist=worksteal"],
    )


@nox.session
def sweep(session):
    """Hard problems of every kind. Arguments after -- go to the dense functions' sweep alone."""
    install(session, "cpu-torch", "test", "cuda-checks", extras="numba")
    session.run("python", "-m", "tests.sweep", *session.posargs)
    for kind in () if session.posargs else ("stiff", "integrators"):
        session.run("python", "-m", f"tests.sweep.{kind}")


@nox.session
def example(session):
    """The uranium-238 series, beside SciPy."""
    session.install(".", "scipy")
    session.run("python", "docs/examples/decay_series.py")


@nox.session
def docs(session):
    """The manual, in docs/_build/html."""
    install(session, "docs")
    session.run("sphinx-build", "-qEW", "--keep-going", "docs", "docs/_build/html")


@nox.session
def figures(session):
    """Measures and draws the manual's figures."""
    install(session, "cpu-torch", "figures")
    for script in "accuracy", "paper", "speed":
        session.run("python", "-m", f"docs.figures.{script}")
    for example in (
        "double_slit",
        "driven_qutrit",
        "kalman_filter",
        "rigid_motions",
        "two_qubit_gate",
    ):
        session.run("python", f"docs/examples/{example}.py", f"docs/figures/{example}.png")


@nox.session
def derive(session):
    """Derives every stored coefficient and threshold again."""
    install(session)
    session.run("python", "-m", "taylorexp._schemes.derive")


@nox.session
def cuda_sizes(session):
    """The CUDA kernel: no spills at any size, its largest blocks; and the CPU's other targets."""
    install(session, "cpu-torch", "test", "cuda-checks")
    pytest(session, "-n", "auto", "-m", "exhaustive", "tests/engines/kernels", *session.posargs)


@nox.session
def slow(session):
    """The tests that are too slow for `tests`, except those that `cuda_sizes` runs."""
    install(session, "cpu-torch", "test", "cuda-checks", extras="numba,dask")
    chosen = "-m", "exhaustive", "--ignore", "tests/engines/kernels"
    pytest(session, "-q", "-n", "auto", "--dist=worksteal", *chosen, *session.posargs)


@nox.session
def mlx(session):
    """The shared tests and MLX's own, on its arrays."""
    install(session, "cpu-torch", "test", "mlx")  # the shared tests' modules import PyTorch
    files = ["tests/api", *OF_FUNCTIONS]
    files += ["tests/backends/test_mlx.py", "tests/backends/test_new_function.py"]
    files += ["tests/integrators/test_integrate.py"]
    pytest(session, "-q", "-k", "mlx", *files, *session.posargs, TAYLOREXP_TEST_LIBRARIES="mlx")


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
    """Both suites for real hardware. For a CUDA 12 driver: nox -s gpu -- cuda12."""
    cuda = session.posargs[0] if session.posargs else "cuda13"
    if cuda not in ("cuda12", "cuda13"):
        session.error(f"the argument is cuda12 or cuda13, got {cuda}")
    if not shutil.which("nvidia-smi"):
        session.error("this needs an NVIDIA GPU and its driver, and nvidia-smi was not found")
    session.run("nvidia-smi", "--list-gpus", external=True)
    install(session, "test", *["cuda12-torch"] * (cuda == "cuda12"), extras=f"torch,{cuda}")
    pytest(session, "gpu_tests", "--short")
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
            for requirement, engine in (package, "fused"), ("taylorexp[fast]", "fused"):
                session.install(requirement)
                session.run("python", "-c", SMOKE_TEST, engine)


@nox.session
def scipy_suite(session):
    """The tests that SciPy ships for its functions, with taylorexp.scipy in their place."""
    install(session)
    session.install("hypothesis", "pytest", "scipy")
    modules = "linalg.tests.test_matfuncs", "linalg.tests.test_batch"
    modules += "sparse.linalg.tests.test_matfuncs", "sparse.linalg.tests.test_expm_multiply"
    options = "-q", "-c", os.devnull, "-p", "no:cacheprovider", "-p", "tests.scipy_swap"
    # docs/migrating.md says why these differ.
    others = "(TestLogM and (singular or ZeroDivision)) or (TestSqrtM and strict_upper)"
    others += " or (Fractional and mixed_sign) or (matmat and sqrtm and (float32 or complex64))"
    names = f"(expm or cosm or sinm or logm or sqrtm or fractional) and not ({others})"
    chosen = "-k", names, "--pyargs", *(f"scipy.{name}" for name in modules)
    pytest(session, *options, *chosen, *session.posargs)


@nox.session
def clients(session):
    """The tests of python-control, GeoTorch and e3nn-jax, timed with and without the patch."""
    install(session, "cpu-torch", "clients")
    session.install("pytest", "pytest-timeout")
    folder = session.cache_dir / "clients"
    for pin in nox.project.dependency_groups(PROJECT, "clients"):
        options = "-q", "--no-deps", "--no-binary", pin.partition("==")[0], "-d", folder
        session.run("python", "-m", "pip", "download", *options, pin)
    arguments = "-m", "tests.clients", folder, *session.posargs
    session.run("python", *arguments, env={"PYTHONDONTWRITEBYTECODE": None})


@nox.session
def oldest(session):
    """The tests of values, on the oldest SciPy and dependencies that are declared."""
    project = PROJECT["project"]
    declared = *project["dependencies"], *project["optional-dependencies"]["scipy"]
    pins = {x.partition(";")[0].partition(",")[0] for x in declared}
    pins = [requirement.replace(">=", "==") for requirement in pins]
    install(session, "cpu-torch")
    session.install(*pins, "hypothesis", "pytest", "python-flint")
    files = [*OF_FUNCTIONS, "tests/api/test_planning.py"]
    files += ["tests/integrators/test_integrate.py", "tests/test_properties.py"]
    files += ["-k", "not beside_scipy"]  # the manual compares errors with today's SciPy
    pytest(session, "-q", *files, TAYLOREXP_TEST_LIBRARIES="numpy numpy-fused torch")


def need(session, *programs):
    for program in programs:
        if not shutil.which(program):
            session.error(f"this needs the program {program}")


def check_elsewhere(session, *python, **environment):
    """Runs tests/elsewhere.py with that interpreter, on truths that are worked out here."""
    install(session)
    session.install("python-flint")
    file = Path(session.create_tmp()) / "cases"
    session.run("python", "-m", "tests.elsewhere", "write", file)
    # The second run takes its kernels from the cache.
    for _ in range(2):
        arguments = "-m", "tests.elsewhere", "check", os.path.relpath(file)
        # Through a pipe, since Wine cannot write to every kind of file.
        print(session.run(*python, *arguments, external=True, env=environment, silent=True))


def foreign_packages(session, folder, version, *platforms):
    chosen = [f"--platform={name}" for name in platforms]
    options = "--upgrade", "--only-binary=:all:", f"--python-version={version}", *chosen
    session.install("--target", folder, *options, "numpy", "array-api-compat", "llvmlite")


def conda_python(session, *arguments):
    need(session, "micromamba")
    prefix = Path(session.virtualenv.location).resolve() / "conda"
    if not prefix.exists():
        options = "-qy", "-p", prefix, "-c", "conda-forge"
        session.run("micromamba", "create", *options, *arguments, external=True)
    return prefix


@nox.session
def aarch64(session):
    """The kernel on 64-bit ARM. It needs Debian 12, with qemu-user."""
    need(session, "qemu-aarch64", "apt-get", "dpkg-deb")
    folder = Path(session.virtualenv.location).resolve() / "arm64"
    root = folder / "root"
    if not root.exists():
        for name in "lists/partial", "archives/partial":
            (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / "status").touch()
        settings = {"APT::Architecture": "arm64", "APT::Architectures::": "arm64"}
        settings |= {"Dir::State": folder, "Dir::State::status": folder / "status"}
        settings |= {"Dir::Cache": folder, "APT::Install-Recommends": 0}
        apt = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
        # The system's own hooks would tidy the downloads away.
        (folder / "apt.conf").write_text('Dir::Etc::Parts "none";\n' + _apt_proxies(session))
        private = {"external": True, "env": {"APT_CONFIG": str(folder / "apt.conf")}}
        session.run(*apt, "update", **private)
        session.run(*apt, "-dy", "install", "python3.11", "libstdc++6", "libgomp1", **private)
        for package in folder.glob("archives/*.deb"):
            session.run("dpkg-deb", "-x", package, root, external=True, log=False)
    platforms = "manylinux_2_28_aarch64", "manylinux2014_aarch64"
    foreign_packages(session, folder / "site", "3.11", *platforms)
    paths = "-E", f"PYTHONHOME={root / 'usr'}", "-E", f"PYTHONPATH={folder / 'site'}"
    emulator = "qemu-aarch64", "-cpu", "neoverse-n1", "-L", root, *paths
    check_elsewhere(session, *emulator, root / "usr/bin/python3.11")


def _apt_proxies(session):
    lines = session.run("apt-config", "dump", "Acquire", external=True, silent=True).splitlines()
    return "\n".join(line for line in lines if re.match(r"Acquire::https?::", line))


@nox.session
def windows(session):
    """The kernel on Windows, under Wine. It needs wine and micromamba."""
    need(session, "wine")
    prefix = conda_python(session, "--platform", "win-64", "python=3.12")
    foreign_packages(session, site := prefix.parent / "site", "3.12", "win_amd64")
    (prefix / "DLLs/_wmi.pyd").unlink(missing_ok=True)  # it hangs under Wine 8
    wine = {"WINEPREFIX": str(prefix.parent / "wine"), "WINEDEBUG": "-all"}
    wine["PYTHONPATH"] = os.path.relpath(site)
    session.run("wine", "winecfg", "-v", "win10", external=True, env=wine)
    # NumPy 2 needs functions that Wine's own C library lacks.
    check_elsewhere(session, "wine", prefix / "python.exe", **wine, WINEDLLOVERRIDES="ucrtbase=n")


@nox.session
def free_threaded(session):
    """The kernel on Python with no global lock. It needs micromamba."""
    python = conda_python(session, "python-freethreading", "pip") / "bin/python"
    session.run(python, "-m", "pip", "install", "-q", "-e", ".", external=True)
    check_elsewhere(session, python)


@nox.session
def newest(session):
    """The tests of values on the newest Python, SciPy and JAX. It needs micromamba."""
    python = conda_python(session, "python", "pip") / "bin/python"
    packages = "-e", ".", "scipy>=1.18.1", "jax", "pytest", "python-flint"
    session.run(python, "-m", "pip", "install", "-q", *packages, external=True)
    files = "tests/programs/test_exponential.py", "tests/programs/test_rules.py"
    files += ("tests/backends/test_jax.py",)
    arguments = "-m", "pytest", "-q", *files, "-k", "not flushed and not needs_no_product"
    libraries = {"TAYLOREXP_TEST_LIBRARIES": "numpy numpy-fused"}
    session.run(python, *arguments, external=True, env=libraries)


@nox.session(reuse_venv=False)
def frozen(session):
    """A program built by PyInstaller, on both engines."""
    session.install(".", "pyinstaller")
    with tempfile.TemporaryDirectory() as folder, session.chdir(folder):
        Path("program.py").write_text(SMOKE_TEST.replace("site-packages", "_internal"))
        session.run("pyinstaller", "--log-level=ERROR", "program.py")
        for engine in "fused", "fused", "portable":
            session.run("dist/program/program", engine, external=True)

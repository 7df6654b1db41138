"""The quick and the optimised build of a CPU kernel: their bits, the move, the cache, the log."""

import logging
import shutil
import textwrap

import numpy as np
import pytest

import taylorexp as tx
from taylorexp._api import operands
from taylorexp._engines import choice
from taylorexp._engines.call import Call
from taylorexp._engines.kernels.cpu import builds, launch, loader
from taylorexp._engines.kernels.launch import Task
from taylorexp._engines.memory import NUMPY_MEMORY
from taylorexp._engines.request import WORKING_KINDS, Request
from taylorexp._language.program import PROGRAMS
from taylorexp._programs.product import CHAIN
from taylorexp._schemes.ladder import DOUBLE
from tests.cases import DTYPES, gaussian
from tests.marks import exhaustive
from tests.newton_schulz import ROOT as ROOT_PROGRAM
from tests.processes import ROOT, output_of, run_python, start_python

OPTIONS = {
    "phim": {"k": 2},
    "gradients of a discretization": {"with_dt": True},
    "partial products of a run": {"inclusive": True, "whole": True},
    "gradient of a run": {"adjoints": True, "each": True},
}
OURS = [name for name in PROGRAMS if name != ROOT_PROGRAM.name]
IN_CI = {("exponential", "float32")}


def forget_launches():
    choice.choose.cache_clear()
    operands._lone_kernel.cache_clear()


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """No kernel is loaded, and none is on disk."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(loader, "_loaded", {})
    forget_launches()
    yield
    forget_launches()


def calls_of(program):
    """Its value, any derivative, and any run in double-double."""
    ports, request = program.ports, Request().with_options(**OPTIONS.get(program.name, {}))
    is_plain = len(ports) == 1 and "near the identity" not in program.name
    call = Call(program, request, (True,) * len(ports), 3 * (not is_plain))
    if program is CHAIN:  # it runs in no other way
        call = call._replace(is_last_resort=True, spare_bits=1)
    yield call
    if (is_plain and "diagonal" not in program.name) or program.name == "powm":
        yield call._replace(given=(True,) * (len(ports) + 1))
    if program.takes_singular:
        yield call._replace(is_last_resort=True)
    if (
        not (call.has_solves or ports[0].is_sequence)
        and len(ports) < 5
        and call.trace(DOUBLE, False, 5).may_doubt
    ):
        yield call._replace(spare_bits=1)


def operands_for(call, count, n, dtype):
    norms, sizes = np.geomspace(300, 1e-6, count), {"1": 1, "n": n, "m": 2}
    for k, port in enumerate(call.ports):
        x = gaussian((count, n, n), 1 if k else norms, dtype, k)
        x[1::3] += np.eye(n, dtype=dtype)
        x[2::5] = np.triu(x[2::5]) - 70 * np.eye(n, dtype=dtype)
        x = x[:, None, : sizes[port.shape[0]], : sizes[port.shape[1]]] if call.length else x
        yield x[: -(-count // 3)] if call.ports[0].is_sequence and not port.is_sequence else x


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        (name, dtype) if (name, dtype) in IN_CI else exhaustive(name, dtype)
        for name in OURS
        for dtype in DTYPES
        if not name.startswith(("cost", "powm by"))
    ],
)
def test_both_builds_give_the_same_bits(new_process, name, dtype):
    for call in calls_of(PROGRAMS[name]):
        for count, n in (60, 5), (7, 37), (259, 3):
            arrays = [*operands_for(call, count, n, dtype)]
            batch = call.batch([x.shape for x in arrays]) if call.length else None
            task = Task(call, *WORKING_KINDS[dtype], batch.outer if batch else count, n, batch)
            kernel = (own := launch.CpuLaunch(task, NUMPY_MEMORY)).kernel
            kernel.credit, found = 2**62, []
            for level in builds.QUICK, builds.OPTIMISED:
                kernel._use(kernel._builds.machine_code(level))
                reals = np.concatenate([x.ravel() for x in own.run(arrays)[0]])
                reals = reals.view(reals.real.dtype)
                found.append(np.where(np.isnan(reals), np.nan, reals).tobytes())
            assert np.isfinite(reals).any()
            assert found[0] == found[1]


def messages(caplog):
    found = [record.getMessage() for record in caplog.records]
    caplog.clear()
    return " ".join(found)


@pytest.mark.usefixtures("new_process")
def test_a_loop_of_small_calls_earns_the_optimised_build(caplog):
    caplog.set_level(logging.INFO, "taylorexp")
    first = tx.expm(a := gaussian((60, 60), 4))
    assert "compiling the quick build of exponential" in messages(caplog)
    calls = next(k for k in range(1, 10**4) if (tx.expm(a) != first).any() or caplog.records)
    assert "optimised build of exponential for any matrices of float64" in messages(caplog)
    assert calls > 100
    assert (tx.expm(a) == first).all()
    # In the next process it is used at once.
    loader._loaded.clear()
    forget_launches()
    caplog.set_level(logging.DEBUG, "taylorexp")
    tx.expm(a)
    assert messages(caplog).endswith("; the optimised build")


@pytest.mark.usefixtures("new_process")
def test_one_long_call_moves_on_the_way(caplog, monkeypatch):
    """Its norms, which no count of matrices shows, make it long."""
    monkeypatch.setattr(loader, "_CREDIT_PER_BYTE", 1000)
    caplog.set_level(logging.INFO, "taylorexp")
    a = gaussian((40, 40, 40), 1)
    tx.expm(a)
    assert "optimised" not in messages(caplog)
    tx.expm(1e200 * (np.triu(a, 1) - np.eye(40)))
    assert "optimised" in messages(caplog)


@pytest.mark.usefixtures("new_process")
def test_ctrl_c_in_a_build_costs_nothing(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    a = gaussian((6, 6), 4)
    for credit in 10**9, 0:  # in the quick build, and then in the optimised one
        for kernel in (x for x in loader._loaded.values() if isinstance(x, loader.Kernel)):
            kernel.credit = credit
        with monkeypatch.context() as patch:
            patch.setattr(builds.Processor, "compiled", interrupt)
            with pytest.raises(KeyboardInterrupt):
                tx.expm(a)
        np.testing.assert_allclose(tx.expm(a) @ tx.expm(-a), np.eye(6), atol=1e-14)


def test_the_log_says_why_a_call_is_portable(caplog):
    caplog.set_level(logging.DEBUG, "taylorexp")
    tx.expm(np.ones((300, 300)) / 300)
    assert "portable engine, since the library's product is the faster" in messages(caplog)
    tx.expm(np.eye(2), method="pade")
    assert "portable engine, since there is no fused kernel for method='pade'" in messages(caplog)


LOGGING = """
import logging, sys, numpy as np, taylorexp as tx
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("taylorexp").setLevel(logging.INFO)
a = np.eye(5) + np.eye(5, k=1) / 4
"""


def logged(code, cache, **environment):
    return run_python(LOGGING + textwrap.dedent(code), NUMBA_CACHE_DIR=cache, **environment)


@pytest.mark.parametrize(
    "loop",
    [
        """
        import jax
        loop = jax.jit(lambda a, k: jax.lax.fori_loop(0, k, lambda _, x: tx.expm(a + 0 * x), a))
        """,
        """
        import numba
        @numba.njit
        def loop(a, k):
            for _ in range(k):
                x = tx.expm(a)
            return x
        """,
    ],
    ids=["jax", "numba"],
)
def test_compiled_loops_earn_it_too(tmp_path, loop):
    code = """
        a = np.cos(np.arange(3600.0).reshape(60, 60)).astype("float32")
        first = np.asarray(loop(a, 2))
        print("long")
        assert (np.asarray(loop(a, 10_000)) == first).all()
    """
    before, after = logged(loop + code, tmp_path).split("long\n")
    assert "optimised build of exponential" not in before
    assert after.count("optimised build of exponential") == 1


def test_a_serialised_executable_builds_its_kernels_in_another_process(tmp_path):
    file = str(tmp_path / "executable")
    start = "import jax, pickle\nfrom jax.experimental import serialize_executable as stored\n"
    write = f"""
        f = jax.jit(jax.value_and_grad(lambda a: tx.discretize(tx.logm(a), 1.0, b=a).a.trace()))
        pickle.dump(stored.serialize(f.lower(a).compile()), open({file!r}, "wb"))
    """
    read = f"""
        import taylorexp.jax
        value, slope = stored.deserialize_and_load(*pickle.load(open({file!r}, "rb")))(a)
        np.testing.assert_allclose([value, *slope.ravel()], [5, *np.eye(5).ravel()], atol=1e-5)
    """
    logged(start + textwrap.dedent(write), tmp_path / "first")
    assert "the derivative of logm" in logged(start + textwrap.dedent(read), tmp_path / "second")


def test_only_an_edit_that_changes_a_kernel_drops_it(tmp_path):
    shutil.copytree(ROOT / "taylorexp", package := tmp_path / "taylorexp")
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + LOGGING + "print(tx.expm(a)[0, 0])"
    )
    writer = package / "_engines/kernels/cpu/products.py"

    def after(old, new):
        writer.write_text(writer.read_text().replace(old, new))
        *compiled, value = run_python(code, NUMBA_CACHE_DIR=tmp_path / "cache").splitlines()
        return len(compiled), abs(float(value) - np.e) < 1e-14

    assert after("", "") == (1, True)
    assert after("The loop where", "A comment on the loop where") == (0, True)
    assert after("entry * factor +", "2.0 * entry * factor +")[0] == 1


def test_precompile_leaves_nothing_to_compile(tmp_path):
    command = "-m", "taylorexp.precompile", "sqrtm", "--dtype", "float64"
    assert "[" + 30 * "#" + "]" in output_of(start_python(*command, NUMBA_CACHE_DIR=tmp_path))
    code = """
        from taylorexp._engines.kernels import cache
        cache.store = None  # as if the cache were read-only
        import torch
        logging.getLogger("taylorexp").setLevel(logging.DEBUG)
        for x in a, np.stack([a] * 100):
            tx.sqrtm(torch.tensor(x, requires_grad=True)).sum().backward()
    """
    lines = logged(code, tmp_path).splitlines()
    assert [line.endswith("; the optimised build") for line in lines] == [True] * 4


def test_precompile_lists_the_known_names():
    output = output_of(start_python("-m", "taylorexp.precompile", "exmp"), code=2)
    assert all(name in output for name in ("'exmp'", "expm_product", "logm"))


def test_threads_forks_and_exit_during_builds(tmp_path):
    code = """
        import os, signal, threading, warnings
        warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside threads
        functions = tx.expm, tx.logm, tx.cosm, tx.sinm, tx.sqrtm
        def work(order):
            for dtype in "fdFD":
                for function in functions[::order]:
                    function(a.astype(dtype))
        for order in 1, -1:
            threading.Thread(target=work, args=[order], daemon=True).start()
        for function in functions[:3]:
            if not (child := os.fork()):
                signal.alarm(60)
                os._exit(int(not np.isfinite(function(np.stack([a] * 20))).all()))
            assert os.waitpid(child, 0)[1] == 0
        print("forked")
    """
    assert "forked" in logged(code, tmp_path)


def test_an_earlier_exit_handler_can_wait_for_a_thread_that_builds():
    code = """
        import atexit, queue, signal, threading, time
        signal.alarm(60)
        atexit.register((sizes := queue.Queue()).join)
        import numpy as np, taylorexp as tx
        tx.expm(np.ones((5, 5)))
        def work():
            time.sleep(0.2)
            print(tx.expm(np.zeros((sizes.get(),) * 2)).trace())
            sizes.task_done()
        sizes.put(6)
        threading.Thread(target=work, daemon=True).start()
    """
    assert run_python(code) == "6.0\n"


def test_exit_while_a_daemon_thread_is_in_compiled_code():
    pytest.importorskip("numba")
    code = """
        import threading, time, numba, numpy as np, taylorexp as tx
        @numba.njit(nogil=True)
        def loop(a, count):
            for _ in range(count):
                tx.expm(a)
        loop(a := np.ones((60, 60), "f") / 9, 1)
        threading.Thread(target=loop, args=[a, 10**7], daemon=True).start()
        time.sleep(0.2)
        print("ending")
    """
    assert run_python(code) == "ending\n"


def test_a_child_forked_inside_a_cached_property_can_use_it():
    code = """
        import os, signal, threading, warnings
        from taylorexp._lazy import cached_property
        warnings.simplefilter("ignore", DeprecationWarning)
        inside, parent = threading.Event(), os.getpid()
        class Slow:
            @cached_property
            def value(self):
                inside.set()
                return os.getpid() != parent or threading.Event().wait()
        threading.Thread(target=lambda: Slow().value, daemon=True).start()
        inside.wait()
        if not (child := os.fork()):
            signal.alarm(20)
            os._exit(not Slow().value)
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code) == "0\n"
    sources = (path.read_text() for path in (ROOT / "taylorexp").rglob("*.py"))
    assert not any(
        "functools import" in x and "cached_property" in x for x in "".join(sources).splitlines()
    )

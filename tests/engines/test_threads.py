"""Threads, forks, interrupts and memory."""

import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
import torch

import taylorexp as tx
from taylorexp._engines import threads
from tests.cases import gaussian
from tests.processes import run_python


def test_eight_threads_at_once(engine):
    stacks = [gaussian((3000, n, n), 5, seed=n) for n in range(2, 10)]
    stacks[::2] = map(torch.tensor, stacks[::2])
    expected = [tx.expm(a, engine=engine) for a in stacks]
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(lambda a: tx.expm(a, engine=engine), stacks * 3)
        for result, wanted in zip(results, expected * 3, strict=True):
            np.testing.assert_allclose(result, wanted, atol=1e-13)


def test_a_forked_child_data_loader_workers_and_interpreter_exit():
    output = run_python("""
        import atexit, os, numpy as np, torch, taylorexp as tx
        a = np.random.default_rng(0).standard_normal((20_000, 4, 4))
        expected = tx.expm(a)

        def right(engine="fused", convert=np.asarray):
            return np.allclose(tx.expm(convert(a), engine=engine), expected)

        assert right("portable")
        if not (child := os.fork()):
            os._exit(not (right() and right("portable")))
        assert os.waitpid(child, 0)[1] == 0
        loader = torch.utils.data.DataLoader(
            range(4), num_workers=2, collate_fn=lambda _: right(convert=torch.from_numpy)
        )
        assert list(loader) == [True] * 4
        atexit.register(lambda: print("at exit", right()))
    """)
    assert output.endswith("at exit True\n")


def test_the_users_thread_limits(monkeypatch, engine):
    submitted = []
    pool = threads._pool()
    monkeypatch.setattr(threads, "_pool", lambda: submitted.append(1) or pool)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(2))
    a = gaussian((20_000, 4, 4), 4)

    def helpers(x=a):
        submitted.clear()
        tx.expm(x, engine=engine)
        return len(submitted)

    for name in threads._LIMIT_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2):
        assert helpers() == 1
        for name in threads._LIMIT_VARIABLES:
            with monkeypatch.context() as patch:
                patch.setenv(name, "1")
                assert helpers() == 0
        with monkeypatch.context() as patch:
            patch.setattr(torch, "get_num_threads", lambda: 1)
            assert helpers(torch.tensor(a)) == 0
    with threadpoolctl.threadpool_limits(1):
        assert helpers() == 0


@pytest.fixture
def _interrupts():
    """A process started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interrupts")
def test_an_interrupt_stops_a_long_call_early(monkeypatch, engine):
    """Judged by the work left undone, not by the clock."""
    share, calls = threads.share, []

    def counting(work, *others):
        def counted():
            calls.append(1)
            if len(calls) == interrupt_at:
                signal.raise_signal(signal.SIGINT)
            return work()

        share(counted, *others)

    for module in "_engines.kernels.cpu.launch", "_engines.portable.host":
        monkeypatch.setattr(f"taylorexp.{module}.share", counting)
    a = np.broadcast_to(np.diag([-1e300 if engine == "fused" else -9] + [1.0] * 31), (2500, 32, 32))
    interrupt_at = 3
    with pytest.raises(KeyboardInterrupt):
        tx.expm(a, engine=engine)
    assert len(calls) < 20
    interrupt_at = None
    assert np.isfinite(tx.expm(a[:30], engine=engine)).all()


def test_no_temporary_grows_with_the_stack(engine):
    a = np.broadcast_to(gaussian((8, 8), 4, "float32"), (2, 100_000, 8, 8)).swapaxes(0, 1)
    tx.expm(a[:99], engine=engine)
    tracemalloc.start()
    result = tx.expm(a, engine=engine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes + 2**24


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "400000 100000"}, 1),
        (
            "3:cpu:/outside",
            {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota(tmp_path, monkeypatch, own, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == expected
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    assert threads.thread_limit() == 1


def test_numbas_limit():
    run_python("""
        import numba
        from taylorexp._engines.threads import thread_limit
        numba.set_num_threads(1)
        assert thread_limit() == 1
    """)


def test_a_helpers_error_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def work():
        if threading.current_thread() is caller:
            return not failed.wait(60)
        failed.set()
        raise MemoryError

    with pytest.raises(MemoryError):
        threads.share(work, 2)

"""Sharing one call among the cores, within the user's limits."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

_LIMIT_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_local = threading.local()
_ENVIRONMENT_BYTES = 128  # more than any system's fenv_t


class _Pool:
    """Threads that wait for tasks. An executor's futures would add a tenth to a short call."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._threads = 0

    def start(self, tasks: list[Callable[[], None]]) -> None:
        while self._threads < len(tasks):
            threading.Thread(target=self._serve, name="taylorexp", daemon=True).start()
            self._threads += 1
        for task in tasks:
            self._tasks.put(task)

    def _serve(self) -> None:
        while True:
            self._tasks.get()()


_pool = cache(_Pool)

if hasattr(os, "register_at_fork"):
    # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _c_library() -> Any:
    """Its calls keep the GIL, since they are short."""
    return ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None)


@cache
def _blas_libraries() -> Any:
    return sys.modules["threadpoolctl"].ThreadpoolController().select(user_api="blas")


@cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The cores' worth of time that Linux's control groups allow this process, rounded up."""
    quotas, groups = [], root / "sys/fs/cgroup"
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            # A container sees its own group at the top, whatever the path says.
            for folder in (own := Path(path.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError, ZeroDivisionError):
                    texts = ((groups / controllers / folder / x).read_text() for x in names)
                    quota, period = map(int, " ".join(texts).split())
                    quotas += [-(-quota // period)] * (quota > 0)
    return min(quotas, default=None)


def thread_limit() -> int:
    """The lowest of the limits that the user has set, by whatever means."""
    if is_one_of_several():
        return 1
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(cpu_quota())
    for name in _LIMIT_VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal():
            limits.append(int(outermost))
    if hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        limits += [library.num_threads for library in _blas_libraries().lib_controllers]
    # Asking Numba would start its threads, which may not survive a fork: ask only once they run.
    if numba := sys.modules.get("numba"):
        with suppress(AttributeError, ValueError):
            numba.threading_layer()
            limits.append(numba.get_num_threads())
    return min(filter(None, limits), default=1)


@contextmanager
def single_threaded() -> Iterator[None]:
    """For a caller that is itself one of several parallel tasks."""
    before = is_one_of_several()
    _local.alone = True
    try:
        yield
    finally:
        _local.alone = before


def is_one_of_several() -> bool:
    return getattr(_local, "alone", False)


def share(work: Callable[[], object], threads: int, is_done: Callable[[], bool] = bool) -> None:
    """Calls `work` on each thread until it says that none is left.

    Each call must be short: between two of them is where an interrupt takes effect. If
    `is_done` says that no thread will write again, they are not waited for.
    """
    errors: list[BaseException] = []
    # A helper works only while it holds its lock, so taking that dismisses it or waits for it.
    locks = [threading.RLock() for _ in range(threads - 1)]

    def keep_working() -> None:
        while not errors and work():
            pass

    def help_with(lock: Any) -> None:
        if lock.acquire(blocking=False):
            try:
                _c_library().fesetenv(mode)
                keep_working()
            except BaseException as error:
                errors.append(error)
            finally:
                lock.release()

    try:
        if locks:
            # A helper keeps the floating-point mode that it began in, such as flush-to-zero.
            _c_library().fegetenv(mode := ctypes.create_string_buffer(_ENVIRONMENT_BYTES))
            with suppress(RuntimeError):  # at exit, or out of threads, the caller does it all
                _pool().start([partial(help_with, lock) for lock in locks])
        keep_working()
        for lock in locks:
            if not (lock.acquire(blocking=False) or is_done()):
                lock.acquire()
    except BaseException as error:
        errors.append(error)
        for lock in locks:  # the arrays that they write must outlive them
            lock.acquire()
        raise
    if errors:
        raise errors[0]

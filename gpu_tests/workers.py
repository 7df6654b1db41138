"""A pytest plugin that runs each test in one of several worker processes, in the order collected.

A worker is replaced after a crash, a hang or any failure: a CUDA error outlasts the test that
caused it, and taylorexp warns of a broken kernel only once. pytest-xdist replaces one only after a
crash, so it is turned off, and its `-n` sets the number of workers.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from multiprocessing.connection import Connection, Pipe, wait

import pytest
from _pytest.runner import runtestprotocol

ENVIRONMENT = {
    # Each worker has one core, and shares the device.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "TORCHINDUCTOR_COMPILE_THREADS": "1",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
_MOST_WORKERS = 16  # each takes about a gigabyte of the device's memory
_STARTUP_SECONDS = 120


def add_options(parser):
    text = "with --short, the seconds after which a test counts as hung"
    parser.addoption("--hang-after", type=float, default=120, help=text)
    parser.addoption("--worker-pipe", type=int, help=argparse.SUPPRESS)


def install(config):
    """Take over the running of the tests. Return whether this process is a worker."""
    count = getattr(config.option, "numprocesses", None)
    config.option.dist, config.option.tx = "no", []
    pipe = config.getoption("--worker-pipe")
    config.pluginmanager.register(Controller(count) if pipe is None else Worker(pipe))
    return pipe is not None


class Worker:
    """Receives the id of a test, and sends back its reports."""

    def __init__(self, descriptor):
        os.set_inheritable(descriptor, False)  # or a child would hide this process's death
        self.pipe = Connection(descriptor)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        items = {item.nodeid: item for item in session.items}
        serialize = session.config.hook.pytest_report_to_serializable
        self.pipe.send([])  # ready
        while True:
            reports = runtestprotocol(items[self.pipe.recv()], log=False)
            self.pipe.send([serialize(config=session.config, report=x) for x in reports])


class WorkerProcess:
    """The controller's handle on a worker. `item` is its running test, or None while it starts."""

    def __init__(self, config):
        self.config, self.item = config, None
        self.deadline = time.monotonic() + _STARTUP_SECONDS
        self.pipe, theirs = Pipe()
        self.output = tempfile.TemporaryFile()  # noqa: SIM115 (`stop` closes it)
        # Python's stack is then in the output of a worker that hangs.
        stack_after = f"faulthandler_timeout={0.9 * config.getoption('--hang-after')}"
        options = f"--worker-pipe={theirs.fileno()}", "--capture=sys", "-o", stack_after
        with theirs:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "pytest",
                    *map(str, config.invocation_params.args),
                    *options,
                ],
                cwd=config.invocation_params.dir,
                env=os.environ | ENVIRONMENT,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=self.output,
                stderr=subprocess.STDOUT,
            )

    def fileno(self):
        return self.pipe.fileno()

    def start(self, item):
        self.item, self.deadline = item, time.monotonic() + self.config.getoption("--hang-after")
        self.pipe.send(item.nodeid)

    def reports(self):
        """Return the reports of the running test, or one of a failure if the worker is lost."""
        try:
            if self.pipe.poll():
                load = self.config.hook.pytest_report_from_serializable
                return [load(config=self.config, data=x) for x in self.pipe.recv()]
            what = "hung"
        except (EOFError, ConnectionError):
            what = f"died with status {self.process.wait()}"
        self.output.seek(0)
        text = f"the worker {what}\n{self.output.read().decode(errors='replace')[-6000:]}"
        if self.item is None:
            raise pytest.UsageError(f"before its first test, {text}")
        return [pytest.TestReport(self.item.nodeid, self.item.location, {}, "failed", text, "call")]

    def stop(self):
        self.process.kill()
        self.pipe.close()
        self.output.close()


class Controller:
    """Hands out the tests one at a time, and reports them as if they had run here."""

    def __init__(self, count):
        self.count = count or min(os.cpu_count() or 1, _MOST_WORKERS)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.config.option.collectonly or session.testsfailed:
            return None  # pytest's own loop lists the tests, or the errors of collection
        waiting, running, started = deque(session.items), [], []
        try:
            while (waiting or any(x.item for x in running)) and not session.shouldfail:
                while len(running) < min(
                    self.count, len(waiting) + sum(bool(x.item) for x in running)
                ):
                    running.append(WorkerProcess(session.config))
                    started.append(running[-1])
                ready = wait(running, timeout=1)
                for worker in [x for x in running if x in ready or x.deadline < time.monotonic()]:
                    reports = worker.reports()
                    _log(worker.item, reports)
                    if waiting and not any(report.failed for report in reports):
                        worker.start(waiting.popleft())
                    else:
                        worker.stop()
                        running.remove(worker)
        finally:
            for worker in started:
                worker.stop()
            for worker in started:
                worker.process.wait()
        return True


def _log(item, reports):
    if item:
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        for report in reports:
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)

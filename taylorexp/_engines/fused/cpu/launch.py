"""Running the CPU kernel on memory that someone else owns."""

from __future__ import annotations

import threading
from array import array
from typing import NamedTuple

import numpy as np

from ...threads import share
from ..launch import HostMemory, Launch, Task
from .layout import JOB, Plan, plan_for, use_lanes
from .loader import kernel_for

# In vector operations: what a thread takes at a time, and what pays for waking another.
_CHUNK_COST = 2**16
_THREAD_COST = 2**19
_KEPT_WORKSPACE_BYTES = 2**22
_NEXT, _COUNT, _OVERFLOWED = map(JOB.index, ("next", "count", "overflowed"))

_local = threading.local()


class CpuLaunch(Launch):
    def __init__(self, task: Task, memory: HostMemory) -> None:
        super().__init__(task, memory)
        request, variant, count, n = task
        self._thread_limit = memory.thread_limit
        ladder, self._limit = task.ladder(), task.limit()
        self._kernel = kernel_for(variant)
        size = self._kernel.vector_bytes
        lanes = use_lanes(n, count, size // variant.precision.itemsize)
        self._plan = plan = plan_for(ladder, variant, size, n, lanes)
        chunk = plan.group * max(1, _CHUNK_COST // plan.group_cost)
        self._job = array("q", [0, 0, 0, 0, count, chunk, plan.address, request.minus_identity])
        groups = -(-count // plan.group)
        self._useful_threads = min(groups, groups * plan.group_cost // _THREAD_COST)

    def start(self, operands: list[int]) -> bool:
        job = self._job[:]
        job.fromlist(operands)
        if self._useful_threads > 1:
            share(lambda: self._work(job), min(self._useful_threads, self._thread_limit()))
        else:
            while self._work(job):
                pass
        return job[_OVERFLOWED] != 0

    def _work(self, job: array[int]) -> bool:
        workspace: _Workspace | None = getattr(_local, "workspace", None)
        if workspace is None or workspace.plan is not self._plan:
            workspace = _new_workspace(self._plan)
        address = job.buffer_info()[0]
        self._kernel.run(address, address, address, workspace.address, self._limit)
        return job[_NEXT] < job[_COUNT]


class _Workspace(NamedTuple):
    plan: Plan
    address: int
    memory: np.ndarray


def _new_workspace(plan: Plan) -> _Workspace:
    """This thread's own. It starts as zeros, and the kernel counts on some staying so."""
    memory = np.zeros(plan.workspace_bytes + 64, np.uint8)
    workspace = _Workspace(plan, -(-memory.ctypes.data // 64) * 64, memory)
    if plan.workspace_bytes <= _KEPT_WORKSPACE_BYTES:
        _local.workspace = workspace
    return workspace

"""Running the CPU kernel on memory that someone else owns."""

from __future__ import annotations

import ctypes
import math
import struct
import threading
from array import array
from typing import Any, NamedTuple, cast

import numpy as np

from ..launch import HostMemory, Launch, Task
from ..machine import Variant
from ..threads import share
from .layout import JOB, Design, Plan, aligned_bytes, plan_for, unrolls, use_lanes
from .loader import kernel_for

# In vector operations: what a thread takes at a time, and what pays for waking another.
_CHUNK_COST = 2**16
_THREAD_COST = 2**19
# A training loop takes turns between the value's and the derivative's.
_KEPT_WORKSPACES, _KEPT_WORKSPACE_BYTES = 3, 2**22
_POLLS = 2000
_DONE, _OVERFLOWED = map(JOB.index, ("done", "overflowed"))


class _Workspace(NamedTuple):
    address: int
    memory: np.ndarray
    plan: Plan  # kept, so that no other plan can take its address


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.workspaces: dict[int, _Workspace] = {}


_local = _ThisThread()


class CpuLaunch(Launch):
    def __init__(self, task: Task, memory: HostMemory, may_unroll: bool = True) -> None:
        super().__init__(task, memory)
        request, variant, count, n = task
        ladder, self._task, self._memory = task.ladder(), task, memory
        design = Design(variant, n)
        unrolled = may_unroll and unrolls(variant, n, count) and ladder == design.ladder()
        design = design if unrolled else Design(variant)
        self._run, size, _ = kernel_for(design)
        entry = variant.parts * variant.precision.itemsize
        # The stride of an axis of length one may be anything.
        self._needed_strides = [n * n * entry, n * entry, entry][: 3 if n > 1 else 1] * unrolled

        lanes = use_lanes(n, count, size // variant.precision.itemsize)
        self._plan = plan = plan_for(ladder, variant, size, n, lanes)
        cost = plan.group_cost * design.vectors()
        chunk = plan.group * max(1, _CHUNK_COST // cost)
        words = 0, 0, 0, 0, count, chunk, plan.address, request.minus_identity
        self._job = array("q", struct.pack("8qd", *words, task.limit()))
        groups = -(-count // plan.group)
        self._useful_threads = min(groups, groups * cost // _THREAD_COST)

    def start(self, operands: list[int]) -> bool:
        if (needed := self._needed_strides) and operands[1 : 1 + len(needed)] != needed:
            return CpuLaunch(self._task, self._memory, may_unroll=False).start(operands)
        job = self._job[:]
        job.fromlist(operands)
        if self._useful_threads > 1:
            threads = min(self._useful_threads, self._memory.thread_limit())
            share(lambda: self._work(job), threads, lambda: self._is_done(job))
        else:
            while self._work(job):
                pass
        return job[_OVERFLOWED] != 0

    def template(self) -> tuple[int, int, list[int]]:
        """For a caller with no Python: the kernel's address, its workspace's bytes, and its job."""
        address = ctypes.cast(cast(Any, self._run), ctypes.c_void_p).value or 0
        return address, self._plan.workspace_bytes, self._job.tolist()

    def _is_done(self, job: array[int]) -> bool:
        """Waits a moment for the others' last chunks: being woken by them would take longer."""
        count = self._task.matrices
        for _ in range(_POLLS):
            if job[_DONE] == count:
                self._work(job)  # it finds none, but orders our reads after their writes
                return True
        return False

    def _work(self, job: array[int]) -> int:
        workspace = _local.workspaces.get(self._plan.address) or _new_workspace(self._plan)
        return self._run(job.buffer_info()[0], workspace.address)


def _new_workspace(plan: Plan) -> _Workspace:
    """This thread's own. It starts as zeros, and the kernel counts on some staying so."""
    workspace, kept = _Workspace(*aligned_bytes(plan.workspace_bytes), plan), _local.workspaces
    if plan.workspace_bytes <= _KEPT_WORKSPACE_BYTES:
        if len(kept) == _KEPT_WORKSPACES:
            del kept[next(iter(kept))]
        kept[plan.address] = workspace
    return workspace


def tree_product(variant: Variant, ones: Any, rest: np.ndarray) -> tuple[np.ndarray, Any]:
    """Of two steps or more, each diag(ones) + rest. Also the map that pulls its gradient back."""
    steps, *batch, n, _ = rest.shape
    run, trees = kernel_for(Design(variant, n, is_tree=True)).run, math.prod(batch)
    # From left to right, the leaves of a heap begin at a power of two and wrap round.
    leaves = steps + (np.arange(steps) + (1 << (steps - 1).bit_length())) % steps
    rests = np.empty((trees, 2 * steps, n, n), rest.dtype)
    all_ones = np.ones((trees, 2 * steps, n), rest.real.dtype)
    rests[:, leaves] = rest.reshape(steps, trees, n, n).swapaxes(0, 1)
    if ones is not None:
        all_ones[:, leaves] = ones.real.reshape(steps, trees, n).swapaxes(0, 1)

    def launch(backward: bool, gradients: np.ndarray) -> None:
        addresses = (x.ctypes.data for x in (rests, all_ones, gradients))
        job = array("q", [trees, steps, backward, *addresses])
        run(job.buffer_info()[0], 0)

    def pull_back(gradient: np.ndarray) -> np.ndarray:
        gradients = np.empty_like(rests)
        gradients[:, 1] = gradient.reshape(trees, n, n)
        launch(True, gradients)
        return gradients.take(leaves, axis=1).swapaxes(0, 1).reshape(rest.shape)

    launch(False, rests)
    whole = rests[:, 1] + all_ones[:, 1, None] * np.eye(n, dtype=all_ones.dtype)
    return whole.reshape(*batch, n, n), pull_back

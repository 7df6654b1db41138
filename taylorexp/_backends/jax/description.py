"""The text by which a custom call names its kernel, so that any process can build that."""

from __future__ import annotations

import ctypes
import hashlib
import json
from collections.abc import Sequence

from ..._engines.call import Batch, Call
from ..._engines.kernels import xla
from ..._engines.kernels.launch import Launch, Task
from ..._engines.request import Request, Shape
from ..._language.program import PROGRAMS
from ..._schemes.ladder import Precision
from .ffi import read


def describe(launch: Launch, shapes: Sequence[Shape], transposed: bool) -> str:
    """Serialised executables hold this text, so later releases must go on reading it."""
    call, task = launch.task.call, launch.task[1:]
    named = {"format": 1, "call": [call.program.name, *call[1:]], "task": task}
    named |= {"shapes": shapes, "transposed": transposed, "scratch_bytes": launch.scratch_bytes}
    return json.dumps(named)


def key_of(description: str) -> int:
    """It is the same in every process, which the persistent compilation cache needs."""
    return int.from_bytes(hashlib.sha256(description.encode()).digest()[:8], "little") >> 2 | 2**62


def in_frame(frame: int) -> str:
    """The call's second attribute, after its key."""
    address, size = (read(frame, xla.FRAME["attributes"], 1, k) for k in (0, 1))
    return ctypes.string_at(address, size).decode()


def task_of(description: str) -> Task:
    named = json.loads(description)
    name, (max_norm, engine, options), given, *more = named["call"]
    request = Request(max_norm, engine, tuple(map(tuple, options)))
    precision, parts, matrices, n, batch, half = named["task"]
    call = Call(PROGRAMS[name], request, tuple(given), *more)
    return Task(call, Precision(*precision), parts, matrices, n, batch and Batch(*batch), half)


def fields_for(launch: Launch, description: str) -> list[int]:
    """Those that the launch starts with, but for their addresses."""
    named = json.loads(description)
    if launch.scratch_bytes > named["scratch_bytes"]:
        raise RuntimeError("this executable is from another release; compile it again")
    fields, _ = launch.contiguous_fields([*map(tuple, named["shapes"])])
    if named["transposed"]:  # the strides of its rows and of its columns trade places
        fields[2:4] = fields[3], fields[2]
    return fields

"""Forward plus backward in PyTorch: time and peak memory."""

from __future__ import annotations

import json
import os
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import expm
from ._measure import (
    FAILED,
    Call,
    Session,
    Size,
    duration,
    installed,
    label,
    require_close,
    series,
    times,
    to_numpy,
)

SIZES = [(32768, 3), (8192, 8), (2048, 16), (512, 32), (128, 64), (0, 4), (0, 256)]


def _peak_bytes(call: Call, device: str) -> int:
    torch = installed("torch")
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    activities = [torch.profiler.ProfilerActivity.CPU]
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # else the profiler chatters on stderr
    options = {"activities": activities, "profile_memory": True, "acc_events": True}
    with torch.profiler.profile(**options) as profile:
        tracemalloc.start()  # NumPy's arrays are not PyTorch's
        call()
        elsewhere = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "trace.json"
        profile.export_chrome_trace(str(trace))
        events = [
            e for e in json.loads(trace.read_text())["traceEvents"] if e["name"] == "[memory]"
        ]
    changes = [event["args"]["Bytes"] for event in sorted(events, key=lambda event: event["ts"])]
    return int(np.cumsum(changes).max()) + elsewhere


def forward_and_backward(session: Session) -> None:
    torch = installed("torch")
    if not torch or (session.device == "cuda" and "torch" not in session.cuda_libraries()):
        print("\nThe table of gradients needs PyTorch.")
        return

    def row(size: Size) -> list[str]:
        size = session.filling(size, "float32")
        a, upstream, n = (
            session.gaussian(size, "float32"),
            session.gaussian(size, "float32", seed=1),
            size[1],
        )
        x, g = (torch.from_numpy(array).to(session.device) for array in (a, upstream))

        def step(function: Any) -> Any:
            leaf = x.detach().requires_grad_()
            function(leaf).backward(g)
            return leaf.grad

        def check(gradient: Any) -> None:
            last, direction, got = (
                y.reshape(-1, n, n)[-1] for y in (a, upstream, to_numpy(gradient))
            )
            block = np.block([[last.T, direction], [0 * last, last.T]])
            require_close(got, series(block, np.eye(2 * n)[:, n:])[:n], a.dtype, 4)

        functions = {
            "ours": expm,
            "ours portable": partial(expm, engine="portable"),
            "torch": torch.linalg.matrix_exp,
        }
        calls: dict[str, Call] = {
            name: partial(step, function) for name, function in functions.items()
        }
        failed = (
            session.device == "cuda"
            and session.kernel_state(
                f"the gradient of {label(size)}", partial(step, partial(expm, engine="fused"))
            )
            == FAILED
        )
        best = session.best_times(calls, check)
        ours, portable, theirs = (_peak_bytes(call, session.device) for call in calls.values())
        return [
            label(size),
            FAILED if failed else duration(best["ours"]),
            duration(best["torch"]),
            *(times(best["torch"] / best[name]) for name in ("ours", "ours portable")),
            f"{theirs / 2**20:.0f} MiB",
            *(f"{peak / theirs:.0%}" for peak in (ours, portable)),
        ]

    session.table(
        "Forward plus backward in float32, at 1-norm 4, beside torch.linalg.matrix_exp.",
        [
            "stack",
            "taylorexp",
            "PyTorch",
            "×",
            "× portable",
            "PyTorch's peak",
            "our peak",
            "portable peak",
        ],
        row,
        [(size,) for size in session.sizes(SIZES)],
    )

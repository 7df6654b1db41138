"""Operations on the host, where reading is free and chunks should fit the cache."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..._language.status import Status
from ..request import Array, Run
from ..threads import share, single_threaded
from .operations import Operations, joined_statuses


class HostOperations(Operations):
    on_host, chunk_bytes, tiny = True, 2**18, 0

    def join(self, chunk: Callable[[int, int], Run], parts: Sequence[Any], n: int) -> Run:
        outputs: list[Array] = []
        statuses: dict[Any, Any] = {}
        remaining, lock = iter(parts), threading.Lock()
        threads, count = self.threads(len(parts), n), parts[-1][1]

        def next_chunk() -> bool:
            if (part := next(remaining, None)) is None:
                return False
            # Both are for this thread.
            with np.errstate(all="ignore"), single_threaded() if threads > 1 else nullcontext():
                pieces, statuses[part] = chunk(*part)
            with lock:
                for x in () if outputs else pieces:
                    outputs.append(
                        self.xp.empty((count, *x.shape[1:]), dtype=x.dtype, device=self.device(x))
                    )
            for whole, piece in zip(outputs, pieces, strict=True):
                whole[slice(*part), ...] = piece
            return True

        share(next_chunk, threads)
        return Run(outputs, joined_statuses(statuses))

    def overflow(self, result: Array, valid: Array | None) -> Status:
        xp = self.xp
        if xp.all(finite := xp.isfinite(result)):
            return Status.OK
        if valid is not None:
            finite = finite | ~xp.reshape(valid, (*valid.shape, *[1] * (result.ndim - valid.ndim)))
        return Status.OK if xp.all(finite) else Status.OVERFLOW

    def threads(self, chunks: int, n: int) -> int:
        return 1

    def may_hold(self, flags: Array) -> bool:
        return bool(self.xp.any(flags))

    def largest_singular_value(self, x: Array) -> Array:
        return self.xp.linalg.svdvals(x)[:, 0]

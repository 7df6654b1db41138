"""Operations on the host, where reading is free and blocks should fit the cache."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from ..request import Array, Outcome
from ..threads import share, single_threaded
from .operations import Operations


class HostOperations(Operations):
    on_host, block_bytes, tiny = True, 2**18, 0

    def join(self, block: Callable[[int], Outcome], starts: range, like: list[Array]) -> Outcome:
        outputs = [self.xp.empty(x.shape, dtype=x.dtype, device=self.device(x)) for x in like]
        overflows, remaining = [], iter(starts)
        threads = self.threads(len(starts), like[0].shape[-2])

        def next_block() -> bool:
            if (start := next(remaining, None)) is None:
                return False
            # Both are for this thread.
            with np.errstate(all="ignore"), single_threaded() if threads > 1 else nullcontext():
                pieces, overflowed = block(start)
            overflows.append(overflowed)
            for whole, piece in zip(outputs, pieces, strict=True):
                whole[start : start + piece.shape[0], ...] = piece
            return True

        share(next_block, threads)
        return Outcome(outputs, any(overflows))

    def threads(self, blocks: int, n: int) -> int:
        return 1

    def may_hold(self, flags: Array) -> bool:
        return bool(self.xp.any(flags))

    def largest_singular_value(self, x: Array) -> Array:
        return self.xp.linalg.svdvals(x)[:, 0]

"""Doubling the step of a linear system's integrals."""

from __future__ import annotations

from typing import Any

from .._machine.program import Program
from .._machine.trace import COLUMN, MATRIX, NUMBER
from . import near_identity
from .near_identity import NearIdentity


def doubling(xp: Any, f: Any, times: Any, first: Any, last: Any, most: Any, has_noise: bool) -> Any:
    def double(state: Any) -> Any:
        e = near_identity.release(xp, state[0])
        whole = near_identity.whole(xp, e)
        moved = whole @ state[2]
        last = whole @ xp.adjoint(moved) if has_noise else moved
        return near_identity.multiply(xp, e, e), whole @ state[1] + state[1], last + state[2]

    state = NearIdentity(xp.broadcast_to(1.0, COLUMN), f), first, last
    return xp.repeat(times, double, state, most)[1:]


DOUBLING = Program("doubling", doubling, (MATRIX, NUMBER, ("n", "m"), ("n", "m")))

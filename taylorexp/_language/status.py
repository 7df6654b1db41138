"""The status of a matrix: all that a program, an engine or a remedy can say about its result."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntFlag
from functools import reduce
from operator import or_


class Status(IntFlag):
    """A matrix has one status, and a call has the union of its matrices'.

    If a program flags a matrix twice, the larger value holds. From `CANCELLED` on, a status is a
    *doubt*: the result is NaN unless a remedy computes it again.
    """

    OK = 0
    # An engine finds this: the input is valid, and the result is not finite.
    OVERFLOW = 1
    # Programs flag these. `INVALID` input is not finite, or is over `max_norm`.
    INVALID = 2
    CANCELLED = 4
    NOT_CONVERGED = 8
    NEAR_SINGULAR = 16
    # A Schur form tells why a result does not exist.
    SINGULAR = 32
    NEGATIVE_EIGENVALUE = 64
    NO_DERIVATIVE = 128


def union(statuses: Iterable[int]) -> Status:
    return Status(reduce(or_, map(int, statuses), 0))

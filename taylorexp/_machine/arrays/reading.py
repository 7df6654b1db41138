"""Learning from a stack which branches and how many steps it needs, in few reads of a device."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ..request import Array, UnreadableError
from ..trace import CONSTANTS, Block, Value, values_among
from .operations import Operations


@lru_cache(maxsize=256)
def _watched(body: Block) -> tuple[set[Value], set[Value]]:
    """The values that may settle a branch, and those that may count the steps of a loop."""
    nodes = [*body.walk()]
    conditions, counts = (
        {*values_among([node.args[0] for node in nodes if node.op == op])}
        for op in ("branch", "repeat")
    )
    for node in reversed(nodes):
        # A branch that is not taken hands a value on as it is.
        for block in node.blocks if node.op == "branch" else ():
            pairs = zip(node.results, block.results, strict=True)
            conditions.update(given for result, given in pairs if result in conditions)
    return conditions, counts


class Reader:
    """The host is read wherever that settles something.

    A device is read at the first branch, and again once the count of a loop is known. Each read
    takes every condition that has been worked out by then. Any other branch is simply taken.
    A program that iterates must read at each step anyway, and so reads at each branch too.
    """

    def __init__(self, ops: Operations, body: Block, may_read: bool, iterates: bool) -> None:
        self._ops, (self._conditions, self._counts) = ops, _watched(body)
        self._may_read, self._has_read = may_read and bool(self._counts), False
        self._reads_each = may_read and iterates
        # By the identity of an array, which is kept so that no other can take it.
        self._known: dict[int, tuple[Array, np.ndarray]] = {}

    def largest(self, x: Any, values: Mapping[Value, Any]) -> float:
        """Over the stack; infinite or NaN if it is not known."""
        if type(x) in CONSTANTS:
            return x
        if self._ops.on_host:
            return self._ops.largest(x)
        if self._reads_each:
            xp = self._ops.xp
            return self._ops.read(xp.max(xp.astype(x, xp.int32) if x.dtype == xp.bool else x))
        if id(x) not in self._known and self._may_read:
            counts = self._unread(self._counts, values)
            if counts or not self._has_read:
                with suppress(UnreadableError):
                    self._read([x, *self._unread(self._conditions, values)], counts)
        return float(self._known[id(x)][1].max()) if id(x) in self._known else math.inf

    def counts(self, x: Array) -> np.ndarray | None:
        """A loop's count for each matrix, or only the largest. None if it may not be read."""
        if self._ops.on_host:
            return self._ops.read_all(x[:, 0, 0]).astype(np.intp)
        if id(x) not in self._known and self._may_read:
            self._read([], [x])
        return self._known[id(x)][1].astype(np.intp) if id(x) in self._known else None

    def _unread(self, watched: set[Value], values: Mapping[Value, Any]) -> list[Array]:
        found = (x for name, x in values.items() if name in watched and type(x) not in CONSTANTS)
        return [x for x in found if id(x) not in self._known]

    def _read(self, conditions: list[Array], counts: list[Array]) -> None:
        ops, xp = self._ops, self._ops.xp
        if ops.traces_derivatives:  # each number is a read of its own under a transform
            conditions, counts = [*conditions, *counts], []
        whole = {id(x): x for x in counts}
        conditions = [*{id(x): x for x in conditions if id(x) not in whole}.values()]
        pieces = [xp.reshape(x, (-1,)) for x in whole.values()]
        if conditions:
            given = (x.dtype for x in [*counts, *conditions] if x.dtype != xp.bool)
            real = next(given, xp.float32)
            columns = [x if x.dtype == real else xp.astype(x, real) for x in conditions]
            pieces.append(xp.max(xp.concat(columns, axis=1), axis=(0, 2)))
        numbers = ops.read_all(xp.concat(pieces) if pieces[1:] else pieces[0])
        lengths = [x.shape[0] for x in whole.values()] + [1] * len(conditions)
        parts = np.split(numbers, np.cumsum(lengths)[:-1])
        for x, part in zip([*whole.values(), *conditions], parts, strict=True):
            self._known[id(x)] = x, part
        self._has_read = True

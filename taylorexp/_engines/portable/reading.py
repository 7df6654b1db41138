"""Learning from a stack which branches and how many steps it needs, in few reads of a device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._language.trace import CONSTANTS, Block, Trace, Value, values_among
from ..request import Array, UnreadableError
from .operations import Operations


def worth_reading(body: Block) -> tuple[set[Value], set[Value]]:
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


class _Reading(NamedTuple):
    array: Array  # which is kept, so that no other can take its identity
    numbers: np.ndarray
    largest: float


class Reader:
    """The host is read wherever that settles something.

    A device is read at the first branch, and again once the count of a loop is known. Each read
    takes every condition that has been worked out by then. Any other branch is simply taken.
    A program that iterates must read at each step anyway, and so reads at each branch too.
    """

    def __init__(self, ops: Operations, trace: Trace, may_read: bool) -> None:
        self._ops, self._may_read = ops, may_read and trace.counts["repeat"] > 0
        self._reads_each = may_read and (ops.on_host or trace.counts["iterate"] > 0)
        self._known: dict[int, _Reading] = {}  # by the identity of the array

    def largest(self, x: Any, conditions: Sequence[Any] = (), counts: Sequence[Any] = ()) -> float:
        """Over the stack; infinite or NaN if it is not known. The others may be read with it."""
        if type(x) in CONSTANTS:
            return x
        if id(x) not in self._known and self._reads_each:
            self._read([x], [])
        elif id(x) not in self._known and self._may_read:
            counts = self._unread(counts)
            if counts or not self._known:
                with suppress(UnreadableError):
                    self._read([x, *self._unread(conditions)], counts)
        return self._known[id(x)].largest if id(x) in self._known else math.inf

    def counts(self, x: Array) -> np.ndarray | None:
        """A loop's count for each matrix, or only the largest. None if it may not be read."""
        known = self._known.get(id(x))  # perhaps only its largest, from a branch
        is_enough = known and (self._ops.traces_derivatives or len(known.numbers) == x.shape[0])
        if self._may_read and not is_enough:
            self._read([], [x])
        return self._known[id(x)].numbers.astype(np.intp) if id(x) in self._known else None

    def _unread(self, values: Sequence[Any]) -> list[Array]:
        return [x for x in values if type(x) not in CONSTANTS and id(x) not in self._known]

    def _read(self, conditions: list[Array], counts: list[Array]) -> None:
        """In one transfer: the largest number of each condition, and every number of each count."""
        ops, xp = self._ops, self._ops.xp
        if ops.on_host:  # where the transfer is free
            for x in *conditions, *counts:
                self._note(x, ops.read_all(x[:, 0, 0]))
            return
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
        for x in *whole.values(), *conditions:
            length = x.shape[0] if id(x) in whole else 1
            self._note(x, numbers[:length])
            numbers = numbers[length:]

    def _note(self, x: Array, numbers: np.ndarray) -> None:
        self._known[id(x)] = _Reading(x, numbers, float(numbers.max()))

"""Making again, in wider numbers, the matrices that a program has marked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backends.registry import numpy_operations
from .._engines.portable.operations import Operations
from .._engines.request import Array, Outcome, name_of
from .._warning import AccuracyWarning, warn

# Two runs in two words that round differently must agree to this.
_AGREEMENT = 1e-4
# run(stacks, spare bits) gives their outputs: in one word if there are none, and marked.
Run = Callable[[list[np.ndarray], int], list[np.ndarray]]


def in_numpy(x: Array) -> np.ndarray:
    """A view. Through DLPack, an old NumPy would make it read-only."""
    return np.asarray(x) if hasattr(x, "__array__") else np.from_dlpack(x)


def are_finite(stacks: list[np.ndarray]) -> Any:
    """For each matrix. Its entries are summed with weights of zero, which takes no copy."""
    return sum(np.einsum("kij,j->k", x, np.zeros(x.shape[-1], x.dtype)) for x in stacks) == 0


def is_marked(ops: Operations, x: Array) -> Array:
    """For each matrix, with two axes of length one."""
    return x[..., :1, :1] == ops.precision(x).lowest


def redone_on_host(
    ops: Operations, operands: Sequence[Array], outputs: list[Array], marked: int, run: Run
) -> Outcome | None:
    """The outputs, of which this one is `marked`, or None if none of its matrices is.

    Those of the host are changed in place. A device is read. The overflow is of those made again.
    """
    xp, flags = ops.xp, is_marked(ops, outputs[marked])
    if not (places := np.flatnonzero(ops.read_all(xp.reshape(flags, (-1,))))).size:
        return None
    batch, device = flags.shape[:-2], ops.device(flags)
    indices = np.unravel_index(places, batch or (1,))

    def chosen(x: Array) -> np.ndarray:
        x = xp.broadcast_to(x, (*(batch or (1,)), *x.shape[-2:]))
        if ops.on_host:
            return in_numpy(x)[indices]
        x = ops.take(xp.reshape(x, (-1, *x.shape[-2:])), xp.asarray(places, device=device))
        return ops.read_all(xp.reshape(x, (-1,))).reshape(x.shape).astype(name_of(x.dtype))

    def replaced(whole: Array, part: np.ndarray) -> Array:
        if ops.on_host and (view := in_numpy(whole)).flags.writeable:
            (view if batch else view[None])[indices] = part
            return whole
        spread = np.searchsorted(places[:-1], np.arange(math.prod(batch)))
        part = xp.asarray(part, dtype=whole.dtype, device=device)
        part = ops.take(part, xp.asarray(spread, device=device))
        return xp.where(flags, xp.reshape(part, whole.shape), whole)

    with np.errstate(all="ignore"):
        found, agree = _in_wider_numbers(stacks := [*map(chosen, operands)], marked, run)
        found = [x.astype(stacks[0].dtype).reshape(-1, *x.shape[-2:]) for x in found]
        outputs = [*map(replaced, outputs, found)]
    if not agree:
        warn(
            "the squarings of at least one matrix cancel too much even for wider numbers, so "
            "its result may be wrong; pass its Schur form, in which nothing cancels",
            AccuracyWarning,
        )
    return Outcome(outputs, bool((are_finite(stacks) & ~are_finite(found)).any()))


def _in_wider_numbers(stacks: list[np.ndarray], marked: int, run: Run) -> tuple[Any, bool]:
    """Double serves single, unless it is marked too. It also says whether all is well."""
    wide = [x.astype(np.result_type(x, float)) for x in stacks]
    if wide[0].dtype != stacks[0].dtype:
        found = run(wide, 0)
        if not is_marked(numpy_operations(), found[marked]).any():
            return found, True
    found = run(wide, 1)
    x, y = found[marked], run(wide, 2)[marked]
    return found, not (np.abs(x - y).max((-2, -1)) > _AGREEMENT * np.abs(x).max((-2, -1))).any()

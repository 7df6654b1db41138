"""Making again, in wider numbers, the matrices that a program has marked with −∞."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .arrays.operations import Operations
from .request import Array, Outcome
from .warning import AccuracyWarning, warn

# Two runs in two words that round differently must agree to this.
_AGREEMENT = 1e-4


def in_numpy(x: Array) -> np.ndarray:
    return x if isinstance(x, np.ndarray) else np.from_dlpack(x)


def with_marked_redone(
    outcome: Outcome,
    ops: Operations,
    operands: Sequence[Array],
    run: Callable[[list[np.ndarray], int], list[np.ndarray]],
    marked: int,
    is_bounded: bool,
) -> Outcome:
    """`run(flat stacks, spare bits)` gives their outputs, of which this one is `marked`."""
    outputs = [*map(in_numpy, outcome.outputs)]
    if not (is_marked := _is_marked(outputs[marked])).any():
        return outcome

    def chosen(x: np.ndarray) -> np.ndarray:
        x = np.broadcast_to(x, (*is_marked.shape, *x.shape[-2:]))[is_marked]
        return x.astype(np.result_type(x, float))

    given = [*map(in_numpy, operands)]
    stacks, is_single = [*map(chosen, given)], ops.precision(operands[0]).itemsize == 4
    found = run(stacks, 0 if is_single else 1)
    with np.errstate(all="ignore"):
        if needs_more := is_single and _is_marked(found[marked]).any():
            found = run(stacks, 1)
        if (needs_more or not is_single) and _differ(found[marked], run(stacks, 2)[marked]):
            warn(
                "the squarings of at least one matrix cancel too much even for wider numbers, so "
                "its result may be wrong; pass its Schur form, in which nothing cancels",
                AccuracyWarning,
            )
        outputs = [x if x.flags.writeable else x.copy() for x in outputs]
        for whole, part in zip(outputs, found, strict=True):
            whole[is_marked] = part.reshape(len(stacks[0]), *whole.shape[-2:])
    is_valid = not is_bounded and all(np.isfinite(x).all() for x in given)
    overflowed = any((~np.isfinite(x) if is_valid else np.isinf(x)).any() for x in outputs)
    place: Any = {"device": ops.device(operands[0])}
    return Outcome([ops.xp.asarray(x, **place) for x in outputs], overflowed and outcome.overflowed)


def _is_marked(x: np.ndarray) -> Any:
    """An overflow seldom leaves the whole diagonal −∞, and doing one again is harmless."""
    is_marked = np.array(x[..., 0, 0].real == -np.inf)
    is_marked[is_marked] = (np.diagonal(x[is_marked], 0, 1, 2).real == -np.inf).all(1)
    return is_marked


def _differ(x: np.ndarray, y: np.ndarray) -> bool:
    return bool((np.abs(x - y).max((-2, -1)) > _AGREEMENT * np.abs(x).max((-2, -1))).any())

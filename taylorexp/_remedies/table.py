"""The table of remedies, the one function that applies it, and the one that warns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.numpy import in_numpy
from .._engines.portable.operations import Operations
from .._engines.request import Array, Outcome, Run, name_of
from .._language.status import Status, union
from .._warning import AccuracyWarning, warn
from .precision import in_double, in_double_double, through_the_range
from .spectral import by_schur_form

# It takes a flat stack of each operand, in the caller's dtype. None says that it does not apply.
Remedy = Callable[[Call, list[np.ndarray]], Run | None]

# A matrix takes the first remedy of its status. If it is then in doubt, it takes the second remedy
# of its new status.
REMEDIES: dict[Status, tuple[Remedy, Remedy]] = {
    Status.CANCELLED: (in_double, in_double_double),
    Status.NOT_CONVERGED: (in_double, by_schur_form),
    Status.NEAR_SINGULAR: (through_the_range, by_schur_form),
}
# What the user is told of a matrix that is left with each status.
WARNINGS = {
    Status.CANCELLED: "has products that cancel too much for the precision, so its result "
    "is NaN or may be wrong; pass its Schur form, in which nothing cancels",
    Status.NOT_CONVERGED: "has a result that is out of range, or could not be found",
    Status.NEAR_SINGULAR: "is singular or defective to working precision, so its result may be "
    "inaccurate",
    Status.SINGULAR: "is singular, or too close to it for this precision, so its result is NaN",
    Status.NEGATIVE_EIGENVALUE: "has a negative eigenvalue, and so no real result; it is NaN. Cast "
    "the input to complex",
    Status.NO_DERIVATIVE: "is a half turn, where the result has no derivative; it is NaN",
}


def report(status: Status, dtype: Any, function: str = "") -> None:
    """Warn of the statuses that a call is left with."""
    if doubts := [text for own, text in WARNINGS.items() if own & status]:
        subject = f"{function}: " * bool(function) + "at least one matrix"
        warn(f"{subject} {'. Another '.join(doubts)}", AccuracyWarning)
    if status & Status.OVERFLOW:
        warn(f"overflow: the result for at least one matrix is too large for {name_of(dtype)}")


def remedied(call: Call, ops: Operations, operands: Sequence[Array], run: Run) -> Outcome:
    """The run's outputs, with each matrix in doubt computed again on the host.

    It warns of the doubts that remain, and leaves any overflow for its caller to report. The steps
    of a fold have been rounded already, so its doubts are left to the caller too.
    """
    outputs, statuses = run
    if statuses is None:
        return Outcome(outputs)
    places = np.flatnonzero(statuses >= Status.CANCELLED)
    if places.size and not call.ports[0].is_sequence:
        part = _Part(ops, outputs[0].shape[:-2], places)
        with np.errstate(all="ignore"):
            found, statuses[places] = _apply(call, [*map(part.of, operands)], statuses[places])
            outputs = [*map(part.put, outputs, found)]
        if ("quiet", True) not in call.request.options:
            report(union(statuses[places]) & ~Status.OVERFLOW, None, call.program.name)
        statuses = statuses & np.uint8(Status.OVERFLOW)
    return Outcome(outputs, Status(int(np.bitwise_or.reduce(statuses))) & ~call.request.unreported)


def _apply(call: Call, stacks: list[np.ndarray], statuses: np.ndarray) -> tuple[Any, np.ndarray]:
    found: list[np.ndarray] = []
    call = call.with_request(max_norm=None, engine=call.request.engine.replace("fused", "auto"))
    for attempt in 0, 1:
        for remedy, chosen in [(x[attempt], statuses == own) for own, x in REMEDIES.items()]:
            if not (chosen.any() and (run := remedy(call, [x[chosen] for x in stacks]))):
                continue
            shapes = ((len(statuses), *x.shape[-2:]) for x in run.outputs)
            found = found or [np.full(shape, np.nan, stacks[0].dtype) for shape in shapes]
            for whole, piece in zip(found, run.outputs, strict=True):
                whole[chosen] = piece.reshape(-1, *piece.shape[-2:])
            statuses[chosen] = Status.OK if run.statuses is None else run.statuses
    # A result may be too large for the caller's dtype alone.
    is_finite = np.all([np.isfinite(x).all((-2, -1)) for x in found], axis=0)
    return found, np.where((statuses == Status.OK) & ~is_finite, Status.OVERFLOW, statuses)


class _Part:
    """Some of the matrices of a library's stacks, on the host. `places` are in the flat stack."""

    def __init__(self, ops: Operations, batch: Sequence[int], places: np.ndarray) -> None:
        self._ops, self._batch, self._places = ops, tuple(batch) or (1,), places
        self._indices = np.unravel_index(places, self._batch)

    def of(self, x: Array) -> np.ndarray:
        ops, xp = self._ops, self._ops.xp
        x = xp.broadcast_to(x, (*self._batch, *x.shape[-2:]))
        if ops.on_host:
            return in_numpy(x)[self._indices]
        places = xp.asarray(self._places, device=ops.device(x))
        x = ops.take(xp.reshape(x, (-1, *x.shape[-2:])), places)
        return ops.read_all(xp.reshape(x, (-1,))).reshape(x.shape).astype(name_of(x.dtype))

    def put(self, whole: Array, part: np.ndarray) -> Array:
        """In place, where the library allows."""
        ops, xp, device = self._ops, self._ops.xp, self._ops.device(whole)
        if ops.on_host and (view := in_numpy(whole)).flags.writeable:
            (view if view.ndim > 2 else view[None])[self._indices] = part
            return whole
        stack = xp.reshape(whole, (-1, *part.shape[1:]))
        given = xp.asarray(part, dtype=whole.dtype, device=device)
        return xp.reshape(ops.replaced(stack, self._places, given), whole.shape)

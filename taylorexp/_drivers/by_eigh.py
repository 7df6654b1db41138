"""Which matrices of a call go by the library's `eigh`, and joining them with the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.operations import Operations
from .._engines.request import QUIET, Array, Outcome, Request, UnreadableError
from .._language.program import Program
from .._language.status import Status
from .._programs.exponential import EXPONENTIAL
from .._programs.logarithm import LOGARITHM
from .._programs.power import POWER
from .._programs.root import SQUARE_ROOT
from .spectrum import Spectrum, suits_eigh

# From these sizes on `eigh` is the quicker, and for the exponential from this 1-norm on.
EIGH_FROM = {LOGARITHM: 33, POWER: 33, SQUARE_ROOT: 65, EXPONENTIAL: 256}
_LEAST_NORM = 64.0
_BLOCK_ENTRIES = 2**18
# Some of a flat stack's matrices, by their places, and their spectrum.
Part = tuple[np.ndarray, Spectrum]
ByProgram = Callable[[Sequence[Array]], Outcome]


def may_apply(call: Call, ops: Operations, a: Array) -> bool:
    is_large = a.shape[-1] >= EIGH_FROM.get(call.program, np.inf) and 0 not in a.shape
    is_default = is_large and not call.length and call.request in (Request(), QUIET)
    return is_default and hasattr(getattr(ops.xp, "linalg", None), "eigh")


def by_eigh(
    call: Call,
    ops: Operations,
    arrays: Sequence[Array],
    by_program: ByProgram,
    kept: list[Part] | None,
) -> Outcome | None:
    """Return None if no matrix goes by `eigh`. Each is decided alone, and the rest go `by_program`.

    An empty list `kept` is filled with the decompositions. Given them again, it returns the
    derivative alone.
    """
    xp, shape, device = ops.xp, arrays[0].shape, ops.device(arrays[0])
    stacks = [xp.reshape(x, (-1, *x.shape[-2:])) for x in arrays]
    count, has_value = stacks[0].shape[0], not kept
    is_done, outputs = np.zeros(count, bool), list[Array]()

    def put(places: np.ndarray, pieces: Sequence[Array]) -> None:
        pieces = [xp.astype(x, stacks[0].dtype, copy=False) for x in pieces]
        if len(places) == count:
            outputs[:] = pieces
            return
        outputs[:] = outputs or [
            xp.empty(stacks[0].shape, dtype=x.dtype, device=device) for x in pieces
        ]
        span = slice(int(places[0]), int(places[-1]) + 1)
        for whole, piece in zip(outputs, pieces, strict=True):
            whole[span, ...] = ops.replaced(whole[span, ...], places - span.start, piece)

    with ops.guard(arrays[0]), suppress(UnreadableError):
        for places, spectrum in [*kept] if kept else _parts(call, ops, stacks):
            pieces = [spectrum.value()] if has_value else []
            pieces += (
                [spectrum.derivative(_at(ops, stacks[-1], places))] if call.is_derivative else []
            )
            put(places, pieces)
            is_done[places] = ops.read_all(spectrum.is_right)
            if kept is not None and has_value:
                kept.append((places, spectrum))
    if not outputs:
        return None
    status = Status.OK
    if (rest := np.flatnonzero(~is_done)).size:
        pieces, status = by_program([_at(ops, x, rest) for x in stacks])
        put(rest, pieces[-len(outputs) :])
    return Outcome([xp.reshape(x, shape) for x in outputs], status)


def _may_suit(program: Program, ops: Operations, a: Array) -> bool:
    """Rule out most stacks by their first rows or their norms, for far less than `suits_eigh`."""
    xp = ops.xp
    row, below = (xp.abs(x) for x in (a[:, 0, :], a[:, 1, 0]))
    allowed = xp.max(row, axis=-1) * 2.0 ** (11 - ops.precision(row).bits)
    is_possible = xp.abs(row[:, 1] - below) <= allowed
    if program in (EXPONENTIAL, POWER):
        is_possible &= xp.min(row[:, 1:], axis=-1) > 0
    if not ops.read_any(is_possible):
        return False
    return program is not EXPONENTIAL or ops.read_any(ops.norm(a) > _LEAST_NORM)


def _parts(call: Call, ops: Operations, stacks: list[Array]) -> Iterator[Part]:
    xp, (count, n, _) = ops.xp, stacks[0].shape
    if not _may_suit(call.program, ops, stacks[0]):
        return
    length = max(1, _BLOCK_ENTRIES // n**2)
    for start in range(0, count, length):
        block = [x[start : min(start + length, count), ...] for x in stacks]
        for h, is_chosen, turns in _candidates(call, ops, block):
            if (places := np.flatnonzero(ops.read_all(is_chosen))).size:
                h = _at(ops, h, places)
                h = xp.real(h) if ops.is_complex(h) and not ops.read_any(xp.imag(h) != 0) else h
                p = xp.real(_at(ops, block[1], places)[:, 0, :]) if call.has_parameters else 0.5
                yield start + places, Spectrum(ops, call.program, h, p, turns)


def _candidates(
    call: Call, ops: Operations, stacks: Sequence[Array]
) -> Iterator[tuple[Array, Array, bool]]:
    """Yield H, whether each matrix goes by `eigh`, and whether A is iH."""
    xp, a = ops.xp, stacks[0]
    if call.program is not EXPONENTIAL:
        p = xp.real(stacks[1][:, 0, 0]) if call.has_parameters else None
        is_chosen = suits_eigh(ops, a, call.program)
        yield a, is_chosen if p is None else is_chosen & (p != xp.round(p)), False
        return
    is_large = ops.norm(a) > _LEAST_NORM
    for h, turns in [(a, False), *([(a * -1j, True)] if ops.is_complex(a) else [])]:
        yield h, is_large & suits_eigh(ops, h, EXPONENTIAL), turns


def _at(ops: Operations, x: Array, places: np.ndarray) -> Array:
    if places[-1] - places[0] + 1 == len(places):
        return x[int(places[0]) : int(places[-1]) + 1, ...]
    return ops.take(x, ops.xp.asarray(places, device=ops.device(x)))


def in_a_graph(
    call: Call, ops: Operations, arrays: Sequence[Array], by_program: Callable[[], Array]
) -> Array:
    """Return the call's last output, with the choices left to a compiler's branches."""
    xp, shape = ops.xp, arrays[0].shape
    stacks = [xp.reshape(x, (-1, *x.shape[-2:])) for x in arrays]
    p = xp.real(stacks[1][:, 0, :]) if call.has_parameters else 0.5
    found = xp.zeros_like(stacks[0]), xp.zeros(stacks[0].shape[:1], dtype=xp.bool)

    def with_spectrum(h: Array, is_chosen: Array, turns: bool) -> Any:
        h = xp.where(is_chosen[:, None, None], h, ops.identity(h))
        spectrum = Spectrum(ops, call.program, h, p, turns)
        x = spectrum.derivative(stacks[-1]) if call.is_derivative else spectrum.value()
        is_done = is_chosen & spectrum.is_right
        return xp.where(is_done[:, None, None], x, found[0]), is_done | found[1]

    with ops.guard(arrays[0]):
        for candidate in _candidates(call, ops, stacks):
            found = ops.either(
                candidate[1], partial(with_spectrum, *candidate), partial(tuple, found)
            )
        x, is_done = xp.reshape(found[0], shape), xp.reshape(found[1], (*shape[:-2], 1, 1))
        return ops.either(~is_done, lambda: xp.where(is_done, x, by_program()), lambda: x)

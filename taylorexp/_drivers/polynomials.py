"""General polynomials, and the geometric sum. Stacks are of shape (count, n, n)."""

from __future__ import annotations

import math
from functools import reduce
from operator import or_
from typing import Any

from .._engines.call import Call
from .._engines.portable.driver import in_chunks, run_chunk
from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, Run
from .._language.program import Program
from .._language.status import Status
from .._programs.tables import evaluate
from .._schemes.baselines import paterson_stockmeyer_width
from .._schemes.related import GEOMETRIC_9
from .backend import Backend

# A squaring has cancelled if max |X_ii|² is so many times max |(X²)_ii|. Under the least entry,
# what it loses is no more than the rounding of the sum's first term, I.
_MOST_LOST, _LEAST_ENTRY = 1e3, 100.0
_NINE_TERMS = Program("A + … + A⁸", lambda xp, a: evaluate(xp, GEOMETRIC_9, a))


def polynomial(ops: Operations, a: Array, coefficients: Array) -> Array:
    """Paterson–Stockmeyer, for coefficients in an array, lowest degree first."""
    xp, degree = ops.xp, coefficients.shape[0] - 1
    if degree < 1:
        return ops.add_diagonal(0 * a, xp.sum(coefficients, keepdims=True))
    width = paterson_stockmeyer_width(degree)
    powers = [a]
    while len(powers) < width:
        powers.append(ops.multiply_add(powers[-1], a))

    def block(start: int, stop: int) -> Array:
        total = coefficients[start + 1] * a
        for k in range(2, stop - start):
            total = total + coefficients[start + k] * powers[k - 1]
        return ops.add_diagonal(total, coefficients[start : start + 1])

    top = (degree - 1) // width * width
    value = block(top, degree + 1)
    for start in range(top - width, -1, -width):
        value = ops.multiply_add(value, powers[-1], block(start, start + width))
    return value


def geometric_sum(ops: Operations, a: Array, k: int, most_lost: float, flags: list[Array]) -> Array:
    """Two products for each bit of k (Westreich 1989), and no inverse.

    Ψ(2m, A) = (I + A) Ψ(m, A²) and Ψ(2m + 1, A) = I + (A + A²) Ψ(m, A²). `flags` gains
    the matrices whose squarings cancel, for each squaring where that may be so.
    """
    if k < 2:
        return ops.add_diagonal(0 * a, float(k))

    def squared(x: Array) -> Array:
        square = ops.multiply_add(x, x)
        if ops.may_hold((before := _largest_on_diagonal(ops, x)) > _LEAST_ENTRY):
            after = _largest_on_diagonal(ops, square)
            is_lost = (after > 0) & (before * before > most_lost * after)
            flags.append(is_lost & (before > _LEAST_ENTRY))
        return square

    # The sum is always done + factor Ψ(k, a), where None stands for 0 and for I.
    done = factor = None
    while k > 3 and k != 9:
        square = squared(a)
        if k % 2:
            head = ops.identity(a) if factor is None else factor
            done = head if done is None else done + head
        term = a + (square if k % 2 else ops.identity(a))
        factor = term if factor is None else ops.multiply_add(factor, term)
        a, k = square, k // 2
    if k == 9:
        (rest,) = run_chunk(ops, Call(_NINE_TERMS, Request()), [a]).outputs
    else:
        rest = squared(a) + a if k == 3 else a
    rest = rest + ops.identity(a)
    value = rest if factor is None else ops.multiply_add(factor, rest)
    return value if done is None else value + done


def _largest_on_diagonal(ops: Operations, x: Array) -> Array:
    return ops.xp.max(ops.xp.abs(ops.diagonal(ops.constant(x))), axis=-1)[:, None, None]


def _of_coefficients(backend: Backend, _: Request, a: Array, coefficients: Array) -> Outcome:
    """Highest degree first."""
    ops, xp = backend.ops_for(a, coefficients), backend.ops.xp
    finite = xp.all(xp.isfinite(coefficients))
    return _in_chunks(backend, ops, polynomial, a, xp.flip(coefficients, axis=0), finite)


def _of_terms(backend: Backend, request: Request, a: Array) -> Outcome:
    k = dict(request.options).get("k", 0)
    is_on_host, doubts = backend.is_on_host(a), []

    def checked(ops: Operations, x: Array, k: int) -> Array:
        """There is no remedy. On the host the value stays, with a warning; elsewhere it is NaN."""
        # NaN needs a graver loss than a warning does.
        most_lost = _MOST_LOST * (1 if is_on_host else 30)
        value = geometric_sum(ops, x, k, most_lost, flags := list[Array]())
        if not flags:
            return value
        cancels = reduce(or_, flags)
        doubts.append(is_on_host and ops.read_any(cancels, False))
        # Multiplying, unlike selecting, makes the gradient NaN too.
        factor = ops.xp.where(cancels, math.nan, ops.xp.ones_like(value[:, :1, :1]))
        return value if is_on_host else value * factor

    outcome = _in_chunks(backend, backend.ops_for(a), checked, a, k, None)
    return Outcome(outcome.outputs, outcome.status | Status(Status.CANCELLED * any(doubts)))


def _in_chunks(
    backend: Backend, ops: Operations, function: Any, a: Array, argument: Any, finite: Any
) -> Outcome:
    (value,), _ = in_chunks(ops, lambda x: Run([function(ops, x, argument)]), [a])
    with ops.guard(a):
        valid = ops.all_finite(a)
        return backend.ops.where_valid(valid if finite is None else valid & finite, value)


POLYNOMIAL = Job("polynomial", _of_coefficients, stands_alone=True)
GEOMETRIC_SUM = Job("geometric_sum", _of_terms, stands_alone=True)

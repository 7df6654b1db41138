"""Folds over a run of consecutive steps E_1, E_2, …, each held as diag(d) + F.

A long product is split into runs, whose own products are the steps of the level above.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._language.program import Program
from .._language.protocol import Column, Condition, Matrix, Scalar, Steps, Xp
from .._language.status import Status
from .._language.trace import COLUMN, MATRIX, Port
from . import near_identity
from .cancellation import is_too_much
from .exponential import split_exponential
from .near_identity import NearIdentity

# Unitary and stochastic factors have no term over 1, and are not looked at further.
_LEAST_TERM = 16.0


class _Running(NamedTuple):
    """The product so far, and the state of the check that the steps do not cancel each other."""

    total: NearIdentity
    ratio: Scalar = 0.0
    cancels: Condition = False


def product(
    xp: Xp, ones: Steps, rests: Steps, whole: bool = False, check: str = "sharp"
) -> Matrix | NearIdentity:
    """⋯ E_2 E_1."""

    def step(before: _Running, *factor: Matrix) -> tuple[_Running, object]:
        return _after(xp, before, NearIdentity(*factor), check), None

    last, _ = xp.fold(step, _Running(_identity(xp, rests)), ones, rests)
    xp.flag(bool(check) and last.cancels, Status.CANCELLED)
    return near_identity.as_matrix(xp, last.total) if whole else last.total


def partial_products(
    xp: Xp,
    ones: Steps,
    rests: Steps,
    first_ones: Column | None,
    first_rest: Matrix | None,
    inclusive: bool,
    whole: bool,
    check: str = "sharp",
) -> Steps:
    """E_k ⋯ E_1 P for each k, or without E_k if not `inclusive`. P is the product so far."""

    def step(before: _Running, *factor: Matrix) -> tuple[_Running, object]:
        after = _after(xp, before, NearIdentity(*factor), check)
        given = (after if inclusive else before).total
        return after, near_identity.as_matrix(xp, given) if whole else given

    first = _identity(xp, rests) if first_rest is None else NearIdentity(first_ones, first_rest)
    last, each = xp.fold(step, _Running(first), ones, rests)
    xp.flag(bool(check) and last.cancels, Status.CANCELLED)
    return each


def backward(
    xp: Xp,
    ones: Steps,
    rests: Steps,
    sources: Steps,
    last: Matrix | None,
    earlier: Steps,
    adjoints: bool,
    each: bool,
) -> Steps:
    """M_k = S_k + M_(k+1) E_(k+1), from the end of the run, where `last` is the next run's M E.

    M_k is the adjoint of the gradient of the product up to step k, and the `sources` S_k, or their
    `adjoints`, are what the caller adds to it. The result is M_1 E_1; or for `each` step M_k, after
    any product of the `earlier` steps. A level above passes its sources through no step.
    """

    def step(
        carried: Matrix, one: Column, rest: Matrix, source: Matrix | None, before: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        own = carried + xp.adjoint(source) if source is not None and adjoints else carried
        onward = own @ rest + own * xp.as_row(one)
        return (
            onward + source if source is not None and not adjoints else onward,
            own if before is None else before @ own,
        )

    start = xp.broadcast_to(0.0, MATRIX, xp.kind_of(rests)) if last is None else last
    return xp.fold(step, start, ones, rests, sources, earlier, reverse=True)[each]


def _identity(xp: Xp, like: Steps) -> NearIdentity:
    return NearIdentity(
        xp.broadcast_to(1.0, COLUMN), xp.broadcast_to(0.0, MATRIX, xp.kind_of(like))
    )


def _after(xp: Xp, before: _Running, factor: NearIdentity, check: str) -> _Running:
    """The product is NaN from the step at which it has cancelled twice in a row.

    The ratio is that of a squaring, with E_ii T_ii for X_ii², and E T for X². A `check` is "" for
    none, "wary" if a remedy follows, and else "sharp": half of the digits must be lost.
    """
    total = near_identity.release(xp, near_identity.product(xp, factor, before.total))
    if not check:
        return before._replace(total=total)
    first, second = (xp.diagonal(x.rest) + x.ones for x in (factor, before.total))
    terms = xp.max(xp.abs(first * second))

    def checked() -> _Running:
        ratio = terms / (near_identity.diagonal_size(xp, total) + xp.precision.least_normal)
        ratio = xp.where(terms > _LEAST_TERM, ratio, 0.0)
        is_grave = check == "wary" or before.ratio * ratio > 2.0 ** (xp.precision.bits / 2)
        cancels = before.cancels | (is_grave & is_too_much(before.ratio, ratio))
        rest = total.rest * xp.where(cancels, math.nan, 1.0)
        return _Running(total._replace(rest=rest), ratio, cancels)

    return xp.branch(terms > _LEAST_TERM, checked, _Running(total, 0.0, before.cancels))


def factor(xp: Xp, a: Matrix, **options: Any) -> NearIdentity:
    return near_identity.release(xp, split_exponential(xp, a, **options))


def chain(xp: Xp, steps: Steps, sources: Steps) -> tuple[Matrix, Steps]:
    """M_k = S_k + M_(k−1) e^A_(k−1) for each k, and the last M e^A, all in one fold.

    In double-double it so rounds no factor to a single number.
    """

    def step(carried: Matrix, a: Matrix, source: Matrix) -> tuple[Matrix, Matrix]:
        own, e = carried + source, split_exponential(xp.nested_program(), a)
        return own @ near_identity.as_matrix(xp, e), own

    return xp.fold(step, xp.broadcast_to(0.0, MATRIX, xp.kind_of(steps)), steps, sources)


_COLUMNS, _MATRICES = Port(COLUMN, is_sequence=True), Port(MATRIX, is_sequence=True)
_STEPS = _COLUMNS, _MATRICES
CHAIN = Program("chain of exponentials", chain, [_MATRICES] * 2, takes_engine=False)
FACTOR = Program("exponential near the identity", factor)
PRODUCT = Program("product of a run", product, _STEPS, takes_engine=False)
PARTIAL_PRODUCTS = Program(
    "partial products of a run", partial_products, (*_STEPS, COLUMN, MATRIX), takes_engine=False
)
BACKWARD = Program(
    "gradient of a run", backward, (*_STEPS, _MATRICES, MATRIX, _MATRICES), takes_engine=False
)

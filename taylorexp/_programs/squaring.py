"""From f(X) to f(2^s X), by a formula for f(2X). For the exponential that is a squaring."""

from __future__ import annotations

from collections.abc import Callable

from .._language.protocol import Condition, Scalar, State, Xp, leaves, rebuilt
from .._language.status import Status
from .cancellation import is_too_much
from .scaling import Scaled

_Checked = tuple[State, Scalar, Scalar, Condition]


def doubled(xp: Xp, scaled: Scaled, double: Callable[[Xp, State], State], state: State) -> State:
    """`double(xp, state)` takes each function in the state from X to 2X.

    The scaling did not halve the direction of a derivative, so each doubling does that first.
    """

    def step(state: State) -> State:
        parts = (
            xp.rescaled(x, 1.0, direction=0.5) if xp.is_matrix(x) else x for x in leaves(state)
        )
        return double(xp, rebuilt(state, parts))

    return xp.repeat(scaled.squarings, step, state, scaled.most_squarings)


def doubled_and_checked(
    xp: Xp,
    scaled: Scaled,
    double: Callable[[Xp, State], State],
    state: State,
    diagonal_size: Callable[[Xp, State], Scalar],
) -> State:
    """`doubled`, which flags the matrix if the doublings cancel.

    `diagonal_size(xp, state)` is max |Y_ii|, for the matrix Y that a doubling squares.
    """

    def double_and_check(xp: Xp, before: _Checked[State]) -> _Checked[State]:
        state, size, last_ratio, cancels = before
        next_size = diagonal_size(xp, state := double(xp, state))
        ratio = size * (size / (next_size + xp.precision.least_normal))
        return state, next_size, ratio, cancels | is_too_much(last_ratio, ratio)

    def checked() -> State:
        ratio = scaled.first_ratio
        start = state, diagonal_size(xp, state), ratio, is_too_much(ratio, 1.0)
        result, _, _, cancels = doubled(xp, scaled, double_and_check, start)
        xp.flag(scaled.may_cancel & cancels, Status.CANCELLED)
        return result

    return xp.branch(scaled.may_cancel, checked, lambda: doubled(xp, scaled, double, state))

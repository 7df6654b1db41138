"""log A = 2^(k+1) atanh Z, where Z = (X + I)⁻¹ (X − I) and X is A after k square roots."""

from __future__ import annotations

import math
from functools import partial

from .._language.program import Program
from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._schemes.related import atanh_ladder
from .normal_form import exponent_of, in_normal_form, quartered
from .root import Moduli, Root, flag_near_half_turn, may_be_singular, moduli_of, root
from .singular import identity, is_near_singular, is_near_singular_if
from .tables import evaluate

# After so many roots X − I would cancel, and comes from (X + I)⁻¹ (X² − I) instead.
_SUBTRACTED = 4
# Each halves the logarithm, and no ordinary one has a norm of 2^60.
_MOST_ROOTS = 60
# Past this norm Z is so far from normal that the solve for it may have lost digits.
_LARGEST_Z = 8.0
_State = tuple[Condition, Matrix, Matrix, Matrix, Scalar, Condition, Scalar, Moduli]


def logarithm(xp: Xp, a: Matrix, trusting: bool = False) -> Matrix:
    """If `trusting`, the caller has seen the eigenvalues, and a root takes as long as it needs."""
    return logarithm_and_steps(xp, a, trusting)[0]


def logarithm_and_steps(xp: Xp, a: Matrix, trusting: bool = False) -> tuple[Matrix, Scalar]:
    """Return log A, and the steps of its first root, which tell how the eigenvalues spread."""
    form, ladder = in_normal_form(xp, a, trusting), atanh_ladder(xp.precision)
    most = 500.0 if trusting else None
    # The derivative of the series has one order less.
    theta = ladder.thetas[0] * (0.7 if xp.context.differentiated else 1.0)
    # The fewest roots are needed where the eigenvalues are centred on 1.
    largest, ratio = moduli_of(xp, form.b, form)
    shift = xp.where(ratio > 16, exponent_of(xp, largest / xp.sqrt(ratio)), 0.0)
    b, moduli = quartered(xp, form.b, shift), Moduli(largest * xp.power_of_two(-2 * shift), ratio)

    def step(state: _State) -> _State:
        _, x, less, _, roots, is_right, first_steps, moduli = state

        def next_root() -> Root:
            found, is_first = root(xp, x, moduli, form.is_triangular, most), roots < 0
            return Root(xp.where(is_first, x, found.x), found.is_right | is_first, found.steps)

        x, is_a_root, steps = xp.branch(roots >= 0, next_root, Root(x, True, 0.0))
        more = xp.plus_diagonal(x, 1.0)
        plain, is_late = xp.plus_diagonal(x, -1.0), roots + 1 >= _SUBTRACTED
        less = xp.branch(is_late, lambda: xp.where(is_late, xp.solve(more, less), plain), plain)
        z, is_right = xp.solve(more, less), is_right & is_a_root
        is_small = xp.norm(z @ z) <= theta
        goes_on = is_right & xp.logical_not(is_small)
        return (
            goes_on,
            x,
            less,
            z,
            roots + 1,
            is_right,
            xp.where(xp.equal(roots, 0.0), steps, first_steps),
            Moduli(*(xp.where(roots < 0, size, xp.sqrt(size)) for size in moduli)),
        )

    # The first step takes no root.
    start: _State = True, b, b, b, -1.0, True, 0.0, moduli
    goes_on, _, _, z, roots, is_right, steps, _ = xp.iterate(step, start, _MOST_ROOTS)
    is_right = (
        is_right & xp.logical_not(goes_on) & (form.is_triangular | (xp.norm(z) <= _LARGEST_Z))
    )
    has_failed = xp.logical_not(is_right) & form.is_finite
    xp.flag(has_failed, Status.NOT_CONVERGED)
    flag_near_half_turn(xp, form.b, steps)
    is_suspect = not trusting and has_failed | may_be_singular(xp, steps)
    xp.flag(is_near_singular_if(xp, is_suspect, form.b), Status.NEAR_SINGULAR)
    log = (z @ evaluate(xp, ladder.schemes[0], z @ z) + z) * xp.power_of_two(roots + 1)
    return form.restored(xp.plus_diagonal(log, (form.exponent + shift) * math.log(4))), steps


def inverse(xp: Xp, a: Matrix) -> Matrix:
    form, one = in_normal_form(xp, a), identity(xp, a)
    # A large row would win pivots that it does not deserve, so the rows get equal sums.
    sums = xp.sum(xp.abs(form.b), axis=-1) + xp.precision.least_normal
    rows = xp.power_of_two(-xp.ceil_log2(sums))
    x, factor = xp.solve(form.b * rows, one * rows), xp.power_of_two(-form.exponent)
    xp.flag(is_near_singular(xp, form.b, x) & form.is_finite, Status.NEAR_SINGULAR)

    def refined() -> Matrix:
        """A step of Newton's iteration, in each entry where it exceeds its own rounding error."""
        step, sizes = x @ (one - form.b @ x), xp.abs(x)
        noise = sizes @ xp.abs(form.b) @ sizes * 2.0 ** (3 - xp.precision.bits)
        return xp.corrected(x, form.is_uneven & (xp.abs(step) > noise), x + step)

    return form.restored(xp.branch(form.is_uneven, refined, x) * factor * factor)


LOGARITHM, INVERSE = Program("logm", logarithm), Program("inverse", inverse)
TRUSTING_LOGARITHM = Program("logm of a known spectrum", partial(logarithm, trusting=True))

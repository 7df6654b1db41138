"""log A = 2^(k+1) atanh Z, where Z = (X + I)⁻¹ (X − I) and X is A after k square roots."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from .._language.program import Program
from .._language.trace import MATRIX
from .._schemes.related import atanh_ladder
from .normal_form import in_normal_form
from .root import cut_bits, root
from .tables import evaluate

# After so many roots X − I would cancel, and comes from (X + I)⁻¹ (X² − I) instead.
_SUBTRACTED = 4
# Each halves the logarithm, and no ordinary one has a norm of 2^60.
_MOST_ROOTS = 60
# Past this norm Z is so far from normal that the solve for it may have lost digits.
_LARGEST_Z = 8.0


def logarithm(xp: Any, a: Any, strict: bool = False, trusting: bool = False) -> Any:
    """If `strict`, an eigenvalue that rounding could move to 0 gives NaN too."""
    form, ladder, bits = in_normal_form(xp, a), atanh_ladder(xp.precision), xp.precision.bits
    most = xp.setting(bits // 2 + 1 if strict else 500 if trusting else cut_bits(bits) + 7)
    # The derivative of the series has one order less.
    theta = ladder.thetas[0] * (0.7 if xp.context.differentiated else 1.0)

    def step(state: Any) -> Any:
        _, x, less, _, roots, is_right = state

        def next_root() -> tuple[Any, Any]:
            found, is_a_root = root(xp, x, form.is_triangular, most)
            return xp.where(roots >= 0, found, x), is_a_root | (roots < 0)

        x, is_a_root = xp.branch(roots >= 0, next_root, (x, True))
        more = xp.plus_diagonal(x, 1.0)
        plain, is_late = xp.plus_diagonal(x, -1.0), roots + 1 >= _SUBTRACTED
        less = xp.branch(is_late, lambda: xp.where(is_late, xp.solve(more, less), plain), plain)
        z, is_right = xp.solve(more, less), is_right & is_a_root
        is_small = xp.norm(z @ z) <= theta
        return is_right & xp.logical_not(is_small), x, less, z, roots + 1, is_right

    # The first step takes no root.
    start = True, form.b, form.b, form.b, -1.0, True
    goes_on, _, _, z, roots, is_right = xp.iterate(step, start, _MOST_ROOTS)
    is_right = (
        is_right & xp.logical_not(goes_on) & (form.is_triangular | (xp.norm(z) <= _LARGEST_Z))
    )
    log = (z @ evaluate(xp, ladder.schemes[0], z @ z) + z) * xp.power_of_two(roots + 1)
    return form.restored(xp.plus_diagonal(log, form.exponent * math.log(4)), is_right)


def inverse(xp: Any, a: Any, strict: bool = False) -> Any:
    """If `strict`, a matrix that is singular to working precision gives NaN too."""
    form = in_normal_form(xp, a)
    x = xp.solve(form.b, xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, a.kind), 1.0))
    most = xp.setting(2.0 ** (xp.precision.bits - 4) if strict else math.inf)
    factor = xp.power_of_two(-form.exponent)
    return form.restored(x * factor * factor, xp.norm(x) * xp.norm(form.b) < most)


# With all the steps that a root could need, for a matrix whose eigenvalues have been looked at.
TRUSTING_LOGARITHM = Program("logm of a known spectrum", partial(logarithm, trusting=True))

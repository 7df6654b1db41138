"""exp(tA) B, where the exponential is formed."""

from __future__ import annotations

import math

from .._language.program import Program
from .._language.protocol import Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import MATRIX, NUMBER, WIDE
from .exponential import split_exponential
from .near_identity import as_matrix


def action(xp: Xp, a: Matrix, t: Scalar, b: Matrix) -> Matrix:
    is_finite = xp.max(xp.abs(0.5 * b)) < math.inf
    xp.flag(xp.logical_not(is_finite), Status.INVALID)
    return as_matrix(xp, split_exponential(xp, a * t)) @ (b * xp.where(is_finite, 1.0, math.nan))


ACTION = Program("action of the exponential", action, (MATRIX, NUMBER, WIDE), takes_engine=False)

"""φ_k(A), by a Taylor polynomial and a doubling rule for exp and P_j = j! φ_j, j = 1 to k."""

from __future__ import annotations

import math

from .._language.program import Program
from .._language.protocol import Matrix, Scalar, Xp
from .._language.trace import COLUMN
from .._schemes.related import phi_ladder
from . import near_identity
from .far_entries import keep_signs
from .near_identity import NearIdentity
from .scaling import scale
from .squaring import doubled_and_checked
from .tables import Evaluation

State = tuple[NearIdentity, list[Matrix]]


def phi(xp: Xp, a: Matrix, k: int) -> Matrix:
    ladder = phi_ladder(k, xp.precision, xp.context.will_widen)
    scaled = scale(xp, a, ladder)
    series = Evaluation(xp, ladder.schemes[0], scaled.x, scaled.square)
    exponential = NearIdentity(xp.broadcast_to(1.0, COLUMN), series["P0"])
    phis = [xp.plus_diagonal(series[f"P{j}"], 1.0) for j in range(1, k + 1)]

    def double(xp: Xp, state: State) -> State:
        """P_j(2X) = 2^-j (e^X P_j(X) + Σ_i C(j, i) P_i(X)), by Skaflestad and Wright (2009).

        The weights are positive, so nothing cancels.
        """
        e, before, after, basis = near_identity.release(xp, state[0]), state[1], [], xp.new_basis()
        for j in range(k, 0, -1):
            own, weights = before[j - 1] * 2.0**-j, [math.comb(j, i) / 2**j for i in range(1, j)]
            lower = xp.weighted_sums(basis, [weights], before[: j - 1]) if weights else []
            after.append(e.rest @ own + sum(lower, (e.ones + 1) * own))
        return near_identity.product(xp, e, e), after[::-1]

    def diagonal_size(xp: Xp, state: State) -> Scalar:
        return near_identity.diagonal_size(xp, state[0])

    _, phis = doubled_and_checked(xp, scaled, double, (exponential, phis), diagonal_size)
    result, whole = keep_signs(xp, scaled.may_lose_signs, phis[-1]), math.factorial(k)
    # 1/k! may underflow, though φ_k need not.
    is_normal = whole * xp.precision.least_normal < 1
    return result * (1 / whole) if is_normal else result * whole**-0.5 * whole**-0.5


PHI = Program("phim", phi)

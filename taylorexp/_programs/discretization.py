"""Φ = e^Z, Γ = ∫ e^(Zs) B dt ds and N = ∫ e^(Zs) Q e^(Zᴴs) dt ds, for Z = A dt and s from 0 to 1.

Van Loan's block holds e^(−Z), which swamps the answer of a long step. So the block is taken over a
step of h = 2^−s, where it is accurate, and the step is then doubled.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

from .._language.program import CANCELLING_NORM, Program
from .._language.protocol import Column, Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import COLUMN, MATRIX, NUMBER, WIDE
from .._schemes.table import Scheme
from .._schemes.taylor import DEGREE_8
from . import balancing, near_identity
from .blocks import Blocks, evaluate_blocks
from .exponential import exponential_ladder, split_exponential
from .far_entries import keep_signs
from .near_identity import NearIdentity, diagonal_size, squared
from .scaling import Scaled, scale
from .squaring import doubled, doubled_and_checked


class _System(NamedTuple):
    """Z = D (2^s X) D⁻¹, with D = diag(2^units)."""

    z: Matrix
    norm: Scalar
    units: Column
    scaled: Scaled


def discretization(
    xp: Xp, a: Matrix, dt: Scalar, b: Matrix | None, q: Matrix | None
) -> tuple[Matrix, Matrix | None, Matrix | None]:
    """`b` or `q` may be None. The state holds means over the step, which cannot underflow."""
    z, norm, units, scaled = _system(xp, a, dt)
    held, b_rows, b_is_valid = _in_units(xp, b, dt, units, 1)
    q = None if q is None else xp.hermitian_part(q)
    noise, q_rows, q_is_valid = _in_units(xp, q, dt, units, 2)
    minus = None if noise is None else -xp.adjoint(scaled.x)
    blocks = {(0, 0): scaled.x, (0, 1): noise, (0, 2): held, (1, 1): minus}
    short = _exponential_of(xp, scaled, blocks, scaled.square)
    f = keep_signs(xp, scaled.may_lose_signs, short[0, 0])
    held = None if held is None else short[0, 2]
    noise = None if noise is None else short[0, 1] @ xp.adjoint(f) + short[0, 1]

    def double(xp: Xp, state: Any) -> Any:
        e, held, noise = state
        whole = near_identity.as_matrix(xp, e)
        held = None if held is None else (0.5 * whole) @ held + 0.5 * held
        noise = None if noise is None else (0.5 * whole) @ (noise @ xp.adjoint(whole)) + 0.5 * noise
        return squared(xp, e), held, noise

    start = NearIdentity(xp.broadcast_to(1.0, COLUMN), f), held, noise
    e, held, noise = doubled(xp, scaled, double, start)
    # The exponential alone has remedies for squarings that cancel, and the check for them.
    e = xp.branch(
        xp.bound > CANCELLING_NORM and not xp.context.will_widen and norm > CANCELLING_NORM,
        lambda: split_exponential(xp.nested_program(), z),
        e,
    )
    held = None if held is None else held * (b_rows * xp.where(b_is_valid, 1.0, math.nan))
    if noise is not None:
        noise = noise * q_rows * xp.as_row(q_rows * xp.where(q_is_valid, 1.0, math.nan))
        noise = xp.hermitian_part(noise)
    xp.flag(xp.logical_not(b_is_valid & q_is_valid), Status.INVALID)
    return near_identity.as_matrix(xp, e), held, noise


def gradients(
    xp: Xp,
    a: Matrix,
    dt: Scalar,
    b: Matrix | None,
    q: Matrix | None,
    phi: Matrix,
    for_phi: Matrix,
    for_held: Matrix,
    for_noise: Matrix,
    with_dt: bool,
) -> tuple[Matrix, Scalar | None, Matrix | None, Matrix | None]:
    """Those of A, dt, B and Q, from Φ and the gradients of Φ, Γ and N.

    With Y = Zᴴ and G the gradient of N, that of Z is the corner of the exponential of

        Y   2GΦ   Ḡ_Γ     Ḡ_Φ
           −Yᴴ            Q dt
                  0       (B dt)ᴴ
                          Y

    Doubling the step takes the corner C to Φᴴ C + C Φᴴ + B̄ Γᴴ + 2 Q̄ R N, where each factor is
    the short step's, B̄ and Q̄ are the integrals of Ḡ_Γ and G for Y, and R is e^Z less two steps.
    """
    _, _, units, scaled = _system(xp, a, dt)
    up, down = xp.power_of_two(-units), xp.power_of_two(units)
    if q is not None:
        q, for_noise = xp.hermitian_part(q), xp.hermitian_part(for_noise)
    y, h = xp.adjoint(scaled.x), dt * _short_step(xp, scaled.squarings)
    g = None if q is None else for_noise * down * xp.as_row(down)
    blocks = {(0, 0): y, (3, 3): y, (0, 3): balancing.similar(xp, for_phi, -units)}
    if b is not None:
        blocks |= {(0, 2): for_held * down, (2, 3): xp.adjoint(b * up * h)}
    if q is not None and g is not None:
        # The last column gives the integral of G.
        blocks |= {(0, 1): (2 * g) @ balancing.similar(xp, phi, units), (1, 1): -scaled.x}
        blocks |= {(1, 3): q * up * xp.as_row(up) * h, (0, 4): g, (4, 4): blocks[1, 1]}
    short = _exponential_of(xp, scaled, blocks, xp.adjoint(scaled.square))
    f = xp.adjoint(short[0, 0])

    def double(xp: Xp, state: Any) -> Any:
        back, left, corner, for_b, held, for_q, noise = state
        later, doubled_back = near_identity.as_matrix(xp, back), squared(xp, back)
        total = later @ corner + corner @ later
        if b is not None:
            total = for_b @ held + total
            for_b, held = 0.5 * (later @ for_b + for_b), held @ later + held
        if q is not None:
            onward, rest = (
                xp.adjoint(later),
                xp.adjoint(_all_later_steps(xp, doubled_back, left - 1, scaled)),
            )
            total = (2 * for_q) @ (rest @ noise) + total
            for_q, noise = (
                0.5 * ((later @ for_q) @ onward + for_q),
                (onward @ noise) @ later + noise,
            )
        return doubled_back, left - 1, 0.5 * total, for_b, held, for_q, noise

    start = NearIdentity(xp.broadcast_to(1.0, COLUMN), short[0, 0]), scaled.squarings, short[0, 3]
    of_b = short.get((0, 2)), short.get((2, 3))
    of_q = None if q is None else short[0, 4] @ f + short[0, 4]
    noise = None if q is None else f @ short[1, 3] + short[1, 3]
    alone = xp, scaled, squared, start[0], diagonal_size
    xp.branch(scaled.may_cancel, lambda: doubled_and_checked(*alone), start[0])  # for its flag
    end: Any = doubled(xp, scaled, double, (*start, *of_b, of_q, noise))
    _, _, corner, for_b, _, for_q, _ = end

    for_dt = None
    if with_dt:  # the rates of change at the end of the step are A Φ, Φ B and Φ Q Φᴴ
        for_dt = xp.sum(xp.conj(a @ phi) * for_phi)
        for_dt = for_dt + (0.0 if b is None else xp.sum(xp.conj(phi @ b) * for_held))
        for_dt = for_dt + (0.0 if q is None else xp.sum(xp.conj(phi @ q) * (for_noise @ phi)))
    step = xp.conj(dt)
    for_q = None if q is None else xp.hermitian_part(for_q * up * xp.as_row(up)) * step
    for_a = balancing.similar(xp, corner, units) * step
    return for_a, for_dt, None if b is None else for_b * up * step, for_q


def _system(xp: Xp, a: Matrix, dt: Scalar) -> _System:
    norm = xp.norm(z := a * dt)
    # Where A dt overflows, the result is not finite though the input was.
    is_finite = (xp.max(xp.abs(0.5 * a)) < math.inf) & (xp.abs(0.5 * dt) < math.inf)
    xp.flag(xp.logical_not(is_finite & (norm <= xp.limit())), Status.INVALID)

    def balanced_form() -> tuple[Matrix, Column]:
        units = balancing.exponents_of(xp, z, norm)
        return balancing.similar(xp, z, units) * xp.where(norm <= xp.limit(), 1.0, math.nan), units

    as_given = z, xp.broadcast_to(0.0, COLUMN)
    balanced, units = xp.branch(balancing.may_be_unbalanced(xp, norm), balanced_form, as_given)
    # The paths of the noise are twice as long as those of Φ, as a derivative's are.
    inner = xp.nested_program(differentiated=True)
    scaled = scale(inner, balanced, exponential_ladder(xp))
    square = xp.broadcast_to(scaled.square, MATRIX, xp.kind_of(scaled.x))  # it may be a plain 0
    return _System(z, norm, units, scaled._replace(square=square))


def _exponential_of(xp: Xp, scaled: Scaled, blocks: Any, square: Matrix) -> Blocks:
    """exp − I of the blocks. With B alone, a short step takes a cheaper scheme.

    A corner's series has up to two orders fewer than the diagonal's, so that scheme gets θ/2.
    """
    schemes = exponential_ladder(xp).schemes
    if blocks.get((1, 1)) is not None or DEGREE_8 not in schemes:
        return evaluate_blocks(xp, schemes[-1], blocks, square)
    places = [at for at, x in blocks.items() if x is not None]

    def by(scheme: Scheme) -> list[Matrix]:
        return [*map(evaluate_blocks(xp, scheme, blocks, square).__getitem__, places)]

    is_long = scaled.effective_norm > xp.setting(DEGREE_8.thetas[xp.precision.bits] / 2)
    found = xp.branch(is_long, partial(by, schemes[-1]), partial(by, DEGREE_8))
    return dict(zip(places, found, strict=True))


def _in_units(
    xp: Xp, x: Matrix | None, dt: Scalar, units: Column, sides: int
) -> tuple[Matrix | None, Any, Condition]:
    """X dt in these units, on one side or both; the factors that undo them; and if X is finite.

    All are lowered alike, if need be, to keep the entries under the root of the largest float.
    """
    if x is None:
        return None, None, True
    top, logs = xp.precision.max_exponent, xp.ceil_log2(xp.abs(0.5 * x)) - units
    logs = logs - xp.as_row(units) if sides == 2 else logs
    length = xp.clip(xp.ceil_log2(xp.abs(dt)), 0, top)
    excess = xp.max(xp.clip(logs + (length - 0.5 * top), 0, math.inf))
    is_finite = xp.max(xp.abs(0.5 * x)) < math.inf
    exponents = xp.clip(
        units + xp.ceil(xp.where(is_finite, excess, 0.0) * (1 / sides)), 2 - top, top - 2
    )
    factors = xp.power_of_two(-exponents)
    x = x * factors * xp.as_row(factors) if sides == 2 else x * factors
    return x * dt, xp.power_of_two(exponents), is_finite


def _short_step(xp: Xp, squarings: Scalar) -> Scalar:
    """2^−s, in two factors since it may be subnormal."""
    half = xp.ceil(0.5 * squarings)
    return xp.power_of_two(-half) * xp.power_of_two(half - squarings)


def _all_later_steps(xp: Xp, first: NearIdentity, count: Scalar, scaled: Scaled) -> Matrix:
    """E E² E⁴ ⋯, with so many factors. Making them again spares storing one for each doubling."""

    def step(state: tuple[NearIdentity, Matrix]) -> tuple[NearIdentity, Matrix]:
        return squared(xp, state[0]), near_identity.times(xp, *state)

    identity = xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, xp.kind_of(first.rest)), 1.0)
    return xp.repeat(xp.clip(count, 0, math.inf), step, (first, identity), scaled.most_squarings)[1]


DISCRETIZATION = Program(
    "discretization",
    discretization,
    (MATRIX, NUMBER, WIDE, MATRIX),
    takes_engine=False,
)
GRADIENTS = Program(
    "gradients of a discretization",
    gradients,
    (*DISCRETIZATION.ports, MATRIX, MATRIX, WIDE, MATRIX),
    takes_engine=False,
)

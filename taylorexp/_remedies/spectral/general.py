"""A power or the logarithm of any one matrix, in its Schur basis."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._engines.call import Call
from ..._engines.portable import driver
from ..._engines.portable.numpy import NUMPY_OPERATIONS
from ..._engines.request import Request
from ..._language.status import Status
from ..._programs.exponential import EXPONENTIAL
from ..._programs.logarithm import TRUSTING_LOGARITHM
from ..._programs.power import WHOLE_POWER
from ..._programs.root import SQUARE_ROOT, cut_bits
from . import hermitian
from .half_turn import real_logarithm
from .schur import block_order, eigenvectors, schur, triangular_root

# Past this spread of the eigenvalues, a Schur form's errors would show in the small ones.
_GRADED = 1e3
# The terms of an entry of V f(Λ) V⁻¹ may be so many times its size.
_MOST_CANCELLING = 1e3


def power_times_logarithm(
    a: np.ndarray, e: Any, p: float | None, order: int, bits: int
) -> tuple[Any, int]:
    """A^p (log A)^order, as `function_of` returns it. A whole p needs no logarithm."""
    if p is None or p != int(p):
        found, status = function_of(a, e, p, bits)
        if found is None and p and p > 0 and not order and (found := _if_noise(a, e, p, bits)):
            status = Status.OK
    else:
        base, status = inverse_of(a, e, bits) if p < 0 else ([a] if e is None else [a, e], 0)
        found = base and _run(WHOLE_POWER, base, np.full((1, 1), abs(p), a.dtype), spare_bits=1)
    if order and found:
        log, status = function_of(a, e, None, bits)
        for _ in range(order):
            found = log and [
                found[0] @ log[0],
                *(x @ log[0] + found[0] @ y for x, y in zip(found[1:], log[1:], strict=False)),
            ]
    return found, status


def function_of(a: np.ndarray, e: Any, p: float | None, bits: int) -> tuple[Any, int]:
    """A^p, or log A if `p` is None, and any derivative, or else None; and its status.

    The arrays are in double precision, and the input had so many `bits`.
    """
    roundoff, n, is_real = 2.0**-bits, len(a), not np.iscomplexobj(a)
    if np.array_equal(a, a.conj().T) and (found := hermitian.function_of(a, e, p, roundoff)):
        return found
    t, left, right, is_exact = schur(a)
    values, size = np.diagonal(t), np.abs(t).max() * math.sqrt(n)
    noise = 0.0 if is_exact else 4 * roundoff * size
    is_small, moved = np.abs(values) <= noise, e if e is None else right @ e @ left
    spread = size / np.abs(values).min()
    rows = np.abs(a).max(1), np.abs(a).max(0)
    is_graded = is_small.any() or any(x.max() > _GRADED**0.5 * x.min() for x in rows)
    is_graded = is_graded and spread > _GRADED and not is_exact
    if is_graded and (graded := _if_graded(a, e, p, bits)):
        return graded, Status.OK
    is_worth_trying = is_exact or (e is not None and p and p > 0)
    if is_worth_trying and p != 0.5 and (found := _by_eigenvectors(t, moved, p, spread, is_exact)):
        return [(left @ x @ right).real if is_real else left @ x @ right for x in found], Status.OK
    if p == 0.5:  # rounding moves a null space's eigenvalues by their condition number
        is_small |= (np.abs(values) <= 64 * noise) & (values.real <= 0)
        values = np.where(is_small, 0, values)
    elif (values[is_small].real <= 0).any():
        return None, Status.SINGULAR
    # A real result must pair off the eigenvalues that rounding could move across the axis.
    width = math.sqrt(roundoff) if is_real and not is_exact else 2.0 ** -cut_bits(bits)
    on_cut = (values.real < 0) & (np.abs(values.imag) <= width * np.abs(values))
    is_half_turn, status = (
        is_real and on_cut.any(),
        Status.NEAR_SINGULAR * (p != 0.5 and bool(is_small.any())),
    )
    if is_half_turn and on_cut.sum() % 2:
        return None, Status.NEGATIVE_EIGENVALUE
    roots = np.where(on_cut, 1j * np.sqrt(-values), np.sqrt(values))
    outputs = [r := triangular_root(t, roots)]
    if is_small.any() and np.abs(r @ r - t).max() > 256 * max(noise, roundoff * size):
        return None, Status.SINGULAR
    if not is_exact and roundoff * np.abs(r).max() ** 2 > 2.0**-8 * size:
        status = Status.NEAR_SINGULAR
    if e is not None and not is_half_turn:
        block = np.block([[t, moved], [0 * t, t]])
        outputs.append(triangular_root(block, np.tile(roots, 2))[:n, n:])
    if is_logarithm := (p != 0.5 or is_half_turn):
        outputs = [2 * x for x in _run(TRUSTING_LOGARITHM, outputs)]
    if is_logarithm and p and not is_half_turn:
        of_t, outputs = outputs[0], _run(EXPONENTIAL, [p * x for x in outputs])
        if p > 1:  # small eigenvalues make log T huge, and its terms in T^p cancel
            other = t @ _run(EXPONENTIAL, [(p - 1) * of_t])[0]
            if np.abs(other - outputs[0]).max() > 2.0**16 * roundoff * np.abs(other).max():
                status = Status.CANCELLED
    outputs = [left @ x @ right for x in outputs]
    if is_half_turn:
        noise = 8 * roundoff * np.abs(values).max() * math.sqrt(n)
        if is_small.any() or (log := real_logarithm(a, outputs[0], on_cut.sum(), noise)) is None:
            return None, Status.NEGATIVE_EIGENVALUE
        outputs = _run(EXPONENTIAL, [p * log]) if p else [log]
        status = status if e is None else Status.NO_DERIVATIVE
    return [x.real if is_real else x for x in outputs], status


def _by_eigenvectors(t: np.ndarray, e: Any, p: float | None, spread: float, is_exact: bool) -> Any:
    """f(T) and any derivative, if that loses less than the logarithm's terms 1/λ would.

    Back substitution gives each entry of a triangle's eigenvectors, however large their condition.
    """
    values, vectors = np.diagonal(t), eigenvectors(t)
    is_on_cut = (values.real <= 0) & (np.abs(values.imag) <= 1e-4 * np.abs(values))
    if is_on_cut.any() or not np.isfinite(vectors).all():
        return None
    # Inverting V would cancel. The rows of V⁻¹ are the left eigenvectors.
    inverse = np.flip(eigenvectors(np.flip(t.T))).T
    f = np.log(values) if p is None else values**p

    def formed(v: Any, w: Any, f: Any, e: Any, slopes: Any) -> list[Any]:
        return [(v * f) @ w, *([] if e is None else [v @ ((w @ e @ v) * slopes) @ w])]

    factors = vectors, inverse, f, e, hermitian.divided_differences(values, f, p)
    found = formed(*factors)
    if not is_exact:
        condition = np.linalg.cond(vectors / np.linalg.norm(vectors, axis=0))
        is_better = condition**2 < min(spread ** min(p or 0, 1), 1e12) / 8
        return found if is_better else None
    terms = formed(*(x if x is None else np.abs(x) for x in factors))
    is_better = all(
        (y <= _MOST_CANCELLING * np.abs(x)).all() for x, y in zip(found, terms, strict=True)
    )
    return found if is_better and np.isfinite(found).all() else None


def _if_graded(a: np.ndarray, e: Any, p: float | None, bits: int) -> list[np.ndarray] | None:
    """The iteration keeps the small eigenvalues that the entries settle. A Schur form does not.

    In a block upper triangle, no pivot mixes one block into another.
    """
    if inverse_of(a, None, bits)[1]:
        return None
    order = block_order(a)
    there, back = np.ix_(order, order), np.ix_(*[np.argsort(order)] * 2)
    outputs = [x[there] for x in (a, e) if x is not None]
    # A derivative loses about the root of the spread, which double-double makes up for.
    spare = int(e is not None and len(a) <= 32)
    outputs = _run(SQUARE_ROOT if p == 0.5 else TRUSTING_LOGARITHM, outputs, spare_bits=spare)
    if not np.isfinite(outputs).all():
        return None
    if p and p != 0.5:
        outputs = _run(EXPONENTIAL, [p * x for x in outputs], spare_bits=spare)
    return [x[back] for x in outputs]


def _if_noise(a: np.ndarray, e: Any, p: float, bits: int) -> list[np.ndarray] | None:
    """A^p where A has none, but is X Y of low rank to within rounding: X (Y X)^(p − 1) Y.

    A small product of two density matrices has errors of size u, not u ‖A‖. So the factors are
    taken to be of size 1 at least, unless A is too small to be their rounding error.
    """
    u, sizes, vh = np.linalg.svd(a)
    noise = 2.0 ** (2 - bits) * max(sizes[0], float(sizes[0] > 2.0 ** (-2 * bits)))
    is_triangular = not (np.triu(a, 1).any() and np.tril(a, -1).any())
    if len(a) == 1 or sizes[-1] > noise or (is_triangular and sizes[0] > noise):
        return None
    n, rank = len(a), np.count_nonzero(sizes > noise)
    x, y = u[:, :rank], sizes[:rank, None] * vh[:rank]
    if e is not None:
        # Factors of [[A, E], [0, A]], for the part of E that keeps the rank.
        moved = (e - x @ (x.conj().T @ e)) @ vh[:rank].conj().T / sizes[:rank]
        x, y = np.block([[x, moved], [0 * x, x]]), np.block([[y, x.conj().T @ e], [0 * y, y]])
    core = (y @ x)[:rank, :rank]
    if rank and np.linalg.svd(core, compute_uv=False)[-1] > 256 * noise:
        found, status = function_of(core, e if e is None else (y @ x)[:rank, rank:], p - 1, 53)
        if not status:
            power = np.block([found, [0 * core, found[0]]]) if found[1:] else found[0]
            return np.hsplit((x @ power @ y)[:n], len(found))
    # For two pure states the one eigenvalue is ‖A‖², which is then noise too.
    is_noise = sizes[1] <= noise and sizes[0] ** 2 <= 1024 * noise and sizes[0] < 0.125
    return [0 * a] * (1 + (e is not None)) if is_noise else None


def _run(
    program: Any, inputs: list[np.ndarray], *parameters: np.ndarray, **how: Any
) -> list[np.ndarray]:
    """On one matrix and any direction, as its last resort."""
    arrays = [inputs[0], *parameters, *inputs[1:]]
    call = Call(program, Request(), (True,) * len(arrays), is_last_resort=True, **how)
    call, arrays = call.as_batch(np, arrays)
    return [x[0, 0] for x in driver.run(NUMPY_OPERATIONS, call, arrays).outputs]


def inverse_of(a: np.ndarray, e: Any, bits: int) -> tuple[Any, int]:
    """The same for p = −1, whatever the signs."""
    try:
        x = np.linalg.inv(a)
    except np.linalg.LinAlgError:
        return None, Status.SINGULAR
    # No scaling of the rows or the columns changes this condition number.
    condition = np.abs(np.linalg.eigvals(np.nan_to_num(np.abs(x) @ np.abs(a)))).max()
    return [x] if e is None else [x, -x @ e @ x], Status.NEAR_SINGULAR * bool(
        condition > 2.0 ** (bits - 2)
    )

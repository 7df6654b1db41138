"""Structure that rounding has blurred, which a remedy may rely on: low rank, and orthogonality."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._engines.call import Call
from .._engines.request import Request, Run
from .._engines.running import run_on_numpy
from .._language.program import Program
from .._programs.logarithm import INVERSE
from .._programs.power import POWER
from .._programs.root import SQUARE_ROOT

# In roundoffs: the noise of a product's singular values, and of RᴴR for a rotation.
_RANK_NOISE, _ROTATION_NOISE = 64, 32
# From this size on, an SVD and a small power take less time than the program's last resort.
LOW_RANK_FROM = 128


def low_rank_power(a: np.ndarray, p: float) -> np.ndarray | None:
    """A^p = X (Y X)^(p − 1) Y for A = X Y of low rank. None unless rank and result are clear."""
    if not (p > 0 and np.isfinite(a).all()):
        return None
    # The entries may settle small singular values, as those of a graded matrix do.
    if _run(INVERSE, a).statuses is None:
        return None
    u, sizes, vh = np.linalg.svd(a.astype(np.result_type(a, float)))
    noise = _RANK_NOISE * np.finfo(a.dtype).epsneg * sizes[0]
    rank = np.count_nonzero(sizes > noise)
    if not (0 < rank < len(a) and sizes[rank - 1] > 100 * sizes[rank]):
        return None
    x, y = u[:, :rank], sizes[:rank, None] * vh[:rank]
    if np.linalg.svd(core := y @ x, compute_uv=False)[-1] < noise:  # zero is defective
        return None
    found = (
        _run(SQUARE_ROOT, core) if p == 0.5 else _run(POWER, core, np.full((1, 1), p, core.dtype))
    )
    if found.statuses is not None:
        return None
    return x @ np.linalg.solve(core, found.outputs[0].reshape(core.shape) @ y)


def root_if_low_rank(a: np.ndarray) -> np.ndarray | None:
    """For a large matrix, whose iteration would take 40 steps to fail. One solve rules most out."""
    if len(a) < LOW_RANK_FROM:
        return None
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            x = np.linalg.solve(a, np.cos(np.arange(len(a), dtype=a.dtype) ** 2))
            if np.abs(x).max() * np.abs(a).max() * np.finfo(a.dtype).eps < 1 / 32:
                return None
        return low_rank_power(a, 0.5)


def _run(program: Program, *arrays: np.ndarray) -> Run:
    call = Call(program, Request(), (True,) * len(arrays))
    return run_on_numpy(*call.as_batch(np, arrays)) if arrays[1:] else run_on_numpy(call, arrays)


def with_exact_rotations(a: np.ndarray, roundoff: float) -> np.ndarray:
    """Return the stack with each rotation, or rigid motion's, orthogonal in the stack's precision.

    Near a half turn, a logarithm magnifies the rounding of R by π over the gap, and is not skew.
    """
    a, n, noise = a.copy(), a.shape[-1], _ROTATION_NOISE * roundoff
    # In a rigid motion, the last row or the last column is that of I.
    is_row, is_column = ((np.abs(x) <= noise).all(1) for x in (a[:, -1, :-1], a[:, :-1, -1]))
    for size, chosen in [(n, slice(None)), (n - 1, is_row | is_column)][: 1 + (n > 2)]:
        r = a[chosen, :size, :size]
        defect = np.eye(size) - r.conj().swapaxes(1, 2).copy() @ r
        defect[~(np.abs(defect) <= noise).all((1, 2))] = 0
        # One step of R ← R (3I − RᴴR)/2 squares the defect.
        a[chosen, :size, :size] = r + r @ (0.5 * defect)
    return a

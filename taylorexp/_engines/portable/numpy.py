"""The portable engine's operations on NumPy's arrays, which also serve all work on the host."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..._language.status import Status
from ..._lazy import cached_property
from ..._schemes.ladder import DOUBLE, SINGLE, Precision
from ..._schemes.table import Row
from ..request import Array, Run
from ..threads import is_one_of_several, thread_limit
from .host import HostOperations
from .in_place import InPlaceOperations

# BLAS does a product of fewer multiplications than this on one thread.
_SERIAL_PRODUCT = 64**3
_SPLIT_FROM = 224
_SHORT_ROWS = 128
_LARGEST_TINY = 7  # in a long real stack
_MOST_EXPONENT = 1100  # past the range of every dtype


class NumPyOperations(InPlaceOperations, HostOperations):
    batch_last_up_to, chunk_bytes = 4, 2**19

    def __init__(self) -> None:
        pass

    @cached_property
    def xp(self) -> Any:
        # Importing this takes longer than importing NumPy, and the fused engine does without.
        import array_api_compat.numpy

        return array_api_compat.numpy

    def device(self, x: Array) -> Any:
        return "cpu"

    def precision(self, x: Array) -> Precision:
        return SINGLE if x.dtype.char in "fF" else DOUBLE

    def is_complex(self, x: Array) -> bool:
        return x.dtype.kind == "c"

    def overflow(self, result: Array, valid: Array | None) -> Status:
        """The usual case needs no `xp`."""
        return Status.OK if np.isfinite(result).all() else super().overflow(result, valid)

    def read_all(self, x: Array) -> np.ndarray:
        return x

    def is_tiny(self, x: Array) -> bool:
        """einsum beats a call of BLAS for each matrix, and for longer with many real ones."""
        n, is_long = max(x.shape[-2:]), x.size >= 256 * x.shape[-2] * x.shape[-1]
        return n <= self.batch_last_up_to or (
            n <= _LARGEST_TINY and is_long and x.dtype.kind == "f"
        )

    def stack(self, arrays: Sequence[Array]) -> Array:
        """With the batch axes last in memory, where `matmul` gains by that."""
        first = arrays[0]
        if first.shape[-1] > self.batch_last_up_to:
            return np.stack(arrays)
        out = np.empty((*first.shape[-2:], len(arrays), *first.shape[:-2]), first.dtype)
        return np.stack(arrays, out=np.moveaxis(out, (0, 1), (-2, -1)))

    def arrange_steps(self, x: Array) -> Array:
        return _with_batch_last(x) if self.is_tiny(x) else x

    def product(self, left: Array, right: Array) -> Array:
        parts = _serial_parts(left.shape[-2], right.shape[-2] * right.shape[-1])
        pieces = [left[..., part, :] @ right for part in parts]
        return np.concatenate(pieces, axis=-2) if pieces[1:] else pieces[0]

    def matmul(self, left: Array, right: Array) -> Array:
        if left.size >= 256 and self.is_tiny(left):
            return _tiny_product(_with_batch_last(left), _with_batch_last(right))
        return left @ right

    def apply(self, matrices: Array, columns: Array) -> Array:
        if columns.shape[-1] == 1 and columns.shape[-2] <= 4 and matrices.dtype.kind == "f":
            # matmul would call BLAS for each.
            return np.einsum("...ij,...j->...i", matrices, columns[..., 0])[..., None]
        return matrices @ columns

    def adjoint(self, x: Array) -> Array:
        return x.swapaxes(-1, -2).conj()

    def join(self, chunk: Callable[[int, int], Run], parts: Sequence[Any], n: int) -> Run:
        if parts[1:]:
            return super().join(chunk, parts, n)
        outputs, statuses = chunk(*parts[0])  # they are copied only if they lie in a buffer
        compact = (x if x.base is None and x.flags.c_contiguous else x.copy() for x in outputs)
        return Run([*compact], statuses)

    def threads(self, chunks: int, n: int) -> int:
        """NumPy lets go of the GIL, so threads can take the chunks where BLAS will not share."""
        return min(chunks, thread_limit()) if chunks > 1 and n**3 <= _SERIAL_PRODUCT else 1

    def ceil_log2(self, x: Array) -> Array:
        return np.ceil(np.log2(x))

    def power_of_two(self, exponent: Array) -> Array:
        # ldexp has no vector loop.
        places = (exponent + _MOST_EXPONENT).astype(np.intp)
        return _powers_of_two(exponent.dtype).take(places, mode="clip")

    def clip(self, x: Array, low: float, high: float) -> Array:
        x = x if low == -math.inf else np.maximum(x, low)
        return x if high == math.inf else np.minimum(x, high)

    def where(self, condition: Array, yes: Any, no: Any) -> Array:
        return np.where(condition, yes, no)

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def identity(self, like: Array) -> Array:
        n = like.shape[-1]
        return (_small_identity if n <= 64 else _identity)(n, like.dtype)

    def min_off_diagonal(self, x: Array) -> Array:
        count, n, _ = x.shape
        if self.batch_last(x):
            return (
                x.transpose(1, 2, 0)
                .reshape(n * n, count)[1:]
                .reshape(n - 1, n + 1, count)[:, :n]
                .min((0, 1))
            )
        if n > _SHORT_ROWS:
            return super().min_off_diagonal(x)
        flat = x.reshape(count, n * n).copy()  # NumPy reduces slowly along short axes
        flat[:, :: n + 1] = math.inf
        return np.minimum.reduceat(flat.ravel(), np.arange(0, flat.size, n * n))

    def may_hold(self, flags: Array) -> bool:
        return bool(np.count_nonzero(flags))

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        diagonal = x.diagonal(0, -2, -1)
        diagonal.setflags(write=True)  # NumPy hands this view out read-only
        diagonal += values
        return x

    def plus_diagonal(self, x: Array, values: Array | float) -> Array:
        return self.add_diagonal(x.copy(order="K"), values)

    def empty(self, like: Array) -> Array:
        return super().empty(like) if self.batch_last(like) else np.empty(like.shape, like.dtype)

    def norm(self, x: Array) -> Array:
        if x.shape[0] < 8 or self.batch_last(x):
            return np.maximum.reduce(np.add.reduce(np.abs(x), -2), -1)
        # NumPy reduces slowly along short axes.
        magnitudes = np.abs(x)
        sums = np.ones(x.shape[-1], magnitudes.dtype) @ magnitudes
        return np.ascontiguousarray(sums.T).max(axis=0)

    def sum_of_column(self, x: Array) -> Array:
        return np.einsum("ijk->ik", x)[:, None]

    def largest_entry(self, x: Array) -> Array:
        if x.shape[-1] > 1:
            return x.max((-2, -1), keepdims=True)
        return np.ascontiguousarray(x[..., 0].T).max(0)[:, None, None]  # its axis is short

    def column_sizes(self, x: Array) -> np.ndarray:
        if x.shape[1] == 1:
            return np.add.reduce(np.abs(x), dtype=float)
        # Along this axis NumPy adds in turn, which single precision would not bear.
        return np.einsum("ij->j", np.abs(x), dtype=float)

    def bound_on_vectors(self, x: Array) -> float:
        return math.sqrt(np.vdot(x, x).real)

    def take(self, x: Array, indices: Array) -> Array:
        if x.ndim > 1 and x.strides[0] == x.itemsize:
            axes = range(x.ndim - 1)
            return (
                x.transpose(*(k + 1 for k in axes), 0).take(indices, axis=-1).transpose(-1, *axes)
            )
        return x.take(indices, axis=0)

    def unsort(self, parts: Sequence[Array], order: Array) -> Array:
        if parts[0].shape[-1] > _LARGEST_TINY:
            return super().unsort(parts, order)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return self.take(np.concatenate(parts), places)  # scattering short rows is slow

    def multiply_into(self, out: Array, left: Array, right: Array, plus: Array | None) -> None:
        if self.batch_last(left):
            _tiny_product(left, right, out)
        else:
            _large_product(left, right, out)
        if plus is not None:
            out += plus

    def weigh_into(self, out: Array, rows: Sequence[Row], members: Array) -> None:
        real = out.real.dtype
        weights, members, out = _weight_array(tuple(rows), real), members.view(real), out.view(real)
        for part in _serial_parts(out.shape[1], weights.size):
            np.matmul(weights, members[:, part], out=out[:, part])


@cache
def _powers_of_two(dtype: Any) -> Array:
    with np.errstate(all="ignore"):
        return np.ldexp(dtype.type(1), np.arange(-_MOST_EXPONENT, _MOST_EXPONENT, dtype=np.intc))


def _identity(n: int, dtype: Any) -> Array:
    identity = np.eye(n, dtype=dtype)
    identity.setflags(write=False)
    return identity


_small_identity = lru_cache(maxsize=16)(_identity)
_weight_array = lru_cache(maxsize=128)(np.array)


def _serial_parts(length: int, work_each: int) -> list[slice]:
    """Of a thin product's long side. Woken beside our threads, BLAS's would spin on their cores."""
    step = _SERIAL_PRODUCT // max(work_each, 1) // 16 * 16
    if not (step and length > step and is_one_of_several()):
        return [slice(None)]
    return [slice(start, start + step) for start in range(0, length, step)]


def _with_batch_last(x: Array) -> Array:
    if x.ndim == 2 or x.strides[-3] <= x.itemsize:
        return x
    batch = range(x.ndim - 2)
    return x.transpose(-2, -1, *batch).copy().transpose(*(axis + 2 for axis in batch), 0, 1)


def _large_product(left: Array, right: Array, out: Array) -> None:
    """Block triangular matrices, as of decay chains, take half the work, or less if larger."""
    if (n := left.shape[-1]) >= _SPLIT_FROM:
        first, second = slice(0, n // 16 * 8), slice(n // 16 * 8, n)
        for top, bottom in (first, second), (second, first):
            corners = [x[:, top, bottom] for x in (left, right)][: 1 if left is right else 2]
            if not any(x[0, 0, -1] or x[0, -1, 0] or x.any() for x in corners):
                out[:, top, bottom] = 0
                np.matmul(left[:, bottom], right[:, :, top], out=out[:, bottom, top])
                for part in top, bottom:
                    _large_product(*(x[:, part, part] for x in (left, right, out)))
                return
    np.matmul(left, right, out=out)


def _tiny_product(left: Array, right: Array, out: Array | None = None) -> Array:
    """For stacks with the batch axes last in memory."""
    if left.dtype.kind != "c":
        return np.einsum("...ik,...kj->...ij", left, right, out=out)
    # einsum has no vector loop for complex numbers.
    out = np.multiply(left[..., :1], right[..., :1, :], out=out)
    for k in range(1, left.shape[-1]):
        out += left[..., k : k + 1] * right[..., k : k + 1, :]
    return out


def in_numpy(x: Array) -> np.ndarray:
    """Return a view of an array on the host. Through DLPack, an old NumPy's is read-only."""
    return np.asarray(x) if hasattr(x, "__array__") else np.from_dlpack(x)


NUMPY_OPERATIONS = NumPyOperations()

"""The public functions, for Numba. It calls each with types, and compiles what that returns."""

# Numba joins tuples with +.
# ruff: noqa: RUF005
from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload, register_jitable

from ..._drivers.power import EXACT_WHOLE
from .calls import kind_of, run
from .linking import DTYPES, RUN

_PUBLIC = importlib.import_module("taylorexp")
_Discrete = importlib.import_module("taylorexp._api.jobs")._Discrete


def _dtype(a: Any, *others: Any, axes: int = 2) -> Any:
    """The working dtype of the call. A number may make it complex, but no wider."""
    arrays = [a, *(x for x in others if not isinstance(x, types.Number))]
    for x in arrays:
        is_number = isinstance(getattr(x, "dtype", None), types.Number | types.Boolean)
        if not (isinstance(x, types.Array) and is_number and a.ndim >= axes):
            shape = f"({'steps, ' * (axes > 2)}..., n, n)"
            raise TypingError(f"expected an array of numbers of shape {shape}, got {x}")
    floating = [str(x.dtype) for x in arrays if str(x.dtype) in DTYPES] or ["float64"]
    is_complex = any(isinstance(x, types.Complex) for x in others)
    return np.result_type(*floating, *["complex64"] * is_complex).type


@register_jitable
def _size(a: Any) -> int:
    if a.shape[-2] != a.shape[-1]:
        raise ValueError("expected square matrices (..., n, n)")
    return a.shape[-1]


@register_jitable
def _spread(x: Any, shape: Any, dtype: Any) -> Any:
    """A contiguous copy. Numba compiles a ufunc far sooner than an assignment to a slice."""
    return np.add(x.astype(dtype), dtype(0), np.empty(shape, dtype))


@register_jitable
def _of_one_stack(kind: int, number: int, a: Any, dtype: Any) -> Any:
    n, x, result = _size(a), np.ascontiguousarray(np.asarray(a, dtype)), np.empty(a.shape, dtype)
    run(kind, number, n, a.size // max(n * n, 1), 0, (x.ctypes.data, result.ctypes.data), x)
    return result


def _overload_plain(name: str) -> None:
    @overload(getattr(_PUBLIC, name))
    def for_types(a: Any) -> Any:
        kind = kind_of(name, dtype := _dtype(a))

        def compiled(a: Any) -> Any:
            return _of_one_stack(kind, 0, a, dtype)

        return compiled


for _name in "expm", "expm1m", "cosm", "sinm", "logm", "sqrtm":
    _overload_plain(_name)


@overload(_PUBLIC.phim)
def _phim(a: Any, k: Any) -> Any:
    kind, of_zero = kind_of("phim", dtype := _dtype(a)), kind_of("expm", dtype)
    if not isinstance(k, types.Integer):
        raise TypingError(f"k must be a whole number, got {k}")

    def compiled(a: Any, k: Any) -> Any:
        if not 0 <= k <= 32:
            raise ValueError("in compiled code k must be from 0 to 32")
        return _of_one_stack(kind if k else of_zero, k, a, dtype)

    return compiled


@overload(_PUBLIC.expm_frechet)
def _expm_frechet(a: Any, e: Any) -> Any:
    kind = kind_of("expm_frechet", dtype := _dtype(a, e))

    def compiled(a: Any, e: Any) -> Any:
        n = _size(a)
        if n != _size(e):
            raise ValueError("a and e hold matrices of two sizes")
        shape = np.broadcast_shapes(a.shape, e.shape)
        x, y = _spread(a, shape, dtype), _spread(e, shape, dtype)
        value, slope = np.empty(shape, dtype), np.empty(shape, dtype)
        addresses = x.ctypes.data, y.ctypes.data, value.ctypes.data, slope.ctypes.data
        run(kind, 0, n, x.size // max(n * n, 1), 0, addresses, (x, y))
        return value, slope

    return compiled


@register_jitable
def _times(a: Any, b: Any, dtype: Any) -> Any:
    """Of stacks, which Numba's own product does not take."""
    batch = np.broadcast_shapes(a.shape[:-2] + (1, 1), b.shape[:-2] + (1, 1))
    result = np.zeros(batch[:-2] + b.shape[-2:], dtype)
    for k in range(a.shape[-1]):
        np.add(result, a[..., k : k + 1] * b[..., k : k + 1, :], result)
    return result


@overload(_PUBLIC.expm_multiply)
def _expm_multiply(a: Any, b: Any) -> Any:
    kind = kind_of("expm", dtype := _dtype(a, b))

    @register_jitable
    def of_columns(a: Any, b: Any) -> Any:
        if b.shape[-2] != _size(a):
            raise ValueError("b must have as many rows as the matrices")
        return _times(_of_one_stack(kind, 0, a, dtype), b, dtype)

    def of_vector(a: Any, b: Any) -> Any:
        return of_columns(a, np.expand_dims(b, 1))[..., 0]

    return of_vector if b.ndim == 1 else of_columns


@register_jitable
def _power(kind: int, a: Any, p: Any, dtype: Any) -> Any:
    n, x, result = _size(a), np.ascontiguousarray(np.asarray(a, dtype)), np.empty(a.shape, dtype)
    each = np.full(a.size // max(n * n, 1), p, dtype)
    run(kind, 0, n, each.size, 0, (x.ctypes.data, each.ctypes.data, result.ctypes.data), (x, each))
    return result


@overload(_PUBLIC.powm)
def _powm(a: Any, p: Any) -> Any:
    if not isinstance(p, types.Integer | types.Float):
        raise TypingError(f"in compiled code p must be one real number, got {p}")
    kind, root = kind_of("powm", dtype := _dtype(a)), kind_of("sqrtm", dtype)

    def of_float(a: Any, p: Any) -> Any:
        return _of_one_stack(root, 0, a, dtype) if p == 0.5 else _power(kind, a, p, dtype)

    def of_integer(a: Any, p: Any) -> Any:
        """A digit at a time, in a base that every dtype holds."""
        sign, (high, low) = -1 if p < 0 else 1, divmod(abs(np.int64(p)), EXACT_WHOLE)
        result, base = _power(kind, a, sign * low, dtype), np.asarray(a, dtype).copy()
        while high:
            base, sign = _power(kind, base, sign * EXACT_WHOLE, dtype), 1
            high, low = divmod(high, EXACT_WHOLE)
            result = _times(result, _power(kind, base, low, dtype), dtype)
        return result

    return of_integer if isinstance(p, types.Integer) else of_float


@overload(_PUBLIC.expm_product)
def _expm_product(a: Any) -> Any:
    factor, runs = (kind_of(x, _dtype(a, axes=3)) for x in ("factor", "runs"))
    dtype = _dtype(a)

    def compiled(a: Any) -> Any:
        n, steps, x = _size(a), len(a), np.ascontiguousarray(np.asarray(a, dtype))
        if not a.size:
            return np.zeros(a.shape[1:], dtype) + np.eye(n, dtype=dtype)
        inner = a[0].size // (n * n)
        ones, rests = np.empty((steps, inner, n), dtype), np.empty((steps, inner, n, n), dtype)
        run(factor, 0, n, steps * inner, 0, (x.ctypes.data, ones.ctypes.data, rests.ctypes.data), x)
        while steps > 1:
            count, before = -(-steps // RUN), (ones, rests)
            ones, rests = np.empty((count, inner, n), dtype), np.empty((count, inner, n, n), dtype)
            addresses = (
                before[0].ctypes.data,
                before[1].ctypes.data,
                ones.ctypes.data,
                rests.ctypes.data,
            )
            run(runs, inner, n, count * inner, steps, addresses, before)
            steps = count
        for k, i in np.ndindex(inner, n):
            rests[0, k, i, i] += ones[0, k, i]
        return rests.reshape(a.shape[1:])

    return compiled


def _is_given(x: Any) -> bool:
    return not (x is None or isinstance(x, types.NoneType | types.Omitted))


@overload(_PUBLIC.discretize, strict=False)
def _discretize(a: Any, dt: Any, b: Any = None, q: Any = None) -> Any:
    has_b, has_q = _is_given(b), _is_given(q)
    dtype = _dtype(a, dt, *filter(_is_given, (b, q)))
    if has_q and isinstance(getattr(dt, "dtype", dt), types.Complex):
        raise TypingError("the noise needs a real dt, got a complex one")
    held_kind, noise_kind, both = (kind_of(x, dtype) for x in ("held", "noise", "held and noise"))
    alone, is_vector = kind_of("expm", dtype), has_b and b.ndim == 1
    # The stacks are padded to as many axes as the result has.
    axes = (1,) * max(x.ndim for x in (a, b, q) if _is_given(x))
    # One that is not given has no columns.
    columns = register_jitable(
        (lambda a, x: np.expand_dims(x, 1))
        if is_vector
        else (lambda a, x: x)
        if has_b
        else lambda a, x: a[..., :0]
    )
    square = register_jitable((lambda a, x: x) if has_q else lambda a, x: a)
    held_of = register_jitable(
        (lambda x: x[..., 0]) if is_vector else (lambda x: x) if has_b else lambda x: None
    )
    noise_of = register_jitable((lambda x: x) if has_q else lambda x: None)

    def compiled(a: Any, dt: Any, b: Any = None, q: Any = None) -> Any:
        n, inputs, density, steps = _size(a), columns(a, b), square(a, q), np.asarray(dt, dtype)
        if inputs.shape[-2] != n or _size(density) != n:
            raise ValueError("b and q must have as many rows as the matrices")
        m, shape = (
            inputs.shape[-1],
            np.broadcast_shapes(a.shape, density.shape, inputs.shape[:-1] + (n,)),
        )
        shape = steps.shape + shape
        x, y = _spread(a, shape, dtype), _spread(density, shape, dtype)
        h = _spread(steps.copy().reshape(steps.shape + axes), shape[:-2] + (1, 1), dtype)
        transition, noise = np.empty(shape, dtype), np.empty(shape, dtype)
        held, first = np.empty(shape[:-1] + (m,), dtype), (x.ctypes.data, h.ctypes.data)
        # A kernel takes up to n columns at once.
        for start in range(0, m, max(n, 1)):
            width = min(n, m - start)
            part = _spread(inputs[..., start : start + width], shape[:-1] + (width,), dtype)
            found, out = np.empty_like(part), transition.ctypes.data
            if has_q and not start:
                rest = part.ctypes.data, y.ctypes.data, out, found.ctypes.data, noise.ctypes.data
                run(both, width, n, h.size, 0, first + rest, (x, h, part, y))
            else:
                run(
                    held_kind,
                    width,
                    n,
                    h.size,
                    0,
                    first + (part.ctypes.data, out, found.ctypes.data),
                    (x, h, part),
                )
            np.add(found, dtype(0), held[..., start : start + width])
        if has_q and not m:
            last = y.ctypes.data, transition.ctypes.data, noise.ctypes.data
            run(noise_kind, 0, n, h.size, 0, first + last, (x, h, y))
        elif not m:
            transition = _of_one_stack(alone, 0, x * h, dtype)
        return _Discrete(transition, held_of(held), noise_of(noise))

    return compiled

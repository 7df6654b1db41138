"""`expm_multiply` for a sparse matrix or an operator: the checks of input, and the dispatch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import backend_of, sparse_sample, two_libraries
from .._drivers.backend import Backend
from .._drivers.series import read_times
from .._engines.portable.operations import Operations
from .._engines.request import Array, Outcome, Request, UnreadableError, name_of
from .._language.status import Status
from .._sparse.linear_maps import ComplexProductError, LinearMap, Operator, to_columns
from .entry import entry
from .forcing import check_shapes
from .operands import Operands, as_columns, check_square, prepare_with_numbers


@entry(1, chunkwise=False, compiles="")
def multiply(
    a: Any,
    b: Any,
    t: Any,
    request: Request,
    offset: complex | None = None,
    forcing: Any = (None, None),
) -> Array:
    """Return exp(tA) b for a sparse matrix or an operator `a`.

    With an `offset`, an operator stands for A = a + offset I. `max_norm` is then an estimate that
    leaves the offset out, and `FalseBoundError` is raised if it proves too low.
    """
    if len(a.shape) > 2:
        raise ValueError(f"expected one sparse matrix or operator, got shape {tuple(a.shape)}")
    check_square(a.shape)
    try:
        if (sample := sparse_sample(a)) is not None:
            return _sparse_matrix_action(a, sample, b, t, request, *forcing)
        if any(x is not None for x in forcing):
            raise TypeError("source and mass need a matrix, dense or sparse, and not an operator")
        return _operator_action(a, b, t, request, offset)
    except UnreadableError:
        raise TypeError(
            "with a sparse matrix or an operator, expm_multiply reads values as it goes, so it "
            "cannot be traced or transformed; pass the dense matrix (.todense() of a BCOO), or "
            "call it eagerly, and in PyTorch use backward()"
        ) from None


def _operator_action(a: Any, b: Any, t: Any, request: Request, offset: complex | None) -> Array:
    """Apply an operator in its declared dtype, and again as complex if a product is complex."""
    backend = backend_of(b)
    b = backend.accept(b)
    if str(a.dtype).startswith("torch.") and backend.name != "torch":
        raise two_libraries("torch", backend.name)
    try:
        return _typed_operator_action(a, b, t, request, offset, _sample_of(backend, a, b, False))
    except ComplexProductError:
        return _typed_operator_action(a, b, t, request, offset, _sample_of(backend, a, b, True))


def _sparse_matrix_action(
    a: Any, sample: Array, b: Any, t: Any, request: Request, source: Any, mass: Any
) -> Array:
    if mass is not None and sparse_sample(mass) is None:
        raise TypeError("beside a sparse matrix, mass must be sparse too")
    others = [x for x in (source, sparse_sample(mass)) if x is not None]
    backend, (sample_, b, *others, t), delivered = prepare_with_numbers(
        sample, b, *others, numbers=t
    )
    source = source if source is None else others[0]
    check_shapes(a, b, source, mass)

    def described(x: Any) -> LinearMap:
        is_complex = "complex" in name_of(x.dtype)
        return backend.sparse_matrix(x, b.dtype if is_complex else backend.real_dtype(b.dtype))

    forcing = (
        source if source is None else to_columns(backend.ops.xp, source),
        mass if mass is None else described(mass),
    )
    operands = Operands(backend, [sample_, b, t], delivered)
    return _apply(operands, a.shape, lambda *_: described(a), request, forcing)


def _typed_operator_action(
    a: Any, b: Array, t: Any, request: Request, offset: complex | None, sample: Array
) -> Array:
    """Apply an operator that is taken to have the dtype of `sample`."""
    operands = prepare_with_numbers(sample, b, numbers=t)
    backend, is_declared_real = operands.backend, "complex" not in _dtype_name(a, b)

    def operator(b: Array, t: Array) -> LinearMap:
        sizes = np.abs(read_times(backend.ops, t))
        farthest = float(sizes[np.isfinite(sizes)].max(initial=0))
        bound = (request.max_norm or 0.0) / farthest if farthest else 0.0
        description = (
            lambda x: a @ x,
            tuple(b.shape),
            min(bound, float(backend.ops.xp.finfo(b.dtype).max)),
            is_declared_real,
            backend.ops.is_complex(sample),
        )
        made = backend.operator(to_columns(backend.ops.xp, b), *description)
        made = made or Operator(backend.ops, *description)
        made.offset, made.is_estimated = offset or 0.0, offset is not None
        return made

    return _apply(operands, a.shape, operator, request)


def _dtype_name(a: Any, b: Array) -> str:
    """Return the name of the operator's dtype, which may be of any library, or b's if None."""
    dtype = b.dtype if a.dtype is None else a.dtype
    return name_of(np.dtype(dtype) if isinstance(dtype, type | str) else dtype)


def _sample_of(backend: Backend, a: Any, b: Array, as_complex: bool) -> Array:
    """Return an empty matrix of the operator's dtype, in the library and on the device of `b`."""
    xp, name = backend.ops.xp, _dtype_name(a, b)
    if as_complex:
        name = "complex64" if name in ("float16", "float32") else "complex128"
    if not hasattr(xp, name):
        raise TypeError(f"an operator of dtype {a.dtype} is not supported")
    # JAX may have no double precision, and warns if it is asked for by name.
    return xp.zeros((0, 0), dtype=xp.result_type(getattr(xp, name)), device=backend.ops.device(b))


def _where_valid(ops: Operations, valid: Array, result: Array) -> Outcome:
    """Set the invalid results to NaN, and find whether any of the others overflowed.

    A large NumPy result is checked a few times at once, since the check takes a byte an entry.
    """
    if not isinstance(result, np.ndarray) or result.nbytes <= ops.chunk_bytes:
        return ops.where_valid(valid, result)
    length, status = max(1, ops.chunk_bytes // result[0].nbytes), Status.OK
    for start in range(0, len(result), length):
        rows = slice(start, start + length)
        (result[rows],), found = ops.where_valid(valid[rows], result[rows])
        status |= found
    return Outcome([result], status)


def _apply(
    operands: Operands,
    shape: tuple[int, ...],
    linear_map: Callable[[Array, Array], LinearMap],
    request: Request,
    forcing: Any = (None, None),
) -> Array:
    """Check the shapes, build the map with `linear_map(b, times)`, and return exp(tA) b."""
    from .._sparse.action import sparse_action

    backend, (_, b, t), _ = operands
    xp = backend.ops.xp
    as_columns(b, shape)
    if 0 in b.shape or 0 in t.shape:
        return operands.deliver([backend.outer(t, b)], Status.OK)[0]
    times = xp.reshape(t, (-1,))
    with backend.ops.guard(b), np.errstate(all="ignore"):
        a, request = linear_map(b, times), operands.widen(request)
        result, valid = sparse_action(backend, a, b, times, request, forcing)
        outcome = _where_valid(a.ops, valid, result)
    return xp.reshape(operands.deliver(*outcome)[0], (*t.shape, *b.shape))

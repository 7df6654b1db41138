"""The action of the exponential on vectors."""

from __future__ import annotations

from typing import Any

from numpy import ndarray

from .._backends import is_operator, sparse_sample
from .._drivers.action import ACTION
from .._drivers.shapes import batch_shape
from .._engines.request import Array
from .entry import entry
from .forcing import forced
from .operands import as_columns, prepare_with_numbers
from .options import Engine, make_request


@entry(0, 1)
def expm_multiply(
    a: Any,
    b: Any,
    /,
    *,
    t: Any = 1.0,
    source: Any = None,
    mass: Any = None,
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """exp(tA) B, for dense stacks, a sparse matrix or an operator.

    >>> tx.expm_multiply([[0.0, 1.0], [0.0, 0.0]], [0.0, 1.0], t=[2.0, -1.0])
    array([[ 2.,  1.],
           [-1.,  1.]])

    Args:
        a: Square matrices, of shape ``(..., n, n)``; one sparse matrix of SciPy, CuPy or PyTorch;
            or an operator, which is anything else with ``shape``, ``dtype`` and ``@``.
        b: Dense, and as in ``matmul``: one vector ``(n,)``, or matrices ``(..., n, m)``.
        t: One time, or an array of them in any order, whose axes go first in the result.
            Real or complex. Python numbers take the precision of ``a`` and ``b``.
        source: A constant s of the shape of ``b``, for x' = A x + s with x(0) = b.
        mass: A regular matrix M of the kind of ``a``, for M x' = A x + s.
        max_norm: As for `expm`, a bound on the 1-norm of every tA. An operator needs it only for a
            gradient. For dense input the exponential is then formed.
        engine: As for `expm`. Kernels are used where the exponential is formed, and for a sparse
            matrix on the CPU.
    """
    request = make_request(None, "auto", max_norm, engine)
    if callable(source):
        raise TypeError("source must be an array that is constant in time, got a function")
    if type(a) is not ndarray and (sparse_sample(a) is not None or is_operator(a)):
        from .sparse import multiply

        return multiply(a, b, t, request, None, (source, mass))
    if callable(a) and not hasattr(a, "shape"):
        raise TypeError(
            "a plain function is no operator; pass an object with shape, dtype and @, such as "
            "scipy.sparse.linalg.LinearOperator, or under a compiler the dense matrix"
        )
    if source is not None or mass is not None:
        return forced(a, b, t, request, source, mass)
    operands = prepare_with_numbers(a, b, numbers=t)
    a, b, t = operands.arrays
    batch_shape(a.shape, (columns := as_columns(b, a.shape)).shape)
    (result,) = operands.perform(ACTION, request, a, columns, t)
    return result[..., 0] if b.ndim == 1 else result

"""NumPy, and whatever `numpy.asarray` takes."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._drivers.backend import Backend
from .._engines.memory import NUMPY_MEMORY
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.request import WORKING_KINDS, Array, Outcome
from .._language.status import Status
from .._sparse.linear_maps import LinearMap


class NumPyBackend(Backend):
    working_dtypes = frozenset(map(np.dtype, WORKING_KINDS))

    def is_plain(self, x: Any) -> bool:
        return type(x) is np.ndarray and x.dtype in self.working_dtypes

    def accept(self, x: Any) -> Array:
        if type(x) is not np.ndarray:
            if (
                "numpy.ma" in sys.modules
                and isinstance(x, np.ma.MaskedArray)
                and np.ma.is_masked(x)
            ):
                raise TypeError("masked entries have no value; give them one with .filled(value)")
            x = np.asarray(x)
        dtype = x.dtype
        if dtype in self.working_dtypes or dtype.kind in "biu" or dtype.name == "bfloat16":
            return x
        if dtype.kind in "fc" and np.finfo(dtype).bits <= 64:
            return x
        target = "complex128" if dtype.kind == "c" else "float64"
        raise TypeError(f"dtype {dtype} is not supported; convert with .astype(numpy.{target})")

    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        dtype = np.result_type(*(x.dtype for x in arrays))
        return np.dtype(np.float64) if dtype.kind in "biu" else dtype.newbyteorder("=")

    def working_dtype(self, dtype: Any) -> Any:
        return np.dtype(np.float32) if dtype.itemsize < 4 else dtype

    def cast(self, x: Array, dtype: Any) -> Array:
        if x.dtype == dtype:
            return x
        with np.errstate(all="ignore"):
            return x.astype(dtype)

    def real_dtype(self, dtype: Any) -> Any:
        return np.finfo(dtype).dtype if dtype.kind == "c" else dtype

    def contiguous(self, x: Array) -> Array:
        return np.ascontiguousarray(x)

    def outer(self, t: Array, a: Array) -> Array:
        with np.errstate(all="ignore"):
            # Broadcasting is slow along axes as short as a small matrix's.
            return np.einsum("i,j->ij", t.ravel(), a.ravel()).reshape(t.shape + a.shape)

    def paired(self, t: Array, a: Array) -> Outcome:
        with np.errstate(all="ignore"):
            product = t[..., None, None] * a
        status = self.ops.overflow(product, None) and self.ops.overflow(
            product, np.isfinite(t)[..., None, None] & self.ops.all_finite(a)
        )
        return Outcome([product], status)

    def overflow_in_outer(self, t: Array, a: Array) -> Status:
        with np.errstate(all="ignore"):
            if np.isfinite(np.vdot(t, t) + np.vdot(a, a)):  # then all are under √(largest float)
                return Status.OK
            valid = np.isfinite(t)[(..., *[None] * a.ndim)] & self.ops.all_finite(a)
            return self.ops.overflow(self.outer(t, a), valid)

    def sparse_matrix(self, a: Any, dtype: Any) -> LinearMap:
        from .._sparse.scipy_sparse import CompressedRows

        return CompressedRows(self.ops, sys.modules["scipy.sparse"].csr_array, a, dtype)

    def overflow_in_cast(self, x: Array, rounded: Array) -> Status:
        return self.ops.overflow(rounded, np.isfinite(x))


NUMPY = NumPyBackend("numpy", NUMPY_OPERATIONS, NUMPY_MEMORY)

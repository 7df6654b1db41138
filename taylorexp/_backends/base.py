"""The backend for any Array API library, which the others refine."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import array_api_compat as compat
import numpy as np

from .._engines.fused.machine import Task, Variant
from .._engines.portable.exponential import exponential
from .._engines.portable.operations import Operations
from .._engines.portable.phi import phi
from .._engines.request import ENGINES, Array, NoKernelError, Outcome, Request
from .._schemes.ladder import DOUBLE, SINGLE

# The precision and the number of real parts of each dtype that the engines work in.
WORKING_KINDS = {
    "float32": (SINGLE, 1),
    "float64": (DOUBLE, 1),
    "complex64": (SINGLE, 2),
    "complex128": (DOUBLE, 2),
}
_ENGINE_VARIABLE = "TAYLOREXP_ENGINE"
_ENCODED_VARIABLE = getattr(os.environ, "encodekey", str)(_ENGINE_VARIABLE)


class Backend(Operations):
    # Dtypes known to need no conversion. It is only a short cut, so it may be empty.
    working_dtypes: Collection[Any] = ()

    @staticmethod
    def for_array(x: Array) -> Backend:
        backend = Backend(compat.array_namespace(x))
        # The standard cannot say where a device is, so only this name is taken for the host.
        backend.on_host = "cpu" in str(compat.device(x)).lower()
        return backend

    @property
    def name(self) -> str:
        return str(self.xp.__name__).removeprefix("array_api_compat.").partition(".")[0]

    def accept(self, x: Any) -> Array:
        """`x` as a plain array of this library, or a TypeError that names the conversion."""
        return x

    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        floating = [x.dtype for x in arrays if not self.xp.isdtype(x.dtype, ("integral", "bool"))]
        if floating:
            return self.xp.result_type(*floating)
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device(arrays[0]))["real floating"]

    def working_dtype(self, dtype: Any) -> Any:
        """Half precision is computed in single."""
        return self.xp.float32 if self.xp.finfo(dtype).bits < 32 else dtype

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def real_dtype(self, dtype: Any) -> Any:
        xp = self.xp
        return {xp.complex64: xp.float32, xp.complex128: xp.float64}.get(dtype, dtype)

    def read_all(self, x: Array) -> np.ndarray:
        """A short 1-D array, on the host."""
        whole = self.result_dtype([x]) != x.dtype
        number: Any = int if whole else complex if self.is_complex(x) else float
        return np.array([number(x[k]) for k in range(x.shape[0])])

    def best_for(self, *arrays: Array) -> Backend:
        """The fastest backend that still lets the library differentiate work on these arrays."""
        return self

    def stack(self, arrays: Sequence[Array]) -> Array:
        return self.xp.stack(arrays)

    def unstack(self, x: Array) -> Sequence[Array]:
        return self.xp.unstack(x)

    def matmul(self, left: Array, right: Array) -> Array:
        """Of any shapes that broadcast."""
        return self.product(left, right)

    def exponential(self, request: Request, a: Array, e: Array | None = None) -> Outcome:
        """For stacks of one shape and working dtype. The library can differentiate the result."""
        jet = 1 if e is None else 2
        kernel = _choose_kernel(self, request, _default_engine(), a.shape, a.dtype, jet, 0)
        return exponential(self, request, a, e) if kernel is None else self.launch(kernel, a, e)

    def lone_exponential(self, request: Request, a: Any) -> Array | None:
        """A short cut for one plain small matrix, on which the checks take longer than the kernel.

        It gives None for anything else, bad input and overflow included.
        """
        return None

    def lone_kernel(self, request: Request, shape: Sequence[int], dtype: Any) -> Any:
        if len(shape) != 2 or shape[0] != shape[1] or dtype not in self.working_dtypes:
            return None
        return _choose_kernel(self, request, _default_engine(), shape, dtype, 1, 0)

    def derivative(self, request: Request, a: Array, e: Array) -> Array:
        return self.exponential(request, a, e).jet[1]

    def phi(self, request: Request, a: Array, k: int) -> Outcome:
        kernel = _choose_kernel(self, request, _default_engine(), a.shape, a.dtype, 1, k)
        return phi(self, request, a, k) if kernel is None else self.launch(kernel, a, None)

    def fused_gains(self, count: int, n: int) -> bool:
        return False

    def kernel(self, task: Task) -> Any:
        """What `launch` needs, or a NoKernelError."""
        raise NoKernelError(f"there is no fused kernel for these {self.name} arrays")

    def launch(self, kernel: Any, a: Array, e: Array | None) -> Outcome:
        raise NotImplementedError


def _default_engine() -> str | None:
    # Missing a name in os.environ takes longer than a 4 × 4 exponential; its own dict is quick.
    variables = getattr(os.environ, "_data", None)
    if variables is not None and _ENCODED_VARIABLE not in variables:
        return None
    return os.environ.get(_ENGINE_VARIABLE)


@lru_cache(maxsize=256)
def _choose_kernel(
    backend: Backend,
    request: Request,
    default: str | None,
    shape: Any,
    dtype: Any,
    jet: int,
    k: int,
) -> Any:
    """None for the portable engine. It is cached because it takes longer than a small matrix."""
    engine = (default or "auto") if request.engine == "auto" else request.engine
    if engine not in ENGINES:
        raise ValueError(f"{_ENGINE_VARIABLE} must be one of {ENGINES}, got {engine!r}")
    count, n = math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    task = Task(
        request, Variant(*WORKING_KINDS[str(dtype).rpartition(".")[2]], jet, k > 0), count, n, k
    )
    if engine == "fused":
        return backend.kernel(task)
    if backend.fused_gains(count, n):
        with suppress(NoKernelError):
            return backend.kernel(task)
    return None

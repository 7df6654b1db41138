"""Checking and converting the arrays that come in, and those that go out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backends import backend_of, library_of, two_libraries
from .._backends.numpy import NUMPY
from .._machine.backend import Backend
from .._machine.choice import kernel_for
from .._machine.program import Program
from .._machine.request import Array, Job, Request
from .._machine.warning import warn

_NUMBERS = float, int, complex


class Operands(NamedTuple):
    """Arrays of one library, device and working dtype. Results go back in `dtype`."""

    backend: Backend
    arrays: list[Array]
    dtype: Any

    def widen(self, request: Request) -> Request:
        """Lets `max_norm` allow for the rounding of half-precision input as well."""
        if request.max_norm is None or self.dtype == self.arrays[0].dtype:
            return request
        eps = 2.0**-7 if "bfloat16" in str(self.dtype) else 2.0**-10
        return request._replace(max_norm=request.max_norm * (1 + eps))

    def deliver(self, results: list[Array], overflowed: bool) -> list[Array]:
        if self.dtype != results[0].dtype:
            rounded = [self.backend.cast(x, self.dtype) for x in results]
            overflowed |= any(map(self.backend.overflowed_in_cast, results, rounded))
            results = rounded
        if overflowed:
            warn(f"overflow: the result for at least one matrix is too large for {self.dtype}")
        return results

    def perform(self, job: Job, request: Request, *arrays: Array) -> list[Array]:
        return self.deliver(*self.backend.perform(job, self.widen(request), *arrays))


def apply(program: Program, request: Request, a: Any) -> Array:
    """The whole of a call on one stack."""
    backend = backend_of(a)
    # The checks take longer than a small matrix's kernel. Bad input and overflow go on to them.
    if backend.is_plain(a) and len(shape := a.shape) == 2 and shape[0] == shape[1]:
        kernel = kernel_for(program, request, backend.memory, a)
        if kernel and not (outcome := kernel.run((a,)))[1]:
            return outcome[0][0]
    operands = prepare(a)
    outcome = backend.compute(program, operands.widen(request), operands.arrays[0])
    return operands.deliver(*outcome)[0]


def prepare(a: Any, *others: Any) -> Operands:
    """`a` must be a stack of square matrices; the others are promoted with it."""
    backend = backend_of(a)
    a = backend.accept(a)
    check_square(a.shape)
    if not others and a.dtype in backend.working_dtypes:
        return Operands(backend, [a], a.dtype)
    arrays = [a, *[accept_beside(backend, a, other) for other in others]]
    dtype = backend.result_dtype(arrays)
    working = backend.working_dtype(dtype)
    return Operands(backend, [backend.cast(x, working) for x in arrays], dtype)


def prepare_with_numbers(a: Any, *others: Any, numbers: Any) -> Operands:
    """`numbers` comes last.

    Python's, and NumPy's beside another library, can make the dtype complex but no wider.
    """
    if numbers is None:
        raise TypeError("expected a number or an array of numbers, got None")
    is_foreign = isinstance(numbers, np.ndarray) and backend_of(a) is not NUMPY
    if not (is_foreign or isinstance(numbers, (*_NUMBERS, list, tuple, range, np.generic))):
        return prepare(a, *others, numbers)
    backend, arrays, dtype = prepare(a, *others)
    xp = backend.ops.xp
    if isinstance(numbers, (list, tuple, range)) and all(type(x) in _NUMBERS for x in numbers):
        # NumPy would make objects of integers past 64 bits.
        numbers = [float(x) if isinstance(x, int) else x for x in numbers]
    elif isinstance(numbers, (list, tuple)):
        if any(library_of(x) != "numpy" for x in numbers):
            raise TypeError("a list must hold Python numbers; join arrays with stack() first")
        numbers = NUMPY.accept([float(x) if isinstance(x, int) else x for x in numbers]).tolist()
    elif isinstance(numbers, (np.ndarray, np.generic)):
        traced = backend.traced_numpy(numbers)
        numbers = NUMPY.accept(numbers).tolist() if traced is None else traced
    if is_complex(backend, numbers) and not backend.ops.is_complex(arrays[0]):
        dtype = xp.complex64 if arrays[0].dtype == xp.float32 else xp.complex128
        arrays = [backend.cast(x, dtype) for x in arrays]
        dtype = arrays[0].dtype
    return Operands(backend, [*arrays, backend.from_numbers(numbers, arrays[0])], dtype)


def is_complex(backend: Backend, numbers: Any) -> bool:
    """Of a number, an array or a list, as it was given."""
    if isinstance(numbers, (list, tuple, range)):
        return any(is_complex(backend, x) for x in numbers)
    if isinstance(numbers, _NUMBERS):
        return isinstance(numbers, complex)
    if isinstance(numbers, np.ndarray) and (traced := backend.traced_numpy(numbers)) is not None:
        numbers = traced
    return "complex" in str(numbers.dtype)


def accept_beside(backend: Backend, first: Array, other: Any) -> Array:
    """`other`, which must be of the library of `first` and on its device."""
    if type(other) is not type(first) and library_of(other) != backend.name:
        raise two_libraries(backend.name, library_of(other))
    other = backend.accept(other)
    if (here := backend.ops.device(first)) != (there := backend.ops.device(other)):
        raise ValueError(f"the arrays are on two devices, {here} and {there}")
    return other


def check_square(shape: Sequence[int]) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"expected square matrices (..., n, n), got shape {tuple(shape)}")


def as_columns(b: Array, matrices: Sequence[int]) -> Array:
    """What `matmul` makes of `b` on the right of matrices of this shape."""
    columns = b[:, None] if b.ndim == 1 else b
    if columns.ndim < 2 or columns.shape[-2] != matrices[-1]:
        raise ValueError(
            f"matrices of shape {tuple(matrices)} cannot multiply shape {tuple(b.shape)}"
        )
    return columns

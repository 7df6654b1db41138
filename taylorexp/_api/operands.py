"""Checking and converting the arrays that come in, and those that go out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._backends import backend_of, library_of, two_libraries
from .._backends.numpy import NUMPY
from .._drivers.backend import Backend
from .._drivers.by_eigh import EIGH_FROM
from .._engines.call import Call
from .._engines.choice import choose, engine_for
from .._engines.kernels.launch import Launch
from .._engines.log import DEBUG, LOG
from .._engines.memory import Memory
from .._engines.request import Array, Job, Request
from .._language.program import Program
from .._language.status import Status, union
from .._remedies.table import report

_NUMBERS, _LISTS = (float, int, complex), (list, tuple)


class Operands(NamedTuple):
    """Arrays of one library, device and working dtype. Results go back in `dtype`."""

    backend: Backend
    arrays: list[Array]
    dtype: Any

    def widen(self, request: Request) -> Request:
        """Lets `max_norm` allow for the rounding of half-precision input as well."""
        if request.max_norm is None or self.dtype == self.backend.working_dtype(self.dtype):
            return request
        eps = 2.0**-7 if "bfloat16" in str(self.dtype) else 2.0**-10
        return request._replace(max_norm=request.max_norm * (1 + eps))

    def deliver(self, results: list[Array], status: Status) -> list[Array]:
        if self.dtype != results[0].dtype:
            rounded = [self.backend.cast(x, self.dtype) for x in results]
            status |= union(map(self.backend.overflow_in_cast, results, rounded))
            results = rounded
        if status:
            report(status, self.dtype)
        return results

    def perform(self, job: Job, request: Request, *arrays: Array) -> list[Array]:
        return self.deliver(*self.backend.perform(job, self.widen(request), *arrays))


def apply(program: Program, request: Request, a: Any) -> Array:
    """The whole of a call on one stack."""
    backend = backend_of(a)
    # The checks take longer than a small matrix's kernel. A matrix with a status goes on to them.
    if backend.is_plain(a) and not LOG.isEnabledFor(DEBUG):
        engine = engine_for(request.engine)
        kernel = _lone_kernel(program, request, backend.memory, engine, a.shape, a.dtype)
        if kernel and (run := kernel.run((a,))).statuses is None:
            return run.outputs[0]
    operands = prepare_for_program(a)
    outcome = backend.compute(program, operands.widen(request), operands.arrays[0])
    return operands.deliver(*outcome)[0]


@lru_cache(maxsize=256)
def _lone_kernel(
    program: Program, request: Request, memory: Memory, engine: str, shape: Any, dtype: Any
) -> Launch | None:
    is_served = (
        len(shape) == 2 and shape[0] == shape[1] and shape[0] < EIGH_FROM.get(program, np.inf)
    )
    return (
        choose(Call(program, request), memory, engine, shape, dtype).launch if is_served else None
    )


def prepare_for_program(a: Any, *others: Any) -> Operands:
    """As `prepare`, but half precision is not cast where a kernel may convert it.

    Operands that broadcast are cast, so that their gradients are summed before they are rounded.
    """
    backend = backend_of(a)
    if not backend.takes_half(a) or any(
        backend_of(x) is not backend or (x.dtype, x.shape) != (a.dtype, a.shape) for x in others
    ):
        return prepare(a, *others)
    check_square((a := backend.accept(a)).shape)
    return Operands(backend, [a, *[accept_beside(backend, a, x) for x in others]], a.dtype)


def prepare(a: Any, *others: Any) -> Operands:
    """`a` must be a stack of square matrices; the others are promoted with it."""
    backend = backend_of(a)
    if others and (found := _with_constants(a, *others)):
        return found
    a = backend.accept(a)
    check_square(a.shape)
    if not others and a.dtype in backend.working_dtypes:
        return Operands(backend, [a], a.dtype)
    return _promoted(backend, [a, *[accept_beside(backend, a, other) for other in others]])


def _promoted(backend: Backend, arrays: list[Array]) -> Operands:
    dtype = backend.result_dtype(arrays)
    working = backend.working_dtype(dtype)
    return Operands(backend, [backend.cast(x, working) for x in arrays], dtype)


def _with_constants(*given: Any) -> Operands | None:
    """None unless lists, or NumPy's arrays that it takes, stand beside another library's."""
    arrays = [x for x in given if not isinstance(x, _LISTS)]
    if any(type(x).__module__.startswith("dask") for x in arrays):
        return None
    foreign = [x for x in arrays if backend_of(x) is not NUMPY]
    if len(foreign) in (0, len(given)):
        return None
    backend, first = backend_of(foreign[0]), foreign[0]
    if backend_of(given[0]) is NUMPY and not (backend.takes_numpy or isinstance(given[0], _LISTS)):
        return None
    arrays = [accept_beside(backend, first, x) for x in arrays]
    operands, places = _promoted(backend, arrays), iter(range(len(arrays)))
    order = []
    for x in given:
        order.append(len(operands.arrays) if isinstance(x, _LISTS) else next(places))
        operands = _with_numbers(operands, x) if isinstance(x, _LISTS) else operands
    check_square(operands.arrays[order[0]].shape)
    return operands._replace(arrays=[operands.arrays[k] for k in order])


def prepare_with_numbers(a: Any, *others: Any, numbers: Any) -> Operands:
    """`numbers` comes last.

    Python's, and NumPy's beside another library, can make the dtype complex but no wider.
    """
    if numbers is None:
        raise TypeError("expected a number or an array of numbers, got None")
    is_foreign = isinstance(numbers, np.ndarray) and any(
        backend_of(x) is not NUMPY for x in (a, *others)
    )
    if not (is_foreign or isinstance(numbers, (*_NUMBERS, list, tuple, range, np.generic))):
        return prepare(a, *others, numbers)
    return _with_numbers(prepare(a, *others), numbers)


def _with_numbers(operands: Operands, numbers: Any) -> Operands:
    backend, arrays, dtype = operands
    xp = backend.ops.xp
    if (floats := _as_floats(numbers)) is not None:
        numbers = floats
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


def _as_floats(numbers: Any) -> Any:
    """Return rectangular lists of Python numbers with each int as a float, and otherwise None.

    NumPy would make objects of integers past 64 bits, and `torch.compile` cannot trace it here.
    """
    if not isinstance(numbers, (list, tuple, range)):
        return None
    if all(type(x) in _NUMBERS for x in numbers):
        return [float(x) if isinstance(x, int) else x for x in numbers]
    rows = [_as_floats(x) for x in numbers]
    is_rectangular = all(row is not None and _shape(row) == _shape(rows[0]) for row in rows)
    return rows if is_rectangular else None


def _shape(x: Any) -> tuple[int, ...]:
    return (len(x), *_shape(x[0] if x else None)) if isinstance(x, list) else ()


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
    if type(other) is not type(first) and (library := library_of(other)) != backend.name:
        if not (library == "numpy" and backend.takes_numpy):
            raise two_libraries(backend.name, library)
        other = backend.ops.xp.asarray(NUMPY.accept(other))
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
            f"matrices of shape {tuple(matrices)} cannot multiply shape {tuple(b.shape)}; "
            f"b must have shape ({matrices[-1]},) or (..., {matrices[-1]}, m)"
        )
    return columns

"""What the engines need of an array library. As it stands, it serves any of the standard."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.choice import choice_for
from .._engines.memory import Memory
from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, name_of
from .._language.program import Program
from .._language.status import Status
from . import calls

_NO_KERNEL = Memory()


class Backend:
    """`ops` works on any of its arrays, and `memory` describes them to a kernel."""

    # Dtypes known to need no conversion. It is only a short cut, so it may be empty.
    working_dtypes: Collection[Any] = ()
    # Whether NumPy's arrays are constants beside its own.
    takes_numpy = False
    # scan(step, state, items) gives each state by a loop of its own, or None if it cannot.
    scan: Any = None

    def __init__(self, name: str, ops: Operations, memory: Memory | None = None) -> None:
        self.name, self.ops, self.memory = name, ops, memory or Memory(name)

    def accept(self, x: Any) -> Array:
        """`x` as a plain array of this library, or a TypeError that names the conversion."""
        return x

    def traced_numpy(self, x: Any) -> Array | None:
        """NumPy's array as the library's own, if a compiler is at work that takes it for one."""
        return None

    def is_plain(self, x: Any) -> bool:
        """Whether a kernel can take `x` as it is. It is only a short cut."""
        return False

    def is_unwatched(self, x: Array) -> bool:
        """Whether the library follows no work on `x`, for a derivative or for a compiler."""
        return not self.ops.traces_derivatives

    def is_differentiated(self, x: Array) -> bool:
        """Whether the library may be taking a derivative through `x`."""
        return False

    def gradient_norms(self, compute: Callable[[], Array]) -> list[np.ndarray]:
        """For each differentiated array that `compute` closes over, the norms of gradients in it.

        `compute()` returns a real vector, and each of its entries has one gradient. The list is
        empty where the library cannot tell.
        """
        return []

    def is_on_host(self, x: Array) -> bool:
        """Whether NumPy can see the entries of `x` now."""
        return self.ops.on_host

    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        xp = self.ops.xp
        if floating := [x.dtype for x in arrays if not xp.isdtype(x.dtype, ("integral", "bool"))]:
            return xp.result_type(*floating)
        info = xp.__array_namespace_info__()
        return info.default_dtypes(device=self.ops.device(arrays[0]))["real floating"]

    def working_dtype(self, dtype: Any) -> Any:
        """Half precision is computed in single."""
        return self.ops.xp.float32 if self.ops.xp.finfo(dtype).bits < 32 else dtype

    def takes_half(self, x: Array) -> bool:
        """Whether `x` has half precision and goes to `compute` so, for a kernel to convert."""
        return False

    def real_dtype(self, dtype: Any) -> Any:
        xp = self.ops.xp
        return {xp.complex64: xp.float32, xp.complex128: xp.float64}.get(dtype, dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else self.ops.xp.astype(x, dtype)

    def in_double_if_differentiated(self, x: Array) -> Array:
        """`x` in double precision, if the CPU may be taking a derivative through it."""
        return x

    def contiguous(self, x: Array) -> Array:
        return x

    def outer(self, t: Array, a: Array) -> Array:
        """Each number of `t` times `a`, with no warning."""
        return t[(..., *[None] * a.ndim)] * a[(*[None] * t.ndim, ...)]

    def paired(self, t: Array, a: Array) -> Outcome:
        """Each matrix of `a` times its own number of `t`, and `OVERFLOW` as `overflow_in_outer`."""
        return Outcome([t[..., None, None] * a])

    def overflow_in_outer(self, t: Array, a: Array) -> Status:
        """`OVERFLOW` if the caller is to be told that tA is not finite, though t and A are."""
        return Status.OK

    def with_gradients(self, value: Callable[..., Array], gradients: Any, *arrays: Array) -> Array:
        """`value(*arrays)`, whose gradients are `gradients(result, upstream, wanted, *arrays)`."""
        return value(*arrays)

    def sparse_matrix(self, a: Any, dtype: Any) -> Any:
        """Of one of the library's own, with its values in this dtype."""
        raise NotImplementedError

    def operator(self, like: Array, *description: Any) -> Any:
        """The library's own kind of `Operator` for arrays like this one, if it needs one."""
        return None

    def overflow_in_cast(self, x: Array, rounded: Array) -> Status:
        return Status.OK

    def ops_for(self, *arrays: Array) -> Operations:
        """The fastest that still let the library differentiate work on these arrays."""
        return self.ops

    def is_on_device(self, x: Array) -> bool:
        """Whether reading `x` is dear."""
        return not self.ops.on_host

    def defers_to_host(self, x: Array) -> bool:
        """Whether a compiler is recording, and a job on `x` will later run where it can read."""
        return False

    def has_kernel(self, program: Program, request: Request, a: Array) -> bool:
        return choice_for(Call(program, request), self.memory_of(a), [a]).launch is not None

    def from_numbers(self, numbers: Any, like: Array) -> Array:
        """Python's, in the dtype of `like` and on its device, which may not allow a copy now."""
        xp, place = self.ops.xp, {"dtype": like.dtype, "device": self.ops.device(like)}
        if not self.memory_of(like).capturing():
            with np.errstate(all="ignore"):
                return xp.asarray(numbers, **place)
        values = np.asarray(numbers, name_of(like.dtype))
        each = [xp.full((1,), number, **place) for number in values.ravel().tolist()]
        return xp.reshape(xp.concat([xp.empty((0,), **place), *each]), values.shape)

    def memory_of(self, x: Array) -> Memory:
        return self.memory

    def compute(self, program: Program, request: Request, *inputs: Array) -> Outcome:
        """Of a stack, any parameter and any direction, of one batch shape; differentiably."""
        return calls.run(
            Call(program, request, (True,) * len(inputs)), self.ops, self.memory, inputs
        )

    def run(self, program: Program, request: Request, *operands: Any, length: int = 1) -> Outcome:
        """On the arrays of a `Batch`. A library that follows the work sees its own operations."""
        call, arrays = Call.of(program, request, operands, length)
        return calls.run(call, *self._place_for(arrays))

    def runs_kernel(self, program: Program, request: Request, *operands: Any) -> bool:
        call, arrays = Call.of(program, request, operands, 1)
        return choice_for(call, *self._place_for(arrays)[1:]).launch is not None

    def run_length(self, program: Program, request: Request, *operands: Any) -> int:
        """For a fold. A kernel takes 1,024 steps in two launches; arrays pay for each step."""
        return 32 if self.runs_kernel(program, request, *operands) else 4

    def _place_for(self, arrays: list[Array]) -> tuple[Operations, Memory, list[Array]]:
        if not all(map(self.is_unwatched, arrays)):
            return self.ops, _NO_KERNEL, arrays
        return self.unwatched_ops(arrays[0]), self.memory_of(arrays[0]), [*map(self.plain, arrays)]

    def plain(self, x: Array) -> Array:
        """An unwatched array as a kernel can take it."""
        return x

    def unwatched_ops(self, x: Array) -> Operations:
        return self.ops

    def perform(self, job: Job, request: Request, *arrays: Array) -> Outcome:
        """Of arrays of one working dtype."""
        return job.work(self, request, *arrays)

    def derivative(self, program: Program, request: Request, a: Array, e: Array) -> Array:
        return self.compute(program, request, a, e).outputs[1]

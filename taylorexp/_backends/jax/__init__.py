"""JAX, which calls the kernels on the CPU, and elsewhere compiles the portable engine."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._drivers.backend import Backend
from ..._engines.request import HALF_BITS, Array, Job, Outcome, Request, UnreadableError
from ..._language.program import Program
from ..._sparse.linear_maps import LinearMap, Operator
from . import jobs, kernels, primitive
from .operations import DIFFERENTIATED, PLAIN, usual_settings


class JaxBackend(Backend):
    working_dtypes = frozenset(map(jnp.dtype, ("float32", "float64", "complex64", "complex128")))
    takes_numpy = True

    def is_on_device(self, x: Array) -> bool:
        """A bound taken from the data would make it compile anew for every call."""
        return False

    def takes_half(self, x: Array) -> bool:
        """Where there is no kernel, the lowering casts."""
        return x.dtype.name in HALF_BITS

    def scan(self, step: Any, state: Array, items: Any) -> Array | None:
        first = jax.tree.map(lambda x: x[0], items)
        try:
            after = jax.eval_shape(step, state, first)  # f may widen or broadcast the state
            with usual_settings():
                state = jnp.broadcast_to(state, after.shape).astype(after.dtype)
            return jax.lax.scan(lambda *x: (step(*x),) * 2, state, items)[1]
        # A function that needs a Python number raises what it likes. Any other fault comes again.
        except Exception:
            return None

    def is_differentiated(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def gradient_norms(self, compute: Callable[[], Array]) -> list[np.ndarray]:
        try:
            converted, closed_over = jax.closure_convert(compute)
            values, pull_back = jax.vjp(converted, *map(jax.lax.stop_gradient, closed_over))
            rows = [pull_back(x) for x in jnp.eye(len(values), dtype=values.dtype)]
            return [np.array([np.abs(x).sum() for x in own]) for own in zip(*rows, strict=True)]
        # A function that needs a Python number raises what it likes.
        except Exception:
            return []

    def in_double_if_differentiated(self, x: Array) -> Array:
        is_due = jax.config.jax_enable_x64 and jax.default_backend() == "cpu"
        return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if is_due else x

    def real_dtype(self, dtype: Any) -> Any:
        return jnp.finfo(dtype).dtype

    def compute(self, program: Program, request: Request, *inputs: Array) -> Outcome:
        counts = range(len(program.ports), len(inputs) + 1)
        return Outcome([primitive.apply(program, request, *inputs[:k]) for k in counts])

    def derivative(self, program: Program, request: Request, a: Array, e: Array) -> Array:
        return primitive.apply(program, request, a, e)

    def operator(self, like: Array, *description: Any) -> LinearMap:
        """Its steps are chosen from the values, which is no good for their derivatives."""
        return Operator(PLAIN, *description)

    def with_gradients(self, value: Any, gradients: Any, *arrays: Array) -> Array:
        if any(isinstance(x, jax.core.Tracer) for x in arrays):
            raise UnreadableError
        return value(*arrays)

    def perform(self, job: Job, request: Request, *arrays: Array) -> Outcome:
        if job.adapts:
            return Outcome(jobs.work(self, job, request, *arrays))
        return Outcome(_compiled(job, request, *arrays))


class _KernelBackend(JaxBackend):
    """For work that has a derivative rule round it. Its programs are lowered as kernels."""

    def run(self, program: Program, request: Request, *operands: Any, length: int = 1) -> Outcome:
        return Outcome(jobs.run(program, request, operands, length))

    def runs_kernel(self, program: Program, request: Request, *operands: Any) -> bool:
        """That is not known yet, but a program compiles sooner than JAX's own derivative."""
        return True

    def run_length(self, program: Program, request: Request, *operands: Any) -> int:
        is_fused = kernels.memory_on(jax.default_backend(), request)
        return (
            super().run_length(program, request)
            if is_fused
            else JAX.run_length(program, request, *operands)
        )


# Run step by step, a loop would be compiled anew in every call.
@partial(jax.jit, static_argnums=(0, 1))
def _compiled(job: Job, request: Request, *arrays: Array) -> list[Array]:
    if job.gradients and all(isinstance(size, int) for x in arrays for size in x.shape):
        return list(jobs.with_own_gradients((JAX, _KERNELS), job, request, *arrays))
    return jobs.work(JAX, job, request, *arrays)


JAX = JaxBackend("jax", DIFFERENTIATED)
_KERNELS = _KernelBackend("jax kernels", PLAIN)

"""JAX, which compiles the portable engine."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from ..._machine.backend import Backend
from ..._machine.program import Program
from ..._machine.request import Array, Job, Outcome, Request, UnreadableError
from ..._sparse.linear_maps import LinearMap, Operator
from . import primitive
from .operations import DIFFERENTIATED, PLAIN, usual_settings


class JaxBackend(Backend):
    working_dtypes = frozenset(map(jnp.dtype, ("float32", "float64", "complex64", "complex128")))

    def is_on_device(self, x: Array) -> bool:
        """A bound taken from the data would make it compile anew for every call."""
        return False

    def real_dtype(self, dtype: Any) -> Any:
        return jnp.finfo(dtype).dtype

    def compute(self, program: Program, request: Request, *inputs: Array) -> Outcome:
        return Outcome(
            [primitive.apply(program, request, *inputs[: k + 1]) for k in range(len(inputs))]
        )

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
            return Outcome(_work(job, request, *arrays))
        return Outcome(_compiled(job, request, *arrays))


def _work(job: Job, request: Request, *arrays: Array) -> list[Array]:
    with usual_settings():
        return job.work(JAX, request, *arrays).outputs


# Run step by step, a loop would be compiled anew in every call.
_compiled = jax.jit(_work, static_argnums=(0, 1))
JAX = JaxBackend("jax", DIFFERENTIATED, primitive.MEMORY)

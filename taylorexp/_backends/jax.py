"""JAX, which traces and differentiates the portable engine itself."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engines.backend import Backend
from .._engines.portable.host import HostOperations
from .._engines.portable.operations import Operations, State
from .._engines.request import Array, UnreadableError


class JaxBackend(Backend):
    def is_on_device(self, x: Array) -> bool:
        """A bound taken from the data would make it compile anew for every call."""
        return False

    def real_dtype(self, dtype: Any) -> Any:
        return jnp.finfo(dtype).dtype


class JaxOperations(Operations):
    traces_derivatives = True

    def device(self, x: Array) -> Any:
        """JAX moves an array that is committed to no device to wherever it is used."""
        return None

    def guard(self, like: Array) -> AbstractContextManager[Any]:
        return jax.default_matmul_precision("highest")

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def read(self, x: Array) -> float:
        try:
            return float(self.constant(x))
        except jax.errors.ConcretizationTypeError as error:
            raise UnreadableError("jax.jit or jax.vmap") from error

    def read_all(self, x: Array) -> np.ndarray:
        try:
            return np.asarray(self.constant(x))
        except jax.errors.TracerArrayConversionError as error:
            raise UnreadableError("jax.jit or jax.vmap") from error

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        # Unrolling a long run would take minutes to compile.
        if times <= 8:
            return super().repeat(times, step, state)
        result: State = jax.lax.fori_loop(0, times, step, state)
        return result

    def assign(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        return x.at[index].set(values)

    def increase(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        return x.at[index].add(values)

    largest_singular_value = HostOperations.largest_singular_value

    def power_of_two(self, exponent: Array) -> Array:
        return jnp.ldexp(jnp.ones_like(exponent), exponent.astype(jnp.int32))


JAX = JaxBackend("jax", JaxOperations(jnp))

"""Operations for JAX to trace. Where the work depends on the data, XLA does the branching."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._engines.portable.host import HostOperations
from ..._engines.portable.operations import ANY_NUMBER, Operations, State
from ..._engines.request import Array, UnreadableError

_SHORT_AXIS = 7
# The integer of the same width, the bits of the fraction, and the exponent's bias.
_IEEE = {jnp.dtype("float32"): (jnp.int32, 23, 127), jnp.dtype("float64"): (jnp.int64, 52, 1023)}


@contextmanager
def usual_settings() -> Iterator[None]:
    """The work mixes real with complex, and has NaN and infinity in branches that it drops."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


class JaxOperations(Operations):
    """For inside the primitive, which has its own derivatives and its own rule for `vmap`."""

    def device(self, x: Array) -> Any:
        """JAX moves an array that is committed to no device to wherever it is used."""
        return None

    def guard(self, like: Array) -> AbstractContextManager[Any]:
        return usual_settings()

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

    def branches(self, is_bounded: bool) -> bool:
        """Off the CPU a branch waits for the device, which a bound is there to avoid."""
        return not is_bounded or jax.default_backend() == "cpu"

    def either(self, flags: Array, some: Callable[[], State], none: Callable[[], State]) -> State:
        result: State = lax.cond(jnp.any(flags), some, none)
        return result

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        # Unrolling a long run would take minutes to compile.
        if times <= 2:
            return super().repeat(times, step, state)
        result: State = lax.fori_loop(0, times, step, state)
        return result

    def repeat_for_all(
        self, counts: Array, step: Callable[[Any, State], State], state: State
    ) -> State:
        result: State = lax.fori_loop(0, _most(counts), step, state)
        return result

    def repeat_while(
        self, flags: Callable[..., Array], step: Callable[..., State], state: State
    ) -> State:
        found: State = lax.while_loop(
            lambda x: flags(*x).any(), lambda x: (x[0] + 1, step(*x)), (0, state)
        )[1]
        return found

    def product(self, left: Array, right: Array) -> Array:
        """XLA fuses a sum that is written out, where it is slow to reduce along a short axis."""
        if not 0 < (n := left.shape[-1]) <= _SHORT_AXIS or left.ndim < 3:
            return left @ right
        return reduce(add, (left[..., k : k + 1] * right[..., k : k + 1, :] for k in range(n)))

    def norm(self, x: Array) -> Array:
        if x.shape[-1] > _SHORT_AXIS:
            return super().norm(x)
        return reduce(jnp.maximum, jnp.unstack(reduce(add, jnp.unstack(abs(x), axis=-2)), axis=-1))

    def assign(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        return x.at[index].set(values)

    def increase(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        return x.at[index].add(values)

    largest_singular_value = HostOperations.largest_singular_value

    def ceil_log2(self, x: Array) -> Array:
        """Rounds the exponent field up, as the kernels do. `jnp.log2` is an inexact log / log 2."""
        integer, fraction_bits, bias = _IEEE[x.dtype]
        rounded_up = lax.bitcast_convert_type(x, integer) + (2**fraction_bits - 1)
        return ((rounded_up >> fraction_bits & (2 * bias + 1)) - bias).astype(x.dtype)

    def power_of_two(self, exponent: Array) -> Array:
        """0 below the normal range. `jnp.ldexp` calls pow, which is not exact on a GPU."""
        integer, fraction_bits, bias = _IEEE[exponent.dtype]
        field = exponent.clip(-bias, bias + 1).astype(integer) + bias
        return lax.bitcast_convert_type(field << fraction_bits, exponent.dtype)


class DifferentiatedOperations(JaxOperations):
    """For work that JAX differentiates itself."""

    traces_derivatives = True

    def constant(self, x: Array) -> Array:
        return lax.stop_gradient(x)

    def branches(self, is_bounded: bool) -> bool:
        """The loops that they need here take long to compile."""
        return not is_bounded

    def either(self, flags: Array, some: Callable[[], State], none: Callable[[], State]) -> State:
        """Mapped over, a branch of a tangent could not be transposed."""
        return super().either(_most_of_any_batch(jnp.any(flags)), some, none)

    def repeat_for_all(
        self, counts: Array, step: Callable[[Any, State], State], state: State
    ) -> State:
        """Reverse mode needs loops of a fixed length. Nested, they skip much and store little."""
        if not isinstance(counts, jax.core.Tracer):  # as with jit off
            return Operations.repeat(self, int(_most(counts)), step, state)
        most, fan = _most_of_any_batch(_most(counts)), round(ANY_NUMBER ** (1 / 3))

        def part(length: int, first: Array, state: State) -> State:
            if length == 1:
                return step(first, state)

            @partial(jax.checkpoint, prevent_cse=False)
            def if_needed(k: Array, state: State) -> State:
                start = first + k * (length // fan)
                return lax.cond(
                    start < most, partial(part, length // fan, start), lambda x: x, state
                )

            result: State = lax.fori_loop(0, fan, if_needed, state)
            return result

        return part(ANY_NUMBER, 0, state)


def _most(counts: Array) -> Array:
    return jnp.nan_to_num(jnp.max(counts)).clip(0, ANY_NUMBER).astype(jnp.int32)


@jax.custom_batching.custom_vmap
def _most_of_any_batch(count: Array) -> Array:
    """One for a whole `vmap`, which would otherwise take every branch."""
    return count


_most_of_any_batch.def_vmap(lambda _, __, counts: (_most_of_any_batch(counts.max()), False))

PLAIN, DIFFERENTIATED = JaxOperations(jnp), DifferentiatedOperations(jnp)

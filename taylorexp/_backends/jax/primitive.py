"""The primitive of a program, f(A) or L(A, E), and its rules. Any parameter follows A.

It is linear in E and has a transpose, so forward and reverse mode both work, to any order. With
`transposed` it is of Aᵀ, which a kernel reads with no copy.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._drivers.second_derivative import second_derivative
from ..._engines.call import Call
from ..._engines.request import Array, Request
from ..._language.program import Program
from . import kernels
from .operations import DIFFERENTIATED, usual_settings

_PRIMITIVE = Primitive("taylorexp")


def apply(program: Program, request: Request, *inputs: Array, transposed: bool = False) -> Array:
    return _compiled(program, request, transposed)(*inputs)


@lru_cache(maxsize=256)  # static arguments would take longer than a small matrix
def _compiled(program: Program, request: Request, transposed: bool) -> Any:
    def bind(*inputs: Array) -> Array:
        call = Call(program, request, (True,) * len(inputs))
        return _PRIMITIVE.bind(*varying_alike(inputs), call=call, transposed=transposed)

    return jax.jit(bind, inline=True)


def varying_alike(inputs: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, the cast is what sums a shared operand's gradient over the shards."""
    varying = [jax.typeof(x).manual_axis_type.varying for x in inputs]
    missing = (tuple(frozenset().union(*varying) - own) for own in varying)
    return [jax.lax.pcast(x, axes, to="varying") for x, axes in zip(inputs, missing, strict=True)]


def _run(*inputs: Array, call: Any, transposed: bool) -> Array:
    with jax.disable_jit(False):
        return apply(call.program, call.request, *inputs, transposed=transposed)


def _jvp(primals: Any, tangents: Any, *, call: Any, transposed: bool) -> Any:
    (a, *others), (program, request, *_), count = primals, call, len(call.program.ports) - 1
    da, *changes = (None if type(x) is ad.Zero else x for x in tangents)
    if transposed:
        a, da = a.mT, da if da is None else da.mT
    parameters, e = others[:count], others[count:]

    def of(request: Request, a: Array, *e: Array) -> Array:
        return apply(program, request, a, *parameters, *e)

    with usual_settings():
        parts = [of(request, a, x) for x in (changes[count:] if e else [da]) if x is not None]
        if e and da is not None:
            parts.append(second_derivative(DIFFERENTIATED, of, request, a, e[0], da))
        parts += [
            of(call.by_parameter().request, a, *e) * x for x in changes[:count] if x is not None
        ]
        return of(request, a, *e), sum(parts[1:], parts[0])


def _transpose(upstream: Array, a: Array, *others: Any, call: Any, transposed: bool) -> Any:
    """L(Aᵀ, G). That is also L(A, Gᵀ)ᵀ, which costs two copies, but `max_norm` still bounds A."""
    (program, request, *_), (*parameters, e) = call, others
    if type(upstream) is ad.Zero:
        found = ad.Zero(e.aval)
    elif request.max_norm is None:
        found = apply(program, request, a, *parameters, upstream, transposed=not transposed)
    else:
        found = apply(program, request, a, *parameters, upstream.mT).mT
    return *[None] * len(others), found


def _batch(inputs: Any, axes: Any, *, call: Any, transposed: bool) -> tuple[Array, int]:
    leading = [
        x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(inputs, axes, strict=True)
    ]
    size = next(x.shape[0] for x, k in zip(leading, axes, strict=True) if k is not None)
    stacks = (jnp.broadcast_to(x, (size, *x.shape[1:])) for x in leading)
    return apply(call.program, call.request, *stacks, transposed=transposed), 0


_PRIMITIVE.def_impl(_run)
_PRIMITIVE.def_abstract_eval(
    lambda *inputs, call, **_: inputs[-call.is_derivative].update(weak_type=False)
)
mlir.register_lowering(_PRIMITIVE, kernels.lower)
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch

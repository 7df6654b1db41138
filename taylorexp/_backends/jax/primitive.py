"""The primitive of a program, f(A) or L(A, E), and its rules.

It is linear in E and has a transpose, so forward and reverse mode both work, to any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._machine import choice
from ..._machine.launch import Memory
from ..._machine.program import Program
from ..._machine.request import Array, Request
from ..._machine.second_derivative import second_derivative
from .operations import DIFFERENTIATED, PLAIN, usual_settings

MEMORY, _PRIMITIVE = Memory("jax"), Primitive("taylorexp")


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def apply(program: Program, request: Request, *inputs: Array) -> Array:
    return _PRIMITIVE.bind(*_varying_alike(inputs), program=program, request=request)


def _varying_alike(inputs: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, the cast is what sums a shared operand's gradient over the shards."""
    varying = [jax.typeof(x).manual_axis_type.varying for x in inputs]
    missing = (tuple(frozenset().union(*varying) - own) for own in varying)
    return [jax.lax.pcast(x, axes, to="varying") for x, axes in zip(inputs, missing, strict=True)]


@partial(jax.jit, static_argnames=("program", "request"))
def _run(*inputs: Array, program: Program, request: Request) -> Array:
    return choice.run(program, request, PLAIN, MEMORY, inputs).outputs[-1]


def _jvp(primals: Any, tangents: Any, *, program: Program, request: Request) -> Any:
    (a, *e), call = primals, partial(apply, program)
    da, *de = (None if type(x) is ad.Zero else x for x in tangents)
    with usual_settings():
        if not e:
            return call(request, a), call(request, a, da)
        parts = (
            [] if da is None else [second_derivative(DIFFERENTIATED, call, request, a, e[0], da)]
        )
        parts += [call(request, a, x) for x in de if x is not None]
        return call(request, a, *e), sum(parts[1:], parts[0])


def _transpose(upstream: Array, a: Array, e: Any, *, program: Program, request: Request) -> Any:
    """L(Aᵀ, G), in the form where `max_norm` still bounds A."""
    if type(upstream) is ad.Zero:
        return None, ad.Zero(e.aval)
    return None, apply(program, request, a, upstream.mT).mT


def _batch(inputs: Any, axes: Any, *, program: Program, request: Request) -> tuple[Array, int]:
    leading = [
        x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(inputs, axes, strict=True)
    ]
    return apply(program, request, *jnp.broadcast_arrays(*leading)), 0


_PRIMITIVE.def_impl(_run)
_PRIMITIVE.def_abstract_eval(lambda *inputs, **_: inputs[-1].update(weak_type=False))
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch

"""Whole jobs as kernels, with their own gradients.

Any other derivative, such as a forward or a second one, is JAX's own of the portable engine.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._drivers.backend import Backend
from ..._engines.call import Call
from ..._engines.request import Array, Job, Outcome, Request
from ..._language.program import Program
from ..._schemes.ladder import SINGLE
from . import kernels
from .operations import usual_settings
from .primitive import varying_alike

# A program on a `Batch`. It has no derivative.
_RUN = Primitive("taylorexp_run")
# forward(*fixed, *tangents), which is linear in the tangents, and whose transpose is `backward`.
_LINEAR = Primitive("taylorexp_linear")
_RUN.multiple_results = _LINEAR.multiple_results = True


def run(program: Program, request: Request, operands: Sequence[Any], length: int) -> list[Array]:
    call, arrays = Call.of(program, request, operands, length)
    return list(_RUN.bind(*varying_alike(arrays), call=call))


def _results_of_run(*arrays: Any, call: Call) -> list[Any]:
    batch = call.batch([x.shape for x in arrays])
    ports = call.trace(SINGLE, False, 2, bound=0.0).outputs  # of the shortest trace
    return [_shaped(arrays[0], batch.shape_of(port)) for port in ports]


def _shaped(model: Any, shape: tuple[int, ...]) -> Any:
    return model.update(shape=shape, weak_type=False, sharding=model.sharding.update(spec=jax.P()))


def _run_many(arrays: Sequence[Array], axes: Sequence[Any], *, call: Any) -> tuple[Any, Any]:
    """The new axis joins the inner one."""
    arrays = [
        x[:, None] if k is None else jnp.moveaxis(x, k, 1)
        for x, k in zip(arrays, axes, strict=True)
    ]
    sizes = jnp.broadcast_shapes(*(x.shape[1:3] for x in arrays))

    def joined(x: Array) -> Array:
        if x.shape[1:3] != (1, 1):
            x = jnp.broadcast_to(x, (x.shape[0], *sizes, *x.shape[3:]))
        return x.reshape(x.shape[0], -1, *x.shape[3:])

    results = _RUN.bind(*map(joined, arrays), call=call)
    return [x.reshape(x.shape[0], *sizes, *x.shape[2:]) for x in results], [1] * len(results)


_RUN.def_impl(jax.jit(_RUN.bind, static_argnames="call"))
_RUN.def_abstract_eval(_results_of_run)
batching.primitive_batchers[_RUN] = _run_many
mlir.register_lowering(_RUN, kernels.lower)


def work(backend: Backend, job: Job, request: Request, *arrays: Array) -> list[Array]:
    with usual_settings():
        return job.work(backend, request, *arrays).outputs


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def with_own_gradients(backends: Any, job: Job, request: Request, *arrays: Array) -> list[Array]:
    """JAX can differentiate the work of the first backend, and the second runs kernels."""
    first, *others = work(backends[1], job, request, *arrays)
    # Under `vmap` every tangent is mapped over. An empty result must be too, so it is tied in.
    others = [x if x.size else x + first.sum() for x in others]
    return varying_alike([first, *others, *arrays])[: -len(arrays)]


@partial(with_own_gradients.defjvp, symbolic_zeros=True)
def _differentiate(
    backends: Any, job: Job, request: Request, arrays: Any, tangents: Any
) -> tuple[Any, Any]:
    wanted = [type(x) is not jax.custom_derivatives.SymbolicZero for x in tangents]
    results = with_own_gradients(backends, job, request, *arrays)
    count, fixed = len(arrays), len(arrays) + len(results)

    def chosen(items: Sequence[Any]) -> list[Any]:
        return [x for x, is_wanted in zip(items, wanted, strict=False) if is_wanted]

    def of_chosen(given: Sequence[Array], *changed: Array) -> list[Array]:
        each = iter(changed)
        arrays = (
            next(each) if is_wanted else x for x, is_wanted in zip(given, wanted, strict=False)
        )
        return work(backends[0], job, request, *arrays)

    def forward(*given: Array) -> list[Array]:
        return list(jax.jvp(partial(of_chosen, given), chosen(given), list(given[fixed:]))[1])

    def by_jax(*given: Array) -> list[Array]:
        return list(jax.vjp(partial(of_chosen, given), *chosen(given))[1](list(given[fixed:])))

    @jax.custom_jvp
    def backward(*given: Array) -> list[Array]:
        """JAX's cotangents are the conjugates of gradients."""
        upstream, call = [*map(jnp.conj, given[fixed:])], (backends[1], request, wanted)
        with usual_settings():
            found = job.gradients(*call, Outcome([*given[count:fixed]]), upstream, *given[:count])
        return by_jax(*given) if found is None else [*map(jnp.conj, chosen(found))]

    backward.defjvp(lambda given, changes: jax.jvp(by_jax, given, changes))
    inputs = varying_alike([*arrays, *results, *chosen(tangents)])
    return results, _LINEAR.bind(*inputs, forward=forward, backward=backward, split=(count, fixed))


def _transpose(
    upstream: Any, *given: Any, backward: Callable[..., Any], split: Any, **_: Any
) -> Any:
    fixed, tangents = given[: split[1]], given[split[1] :]
    found = backward(*fixed, *map(ad.instantiate_zeros, upstream))
    pairs = zip(tangents, found, strict=True)
    return [None] * len(fixed) + [y if ad.is_undefined_primal(x) else None for x, y in pairs]


def _linear_many(given: Any, axes: Any, *, split: Any, **maps: Any) -> tuple[Any, Any]:
    size = next(x.shape[k] for x, k in zip(given, axes, strict=True) if k is not None)
    given = [
        jnp.broadcast_to(x, (size, *x.shape)) if k is None else jnp.moveaxis(x, k, 0)
        for x, k in zip(given, axes, strict=True)
    ]
    results = _LINEAR.bind(*given, split=split, **{name: jax.vmap(f) for name, f in maps.items()})
    return results, [0] * len(results)


def _forward(*given: Array, forward: Callable[..., Any], **_: Any) -> Any:
    return forward(*given)


_LINEAR.def_impl(_forward)
_LINEAR.def_abstract_eval(lambda *given, split, **_: given[slice(*split)])
mlir.register_lowering(_LINEAR, mlir.lower_fun(_forward, multiple_results=True))
ad.primitive_jvps[_LINEAR] = lambda given, changes, forward, **_: jax.jvp(
    forward, tuple(given), tuple(map(ad.instantiate_zeros, changes))
)
ad.primitive_transposes[_LINEAR] = _transpose
batching.primitive_batchers[_LINEAR] = _linear_many

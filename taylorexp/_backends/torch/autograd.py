"""The operator of a program, f(A) or L(A, E), and its rules for autograd.

The operator is what `torch.compile` and `torch.export` record. The Function in front of it is what
`torch.func` can transform. Both give derivatives by calling the Function again.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.autograd import forward_ad

from ..._drivers.second_derivative import second_derivative
from ..._engines import running
from ..._engines.call import Call
from ..._engines.request import Array, Request
from ..._language.program import PROGRAMS, Program
from ..._programs.exponential import EXPONENTIAL
from . import private
from .memory import HOST_MEMORY, memory_on
from .operations import DEVICE, HOST, RECORDED

LIBRARY = torch.library.Library("taylorexp", "DEF")
_PLAIN = {torch.SymFloat: float, torch.SymInt: int, torch.SymBool: bool}


class Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(a: Array, e: Array | None, call: Call) -> Array:
        if torch.compiler.is_dynamo_compiling():  # of a backward pass, after a graph break
            return sys.modules[f"{__package__}.traced"].eagerly(Differentiable.forward, a, e, call)
        with private.below_autograd():
            return _call_operator(a, e, call)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        *tensors, ctx.call = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[Array | None, Array | None, None]:
        a, e = ctx.saved_tensors
        if e is None:
            return _adjoint_derivative(ctx.call, a, upstream), None, None
        wants_a, wants_e, _ = ctx.needs_input_grad
        for_a = _second_derivative(ctx.call, a, e, upstream.mH).mH if wants_a else None
        return for_a, _adjoint_derivative(ctx.call, a, upstream) if wants_e else None, None

    @staticmethod
    def jvp(ctx: Any, da: Array | None, de: Array | None, _: None) -> Array:
        a, e = (_unpack(x)[0] for x in ctx.saved_tensors)
        with private.forward_grad_enabled(True):
            return _tangent(Differentiable.apply, ctx.call, a, e, da, de)

    @staticmethod
    def vmap(
        info: Any, dims: tuple[Any, ...], a: Array, e: Array | None, call: Call
    ) -> tuple[Array, int]:
        return Differentiable.apply(*_batched(info, dims, a, e), call), 0


class _Eager(torch.autograd.Function):
    """The same where no transform is at work. This older form is applied in a third of the time."""

    @staticmethod
    def forward(ctx: Any, a: Array, e: Array | None, call: Call) -> Array:
        ctx.call = call
        ctx.save_for_backward(a, e)
        return _run(a, e, call)

    backward = staticmethod(Differentiable.backward)


def eagerly(a: Array, e: Array | None, call: Call) -> Array:
    """`differentiable`, for tensors that are ordinary."""
    if torch.is_grad_enabled() and (a.requires_grad or (e is not None and e.requires_grad)):
        return _Eager.apply(a, e, call)
    return _run(a, e, call)


def differentiable(a: Array, e: Array | None, call: Call) -> Array:
    if is_ordinary(a) and (e is None or is_ordinary(e)):
        return eagerly(a, e, call)
    if torch.jit.is_tracing():  # a trace that holds a Function cannot be saved
        return _call_operator(a, e, call)
    return Differentiable.apply(a, e, call)


def _adjoint_derivative(call: Call, a: Array, g: Array) -> Array:
    """L(Aᴴ, G), which is also L(A, Gᴴ)ᴴ. That costs a copy, but `max_norm` still bounds A."""
    if call.request.max_norm is None:
        return differentiable(a.mH, g, call)
    return differentiable(a, g.mH, call).mH


def _unpack(x: Array | None) -> tuple[Any, Any]:
    return (None, None) if x is None else forward_ad.unpack_dual(x, level=0)


def _batched(info: Any, dims: tuple[Any, ...], *tensors: Array | None) -> list[Array | None]:
    def leading(x: Array, dim: int | None) -> Array:
        return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

    return [x if x is None else leading(x, dim) for x, dim in zip(tensors, dims, strict=False)]


def _tangent(apply: Any, call: Call, a: Array, e: Any, da: Any, de: Any) -> Array:
    if e is None:
        return apply(a, da, call)
    parts = [] if da is None else [_second_derivative(call, a, e, da, apply)]
    parts += [] if de is None else [apply(a, de, call)]
    return sum(parts[1:], parts[0])


def _second_derivative(
    call: Call, a: Array, e: Array, g: Array, apply: Any = Differentiable.apply
) -> Array:
    def derivative(request: Request, block: Array, direction: Array) -> Array:
        return apply(block, direction, Call(call.program, request))

    # The block may be too large for a device's kernel.
    request = call.request if a.is_cpu else call.request._replace(engine="portable")
    return second_derivative(RECORDED, derivative, request, a, e, g)


def is_ordinary(x: Array) -> bool:
    """Whether nothing but autograd is watching, so that the dispatcher's cost can be spared."""
    return not (
        torch.compiler.is_compiling()
        or type(x) not in (torch.Tensor, torch.nn.Parameter)
        or not (x.is_cpu or x.is_cuda)
        or private.is_observed(x)
    )


def is_unwatched(x: Array) -> bool:
    return is_ordinary(x) and not (x.requires_grad and torch.is_grad_enabled())


def is_lazy(x: Array) -> bool:
    return x.is_conj() or x.is_neg()


def plain(x: Array) -> Array:
    x = x.detach() if x.requires_grad else x
    return x.resolve_conj().resolve_neg() if is_lazy(x) else x


def run_engine(program: Program, request: Request, inputs: Sequence[Array]) -> list[Array]:
    """Out of autograd's sight."""
    place = (HOST, HOST_MEMORY) if inputs[0].is_cpu else (DEVICE, memory_on(inputs[0].device))
    call = Call(program, request, (True,) * len(inputs))
    return running.run(call, *place, [*map(plain, inputs)]).outputs


def _call_operator(a: Array, e: Array | None, call: Call) -> Array:
    max_norm, engine, options = call.request
    # A compiler's symbol for a number is fixed here, since the program depends on its value.
    fixed = {name: _PLAIN[type(x)](x) if type(x) in _PLAIN else x for name, x in options}
    operator = _MAY_READ if max_norm is None else _BOUNDED
    return operator(a, e, call.program.name, json.dumps(fixed), max_norm, engine)


def _run(a: Array, e: Array | None, call: Call) -> Array:
    if e is not None and (e.shape, e.dtype, e.device) != (a.shape, a.dtype, a.device):
        raise ValueError("the matrix and the direction must agree in shape, dtype and device")
    outputs = run_engine(call.program, call.request, (a,) if e is None else (a, e))
    # `data` is no view as far as autograd knows, so the user may change the result in place.
    return outputs[-1].contiguous().data


def _differentiate(a: Array, e: Array | None, call: Call) -> Array:
    """For a recorded graph, which calls the operator with no Function in front of it."""
    if private.in_forward_mode():
        (a, da), (e, de) = _unpack(a), _unpack(e)
        if da is not None or de is not None:
            tangent = _tangent(_call_operator, call, a, e, da, de)
            return forward_ad.make_dual(_call_operator(a, e, call), tangent, level=0)
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in (a, e)):
        return Differentiable.apply(a, e, call)
    return Differentiable.forward(a, e, call)


def _call_of(name: str, options: str, max_norm: float | None, engine: str) -> Call:
    return Call(PROGRAMS[name], Request(max_norm, engine, tuple(json.loads(options).items())))


def _call_of_exponential(tol: Any, method: str, max_norm: Any, engine: str, less_i: bool) -> Call:
    request = Request(max_norm, engine).with_options(tol=tol, method=method, minus_identity=less_i)
    return Call(EXPONENTIAL, request)


def _define(name: str, arguments: str, call_of: Callable[..., Call], *tags: Any) -> Any:
    def dispatched(rule: Any, a: Array, e: Array | None, *options: Any) -> Array:
        return rule(a, e, call_of(*options))

    def batched(info: Any, dims: Any, a: Array, e: Array | None, *options: Any) -> Any:
        return operator(*_batched(info, dims, a, e), *options), 0

    LIBRARY.define(f"{name}(Tensor a, Tensor? e, {arguments}) -> Tensor", tags=tags)
    operator = getattr(torch.ops.taylorexp, name).default
    LIBRARY.impl(operator, partial(dispatched, _run), "CompositeExplicitAutograd")
    LIBRARY.impl(operator, partial(dispatched, _differentiate), "Autograd")
    torch.library.register_fake(operator, lambda a, *_: a.new_empty(a.shape), lib=LIBRARY)
    torch.library.register_vmap(operator, batched, lib=LIBRARY)
    return operator


def _define_both(name: str, *description: Any) -> tuple[Any, Any]:
    """For calls that may read from the device, and so break a CUDA graph; and for the rest."""
    may_read = _define(name, *description, torch.Tag.cudagraph_unsafe)
    return may_read, _define(f"bounded_{name}", *description)


_MAY_READ, _BOUNDED = _define_both(
    "program", "str name, str options, float? max_norm, str engine", _call_of
)
# Programs that versions 0.1 and 0.2 saved name these.
_define_both(
    "exponential",
    "float? tol, str method, float? max_norm, str engine, bool minus_identity",
    _call_of_exponential,
)

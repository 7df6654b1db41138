"""The operator of a program, f(A) or L(A, E), and its rules for autograd.

The operator is what `torch.compile` and `torch.export` record. The Function in front of it is what
`torch.func` can transform. Both give derivatives by calling the Function again. `p` is
the program's parameter, if it has one.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.autograd import forward_ad

from ..._drivers import calls
from ..._drivers.second_derivative import second_derivative
from ..._engines.call import Call
from ..._engines.request import Array, Request
from ..._language.program import PROGRAMS, Program
from ..._programs.exponential import EXPONENTIAL
from ..._programs.power import POWER
from ..._remedies.table import report
from . import private
from .memory import HOST_MEMORY, memory_on
from .operations import DEVICE, HOST, RECORDED

LIBRARY = torch.library.Library("taylorexp", "DEF")
# The backend calls these rules, and they call the backend. It puts itself here.
BACKENDS: dict[str, Any] = {}
_PLAIN = {torch.SymFloat: float, torch.SymInt: int, torch.SymBool: bool}


class Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
        if torch.compiler.is_dynamo_compiling():  # of a backward pass, after a graph break
            return sys.modules[f"{__package__}.traced"].eagerly(
                Differentiable.forward, a, e, p, call
            )
        with private.below_autograd():
            return _call_operator(a, e, p, call)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Array) -> None:
        *tensors, ctx.call = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        # A zero tangent for `p` would need a logarithm, which a whole power may not have.
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[Array | None, ...]:
        (a, e, p), (wants_a, wants_e, wants_p, _) = ctx.saved_tensors, ctx.needs_input_grad
        for_a = for_e = for_p = None
        if upstream is None:
            return None, None, None, None
        if wants_a and e is None:
            for_a = _adjoint_derivative(ctx.call, a, p, upstream)
        elif wants_a:
            for_a = _second_derivative(ctx.call, a, p, e, upstream.mH).mH
        if wants_e:
            for_e = _adjoint_derivative(ctx.call, a, p, upstream)
        if wants_p:
            slope = differentiable(a, e, p, ctx.call.by_parameter())
            for_p = (slope.conj() * upstream).sum((-2, -1), keepdim=True)
        return for_a, for_e, for_p, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Array | None) -> Array:
        primals = [_unpack(x)[0] for x in ctx.saved_tensors]
        with private.forward_grad_enabled(True):
            return _tangent(Differentiable.apply, ctx.call, primals, tangents[:3])

    @staticmethod
    def vmap(
        info: Any, dims: tuple[Any, ...], a: Array, e: Array | None, p: Array | None, call: Call
    ) -> tuple[Array, int]:
        return Differentiable.apply(*_batched(info, dims, a, e, p), call), 0


class _Eager(torch.autograd.Function):
    """The same where no transform is at work. This older form is applied in a third of the time."""

    @staticmethod
    def forward(ctx: Any, a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
        ctx.call, ctx.kept = call, []
        ctx.save_for_backward(a, e, p)
        return _run(a, e, p, call, ctx.kept)

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[Array | None, ...]:
        """It needs no second `eigh`, if the forward pass took one."""
        if not ctx.kept or torch.is_grad_enabled() or any(ctx.needs_input_grad[1:]):
            return Differentiable.backward(ctx, upstream)
        a, e, p = ctx.saved_tensors
        if e is not None or not is_ordinary(upstream):
            return Differentiable.backward(ctx, upstream)
        return _run(a, upstream.mH, p, ctx.call, ctx.kept).mH.resolve_conj(), None, None, None


def eagerly(a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
    """`differentiable`, for tensors that are ordinary."""
    if torch.is_grad_enabled() and (a.requires_grad or _are_trained(e, p)):
        return _Eager.apply(a, e, p, call)
    return _run(a, e, p, call)


def _are_trained(*tensors: Array | None) -> bool:
    return any(x is not None and x.requires_grad for x in tensors)


def differentiable(a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
    if is_ordinary(a) and (e is None or is_ordinary(e)) and (p is None or is_ordinary(p)):
        return eagerly(a, e, p, call)
    if torch.compiler.is_dynamo_compiling():  # of a backward pass, as by compiled autograd
        return BACKENDS["watched"].derivative(call.program, call.request, a, e, p)
    if torch.jit.is_tracing():  # a trace that holds a Function cannot be saved
        return _call_operator(a, e, p, call)
    return Differentiable.apply(a, e, p, call)


def _adjoint_derivative(call: Call, a: Array, p: Array | None, g: Array) -> Array:
    """L(A, Gᴴ)ᴴ, in which `max_norm` still bounds A.

    L(Aᴴ, G) spares a copy, but for a complex A it could be on the other side of a branch cut.
    """
    if call.request.max_norm is None and not (a.is_complex() and call.has_solves):
        return differentiable(a.mH, g, p, call)
    return differentiable(a, g.mH, p, call).mH.resolve_conj()


def _unpack(x: Array | None) -> tuple[Any, Any]:
    return (None, None) if x is None else forward_ad.unpack_dual(x, level=0)


def _batched(info: Any, dims: tuple[Any, ...], *tensors: Array | None) -> list[Array | None]:
    def leading(x: Array, dim: int | None) -> Array:
        return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

    return [x if x is None else leading(x, dim) for x, dim in zip(tensors, dims, strict=False)]


def _tangent(apply: Any, call: Call, primals: Sequence[Any], tangents: Sequence[Any]) -> Array:
    (a, e, p), (da, de, dp) = primals, tangents
    direction = da if e is None else de
    parts = [] if direction is None else [apply(a, direction, p, call)]
    parts += [] if e is None or da is None else [_second_derivative(call, a, p, e, da, apply)]
    parts += [] if dp is None else [apply(a, e, p, call.by_parameter()) * dp]
    return sum(parts[1:], parts[0])


def _second_derivative(
    call: Call, a: Array, p: Array | None, e: Array, g: Array, apply: Any = Differentiable.apply
) -> Array:
    def derivative(request: Request, block: Array, direction: Array) -> Array:
        return apply(block, direction, p, Call(call.program, request))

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


def run_engine(
    program: Program, request: Request, inputs: Sequence[Array], kept: Any = None
) -> list[Array]:
    """Out of autograd's sight."""
    place = (HOST, HOST_MEMORY) if inputs[0].is_cpu else (DEVICE, memory_on(inputs[0].device))
    call = Call(program, request, (True,) * len(inputs))
    outputs, status = calls.run(call, *place, [*map(plain, inputs)], kept)
    if status:  # it cannot pass through autograd
        report(status, inputs[0].dtype)
    return outputs


def _call_operator(a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
    max_norm, engine, options = call.request
    # A compiler's symbol for a number is fixed here, since the program depends on its value.
    fixed = {name: _PLAIN[type(x)](x) if type(x) in _PLAIN else x for name, x in options}
    if p is not None:
        return _POWER(a, e, p, json.dumps(fixed), engine)
    operator = _MAY_READ if max_norm is None else _BOUNDED
    return operator(a, e, call.program.name, json.dumps(fixed), max_norm, engine)


def _run(a: Array, e: Array | None, p: Array | None, call: Call, kept: Any = None) -> Array:
    if e is not None and (e.shape, e.dtype, e.device) != (a.shape, a.dtype, a.device):
        raise ValueError("the matrix and the direction must agree in shape, dtype and device")
    outputs = run_engine(call.program, call.request, [x for x in (a, p, e) if x is not None], kept)
    # `data` is no view as far as autograd knows, so the user may change the result in place.
    return outputs[-1].contiguous().data


def _differentiate(a: Array, e: Array | None, p: Array | None, call: Call) -> Array:
    """For a recorded graph, which calls the operator with no Function in front of it."""
    if private.in_forward_mode():
        primals, tangents = zip(*map(_unpack, (a, e, p)), strict=True)
        a, e, p = primals
        if any(x is not None for x in tangents):
            tangent = _tangent(_call_operator, call, primals, tangents)
            return forward_ad.make_dual(_call_operator(a, e, p, call), tangent, level=0)
    if torch.is_grad_enabled() and _are_trained(a, e, p):
        return Differentiable.apply(a, e, p, call)
    return Differentiable.forward(a, e, p, call)


def _call_of(name: str, options: str, max_norm: float | None, engine: str) -> Call:
    return Call(PROGRAMS[name], Request(max_norm, engine, tuple(json.loads(options).items())))


def _call_of_exponential(tol: Any, method: str, max_norm: Any, engine: str, less_i: bool) -> Call:
    request = Request(max_norm, engine).with_options(tol=tol, method=method, minus_identity=less_i)
    return Call(EXPONENTIAL, request)


def _define(name: str, arguments: str, call_of: Callable[..., Call], *tags: Any) -> Any:
    count = 3 if arguments.startswith("Tensor p") else 2  # of its tensors

    def dispatched(rule: Any, *given: Any) -> Array:
        return rule(*(*given[:count], None)[:3], call_of(*given[count:]))

    def batched(info: Any, dims: Any, *given: Any) -> Any:
        return operator(*_batched(info, dims, *given[:count]), *given[count:]), 0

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
_POWER = _define(
    "power",
    "Tensor p, str options, str engine",
    lambda options, engine: _call_of(POWER.name, options, None, engine),
    torch.Tag.cudagraph_unsafe,
)
# Programs that versions 0.1 and 0.2 saved name these.
_define_both(
    "exponential",
    "float? tol, str method, float? max_norm, str engine, bool minus_identity",
    _call_of_exponential,
)

"""The exponential, and its derivative."""

from __future__ import annotations

from typing import Any

from .._drivers.many_times import at_own_times, at_times
from .._drivers.shapes import batch_shape
from .._engines.request import Array
from .._programs.exponential import EXPONENTIAL
from .entry import entry
from .operands import apply, check_square, prepare_for_program, prepare_with_numbers
from .options import Engine, Method, check_flag, make_request


@entry(0, compiles="always")
def expm(
    a: Any,
    /,
    *,
    t: Any = None,
    paired: bool = False,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """The exponential of each matrix in a stack.

    >>> tx.expm([[0.0, 1.0], [0.0, 0.0]])
    array([[1., 1.],
           [0., 1.]])

    Args:
        a: Square matrices, of shape ``(..., n, n)``.
        t: One time, or an array of them in any order, whose axes go first: exp(tA), with
            the work shared among the times. Real or complex. ``max_norm`` then bounds every tA.
        paired: Whether each matrix has its own time. ``t`` then broadcasts against the batch axes
            of ``a``, and adds no axes.
        tol: The relative backward error to accept, in (0, 1). The default, and the least that
            counts, is the dtype's unit roundoff.
        method: ``"auto"`` for the cheapest Taylor scheme, ``"bader-blanes-casas"`` for the
            paper's own, or one of its baselines, ``"paterson-stockmeyer"`` and ``"pade"``.
        max_norm: A bound on the 1-norms. It fixes the work in advance, so that nothing is read
            back from a device. A matrix over the bound gives NaN.
        engine: ``"portable"`` for Array API operations, ``"fused"`` for a compiled kernel, or
            ``"auto"``, which the environment variable ``TAYLOREXP_ENGINE`` can settle.

    Returns:
        A new array of the library, device, shape and dtype of ``a``. A matrix with a NaN or an
        infinity gives all NaN, and does not affect the others.
    """
    request = make_request(tol, method, max_norm, engine)
    check_flag("paired", paired)
    if t is None and paired:
        raise ValueError("paired=True needs t, the time of each matrix")
    if t is None:
        return apply(EXPONENTIAL, request, a)
    operands = prepare_with_numbers(a, numbers=t)
    backend, (a, t), _ = operands
    work = at_own_times if paired else at_times
    return operands.deliver(*work(backend, operands.widen(request), a, t))[0]


@entry(0, compiles="always")
def expm1m(
    a: Any,
    /,
    *,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """exp(A) − I, with full relative accuracy however small A is. The options are `expm`'s.

    >>> tx.expm1m([[1e-20]])
    array([[1.e-20]])
    """
    request = make_request(tol, method, max_norm, engine)
    return apply(EXPONENTIAL, request.with_options(minus_identity=True), a)


@entry(0, 1, compiles="always")
def expm_frechet(
    a: Any,
    e: Any,
    /,
    *,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> tuple[Array, Array]:
    """exp(A), and its Fréchet derivative L(A, E) in the direction E.

    ``a`` and ``e`` broadcast, and both results have the broadcast shape. The options are `expm`'s;
    ``max_norm`` bounds ``a`` alone.

    >>> tx.expm_frechet([[0.0]], [[3.0]])
    (array([[1.]]), array([[3.]]))
    """
    request = make_request(tol, method, max_norm, engine)
    operands = prepare_for_program(a, e)
    backend, (a, e), _ = operands
    check_square(e.shape)
    if a.shape[-1] != e.shape[-1]:
        raise ValueError(f"shapes {tuple(a.shape)} and {tuple(e.shape)} hold matrices of two sizes")
    if a.ndim != e.ndim or a.shape != e.shape:
        shape = (*batch_shape(a.shape, e.shape), *a.shape[-2:])
        a, e = backend.ops.xp.broadcast_to(a, shape), backend.ops.xp.broadcast_to(e, shape)
    outcome = backend.compute(EXPONENTIAL, operands.widen(request), a, e)
    value, derivative = operands.deliver(*outcome)
    return value, derivative

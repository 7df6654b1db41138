"""Whole jobs: an ordered product, and the discretisation of a linear system."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._drivers.discretization import DISCRETIZATION, PAIRED_DISCRETIZATION
from .._drivers.product import PARTIAL_PRODUCTS, PRODUCT
from .._engines.request import Array
from .entry import entry
from .operands import (
    as_columns,
    is_complex,
    prepare,
    prepare_with_numbers,
)
from .options import Engine, Method, check_flag, make_request


@entry(0, chunkwise=False)
def expm_product(
    a: Any,
    /,
    *,
    cumulative: bool = False,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """exp(a[-1]) @ … @ exp(a[0]). The product of every run of steps must be in range.

    >>> tx.expm_product([[[0.0, 1.0], [0.0, 0.0]], [[0.0, 0.0], [1.0, 0.0]]])
    array([[1., 1.],
           [1., 2.]])

    Args:
        a: Steps, of shape ``(steps, ..., n, n)``. With none, the product is I.
        cumulative: Whether to give every partial product, along the first axis.

    The other options are `expm`'s, for each step.
    """
    check_flag("cumulative", cumulative)
    operands, request = prepare(a), make_request(tol, method, max_norm, engine)
    (a,) = operands.arrays
    if a.ndim < 3:
        raise ValueError(f"expected steps (steps, ..., n, n), got shape {tuple(a.shape)}")
    return operands.perform(PARTIAL_PRODUCTS if cumulative else PRODUCT, request, a)[0]


class _Discrete(NamedTuple):
    a: Array
    b: Array | None
    q: Array | None


@entry(0, chunkwise=False)
def discretize(
    a: Any,
    dt: Any,
    /,
    *,
    b: Any = None,
    q: Any = None,
    paired: bool = False,
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> _Discrete:
    """The exact steps of dx = (A x + B u) dt + noise of density Q, with u held over each step.

    >>> step = tx.discretize([[0.0, 1.0], [0.0, 0.0]], 3.0, b=[0.0, 1.0], q=[[0, 0], [0, 1.0]])
    >>> step.b, step.q
    (array([4.5, 3. ]), array([[9. , 4.5],
           [4.5, 3. ]]))

    Args:
        a: Square matrices, of shape ``(..., n, n)``.
        dt: One step, or an array of them, whose axes go first. Every step meets every
            system. It may be negative, and without ``q`` complex.
        b: As in ``matmul``: one vector ``(n,)``, or matrices ``(..., n, m)``.
        q: Of shape ``(..., n, n)``. Its Hermitian part is used.
        paired: Whether each system has its own step. ``dt`` then broadcasts against the batch
            axes, and adds no axes.
        max_norm: As for `expm`, a bound on the 1-norm of every A dt.
        engine: As for `expm`. A size that has no kernel takes the portable engine.

    Returns:
        A named tuple: ``a`` = exp(A dt), ``b`` = ∫ exp(As) ds B, ``q`` = ∫ exp(As) Q exp(As)ᴴ ds,
        over s from 0 to dt. The stacks broadcast. ``b`` and ``q`` are None if not given.
    """
    given = {name: x for name, x in {"b": b, "q": q}.items() if x is not None}
    operands = prepare_with_numbers(a, *given.values(), numbers=dt)
    request, (a, *others, steps) = make_request(None, "auto", max_norm, engine), operands.arrays
    n, arrays = a.shape[-1], dict(zip(given, others, strict=True))
    if q is not None:
        if tuple(arrays["q"].shape[-2:]) != (n, n):
            raise ValueError(
                f"q must hold {n} × {n} matrices, got shape {tuple(arrays['q'].shape)}"
            )
        if is_complex(operands.backend, dt):
            raise ValueError("the noise needs a real dt, got a complex one")
    # One that is not given is one with no columns.
    stacks = [as_columns(arrays[x], a.shape) if x in arrays else a[..., :0] for x in "bq"]
    check_flag("paired", paired)
    job = PAIRED_DISCRETIZATION if paired else DISCRETIZATION
    job.shapes(*(x.shape for x in (a, steps, *stacks)))
    transition, held, noise = operands.perform(job, request, a, steps, *stacks)
    held = None if b is None else held[..., 0] if arrays["b"].ndim == 1 else held
    return _Discrete(transition, held, None if q is None else noise)

"""Lie-group integrators: each step is an exponential, so orthogonality, unitarity or the spectrum
holds to rounding.

Each returns X at every one of the ``times``, along a new first axis. They may be uneven or run
backwards. With ``tol``, the error to aim at relative to X, it chooses its own steps. Without, it
takes one step between successive times. No step is longer than ``max_step``.

``f`` gives matrices ``(..., n, n)`` of the library of
``x0``, and their stack broadcasts with the state's. It is called with Python floats; if ``times``
is an array of that library, other than NumPy, then with its 0-d arrays, which can carry a gradient.
The time of a jump in ``f`` has a gradient only if it is one of the ``times``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from ._api.entry import entry
from ._api.options import check_choice
from ._engines.request import Array
from ._integrators.flow import Flow
from ._integrators.formulas import FER, MAGNUS
from ._integrators.stepping import double_bracket_generator, linear, nonlinear

__all__ = ["double_bracket", "fer", "isospectral", "magnus", "munthe_kaas"]


@entry(1, chunkwise=False, compiles="")
def magnus(
    f: Callable[[Any], Any],
    x0: Any,
    times: Any,
    /,
    *,
    order: int | None = None,
    vectorized: bool = False,
    tol: float | None = None,
    max_step: float | None = None,
) -> Array:
    """X' = f(t) X by the Magnus expansion, of order 2, 4 or 6. The default is 4, or with ``tol`` 6.

    ``x0`` is as in ``matmul``: one vector ``(n,)``, or matrices ``(..., n, m)``. If ``vectorized``,
    ``f`` takes an array of k times, of the library of ``x0``, and gives ``(k, ..., n, n)``.

    >>> integrate.magnus(lambda t: [[0.0, 2 * t], [0.0, 0.0]], [0.0, 1.0], [0.0, 3.0]).round(9)
    array([[0., 1.],
           [9., 1.]])
    """
    order = (4 if tol is None else 6) if order is None else order
    check_choice("order", order, tuple(MAGNUS))
    return linear(MAGNUS[order], f, Flow(x0, times, max_step, square=False), vectorized, tol)


@entry(1, chunkwise=False, compiles="")
def fer(
    f: Callable[[Any], Any],
    x0: Any,
    times: Any,
    /,
    *,
    order: int = 4,
    vectorized: bool = False,
    tol: float | None = None,
    max_step: float | None = None,
) -> Array:
    """X' = f(t) X by the Fer expansion, of order 4. The rest is as for `magnus`."""
    check_choice("order", order, tuple(FER))
    return linear(FER[order], f, Flow(x0, times, max_step, square=False), vectorized, tol)


@entry(1, chunkwise=False, compiles="")
def munthe_kaas(
    f: Callable[[Any, Any], Any],
    x0: Any,
    times: Any,
    /,
    *,
    order: int = 4,
    tol: float | None = None,
    max_step: float | None = None,
) -> Array:
    """X' = f(t, X) X by Runge–Kutta–Munthe-Kaas, of order 2 or 4. ``x0`` is as for `magnus`."""
    flow = Flow(x0, times, max_step, square=False)
    return nonlinear(order, partial(flow.sample, f), flow, flow.multiply, tol)


@entry(1, chunkwise=False, compiles="")
def isospectral(
    f: Callable[[Any, Any], Any],
    x0: Any,
    times: Any,
    /,
    *,
    order: int = 4,
    tol: float | None = None,
    max_step: float | None = None,
) -> Array:
    """X' = [f(t, X), X], of order 2 or 4. Each step is a similarity, so the spectrum holds."""
    flow = Flow(x0, times, max_step, square=True)
    return nonlinear(order, partial(flow.sample, f), flow, flow.conjugate, tol)


@entry(1, chunkwise=False, compiles="")
def double_bracket(
    f: Callable[[Any], Any],
    x0: Any,
    times: Any,
    /,
    *,
    order: int = 4,
    tol: float | None = None,
    max_step: float | None = None,
) -> Array:
    """X' = [[f(t), X], X], of order 2 or 4. Each step is a similarity, so the spectrum holds."""
    flow = Flow(x0, times, max_step, square=True)
    return nonlinear(order, partial(double_bracket_generator, flow, f), flow, flow.conjugate, tol)

"""What a method would do, and the thresholds that it goes by."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._drivers.planning import PLAN
from .._engines.request import Array
from .._schemes.ladder import METHODS
from .._schemes.thresholds import pade_series, taylor_series
from .entry import entry
from .operands import prepare
from .options import Method, check_choice, make_request, tolerance, whole_number

_HIGHEST_ORDER = 500


class _Plan(NamedTuple):
    order: Array
    squarings: Array
    products: Array


@entry(0)
def plan(a: Any, /, *, tol: float | None = None, method: Method = "auto") -> _Plan:
    """The work that `expm` needs for each matrix.

    In a stack, a matrix may be given its neighbours' higher order, which costs it no accuracy.

    >>> needs = tx.plan([[0.0, 3.0], [3.0, 0.0]])
    >>> int(needs.order), int(needs.squarings), int(needs.products)
    (21, 1, 6)

    Returns:
        A named tuple of integer arrays of shape ``(...)``: ``order`` (15 for the scheme 15+),
        ``squarings``, and ``products``, which counts the squarings too. For Padé, ``products`` is
        floating, since the solve counts 4/3.
    """
    request = make_request(tol, method)
    backend, (a,), _ = prepare(a)
    found = backend.perform(PLAN, request, backend.ops.constant(a)).outputs
    whole = backend.ops.xp.arange(0, device=backend.ops.device(a)).dtype
    order, squarings, products = (backend.cast(x, whole) for x in found)
    return _Plan(order, squarings, found[2] if method == "pade" else products)


def theta(order: int, tol: float, /, *, method: Method = "auto") -> float:
    """The largest norm at which an approximant's relative backward error is at most ``tol``.

    >>> round(tx.theta(18, 2.0**-53), 5)
    1.09086

    Args:
        order: The degree of the plain Taylor polynomial, or with ``method="pade"`` the even order
            2m of the diagonal Padé approximant. At most 500.
        tol: In (0, 1).
        method: Any of `expm`'s.
    """
    check_choice("method", method, METHODS)
    order, tol = whole_number("order", order, 1, _HIGHEST_ORDER), tolerance(tol)
    if method == "pade" and order % 2:
        raise ValueError(f"a diagonal Padé approximant has an even order, got {order}")
    return (pade_series if method == "pade" else taylor_series)(order).threshold(tol)

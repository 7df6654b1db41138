"""The logarithm, the square root and the powers."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._drivers.power import EXACT_WHOLE, own_powers, power
from .._drivers.shapes import paired_shape
from .._engines.request import Array
from .._language.status import Status
from .._programs.logarithm import LOGARITHM
from .._programs.root import SQUARE_ROOT
from .entry import entry
from .operands import apply, is_complex, prepare_with_numbers
from .options import Engine, check_flag, make_request


@entry(0, compiles="always")
def logm(a: Any, /, *, engine: Engine = "auto") -> Array:
    """The principal logarithm of each matrix, real for real input. ``engine`` is `expm`'s.

    One that does not exist is NaN, with an `AccuracyWarning` where the route can give one.

    >>> tx.logm([[1.0, 3.0], [0.0, 1.0]])
    array([[0., 3.],
           [0., 0.]])
    """
    return apply(LOGARITHM, make_request(None, "auto", None, engine), a)


@entry(0, compiles="always")
def sqrtm(a: Any, /, *, engine: Engine = "auto") -> Array:
    """The principal square root of each matrix. It is as `logm`, but takes singular ones too.

    >>> tx.sqrtm([[4.0, 5.0], [0.0, 9.0]]).round(12)
    array([[2., 1.],
           [0., 3.]])
    """
    return apply(SQUARE_ROOT, make_request(None, "auto", None, engine), a)


@entry(0, chunkwise=False, compiles="always")
def powm(a: Any, p: Any, /, *, paired: bool = False, engine: Engine = "auto") -> Array:
    """The principal power A^p of each matrix. A whole p gives the ordinary power.

    ``p`` is a real number, or an array of them whose axes go first. If ``paired``, each matrix has
    its own exponent: ``p`` then broadcasts against the batch axes of ``a``, and adds no axes.

    >>> tx.powm([[1.0, 4.0], [0.0, 1.0]], [0.25, -2])[:, 0, 1].round(12)
    array([ 1., -8.])
    """
    request, operands = make_request(None, "auto", None, engine), prepare_with_numbers(a, numbers=p)
    if is_complex(operands.backend, p):
        raise ValueError("p must be real, got a complex one")
    number = int(p) if isinstance(p, numbers.Integral) else p if isinstance(p, float) else None
    check_flag("paired", paired)
    backend, (stack, exponents), _ = operands
    xp, paired = backend.ops.xp, paired and exponents.ndim > 0
    shape = (
        paired_shape(stack.shape, exponents.shape) if paired else (*exponents.shape, *stack.shape)
    )
    if (wholes := _huge_wholes(p)) and not paired:
        return xp.reshape(xp.stack([powm(a, k, engine=engine) for k in wholes]), shape)
    if wholes:
        each = np.broadcast_to(np.array(wholes, object).reshape(exponents.shape), shape[:-2])
        stack = xp.broadcast_to(stack, shape)
        found = [powm(stack[(*at, ...)], k, engine=engine) for at, k in np.ndenumerate(each)]
        return operands.deliver([xp.reshape(xp.stack(found), shape)], Status.OK)[0]
    if paired:
        return operands.deliver(*own_powers(backend, request, stack, exponents))[0]
    return operands.deliver(*power(backend, request, stack, exponents, number))[0]


def _huge_wholes(p: Any) -> list[Any]:
    """Return a list's or a NumPy array's exponents, if the dtype might round an integer of them."""
    each = p.ravel().tolist() if type(p) is np.ndarray and p.ndim and p.dtype.kind in "iu" else p
    is_flat = isinstance(each, (list, tuple)) and all(isinstance(k, (int, float)) for k in each)
    return [*each] if is_flat and any(abs(k) > EXACT_WHOLE for k in each) else []

"""The logarithm, the square root and the powers."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._backends import backend_of
from .._drivers.power import EXACT_WHOLE, own_powers, power
from .._drivers.shapes import paired_shape
from .._engines.portable.numpy import in_numpy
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

    One that does not exist is NaN, with an `AccuracyWarning` where the call can use the host.

    >>> tx.logm([[1.0, 3.0], [0.0, 1.0]])
    array([[0., 3.],
           [0., 0.]])
    """
    return apply(LOGARITHM, make_request(None, "auto", None, engine), a)


@entry(0, compiles="always")
def sqrtm(a: Any, /, *, engine: Engine = "auto") -> Array:
    """The principal square root of each matrix. It is like `logm`, but takes singular matrices too.

    >>> tx.sqrtm([[4.0, 5.0], [0.0, 9.0]]).round(12)
    array([[2., 1.],
           [0., 3.]])
    """
    return apply(SQUARE_ROOT, make_request(None, "auto", None, engine), a)


@entry(0, chunkwise=False, compiles="always")
def powm(a: Any, p: Any, /, *, paired: bool = False, engine: Engine = "auto") -> Array:
    """The principal power A^p of each matrix. An integer p gives the ordinary power.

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
    if 0 not in shape and (each := _if_huge(p)) is not None:
        if paired:
            stack, each = xp.broadcast_to(stack, shape), np.broadcast_to(each, shape[:-2])
        found = [
            powm(stack[(*at, ...)] if paired else stack, k, engine=engine)
            for at, k in np.ndenumerate(each)
        ]
        return operands.deliver([xp.reshape(xp.stack(found), shape)], Status.OK)[0]
    if paired:
        return operands.deliver(*own_powers(backend, request, stack, exponents))[0]
    return operands.deliver(*power(backend, request, stack, exponents, number))[0]


def _if_huge(p: Any) -> np.ndarray | None:
    """Return the exponents as Python's numbers, if a cast might round an integer among them.

    An array that is on a device, or is being traced, is not read.
    """
    if isinstance(p, numbers.Number):
        return None
    each = _as_lists(p)
    return np.array(each, object) if _has_huge(each) else None


def _as_lists(p: Any) -> Any:
    """Return `p` with each readable array of integers as nested lists."""
    if isinstance(p, (list, tuple, range)):
        return [*map(_as_lists, p)]
    is_integer = not isinstance(p, numbers.Number) and "int" in str(p.dtype)
    return in_numpy(p).tolist() if is_integer and backend_of(p).is_on_host(p) else p


def _has_huge(p: Any) -> bool:
    if isinstance(p, list):
        return any(map(_has_huge, p))
    return isinstance(p, numbers.Integral) and abs(int(p)) > EXACT_WHOLE

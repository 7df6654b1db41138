"""The logarithm, the square root and the powers."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .._drivers.power import EXACT_WHOLE, power
from .._engines.request import Array
from .._programs.logarithm import LOGARITHM
from .._programs.root import SQUARE_ROOT
from .entry import entry
from .operands import apply, is_complex, prepare_with_numbers
from .options import Engine, make_request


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
def powm(a: Any, p: Any, /, *, engine: Engine = "auto") -> Array:
    """The principal power A^p of each matrix. A whole p gives the ordinary power.

    ``p`` is a real number, or an array of them whose axes go first.

    >>> tx.powm([[1.0, 4.0], [0.0, 1.0]], [0.25, -2])[:, 0, 1].round(12)
    array([ 1., -8.])
    """
    request, operands = make_request(None, "auto", None, engine), prepare_with_numbers(a, numbers=p)
    if is_complex(operands.backend, p):
        raise ValueError("p must be real, got a complex one")
    number = int(p) if isinstance(p, numbers.Integral) else p if isinstance(p, float) else None
    if wholes := _huge_wholes(p):
        xp = operands.backend.ops.xp
        return xp.reshape(
            xp.stack([powm(a, k, engine=engine) for k in wholes]), (*np.shape(p), *np.shape(a))
        )
    backend, (a, p), _ = operands
    return operands.deliver(*power(backend, request, a, p, number))[0]


def _huge_wholes(p: Any) -> list[Any]:
    """Return a list's or a NumPy array's exponents, if the dtype might round an integer of them."""
    each = p.ravel().tolist() if type(p) is np.ndarray and p.ndim and p.dtype.kind in "iu" else p
    is_flat = isinstance(each, (list, tuple)) and all(isinstance(k, (int, float)) for k in each)
    return [*each] if is_flat and any(abs(k) > EXACT_WHOLE for k in each) else []

"""The cosine, the sine and the φ functions."""

from __future__ import annotations

from typing import Any

from .._engines.request import Array
from .._programs.exponential import EXPONENTIAL
from .._programs.phi import PHI
from .._programs.trigonometric import COSINE, SINE
from .entry import entry
from .operands import apply
from .options import Engine, make_request, whole_number

# Past this, 1/k! is not a normal number even in double precision.
_HIGHEST_PHI = 170


@entry(0, compiles="always")
def cosm(a: Any, /, *, max_norm: float | None = None) -> Array:
    """The cosine of each matrix, in real arithmetic for real input. ``max_norm`` is `expm`'s.

    >>> tx.cosm([[0.0, 1.0], [0.0, 0.0]])
    array([[1., 0.],
           [0., 1.]])
    """
    return apply(COSINE, make_request(None, "auto", max_norm), a)


@entry(0, compiles="always")
def sinm(a: Any, /, *, max_norm: float | None = None) -> Array:
    """The sine of each matrix, in real arithmetic for real input. ``max_norm`` is `expm`'s.

    >>> tx.sinm([[1e-9]])
    array([[1.e-09]])
    """
    return apply(SINE, make_request(None, "auto", max_norm), a)


@entry(0, compiles="always")
def phim(a: Any, k: int, /, *, max_norm: float | None = None, engine: Engine = "auto") -> Array:
    """φ_k(A) = Σ A^j / (j + k)!, with no inverse, so A may be singular, tiny or stiff.

    ``k`` is from 0, which gives the exponential, to 170. The options are `expm`'s.

    >>> tx.phim([[0.0]], 2)
    array([[0.5]])
    """
    k = whole_number("k", k, 0, _HIGHEST_PHI)
    request = make_request(None, "auto", max_norm, engine)
    return apply(PHI, request.with_options(k=k), a) if k else apply(EXPONENTIAL, request, a)

"""Every dense function, as a call on a hard matrix `a` and a mild Hermitian one `e`."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from array_api_compat import array_namespace

import taylorexp as tx

from . import truths
from .truths import adjoint, exp, frechet

COEFFICIENTS = [0.5, -1, 0, 2, 1, 3]


class Function(NamedTuple):
    call: Callable  # of a, e and options
    truth: Callable  # of a and e
    gradient: Callable  # of a, e, the upstream gradient, and whether a is complex
    group: str = "exponential"
    takes_max_norm: bool = True
    is_primary: bool = False  # f(D A D⁻¹) = D f(A) D⁻¹
    exponent: Fraction | None = None


def primary(call, truth, derivative=None, **fields):
    derivative = derivative or partial(frechet, truth)
    return Function(
        lambda a, e, **options: call(a, **options),
        lambda a, e: truth(a),
        lambda a, e, g, _: adjoint(derivative(a, adjoint(g))),
        is_primary=True,
        **fields,
    )


def general(call, truth):
    def gradient(a, e, g, is_complex):
        return truths.by_differences(lambda x: truth(x, e), a, g, is_complex)

    return Function(call, truth, gradient)


def polynomial(call, coefficients):
    return primary(call, partial(truths.polynomial, coefficients), takes_max_norm=False)


def logarithmic(call, truth, **fields):
    return primary(call, truth, truth, group="logarithm", takes_max_norm=False, **fields)


def power(p, call=None):
    call = call or (lambda a: tx.powm(a, p))
    return logarithmic(call, partial(truths.power, p), exponent=Fraction(p))


FUNCTIONS = {
    "expm": primary(tx.expm, exp),
    "expm_at_times": primary(
        lambda a, **options: tx.expm(a, t=[0.25, 0.5], **options)[1, ...], lambda a: exp(a / 2)
    ),
    "expm1m": primary(tx.expm1m, lambda a: exp(a) - truths.identity(a)),
    "cosm": primary(tx.cosm, truths.cos),
    "sinm": primary(tx.sinm, truths.sin),
    "phim": primary(lambda a, **options: tx.phim(a, 2, **options), truths.phi2),
    "expm_frechet": general(
        lambda a, e, **options: tx.expm_frechet(a, e, **options)[1], partial(frechet, exp)
    ),
    "expm_multiply": general(tx.expm_multiply, lambda a, e: exp(a) * e),
    "expm_product": general(
        lambda a, e, **options: tx.expm_product(array_namespace(a).stack([e, a]), **options),
        lambda a, e: exp(a) * exp(e),
    ),
    "discretize_b": general(
        lambda a, e, **options: tx.discretize(a, 1.0, b=e, **options).b, truths.held_input
    ),
    "discretize_q": general(
        lambda a, e, **options: tx.discretize(a, 1.0, q=e, **options).q, truths.noise
    ),
    "expm_cond": Function(
        lambda a, e, **options: tx.expm_cond(a[None, ...], **options)[None, ...],
        lambda a, e: truths.condition(a),
        lambda a, e, g, is_complex: truths.condition_gradient(a, g, is_complex),
    ),
    "polyvalm": polynomial(partial(tx.polyvalm, COEFFICIENTS), COEFFICIENTS),
    "geometric_sum": polynomial(lambda a: tx.geometric_sum(a, 7), [1] * 7),
    "logm": logarithmic(tx.logm, truths.log),
    "sqrtm": power(0.5, tx.sqrtm),
    "powm_0.375": power(0.375),
    "powm_-1.5": power(-1.5),
    "powm_-2": power(-2),
}

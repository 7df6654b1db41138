"""The warning for steps that resolve f, but not its derivative in a parameter.

Steps are chosen from values. At c = 0 nothing in the values of c cos(100 t) asks for short steps,
though the gradient in c needs them. So the accepted steps' error estimates are differentiated.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._engines.request import Array
from .._warning import AccuracyWarning, warn
from .budget import Budget
from .flow import Flow
from .sampling import NULL_RULES, combined

# A derivative is rougher than its function, so an error of up to this many times `tol` is usual.
_MARGIN = 30
# The sums have random signs, so that no errors cancel. Two are seldom both small by chance.
_DRAWS = 2


def check_gradient(flow: Flow, budget: Budget, sample: Callable[[], Array], degree: int) -> None:
    """`sample()` gives h f in the accepted steps, with the shape (9, steps, ..., n, n).

    `degree` is the lowest of a polynomial that the integrator's quadrature gets wrong.
    """
    xp, rng, order = flow.ops.xp, np.random.default_rng(0), budget.order

    def random_sums(x: Array) -> list[Array]:
        sums = []
        for _ in range(_DRAWS):
            weights = rng.standard_normal(tuple(x.shape)) / math.sqrt(x.shape[0])
            if flow.ops.is_complex(x):
                weights = weights * np.exp(2j * np.pi * rng.random(weights.shape))
            total = xp.sum(flow.backend.from_numbers(weights, x) * x)
            sums.append(xp.real(total) if flow.ops.is_complex(x) else total)
        return sums

    def errors_and_sizes() -> Array:
        samples = sample()
        with flow.ops.guard(samples):
            # Half steps divide an error of order p by 2^p.
            quadrature = combined(flow, NULL_RULES[degree : degree + 2] / 2**degree, samples)
            # The first term that an expansion of order p omits is 2 (2π)^-p ad_mean^(p−1) slope.
            omitted = 2 * (4 * math.pi) ** -order * (samples[-1, ...] - samples[0, ...])
            for _ in range(order - 1):
                omitted = flow.bracket(samples[4, ...], omitted)
            errors = xp.concat([quadrature, omitted[None, ...]])
            return xp.stack(random_sums(errors) + random_sums(samples))

    allowed = min(_MARGIN * max(budget.tol, 16 * budget.roundoff), 0.01)
    for norms in flow.backend.gradient_norms(errors_and_sizes):
        if norms[:_DRAWS].sum() > allowed * norms[_DRAWS:].sum():
            warn_of_gradient("a parameter")
            return


def warn_of_gradient(variable: str) -> None:
    warn(
        "the gradient may be inaccurate: the steps were chosen for the values of f, and are too "
        f"long for its derivative in {variable}; pass a max_step that resolves it",
        AccuracyWarning,
    )

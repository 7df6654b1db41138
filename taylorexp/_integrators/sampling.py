"""The nine times at which f is sampled in a trial step, and the test of whether they resolve f.

    the step     |-------o-------------o-------|
    its halves   |---o------o---|---o------o---|

Each has Lobatto's four nodes. These include the ends, so no jump hides between two steps, and are
spaced irrationally, so no frequency aliases to a constant.

A step and its halves can agree by chance, as when a pulse covers three nodes whose weights cancel.
So the samples also go through null rules: weights that give zero for every polynomial under some
degree (Berntsen and Espelid, 1991). Those of degrees 6, 7 and 8 vanish together only if the samples
lie on a quintic.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engines.request import Array
from .budget import Budget, blow_up
from .flow import Flow

LOBATTO = np.array([0, 0.5 - 0.05**0.5, 0.5 + 0.05**0.5, 1]), np.array([1, 5, 5, 1]) / 12
# The order of Lobatto's rule, which is exact for quintics.
QUADRATURE_ORDER = 6
_NODES, PLACES = np.unique([LOBATTO[0], LOBATTO[0] / 2, 0.5 + LOBATTO[0] / 2], return_inverse=True)
# The ends move in a little, so that a jump at one of the `times` is on the right side of them.
NODES = _NODES.clip(2.0**-44, 1 - 2.0**-44)
# Row k is the null rule of degree k. With a 2-norm of 1/2, that of degree 6 gives as much on a
# smooth f as the difference between the step and its halves.
NULL_RULES = np.linalg.qr(np.polynomial.legendre.legvander(2 * NODES - 1, 8))[0].T / 2


def stacked(flow: Flow, values: Sequence[Array]) -> Array:
    """Stack values of f, whose dtypes and shapes may differ."""
    values = [flow.backend.cast(x, flow.state.dtype) for x in values]
    if len({tuple(x.shape) for x in values}) > 1:
        values = flow.ops.xp.broadcast_arrays(*values)
    return flow.ops.stack(values)


def combined(flow: Flow, weights: np.ndarray, samples: Array) -> Array:
    """Return the sum of `samples` over their first axis, for each row of `weights`."""
    return flow.ops.xp.tensordot(flow.backend.from_numbers(weights, samples), samples, axes=1)


def column_sums(flow: Flow, x: Array) -> Array:
    return flow.ops.xp.sum(x, axis=-2)


def roughness(
    flow: Flow, budget: Budget, samples: Array, index: Any, start: Any, share: Any
) -> np.ndarray:
    """Return each step's largest null rule, from `samples` of h f of shape (9, steps, ..., n, n).

    That is an absolute error in the exponent, and so a relative one in any solution.
    """
    xp, samples = flow.ops.xp, flow.ops.constant(samples)
    sums = column_sums(flow, xp.abs(combined(flow, NULL_RULES[QUADRATURE_ORDER:], samples)))
    nulls = budget.read(xp.max(sums, axis=0))
    if (budget.excess(nulls, index, start, share) <= 1).all():
        return nulls
    # No shorter step would lessen the rounding errors of f's values, or those of the times.
    size, change = (
        budget.read(column_sums(flow, xp.abs(x)))
        for x in (samples[4, ...], samples[-1, ...] - samples[0, ...])
    )
    with np.errstate(all="ignore"):
        in_steps = np.abs(budget.time(index, start) / (budget.spans[index] * share))
        noise = 4 * flow.roundoff_of_f * size + budget.roundoff * in_steps * change
    return np.where((nulls <= noise) & (nulls < np.inf), 0, nulls)


def check_finite(
    flow: Flow, budget: Budget, samples: Array, index: Any, start: Any, share: Any
) -> None:
    """Raise if f is not finite over part of a step.

    A shorter step can avoid a single point, such as the 0 / 0 in sin(t) / t.
    """
    sizes = flow.ops.xp.abs(flow.ops.constant(samples))
    is_bad = np.isinf(budget.read(flow.ops.xp.reshape(sizes, (len(NODES) * len(index), -1))))
    is_bad = is_bad.reshape(len(NODES), -1)
    if (in_a_row := is_bad[:-2] & is_bad[1:-1] & is_bad[2:]).any():
        k, node = np.argwhere(in_a_row.T)[0]
        time = budget.time(index[k], start[k] + _NODES[node] * share[k])
        raise blow_up(time, "f is NaN or infinite")

"""Ordered products of exponentials, by a tree whose depth is the logarithm of the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._machine.arrays.operations import Operations
from .._machine.arrays.words import Words
from .._machine.backend import Backend
from .._machine.request import Array, Job, Outcome, Request, UnreadableError, norm_limit
from .._programs import near_identity
from .._programs.exponential import EXPONENTIAL
from .._programs.near_identity import NearIdentity


class _Steps(Words):
    """For stacks with any batch axes."""

    def __init__(self, ops: Operations, like: Array) -> None:
        super().__init__(ops, like.dtype)


class Factor(NamedTuple):
    ones: Array | None  # None for all ones
    rest: Array

    def part(self, steps: Any) -> Factor:
        return Factor(None if self.ones is None else self.ones[steps, ...], self.rest[steps, ...])

    def near(self) -> NearIdentity:
        return NearIdentity(1.0 if self.ones is None else self.ones[..., None], self.rest)

    def times(self, ops: Operations, x: Array) -> Array:
        return near_identity.times(_Steps(ops, x), self.near(), x)

    def whole(self, ops: Operations) -> Array:
        return near_identity.whole(_Steps(ops, self.rest), self.near())


def factors(backend: Backend, request: Request, exponents: Array) -> tuple[Factor, bool]:
    """Their exponentials, and whether any overflowed."""
    ops, xp = backend.ops, backend.ops.xp
    request, may_decay = _outlook(backend, request, exponents)
    (change,), overflowed = backend.compute(
        EXPONENTIAL, request.with_options(minus_identity=True), exponents
    )
    decayed = near_identity.has_decayed(_Steps(ops, change), fixed := ops.constant(change))[..., 0]
    if not (ops.read_any(decayed, True) if may_decay is None else may_decay):
        return Factor(None, change), overflowed
    # A diagonal entry of e^Ω - I near -1 has lost the digits of e^Ω's own, but not its derivative.
    (value,), _ = backend.compute(EXPONENTIAL, request, ops.constant(exponents))
    replaced = decayed[..., None] & (ops.identity(change) == 1)
    rest = xp.where(replaced, value + (change - fixed), change)
    return Factor(xp.astype(~decayed, change.dtype), rest), overflowed


def _outlook(backend: Backend, request: Request, exponents: Array) -> tuple[Request, bool | None]:
    """For a device, whether an entry may decay: with no read if a kernel serves, else with one."""
    ops, xp = backend.ops, backend.ops.xp
    if not backend.is_on_device(exponents) or 0 in exponents.shape:
        return request, None
    if request.max_norm is None and not backend.has_kernel(EXPONENTIAL, request, exponents):
        with suppress(UnreadableError):
            finite = xp.where(ops.all_finite(exponents), ops.constant(exponents), 0.0)
            if (largest := ops.read(xp.max(ops.norm(finite)))) < math.inf:
                request = request._replace(max_norm=largest)
    return request, request.max_norm is None or request.max_norm > math.log(1.5)


def _compose(ops: Operations, later: Factor, earlier: Factor) -> Factor:
    ones, rest = near_identity.multiply(_Steps(ops, later.rest), later.near(), earlier.near())
    return Factor(None if isinstance(ones, float) else ones[..., 0], rest)


def _released(ops: Operations, x: Factor) -> Factor:
    """As before a squaring. A product that has decayed would otherwise be 1 + (-1)."""
    if not ops.may_hold(near_identity.has_decayed(xp := _Steps(ops, x.rest), x.rest)):
        return x
    ones, rest = near_identity.release(xp, x.near())
    return Factor(ones[..., 0], rest)


def _joined(ops: Operations, parts: list[Factor], join: Callable[[list[Array]], Array]) -> Factor:
    rest = join([x.rest for x in parts])
    if all(x.ones is None for x in parts):
        return Factor(None, rest)
    ones = [ops.xp.ones_like(x.rest[..., 0]) if x.ones is None else x.ones for x in parts]
    return Factor(join(ones), rest)


def _halves(ops: Operations, x: Factor) -> list[Factor]:
    """The later and the earlier of each two steps, without any odd one at the end."""
    parts = (x.part(slice(k, x.rest.shape[0] // 2 * 2, 2)) for k in (1, 0))
    return [Factor(ones, ops.arrange_steps(rest)) for ones, rest in parts]


def partial_products(ops: Operations, x: Factor) -> Factor:
    """Two products for each step."""
    xp, count = ops.xp, x.rest.shape[0]
    if count < 2:
        return x
    half = count // 2
    odd = partial_products(ops, _released(ops, _compose(ops, *_halves(ops, x))))
    even = x.part(slice(0, 1))
    if count > 2:
        later, earlier = x.part(slice(2, count, 2)), odd.part(slice(0, (count - 1) // 2))
        if later.ones is None and earlier.ones is not None:
            later = Factor(xp.ones_like(earlier.ones), later.rest)
        even = _joined(ops, [even, _released(ops, _compose(ops, later, earlier))], xp.concat)

    def interleave(arrays: list[Array]) -> Array:
        first, second = arrays
        both = xp.stack([first[:half, ...], second], axis=1)
        both = xp.reshape(both, (2 * half, *second.shape[1:]))
        return xp.concat([both, first[half:, ...]]) if count % 2 else both

    return _joined(ops, [even, odd], interleave)


def _total(fused: bool, ops: Operations, ones: Array | None, rest: Array) -> tuple[Array, Any]:
    """The whole product, and the map from its gradient to that of each step."""
    x, levels = Factor(ones, rest), []
    while (count := x.rest.shape[0]) > 1:
        levels.append((count, halves := _halves(ops, x)))
        pairs = _released(ops, _compose(ops, *halves))
        odd = x.part(slice(count - 1, count))
        x = _joined(ops, [pairs, odd], ops.xp.concat) if count % 2 else pairs

    def pull_back(gradient: Array) -> Array:
        gradient = gradient[None, ...]
        for count, halves in reversed(levels):
            later, earlier = (ops.adjoint(half.whole(ops)) for half in halves)
            above, even = ops.arrange_steps(gradient[: count // 2, ...]), count // 2 * 2
            below = np.empty_like(above, shape=(count, *above.shape[1:]))
            below[0:even:2, ...] = ops.matmul(later, above)
            below[1:even:2, ...] = ops.matmul(above, earlier)
            below[even:, ...], gradient = gradient[count // 2 :, ...], below
        return gradient

    return x.whole(ops)[0, ...], pull_back


def _ordered_product(backend: Backend, request: Request, a: Array, cumulative: bool) -> Array:
    """For at least one step, of matrices that are not empty."""
    (ones, rest), _ = factors(backend, request, a)
    if cumulative:
        ops = backend.ops_for(rest)
        return partial_products(ops, Factor(ones, rest)).whole(ops)
    return backend.with_pull_back(
        partial(_total, backend.has_kernel(EXPONENTIAL, request, a)), ones, rest
    )


def _work(cumulative: bool, backend: Backend, request: Request, a: Array) -> Outcome:
    ops, xp = backend.ops, backend.ops.xp
    if 0 in a.shape:
        return Outcome([(0 * a if cumulative else xp.sum(a, axis=0)) + ops.identity(a)])
    with ops.guard(a):
        result = _ordered_product(backend, request, a, cumulative)
        # A step that is not valid is all NaN, and so is each product that holds it.
        if overflowed := ops.overflowed(result, None):
            limit = norm_limit(request.max_norm, a.shape[-1], ops.precision(a))
            norms = xp.max(xp.sum(xp.abs(a), axis=-2), axis=-1)
            valid = ops.all_finite(a) & (norms <= limit)[..., None, None]
            valid = xp.cumulative_sum(xp.astype(~valid, xp.int32), axis=0) == 0
            overflowed = ops.overflowed(result, valid if cumulative else valid[-1, ...])
    return Outcome([backend.contiguous(result)], overflowed)


PRODUCT = Job("product", partial(_work, False), lambda a: [a[1:]])
PARTIAL_PRODUCTS = Job("partial_products", partial(_work, True))

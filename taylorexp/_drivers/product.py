"""Ordered products of exponentials, by folds over runs of steps, level by level.

Arrays have the shape (steps, batch, n, n), and a column of ones (steps, batch, n, 1).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._engines.portable.namespace import Namespace
from .._engines.portable.numpy import in_numpy
from .._engines.request import Array, Job, Outcome, Request, UnreadableError, norm_limit
from .._language.program import CANCELLING_NORM
from .._language.status import Status
from .._programs import near_identity
from .._programs import product as programs
from .._programs.exponential import EXPONENTIAL
from .._programs.near_identity import NearIdentity
from .._remedies import cancelling_steps
from .backend import Backend


def exponentials(backend: Backend, request: Request, a: Array) -> tuple[NearIdentity, Status]:
    """Of a stack with any batch axes; and any overflow."""
    ops, xp = backend.ops, backend.ops.xp
    request, may_decay = _outlook(backend, request, a)
    if backend.is_unwatched(a) and 0 not in a.shape:
        (ones, rest), status = backend.run(programs.FACTOR, request, _with_two_axes(xp, a))
        return NearIdentity(xp.reshape(ones, (*a.shape[:-1], 1)), xp.reshape(rest, a.shape)), status
    # The library must be able to differentiate, so this takes the two functions that it knows.
    (change,), status = backend.compute(EXPONENTIAL, request.with_options(minus_identity=True), a)
    decayed = near_identity.has_decayed(
        Namespace(ops, ops.precision(a)), fixed := ops.constant(change)
    )
    ones = xp.astype(~decayed, change.dtype)
    if not (ops.read_any(decayed, True) if may_decay is None else may_decay):
        return NearIdentity(ones, change), status
    # A diagonal entry of e^A - I near -1 has lost the digits of e^A's own, but not its derivative.
    (value,), _ = backend.compute(EXPONENTIAL, request, ops.constant(a))
    replaced = decayed & (ops.identity(change) == 1)
    return NearIdentity(ones, xp.where(replaced, value + (change - fixed), change)), status


def _outlook(backend: Backend, request: Request, a: Array) -> tuple[Request, bool | None]:
    """For a device, whether an entry may decay: with no read if a kernel serves, else with one."""
    ops, xp = backend.ops, backend.ops.xp
    if not backend.is_on_device(a) or 0 in a.shape:
        return request, None
    if request.max_norm is None and not backend.has_kernel(EXPONENTIAL, request, a):
        with suppress(UnreadableError):
            finite = xp.where(ops.all_finite(a), ops.constant(a), 0.0)
            # Under a bound, no squarings are checked for cancellation.
            if (largest := ops.read(xp.max(ops.norm(finite)))) <= CANCELLING_NORM:
                request = request._replace(max_norm=largest)
    return request, request.max_norm is None or request.max_norm > math.log(1.5)


def _with_two_axes(xp: Any, x: Array) -> Array:
    return x if x.ndim == 4 else xp.reshape(x, (x.shape[0] if x.ndim > 2 else 1, -1, *x.shape[-2:]))


class Levels:
    """The steps, then the products of their runs, and so on until there is one run."""

    def __init__(
        self, backend: Backend, request: Request, steps: NearIdentity, checked: bool = True
    ) -> None:
        """If they are `checked`, a product whose factors cancel is NaN, and `status` says so."""
        self._backend, self.status = backend, Status.OK
        has_remedy = backend.is_on_host(steps.rest) and backend.is_unwatched(steps.rest)
        self._check = checked * ("wary" if has_remedy else "sharp")
        self._request = Request(engine=request.engine).with_options(may_overflow=True)
        self._levels: list[Sequence[Array]] = [[_with_two_axes(backend.ops.xp, x) for x in steps]]
        self._length = backend.run_length(
            programs.PRODUCT, self._request.with_options(check=self._check), *self._levels[0]
        )
        while self._levels[-1][0].shape[0] > self._length:
            self._levels.append(self._outputs(programs.PRODUCT, *self._levels[-1]))

    def _outputs(self, program: Any, *operands: Any, **options: Any) -> list[Array]:
        options |= {} if program is programs.BACKWARD else {"check": self._check}
        request = self._request.with_options(**options)
        outputs, status = self._backend.run(program, request, *operands, length=self._length)
        self.status |= status
        return outputs

    def cancelled(self, result: Array, a: Array) -> Sequence[int]:
        """The places in the batch that the host is to compute again."""
        if not (self.status & Status.CANCELLED and self._backend.is_on_host(result)):
            return ()
        result, a = (_chosen(self._backend, x, slice(None)) for x in (result, a))
        places: Any = np.flatnonzero(
            np.isnan(result).any((0, 2, 3)) & np.isfinite(a).all((0, 2, 3))
        )
        return places

    def product(self) -> Array:
        return self._outputs(programs.PRODUCT, *self._levels[-1], whole=True)[0]

    def partial_products(self, inclusive: bool = True, whole: bool = True) -> list[Array]:
        before: list[Any] = [None, None]
        for level in self._levels[:0:-1]:
            before = self._outputs(
                programs.PARTIAL_PRODUCTS, *level, *before, inclusive=False, whole=False
            )
        return self._outputs(
            programs.PARTIAL_PRODUCTS, *self._levels[0], *before, inclusive=inclusive, whole=whole
        )

    def adjoint_gradients(self, of_each: Array | None, adjoint_of_last: Array | None) -> Array:
        """Of every step, from the gradient of each partial product or that of the last alone."""
        sources, last = [of_each], adjoint_of_last
        for k, level in enumerate(self._levels[:-1]):
            operands = *level, sources[-1], None, None
            sources += (
                [None]
                if of_each is None
                else self._outputs(programs.BACKWARD, *operands, adjoints=not k, each=False)
            )
        for k in reversed(range(len(self._levels))):
            earlier = None if k else self.partial_products(inclusive=False)[0]
            operands = *self._levels[k], sources[k], last, earlier
            (last,) = self._outputs(
                programs.BACKWARD, *operands, adjoints=not k and of_each is not None, each=True
            )
        return last


class _Found(Outcome):
    levels: Levels  # which a backward pass need not make again


def _work(cumulative: bool, backend: Backend, request: Request, a: Array) -> Outcome:
    ops, xp = backend.ops, backend.ops.xp
    if 0 in a.shape:
        return Outcome([(0 * a if cumulative else xp.sum(a, axis=0)) + ops.identity(a)])
    with ops.guard(a):
        levels = Levels(backend, request, exponentials(backend, request, a)[0])
        result = levels.partial_products()[0] if cumulative else levels.product()
        if len(places := levels.cancelled(result, a)):
            found = cancelling_steps.partial_products(request, _chosen(backend, a, places))
            in_numpy(result)[:, places] = found[1 if cumulative else -1 :]
        result = xp.reshape(result, a.shape[1 - cumulative :])
        # A step that is not valid is all NaN, and so is each product that holds it.
        if status := ops.overflow(result, None):
            limit = norm_limit(request.max_norm, a.shape[-1], ops.precision(a))
            norms = xp.max(xp.sum(xp.abs(a), axis=-2), axis=-1)
            valid = ops.all_finite(a) & (norms <= limit)[..., None, None]
            valid = xp.cumulative_sum(xp.astype(~valid, xp.int32), axis=0) == 0
            status = ops.overflow(result, valid if cumulative else valid[-1, ...])
    outcome = _Found([backend.contiguous(result)], status)
    outcome.levels = levels
    return outcome


def _chosen(backend: Backend, x: Array, places: Any) -> Array:
    return in_numpy(_with_two_axes(backend.ops.xp, backend.plain(x)))[:, places]


def _gradients(
    cumulative: bool,
    backend: Backend,
    request: Request,
    _: Any,
    outcome: Outcome,
    upstream: list[Array],
    a: Array,
) -> list[Array] | None:
    """One Fréchet derivative for each step, and no inverse, so that steps may be dissipative."""
    ops, xp = backend.ops, backend.ops.xp
    if 0 in a.shape:
        return None
    with ops.guard(a):
        levels = getattr(outcome, "levels", None) or Levels(
            backend, request, exponentials(backend, request, a)[0]
        )
        given = _with_two_axes(xp, upstream[0] if cumulative else upstream[0][None, ...])
        found = levels.adjoint_gradients(
            *(given, None) if cumulative else (None, ops.adjoint(given))
        )
        if len(places := levels.cancelled(found, a)):
            chosen = (_chosen(backend, x, places) for x in (a, given))
            in_numpy(found)[:, places] = cancelling_steps.adjoint_gradients(request, *chosen)
        return [
            ops.adjoint(backend.derivative(EXPONENTIAL, request, a, xp.reshape(found, a.shape)))
        ]


PRODUCT = Job(
    "product", partial(_work, False), lambda a: [a[1:]], gradients=partial(_gradients, False)
)
PARTIAL_PRODUCTS = Job(
    "partial_products", partial(_work, True), gradients=partial(_gradients, True)
)

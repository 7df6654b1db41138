"""The loops over the steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._api.options import check_choice
from .._drivers.product import Levels
from .._engines.request import Array, Request
from .._programs.near_identity import NearIdentity
from . import refinement
from .budget import Budget
from .flow import Flow
from .formulas import MUNTHE_KAAS, MUNTHE_KAAS_WITH_ENDS, LinearRule
from .grid import Step
from .marching import Marching
from .sampling import NODES

# Steps are exponentiated together until they hold this many entries, or are this many.
_HOST_BATCH_ENTRIES, _DEVICE_BATCH_ENTRIES, _BATCH_STEPS = 2**16, 2**22, 1024
# A step of more entries than this takes longer than the Python loop around it.
_SMALL_STEP = 512


def linear(
    rule: LinearRule, f: Callable[[Any], Any], flow: Flow, vectorized: bool, tol: float | None
) -> Array:
    if vectorized not in (False, True):
        raise TypeError(f"vectorized must be True or False, got {vectorized!r}")
    if tol is not None and 0 not in flow.state.shape:
        refinement.integrate(rule, f, flow, vectorized, Budget(flow, tol, 2 * len(rule.nodes)))
        return flow.result()
    most = _DEVICE_BATCH_ENTRIES if flow.backend.is_on_device(flow.state) else _HOST_BATCH_ENTRIES
    with flow.noting_overflow():
        for by_node in (_all_at_once if vectorized else _one_by_one)(rule, f, flow, most):
            with flow.ops.guard(before := flow.state):
                _advance(rule, flow, by_node)
            flow.note_overflow(flow.state, before, *by_node)
    return flow.result()


def _one_by_one(rule: LinearRule, f: Any, flow: Flow, most: int) -> Iterator[list[Array]]:
    """For each batch of steps, h f at each node, with the steps along a first axis."""
    values: list[Array] = []
    nodes = len(rule.nodes)
    for done, step in enumerate(flow.grid.steps(), 1):
        # The product with h is a copy, so f may hand back one buffer every time.
        values += [flow.times_step(step, flow.sample(f, step, c)) for c in rule.nodes]
        steps = len(values) // nodes
        if (
            steps * math.prod(values[0].shape) >= most
            or steps == _BATCH_STEPS
            or done == flow.grid.count
        ):
            values = [flow.backend.cast(k, flow.state.dtype) for k in values]
            if len({tuple(k.shape) for k in values}) > 1:
                values = flow.ops.xp.broadcast_arrays(*values)
            yield [flow.ops.stack(values[node::nodes]) for node in range(nodes)]
            values = []


def _all_at_once(rule: LinearRule, f: Any, flow: Flow, most: int) -> Iterator[list[Array]]:
    # One step shows how large f's values are.
    entries = (
        math.prod(flow.sample_steps(f, np.arange(1), rule.nodes).shape[1:])
        if flow.grid.count
        else 1
    )
    length = max(1, most // max(entries, 1))
    for first in range(0, flow.grid.count, length):
        index = np.arange(first, min(first + length, flow.grid.count))
        yield [
            *map(flow.ops.arrange_steps, flow.ops.unstack(flow.sample_steps(f, index, rule.nodes)))
        ]


def _advance(rule: LinearRule, flow: Flow, by_node: list[Array]) -> None:
    xp, state = flow.ops.xp, flow.state
    exponents = rule.exponents(flow.bracket, *by_node)
    if len(by_node) > 1:
        mean = sum(weight * k for weight, k in zip(rule.weights, by_node, strict=True))
        # In a factor of their own, the commutators have no mean beside them.
        flow.check_convergence(mean if len(exponents) == 1 else 0 * mean, sum(exponents, -mean))
    each, (steps, *shape) = len(exponents), exponents[0].shape
    shape = [*[1] * (state.ndim - len(shape)), *shape]
    in_order = exponents[0] if each == 1 else xp.stack(exponents, axis=1)
    in_order = xp.reshape(in_order, (steps * each, *shape))
    factors = flow.exponentials(in_order)
    if (products := _products_if_safe(flow, in_order, factors)) is not None:
        flow.extend(flow.ops.matmul(products[each - 1 :: each, ...], state))
        return
    states = []
    for done, factor in enumerate(flow.unstack(factors), 1):
        state = flow.times(factor, state)
        states += [state] * (done % each == 0)
    flow.extend(xp.stack(states))


def _products_if_safe(flow: Flow, exponents: Array, factors: NearIdentity) -> Array | None:
    """The state may stay in range where the products do not. They must then go one by one."""
    ops, xp, entries = flow.ops, flow.ops.xp, math.prod(exponents.shape[1:])
    if not entries or (entries > _SMALL_STEP and not flow.backend.is_on_device(exponents)):
        return None
    found = Levels(flow.backend, Request(), factors, checked=False).partial_products()[0]
    products = xp.reshape(found, exponents.shape)
    # With no entry large, and by Liouville no determinant small, no run of steps is out of range.
    limit = ops.precision(exponents).max_exponent / 8
    traces = xp.sum(ops.diagonal(ops.constant(exponents)), axis=-1)
    decay = xp.sum(xp.abs(xp.real(traces) if ops.is_complex(traces) else traces), axis=0)
    safe = (xp.max(xp.abs(ops.constant(products))) < 2.0**limit) & (xp.max(decay) < 2 * limit)
    return None if ops.read_any(~safe, True) else products


def double_bracket_generator(flow: Flow, f: Any, step: Step, fraction: float, x: Array) -> Array:
    value = flow.sample(f, step, fraction)
    with flow.ops.guard(x):
        result = flow.skew_bracket(value, flow.backend.cast(x, value.dtype))
    flow.note_overflow(result, x, value[None, ...])
    return result


def nonlinear(
    order: int,
    generator: Callable[[Step, float, Array], Array],
    flow: Flow,
    move: Callable[[Array, Array], Array],
    tol: float | None,
) -> Array:
    check_choice("order", order, tuple(MUNTHE_KAAS))

    def guarded(operation: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
        # f itself runs under the user's own settings.
        dtype = flow.state.dtype
        with flow.ops.guard(x):
            result = operation(flow.backend.cast(x, dtype), flow.backend.cast(y, dtype))
        flow.note_overflow(result, y, x[None, ...])
        return result

    def advance(step: Step, with_ends: bool = False) -> Array:
        def stage(fraction: float, exponent: Array | None) -> Array:
            x = flow.state if exponent is None else guarded(move, exponent, flow.state)
            if tol is not None:  # a jump at one of the `times` belongs to the next step
                fraction = min(max(fraction, float(NODES[0])), float(NODES[-1]))
            return flow.times_step(step, generator(step, fraction, x))

        exponent = (MUNTHE_KAAS_WITH_ENDS if with_ends else MUNTHE_KAAS)[order](
            lambda x, y: guarded(flow.bracket, x, y), stage
        )
        return guarded(move, exponent, flow.state)

    with flow.noting_overflow():
        if tol is not None and 0 not in flow.state.shape:
            budget = Budget(flow, tol, order)
            Marching(advance, generator, partial(guarded, move), flow, budget).integrate()
            return flow.result()
        if not _in_one_loop(advance, flow):
            for step in flow.grid.steps():
                flow.extend(advance(step)[None, ...])
    return flow.result()


def _in_one_loop(advance: Callable[[Step], Array], flow: Flow) -> bool:
    """By the library's own loop, if it has one and f takes a traced time."""
    backend, grid, xp, start = flow.backend, flow.grid, flow.ops.xp, flow.state
    if backend.scan is None or grid.count < 2:
        return False
    like = xp.zeros((), dtype=xp.result_type(float))
    ends = backend.from_numbers(grid.values, like) if grid.times is None else grid.times
    lengths = None if grid.lengths is None else backend.from_numbers(grid.lengths, like)

    def turn(state: Array, step: Step) -> Array:
        flow.state = state
        return advance(step)

    states = backend.scan(turn, start, Step(ends[:-1], ends[1:], lengths))
    flow.state = start
    if states is not None:
        flow.extend(states)
    return states is not None

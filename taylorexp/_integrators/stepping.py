"""The loops over the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._api.options import check_choice
from .._engines.request import Array
from .flow import Flow, Step
from .formulas import MUNTHE_KAAS, LinearRule

# Steps are exponentiated together until they hold this many entries, or are this many.
_HOST_BATCH_ENTRIES, _DEVICE_BATCH_ENTRIES, _BATCH_STEPS = 2**16, 2**22, 1024


def linear(rule: LinearRule, f: Callable[[Any], Any], flow: Flow) -> Array:
    ops, last = flow.ops, len(flow.steps)
    most = _HOST_BATCH_ENTRIES if ops.on_host else _DEVICE_BATCH_ENTRIES
    samples: list[list[Array]] = []
    with np.errstate(all="ignore"):
        for done, step in enumerate(flow.steps, 1):
            # The product with h is a copy, so f may hand back one buffer every time.
            samples.append([flow.times_step(step, flow.sample(f, step, c)) for c in rule.nodes])
            entries = len(samples) * math.prod(samples[0][0].shape)
            if entries >= most or len(samples) == _BATCH_STEPS or done == last:
                with ops.guard(flow.states[0]):
                    _advance(rule, flow, samples)
                samples = []
    return flow.result()


def _advance(rule: LinearRule, flow: Flow, samples: list[list[Array]]) -> None:
    ops, state = flow.ops, flow.states[-1]
    values = [flow.backend.cast(k, state.dtype) for step in samples for k in step]
    if len({tuple(k.shape) for k in values}) > 1:
        values = ops.xp.broadcast_arrays(*values)
    nodes = len(rule.nodes)
    by_node = [ops.stack(values[node::nodes]) for node in range(nodes)]
    exponents = rule.exponents(flow.bracket, *by_node)
    if nodes > 1:
        mean = sum(weight * k for weight, k in zip(rule.weights, by_node, strict=True))
        # In a factor of their own, the commutators have no mean beside them.
        flow.check_convergence(mean if len(exponents) == 1 else 0 * mean, sum(exponents, -mean))
    stacks = map(flow.exponentials, exponents)
    for factors in zip(*map(flow.unstack, stacks), strict=True):
        for factor in factors:
            state = flow.apply(factor, state)
        flow.states.append(state)


def double_bracket_generator(flow: Flow, f: Any, step: Step, fraction: float, x: Array) -> Array:
    value = flow.sample(f, step, fraction)
    with flow.ops.guard(x):
        return flow.skew_bracket(value, flow.backend.cast(x, value.dtype))


def nonlinear(
    order: int,
    generator: Callable[[Step, float, Array], Array],
    flow: Flow,
    move: Callable[[Array, Array], Array],
) -> Array:
    check_choice("order", order, tuple(MUNTHE_KAAS))

    def guarded(operation: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
        # f itself runs under the user's own settings.
        dtype = flow.states[-1].dtype
        with flow.ops.guard(x):
            return operation(flow.backend.cast(x, dtype), flow.backend.cast(y, dtype))

    def advance(step: Step) -> Array:
        def stage(fraction: float, exponent: Array | None) -> Array:
            x = flow.states[-1] if exponent is None else guarded(move, exponent, flow.states[-1])
            return flow.times_step(step, generator(step, fraction, x))

        exponent = MUNTHE_KAAS[order](lambda x, y: guarded(flow.bracket, x, y), stage)
        return guarded(move, exponent, flow.states[-1])

    with np.errstate(all="ignore"):
        for step in flow.steps:
            state = advance(step)
            flow.states.append(state)
    return flow.result()

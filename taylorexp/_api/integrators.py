"""Integrators for the paper's three equations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._engines.request import Array
from .._schemes.integrators import FER, MAGNUS, MUNTHE_KAAS, LinearRule
from .entry import entry
from .flow import Flow, Step
from .options import check_choice

# Steps are exponentiated together until they hold this many entries, or are this many.
_HOST_BATCH_ENTRIES, _DEVICE_BATCH_ENTRIES, _BATCH_STEPS = 2**16, 2**22, 1024


@entry(1, chunkwise=False)
def magnus(f: Callable[[Any], Any], x0: Any, times: Any, /, *, order: int = 4) -> Array:
    """X' = f(t) X by the Magnus expansion, of order 2, 4 or 6.

    ``x0`` is as in ``matmul``: one vector ``(n,)``, or matrices ``(..., n, m)``.

    >>> integrate.magnus(lambda t: [[0.0, 2 * t], [0.0, 0.0]], [0.0, 1.0], [0.0, 3.0]).round(9)
    array([[0., 1.],
           [9., 1.]])
    """
    check_choice("order", order, tuple(MAGNUS))
    return _linear(MAGNUS[order], f, Flow(x0, times, square=False))


@entry(1, chunkwise=False)
def fer(f: Callable[[Any], Any], x0: Any, times: Any, /, *, order: int = 4) -> Array:
    """X' = f(t) X by the Fer expansion, of order 4. ``x0`` is as for `magnus`."""
    check_choice("order", order, tuple(FER))
    return _linear(FER[order], f, Flow(x0, times, square=False))


@entry(1, chunkwise=False)
def munthe_kaas(f: Callable[[Any, Any], Any], x0: Any, times: Any, /, *, order: int = 4) -> Array:
    """X' = f(t, X) X by Runge–Kutta–Munthe-Kaas, of order 2 or 4. ``x0`` is as for `magnus`."""
    flow = Flow(x0, times, square=False)
    return _nonlinear(order, partial(flow.sample, f), flow, flow.multiply)


@entry(1, chunkwise=False)
def isospectral(f: Callable[[Any, Any], Any], x0: Any, times: Any, /, *, order: int = 4) -> Array:
    """X' = [f(t, X), X], of order 2 or 4. Each step is a similarity, so the spectrum holds."""
    flow = Flow(x0, times, square=True)
    return _nonlinear(order, partial(flow.sample, f), flow, flow.conjugate)


@entry(1, chunkwise=False)
def double_bracket(f: Callable[[Any], Any], x0: Any, times: Any, /, *, order: int = 4) -> Array:
    """X' = [[f(t), X], X], of order 2 or 4. Each step is a similarity, so the spectrum holds."""
    flow = Flow(x0, times, square=True)

    def generator(step: Step, fraction: float, x: Array) -> Array:
        value = flow.sample(f, step, fraction)
        with flow.backend.guard(x):
            return flow.skew_bracket(value, flow.backend.cast(x, value.dtype))

    return _nonlinear(order, generator, flow, flow.conjugate)


def _linear(rule: LinearRule, f: Callable[[Any], Any], flow: Flow) -> Array:
    backend, last = flow.backend, len(flow.steps)
    most = _HOST_BATCH_ENTRIES if backend.on_host else _DEVICE_BATCH_ENTRIES
    samples: list[list[Array]] = []
    with np.errstate(all="ignore"):
        for done, step in enumerate(flow.steps, 1):
            # The product with h is a copy, so f may hand back one buffer every time.
            samples.append([flow.times_step(step, flow.sample(f, step, c)) for c in rule.nodes])
            entries = len(samples) * math.prod(samples[0][0].shape)
            if entries >= most or len(samples) == _BATCH_STEPS or done == last:
                with backend.guard(flow.states[0]):
                    _advance(rule, flow, samples)
                samples = []
    return flow.result()


def _advance(rule: LinearRule, flow: Flow, samples: list[list[Array]]) -> None:
    backend, state = flow.backend, flow.states[-1]
    values = [backend.cast(k, state.dtype) for step in samples for k in step]
    if len({tuple(k.shape) for k in values}) > 1:
        values = backend.xp.broadcast_arrays(*values)
    nodes = len(rule.nodes)
    by_node = [backend.stack(values[node::nodes]) for node in range(nodes)]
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


def _nonlinear(
    order: int,
    generator: Callable[[Step, float, Array], Array],
    flow: Flow,
    move: Callable[[Array, Array], Array],
) -> Array:
    check_choice("order", order, tuple(MUNTHE_KAAS))

    def guarded(operation: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
        # f itself runs under the user's own settings.
        dtype = flow.states[-1].dtype
        with flow.backend.guard(x):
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

"""Streams, CUDA graphs and synchronisation."""

from functools import partial

import numpy as np
import pytest

import taylorexp as tx

from .libraries import on
from .normal import NormalStack

SIZES = pytest.mark.parametrize("n", [4, 100])


@SIZES
@on("torch", "cupy", "torch-portable")
def test_two_streams_at_once(arrays, n):
    stacks = NormalStack(9, n), NormalStack(9, n, norms=(20, 1))
    sources, inputs = ([arrays.array(k * stack.a) for stack in stacks] for k in (1, 0))
    identity = arrays.array(np.eye(2048 if arrays.device == "cuda" else 8, dtype="float32"))
    streams, results = [arrays.new_stream() for _ in stacks], []
    for _ in range(2):  # compiling, in the first round, gives the queues time to empty
        for x in inputs:
            x[...] = 0
        arrays.synchronize()
        for stream, source, x in zip(streams, sources, inputs, strict=True):
            with stream:
                # The input is ready only after a long queue, which another stream would overtake.
                ballast = identity
                for _ in range(30):
                    ballast = ballast @ identity
                x[...] = source * ballast[0, 0]
                results.append([tx.expm(x) for _ in range(3)])
        arrays.synchronize()
    for stack, values in zip(stacks, results[-2:], strict=True):
        for value in values:
            stack.check_value(arrays.to_numpy(value))


@pytest.mark.parametrize(
    ("arrays", "n", "max_norm"),
    [
        *((name, 4, None) for name in ("torch", "cupy")),
        *((name, 100, 40) for name in ("torch", "cupy", "torch-portable")),
        ("cupy-portable", 4, 40),
    ],
    indirect=["arrays"],
)
def test_a_graph_replays_on_new_input(arrays, n, max_norm):
    stacks = NormalStack(9, n), NormalStack(9, n, norms=(20, 1))
    x, upstream = arrays.array(0 * stacks[0].a), arrays.array(stacks[0].upstream)
    expm = partial(tx.expm, max_norm=max_norm)
    replay = arrays.captured(
        lambda: arrays.vjp(expm, upstream, x) if arrays.has_autograd else (expm(x), [])
    )
    for stack in stacks:
        x[...] = arrays.array(stack.a)
        value, gradients = replay()
        stack.check_value(arrays.to_numpy(value))
        for gradient in gradients:
            stack.check_gradient(arrays.to_numpy(gradient))


@SIZES
@on("torch", "torch-portable")
def test_max_norm_never_synchronises(arrays, n):
    if arrays.device == "cpu":
        pytest.skip("tests/engines/portable/test_portable.py counts the reads there")
    stack = NormalStack(9, n)
    x, upstream = arrays.array(stack.a), arrays.array(stack.upstream)
    try:
        for mode in "default", "error":  # the first call may check the kernel
            arrays.runtime.set_sync_debug_mode(mode)
            _, (gradient,) = arrays.vjp(partial(tx.expm, max_norm=40), upstream, x)
    finally:
        arrays.runtime.set_sync_debug_mode("default")
    stack.check_gradient(arrays.to_numpy(gradient))
